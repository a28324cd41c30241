"""A mesh for one noise in the plane, such as a position and a momentum: a step has no density."""

import math

import numpy as np
from numpy.polynomial import polynomial
from scipy import integrate, ndimage, sparse, special

from torchrare.exact.chain import FREE, IN_A, IN_B, Array, Chain
from torchrare.exact.lattice import (
    MAX_ENTRIES,
    Lattice,
    check_size,
    lagrange_basis,
    stencil,
    tensor_product,
)
from torchrare.exact.meshes import Region, Step

_CELLS = 72  # Along each axis, before grading.
_FINEST, _GROWTH = 0.4, 0.15  # A cell's size at a wall, in `chain.scale`, and its rate of growth.
_NOISES, _CUTS = 29, 16  # Nodes of the quadrature, and the parts of one that meets a set.


class InterpolatedMesh:
    """Quadrature over the noise, and interpolation of `order` between the nodes of a grid.

    If `graded`, the grid is finer at walls of A and B that lie along an axis. A particle that
    grazes one may or may not enter, so u changes there over the distance of one step's noise.
    The noise is cut at `reach` standard deviations.
    """

    def __init__(
        self,
        chain: Chain,
        region: Region,
        resolution: float,
        *,
        order: int,
        graded: bool,
        reach: float,
    ) -> None:
        self._chain, self._order = chain, order
        self._noises = np.linspace(-reach, reach, _NOISES)
        low, high = region.low, region.high
        self.spacing = (high - low) / (_CELLS * resolution)
        border = (order // 2 - 1) * self.spacing
        walls = _walls(chain, low, high) if graded else [np.empty(0)] * 2
        self._rulers, ticks = [], []
        for axis in range(2):
            places = np.linspace((low - border)[axis], (high + border)[axis], 1 << 16)
            sizes = np.hypot(_FINEST * chain.scale[axis], _GROWTH * (places[:, None] - walls[axis]))
            density = 1 / self.spacing[axis] + (resolution / sizes).sum(1)
            ruler = integrate.cumulative_trapezoid(density, places, initial=0)
            cells = max(order, round(ruler[-1]))
            ruler *= cells / ruler[-1]
            self._rulers.append((places, ruler))
            ticks.append(np.interp(np.arange(cells + 1), ruler, places))
        self._shape = np.array([len(along) for along in ticks])
        check_size(math.prod(self._shape) * _NOISES * order * 2, MAX_ENTRIES)

        grid = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, 2)
        free = (chain.labels(grid) == FREE).reshape(self._shape)
        needed = ndimage.maximum_filter(free, order + 1).ravel()
        self.nodes = grid[needed]
        self._to_nodes = sparse.eye_array(len(grid), format="csr")[:, np.flatnonzero(needed)]

    def step(self, points: Array) -> Step:
        parts = [self._step(points[first : first + 1024]) for first in range(0, len(points), 1024)]
        matrices, *exits = zip(*parts, strict=True)
        return Step(sparse.vstack(matrices, "csr"), *(np.concatenate(each) for each in exits))

    def _step(self, points: Array) -> Step:
        ends = self._ends(points, self._noises)
        shares = self._shares(points, ends) * special.softmax(-(self._noises**2) / 2)
        where = np.stack([np.interp(ends[..., a], *self._rulers[a], -1, -1) for a in range(2)], -1)
        half = self._order // 2
        inside = ((where >= half - 1) & (where < self._shape - half)).all(2)
        used = inside & (shares[FREE] > 0)
        cells, fractions = np.divmod(where[used], 1)
        basis = polynomial.polyvander(fractions, self._order - 1) @ lagrange_basis(self._order)
        values = tensor_product(basis) * shares[FREE][used, None]
        strides = np.array([self._shape[1], 1])
        columns = (cells.astype(int) @ strides)[:, None] + stencil(self._order, 2) @ strides
        starts = np.concatenate([[0], used.sum(1).cumsum()]) * self._order**2
        to_grid = sparse.csr_array(
            (values.ravel(), columns.ravel(), starts), (len(points), math.prod(self._shape))
        )
        lost = (shares[FREE] * ~inside).sum(1)
        return Step(to_grid @ self._to_nodes, shares[IN_A].sum(1), shares[IN_B].sum(1), lost)

    def _ends(self, points: Array, noise: Array) -> Array:
        """The steps from every point with every noise, (points, noises, 2)."""
        starts, kicks = np.repeat(points, len(noise), 0), np.tile(noise, len(points))[:, None]
        return self._chain.move(starts, kicks).reshape(len(points), len(noise), 2)

    def _shares(self, points: Array, ends: Array) -> Array:
        """The share of each label in the interval about each noise, (3, points, noises)."""
        values = np.arange(3)[:, None, None]
        labels: Array = self._chain.labels(ends.reshape(-1, 2)).reshape(ends.shape[:2])
        shares = (labels == values).astype(float)
        mixed = np.flatnonzero((labels != labels[:, :1]).any(1))
        if len(mixed):
            within = ((np.arange(_CUTS) + 0.5) / _CUTS - 0.5) * (self._noises[1] - self._noises[0])
            finer = self._ends(points[mixed], (self._noises[:, None] + within).ravel())
            labels = self._chain.labels(finer.reshape(-1, 2)).reshape(len(mixed), -1, _CUTS)
            shares[:, mixed] = (labels == values[..., None]).mean(-1)
        return shares


def _walls(chain: Chain, low: Array, high: Array) -> list[Array]:
    """For each axis, the places at which the label changes on a quarter of the lines along it."""
    walls = []
    for axis in range(2):
        spacing = (high - low) / np.where(np.arange(2) == axis, 4096, 32)
        lattice = Lattice.covering(low, high, spacing)
        labels = chain.labels(lattice.at(lattice.indices())).reshape(lattice.shape)
        changes = (np.diff(labels, axis=axis) != 0).mean(1 - axis)
        walls.append(low[axis] + spacing[axis] * (np.flatnonzero(changes >= 0.25) + 0.5))
    return walls
