"""Forces of a user's potential."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrare import checks as check
from torchrare.errors import NoEquilibrium, TorchrareError
from torchrare.problems import StateFunction

_CIRCLE_POINTS = 16
_CONSTANT_MAKERS = {
    form.format(fill) for fill in ("zeros", "ones", "full") for form in ("{}", "{}_like", "new_{}")
}


def with_autograd(fn: Callable[..., Any], x: Tensor, *others: Tensor) -> Any:
    """Call a user's function that may take a gradient of its own, though methods turn them off."""
    if torch.compiler.is_compiling() or torch.is_grad_enabled():
        return fn(x, *others)
    with torch.enable_grad():
        value = fn(x.detach(), *others)  # An alias, on which it may call requires_grad_().
    return value.detach() if isinstance(value, Tensor) else value


def check_potential(potential: StateFunction | None, force: StateFunction | None) -> None:
    """A dynamics needs a potential, a force, or both."""
    if force is not None:
        check.function("force", force)
    if force is None or potential is not None:
        check.function("potential", potential)


def check_conservative(force: StateFunction | None, positions: Tensor) -> None:
    """Refuse a user's force that does work around small circles near `positions`."""
    if force is None or positions[0].numel() < 2:
        return
    centres = positions[:: max(1, len(positions) // 64)]
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn((2, *centres.shape), generator=generator, device="cpu").to(centres)
    first, second = 0.05 * positions.std(0).median() * draws
    forces, tangents = [], []
    for angle in (2 * math.pi * k / _CIRCLE_POINTS for k in range(_CIRCLE_POINTS)):
        cos, sin = math.cos(angle), math.sin(angle)
        forces.append(force_at(centres + cos * first + sin * second, None, force).double())
        tangents.append(cos * second - sin * first)
    along = torch.stack(forces)
    works = ((along - along.mean(0)) * torch.stack(tangents)).flatten(2)
    # Where a force has a jump, the sum is off by one term: such circles are rare.
    if (works.sum((0, 2)).abs() > 0.01 * works.abs().sum((0, 2))).double().mean() > 0.25:
        raise NoEquilibrium(
            "force is not the gradient of a potential: it does work around closed loops. The "
            "dynamics is then not reversible, and has no Boltzmann law. Use transition_time."
        )


def force_at(q: Tensor, potential: StateFunction | None, force: StateFunction | None) -> Tensor:
    """The user's own force if there is one, or else minus the gradient of the potential."""
    if force is not None:
        return check.shaped("force", with_autograd(force, q), q.shape, "one force per position")
    assert potential is not None
    return -gradient(potential, q, "potential")


def gradient(fn: StateFunction, x: Tensor, name: str) -> Tensor:
    """The gradient of `fn` at each of the states `x`. No graph links it to `x`."""
    if torch.compiler.is_compiling():  # The compiler follows torch.func, but not autograd.grad.
        return torch.func.grad(lambda y: fn(y).sum())(x.detach())
    with torch.inference_mode(False), torch.enable_grad():
        y = x.detach().clone().requires_grad_()  # A tensor from inference mode has no gradient.
        values = check.per_state(name, fn(y), x)
        # A network's parameters make its values require a gradient, even if the link is cut.
        if values.requires_grad:
            slope = torch.autograd.grad(values.sum(), y, allow_unused=True)[0]
            if slope is not None:
                return slope
        with _LastCall() as last:
            values = fn(y)
        if last.name in _CONSTANT_MAKERS and last.result is values:
            return torch.zeros_like(x)
    raise TorchrareError(
        f"Autograd cannot differentiate {name}: its value is not linked to its input. "
        "Write it with torch operations, without .detach(), .item() or NumPy (a flat "
        "one is 0 * x.sum(1)), or give the force yourself with force=."
    )


class _LastCall(TorchFunctionMode):
    """Tells a flat potential, such as torch.zeros(len(x)), from one whose gradient was cut."""

    name = ""
    result: Any = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.name, self.result = getattr(func, "__name__", ""), func(*args, **(kwargs or {}))
        return self.result
