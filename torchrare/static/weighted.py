"""Averages under a proposal, with the checks that say when its weights cannot be trusted."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate
from torchrare.static.averages import (
    Averager,
    Budget,
    Controls,
    Linear,
    Report,
    missed_target,
    tail_doubts,
    with_controls,
)
from torchrare.static.context import Context, Limit, normals
from torchrare.static.functions import Function, describe, undefined
from torchrare.static.inputs import Inputs
from torchrare.static.marginals import to_host
from torchrare.static.mixture import Component, Mixture
from torchrare.static.moments import Extremes, Moments
from torchrare.static.problems import Event, cuts_of
from torchrare.static.subset_runs import PopulationShape, explore


@dataclass(frozen=True)
class NormalProposal:
    """A mixture in the normal space of the inputs."""

    inputs: Inputs
    mixture: Mixture

    @property
    def dim(self) -> int:
        return self.inputs.dim + 1

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Points x and their log weights, from standard normals (n, dim)."""
        u = self.mixture.draw(noise)
        return self.inputs.from_normal(u), self.mixture.log_weight(u)

    def log_weight(self, u: Tensor) -> Tensor:
        """The log weight at a point of the inputs' normal space."""
        return self.mixture.log_weight(u)


@dataclass(frozen=True)
class LawProposal:
    """A user's law of x. The target is `inputs`, or `log_target` up to a constant."""

    inputs: Inputs
    law: Inputs
    log_target: Function | None = None

    @property
    def dim(self) -> int:
        return self.law.dim

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        x = self.law.from_normal(noise)
        return x, self._log_ratio(x)

    def log_weight(self, u: Tensor) -> Tensor:
        return self._log_ratio(self.inputs.from_normal(u))

    def _log_ratio(self, x: Tensor) -> Tensor:
        target = self.inputs.log_prob(x) if self.log_target is None else self.log_target(x)
        return torch.where(target == -math.inf, target, target - self.law.log_prob(x))


Proposal = NormalProposal | LawProposal


class _Terms:
    """The columns f w, then the controls' g w or, to normalise, w."""

    def __init__(
        self, context: Context, proposal: Proposal, controls: Controls, normalise: bool
    ) -> None:
        self.proposal, self.controls, self.normalise = proposal, controls, normalise
        self.integrand = context.integrand(context.problem, allow_nan=True)
        self.shift: float | None = None if normalise else 0.0
        self.restart()

    def restart(self) -> None:
        self.weights, self.total_weight = Extremes(), 0.0
        self.undefined_weight = 0.0
        self.undefined: TorchrareError | None = None

    def __call__(self, noise: Tensor) -> Tensor:
        x, log_weight = self.proposal.draw(noise)
        if self.shift is None and (top := float(log_weight.max())) > -math.inf:
            self.shift = top  # An unnormalised target may have any size.
        weight = (log_weight - (self.shift or 0.0)).exp()
        self.weights.add(to_host(weight))
        self.total_weight += float(weight.sum())
        columns = x.new_zeros(len(x), 1 + self.normalise + len(self.controls.functions))
        used = weight != 0  # f need not be defined outside the support of the inputs.
        x, weight = x[used], weight[used]
        values = self.integrand(x)
        if (bad := ~values.isfinite()).any():
            self.undefined_weight += float(weight[bad].sum())
            self.undefined = undefined("f", x, bad, "NaN or an infinity")
            values = values.masked_fill(bad, 0)
        others = [torch.ones_like(values)] if self.normalise else self.controls.values(x)
        columns[used] = torch.stack([values, *others], 1) * weight[:, None]
        return columns


def _ratio(moments: Moments) -> Linear:
    weighted, weight = moments.mean
    if weight == 0:
        return Linear(math.nan, np.array([1.0, 0.0]))
    return Linear(float(weighted / weight), np.array([1, -weighted / weight]) / weight)


def weighted_estimate(
    context: Context,
    proposal: Proposal,
    budget: Budget,
    controls: Controls,
    report: Report,
    *,
    normalise: bool = False,
    scout: bool = True,
) -> tuple[Estimate, dict[str, Any]]:
    """The estimate under `proposal`, and its settings. Doubts go to the context's warnings."""
    terms = _Terms(context, proposal, controls, normalise)
    linearise = _ratio if normalise else controls.linearise
    sampler = Averager(context, terms, proposal.dim, linearise, budget, report)
    size = sampler.size()
    terms.restart()
    average = sampler.average(size)
    result, size, extremes = average.estimate(), average.samples, average.extremes
    if not terms.weights.nonzero:
        raise TorchrareError(
            "Every weight is 0: the proposal draws no point at which the target has a density. "
            "Move it to the support of the inputs."
        )
    total = terms.total_weight if normalise else size
    if terms.undefined is not None:
        mass = terms.undefined_weight / total
        if mass > (1e-3 * result.value if context.quantity == "probability" else 1e-12):
            raise terms.undefined
        context.warnings.append(
            Caveat(
                "undefined-values",
                f"f was NaN or infinite on a set of probability about {mass:.1g}, "
                "which counts as 0.",
            )
        )

    remedy = "Use a proposal with heavier tails, or one nearer to where f × density is large."
    doubts = tail_doubts(extremes, size, "weights times f", remedy)
    if normalise and not doubts:
        doubts = tail_doubts(terms.weights, size, "weights", remedy)
    context.warnings += doubts
    if not extremes.nonzero:
        what = (
            "fell in the event" if isinstance(context.problem, Event) else "gave f any value but 0"
        )
        context.warnings.append(
            Caveat(
                "no-hits",
                f"None of {size:,} samples {what}, so there is no error bar. Either the true "
                "value is 0, or the proposal misses where it comes from: try subset.",
            )
        )
        result = replace(result, std_error=math.nan)
    diagnostics = {
        "effective_sample_size": terms.weights.effective_size,
        "effective_terms": extremes.effective_size,
        "tail_index": extremes.tail_index,
    }
    if scout:
        report("looking for missed regions", 1.0)
        before = context.calls
        log_largest = (
            math.log(extremes.largest) + (terms.shift or 0) if extremes.nonzero else -math.inf
        )
        context.warnings += _missed_regions(context, proposal, result, size, log_largest)
        diagnostics["scout_calls"] = float(context.calls - before)
    context.warnings += missed_target(result, budget.rel_error, "samples")
    result = replace(result, diagnostics=result.diagnostics | diagnostics)
    if isinstance(proposal, NormalProposal):
        result = replace(result, arrays=result.arrays | proposal.mixture.arrays())
    return with_controls(result, controls, average), sampler.settings(average) | {"scout": scout}


def _missed_regions(
    context: Context, proposal: Proposal, result: Estimate, size: int, log_largest: float
) -> list[str]:
    """Look, without the proposal, for mass where a term would exceed every one that was seen.

    A sample cannot reveal what it never visits, so its own weights are no guide here.
    """
    u, log_mass, log_size = _scouts(context, int(np.clip(size // 20, 1000, 4000)))
    if not len(u):
        return []
    unseen = log_size + proposal.log_weight(u) > log_largest + math.log(2)
    missed = float(log_mass[unseen].exp().sum())
    error = 0.0 if math.isnan(result.std_error) else result.std_error
    if int(unseen.sum()) < 3 or missed <= max(2 * error, 0.005 * abs(result.value)):
        return []
    nearest = u[unseen][u[unseen].square().sum(1).argmin()]
    where = describe(context.inputs.from_normal(nearest[None])[0])
    return [
        Caveat(
            "missed-region",
            f"The proposal misses a region, near x = {where}, that holds about {missed:.2g} "
            f"beside the estimate of {result.value:.2g}, so the error bar is too small. Add that "
            "region to the proposal, or use subset.",
        )
    ]


def _scouts(context: Context, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Points of normal space, the log of the part of E|f| that each stands for, and log |f|."""
    problem, dim = context.problem, context.inputs.dim
    if isinstance(problem, Event):
        points, masses = [torch.empty(0, dim, dtype=torch.float64, device=context.device)], []
        for number, cut in enumerate(cuts_of(problem)):
            stream = context.generator("scout", number)
            sizes = PopulationShape(size // 10, max_levels=40)
            run = explore(Limit(context, [cut]), sizes, [stream], allow_nan=True)[0]
            if run.hits is not None:
                points.append(run.hits)
                masses += [run.log_probability - math.log(len(run.hits))] * len(run.hits)
        log_mass = torch.tensor(masses, dtype=torch.float64, device=context.device)
        return torch.cat(points), log_mass, torch.zeros_like(log_mass)
    widths = [math.sqrt(1 + reach**2 / dim) for reach in (0, 2, 4, 6)]
    wide = Mixture.of([Component(1, np.zeros(dim), width) for width in widths], context.device)
    u = wide.draw(normals(size, dim + 1, context.generator("scout")))
    values = context.integrand(problem, allow_nan=True)(context.inputs.from_normal(u))
    log_size = values.nan_to_num(0, 0, 0).abs().log()
    return u, log_size + wide.log_weight(u) - math.log(size), log_size
