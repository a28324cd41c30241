"""Find the region and the spacing that a problem needs, from solutions on rough meshes."""

import math
from functools import partial

import numpy as np
from scipy import spatial

from torchrare.errors import TorchrareError
from torchrare.exact.chain import FREE, Array, Chain
from torchrare.exact.degenerate import InterpolatedMesh
from torchrare.exact.finite import FiniteChain
from torchrare.exact.lattice import Lattice
from torchrare.exact.meshes import GaussianMesh, Mesh, Region

_ESCAPE = 1e-5  # The chance of leaving the region, as a share of that of the rarer outcome.
_ROUGH_SPACING = 1.7  # In standard deviations of a step, like the reaches.
_ROUGH_REACH = {1: 34.0, 2: 7.0}
_MAX_ROUGH_NODES = {1: 8_000, 2: 60_000}
_MAX_ROUNDS = 80
_DEGENERATE_REACH = 7.0
# The factors on the resolution and on the reach of the noise: for the answer, and for its check.
_MESHES = ((1.0, 1.0), (0.75, 0.9))


def discretise(chain: Chain, box: Array | None, resolution: float) -> list[FiniteChain]:
    """`chain` on a mesh, and on a coarser one that checks it.

    They fill `box`, (d, 2), or else cover all that the paths visit.
    """
    if box is None:
        rough = _grow(chain)
        visited = rough.mesh.nodes[rough.visits > 0.1 * _ESCAPE * rough.rarest]
        visited = np.vstack([visited, chain.origin])
        region = _around((visited, 1.5 * rough.mesh.spacing))
    else:
        region = Region(*box.T)
        rough = FiniteChain(chain, _rough_mesh(chain, region), reflect=True)
        if not rough.probability > 0:
            raise TorchrareError("B cannot be reached within box. Widen it to take in part of B.")
        visited = np.vstack([rough.mesh.nodes, chain.origin])

    if chain.degenerate:
        make = partial(InterpolatedMesh, chain, region, order=6, graded=True)
        meshes: list[Mesh] = [
            make(resolution * fine, reach=_DEGENERATE_REACH * far) for fine, far in _MESHES
        ]
    else:
        meshes = _gaussian_meshes(rough, region, visited, resolution)
    return [FiniteChain(chain, mesh, reflect=True) for mesh in meshes]


def _gaussian_meshes(
    rough: FiniteChain, region: Region, visited: Array, resolution: float
) -> list[Mesh]:
    chain = rough.chain
    # A path of n steps and probability p shifts its noise by about sqrt(-2 log p / n) a step.
    tilt = math.sqrt(max(0.0, -2 * math.log(rough.probability)) / rough.reactive_steps)
    narrowest, widest, drift = _step_sizes(chain, visited)
    pace = max(tilt, _reactive_pace(rough, widest))
    per_deviation, stride, reach = (3.0, 4, 10.0) if chain.dimension == 1 else (1.0, 2, 5.5)
    per_deviation = max(per_deviation, tilt / 2)  # The tail of a Gaussian is steeper than its bulk.
    size = region.high - region.low
    spacing = narrowest / (per_deviation * resolution * _stretch(chain, visited))
    return [
        GaussianMesh(
            chain,
            region,
            spacing / fine,
            margin=np.minimum(2 * drift + (reach + pace) * widest, size + 40 * widest),
            stride=max(stride, math.ceil(1.5 * tilt / per_deviation)),
            order=8,
            effort=round(40_000 * resolution * fine),
            reach=reach * far,
            pace=pace,
        )
        for fine, far in _MESHES
    ]


def _grow(chain: Chain) -> FiniteChain:
    """Extend a region where paths escape from it, until too few do to matter."""
    region = Region(chain.origin - 12 * chain.scale, chain.origin + 12 * chain.scale)
    enough_for_b = None  # The answer if A turns out to be out of reach.
    for _ in range(_MAX_ROUNDS):
        mesh = _rough_mesh(chain, region)
        if len(mesh.nodes) > _MAX_ROUGH_NODES[chain.dimension]:
            break
        rough = FiniteChain(chain, mesh, reflect=False)
        points, visits = np.vstack([mesh.nodes, chain.origin]), np.append(rough.visits, 1.0)
        escapes = visits * np.append(rough.step.lost, rough.first.lost)
        if rough.probability > 0 and escapes.sum() <= _ESCAPE * rough.probability:
            if escapes.sum() <= _ESCAPE * rough.rarest:
                return rough
            enough_for_b = enough_for_b or rough
        if not escapes.any():
            break
        least = max(_ESCAPE * rough.rarest / np.count_nonzero(escapes), 1e-8 * escapes.max())
        frontier = points[escapes >= 0.1 * least]
        landings = chain.move(frontier, np.zeros((len(frontier), len(chain.noises))))
        frontier = np.vstack([frontier, landings[np.isfinite(landings).all(1)]])
        growth = 0.4 / chain.dimension * (region.high - region.low)
        region = _around(
            (points[visits >= 1e-3 * least], 1.5 * mesh.spacing),
            (frontier, np.maximum(growth, 6 * chain.scale)),
        )
    if enough_for_b is not None:
        return enough_for_b
    raise TorchrareError(
        "The exact solver found no bounded region that holds the paths and reaches B. Paths may "
        "wander off for ever (the mean passage time is then infinite), B may be empty, far smaller "
        "than a step or rarer than 1e-300, or the start may lie deep inside a set. To confine the "
        "paths, give box=[(low, high), ...]."
    )


def _around(*clouds: tuple[Array, Array]) -> Region:
    """The union, over (points, radii), of the ellipses about the points with those radii."""
    trees = [(spatial.KDTree(points / radii), radii) for points, radii in clouds]

    def wanted(points: Array) -> Array:
        gaps = [tree.query(points / radii, distance_upper_bound=1)[0] for tree, radii in trees]
        return np.min(gaps, 0) <= 1

    low = np.min([points.min(0) - radii for points, radii in clouds], 0)
    return Region(low, np.max([points.max(0) + radii for points, radii in clouds], 0), wanted)


def _rough_mesh(chain: Chain, region: Region) -> Mesh:
    """A cheap mesh with no negative weight."""
    if chain.degenerate:
        return InterpolatedMesh(chain, region, 0.7, order=2, graded=False, reach=_DEGENERATE_REACH)
    size = region.high - region.low
    lattice = Lattice.covering(region.low, region.high, size / 32)
    sample = lattice.at(lattice.indices())
    sample = sample[region.holds(sample, 1e-9 * size)]
    narrowest, widest, _ = _step_sizes(chain, np.vstack([sample, chain.origin]))
    reach = _ROUGH_REACH[chain.dimension]
    return GaussianMesh(
        chain,
        region,
        np.minimum(_ROUGH_SPACING * narrowest, size / 8),
        margin=(reach + 8) * widest,
        stride=1,
        order=2,
        effort=2_000,
        reach=reach,
        pace=0.0,
    )


def _reactive_pace(rough: FiniteChain, deviation: Array) -> float:
    """The longest mean step, in deviations, that one reactive path in twenty takes."""
    if rough.chain.horizon is not None:
        return 0.0
    nodes, hits = rough.mesh.nodes / deviation, rough.outcomes[:, 0]
    onward = rough.step.transitions @ hits
    moves = rough.step.transitions @ (hits[:, None] * nodes) - onward[:, None] * nodes
    paces = np.linalg.norm(moves, axis=1) / np.maximum(onward, 1e-300)
    order = np.argsort(-paces)
    often = np.cumsum((rough.visits * onward)[order]) >= 0.05 * rough.probability
    return float(paces[order][often].max(initial=0.0))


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
