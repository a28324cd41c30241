"""Adaptive importance sampling: the cross-entropy method with a Gaussian mixture."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from torchrare import checks as check
from torchrare.progress import Progress, reporting
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate
from torchrare.static.averages import Budget, Controls, Report
from torchrare.static.context import Context, Limit, normals
from torchrare.static.marginals import to_host
from torchrare.static.mixture import Component, Mixture, fit
from torchrare.static.problems import Event, Problem, cuts_of
from torchrare.static.weighted import NormalProposal, weighted_estimate

_ELITE_SHARE = 0.1
_LEAST_CONDITIONAL = 0.005  # Of one level given the last. Longer leaps lose failure regions.
_MOST_STALLS = 6
_EXPECTATION_ROUNDS = 5


def cross_entropy(
    problem: Problem,
    *,
    samples: int | None = None,
    rel_error: float | None = None,
    fit_samples: int | None = None,
    components: int = 24,
    max_levels: int = 100,
    design: str = "random",
    runs: int | None = None,
    scout: bool = True,
    seed: int = 0,
    device: Any = None,
    progress: Progress = False,
) -> Estimate:
    """Importance sampling from a mixture that is fitted to the problem. Best up to about 20 inputs.

    Each round fits a Gaussian mixture, in normal space, to the weighted points beyond a level
    that climbs to the threshold (Rubinstein, 1997). For an expectation it fits |f| × density. The
    estimate uses fresh points from the frozen mixture, so it is unbiased.

    Args:
        problem: An `Event` or an `Expectation`.
        fit_samples: Points in each round of fitting: 2,000, or 400 for each input if that is more.
        components: The most clusters, and so separate failure regions, that a round may fit.
        max_levels: The most rounds.
        samples, rel_error, design, runs, scout: For the estimate, as in `importance_sampling`.

    Returns:
        As `importance_sampling`, which accepts this result as its proposal.
    """
    context = Context("cross_entropy", problem, seed, device)
    budget = Budget.checked(design, samples, runs, rel_error)
    default = min(max(2000, 400 * context.inputs.dim), 2**23 // context.inputs.dim)
    size = check.count("fit_samples", default if fit_samples is None else fit_samples, 100)
    components = check.count("components", components)
    max_levels = check.count("max_levels", max_levels)
    with reporting(progress) as report:
        fitter = _Fitter(context, size, components, report)
        if isinstance(problem, Event):
            cuts = cuts_of(problem)
            fitted = fitter.join([fitter.climb(Limit(context, [cut]), max_levels) for cut in cuts])
        else:
            fitted = fitter.follow_integrand(min(max_levels, _EXPECTATION_ROUNDS))
        spent = {"levels": float(fitter.rounds), "fit_calls": float(context.calls)}
        proposal = NormalProposal(context.inputs, Mixture.of(fitted, context.device))
        result, settings = weighted_estimate(
            context, proposal, budget, Controls(None, None, None, None), report, scout=bool(scout)
        )
    result = replace(result, diagnostics=result.diagnostics | spent)
    return context.finish(
        result, **settings, fit_samples=size, components=components, max_levels=max_levels
    )


class _Fitter:
    """The rounds of sampling and fitting. f runs on the device, and the small fits on the host."""

    def __init__(self, context: Context, size: int, most: int, report: Report) -> None:
        self.context, self.size, self.most, self.report = context, size, most, report
        self.rounds, self.rng = 0, context.rng("clusters")
        self.plain = [Component(1.0, np.zeros(context.inputs.dim))]

    def _sample(self, components: list[Component], f: Any) -> tuple[np.ndarray, ...]:
        """Points in normal space, their log weights, and f. Far from the inputs, f may be NaN."""
        context, self.rounds = self.context, self.rounds + 1
        self.report(f"fitting, round {self.rounds}", self.rounds / (self.rounds + 4))
        mixture = Mixture.of(components, context.device)
        noise = normals(self.size, context.inputs.dim + 1, context.generator("fit", self.rounds))
        u = mixture.draw(noise)
        values = f(context.inputs.from_normal(u), components is not self.plain)
        return to_host(u), to_host(mixture.log_weight(u)), to_host(values)

    def _widened(self, components: list[Component]) -> list[Component]:
        """For a flat f: give half of the samples to a wider search."""
        width = min(10, 1.5 * max(c.bulk for c in components))
        return [*components, Component(sum(c.share for c in components), self.plain[0].mean, width)]

    def climb(self, limit: Limit, max_levels: int) -> tuple[list[Component], float]:
        """A proposal for one event, and a rough log probability."""
        components, level, log_mass, stalls, arrivals = self.plain, -math.inf, 0.0, 0, 0
        for _ in range(max_levels):
            u, log_weight, score = self._sample(components, limit.score)
            score = np.where(np.isnan(score), -math.inf, score)
            if components is self.plain and (share := (score >= limit.target).mean()) > 0.3:
                return components, math.log(share)
            height = min(limit.target, _next_level(score, log_weight, level))
            arrived = height == limit.target or arrivals > 0
            elite = score >= limit.target if arrived else score > height
            stalls += not arrived and height <= level
            level = max(level, height)
            if elite.any():
                components = fit(u[elite], log_weight[elite], self.most, self.rng)
                log_mass = np.logaddexp.reduce(log_weight[elite]) - math.log(self.size)
            else:
                components = self._widened(components)
            # A second round at the threshold takes in what the defensive component has found.
            arrivals += arrived
            if arrivals == 2 or stalls == _MOST_STALLS:
                break
        if not arrivals and not (score >= limit.target).any():
            where = f" beyond f = {limit.sign * level:.6g}" if limit.simple else ""
            self.context.warnings.append(
                Caveat(
                    "event-not-reached",
                    "The proposal did not reach the event: its levels did not "
                    f"get{where or ' there'}. The event may be impossible, or f flat. Try subset, "
                    "or raise max_levels.",
                )
            )
        return components, log_mass

    def follow_integrand(self, rounds: int) -> list[Component]:
        """A proposal near |f| × density."""
        context, components = self.context, self.plain
        for _ in range(rounds):
            u, log_weight, values = self._sample(
                components, lambda x, allow_nan: context.integrand(context.problem, allow_nan)(x)
            )
            used = np.isfinite(values) & (values != 0)
            if not used.any():
                components = self._widened(components)
                continue
            logs = log_weight[used] + np.log(np.abs(values[used]))
            # The heaviest points hold all but a thousandth, and are at least the usual elite.
            order = np.argsort(-logs)
            needed = special.softmax(logs[order]).cumsum().searchsorted(0.999) + 1
            top = order[: max(needed, round(_ELITE_SHARE * self.size))]
            components = fit(u[used][top], logs[top], self.most, self.rng)
        return components

    @staticmethod
    def join(members: list[tuple[list[Component], float]]) -> list[Component]:
        """One mixture for a union, mostly in proportion to its members' probabilities."""
        shares = 0.8 * special.softmax([log for _, log in members]) + 0.2 / len(members)
        return [
            replace(c, share=share * c.share / sum(other.share for other in components))
            for share, (components, _) in zip(shares, members, strict=True)
            for c in components
        ]


def _next_level(score: np.ndarray, log_weight: np.ndarray, level: float) -> float:
    """The highest level that leaves enough points, and enough of the last level's probability."""
    order = np.argsort(-score)
    rank, beyond = round(_ELITE_SHARE * len(score)), int((score > level).sum())
    if beyond:
        mass = special.softmax(log_weight[order[:beyond]]).cumsum()
        rank = max(rank, int(mass.searchsorted(_LEAST_CONDITIONAL)))
    return float(score[order[rank]])
