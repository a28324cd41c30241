"""Regular lattices, and quadrature weights on them for sets of any shape."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage, sparse

from torchrare.errors import TorchrareError
from torchrare.exact.chain import Array

MAX_ENTRIES = 1.2e8  # Of a transition matrix.
_MAX_POINTS = 2e7
_MAX_DEPTH = 24
_FIBONACCI = (34, 21)


@dataclass(frozen=True)
class Lattice:
    """The points corner + index * spacing, for indices below `shape`."""

    corner: Array
    spacing: Array
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, low: Array, high: Array, spacing: Array) -> "Lattice":
        sizes = np.ceil((high - low) / spacing) + 1
        check_size(float(sizes.prod()), _MAX_POINTS)
        return cls(low, spacing, tuple(int(size) for size in sizes))

    def indices(self) -> Array:
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def at(self, indices: Array) -> Array:
        """The points at `indices`, (n, d), which need not be whole."""
        return self.corner + indices * self.spacing


def check_size(size: float, limit: float) -> None:
    """Refuse a mesh that would exhaust time or memory."""
    if not size <= limit:
        raise TorchrareError(
            "The exact solver would need too large a mesh: the noise of one step is tiny beside "
            "the region that paths visit, or paths wander off without meeting A or B. Give "
            "box=[(low, high), ...] to confine them, lower resolution=, or use a larger dt."
        )


@cache
def lagrange_basis(order: int) -> Array:
    """Coefficients, (power, node), of the polynomials on the nodes 1 - order/2, ..., order/2."""
    nodes = np.arange(order) - (order // 2 - 1.0)
    return np.linalg.inv(polynomial.polyvander(nodes, order - 1))


def stencil(order: int, dimension: int) -> Array:
    """The offsets, (order ** dimension, dimension), of those nodes from a cell's low corner."""
    return _cube(np.arange(order) - (order // 2 - 1), dimension)


def tensor_product(factors: Array) -> Array:
    """From weights along each axis, (n, d, order), to weights on the stencil, (n, order ** d)."""
    if factors.shape[1] == 1:
        return factors[:, 0]
    return (factors[:, 0, :, None] * factors[:, 1, None, :]).reshape(-1, factors.shape[2] ** 2)


def set_weights(
    lattice: Lattice, label: Callable[[Array], Array], order: int, effort: int
) -> tuple[Array, Array]:
    """Weights, (3, *shape) in cell volumes, that integrate a smooth function over each label's set.

    A node's weight is the integral over the set of its piecewise-polynomial cardinal function.
    That is 0 or 1 away from boundaries, so the rule is the trapezoidal one, corrected to `order`
    where the set ends. `effort` bounds the number of pieces into which boundaries are cut.
    Also returns which cells lie at a boundary.
    """
    dimension = len(lattice.shape)
    base, cut, depth = _survey(lattice, label, 40 * effort)
    weights = np.stack([base == value for value in range(3)]).astype(float)
    whole_cell = _integrals(np.zeros(1), 1.0, order)[0]
    for axis in range(1, dimension + 1):
        weights = ndimage.correlate1d(weights, whole_cell, axis, mode="nearest")

    cells = np.argwhere(cut)
    moments = np.zeros((3 * len(cells), order**dimension))
    for owners, corners, size, labels in _pieces(lattice, label, cells, depth, effort):
        # Move each piece from the label that was assumed for its whole cell to its own.
        assumed = base[tuple(cells[owners].T)]
        wrong = np.flatnonzero(labels != assumed)
        rows = np.concatenate([3 * owners[wrong] + side[wrong] for side in (labels, assumed)])
        signs, columns = np.repeat([1.0, -1.0], len(wrong)), np.tile(np.arange(len(wrong)), 2)
        transfer = sparse.csr_array((signs, (rows, columns)), (len(moments), len(wrong)))
        moments += transfer @ tensor_product(_integrals(corners[wrong], size, order))
    for offset, moment in zip(stencil(order, dimension), moments.T, strict=True):
        nodes = cells + offset
        inside = ((nodes >= 0) & (nodes < lattice.shape)).all(1)
        weights[(slice(None), *nodes[inside].T)] += moment.reshape(-1, 3)[inside].T
    weights[np.abs(weights) < 1e-12] = 0.0
    return weights, cut


def _survey(
    lattice: Lattice, label: Callable[[Array], Array], samples: int
) -> tuple[Array, Array, int]:
    """One label for each cell, the cells at a boundary, and how often cells were halved to look."""
    dimension = len(lattice.shape)
    depth = int(np.clip(math.log2(samples / math.prod(lattice.shape)) // dimension, 0, 4))
    parts = 2**depth
    spacing = lattice.spacing / parts
    fine = Lattice(lattice.corner + spacing / 2, spacing, tuple(parts * n for n in lattice.shape))
    labels = label(fine.at(fine.indices())).reshape(fine.shape)
    mixed = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
    by_cell = mixed.reshape([size for n in lattice.shape for size in (n, parts)])
    cut = by_cell.any(tuple(range(1, 2 * dimension, 2)))
    return labels[(slice(None, None, parts),) * dimension], cut, depth


def _pieces(
    lattice: Lattice, label: Callable[[Array], Array], cells: Array, least: int, effort: int
) -> list[tuple[Array, Array, float, Array]]:
    """Halve `cells` towards the boundaries: (cell, corner within it, size, label) of the pieces."""
    dimension = len(lattice.shape)
    halves, around = _cube([0, 1], dimension), _cube([-0.5, 0.5, 1.5], dimension)
    corners: Array = np.zeros(cells.shape)
    owners, size = np.arange(len(cells)), 1.0
    pieces: list[tuple[Array, Array, float, Array]] = []
    for depth in itertools.count():
        if not len(owners):
            return pieces
        last = depth == _MAX_DEPTH or len(owners) > effort
        if depth >= least:
            # Looking beyond a piece catches a boundary that only clips it.
            probes = (cells[owners] + corners)[:, None] + size * around
            labels = label(lattice.at(probes.reshape(-1, dimension))).reshape(len(owners), -1)
            plain = (labels == labels[:, :1]).all(1)
            pieces.append((owners[plain], corners[plain], size, labels[plain, 0]))
            owners, corners = owners[~plain], corners[~plain]
        if last:
            break
        size /= 2
        owners = np.repeat(owners, len(halves))
        corners = (corners[:, None] + size * halves).reshape(-1, dimension)
    # Sample what is left by a Fibonacci lattice, shifted so that errors along a line cancel.
    shifts = np.random.default_rng(0).random(corners.shape)
    small = size / _FIBONACCI[0] ** (1 / dimension)
    for index in range(_FIBONACCI[0]):
        within = (shifts + index / _FIBONACCI[0] * np.array([1, _FIBONACCI[1]])[:dimension]) % 1
        centres = corners + size * within
        labels = label(lattice.at(cells[owners] + centres))
        pieces.append((owners, centres - small / 2, small, labels))
    return pieces


def _integrals(low: Array, size: float, order: int) -> Array:
    """The integral of each basis polynomial from `low` to `low + size`, (*low.shape, order)."""
    primitive = polynomial.polyint(lagrange_basis(order))
    powers = polynomial.polyvander(low + size, order) - polynomial.polyvander(low, order)
    return powers @ primitive


def _cube(values: Array | list[float], dimension: int) -> Array:
    return np.array(list(itertools.product(values, repeat=dimension)))
