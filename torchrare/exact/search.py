"""Find the region and the spacing that a problem needs, from solutions on rough meshes."""

import math

import numpy as np
from scipy import spatial

from ..errors import TorchrareError
from .chain import FREE, Array, Chain
from .degenerate import InterpolatedMesh
from .finite import FiniteChain
from .lattice import Lattice
from .meshes import GaussianMesh, Mesh, Region

_ESCAPE = 1e-6  # The chance of leaving the region, as a share of the chance of a hit.
_ROUGH_SPACING = 1.7  # In standard deviations of a step.
_ROUGH_REACH = {1: 34.0, 2: 8.0}
_MAX_ROUGH_NODES = 100_000
_MAX_ROUNDS = 60


def discretise(chain: Chain, box: Array | None, resolution: float) -> FiniteChain:
    """`chain` on a mesh that fills `box`, (d, 2), or else covers all that its paths visit."""
    if box is None:
        rough = _grow(chain)
        visited = rough.mesh.nodes[rough.visits > 0.1 * _ESCAPE * rough.probability]
        visited = np.vstack([visited, chain.origin])
        slack = 1.5 * rough.mesh.spacing
        low, high = visited.min(0) - slack, visited.max(0) + slack
        tree = spatial.KDTree(visited / slack)

        def wanted(points: Array) -> Array:
            return tree.query(points / slack, distance_upper_bound=1.0)[0] <= 1.0

    else:
        low, high = box.T
        rough = FiniteChain(chain, _rough_mesh(chain, low, high), reflect=True)
        if not rough.probability > 0:
            raise TorchrareError("B cannot be reached within box. Widen it to take in part of B.")
        visited = np.vstack([rough.mesh.nodes, chain.origin])

    if chain.degenerate:
        mesh: Mesh = InterpolatedMesh(chain, low, high, resolution, order=6, graded=True)
        return FiniteChain(chain, mesh, reflect=True)

    # A path of n steps and probability p shifts its noise by about sqrt(-2 log p / n) a step.
    tilt = math.sqrt(max(0.0, -2 * math.log(rough.probability)) / rough.reactive_steps)
    narrowest, widest, drift = _step_sizes(chain, visited)
    per_deviation, stride, reach = (2.0, 4, 12.0) if chain.dimension == 1 else (1.1, 2, 6.0)
    margin = np.minimum(2 * drift + (reach + tilt) * widest, high - low + 40 * widest)
    mesh = GaussianMesh(
        chain,
        Region(low, high, margin, wanted if box is None else None),
        narrowest / (per_deviation * resolution * _stretch(chain, visited)),
        stride=max(stride, math.ceil(1.2 * tilt)),
        order=8,
        effort=round(100_000 * resolution),
        reach=reach,
        tilt=tilt,
    )
    return FiniteChain(chain, mesh, reflect=True)


def _grow(chain: Chain) -> FiniteChain:
    """Move out the sides of a box through which paths escape, until too few do to matter."""
    sides = chain.origin + np.outer([-12, 12], chain.scale)
    for _ in range(_MAX_ROUNDS):
        mesh = _rough_mesh(chain, *sides)
        if len(mesh.nodes) > _MAX_ROUGH_NODES:
            break
        rough = FiniteChain(chain, mesh, reflect=False)
        escapes = np.abs(rough.visits * rough.step.lost)
        total = escapes.sum() + rough.first.lost[0]
        if rough.probability > 0 and total <= _ESCAPE * rough.probability:
            return rough
        if total == 0:
            break
        gaps = np.abs(mesh.nodes[:, None] - sides) / mesh.spacing
        nearest = gaps.reshape(len(escapes), sides.size).argmin(1)
        by_side = np.bincount(nearest, escapes, sides.size).reshape(sides.shape)
        by_side = by_side + rough.first.lost[0]
        leaky = by_side >= max(_ESCAPE * rough.probability / sides.size, 1e-8 * by_side.max())
        sides = sides + leaky * np.outer([-0.3, 0.3], sides[1] - sides[0])
    raise TorchrareError(
        "The exact solver found no bounded region that holds the paths and reaches B. Paths may "
        "wander off for ever (the mean passage time is then infinite), B may be empty, far smaller "
        "than a step or rarer than 1e-300, or the start may lie deep inside a set. To confine the "
        "paths, give box=[(low, high), ...]."
    )


def _rough_mesh(chain: Chain, low: Array, high: Array) -> Mesh:
    """A cheap mesh with no negative weight."""
    if chain.degenerate:
        return InterpolatedMesh(chain, low, high, 0.7, order=2, graded=False)
    sample = Lattice.covering(low, high, (high - low) / 32)
    narrowest, widest, _ = _step_sizes(
        chain, np.vstack([sample.at(sample.indices()), chain.origin])
    )
    reach = _ROUGH_REACH[chain.dimension]
    return GaussianMesh(
        chain,
        Region(low, high, (reach + 4) * widest),
        np.minimum(_ROUGH_SPACING * narrowest, (high - low) / 8),
        stride=1,
        order=2,
        effort=10_000,
        reach=reach,
        tilt=0.0,
    )


def _step_sizes(chain: Chain, points: Array) -> tuple[Array, Array, Array]:
    """Along each axis: the least and greatest spread of a step, and the greatest drift.

    The last of `points` is the start, which counts even if it is in a set.
    """
    counted = chain.labels(points) == FREE
    counted[-1] = True
    mean, covariance = chain.gaussian(points[counted])
    sound = np.isfinite(mean.sum(1) + covariance.sum((1, 2)))
    variances = np.linalg.eigvalsh(covariance[sound] / np.outer(chain.scale, chain.scale))
    if variances.min() < 1e-10:
        raise TorchrareError(
            "The noise of a step vanishes in some direction at states outside A and B, which the "
            "exact solver cannot resolve. Keep them out with box=[(low, high), ...], or use ams."
        )
    drift = np.abs(mean - points[counted])[sound].max(0)
    return chain.scale * variances.min() ** 0.5, chain.scale * variances.max() ** 0.5, drift


def _stretch(chain: Chain, points: Array) -> float:
    """How much finer a mesh must be because the step pulls nearby points apart."""
    noise = np.zeros((len(points), len(chain.noises)))
    mean = chain.move(points, noise)
    columns = [chain.move(points + shift, noise) - mean for shift in np.diag(chain.scale)]
    gain = np.nan_to_num(np.linalg.norm(np.stack(columns) / chain.scale, axis=2)).max()
    return math.sqrt((1 + min(max(gain, 1.0), 10.0) ** 2) / 2)
