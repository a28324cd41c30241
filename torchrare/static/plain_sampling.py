"""Monte Carlo on any design, with control variates."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.progress import Progress, reporting
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, _confidence, from_hits
from torchrare.results.uncertainty import ErrorLaw
from torchrare.static.averages import (
    Averager,
    Budget,
    Controls,
    missed_target,
    tail_doubts,
    with_controls,
)
from torchrare.static.context import Context
from torchrare.static.problems import Event, Problem


def monte_carlo(
    problem: Problem,
    *,
    samples: int | None = None,
    rel_error: float | None = None,
    design: str = "random",
    runs: int | None = None,
    control: Any = None,
    control_mean: Any = None,
    coefficient: Any = None,
    seed: int = 0,
    device: Any = None,
    progress: Progress = False,
) -> Estimate:
    """The mean of f, or the frequency of an event, over points drawn from the inputs.

    With a control g of known mean, the terms are f − b (g − E[g]). The best b, cov(f, g) / var(g),
    multiplies the variance by 1 − ρ². Fitting it on the same points gives a bias of order 1/n.

    Args:
        problem: An `Expectation` or an `Event`.
        samples: Calls to f, over all runs: 100,000 by default, rounded up to suit the design.
            With `rel_error`, the most that may be used (10⁸ by default).
        rel_error: The relative standard error to aim at. A discarded pilot then sets `samples`.
        design: "random"; "antithetic", pairs mirrored in normal space; "sobol" or "halton",
            scrambled; or "latin", Latin hypercubes.
        runs: Independent randomisations of the last three, which give their error bar: 32.
        control: A function of x like f, such as a reduced model, or a list of them.
        control_mean: The exact mean of each.
        coefficient: b for each. By default the best is fitted.

    Returns:
        An estimate with the running estimate in `arrays` ("running_size", "running_value",
        "running_error"), and in `diagnostics` the "variance" of one sample, n × std_error².
    """
    context = Context("monte_carlo", problem, seed, device)
    budget = Budget.checked(design, samples, runs, rel_error)
    controls = Controls(control, control_mean, coefficient, problem.numpy)
    integrand = context.integrand(problem)

    def terms(u: Tensor) -> Tensor:
        x = context.inputs.from_normal(u)
        return torch.stack([integrand(x), *controls.values(x)], 1)

    with reporting(progress) as report:
        sampler = Averager(context, terms, context.inputs.dim, controls.linearise, budget, report)
        average = sampler.average(sampler.size())
    result, size, extremes = average.estimate(), average.samples, average.extremes
    result.diagnostics["largest"] = extremes.largest

    if isinstance(problem, Event) and control is None:
        # Runs that all agree show no error of their own; the binomial one then stands in.
        if design == "random" or result.std_error == 0:
            exact = from_hits(extremes.nonzero, size, method="")
            result = replace(
                exact, per_run=result.per_run, arrays=result.arrays, diagnostics=result.diagnostics
            )
    else:
        remedy = "Use cross_entropy or importance_sampling, or more samples."
        context.warnings += tail_doubts(extremes, size, "values of f", remedy)
    if not extremes.nonzero:
        if result.error_law.trials is None:
            result = replace(result, std_error=math.nan)
        what = "fell in the event" if isinstance(problem, Event) else "gave f a value other than 0"
        context.warnings.append(
            Caveat(
                "no-hits",
                f"None of {size:,} samples {what}: its probability is 0, or below about "
                f"{3 / size:.1g}. Use subset or cross_entropy.",
            )
        )
    context.warnings += missed_target(result, budget.rel_error, "samples")
    given = None if controls.given is None else controls.given.tolist()
    return context.finish(
        with_controls(result, controls, average),
        **sampler.settings(average),
        control_mean=controls.means.tolist(),
        coefficient=given,
    )


def conservative_interval(
    result: Estimate, bound: float | None = None, level: float = 0.95
) -> tuple[float, float]:
    """value ± z × bound / √n: the central-limit interval with a bound in place of the variance.

    Args:
        result: From `monte_carlo`, with random points and no control.
        bound: A bound on |f|. A probability needs none: its standard deviation is at most 1/2.
        level: The confidence.
    """
    plain = isinstance(result, Estimate) and result.method == "static.monte_carlo"
    if not plain or result.settings["design"] != "random" or result.settings["control_mean"]:
        raise TorchrareError(
            "The conservative interval needs a result of static.monte_carlo with design='random' "
            "and no control. For other results, use result.interval()."
        )
    probability = result.quantity == "probability"
    deviation = 0.5 if bound is None and probability else check.positive("bound", bound)
    if bound is not None and result.diagnostics["largest"] > deviation:
        raise TorchrareError(
            f"bound is {bound}, but |f| reached {result.diagnostics['largest']:.6g}. Give a bound "
            "that holds everywhere."
        )
    z, _ = ErrorLaw().margins(_confidence(level))
    margin = z * deviation / math.sqrt(result.settings["samples"])
    low, high = result.value - margin, result.value + margin
    return (max(low, 0.0), min(high, 1.0)) if probability else (low, high)
