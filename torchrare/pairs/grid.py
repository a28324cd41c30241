"""Cells at least as wide as a cut-off, so that close particles lie in neighbouring cells."""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.constants import like
from torchrare.errors import TorchrareError

_SLACK = 1.001  # A search reaches a little past the cut-off, so that rounding loses no pair.
_CELLS_PER_PARTICLE = 2  # More would mostly be empty.


@dataclass(frozen=True)
class Grid:
    """Along an open axis, space is folded onto the cells. That only brings in far candidates.

    Attributes:
        edges: Its edge vectors.
        periodic: For each edge, whether it is one of the box.
        counts: The cells along each edge.
        reach: The distance up to which pairs are listed.
    """

    edges: tuple[tuple[float, ...], ...]
    periodic: tuple[bool, ...]
    counts: tuple[int, ...]
    reach: float

    @property
    def cells(self) -> int:
        return math.prod(self.counts)

    @property
    def inverse(self) -> np.ndarray:
        """The matrix that takes a position to its fractions of the edges."""
        return np.linalg.inv(np.array(self.edges))

    def mean_neighbours(self, particles: int) -> float:
        """How many lie within reach of a particle, if they fill the grid evenly."""
        axes = len(self.counts)
        ball = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1) * self.reach**axes
        return particles * ball * abs(np.linalg.det(self.inverse))

    def coarsened(self, cells: float) -> "Grid":
        """The same grid with about this many cells, if it has more."""
        factor = min(1, cells / self.cells) ** (1 / len(self.counts))
        counts = tuple(max(min(count, 3), round(count * factor)) for count in self.counts)
        return replace(self, counts=counts)

    def nearest_image(self, apart: Tensor) -> Tensor:
        """The shortest image of vectors (..., axes). It is exact for those within the cut-off."""
        if not any(self.periodic):
            return apart
        inverse, edges = (like(matrix, apart) for matrix in _matrices(self))
        if edges.dim() == 1:
            return apart - edges * torch.round(apart * inverse)
        return apart - torch.round(apart @ inverse) @ edges


@functools.lru_cache(16)
def half_shell(grid: Grid) -> np.ndarray:
    """(cells, k) int32: each cell, and then half of its neighbours, so that two meet once."""
    steps = itertools.product(*((-1, 0, 1) if count > 1 else (0,) for count in grid.counts))
    onward = np.array([step for step in steps if step >= (0,) * len(step)])
    places = np.indices(grid.counts).reshape(len(grid.counts), -1, 1) + onward.T[:, None]
    return np.ravel_multi_index(tuple(places), grid.counts, mode="wrap").astype(np.int32)


@functools.lru_cache(16)
@torch.inference_mode(False)
def _matrices(grid: Grid) -> list[Tensor]:
    """The inverse and the edges, with zeros for open axes; their diagonals if that is all."""
    edges = np.array(grid.edges)
    is_upright = not (edges - np.diag(edges.diagonal())).any()
    both = (grid.inverse * grid.periodic, edges * np.array(grid.periodic)[:, None])
    return [torch.tensor(x.diagonal().copy() if is_upright else x, device="cpu") for x in both]


def grid_for(box: Any, cutoff: float, particles: int, axes: int) -> Grid:
    """The cells for `particles` in `box`: None, lengths (infinite on an open axis), or edges."""
    edges, periodic = _edges(box, axes)
    heights = 1 / np.linalg.norm(np.linalg.inv(edges), axis=0)
    if periodic.any() and 2 * cutoff > (narrowest := heights[periodic].min()) * (1 + 1e-9):
        raise TorchrareError(
            f"The cut-off, {cutoff:g}, is more than half the narrowest width of the box, "
            f"{narrowest:g}, so a particle could meet two images of another. Use a larger box or "
            "a shorter cut-off."
        )
    reach, most = _SLACK * cutoff, _CELLS_PER_PARTICLE * particles
    counts = np.where(periodic, np.floor(heights / reach), most).clip(1, most)
    while counts.prod() > most:
        widest = counts.argmax()
        counts[widest] -= max(1, counts[widest] // 16)
    counts[counts < 3] = 1  # With two cells, one would be the other's neighbour on both sides.
    edges = np.where(periodic[:, None], edges, edges * counts * reach)
    return Grid(
        tuple(map(tuple, edges.tolist())), tuple(periodic.tolist()), tuple(map(int, counts)), reach
    )


def _edges(box: Any, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """The edge vectors, with a unit vector on each open axis, and which are periodic."""
    numbers = box.tolist() if isinstance(box, Tensor) else math.inf if box is None else box
    try:
        given = np.array(numbers, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        given = np.empty(0)
    if given.shape in ((), (axes,)) and (given > 0).all():
        lengths = np.broadcast_to(given, axes)
        return np.diag(np.where(lengths < math.inf, lengths, 1)), lengths < math.inf
    is_matrix = given.shape == (axes, axes) and np.isfinite(given).all()
    if is_matrix and np.linalg.matrix_rank(given) == axes:
        return given, np.ones(axes, bool)
    raise TorchrareError(
        f"box must be a positive length, {axes} of them (math.inf on an open axis), or a matrix "
        f"whose {axes} rows are independent edge vectors, the same for all replicas; it is {box!r}."
    )
