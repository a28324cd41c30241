"""The quantities that the exact solver gives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.exact.chain import FREE, IN_A, IN_B, Array, Chain
from torchrare.exact.finite import FiniteChain
from torchrare.exact.search import discretise
from torchrare.problems import StateFunction, Transition
from torchrare.results.caveats import Caveat, warn

_MAX_DURATION_STEPS = 10**6
_TOLERANCE = 0.02  # Between the two meshes. The finer one's own error is several times less.


def solve(
    problem: Transition,
    *,
    coordinates: Sequence[int] | None = None,
    box: Any = None,
    resolution: float = 1.0,
) -> "Solution":
    """Solve the integral equations of a chain in one or two dimensions, by quadrature.

    The answers are those of the discrete chain itself, so a sampling method must agree with them
    at any dt. The step must be Gaussian, X' = m(X) + S(X) G with smooth m and S, or have one noise
    for two coordinates, as `Underdamped` has on a line. A and B may have any shape.
    Every answer is also found on a coarser mesh, and warns if the two differ by over 2%.

    Args:
        problem: A transition from one state, with or without a horizon.
        coordinates: For a larger state, the indices in the flattened state of one or two
            coordinates that evolve on their own and decide A and B.
        box: A (low, high) for each coordinate. Steps out of it are drawn again. By default, a
            region that a path leaves with a chance below 1e-5 of that of the rarer of A and B.
        resolution: Multiplies the number of nodes along each axis.
    """
    chain = Chain(problem, coordinates)
    return Solution(chain, _checked_box(box, chain), check.positive("resolution", resolution))


class Solution:
    """What `solve` returns. Each quantity is computed when it is first asked for.

    Functions of states take (n, *shape) and return float64, (n,), on the device of the states.
    Beyond the region that was solved they warn, and take the value at its edge. Times are steps
    times dt. With a horizon, q is the chance of a hit with the whole horizon still to run.
    """

    def __init__(self, chain: Chain, box: Array | None, resolution: float) -> None:
        self._chain, self._box, self._resolution = chain, box, resolution
        self._start_label = int(chain.labels(chain.origin[None])[0])

    @property
    def probability(self) -> float:
        """The probability of B before A (and within the horizon), from the start."""
        if self._start_label != FREE:
            return float(self._start_label == IN_B)
        self._check("the probability", *_log([f.probability for f in self._finites]))
        return min(max(self._finites[0].probability, 0.0), 1.0)

    def committor(self, states: Any) -> Tensor:
        """q, the probability of B before A: 0 on A and 1 on B."""
        return self.log_q(states).exp()

    def log_q(self, states: Any) -> Tensor:
        """log q, accurate however small q is."""
        return self._log_outcome(states, "q", 0)

    def log_1mq(self, states: Any) -> Tensor:
        """log(1 - q), accurate however close q is to 1."""
        return self._log_outcome(states, "1 - q", 1)

    @property
    def reactive_duration(self) -> float:
        """The mean time from the start to B of the paths that hit."""
        if self._start_label == IN_B:
            return 0.0
        return self._reactive.reactive_steps * self._chain.dynamics.dt

    def duration_distribution(self) -> tuple[Tensor, Tensor]:
        """The times dt, 2 dt, ..., and the share of reactive paths that last each, to 1 - 1e-6."""
        finite, shares, total = self._reactive, [], 0.0
        if finite.reactive_steps > _MAX_DURATION_STEPS:
            raise TorchrareError(
                f"Reactive paths last {finite.reactive_steps:.2g} steps on average, too many to "
                "list. Use reactive_duration, or a larger dt."
            )
        for hit in finite.hits():
            shares.append(hit / finite.probability)
            total += shares[-1]
            if total >= 1 - 1e-6 or len(shares) > 100 * finite.reactive_steps + 10**4:
                break
        times = self._chain.dynamics.dt * np.arange(1.0, len(shares) + 1)
        return torch.from_numpy(times), torch.from_numpy(np.array(shares))

    def reactive_states(self) -> tuple[Tensor, Tensor]:
        """States, (n, *shape), and the share of their time that reactive paths spend near each."""
        finite = self._stationary("reactive_states")
        weights = finite.visits * finite.outcomes[:, 0]
        kept = (weights > 0) & (self._chain.labels(finite.mesh.nodes) == FREE)
        shares = torch.from_numpy(weights[kept] / weights[kept].sum())
        return self._chain.states(finite.mesh.nodes[kept]), shares

    def channel_share(self, section: StateFunction, channel: StateFunction) -> float:
        """The share of the net reactive flux across section(x) = 0 that crosses within `channel`.

        The surface must separate the start from B, several steps away from both. The share is
        good to about 0.01, since it counts whole transitions between nodes.
        """
        check.function("section", section)
        check.function("channel", channel)
        finite = self._stationary("channel_share")
        nodes, moves = finite.mesh.nodes, finite.step.transitions.tocoo()
        states = self._chain.states(nodes)
        height = check.per_state("section", section(states), states).detach().numpy()
        crossing = (height[moves.row] > 0) != (height[moves.col] > 0)
        source, target = moves.row[crossing], moves.col[crossing]
        flux = finite.visits[source] * moves.data[crossing] * finite.outcomes[target, 0]
        flux *= np.sign(height[target] - height[source]) / finite.probability
        if abs(abs(flux.sum()) - 1) > 0.01:
            raise TorchrareError(
                f"The net reactive flux across section(x) = 0 is {abs(flux.sum()):.3g} of the "
                "whole. Choose a surface between the start and B, several steps away from both."
            )
        fraction = (height[source] / (height[source] - height[target]))[:, None]
        places = self._chain.states(nodes[source] + fraction * (nodes[target] - nodes[source]))
        within = check.membership("channel", channel(places), places).numpy()
        return float(flux[within].sum() / flux.sum())

    @property
    def passage_time(self) -> float:
        """The mean time from the start to B, with no stop at A and no horizon."""
        return float(self.passage_times(self._chain.start[None]))

    def passage_times(self, states: Any) -> Tensor:
        """As `passage_time`, from each of `states`."""
        points = self._chain.points(states)
        steps = np.zeros(len(points))
        if len(points) and (running := self._chain.labels(points) != IN_B).any():
            zero = np.zeros(1)
            means, solved = _expect(self._passage, points[running], zero, zero)
            self._check("the passage time", *_log(1 + means[:, solved, 0]))
            steps[running] = 1 + means[0, :, 0]
        return _beside(states, steps * self._chain.dynamics.dt)

    @cached_property
    def _finites(self) -> list[FiniteChain]:
        return discretise(self._chain, self._box, self._resolution)

    @cached_property
    def _passage(self) -> list[tuple[FiniteChain, Array]]:
        finites = discretise(self._chain.without_a(), self._box, self._resolution)
        return [(f, f.elimination.backward(np.ones((len(f.mesh.nodes), 1)))) for f in finites]

    @property
    def _reactive(self) -> FiniteChain:
        if self._start_label != FREE:
            raise TorchrareError(
                "The start is in A or B, so there is no reactive path. Start outside both."
            )
        self._check("the reactive paths", *_log([f.probability for f in self._finites]))
        self._check("the reactive duration", *_log([f.reactive_steps for f in self._finites]))
        return self._finites[0]

    def _stationary(self, name: str) -> FiniteChain:
        if self._chain.horizon is not None:
            raise TorchrareError(f"{name} is not available with a horizon. Solve without one.")
        return self._reactive

    def _log_outcome(self, states: Any, name: str, column: int) -> Tensor:
        """log q or log(1 - q). Each has its own equation, which is exact when it is small."""
        points = self._chain.points(states)
        labels = self._chain.labels(points) if len(points) else np.empty(0)
        logs = np.where(labels == (IN_A, IN_B)[column], -np.inf, 0.0)
        if (free := labels == FREE).any():
            on_b, on_a = np.eye(2)
            outcomes = [(finite, finite.outcomes) for finite in self._finites]
            chances, solved = _expect(outcomes, points[free], on_a, on_b)
            own, other = chances[..., column], chances[..., 1 - column].clip(1e-300, 1 - 1e-16)
            both = np.where(own < 0.5, _log(own), np.log1p(-other))
            self._check(name, *both[:, solved])
            logs[free] = np.fmax(both[0], np.log(1e-300))
        return _beside(states, logs)

    def _check(self, name: str, logs: Array, coarse_logs: Array) -> None:
        """Warn unless the logarithms from the two meshes agree.

        A mesh interpolates a probability, not its logarithm. Where that falls by orders of
        magnitude within a cell, the answer is the error of interpolation, which varies with it.
        """
        gaps = np.nan_to_num(np.abs(logs - coarse_logs), nan=np.inf, posinf=np.inf)
        if not (wrong := int((gaps > _TOLERANCE).sum())):
            return
        where = f" at {wrong} of the {gaps.size} states" if gaps.size > 1 else ""
        change = f"{np.expm1(gaps.max()):.0%}" if gaps.max() < 1 else "more than its own size"
        warn(
            Caveat(
                "unresolved-solution",
                f"The mesh does not resolve {name}{where}: a coarser one changes it by {change}. "
                f"Solve again with resolution={1.4 * self._resolution:.2g}, or with a wider box= "
                "for states that paths seldom visit. If that does not settle it, the tail is too "
                "steep for the exact solver: use estimate.",
            )
        )


def _expect(
    functions: list[tuple[FiniteChain, Array]], points: Array, on_a: Array, on_b: Array
) -> tuple[Array, Array]:
    """`FiniteChain.expect` on each mesh, (2, n, k), and which points lie within the first."""
    means, (outside, _) = zip(
        *(finite.expect(points, values, on_a, on_b) for finite, values in functions), strict=True
    )
    if outside.any():
        warn(
            Caveat(
                "outside-solved-region",
                f"{outside.sum()} of the states lie beyond the region that was solved, and were "
                "given the value at its edge. To cover them, solve with box=[(low, high), ...].",
            )
        )
    return np.stack(means), ~outside


def _log(values: Any) -> Array:
    """NaN for a value that is not positive, which no mesh can have resolved."""
    return np.log(np.where(np.greater(values, 0), values, np.nan))


def _beside(states: Any, values: Array) -> Tensor:
    return torch.from_numpy(values).to(states.device if isinstance(states, Tensor) else "cpu")


def _checked_box(box: Any, chain: Chain) -> Array | None:
    if box is None:
        return None
    sides = check.numbers_tensor("box", box).to("cpu", torch.float64).numpy()
    if sides.size == 2 * chain.dimension:
        low, high = sides.reshape(-1, 2).T
        if ((low <= chain.origin) & (chain.origin <= high) & (low < high)).all():
            return sides.reshape(-1, 2)
    raise TorchrareError(
        f"box must give a (low, high) for each of the {chain.dimension} coordinates, and hold the "
        f"start, {chain.origin.tolist()}, but it is {box!r}."
    )
