"""Multilevel Monte Carlo. With two levels it is the statistical Romberg method."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.progress import Progress, reporting
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate
from torchrare.results.uncertainty import ErrorLaw
from torchrare.static.averages import missed_target
from torchrare.static.context import Context
from torchrare.static.designs import normal_chunks
from torchrare.static.marginals import to_device, to_host
from torchrare.static.moments import Moments
from torchrare.static.problems import Event, Expectation, Problem

_BUDGET, _MOST_BUDGET, _LEAST_SAMPLES = 10_000, 10**7, 16


def multilevel(
    levels: Sequence[Problem],
    *,
    costs: Sequence[float] | None = None,
    coarsen: Callable[..., Any] | None = None,
    samples: int | None = None,
    rel_error: float | None = None,
    seed: int = 0,
    device: Any = None,
    progress: Progress = False,
) -> Estimate:
    """E[f_L] as E[f₀] + Σ E[fₗ − fₗ₋₁], with most calls going to the cheap models (Giles, 2008).

    Term l gets nₗ ∝ √(Vₗ / Cₗ) samples, where Vₗ is its variance, from a discarded pilot, and Cₗ
    the cost of its two calls. The estimate is unbiased for the finest level, whose own
    discretisation error is not in the error bar: the last of "means" shows its order.

    Args:
        levels: Expectations (or events), from the coarsest model to the finest.
        costs: The cost of one call at each level, in any unit. By default the number of inputs if
            that grows from level to level, and otherwise 1, 2, 4, ...
        coarsen: Maps a level's inputs, a tensor (n, dₗ), to those of the level below, (n, dₗ₋₁),
            with that level's law: for an SDE, sums of pairs of increments. By default the level
            below takes the leading coordinates.
        samples: The budget, pilot included, in calls to the finest model: 10,000. With
            `rel_error`, the most that may be used.
        rel_error: The relative standard error to aim at.

    Returns:
        An estimate with each term's "sizes", "means" and "variances" in `arrays`. `diagnostics`
        holds the "cost" in calls to the finest model, and the "variance" for one such call.
    """
    if (
        not isinstance(levels, Sequence)
        or not levels
        or not all(isinstance(p, Event | Expectation) for p in levels)
    ):
        raise TorchrareError("levels must be a list of Expectation or Event, the coarsest first.")
    context = Context("multilevel", levels[-1], seed, device)
    if coarsen is not None:
        check.function("coarsen", coarsen)
    rel_error = None if rel_error is None else check.positive("rel_error", rel_error)
    default = _BUDGET if rel_error is None else _MOST_BUDGET
    budget = check.count("samples", default if samples is None else samples)
    prices = _prices(levels, costs)
    term_prices = prices + np.append(0, prices[:-1])
    if budget < (least := math.ceil(2 * _LEAST_SAMPLES * term_prices.sum())):
        raise TorchrareError(f"These levels need samples={least} or more, but it is {budget}.")

    with reporting(progress) as report:

        def measure(sizes: np.ndarray, purpose: str) -> list[Moments]:
            terms = []
            for level, size in enumerate(sizes.tolist()):
                report(f"{purpose}, level {level}", level / len(levels))
                terms.append(_term(context, levels, level, coarsen, size, purpose))
            return terms

        share = 0.1 * min(budget, _BUDGET) / len(levels)
        pilot_sizes = np.clip(share / term_prices, _LEAST_SAMPLES, 4096).astype(np.int64)
        means, errors, _ = _summary(measure(pilot_sizes, "pilot"))
        deviations = errors * np.sqrt(pilot_sizes)
        # A term that looks constant may only vary rarely, so it borrows from the one before.
        for level in range(len(levels)):
            deviations[level] = deviations[level] or deviations[:level][-1:].sum() / 2
        deviations = deviations if deviations.any() else np.ones(len(levels))
        effort = float(deviations @ np.sqrt(term_prices))
        spend = budget - float((pilot_sizes + _LEAST_SAMPLES) @ term_prices)
        if rel_error is not None and means.sum():
            spend = min(spend, 1.2 * (effort / (rel_error * means.sum())) ** 2)
        optimal = max(spend, 0) * deviations / np.sqrt(term_prices) / effort
        sizes = _LEAST_SAMPLES + optimal.astype(np.int64)
        means, errors, skews = _summary(measure(sizes, "sampling"))

    std_error, law = math.hypot(*errors), ErrorLaw()
    if std_error:
        shares = errors / std_error
        law = ErrorLaw(
            dof=1 / float((shares**4 / (sizes - 1)).sum()), skew=float(skews @ shares**3)
        )
    else:
        std_error = math.nan
        context.warnings.append(
            Caveat(
                "no-error-bar", "No level's term varied in the sample, so there is no error bar."
            )
        )
    variances, cost = errors**2 * sizes, float((sizes + pilot_sizes) @ term_prices)
    if len(levels) > 1 and variances[-1] > variances[0] > 0:
        context.warnings.append(
            Caveat(
                "uncoupled-levels",
                "The last difference varies more than the coarsest model itself, so the levels "
                "are not coupled and nothing is gained. Check coarsen, and the order of the "
                "levels.",
            )
        )
    table = {"sizes": sizes, "means": means, "variances": variances}
    result = Estimate(
        method="",
        value=float(means.sum()),
        std_error=std_error,
        error_law=law,
        diagnostics={"cost": cost, "variance": std_error * std_error * cost},
        arrays={name: to_device(column, torch.device("cpu")) for name, column in table.items()},
    )
    context.warnings += missed_target(result, rel_error, "samples")
    return context.finish(result, samples=budget, rel_error=rel_error, costs=prices.tolist())


def _prices(levels: Sequence[Problem], costs: Any) -> np.ndarray:
    """The cost of a call at each level, in calls to the finest."""
    if costs is None:
        dims = [level.inputs.dim for level in levels]
        costs = dims if (np.diff(dims) > 0).all() else 2.0 ** np.arange(len(levels))
    prices = to_host(check.numbers_tensor("costs", costs).double())
    if prices.shape != (len(levels),) or prices.min() <= 0:
        raise TorchrareError(
            f"costs must hold a positive number for each of the {len(levels)} levels."
        )
    return prices / prices[-1]


def _term(
    context: Context, levels: Sequence[Problem], level: int, coarsen: Any, size: int, purpose: str
) -> Moments:
    fine, moments = levels[level], Moments()
    for u in normal_chunks(context, "random", size, fine.inputs.dim, purpose, level):
        x = fine.inputs.from_normal(u)
        values = context.integrand(fine)(x)
        if level:
            coarse = levels[level - 1]
            shape = (len(x), coarse.inputs.dim)
            if coarsen is not None:
                mapped = torch.as_tensor(coarsen(x), dtype=x.dtype, device=x.device)
                x = check.shaped("coarsen", mapped, shape, "the inputs of the level below")
            elif shape[1] <= x.shape[1]:
                x = coarse.inputs.from_normal(u[:, : shape[1]])
            else:
                raise TorchrareError(
                    f"Level {level - 1} has more inputs than level {level}. Put the coarsest first."
                )
            values = values - context.integrand(coarse)(x)
        moments.add(to_host(values)[:, None])
    return moments


def _summary(terms: list[Moments]) -> np.ndarray:
    """Three rows: each term's mean, its standard error, and its skewness."""
    errors = [term.error(np.ones(1)) for term in terms]
    rows = [
        (term.mean[0], error, law.skew) for term, (error, law) in zip(terms, errors, strict=True)
    ]
    return np.array(rows).T
