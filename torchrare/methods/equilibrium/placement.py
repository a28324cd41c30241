"""Places a bias: umbrella windows spread from known states, like a rising flood, until A and B are
joined and the region that matters is covered."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrare.methods.equilibrium.axes import Axis, measure_axis
from torchrare.methods.equilibrium.bias import Bias
from torchrare.methods.equilibrium.mean_force import fit_free_energy
from torchrare.methods.equilibrium.survey import HIGHEST, OPEN_MARGIN, Survey
from torchrare.methods.equilibrium.variables import (
    Jump,
    UnusableVariable,
    check_continuity,
    check_periods,
)
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walkers import Walkers, sound
from torchrare.methods.equilibrium.walks import Itinerary
from torchrare.methods.equilibrium.windows import (
    WINDOWS_PER_AXIS,
    evenly,
    rest,
    sample_windows,
    walls_for,
    way_between,
)
from torchrare.storage.codec import stored_as

_FIRST_LEVEL, _RISE = 10.0, 6.0  # Of the flood, in kT. It rises when its shore stops moving.
# A covered region that grows by less than this factor in a round has stopped. One with an open end
# may be at the end of its variable, or just slow.
_GROWTH, _OPEN_GROWTH = 1.12, 1.05
_MOST_ROUNDS, _ROUNDS_KEPT = 40, 3
_RESTING_WALKERS = 64  # In each basin.
# The share of a basin that is its core. Short bursts cannot leave a well, so a well of A that lies
# outside the core keeps whatever logit it was first given, and then traps the biased walkers.
_CORE_SHARE = 0.8
_SLOWEST = 0.1  # The least speed of a learned logit, as a share of its RMS speed.
_SETTLING = Itinerary(stride=16, warm_up=16, frames=32)


class NotJoined(UnusableVariable):
    """The windows did not reach both sets."""


@stored_as("equilibrium.Placement")
@dataclass(frozen=True, eq=False)
class Placement:
    """A bias, and states from the windows that placed it.

    Attributes:
        states: States of walkers, spread over the flattened region.
        in_a, in_b: States of walkers in each set.
        cores: The values of a rising variable below and above which lie the cores of the basins.
    """

    bias: Bias
    states: Tensor
    in_a: Tensor
    in_b: Tensor
    cores: list[float]


def place_from_start(
    walkers: Walkers,
    *,
    whole: bool,
    depth: float | None = None,
    heat: float = 1.0,
    others: Tensor | None = None,
) -> tuple[Walkers, Placement]:
    """`place`, from around the start and from any `others` among the states of walkers.

    The walkers come back changed if a variable turns out to be an angle. Failures are remembered
    like results, so that a resumed job takes the same turns.
    """
    context = walkers.context
    walkers.suit_budget()

    def spread(own: Walkers) -> Placement:
        starts = context.starts(context.few(WINDOWS_PER_AXIS))
        settled = sound(own.sample(own.no_bias, starts, _SETTLING))[:, ::8].flat()
        check_periods(settled, own.periods)
        states = settled.states if others is None else torch.cat([settled.states, others])
        context.pace = context.safe_pace(settled.states)
        placement = place(own, states, whole=whole, depth=depth, heat=heat)
        # The way may be stiffer than the start. One less would be within the noise.
        pace = context.safe_pace(placement.states, own.variables) if context.pace > 1 else 1
        if pace < 0.7 * context.pace:
            context.pace = pace
            placement = place(own, placement.states, whole=whole, depth=depth, heat=heat)
        # Windows may have pushed a state into a part of A that the start never reaches.
        in_a = settled.states[settled["side"] == -2]
        return replace(placement, in_a=in_a) if len(in_a) else placement

    def attempt() -> tuple[list[float], Placement] | dict[str, Any]:
        own = walkers
        while True:
            try:
                return own.periods, spread(own)
            except Jump as jump:
                if own.periods[jump.index] or not jump.period:
                    return {"cause": jump.despite(walkers.periods[jump.index]), "apart": False}
                periods = [jump.period if i == jump.index else p for i, p in enumerate(own.periods)]
                own = Walkers(context, own.variables, periods)
            except UnusableVariable as failure:
                return {"cause": str(failure), "apart": isinstance(failure, NotJoined)}

    if isinstance(outcome := context.remember("windows", attempt), dict):
        raise (NotJoined if outcome["apart"] else UnusableVariable)(outcome["cause"])
    periods, placement = outcome
    context.tune(placement.bias)
    context.dynamics.check_equilibrium(context.own_states(placement.states))
    if periods != walkers.periods:
        walkers = Walkers(context, walkers.variables, periods)
    return walkers, placement


def place(
    walkers: Walkers, states: Tensor, *, whole: bool, depth: float | None = None, heat: float = 1.0
) -> Placement:
    """Find the free energy along the walkers' variables, roughly, and the bias that cancels it.

    Args:
        states: States of walkers from which to spread.
        whole: Whether to flatten all that lies below the pass, or `depth` above the lowest point.
            Otherwise only the way between A and B is flattened.
        heat: A factor on the temperature, which helps to reach B but spoils the bias.
    """
    context = walkers.context
    known = walkers.read(states)
    known = known[known["fault"] == 0]
    ends = [known[known["side"] == side] for side in (-2, 2)]
    margins = [(OPEN_MARGIN, OPEN_MARGIN)] * len(walkers.periods)
    windows: list[Snapshots] = []
    level, extent, calm = _FIRST_LEVEL, 0.0, 0
    for _ in range(_MOST_ROUNDS):
        grid = Bias.level(_axes(known, walkers, margins))
        windows = [*windows, sample_windows(walkers, grid, known, heat)][-_ROUNDS_KEPT:]
        context.job.report("placing the bias", 0.0)
        frames = sum((part[:, ::4].flat() for part in windows[:-1]), windows[-1][:, ::2].flat())
        if not walkers.learned:
            check_continuity(frames, windows[-1][:, -1])
        for i, side in enumerate((-2, 2)):
            found = frames[frames["side"] == side]
            ends[i] = found if len(found) else ends[i]

        survey = Survey.of(grid, fit_free_energy(grid, windows[-1]), frames + ends[0] + ends[1])
        wanted = survey.wanted(whole, depth) if survey.joined else survey.energy < level
        known = survey.frames[wanted.flatten()[survey.cells]]
        margins = survey.margins(wanted)
        before, extent = extent, _extent(grid, wanted & survey.visited)
        is_open = survey.joined and any(OPEN_MARGIN in pair for pair in margins)
        calm = 0 if extent > (_OPEN_GROWTH if is_open else _GROWTH) * before else calm + 1
        if survey.joined and calm >= len(grid.axes):
            break
        if not survey.joined and calm:
            level, calm = level + _RISE, 0
            if level > HIGHEST + _RISE:
                break
    if not survey.joined:
        missing = "B" if len(ends[0]) else "A"
        raise NotJoined(
            f"No umbrella window reached {missing}, although they climbed {HIGHEST:.0f} kT. Check "
            f"that {missing} can be reached, and give a coordinate that changes from A to B."
        )

    snug = [(0.01, 0.01)] * len(margins)
    grid = Bias.level(_axes(known, walkers, snug))
    survey = Survey.of(grid, replace(survey.grid, table=survey.energy).on(grid.axes), survey.frames)
    generator = context.generator()
    homes = [_near_bottom(end, survey, context.few(_RESTING_WALKERS), generator) for end in ends]
    rested = rest(walkers, grid, homes)
    walls = walls_for(grid, rested)
    survey = replace(survey, energy=heat * survey.energy)
    bias = (
        survey.flattening_all(depth) if whole else survey.flattening_way(way_between(grid, rested))
    )
    spread = evenly(known, bias, 4 * WINDOWS_PER_AXIS * len(margins), generator)
    shares = zip(rested, (_CORE_SHARE, 1 - _CORE_SHARE), strict=True)
    cores = [float(frames["value"][:, 0].quantile(share)) for frames, share in shares]
    in_a, in_b = (home.states for home in homes)
    return Placement(replace(bias, walls=walls).smoothed(), spread.states, in_a, in_b, cores)


def _axes(known: Snapshots, walkers: Walkers, margins: list[tuple[float, float]]) -> list[Axis]:
    moves, cells = known["move"], walkers.energy.cells
    if walkers.learned:
        # Where a committor is level, its details are noise, which a bias must not magnify.
        moves = moves.clamp(min=_SLOWEST * float(moves.square().mean().sqrt()))
    return [
        measure_axis(known["value"][:, i], moves[:, i], cells, period, margins[i])
        for i, period in enumerate(walkers.periods)
    ]


def _extent(grid: Bias, region: Tensor) -> float:
    """The size of `region`, in steps or squared steps."""
    return int(region.sum()) * math.prod(axis.length / axis.cells for axis in grid.axes)


def _near_bottom(
    frames: Snapshots, survey: Survey, count: int, generator: torch.Generator
) -> Snapshots:
    """Some of `frames`, roughly by Boltzmann's law along the axes."""
    cells = survey.grid.cells(frames["value"])
    weights = torch.softmax(-survey.energy.flatten()[cells], 0)
    return frames[torch.multinomial(weights, count, True, generator=generator)]
