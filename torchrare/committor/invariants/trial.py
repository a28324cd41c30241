"""Tells whether a transformation of the states leaves the dynamics and the sets as they are."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrare import policy
from torchrare.closeness import closeness
from torchrare.problems import Transition

_ROUNDINGS = 4  # A difference counts if it is this many times what rounding the state causes.
_BY_CHANCE = 0.01  # Rounding hides less than this share of the changes, and of the size of a step.
_PIECE = 2**14


@dataclass(frozen=True)
class Move:
    """An affine map of states, which are seen as a stack (n, parts, *body).

    Attributes:
        linear: Acts on every part, and on noise that can be seen likewise.
        offset: Is added to the first part alone, since the others are momenta.
        period: Along the last axis, with 0 for none. Positions that differ by it are the same.
    """

    body: tuple[int, ...]
    linear: Callable[[Tensor], Tensor] = lambda parts: parts
    offset: Tensor | None = None
    period: Tensor | None = None

    def __call__(self, states: Tensor) -> Tensor:
        parts = self._parts(self.turn(states)).clone()
        if self.offset is not None:
            parts[:, 0] += self.offset.to(parts)
        return parts.reshape(states.shape)

    def turn(self, values: Tensor) -> Tensor:
        """The linear part; nothing for noise of an unrelated shape."""
        if values[0].numel() % torch.Size(self.body).numel():
            return values
        return self.linear(self._parts(values)).reshape(values.shape)

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """`first - second`, by the nearest image."""
        apart = self._parts(first - second)
        if self.period is not None:
            period = self.period.to(apart)
            apart[:, 0] -= period * (apart[:, 0] / period.where(period > 0, 1)).round()
        return apart.reshape(first.shape)

    def _parts(self, values: Tensor) -> Tensor:
        return values.reshape(len(values), -1, *self.body)


class Trial:
    """A few states, with what the step and the sets make of them.

    Attributes:
        probes: The states. They have taken a step, since a start is often symmetric by itself.
        noise, drifted: Noise for them, and where a step takes them without any.
        is_discrete: Whether they are whole numbers.
        jumps: Whether a step leaves some numbers as they are, as a Monte Carlo move does.
        can_see_sets: Whether each set has a closeness that varies, or holds one of the states.
    """

    def __init__(self, problem: Transition, states: Tensor) -> None:
        self._problem, self._is_dear = problem, problem.dynamics.black_box
        self._generator = torch.Generator("cpu").manual_seed(0)
        self._steps_left = policy.TRIAL_STEPS_IF_BLACK_BOX if self._is_dear else torch.inf
        count = min(policy.MOST_PROBES, max(2, policy.TRIAL_NUMBERS // states[0].numel()))
        count = 2 if self._is_dear else count
        odd = 2 * torch.arange(count, device=states.device) + 1
        self._index = odd * (problem.horizon or count) // (2 * count)
        shape = (count, *problem.dynamics.noise_shape_for(tuple(states.shape[1:])))
        first, self.noise = self.random(2, *shape).to(states)
        self.probes = self.step(states[odd * len(states) // (2 * count)], first)
        self._moved = self.step(self.probes, self.noise)
        self.drifted = self.step(self.probes, 0 * self.noise)
        self.is_discrete = bool((self.probes == self.probes.round()).all())
        self.jumps = bool((self._moved == self.probes).sum() > _BY_CHANCE * self.probes.numel())

        rounded = self._rounded(self.probes)
        response = _largest(self.step(rounded, self.noise) - self._moved)
        # A step that draws numbers of its own would otherwise seem to have every symmetry.
        response = response.minimum(_BY_CHANCE * _largest(self._moved - self.probes))
        self._slack = _ROUNDINGS * (response + _largest(rounded - self.probes))
        self._watch_sets(torch.cat([self.probes, states[:: 1 + len(states) // policy.WITNESSES]]))

    def _watch_sets(self, states: Tensor) -> None:
        """Keep the probes, and the states that are nearest to each set and farthest from it."""
        seen = read_sets(self._problem, states)
        self.can_see_sets = bool((seen != seen[0]).any(0).any(0).all())
        extremes = torch.cat([seen.argmax(0), seen[:, :1].argmin(0)]).unique()
        self._witnesses = torch.cat([self.probes, states[extremes]])
        self._seen = read_sets(self._problem, self._witnesses)
        response = (read_sets(self._problem, self._rounded(self._witnesses)) - self._seen).abs()
        least = torch.finfo(states.dtype).eps * self._seen.abs().amax(0)
        self._set_slack = _ROUNDINGS * (response.amax(0) + _ROUNDINGS * least)
        self._set_slack[1] = 0

    def random(self, *shape: int) -> Tensor:
        """Standard normal numbers, the same in every trial."""
        return torch.randn(shape, generator=self._generator, dtype=torch.float32, device="cpu")

    def step(self, states: Tensor, noise: Tensor, index: Tensor | None = None) -> Tensor:
        self._steps_left -= len(states)
        index = self._index if index is None else index
        return self._problem.dynamics.step_at(states.clone(), noise, index).to(states.dtype)

    def holds(self, move: Move) -> bool:
        """Whether `move` is a symmetry of the whole problem."""
        return self.keeps_sets(move) and self.keeps_dynamics(move)

    def keeps_sets(self, move: Move) -> bool:
        """Whether membership and closeness stay the same."""
        found = read_sets(self._problem, move(self._witnesses))
        return bool(((found - self._seen).abs() <= self._set_slack).all())

    def keeps_dynamics(self, move: Move) -> bool:
        """Whether a step commutes with `move`: path by path, or else in law."""
        there = move(self.probes)
        if self._steps_left <= 0 or torch.equal(there, self.probes):
            return False
        try:
            if self.jumps and not self._is_dear:  # A few steps may well all change nothing.
                return self._agree_in_law(move)
            if self._agree(move, self.step(there, move.turn(self.noise)), self._moved):
                return True
            if self.jumps or not self._agree(move, self.step(there, 0 * self.noise), self.drifted):
                return False
            return self._is_dear or self._agree_in_law(move)  # Only the noise is in doubt.
        except (ArithmeticError, IndexError, RuntimeError, ValueError):
            return False  # The step refuses states that it would never meet.

    def _agree(self, move: Move, found: Tensor, original: Tensor) -> bool:
        return bool((move.between(found, move(original)).abs() <= self._slack).all())

    def _agree_in_law(self, move: Move) -> bool:
        """Compare the mean and the square of the change in each number, and their totals."""
        numbers = policy.DRAWN_SPINS if self.is_discrete else policy.DRAWN_NUMBERS
        draws = max(policy.FEWEST_DRAWS, numbers // self.probes[0].numel())
        chosen = torch.arange(draws, device=self.probes.device) % len(self.probes)
        here, index = self.probes[chosen], self._index[chosen]
        noise = self.random(draws, *self.noise.shape[1:]).to(here)
        there, samples = move(here), []
        ends = move(self.step(here, noise, index)), self.step(there, move.turn(noise), index)
        for end in ends:
            change = move.between(end, there).reshape(draws, -1)
            powers = torch.stack([change, change * change], 1)
            samples.append(torch.cat([powers, powers.sum(2, keepdim=True)], 2))
        gaps = samples[0] - samples[1]
        slack = self._slack.max()
        rounding = torch.stack([slack, 2 * slack * change.abs().max()])[:, None]
        error = (gaps.square().mean(0) / draws).sqrt()
        return bool((gaps.mean(0).abs() <= policy.REFUTING_ERRORS * error + rounding).all())

    def _rounded(self, states: Tensor) -> Tensor:
        """The states, changed by as much as a move's arithmetic may change them."""
        if self.is_discrete:
            return states
        size = 2 * torch.finfo(states.dtype).eps * _largest(states)
        return states + size * self.random(*states.shape).sign().to(states)


def read_sets(problem: Transition, states: Tensor) -> Tensor:
    """(n, 2, sets): the closeness to each set, and then 1 for a member and 0 for any other."""
    sets = [inside for inside in (problem.in_a, problem.in_b) if inside is not None]
    readers = [*map(closeness, sets), *sets]
    pieces = states.split(max(2, _PIECE // states[0].numel()))  # A set may store all pairs.
    rows = [torch.stack([read(x).to(states.dtype) for read in readers], 1) for x in pieces]
    return torch.cat(rows).unflatten(1, (2, -1))


def _largest(values: Tensor) -> Tensor:
    """The largest size in each state, or of each half, as q and p have their own units."""
    halves = values.abs().reshape(len(values), 2 if values.shape[1] == 2 else 1, -1)
    return halves.amax(2, keepdim=True).expand_as(halves).reshape(values.shape)
