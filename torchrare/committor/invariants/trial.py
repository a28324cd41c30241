"""Tells whether a transformation of the states leaves the dynamics and the sets as they are."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrare import policy
from torchrare.closeness import closeness
from torchrare.problems import Transition

_ROUNDINGS = 4  # A difference counts if it is this many times what rounding the state causes.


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
        is_discrete: Whether they are whole numbers.
        can_see_sets: Whether each set has a closeness that varies, or holds one of the states.
    """

    def __init__(self, problem: Transition, states: Tensor) -> None:
        self._dynamics, self._is_dear = problem.dynamics, problem.dynamics.black_box
        self._sets = [inside for inside in (problem.in_a, problem.in_b) if inside is not None]
        self._generator = torch.Generator("cpu").manual_seed(0)
        self._noise_shape = self._dynamics.noise_shape_for(tuple(states.shape[1:]))
        self._steps_left = policy.TRIAL_STEPS_IF_BLACK_BOX if self._is_dear else torch.inf

        count = min(policy.MOST_PROBES, max(2, policy.PROBED_NUMBERS // states[0].numel()))
        count = 2 if self._is_dear else count
        self._index = torch.arange(count, device=states.device)
        if problem.horizon is not None:
            self._index = (2 * self._index + 1) * problem.horizon // (2 * count)
        chosen = states[(2 * torch.arange(count, device="cpu") + 1) * len(states) // (2 * count)]
        self.probes = self.step(chosen, self.random(count, *self._noise_shape).to(states))
        self.is_discrete = bool((self.probes == self.probes.round()).all())
        self.noise = self.random(count, *self._noise_shape).to(states)
        self._moved = self.step(self.probes, self.noise)
        self.drifted = self.step(self.probes, 0 * self.noise)
        nudged = self.step(self.probes, 1e-2 * self.noise)
        self.is_smooth = not self.is_discrete and _rows(nudged != self.drifted).any(1).all().item()
        rounded = self._rounded(self.probes)
        response = (self.step(rounded, self.noise) - self._moved).abs()
        self._slack = _ROUNDINGS * _largest(response + (rounded - self.probes).abs())

        self._witnesses, self.can_see_sets = self.probes, True
        for inside in self._sets:
            margin = closeness(inside)(self.probes)
            if (margin == 0).all():  # It is written outside torch, so only its members tell.
                members = states[inside(states)][:count]
                self._witnesses = torch.cat([self._witnesses, members])
                self.can_see_sets &= len(members) > 0
        self._seen = self._read_sets(self._witnesses)
        response = (self._read_sets(self._rounded(self._witnesses)) - self._seen).abs()
        least = torch.finfo(states.dtype).eps * self._seen.abs().amax(0)
        self._set_slack = _ROUNDINGS * (response.amax(0) + _ROUNDINGS * least)
        self._set_slack[len(self._sets) :] = 0

    def random(self, *shape: int) -> Tensor:
        """Standard normal numbers, the same in every trial."""
        return torch.randn(shape, generator=self._generator, dtype=torch.float64, device="cpu")

    def step(self, states: Tensor, noise: Tensor, index: Tensor | None = None) -> Tensor:
        self._steps_left -= len(states)
        index = self._index if index is None else index
        return self._dynamics.step_at(states.clone(), noise, index).to(states.dtype)

    def holds(self, move: Move) -> bool:
        """Whether `move` is a symmetry of the whole problem."""
        return self.keeps_sets(move) and self.keeps_dynamics(move)

    def keeps_sets(self, move: Move) -> bool:
        """Whether membership and closeness stay the same."""
        found = self._read_sets(move(self._witnesses))
        return bool(((found - self._seen).abs() <= self._set_slack).all())

    def keeps_dynamics(self, move: Move) -> bool:
        """Whether a step commutes with `move`: path by path, or else in law."""
        there = move(self.probes)
        if self._steps_left <= 0 or torch.equal(there, self.probes):
            return False
        try:
            if self._agree(move, self.step(there, move.turn(self.noise)), self._moved):
                return True
            if self.is_smooth:  # The drift then decides most cases, and sharply.
                if not self._agree(move, self.step(there, 0 * self.noise), self.drifted):
                    return False
                if self._is_dear:
                    return True
            return not self._is_dear and self._agree_in_law(move)
        except (ArithmeticError, IndexError, RuntimeError, ValueError):
            return False  # The step refuses states that it would never meet.

    def _agree(self, move: Move, found: Tensor, original: Tensor) -> bool:
        return bool((move.between(found, move(original)).abs() <= self._slack).all())

    def _agree_in_law(self, move: Move) -> bool:
        """Compare the mean and the square of the change in each number, and their totals."""
        draws = min(policy.MOST_DRAWS, max(64, policy.DRAWN_NUMBERS // self.probes[0].numel()))
        chosen = torch.arange(draws, device="cpu") * 0 + len(self.probes) // 2
        here, index = self.probes[chosen], self._index[chosen]
        noise = self.random(draws, *self._noise_shape).to(here)
        there, samples = move(here), []
        for moved in (move(self.step(here, noise, index)), self.step(there, noise, index)):
            change = _rows(move.between(moved, there))
            powers = torch.stack([change, change * change], 1)
            samples.append(torch.cat([powers, powers.sum(2, keepdim=True)], 2))
        gaps = samples[0] - samples[1]
        slack = self._slack[len(self.probes) // 2].max()
        rounding = torch.stack([slack, 2 * slack * change.abs().max()])[:, None]
        error = (gaps.square().mean(0) / draws).sqrt()
        return bool((gaps.mean(0).abs() <= policy.REFUTING_ERRORS * error + rounding).all())

    def _read_sets(self, states: Tensor) -> Tensor:
        margins = [closeness(inside)(states) for inside in self._sets]
        members = [inside(states) for inside in self._sets]
        return torch.stack([x.to(states.dtype) for x in margins + members], 1)

    def _rounded(self, states: Tensor) -> Tensor:
        """The states, changed by as much as a move's arithmetic may change them."""
        if self.is_discrete:
            return states
        size = 2 * torch.finfo(states.dtype).eps * _largest(states.abs())
        return states + size * self.random(*states.shape).sign().to(states)


def _rows(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1)


def _largest(values: Tensor) -> Tensor:
    """The largest number of each state, or of each half, as q and p have their own units."""
    halves = values.reshape(len(values), 2 if values.shape[1] == 2 else 1, -1)
    return halves.amax(2, keepdim=True).expand_as(halves).reshape(values.shape)
