"""Importance sampling of paths, with the noise of each step shifted towards B by a committor."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchrare import checks as check
from torchrare.engine.probe import blaming
from torchrare.engine.process import DEFAULT_MAX_STEPS, HIT, Move, Process
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Checkpoint, Table, resumable
from torchrare.methods.committors import logit_at
from torchrare.methods.options import Options
from torchrare.methods.reactive import (
    Observables,
    start_warnings,
    summarise,
    transition_process,
)
from torchrare.methods.sampling.guide import DEFAULT_STRENGTH, Guide, WithTries, jumps
from torchrare.methods.sampling.independent import IndependentPaths, runs_for
from torchrare.problems import Transition
from torchrare.progress import Progress
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, with_warnings

_GIVEN_UP = -12.0  # The log of weight × q, relative to the start, below which guiding ends.
HEAVY_TAIL = 0.6  # Log-normal weights with a relative variance of 10 show 0.5.
_FEWEST_EFFECTIVE = 50


@resumable
def guided(
    problem: Transition,
    committor: Callable[..., Tensor],
    *,
    paths: int = 100_000,
    strength: float = DEFAULT_STRENGTH,
    tries: int = 1,
    observables: Observables = None,
    keep_paths: bool = False,
    thin: int = 1,
    max_steps: int = DEFAULT_MAX_STEPS,
    seed: int | None = 0,
    device: Any = None,
    backend: str = "auto",
    compile: bool = False,
    progress: Progress = False,
    checkpoint: Checkpoint = None,
) -> Estimate:
    """Estimate P(B before A) from independent paths that a committor guides towards B.

    Each step is step(x, G + u), with u = strength × ∂ log q(step(x, g)) / ∂g at g = 0, and
    multiplies the path's weight by the likelihood ratio exp(-u·G - |u|² / 2). The mean weight
    of the paths in B is unbiased whatever the committor is; a poor one makes it noisy.

    Args:
        problem: The transition. Its step must be differentiable in the noise, or have `tries`.
        committor: A `Committor`, or any differentiable function that gives log(q / (1 - q)).
        paths: The number of paths.
        strength: From 0, which is naive Monte Carlo, to 1. The full shift is best for the exact
            committor, but gives a learned one heavy-tailed weights.
        tries: The draws of noise among which each step chooses, also at an exact weight. About 9
            suit a coarse step, in which log q bends and paths escape by a few leaps. A step that
            jumps, as on a lattice, wants about 17 and the full strength.

    The other arguments are those of `ams`.

    Returns:
        An `Estimate`. Its `diagnostics` hold the number of "hits"; the "effective_sample_size",
        (Σ w)² / Σ w²; the "relative_variance" of one path; and the "tail_index" k, for which
        P(w > t) falls like t^(-1/k). It warns when these make the interval doubtful.
    """
    options = Options.of(locals())
    check.function("committor", committor)
    paths = check.count("paths", paths)
    if not 0 <= (strength := check.real("strength", strength)) <= 1:
        raise TorchrareError(f"strength must lie between 0 and 1, but it is {strength!r}.")
    tries, runs = check.count("tries", tries), runs_for(paths)
    reactive = options.reactive(runs)
    process = transition_process(problem, "guided", max_steps)
    if problem.dynamics.black_box:
        raise TorchrareError(
            "guided differentiates the step, which a black-box dynamics does not allow. "
            "Use ams(problem, xi=committor)."
        )
    settings = {"paths": paths, "strength": strength, "tries": tries}
    with options.job("guided", {"committor": committor}, settings) as job:
        run_seed, place = job.seed_for("runs"), options.placement["device"]
        few = draw_starts(problem.start, 3, 0, range(1), place)
        with blaming("The step", few):
            index = few.new_zeros(len(few), dtype=torch.int64)
            guide = Guide(tries, tries > 1 and jumps(problem.dynamics, few, index))
        engine = options.engine(reactive.watching(guiding(process, committor, guide, strength)))
        starts = partial(draw_starts, problem.start, -(-paths // runs), run_seed, device=place)
        sampling = GuidedPaths(engine, starts, reactive, paths, runs, run_seed)
        return job.finish(sampling.summarise(job.run(sampling, runs)))


def guiding(
    process: Process, committor: Callable[..., Tensor], guide: Guide, strength: float
) -> Process:
    """`process`, guided."""
    move = _guided_move(process, committor, guide, strength)
    return replace(process, dynamics=WithTries(process.dynamics, guide), move=move, tallies=2)


def _guided_move(
    process: Process, committor: Callable[..., Tensor], guide: Guide, strength: float
) -> Move:
    """The tally is the log weight, and the first value of log(weight × q)."""

    def move(state: Tensor, tally: Tensor, noise: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        def step(draws: Tensor) -> Tensor:
            return process.dynamics.step_at(state, draws, index).to(state.dtype)

        def log_q(moved: Tensor) -> Tensor:
            return logsigmoid(logit_at(committor, moved, index + 1))

        log_weight, origin = tally.unbind(1)
        pull = torch.where(origin < math.inf, strength, 0.0).to(noise.dtype)
        # Shift the noise up the slope of log q, and pay for it with the likelihood ratio.
        drawn = guide.draw(step, log_q, lambda x: process.sets(x)[0], noise, pull)
        log_weight = log_weight + drawn.log_ratio
        worth = log_weight + drawn.log_h
        origin = torch.where(index == 0, worth, origin)
        # A false maximum of the network would hold a path for ever, while its weight drains.
        origin = torch.where(worth - origin < _GIVEN_UP, math.inf, origin)
        # The step itself is the user's, unchanged.
        return step(drawn.noise), torch.stack([log_weight, origin], 1)

    return move


@dataclass(eq=False)
class GuidedPaths(IndependentPaths):
    """Paths of a `guiding` process. It also keeps what the diagnostics need of their weights."""

    def log_weights(self, state: Replicas) -> Tensor:
        return state.tally[:, 0]

    def summarise(self, table: Table) -> Estimate:
        result = summarise(table, "guided", self.engine.name, self.engine.process.dynamics.dt)
        return _assess_weights(result, table, self.paths)

    def finish(self, state: Replicas, runs: range) -> Table:
        logs = torch.where(state.status == HIT, state.tally[:, 0], -math.inf)
        logs = logs.view(len(runs), -1).cpu()
        kept = min(self.replicas, 8 + 3 * _tail_size(self.paths) // self.runs)
        weights = {"log_squares": (2 * logs).logsumexp(1), "largest": logs.topk(kept).values}
        return super().finish(state, runs) | weights


def weights_are_sound(result: Estimate, heaviest: float = HEAVY_TAIL) -> bool:
    """Whether the weights of a guided `result` give no ground to doubt its interval."""
    enough = result.diagnostics["effective_sample_size"] >= _FEWEST_EFFECTIVE
    return enough and result.diagnostics["tail_index"] <= heaviest


def _tail_size(hits: int) -> int:
    """The choice of Pareto-smoothed importance sampling (Vehtari et al.)."""
    return min(hits // 5, 3 * math.isqrt(hits))


def _assess_weights(result: Estimate, table: Table, paths: int) -> Estimate:
    """Add diagnostics, and say when the weights make the interval doubtful."""
    hits = int(table["hits"].sum())
    remedy = "Train the committor further, lower strength, set tries=9 if dt is coarse, or use ams."
    if not hits:
        nothing = Caveat(
            "no-hits",
            f"None of the {paths:,} guided paths reached B, so the estimate is 0. {remedy}",
        )
        result = replace(result, diagnostics={"hits": 0, "effective_sample_size": 0.0})
        return with_warnings(result, *(start_warnings(table) or [nothing]))
    log_total = result.log_value + math.log(paths)
    effective = math.exp(2 * log_total - float(table["log_squares"].logsumexp(0)))
    tail = table["largest"].flatten().topk(_tail_size(hits) + 1).values
    tail_index = float((tail[:-1] - tail[-1]).mean())  # Hill's estimator.
    diagnostics = {
        "hits": hits,
        "effective_sample_size": effective,
        "relative_variance": max(paths / effective - 1, 0.0),
        "tail_index": tail_index,
    }
    notes = start_warnings(table)
    if tail_index > HEAVY_TAIL:
        notes.append(
            Caveat(
                "heavy-tails",
                f"The weights are heavy-tailed (tail index {tail_index:.2g}, effective sample "
                f"size {effective:,.0f}), so the estimate and its error bar are probably too low. "
                f"{remedy}",
            )
        )
    elif effective < _FEWEST_EFFECTIVE:
        notes.append(
            Caveat(
                "few-effective-samples",
                f"The effective sample size is only {effective:.3g}, too few for a sound error "
                f"bar. Use more paths. If that does not help: {remedy}",
            )
        )
    return with_warnings(replace(result, diagnostics=diagnostics), *notes)
