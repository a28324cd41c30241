"""Stratified sampling, with proportional, optimal or adaptive allocation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.progress import Progress, reporting
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate
from torchrare.results.uncertainty import ErrorLaw
from torchrare.static.averages import SAMPLES, Report, tail_doubts
from torchrare.static.context import Context, normals
from torchrare.static.functions import chunk_rows
from torchrare.static.marginals import normal_cdf, to_device, to_host
from torchrare.static.moments import Extremes
from torchrare.static.problems import Problem

# The share of the samples in each stage, and its weight in the estimate. The weights are fixed
# beforehand, and a stage is unbiased given the earlier ones, so the whole is unbiased.
_STAGES = {
    "proportional": [(1.0, 1.0)],
    "optimal": [(0.1, 0.0), (0.9, 1.0)],
    "adaptive": [(0.05, 0.01), (0.15, 0.15), (0.3, 0.315), (0.5, 0.525)],
}
_EXPLORING_SHARE = 0.1  # Spread over all the strata, in case one only looks constant.


def stratified(
    problem: Problem,
    *,
    samples: int = SAMPLES,
    strata: int | Sequence[float] = 16,
    along: int | Sequence[int] | Estimate = 0,
    allocation: str = "proportional",
    deviations: Any = None,
    seed: int = 0,
    device: Any = None,
    progress: Progress = False,
) -> Estimate:
    """Σ pᵢ × (the mean of f in stratum i), whose variance is Σ pᵢ² σᵢ² / nᵢ.

    Args:
        problem: An `Expectation` or an `Event`.
        samples: Calls to f, in all.
        strata: A number of equally likely strata, or the probabilities at which to cut, such as
            [0.9, 0.99].
        along: The index of the input to cut; several, for a grid of strata; or a result of `form`,
            to cut across the direction of its design point. Among correlated inputs, each later
            one is cut given the earlier ones.
        allocation: "proportional", nᵢ ∝ pᵢ, which never does worse than Monte Carlo. "optimal",
            nᵢ ∝ pᵢσᵢ, with σᵢ from `deviations` or else a discarded pilot. "adaptive", which
            learns the σᵢ over four stages and keeps every sample.
        deviations: σᵢ for each stratum, if known.

    Returns:
        An estimate with each stratum's "probabilities", "sizes", "means" and "deviations" in
        `arrays`, and the "variance" of one sample in `diagnostics`.
    """
    context = Context("stratified", problem, seed, device)
    grid = _Grid(context, _edges(strata), _directions(context, along))
    stages = _STAGES[check.choice("allocation", allocation, _STAGES)]
    known = None if deviations is None else _known(deviations, allocation, grid.count)
    stages = stages if known is None else _STAGES["proportional"]
    samples = check.count("samples", samples)
    if samples < (least := math.ceil(2 * grid.count / stages[0][0])):
        raise TorchrareError(
            f"{grid.count:,} strata need samples={least:,} or more with this allocation. Raise "
            "samples, or use fewer strata."
        )

    p, seen, extremes = grid.probabilities(), _Tally(grid.count), Extremes()
    value, parts, dofs = 0.0, [], []
    with reporting(progress) as report:
        for stage, (share, weight) in enumerate(stages):
            if len(stages) == 1:
                wanted = p if known is None else p * known
            else:
                wanted = (
                    p + 1 / grid.count
                ) / 2  # An unlikely stratum needs samples to show its σ.
            if stage and (learnt := p * seen.deviations).any():
                wanted = _EXPLORING_SHARE * wanted + (1 - _EXPLORING_SHARE) * learnt / learnt.sum()
            size = samples - int(seen.sizes.sum()) if stage == len(stages) - 1 else share * samples
            sizes = _allocate(round(size), wanted)
            tally = grid.sample(sizes, stage, seen, extremes, report)
            value += weight * float(p @ tally.means)
            parts.append(weight * p * tally.deviations / np.sqrt(sizes))
            dofs.append(sizes - 1)

    errors = np.concatenate(parts)
    std_error, law = math.hypot(*errors), ErrorLaw()
    if std_error:  # Welch and Satterthwaite's degrees of freedom.
        law = ErrorLaw(dof=1 / float(((errors / std_error) ** 4 / np.concatenate(dofs)).sum()))
    else:
        std_error = math.nan
        context.warnings.append(
            Caveat(
                "no-error-bar",
                "f took one value within each stratum, so there is no error bar. If it can take "
                "others, they are too rare for this many samples: use cross_entropy or subset.",
            )
        )
    remedy = "Cut finer where f is large, or use cross_entropy."
    context.warnings += tail_doubts(extremes, samples, "weighted values of f", remedy)
    table = {
        "probabilities": p,
        "sizes": seen.sizes,
        "means": seen.means,
        "deviations": seen.deviations,
    }
    result = Estimate(
        method="",
        value=value,
        std_error=std_error,
        error_law=law,
        diagnostics={"variance": std_error * std_error * samples},
        arrays={name: to_device(column, torch.device("cpu")) for name, column in table.items()},
    )
    cuts = grid.edges[1:-1].tolist()
    along = "design point" if isinstance(along, Estimate) else np.ravel(along).tolist()  # type: ignore[assignment]
    return context.finish(result, samples=samples, strata=cuts, along=along, allocation=allocation)


class _Tally:
    """The size, mean and spread of each stratum, merged chunk by chunk."""

    def __init__(self, count: int) -> None:
        self.sizes, self.means, self._scatter = np.zeros((3, count))

    def add(self, labels: np.ndarray, values: np.ndarray) -> None:
        count = len(self.sizes)
        sizes = np.bincount(labels, minlength=count)
        means = np.bincount(labels, values, count) / sizes.clip(min=1)
        share, gap = sizes / (self.sizes + sizes).clip(min=1), means - self.means
        self._scatter += np.bincount(labels, (values - means[labels]) ** 2, count)
        self._scatter += gap**2 * self.sizes * share
        self.means += gap * share
        self.sizes += sizes

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(self._scatter / (self.sizes - 1))


class _Grid:
    """Strata cut at the probabilities `edges` along orthonormal `directions` of normal space."""

    def __init__(self, context: Context, edges: np.ndarray, directions: np.ndarray) -> None:
        self.context, self.edges, self.axes = context, edges, len(directions)
        self.count = (len(edges) - 1) ** self.axes
        self._directions = to_device(directions, context.device)

    def _cells(self, labels: np.ndarray) -> np.ndarray:
        return np.stack(np.unravel_index(labels, (len(self.edges) - 1,) * self.axes), 1)

    def probabilities(self) -> np.ndarray:
        return np.diff(self.edges)[self._cells(np.arange(self.count))].prod(1)

    def _confine(self, u: Tensor, labels: np.ndarray) -> Tensor:
        """Squeeze each standard normal point into its stratum."""
        cells = self._cells(labels)
        low, high = (to_device(self.edges[cells + side], u.device) for side in (0, 1))
        z = u @ self._directions.T
        below = low + (high - low) * normal_cdf(z)
        above = 1 - high + (high - low) * normal_cdf(-z)
        confined = torch.special.ndtri(below.minimum(above)) * torch.where(below < above, 1, -1)
        return u + (confined - z) @ self._directions

    def sample(
        self, sizes: np.ndarray, stage: int, seen: _Tally, extremes: Extremes, report: Report
    ) -> _Tally:
        context, dim, ends = self.context, self.context.inputs.dim, sizes.cumsum()
        integrand, generator = context.integrand(context.problem), context.generator("stage", stage)
        tally, weights = _Tally(self.count), self.probabilities() * ends[-1] / sizes
        for start in range(0, ends[-1], chunk_rows(dim)):
            report(f"stage {stage + 1}", start / ends[-1])
            indices = np.arange(start, min(ends[-1], start + chunk_rows(dim)))
            labels = ends.searchsorted(indices, side="right")
            u = self._confine(normals(len(labels), dim, generator), labels)
            values = to_host(integrand(context.inputs.from_normal(u)))
            tally.add(labels, values)
            seen.add(labels, values)
            extremes.add(values * weights[labels])
        return tally


def _allocate(samples: int, wanted: np.ndarray) -> np.ndarray:
    """Whole sizes that add up to `samples`: two each, and the rest in proportion to `wanted`."""
    ends = np.round((samples - 2 * len(wanted)) * wanted.cumsum() / wanted.sum()).astype(np.int64)
    return 2 + np.diff(ends, prepend=0)


def _edges(strata: Any) -> np.ndarray:
    if np.ndim(strata) == 0:
        return np.linspace(0, 1, check.count("strata", strata) + 1)
    cuts = to_host(check.numbers_tensor("strata", strata).double()).ravel()
    edges = np.concatenate([[0], cuts[(cuts != 0) & (cuts != 1)], [1]])
    if not (np.diff(edges) > 0).all():
        raise TorchrareError(
            "strata must be a number, or increasing probabilities between 0 and 1, such as "
            f"[0.9, 0.99], but it is {strata!r}."
        )
    return edges


def _directions(context: Context, along: Any) -> np.ndarray:
    dim, factor = context.inputs.dim, context.inputs._factor
    if isinstance(along, Estimate):
        points = along.arrays.get("normal_design_points")
        if points is None or points.shape[1] != dim or not points[0].any():
            raise TorchrareError(
                "along must be a result of form on these inputs, with β other than 0."
            )
        return to_host(points[:1] / points[0].norm())
    indices = [check.count("along", index, 0) for index in np.ravel(along).tolist()]
    if not indices or max(indices) >= dim or len(set(indices)) < len(indices):
        raise TorchrareError(f"along must be distinct indices below {dim}, but it is {along!r}.")
    rows = (
        np.arange(dim) == np.array(indices)[:, None] if factor is None else to_host(factor)[indices]
    )
    basis, triangle = np.linalg.qr(rows.T.astype(np.float64))
    return (basis * np.sign(triangle.diagonal())).T


def _known(deviations: Any, allocation: str, count: int) -> np.ndarray:
    known = to_host(check.numbers_tensor("deviations", deviations).double()).ravel()
    if allocation != "optimal" or len(known) != count or known.min() < 0 or not known.any():
        raise TorchrareError(
            f"deviations goes with allocation='optimal', and holds a standard deviation for each "
            f"of the {count} strata, not all 0."
        )
    return known
