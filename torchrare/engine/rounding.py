"""Whether float32 swallows a part of the step, where paths start and where they end.

A state far from 0 is coarsely spaced. A drift below that spacing is lost, and a steady one is
rounded the same way at every step. Both are measured against the same step in float64, once for a
job and on a few states, so that no step of the job is slowed.
"""

import dataclasses
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrare.engine import noise
from torchrare.engine.probe import PROBE_ROWS, probe_rows
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import draw_starts
from torchrare.errors import Caveat
from torchrare.problems import Dynamics, dynamics_of

_ROWS = 32
_BIAS = 2e-4  # Of the noise in a step. Over 1,000 steps it moves a path by 0.6% of their spread.
_RATE = 2e-3  # Of the move of a coordinate that has no noise.
_SIGNIFICANT = 7.0  # Standard errors, since a state may have thousands of coordinates.
_GRAIN, _GRAIN_UNSEEN = 0.1, 1e-3  # Spacing over move; the second if there is no float64 step.
# A costly step is tried only if some coordinate is larger than this.
_FAR_IF_BLACK_BOX, _FAR_IF_LARGE = 2.0**10, 2.0**7


class _Finding(NamedTuple):
    """For each coordinate."""

    lost: Tensor
    move: Tensor
    noisy: Tensor


class RoundingWatch:
    """Is shown the replicas of each finished wave, and keeps those that got furthest from 0."""

    def __init__(self, problem: Any) -> None:
        self._problem = problem
        self._ends: dict[torch.Size, tuple[Tensor, Tensor]] = {}

    def note(self, wave: Any) -> None:
        """`wave` is the state of a `Simulation`: replicas, or a dataclass that holds some."""
        parts = vars(wave).values() if dataclasses.is_dataclass(wave) else ()
        for replicas in (part for part in (wave, *parts) if isinstance(part, Replicas)):
            if replicas.state.dtype != torch.float32 or not len(replicas):
                continue
            states, clock = replicas.state, replicas.clock
            size = states.reshape(len(states), -1).abs().amax(1)
            rows = size.topk(min(_ROWS, len(size))).indices
            kept = self._ends.get(states.shape[1:])
            if kept is None or size.max() > kept[0].abs().max():
                self._ends[states.shape[1:]] = states[rows], (clock[rows] - 1).clamp(min=0)

    def warnings(self) -> list[str]:
        """A warning if rounding changes the dynamics at the start, or at the kept states."""
        if (dynamics := dynamics_of(self._problem)) is None or not self._ends:
            return []
        device = next(iter(self._ends.values()))[0].device
        starts = draw_starts(self._problem.start, PROBE_ROWS, 0, range(1), device)
        if starts.dtype != torch.float32:
            return []
        groups = [(starts, torch.zeros(len(starts), dtype=torch.int32, device=device))]
        groups.append(self._ends.get(starts.shape[1:], groups[0]))
        far = _FAR_IF_LARGE * (probe_rows(starts[0]) < PROBE_ROWS)
        far = _FAR_IF_BLACK_BOX if dynamics.black_box else far
        if max(float(states.abs().max()) for states, _ in groups) < far:
            return []
        with torch.random.fork_rng(devices=[]):
            try:
                first, last = (_examine(dynamics, *group) for group in groups)
            except Exception:  # A step need not be defined in A or in B.
                return []
        # A start may be at rest, and a coordinate with no noise may have come to rest.
        at_start = first.lost & ~(first.move < 0.1 * last.move)
        at_end = last.lost & (last.noisy | ~(last.move < 0.1 * first.move))
        for (states, _), lost in zip(groups, (at_start, at_end), strict=True):
            if lost.any():
                column = int(lost.nonzero()[0])
                return [_caveat(column, states.reshape(len(states), -1)[:, column].abs().max())]
        return []


def _examine(dynamics: Dynamics, states: Tensor, clock: Tensor) -> _Finding:
    rows = torch.arange(_ROWS, device=states.device) % len(states)
    states, clock = states[rows].contiguous(), clock[rows]
    shape = dynamics.noise_shape_for(tuple(states.shape[1:]))
    key = noise.run_keys(0, range(_ROWS), states.device)
    shake, kick = (noise.normal(key, clock + k, shape, states.dtype) for k in range(2))

    def step(x: Tensor, draws: Tensor) -> Tensor:
        return dynamics.step_at(x.clone(), draws.to(x.dtype), clock.long()).to(x.dtype)

    def moves(x: Tensor) -> list[Tensor]:
        """With noise and without. A state that has none, being NaN, counts as still."""
        ends = (step(x, draws).double() - x.double() for draws in (kick, 0 * kick))
        return [end.reshape(_ROWS, -1).nan_to_num(0, 0, 0) for end in ends]

    def size(values: Tensor) -> Tensor:
        return values.square().mean(0).sqrt()

    # Equal states would be rounded alike, which is no sign that a path is.
    states = step(states, shake).nan_to_num(0, 0, 0)
    magnitude = states.reshape(_ROWS, -1).abs().amax(0)
    spacing = (magnitude.nextafter(2 * magnitude) - magnitude).double()
    rounded, exact = moves(states), None
    with suppress(Exception):  # The user's own tensors may work only in float32.
        exact = moves(states.double())
    move, drift = exact or rounded
    # A count that jumps too seldom to be seen here is stuck all the same beyond 2^24.
    coarse = spacing > (_GRAIN if exact else _GRAIN_UNSEEN) * size(move)
    whole = (states == states.round()).reshape(_ROWS, -1).all(0)
    counts = whole & (move == move.round()).all(0)
    coarse &= torch.where(counts, spacing > 1, size(move) > 0)
    gain, spread = (rounded[1] - drift) * drift.sign(), size(move - drift)
    allowed = torch.where(spread > 0, _BIAS * spread, _RATE * size(drift))
    allowed = allowed.maximum(_SIGNIFICANT * gain.std(0) / _ROWS**0.5)
    # An error above the spacing is not of the state's rounding: the step may draw its own noise.
    biased = (gain.mean(0).abs() > allowed) & (gain.abs().amax(0) <= 4 * spacing)
    return _Finding(coarse | biased, size(move), spread > 0)


def _caveat(column: int, size: Tensor) -> Caveat:
    return Caveat(
        "rounded-states",
        f"Coordinate {column} of the state reaches {float(size):.3g}, where float32 rounds away a "
        "part of each step, so the result may be far off. Give that coordinate a nearer origin, "
        "or give the start as torch.tensor(start, dtype=torch.float64): only a torch tensor keeps "
        "float64, and a list or a NumPy array does not.",
    )
