"""What one step does to a replica, written once for both back ends."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.every import Every
from torchrare.problems import Dynamics, StateFunction

# The status of a replica.
RUNNING = 0
MISSED = 1  # It entered A, or ran out of horizon.
HIT = 2  # It entered B.
CROSSED = 3  # Its level reached the ceiling.
PAUSED = 4  # Its clock reached `until`.
FIRST_FAULT = NOT_FINITE = 5
NAN_LEVEL = 6
IN_BOTH_SETS = 7
TOO_LONG = 8
TOO_MANY_PAIRS = 9

NEVER = 2**31 - 1  # Clocks are int32.
DEFAULT_MAX_STEPS = 10**7

# (state, tally, noise, index of the step) -> (next state, next tally)
Move = Callable[[Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Process:
    """A dynamics, and everything that is watched along its paths.

    Attributes:
        move: Replaces the plain step, to bias it or to update the tally, which is `tallies`
            float64 numbers that travel with each replica.
        xi: The importance function, of states or of states and their step index.
        horizon: A replica that is not in B after this many steps has missed.
        max_steps: A longer path is an error.
    """

    dynamics: Dynamics
    in_a: StateFunction | None = None
    in_b: StateFunction | None = None
    xi: Callable[..., Tensor] | None = None
    move: Move | None = None
    tallies: int = 0
    horizon: int | None = None
    max_steps: int = DEFAULT_MAX_STEPS
    timed_xi: bool = False

    def __post_init__(self) -> None:
        if self.xi is not None:
            check.function("xi", self.xi)
            object.__setattr__(self, "timed_xi", check.required_arguments(self.xi) > 1)

    @property
    def xi_period(self) -> int:
        """ξ is read when the clock is a multiple of this."""
        return self.xi.steps if isinstance(self.xi, Every) else 1

    def step(
        self, state: Tensor, tally: Tensor, noise: Tensor, clock: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next states and tallies."""
        if self.move is None:
            moved = self.dynamics.step_at(state, noise, clock.long())
        else:
            moved, tally = self.move(state, tally, noise, clock.long())
        return moved.to(state.dtype), tally.double()

    def sets(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each state is in A, and in B."""
        return _member("in_a", self.in_a, state), _member("in_b", self.in_b, state)

    def importance(self, state: Tensor, clock: Tensor) -> Tensor:
        """The user's ξ, in the dtype of the states; 0 if there is none."""
        if self.xi is None:
            return state.new_zeros(state.shape[0])
        value = self.xi(state, clock.long()) if self.timed_xi else self.xi(state)
        return check.per_state("xi", value, state).to(state.dtype)

    def reading(self, state: Tensor, clock: Tensor) -> Tensor:
        """ξ where it is due, and -inf elsewhere. It can be traced, but saves no work."""
        xi = self.importance(state, clock)
        return xi if self.xi_period == 1 else xi.where(clock % self.xi_period == 0, -math.inf)

    def eager_reading(self, state: Tensor, clock: Tensor) -> Tensor:
        """`reading` that gives ξ only the states that are due, for which the host must wait."""
        if self.xi_period == 1:
            return self.importance(state, clock)
        xi = state.new_full(clock.shape, -math.inf)
        if len(due := (clock % self.xi_period == 0).nonzero()[:, 0]):
            xi[due] = self.importance(state[due], clock[due])
        return xi

    def judge(
        self,
        state: Tensor,
        in_a: Tensor,
        in_b: Tensor,
        xi: Tensor,
        clock: Tensor,
        ceiling: Tensor,
        until: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The level and the int32 status of each state, whose `reading` is `xi`.

        The level is ξ, made +inf on B and -inf on a miss. So B lies above every other level,
        whatever ξ is, and no clone is ever born dead.
        """
        missed = in_a if self.horizon is None else in_a | (clock >= self.horizon)
        level = xi.clamp(max=torch.finfo(xi.dtype).max)
        level = torch.where(in_b, math.inf, torch.where(missed, -math.inf, level))
        finite = (state.reshape(state.shape[0], -1).abs() < math.inf).all(1)
        crossed = level >= ceiling
        if self.xi_period > 1:
            crossed = crossed & (level > -math.inf)
        status = torch.zeros_like(clock)
        for condition, code in (  # A later line overrules an earlier one.
            (clock >= self.max_steps, TOO_LONG),
            (clock >= until, PAUSED),
            (crossed, CROSSED),
            (missed, MISSED),
            (in_b, HIT),
            (in_a & in_b, IN_BOTH_SETS),
            (level != level, NAN_LEVEL),
            (~finite, NOT_FINITE),
        ):
            status = torch.where(condition, code, status)
        return level, status


def _member(name: str, inside: StateFunction | None, state: Tensor) -> Tensor:
    if inside is None:
        return torch.zeros(state.shape[0], dtype=torch.bool, device=state.device)
    return check.membership(name, inside(state), state)
