"""The committor as a network, and its file."""

import copy
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, logsigmoid

from torchrare import checks as check
from torchrare.committor.invariants import Invariants
from torchrare.committor.positions import PositionInputs
from torchrare.constants import like
from torchrare.devices import has_float64
from torchrare.engine.noise import derive_seed
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.problems import Transition
from torchrare.results.caveats import Caveat, warn
from torchrare.storage import container
from torchrare.storage.codec import stored_as

DEFAULT_HIDDEN = (16, 16, 16)
_KIND, _VERSION = "committor", 1
_SKETCH = "committor-not-learned"


class Perceptron(nn.Module):
    """Dense layers with the activation x / √(1 + x²), which is cheap and slow to flatten."""

    def __init__(self, inputs: int, hidden: Sequence[int], seed: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(derive_seed(seed, "weights"))

        def drawn(spread: float, *shape: int) -> nn.Parameter:
            values = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
            return nn.Parameter(spread * values)

        sizes = list(pairwise([inputs, *hidden, 1]))
        self.weights = nn.ParameterList(drawn(n**-0.5, m, n) for n, m in sizes)
        self.biases = nn.ParameterList(drawn(0.5 * (m > 1), m) for _, m in sizes)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)[-1]

    def layers(self, inputs: Tensor) -> list[Tensor]:
        """The input of every layer, and then the output."""
        values = [inputs]
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True), 1):
            total = linear(values[-1], like(weight, inputs), like(bias, inputs))
            values.append(total if depth == len(self.weights) else _activation(total))
        return values

    def jacobian(self, inputs: Tensor) -> Tensor:
        """The derivative of each output in each parameter, in the order of `parameters()`."""
        values = self.layers(inputs)
        slopes = [torch.ones_like(values[-1])]  # In each layer's sums, before its activation.
        for weight, value in zip(list(self.weights)[:0:-1], values[-2:0:-1], strict=True):
            flatness = 1 - value * value
            slopes.insert(0, (slopes[0] @ weight) * flatness * flatness.clamp(min=0).sqrt())
        pairs = zip(slopes, values[:-1], strict=True)
        return torch.cat([(s[:, :, None] * v[:, None]).flatten(1) for s, v in pairs] + slopes, 1)


def _activation(total: Tensor) -> Tensor:
    return total * torch.rsqrt(1 + total * total)


@stored_as("Committor")
class Committor(nn.Module):
    """An approximation of q(x), the probability of reaching B before A from x.

    Calling it gives the logit, log(q / (1 - q)). That resolves q = 1e-30 as well as
    1 - q = 1e-30, and makes it a ξ without ties. It knows nothing of the sets, and its values
    inside them, or far from the states that it was trained on, mean nothing.

    Args:
        states: Typical states, (n, *shape). They fix the shape, and the scale of each input.
        features: A function from states to the inputs of the network, (n, f). By default, the
            flattened state.
        network: A module from the standardised inputs, (n, f), to (n,) or (n, 1).
        hidden: The widths of the default network's hidden layers.
        index: For a committor that depends on time, the (n,) step index of each of `states`. The
            network then has one more input, or two if there is a `horizon`, and the committor is
            called with states and their step index.
        horizon: The horizon of the problem.
        seed: Fixes the first weights of the default network.

    Attributes:
        steps: The steps of the dynamics that learning took.
        history: One number for each round of learning: see `learn_committor`.
        warnings: Why the committor should be used with care.
    """

    _unsaid: str | None = None  # A warning for its first use.

    def __init__(
        self,
        states: Tensor,
        *,
        features: Callable[[Tensor], Tensor] | None = None,
        network: nn.Module | None = None,
        hidden: Sequence[int] = DEFAULT_HIDDEN,
        index: Tensor | None = None,
        horizon: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(states, Tensor) or not states.dim() or not states.numel():
            raise TorchrareError("states must be a tensor of typical states, (n, *shape).")
        self.hidden = check_architecture(features, network, hidden)
        self.state_shape = tuple(states.shape[1:])
        self.features, self.horizon = features, horizon
        self.timed = index is not None or horizon is not None
        if self.timed:  # Methods read the signature of `forward` to know what to pass.
            self.forward = self._forward_in_time  # type: ignore[method-assign,assignment]
        self.steps = 0
        self.history: dict[str, Tensor] = {}
        self.warnings: list[str] = []

        with torch.no_grad():
            raw = self._raw_inputs(states, 0 if index is None else index).cpu().double()
        finite = raw[raw.isfinite().all(1)]
        raw = finite if len(finite) else torch.zeros_like(raw)
        center, spread = raw.mean(0), raw.std(0, correction=0)
        varies = spread > 4 * torch.finfo(_floating(states).dtype).eps * center.abs()
        network = Perceptron(len(center), hidden, seed) if network is None else network
        # States from a result or a file are on the CPU, which is no reason to leave a GPU.
        home = (next(network.parameters(), states) if states.is_cpu else states).device
        dtype = torch.float64 if has_float64(home) else torch.float32
        # The fused kernel reads parameters as data, where a changed buffer would recompile it.
        self.center, self.scale, self.gain = (
            nn.Parameter(values.to(home, dtype), requires_grad=False)
            for values in (center, torch.where(varies, 1 / spread, 1.0), center.new_ones(()))
        )
        self.network = network.to(home)

    def forward(self, states: Tensor) -> Tensor:
        """The logit of q at `states`, (n, *shape)."""
        return self.logit(states)

    def _forward_in_time(self, states: Tensor, index: Tensor) -> Tensor:
        return self.logit(states, index)

    def logit(self, states: Tensor, index: Tensor | int = 0) -> Tensor:
        """log(q / (1 - q)), (n,). A committor that depends on time reads the step `index`."""
        return self.logit_of_inputs(self.inputs(states, index))

    def q(self, states: Tensor, index: Tensor | int = 0) -> Tensor:
        """The committor, (n,)."""
        return torch.sigmoid(self.logit(states, index))

    def log_q(self, states: Tensor, index: Tensor | int = 0) -> Tensor:
        """log q, (n,)."""
        return logsigmoid(self.logit(states, index))

    def log_1mq(self, states: Tensor, index: Tensor | int = 0) -> Tensor:
        """log(1 - q), (n,)."""
        return logsigmoid(-self.logit(states, index))

    def inputs(self, states: Tensor, index: Tensor | int = 0) -> Tensor:
        """What the network is given: the standardised features and time, (n, f)."""
        if text := self._unsaid:
            self._unsaid = None
            warn(text)
        raw = self._raw_inputs(states, index)
        return (raw - like(self.center, raw)) * like(self.scale, raw)

    def logit_of_inputs(self, inputs: Tensor) -> Tensor:
        """The logit, from the result of `inputs`."""
        own = inputs if self.hidden is not None else next(self.network.parameters(), inputs)
        output = self.network(inputs.to(own))
        if isinstance(output, Tensor) and output.shape[1:] == (1,):
            output = output[:, 0]
        return check.per_state("network", output, inputs).to(inputs) * like(self.gain, inputs)

    def logit_of_features(self, raw: Tensor) -> Tensor:
        """The logit, from features that are not yet standardised."""
        return self.logit_of_inputs((raw - self.center.to(raw)) * self.scale.to(raw))

    def _raw_inputs(self, states: Tensor, index: Tensor | int) -> Tensor:
        states = _floating(torch.as_tensor(states))
        self._check_shape(tuple(states.shape[1:]))
        raw = states if self.features is None else self.features(states)
        if not isinstance(raw, Tensor) or raw.shape[:1] != states.shape[:1]:
            raise TorchrareError("features must return a tensor with a row for each state, (n, f).")
        raw = raw.reshape(len(states), math.prod(raw.shape[1:])).to(states.dtype)
        if not self.timed:
            return raw
        time = (torch.zeros_like(raw[:, 0]) + index).to(raw.dtype)
        if self.horizon is None:
            return torch.cat([raw, time[:, None]], 1)
        # log q changes fastest just before the horizon.
        left = (self.horizon - time).clamp(min=0)
        return torch.cat([raw, left[:, None], torch.log(left + 1)[:, None]], 1)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.state_shape:
            raise TorchrareError(
                f"This committor was made for states of shape {self.state_shape}, but these have "
                f"shape {shape}, after the first axis, which is the batch. Use a committor that "
                "was learned for this problem."
            )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a safetensors file. It holds no code: `load` needs your features and network."""
        container.write(Path(path), _KIND, _VERSION, self.to_stored(), overwrite=overwrite)

    def export(
        self,
        path: str | os.PathLike[str],
        problem: Transition | None = None,
        *,
        overwrite: bool = False,
    ) -> list[Path]:
        """Write files that give the logit with torch alone, features included. Return them.

        Args:
            path: "q.pt2" is a `torch.export` program of a batch of states. "q.ptc" or "q.pt" is
                TorchScript for PLUMED's PYTORCH_MODEL, whose inputs "q.plumed.dat" defines. A
                folder gets "committor.pt2", "committor.ptc" and "plumed.dat".
            problem: Gives the states on which the files are checked, the program's dtype, and
                the rows that hold a box. By default the states are random, and float32.
        """
        from torchrare.committor.export.files import export  # Torch's exporter is slow to import.

        return export(self, path, problem, overwrite)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        problem: Transition | None = None,
        *,
        features: Callable[[Tensor], Tensor] | None = None,
        network: nn.Module | None = None,
        xi: Callable[[Tensor], Tensor] | None = None,
    ) -> "Committor":
        """Read what `save` wrote.

        Args:
            problem: If given, the file must suit its states, and its dynamics may supply features.
            features, network: Those that the committor was made with, if any. The network
                stays on its device. The file itself holds those of `invariant_features`.
            xi: The rough coordinate that `reactive_flux` learned it from, if it reads that.
        """
        stored = container.read(Path(path), _KIND, _VERSION)
        if recipe := stored.get("positions"):
            features = PositionInputs.restored(recipe, problem, features, xi)
        if recipe := stored.get("invariants"):
            if features is not None and not isinstance(features, Invariants):
                raise TorchrareError(
                    f"The committor in {os.fspath(path)} holds its own invariant features. Leave "
                    "features= out of the call to Committor.load."
                )
            features = Invariants(recipe)
        if problem is not None:
            cpu = torch.device("cpu")
            shape = tuple(draw_starts(problem.start, 1, 0, range(1), cpu).shape[1:])
            if shape != tuple(stored["state_shape"]):
                raise TorchrareError(
                    f"The committor in {os.fspath(path)} was made for states of shape "
                    f"{tuple(stored['state_shape'])}, but this problem's have shape {shape}. "
                    "Learn one for this problem."
                )
            if features is None and stored["features"]:
                features = problem.dynamics.features
        for name, given in (("features", features), ("network", network)):
            if stored[name] != (given is not None):
                raise TorchrareError(
                    f"The committor in {os.fspath(path)} was made "
                    + (
                        f"with your own {name}, which a file cannot hold. Pass the same {name}="
                        if stored[name]
                        else f"without {name}=. Leave that out of the call"
                    )
                    + " to Committor.load."
                )
        return cls.from_stored(stored, features, network)

    @property
    def is_validated(self) -> bool:
        """Whether it was learned on a problem, and passed the tests of learning."""
        return bool(self.steps) and not self.warnings

    def with_code(self, arguments: Mapping[str, Any]) -> "Committor":
        """Given back what a file cannot hold, from the `arguments` of the call that made it."""
        return self

    def to_stored(self) -> dict[str, Any]:
        """Plain values and tensors, from which `from_stored` makes a copy."""
        return {
            "state_shape": list(self.state_shape),
            "features": self.features is not None,
            "positions": self.features.recipe
            if isinstance(self.features, PositionInputs)
            else None,
            "invariants": self.features.recipe if isinstance(self.features, Invariants) else None,
            "network": self.hidden is None,
            "hidden": list(self.hidden or ()),
            "timed": self.timed,
            "horizon": self.horizon,
            "weights": {name: x.detach().cpu().clone() for name, x in self.state_dict().items()},
            "steps": self.steps,
            "history": dict(self.history),
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_stored(
        cls,
        stored: dict[str, Any],
        features: Callable[[Tensor], Tensor] | None = None,
        network: nn.Module | None = None,
    ) -> "Committor":
        """The committor of `to_stored`, given again any features and network of the user's."""
        if recipe := stored.get("invariants"):  # The weights suit no others.
            features = Invariants(recipe)
        features = features or PositionInputs.without_code(stored.get("positions"))
        if (stored["features"] and features is None) or (stored["network"] and network is None):
            return _WithoutCode(stored)
        states = torch.ones((1, *stored["state_shape"]), device="cpu")
        inputs = len(stored["weights"]["center"])
        times = stored["timed"] + (stored["horizon"] is not None)
        committor = cls(
            states,
            features=lambda x: x.new_zeros(1, inputs - times),
            network=network,
            hidden=stored["hidden"],
            index=states.new_zeros(1) if stored["timed"] else None,
            horizon=stored["horizon"],
        )
        committor.features = features
        try:
            committor.load_state_dict(stored["weights"])
        except RuntimeError as error:
            raise TorchrareError(
                f"The stored weights do not fit this network and these features: {error}"
            ) from error
        committor.steps, committor.history = stored["steps"], dict(stored["history"])
        committor.warnings = list(stored["warnings"])
        if not committor.steps:  # The estimate that holds a sketch had no need to warn of it.
            own = (text for text in committor.warnings if Caveat.of(text).code == _SKETCH)
            committor._unsaid = next(own, None)
        if network is None:
            committor.requires_grad_(False)
        return committor.eval()


class _WithoutCode(Committor):
    """What a stored result holds of a committor that needs the user's own code."""

    def __init__(self, stored: dict[str, Any]) -> None:
        nn.Module.__init__(self)
        self._stored, self.state_shape = stored, tuple(stored["state_shape"])
        self.timed, self.horizon = stored["timed"], stored["horizon"]
        self.steps, self.history = stored["steps"], stored["history"]
        self.warnings = stored["warnings"]

    def to_stored(self) -> dict[str, Any]:
        return self._stored

    def with_code(self, arguments: Mapping[str, Any]) -> Committor:
        stored, problem = self._stored, arguments["problem"]
        features, network = arguments.get("features"), copy.deepcopy(arguments.get("network"))
        with suppress(TorchrareError):  # It then still says what it lacks, when it is called.
            if recipe := stored.get("positions"):
                rough = arguments.get("coordinate") or arguments.get("xi")
                features = PositionInputs.restored(recipe, problem, features, rough)
            elif features is None and stored["features"]:
                features = problem.dynamics.features
            return Committor.from_stored(stored, features, network).requires_grad_(False)
        return self

    def inputs(self, states: Tensor, index: Tensor | int = 0) -> Tensor:
        raise TorchrareError(
            "This committor was read without its features or network, which a file cannot hold. "
            "Call its save(path), then Committor.load(path, problem, features=..., network=...)."
        )


def check_architecture(features: Any, network: Any, hidden: Any) -> tuple[int, ...] | None:
    """Refuse what a `Committor` cannot be made of. Return the default network's widths, if used."""
    if features is not None:
        check.function("features", features)
    if network is not None:
        if not isinstance(network, nn.Module):
            raise TorchrareError(
                f"network must be a torch.nn.Module, but it is a {type(network).__name__}."
            )
        return None
    if not isinstance(hidden, Sequence):
        raise TorchrareError(f"hidden must list widths, such as (32, 32), but it is {hidden!r}.")
    return tuple(check.count("Each width in hidden", width) for width in hidden)


def _floating(states: Tensor) -> Tensor:
    return states if states.is_floating_point() else states.to(torch.get_default_dtype())
