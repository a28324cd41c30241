"""Lists of the pairs that may lie within a cut-off, made anew from each state.

So a step stays a function of the state alone, and no list can be stale.
"""

import functools
from contextvars import ContextVar
from typing import Protocol

import torch
from torch import Tensor

from torchrare.constants import beside, like
from torchrare.pairs.grid import Grid, half_shell

# With fewer cells, all pairs are cheaper. Compiled code takes those for a whole SIMD register of
# replicas at once, but searches for one replica at a time. In a dense fluid with AVX2, the search
# is 0.6, 1.1 and 2.2 times as fast with 27, 64 and 125 cells. Wider registers favour all pairs.
_FEWEST_CELLS, _FEWEST_CELLS_COMPILED = 64, 125
_NEIGHBOURS, _CROWDING = 128, 3  # A compiled list holds this many, or this multiple of the mean.
PADDING = -1


class Compiler(Protocol):
    """What stands in for `search` while a step is traced."""

    def search(self, positions: Tensor, grid: Grid, capacity: int) -> Tensor: ...

    def overflows(self, like: Tensor) -> list[Tensor]: ...


COMPILER: ContextVar[Compiler | None] = ContextVar("compiler", default=None)


def list_pairs(positions: Tensor, grid: Grid, max_neighbours: int | None) -> Tensor | None:
    """What `search` gives, or None if it is cheaper to take all pairs."""
    compiler, particles = COMPILER.get(), positions.shape[1]
    if compiler is None:
        return search(positions, grid) if grid.cells >= _FEWEST_CELLS else None
    most = max_neighbours or max(_NEIGHBOURS, int(_CROWDING * grid.mean_neighbours(particles)))
    if grid.cells < _FEWEST_CELLS_COMPILED or most >= particles - 1:
        return None
    return compiler.search(positions, grid, particles * most // 2)


def overflows(like: Tensor) -> list[Tensor]:
    """For each list of the step that is being traced, the replicas whose pairs did not fit."""
    compiler = COMPILER.get()
    return [] if compiler is None else compiler.overflows(like)


def search(positions: Tensor, grid: Grid) -> Tensor:
    """(n, pairs, 2): each pair within reach once, the lower number first, and then `PADDING`."""
    (replicas, particles, axes), device = positions.shape, positions.device
    x = positions.detach().double().reshape(-1, axes)
    inverse, shell = _tables(grid)
    fractions = x @ like(inverse, x)
    cell = torch.zeros(len(x), dtype=torch.int64, device=device)
    for fraction, count in zip(fractions.unbind(1), grid.counts, strict=True):
        cell = cell * count + (fraction.remainder(1) * count).nan_to_num().long().clamp(
            0, count - 1
        )
    # The sum of a state that has blown up is NaN anyway, and its particles would share one cell.
    own = x.isfinite().all(1).nonzero()[:, 0]
    first_cell = own // particles * grid.cells
    keys, order = (first_cell + cell[own]).sort(stable=True)
    own = own[order]
    sizes = torch.bincount(keys, minlength=replicas * grid.cells)
    around = beside(shell, x)[cell[own]] + first_cell[order, None]
    end = sizes.cumsum(0)[around]
    start = end - sizes[around]
    start[:, 0] = torch.arange(1, len(own) + 1, device=device)  # In its own cell, those after it.
    lengths = (end - start).flatten()
    run = torch.repeat_interleave(lengths)
    place = torch.arange(len(run), device=device) + (end.flatten() - lengths.cumsum(0))[run]
    first, second = own[run // around.shape[1]], own[place]
    is_near = grid.nearest_image(x[first] - x[second]).square().sum(1) < grid.reach**2
    found = torch.stack([first, second], 1)[is_near].sort(1).values
    replica = found[:, 0] // particles
    counts = torch.bincount(replica, minlength=replicas)
    pairs = found.new_full((replicas, max([1, *counts.tolist()]), 2), PADDING)
    slot = torch.arange(len(found), device=device) - (counts.cumsum(0) - counts)[replica]
    pairs[replica, slot] = found % particles
    return pairs


@functools.lru_cache(16)
def _tables(grid: Grid) -> tuple[Tensor, Tensor]:
    """The same tensors in each step, so that a GPU keeps its copies."""
    return torch.tensor(grid.inverse, device="cpu"), torch.from_numpy(half_shell(grid))
