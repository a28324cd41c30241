"""Meshes turn the expectation over one step into a sum over nodes. This one is for Gaussian steps.

A mesh holds u(x) = E f(X' | x) at the nodes. Unlike f, which jumps at A and B, u is smooth, and it
extends smoothly into the sets.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import ndimage, sparse, spatial

from torchrare.exact.chain import FREE, IN_A, IN_B, Array, Chain
from torchrare.exact.lattice import MAX_ENTRIES, Lattice, check_size, set_weights

_MAX_DRIFT = 4.0  # In standard deviations: a faster drift is not reversed by any likely path.


class Step(NamedTuple):
    """Where one step from each of n points goes."""

    transitions: sparse.csr_array  # To each node, (n, nodes).
    to_a: Array
    to_b: Array
    lost: Array  # Out of the mesh.


class Mesh(Protocol):
    nodes: Array
    spacing: Array

    def step(self, points: Array) -> Step: ...


@dataclass(frozen=True)
class Region:
    """A box, or the part of it in which `wanted` is true."""

    low: Array
    high: Array
    wanted: Callable[[Array], Array] | None = None

    def holds(self, points: Array, slack: Array) -> Array:
        inside = np.asarray(((points >= self.low - slack) & (points <= self.high + slack)).all(1))
        if self.wanted is not None:
            inside[inside] = self.wanted(points[inside])
        return inside


class GaussianMesh:
    """Nyström's method: the Gaussian density of a step times quadrature weights.

    The trapezoidal rule is exact to many digits with one node per standard deviation, but not
    where a set ends. There it is blended into a lattice `stride` times finer, with end corrections.

    Args:
        spacing: The distance between nodes, away from boundaries.
        order, effort: As for `set_weights`.
        margin: How far beyond the region a step can land.
        reach, pace: The density is cut at `reach` standard deviations beyond the length of the
            drift or `pace`, whichever is greater, in every direction: reactive paths go upstream.
    """

    def __init__(
        self,
        chain: Chain,
        region: Region,
        spacing: Array,
        *,
        margin: Array,
        stride: int,
        order: int,
        effort: int,
        reach: float,
        pace: float,
    ) -> None:
        self.spacing, self._chain, self._reach, self._pace = spacing, chain, reach, pace
        fine = spacing / stride
        lattice = Lattice.covering(region.low - margin, region.high + margin, fine)
        weights, cut = set_weights(lattice, chain.labels, order, effort)
        indices = lattice.indices()
        on_coarse = (indices % stride == 0).all(1)
        share = _fine_share(cut, stride, order).ravel() if stride > 1 else 0.0
        blend = fine.prod() * (share + (1 - share) * on_coarse * stride**chain.dimension)
        used = np.flatnonzero(blend)
        self._targets = lattice.at(indices[used])
        weights = weights.reshape(3, -1)[:, used] * blend[used]

        # End corrections put nodes just inside the sets, even where the box stops at them.
        slack = np.where(weights[FREE, :, None] < blend[used, None] / 2, order * fine, 0.0)
        is_node = (weights[FREE] != 0) & region.holds(self._targets, slack)
        self.nodes = self._targets[is_node]
        self._column = np.cumsum(is_node, dtype=np.int32) - 1
        self._node_weights = weights[FREE] * is_node
        self._exit_weights = np.stack([weights[IN_A], weights[IN_B], weights[FREE] * ~is_node], 1)
        self._tree = spatial.KDTree(self._targets / spacing)
        check_size(len(self.nodes) * (2 * reach) ** chain.dimension, MAX_ENTRIES)

    def step(self, points: Array) -> Step:
        exits = np.zeros((len(points), 3))
        rows, columns, values = [np.empty(0, np.int32)], [np.empty(0, np.int32)], [np.empty(0)]
        entries = 0
        for group, targets, density in self._densities(points):
            exits[group] = density @ self._exit_weights[targets]
            density *= self._node_weights[targets]
            nonzero = density != 0
            rows.append(np.repeat(group.astype(np.int32), nonzero.sum(1)))
            columns.append(np.broadcast_to(self._column[targets], density.shape)[nonzero])
            values.append(density[nonzero])
            entries += len(values[-1])
            check_size(entries, MAX_ENTRIES)
        transitions = sparse.csr_array(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
            (len(points), len(self.nodes)),
        )
        missing = 1 - transitions.sum(1) - exits.sum(1)  # Large only if a step leaves the lattice.
        return Step(transitions, exits[:, 0], exits[:, 1], exits[:, 2] + missing * (missing > 0.1))

    def _densities(self, points: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For groups of nearby points: their indices, the targets in reach, and the densities."""
        mean, covariance = self._chain.gaussian(points)
        with np.errstate(invalid="ignore", over="ignore"):
            sound = np.isfinite(mean.sum(1)) & (np.abs(mean - points) < 1e9 * self.spacing).all(1)
            sound &= np.linalg.det(covariance) > 1e-12 * self.spacing.prod() ** 2
        sound = np.flatnonzero(sound & np.isfinite(covariance).all((1, 2)))
        points, mean = points[sound] / self.spacing, mean[sound] / self.spacing
        variances, axes = np.linalg.eigh(covariance[sound] / np.outer(self.spacing, self.spacing))
        whiten = axes.transpose(0, 2, 1) / np.sqrt(variances)[:, :, None]
        peak = 1 / (np.sqrt((2 * math.pi * variances).prod(1)) * self.spacing.prod())

        back = np.einsum("nab,nb->na", whiten, points - mean)
        drift = np.linalg.norm(back, axis=1)
        shrink = (_MAX_DRIFT / np.maximum(drift, _MAX_DRIFT))[:, None]
        centre, back, drift = mean + shrink * (points - mean), shrink * back, shrink[:, 0] * drift
        radius = self._reach + np.maximum(drift, self._pace)
        extent = radius * np.sqrt(variances[:, -1])

        for group in _neighbourhoods(centre, 8.0 if self._chain.dimension == 2 else 64.0):
            middle = centre[group].mean(0)
            far = (np.linalg.norm(centre[group] - middle, axis=1) + extent[group]).max()
            targets = np.array(self._tree.query_ball_point(middle, far, return_sorted=True), int)
            offsets, squares, along = (self._tree.data[targets] - middle).T, 0.0, 0.0
            for axis in range(self._chain.dimension):
                row = whiten[group, axis]
                noise = row @ offsets - (row * (mean[group] - middle)).sum(1, keepdims=True)
                squares, along = squares + noise**2, along + noise * back[group, axis, None]
            near = squares - 2 * along <= (radius[group] ** 2 - drift[group] ** 2)[:, None]
            density = np.exp(-0.5 * squares, where=near, out=np.zeros(near.shape))
            yield sound[group], targets, density * peak[group, None]


def _fine_share(cut: Array, stride: int, order: int) -> Array:
    """1 at boundaries, falling to 0 smoothly enough for the coarse lattice to integrate."""
    if not cut.any():
        return np.zeros(cut.shape)
    # The error is exp(-2 pi² (width / stride)²), and the filter is cut where it is about as small.
    width = stride * (1.1 if cut.ndim == 1 else 0.75)  # On a line, nodes cost little.
    radius = math.ceil(4.7 * width**2 / stride)
    near = ndimage.distance_transform_edt(~cut) <= order / 2 + radius
    return ndimage.gaussian_filter(near.astype(float), width, mode="nearest", radius=radius)


def _neighbourhoods(points: Array, size: float) -> list[Array]:
    """The indices of `points`, in groups of at most 256 that share a cell of side `size`."""
    cells = np.floor(points / size)
    order = np.lexsort(cells.T)
    changes = np.flatnonzero(np.diff(cells[order], axis=0).any(1)) + 1
    groups = np.split(order, np.union1d(changes, np.arange(256, len(order), 256)))
    return [group for group in groups if len(group)]
