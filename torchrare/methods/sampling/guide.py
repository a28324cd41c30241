"""Tilts the noise of one step towards high values of a function h, at an exact likelihood ratio."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from torchrare.devices import borrowed_generators
from torchrare.problems import Dynamics, StateFunction

DEFAULT_STRENGTH = 0.9
_LARGEST_SHIFT = 4.0  # In standard deviations. A wild network must not throw a state to infinity.
_SLACK = 0.3  # How far log h may exceed its tangent before wide tries take over.
_WIDTH = 2.0
_SHUNNED = 8.0  # Taken off log h where h is 0. It stays finite, since every try may land there.
_LOGISTIC_SCALE = 0.65  # This logistic law covers the normal one closely, with longer tails.


class Draw(NamedTuple):
    """The outcome of `Guide.draw`. All but the noise are (n,).

    Attributes:
        noise: What the step is to use.
        log_ratio: The float64 logarithm of the factor on the path's weight.
        log_h: About log h after that step.
        leap_share: The share of E[h] after the step that wide tries found, if there are any.
    """

    noise: Tensor
    log_ratio: Tensor
    log_h: Tensor
    leap_share: Tensor | None


@dataclass(frozen=True)
class Guide:
    """Ideally the noise g would have the density φ(g) h(step(x, g)).

    If log h is linear in g, that is a normal law shifted by the slope. With a coarse step, log h
    can rise far above its tangent, so that rare leaps carry most of the probability. A share
    1 - α(g) of each g's probability is then left to further, wider draws, where α is 1 near the
    tangent and tangent / h above it. One draw is kept, in proportion to its weight × h, which
    also avoids a small set A that the network cannot see.

    A step that jumps has no slope. Its tries are spread evenly over the law of the noise, as the
    nodes of a quadrature with a random offset, whose error falls as 1 / tries and not as its root.

    Attributes:
        tries: The number of draws for one step. 1 is the plain shift.
        jumps: Whether the step has no gradient in its noise.
    """

    tries: int = 1
    jumps: bool = False

    @property
    def strength(self) -> float:
        """The one that suits a learned committor. Only a full shift makes weights heavy-tailed."""
        return 1.0 if self.jumps else DEFAULT_STRENGTH

    def noise_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The noise that `draw` needs, for a step whose own has `shape`."""
        if self.jumps:
            return (2, *shape)
        return shape if self.tries == 1 else (self.tries + 1, *shape)

    def draw(
        self,
        step: StateFunction,
        log_h: StateFunction,
        lost: StateFunction,
        noise: Tensor,
        strength: Tensor,
    ) -> Draw:
        """Guide one step, by the share `strength`, (n,), of the slope.

        Args:
            step: The next states, as a function of the step's own noise.
            log_h, lost: Functions of those states: a smooth log h, and whether h is in fact 0.
        """
        if self.jumps:
            return self._jump(step, log_h, lost, noise, strength)
        own = noise if self.tries == 1 else noise[:, 0]
        level, slope = noise_slope(lambda g: log_h(step(g)), own)
        slope = slope.reshape(len(own), -1)
        length = _dot(slope, slope).sqrt()
        shift = slope * (strength / (length / _LARGEST_SHIFT).clamp(min=1))[:, None]
        if self.tries == 1:
            kept, log_ratio = _shifted(own.reshape(len(own), -1), shift)
            return Draw(kept.view_as(own), log_ratio.double(), level + _dot(slope, kept), None)

        *tries, last = noise.reshape(len(own), self.tries + 1, -1).unbind(1)
        wide = 2 * self.tries // 3
        near, candidates, scores = self.tries - wide, [], []
        for number, draws in enumerate(tries):
            g, log_ratio = (
                _shifted(draws, shift) if number < near else _widened(draws, shift, slope)
            )
            moved = step(g.view_as(own))
            rise = log_h(moved) - level
            rise = torch.where((rise.abs() < math.inf) & (strength > 0), rise, 0.0)
            log_alpha = -(rise - _dot(slope, g) - _SLACK).clamp(min=0) * (strength > 0)
            if number < near:
                log_share = log_alpha - math.log(near)
            else:
                log_share = torch.log((1 - log_alpha.exp()) / wide)
            rise = torch.where(lost(moved) & (strength > 0), rise - _SHUNNED, rise)
            candidates.append(torch.cat([g, rise[:, None]], 1))
            scores.append(log_ratio + log_share + rise)

        chosen, log_total, shares = _choose(candidates, scores, last[:, 0])
        kept, rise = chosen[:, :-1].reshape(own.shape), chosen[:, -1]
        return Draw(kept, (log_total - rise).double(), level + rise, shares[:, near:].sum(1))

    def _jump(
        self,
        step: StateFunction,
        log_h: StateFunction,
        lost: StateFunction,
        noise: Tensor,
        strength: Tensor,
    ) -> Draw:
        first, last = noise.reshape(len(noise), 2, -1).unbind(1)
        offsets, candidates, scores = torch.special.ndtr(first).unbind(1), [], []
        strides = _lattice_strides(self.tries, len(offsets))
        for number in range(self.tries):
            nodes = (
                u + number * z % self.tries / self.tries
                for u, z in zip(offsets, strides, strict=True)
            )
            g, log_ratio = _logistic(torch.stack(list(nodes), 1))
            moved = step(g.view_as(noise[:, 0]))
            level = log_h(moved)
            merit = strength * torch.where(lost(moved), level - _SHUNNED, level)
            merit = torch.where(merit.abs() < math.inf, merit, 0.0)
            candidates.append(torch.cat([g, merit[:, None], level[:, None]], 1))
            scores.append(log_ratio - math.log(self.tries) + merit)
        chosen, log_total, _ = _choose(candidates, scores, last[:, 0])
        kept, (merit, level) = chosen[:, :-2].reshape(noise[:, 0].shape), chosen[:, -2:].unbind(1)
        return Draw(kept, (log_total - merit).double(), level, None)


class WithTries(Dynamics):
    """Stands for `dynamics` in a process whose move needs the noise of `guide`."""

    def __init__(self, dynamics: Dynamics, guide: Guide) -> None:
        self._dynamics, self._guide, self.dt = dynamics, guide, dynamics.dt

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self._guide.noise_shape(self._dynamics.noise_shape_for(state_shape))

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        return self._dynamics.step(state, noise if self._guide.tries == 1 else noise[:, 0])


def jumps(dynamics: Dynamics, states: Tensor, index: Tensor) -> bool:
    """Whether the step has no gradient in its noise at most of `states`."""
    zero = states.new_zeros((len(states), *dynamics.noise_shape_for(tuple(states.shape[1:]))))

    def mixed(g: Tensor) -> Tensor:  # Unequal weights, so that no conserved sum hides a slope.
        moved = dynamics.step_at(states, g, index).reshape(len(states), -1)
        return (moved * torch.arange(1, moved.shape[1] + 1, device=moved.device).cos()).sum(1)

    with borrowed_generators([states.device]):  # A step may draw numbers of its own.
        try:
            slope = noise_slope(mixed, zero)[1]
        except RuntimeError:  # It leaves torch, or has no derivative.
            return True
    return bool(2 * slope.reshape(len(states), -1).any(1).sum() <= len(states))


def noise_slope(after_step: Callable[[Tensor], Tensor], noise: Tensor) -> tuple[Tensor, Tensor]:
    """A function of the noise and its gradient, at zero noise. The gradient is 0 if it has none."""
    zero = torch.zeros_like(noise)
    if torch.compiler.is_compiling():  # The compiler follows torch.func, but not autograd.grad.
        value, pull_back = torch.func.vjp(after_step, zero)[:2]
        slope = pull_back(torch.ones_like(value))[0]
    else:
        with torch.enable_grad():
            value = after_step(zero.requires_grad_())
            if not value.requires_grad:
                return value, torch.zeros_like(noise)
            slope = torch.autograd.grad(value.sum(), zero, materialize_grads=True)[0]
    return value.detach(), torch.where(slope.abs() < 1e15, slope, 0.0)


def _shifted(draws: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """A normal around `shift`, and the logarithm of φ over its density."""
    return draws + shift, -_dot(shift, draws + shift / 2)


def _widened(draws: Tensor, shift: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """A wide normal around `shift`, and the logarithm of φ over its density.

    It is widest along the slope. Across it, many dimensions must share what the weights can bear.
    """
    size = draws.shape[1]
    across = 1 + 1 / math.sqrt(2 * size)
    axis = slope + 1e-15
    axis = axis / _dot(axis, axis).sqrt()[:, None]
    wide = shift + across * draws + axis * ((_WIDTH - across) * _dot(draws, axis))[:, None]
    log_volume = math.log(_WIDTH) + (size - 1) * math.log(across)
    return wide, (_dot(draws, draws) - _dot(wide, wide)) / 2 + log_volume


def _lattice_strides(nodes: int, axes: int) -> list[int]:
    """With these, each axis has a node in each of its strata, and pairs of axes are well mixed."""
    golden = (math.sqrt(5) - 1) / 2
    starts = (max(1, round(nodes * (axis * golden % 1))) for axis in range(axes))
    return [next(z for z in count(start) if math.gcd(z, nodes) == 1) for start in starts]


def _logistic(nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Logistic numbers from `nodes` that are uniform modulo 1, and log of φ over their density."""
    u = torch.where(nodes < 1, nodes, nodes - 1).clamp(1e-7, 1 - 1e-7)
    below, above = u.log(), (1 - u).log()
    g = _LOGISTIC_SCALE * (below - above)
    constant = math.log(_LOGISTIC_SCALE / math.sqrt(2 * math.pi))
    return g, (constant - g * g / 2 - below - above).sum(1)


def _choose(
    candidates: list[Tensor], scores: list[Tensor], draw: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One candidate in proportion to exp(score), by the normal `draw`; log Σ exp; the shares."""
    best = torch.stack(scores, 1).amax(1)
    masses = (torch.stack(scores, 1) - best[:, None]).exp()
    total = masses.sum(1)
    chosen, place = candidates[0], total * torch.special.ndtr(draw)
    for number, candidate in enumerate(candidates[1:], 1):
        place = place - masses[:, number - 1]
        chosen = torch.where(((place >= 0) & (masses[:, number] > 0))[:, None], candidate, chosen)
    return chosen, best + total.log(), masses / total[:, None]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1)
