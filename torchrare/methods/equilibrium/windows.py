"""Short walks that a bias is placed from: in umbrella windows, and at rest in the basins."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrare.methods.equilibrium.axes import wrapped
from torchrare.methods.equilibrium.bias import Bias
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walkers import Walkers, sound
from torchrare.methods.equilibrium.walks import Itinerary

WINDOWS_PER_AXIS = 256
_FRAMES, _FLIGHTS = 32, 3.0  # A walk lasts this many `Bias.length`, of which half is warm-up.
_WIDTH = {1: 0.7, 2: 0.9}  # Of a window, in cells; but at least two steps, to keep it stable.
_REACH = {1: 12.0, 2: 4.0}  # How many cells from known states a window may lie.
_OVERHEATED = 4.0  # In typical kinetic energies.
_BEHIND = 0.85  # The share of a basin that is left unbiased.


def sample_windows(walkers: Walkers, grid: Bias, known: Snapshots, heat: float) -> Snapshots:
    """Draw each window from the nearest known states to its centre, and sample it there."""
    context, dims, cells = walkers.context, len(grid.axes), grid.axes[0].cells
    generator, count = context.generator(), context.few(WINDOWS_PER_AXIS) * dims
    known = evenly(known, grid, 2 * count, generator)
    places = grid.places(known["value"])
    candidates = cells * torch.rand((2 * count, dims), generator=generator, device="cpu").double()
    ways = torch.stack(
        [
            wrapped(candidates[:, None, i] - places[:, i], cells if axis.period else 0)
            for i, axis in enumerate(grid.axes)
        ],
        -1,
    )
    distances = ways.norm(dim=-1)
    # The noise keeps a single outlying state from being the start of many windows.
    nearest = (distances + torch.rand(distances.shape, generator=generator, device="cpu")).argmin(1)
    reach = distances.amin(1)
    within = (reach <= max(_REACH[dims], float(reach.min()))).nonzero()[:, 0]
    chosen = within[torch.arange(count, device="cpu") % len(within)]
    origins, ways = places[nearest[chosen]], ways[chosen, nearest[chosen]]

    def steer(now: Snapshots, first: Snapshots, done: float) -> None:
        now["centre"][:] = first["centre"] + min(1.0, 1.5 * done) * first["slope"]

    width = max(_WIDTH[dims], *(2 * cells / axis.length for axis in grid.axes))
    stride = math.ceil(_FLIGHTS * min(grid.length, 10 / context.damping) / (2 * _FRAMES))
    itinerary = Itinerary(max(stride, 3), _FRAMES, _FRAMES, steer)
    settings: dict[str, Tensor | float] = {
        "centre": origins,
        "slope": ways,
        "spring": heat / width**2,
        "heat": heat,
    }
    sample = sound(walkers.sample(grid, known.states[nearest[chosen]], itinerary, **settings))

    # Where the variable is much steeper than expected, a spring is unstable and heats its walker.
    squares = sample.states[:, :, 1].flatten(2).square().mean(1)
    warmth = (squares / squares.median(0).values).nan_to_num(1).mean(1)
    return sample[warmth < _OVERHEATED]


def evenly(frames: Snapshots, grid: Bias, count: int, generator: torch.Generator) -> Snapshots:
    """About as many of `frames` from each cell."""
    cells = grid.cells(frames["value"])
    weights = 1 / torch.bincount(cells)[cells].double()
    return frames[torch.multinomial(weights, count, True, generator=generator)]


def rest(walkers: Walkers, grid: Bias, homes: list[Snapshots]) -> list[Snapshots]:
    """Frames of walkers that stay in the basin of A, and of B, with no bias; else their starts."""
    far = replace(grid, walls=walls_for(grid, []))
    stride = math.ceil(_FLIGHTS * min(grid.length, 10 / walkers.context.damping) / _FRAMES)
    states = torch.cat([home.states for home in homes])
    sides = torch.cat([home["side"] for home in homes])
    sample = walkers.sample(far, states, Itinerary(stride, _FRAMES // 2, _FRAMES), side=sides)
    rested = []
    for home, own in zip(homes, (sample[: len(homes[0])], sample[len(homes[0]) :]), strict=True):
        stayed = own[own["crossings"][:, -1] == 0]
        is_basin = 2 * len(stayed) > len(own) and (stayed["side"].abs() == 2).any()
        rested.append(stayed.flat() if is_basin else home)
    return rested


def way_between(grid: Bias, rested: list[Snapshots]) -> Tensor:
    """The cells at which the way between the basins begins, with most of each one behind it.

    A coordinate may level off at the bottom of a basin, and a bias there would be a spike.
    """
    cells = [grid.cells(frames["value"]) for frames in rested]
    if grid.axes[0].period:
        return torch.stack([torch.bincount(own).argmax() for own in cells])[:, None]
    rising = cells[0].double().mean() < cells[1].double().mean()
    shares = (_BEHIND, 1 - _BEHIND) if rising else (1 - _BEHIND, _BEHIND)
    found = [own.double().quantile(share) for own, share in zip(cells, shares, strict=True)]
    return torch.stack(found).round().long()[:, None]


def walls_for(grid: Bias, rested: list[Snapshots]) -> Tensor:
    """Walls stand far off, unless the free energy goes on falling beyond an end of an axis."""
    cells = grid.axes[0].cells
    walls = grid.table.new_tensor([[-cells / 2, 1.5 * cells]] * len(grid.axes))
    for frames in rested:
        places = grid.places(frames["value"])
        beyond = torch.stack([places < -1, places > cells + 1], -1).double().mean(0) > 0.25
        walls = torch.where(beyond, walls.new_tensor([-1.0, cells + 1.0]), walls)
    return walls
