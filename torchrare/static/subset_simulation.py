"""Subset simulation: a small probability as a product of larger conditional ones."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.jobs import Checkpoint, Job, open_job, resumable
from torchrare.progress import Progress
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, from_hits, from_log_runs
from torchrare.static.averages import missed_target
from torchrare.static.context import Context, Limit
from torchrare.static.marginals import to_device
from torchrare.static.problems import Cuts, Event, cuts_of
from torchrare.static.subset_runs import PopulationShape, Run, explore

_BATCH_NUMBERS = 2**21
_KEPT_SAMPLES = 10_000
_BIAS_PER_LEVEL = 0.25  # Times 1 / chains: the most that scripts/validate_static.py finds.
_RUNS, _PILOT_RUNS, _MOST_RUNS = 32, 16, 10_000


@resumable
def subset(
    event: Event,
    *,
    samples: int = 4000,
    runs: int | None = None,
    rel_error: float | None = None,
    survival: float = 0.1,
    moves: int = 1,
    unbiased: bool = False,
    max_levels: int = 300,
    seed: int = 0,
    device: Any = None,
    progress: Progress = False,
    checkpoint: Checkpoint = None,
) -> Estimate:
    """The probability of a rare event, in any dimension, from values of f alone.

    P(f ≥ a) = Π P(f > lⱼ | f > lⱼ₋₁) (Au and Beck, 2001). Each level lⱼ is a quantile of the
    current particles, whose survivors regrow the population by pCN moves in normal space. The
    error bar comes from independent runs. A union is split into disjoint parts, one for each of
    its members, so that none is lost.

    Choosing levels and steps from the particles themselves gives a relative bias of order
    levels / samples, which more runs do not reduce. `unbiased=True` removes it.

    Args:
        event: The event.
        samples: Particles in each run, rounded up to a multiple of 1 / survival.
        runs: Independent runs: 32 by default. With `rel_error`, the most that may be used.
        rel_error: The relative standard error to aim at. A discarded pilot then sets `runs`.
        survival: The share of particles that pass each level, rounded to 1 / an integer.
        moves: pCN moves between kept states. More decorrelates them, at that many times the cost.
        unbiased: Fix the levels and steps by a first pass, and estimate with fresh particles.
        max_levels: A run that needs more levels stops, and counts as 0.
        checkpoint: A folder that keeps the finished batches of runs, so that the call resumes.

    Returns:
        An estimate whose `arrays` hold "samples", up to 10,000 equally weighted (and correlated)
        points of X given the event, and for a simple event the curve "levels" (values of f),
        "log_probabilities" (of reaching each) and "log_probability_errors".
    """
    context = Context("subset", event, seed, device, Event)
    if not 0 < check.real("survival", survival) <= 0.5:
        raise TorchrareError(f"survival must lie in (0, 0.5], such as 0.1, but it is {survival}.")
    length = round(1 / survival)
    chains = math.ceil(check.count("samples", samples, 2 * length) / length)
    sizes = PopulationShape(
        chains, length, check.count("moves", moves), check.count("max_levels", max_levels)
    )
    runs = None if runs is None else check.count("runs", runs)
    rel_error = None if rel_error is None else check.positive("rel_error", rel_error)

    settings = {
        "samples": sizes.samples,
        "runs": runs,
        "rel_error": rel_error,
        "survival": 1 / length,
        "moves": sizes.moves,
        "unbiased": bool(unbiased),
        "max_levels": sizes.max_levels,
    }
    shared: dict[str, Any] = {"seed": seed, "progress": progress, "checkpoint": checkpoint}
    with open_job("static.subset", context.identity, {}, settings, **shared) as job:
        context.seed = job.seed
        batches = _Batches(context, job, cuts_of(event), sizes, bool(unbiased))
        if rel_error is not None:
            pilot, needed = batches.simulate("pilot", _PILOT_RUNS)[0], float(_RUNS)
            if pilot.value:
                needed = 1.3 * _PILOT_RUNS * (pilot.rel_error / rel_error) ** 2
            runs = min(runs or _MOST_RUNS, max(_PILOT_RUNS, math.ceil(needed)))
        runs = runs or _RUNS
        result = batches.describe(*batches.simulate("run", runs))
        context.warnings += missed_target(result, rel_error, "runs")
        result = context.complete(result, **settings | {"runs": runs})
        return job.finish(replace(result, steps=batches.calls, pooling="populations"))


class _Batches:
    """The runs, in batches of bounded memory, which the job checkpoints and shares among ranks."""

    def __init__(
        self, context: Context, job: Job, cuts: Cuts, sizes: PopulationShape, unbiased: bool
    ) -> None:
        self.context, self.job, self.cuts, self.sizes = context, job, cuts, sizes
        self.calls = 0  # Those of every rank, and from before a resumption.
        self.plans: list[Run] = []
        for number in range(len(cuts) if unbiased else 0):
            plan, calls = job.remember("plan", partial(self._plan, number))
            self.plans.append(replace(plan, steps=[step.to(context.device) for step in plan.steps]))
            self.calls += calls

    def _plan(self, number: int) -> tuple[Run, int]:
        context, before = self.context, self.context.calls
        limit = Limit(context, [self.cuts[number]])
        plan = explore(limit, self.sizes, [context.generator("plan", number)])[0]
        return replace(plan, hits=None), context.calls - before

    def simulate(self, purpose: str, runs: int) -> tuple[Estimate, list[list[Run]]]:
        """The estimate, and the runs for each member of the union."""
        together = max(1, _BATCH_NUMBERS // (self.sizes.samples * self.context.inputs.dim))
        batches = [range(runs)[first : first + together] for first in range(0, runs, together)]
        members = []
        for number in range(len(self.cuts)):
            outcomes = self.job.map(len(batches), partial(self._batch, purpose, number, batches))
            self.calls += sum(calls for _, calls in outcomes)
            members.append([run for batch, _ in outcomes for run in batch])
        logs = [[run.log_probability for run in member] for member in members]
        total = torch.tensor(logs, dtype=torch.float64, device="cpu").logsumexp(0)
        return from_log_runs(total, method=""), members

    def _batch(
        self, purpose: str, number: int, batches: list[range], index: int
    ) -> tuple[list[Run], int]:
        context, cuts, before = self.context, self.cuts, self.context.calls

        def on_level(level: int) -> None:
            share = (index + level / (level + 4)) / len(batches)
            self.job.report(f"subset {purpose}s, level {level + 1}", share)

        generators = [context.generator(purpose, number, run) for run in batches[index]]
        plan = self.plans[number] if self.plans else None
        runs = explore(
            Limit(context, [cuts[number]]), self.sizes, generators, plan, on_level=on_level
        )
        earlier = Limit(context, cuts[:number], scaled=False) if number else None
        for run in runs:
            _settle(run, earlier, math.ceil(2 * _KEPT_SAMPLES / batches[-1].stop))
        return runs, context.calls - before

    def describe(self, result: Estimate, members: list[list[Run]]) -> Estimate:
        """Add the arrays and diagnostics, and give the context its warnings."""
        context, flat = self.context, [run for member in members for run in member]
        if len(members) == 1 and not any(run.levels for run in flat):  # Plain Monte Carlo.
            trials = len(flat) * self.sizes.samples
            result = from_hits(
                round(result.value * trials), trials, method="", per_run=result.per_run
            )
        limit = Limit(context, self.cuts)
        arrays = {"samples": _conditioned(context, flat)} | (
            _curve(flat, limit) if limit.simple else {}
        )
        diagnostics = {"levels": sum(len(run.levels) + 1 for run in flat) / len(flat)}
        diagnostics["failed_runs"] = float(sum(run.ending != "reached" for run in flat))
        if rates := [rate for run in flat for rate in run.acceptances]:
            diagnostics["acceptance"] = sum(rates) / len(rates)
        for member in members:
            context.warnings += _failures(member, limit, self.sizes)
        context.warnings += _doubts(result, diagnostics, self.sizes, bool(self.plans))
        return replace(result, arrays=arrays, diagnostics=diagnostics)


def _settle(run: Run, earlier: Limit | None, keep: int) -> None:
    """Discount the hits that an earlier member of the union counted, and thin the rest."""
    run.steps.clear()
    if run.hits is None:
        return
    if earlier is not None:
        new = earlier.score(earlier.context.inputs.from_normal(run.hits)) < earlier.target
        run.log_probability += float(new.double().mean().log())
        run.hits = run.hits[new]
    run.hits = run.hits[:: max(1, math.ceil(len(run.hits) / keep))].clone()


def _conditioned(context: Context, runs: list[Run]) -> Tensor:
    """Resample the runs' hits, so that each run counts in proportion to its estimate."""
    found = [(r.log_probability, r.hits) for r in runs if r.hits is not None and len(r.hits)]
    if not found:
        return torch.empty(0, context.inputs.dim, dtype=torch.float64, device="cpu")
    logs = np.concatenate([np.full(len(hits), log - math.log(len(hits))) for log, hits in found])
    rng, size = context.rng("conditioned"), min(_KEPT_SAMPLES, len(logs))
    picked = special.softmax(logs).cumsum().searchsorted((np.arange(size) + rng.random()) / size)
    order = torch.from_numpy(rng.permutation(picked.clip(max=len(logs) - 1)))
    return context.inputs.from_normal(torch.cat([hits for _, hits in found])[order])


def _curve(runs: list[Run], limit: Limit) -> dict[str, Tensor]:
    """The mean of the runs' curves, interpolated at the levels of the longest, and its error."""
    curves = [np.array(run.curve) for run in runs]
    levels = np.unique(max(curves, key=len)[1:, 0])
    levels, cpu = levels[np.isfinite(levels)], torch.device("cpu")
    logs = np.array([np.interp(levels, c[:, 0], c[:, 1], right=-math.inf) for c in curves])
    points = [from_log_runs(to_device(column, cpu), method="") for column in logs.T]
    table = {
        "levels": limit.sign * levels,
        "log_probabilities": np.array([point.log_value for point in points]),
        "log_probability_errors": np.array([point.rel_error for point in points]),
    }
    return {name: to_device(column, cpu) for name, column in table.items()}


def _failures(runs: list[Run], limit: Limit, sizes: PopulationShape) -> list[str]:
    failed = [run for run in runs if run.ending != "reached"]
    if not failed:
        return []
    score, log = max(run.curve[-1] for run in failed)
    where = f"f = {limit.sign * score:.6g}" if limit.simple else "its last level"
    stop = f"the furthest got to {where}, at a probability of about 1e{log / math.log(10):.0f}"
    if any(run.ending == "extinct" for run in failed):
        cause = (
            "No particle passed the next level, as happens where f is flat or at its bound. Raise "
            "samples, or use an f that varies on the way to the event"
        )
    elif any(len(run.levels) == sizes.max_levels for run in failed):
        cause = f"They used all max_levels={sizes.max_levels} levels. Raise it to go further"
    else:
        cause = "The levels converge to a bound of f short of the threshold. Check the threshold"
    if len(failed) == len(runs):
        subject = "the event" if limit.simple else "one member of the event"
        return [
            Caveat(
                "event-not-reached",
                f"No run reached {subject}, which may be impossible: {stop}. {cause}.",
            )
        ]
    return [
        Caveat(
            "some-runs-failed",
            f"{len(failed)} of {len(runs)} runs missed the event and count as 0: {stop}. {cause}.",
        )
    ]


def _doubts(
    result: Estimate, diagnostics: dict[str, float], sizes: PopulationShape, unbiased: bool
) -> list[str]:
    runs = len(result.per_run)
    texts: list[str] = []
    if runs == 1 and math.isnan(result.std_error):
        texts.append(Caveat("no-error-bar", "One run gives no error bar. Use runs=16 or more."))
    if runs > 1 and math.isfinite(result.log_value):
        spread = result.rel_error * math.sqrt(runs)
        diagnostics["run_spread"] = spread
        if spread > 1.2:
            texts.append(
                Caveat(
                    "few-runs-dominate",
                    f"The runs differ by {spread:.1f} times their mean, so a few carry the "
                    "estimate and the error bar is unreliable. Raise samples, or moves.",
                )
            )
        bias = _BIAS_PER_LEVEL * (diagnostics["levels"] - 1) / sizes.chains
        if not unbiased and bias > result.rel_error:
            texts.append(
                Caveat(
                    "adaptive-bias",
                    f"The bias of adaptive levels, of order {bias:.1%} here, may exceed the error "
                    "bar. Raise samples rather than runs, or pass unbiased=True.",
                )
            )
    if sizes.chains < 10 and diagnostics["levels"] > 1:
        texts.append(
            Caveat(
                "few-particles",
                f"Only {sizes.chains} particles pass each level, too few for the error bar to be "
                f"reliable. Use samples={10 * sizes.length} or more.",
            )
        )
    if diagnostics.get("acceptance", 1) < 0.1:
        texts.append(
            Caveat(
                "poor-mixing",
                f"Only {diagnostics['acceptance']:.0%} of the moves were accepted, so the "
                "particles barely mix. Raise moves, and check that f is deterministic.",
            )
        )
    return texts
