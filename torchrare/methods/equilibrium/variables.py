"""What the equilibrium route asks of a problem and of a variable, and how it finds out."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.dynamics import Reversible
from torchrare.engine import noise
from torchrare.engine.probe import blaming, check_independence, probe
from torchrare.engine.process import Process
from torchrare.errors import NoEquilibrium, TorchrareError
from torchrare.methods.equilibrium.axes import wrapped
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walkers import WalkerContext, blown_up
from torchrare.problems import Dynamics, StateFunction, Transition

_JUMP = 20.0  # A change in one step that is this many times a fast one is no motion.
_TYPICAL_STATES, _TYPICAL_STEPS = 32, 24
# Shares of a period: a well too narrow for the cells of a bias, and a step that skips three.
_NARROWEST, _FASTEST = 1e-3, 1 / 16
_USUAL_PERIODS = (2 * math.pi, math.pi, 360.0, 1.0)


class UnusableVariable(NoEquilibrium):
    """A bias cannot act along this variable."""


def irreversibility(dynamics: Dynamics) -> str | None:
    """Why `dynamics` is not known to be reversible, or None if it is."""
    try:
        kind = type(dynamics := dynamics.reversible_form())
    except NoEquilibrium as cause:
        return str(cause)
    if not isinstance(dynamics, Reversible):
        return f"{kind.__name__} does not declare that it is reversible"
    for base in kind.__mro__:
        if "reverse" in vars(base):
            return None
        if {"step", "step_at"} & vars(base).keys():
            return f"{base.__name__} has a step of its own, but no reverse() of its own"
    return None


def check_problem(problem: Any, method: str) -> None:
    """Refuse a problem that has no equilibrium between two sets."""
    if not isinstance(problem, Transition) or problem.horizon is not None:
        found = "one with a horizon" if isinstance(problem, Transition) else type(problem).__name__
        raise TorchrareError(
            f"{method} needs a Transition, with both sets and no horizon, but got {found}."
        )
    if cause := irreversibility(problem.dynamics):
        raise TorchrareError(
            f"{method} needs a reversible dynamics, and {cause}. Use Underdamped, Overdamped or "
            "a molecule in a fixed box, or subclass Reversible. transition_time takes any dynamics."
        )


def declared_period(variable: Any) -> float:
    """The `period` attribute of a variable, or 0."""
    period = getattr(variable, "period", None)
    return 0.0 if period is None else check.positive("The period of the variable", period)


def typical_states(context: WalkerContext) -> Tensor:
    """States of walkers a few steps from the start, after a check of the step and the sets."""
    problem, states = context.problem, context.starts(_TYPICAL_STATES).to(context.example)
    probe(Process(problem.dynamics, problem.in_a, problem.in_b), context.own_states(states))
    inertial = context.dynamics.with_damping(0.05)
    key = noise.run_keys(0, range(len(states)), states.device)
    shape = inertial.noise_shape_for(tuple(states.shape[1:]))
    for step in range(_TYPICAL_STEPS):
        draws = noise.normal(key, torch.full_like(key[:, 0], step), shape, states.dtype)
        states = inertial.step(states, draws).to(states.dtype)
    if faults := int((~states.isfinite()).flatten(1).any(1).sum()):
        raise blown_up(faults, len(states))
    context.dynamics.check_equilibrium(context.own_states(states))
    return states.cpu()


def check_variable(
    context: WalkerContext, name: str, variable: StateFunction, states: Tensor
) -> bool:
    """Raise unless autograd gives the slope of `variable`. Return whether it reads the momenta.

    Args:
        states: Typical states of walkers.
    """
    if check.required_arguments(variable) > 1:
        raise UnusableVariable(f"{name} must be a function of the states alone, not of time.")
    dynamics, own = context.dynamics, context.own_states(states[:256])
    positions = dynamics.positions(own)

    def at(q: Tensor) -> Tensor:
        with blaming(name, own):
            return check.per_state(name, variable(dynamics.at_positions(q)), q)

    with blaming(name, own):
        check_independence(name, at, positions)
    with torch.enable_grad():
        values = at(q := positions.clone().requires_grad_())
        linked = values.requires_grad
        slope = torch.autograd.grad(values.sum(), q, allow_unused=True)[0] if linked else None
    if slope is None or not slope.nan_to_num(0).any():
        raise UnusableVariable(
            f"{name} has no gradient in the positions, so no bias can act along it. Write it with "
            "torch operations on the positions, without rounding, .detach() or NumPy."
        )
    shift = 0.05 * (positions.roll(1, 0) - positions)
    found = (at(positions + shift) - at(positions - shift)).double() / 2
    expected = (slope * shift).reshape(len(shift), -1).sum(1).double()
    rounding = 8 * torch.finfo(own.dtype).eps * values.abs()
    errors = ((found - expected).abs() - rounding).nan_to_num(math.inf)
    if errors.median() > 0.05 * expected.abs().nan_to_num(0).median():
        raise UnusableVariable(
            f"The gradient of {name} does not match its changes, so a bias along it would give "
            "wrong weights. Make all of it differentiable, without rounding or .detach()."
        )
    with blaming(name, own):
        return not torch.allclose(variable(own), values.detach(), rtol=1e-5, equal_nan=True)


def jumps(frames: Snapshots, last: Snapshots) -> list[float]:
    """For each variable, the size of a jump that several walkers met, or 0.

    Args:
        frames: Typical frames, (n,).
        last: The last frame of each walker.
    """
    fastest = frames["move"][:: max(1, len(frames) // 2**16)].double().quantile(0.9, 0)
    largest = last["jump"].double().topk(min(3, len(last)), 0).values
    # Walkers that are about to blow up move fast too, but not by the same amount.
    is_jump = (largest[-1] > _JUMP * fastest) & (largest[-1] > 0.95 * largest[0])
    return torch.where(is_jump, largest[0], 0).tolist()


class Jump(UnusableVariable):
    """The variable on the axis `index` jumps by `size`, which may be its period."""

    def __init__(self, index: int, size: float, span: float) -> None:
        super().__init__(
            f"The variable jumps by {size:.3g} in a single step, so a bias along it would give "
            "wrong weights. Make it continuous; or, if it is an angle, give it a `period`."
        )
        self.index, self.size = index, size
        near = [period for period in _USUAL_PERIODS if abs(size / period - 1) < 0.03]
        self.period = 0.0 if span > 1.03 * size else near[0] if near else max(size, span)

    def despite(self, period: float) -> str:
        """The message, if the user gave this `period`, or 0."""
        if not period:
            return str(self)
        return (
            f"The variable jumps by {self.size:.3g} in a single step even with a period of "
            f"{period:g}. Give its true period, in its own unit, or leave that out."
        )


def check_periods(frames: Snapshots, periods: Sequence[float]) -> None:
    """Refuse a period that is out of scale with the motion in `frames` around the start, (n,)."""
    for index, period in enumerate(periods):
        values, move = frames["value"][:, index], float(frames["move"][:, index].median())
        spread = float(wrapped(values - values[0], period).std())
        if period and spread < _NARROWEST * period:
            found = f"varies by only {spread:.2g} around the start"
        elif period and move > _FASTEST * period:
            found = f"moves by {move:.2g} in a single step"
        else:
            continue
        raise UnusableVariable(
            f"The variable {found}, which does not fit a period of {period:g}. Give the period in "
            "the variable's own unit (2π for radians, 360 for degrees), or leave it out."
        )


def check_continuity(frames: Snapshots, last: Snapshots) -> None:
    """Raise `Jump` if a variable has one. The arguments are those of `jumps`."""
    for index, size in enumerate(jumps(frames, last)):
        if size:
            values = frames["value"][:, index]
            raise Jump(index, size, float(values.max() - values.min()))
