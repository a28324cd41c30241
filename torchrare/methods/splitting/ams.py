"""Generalised Adaptive Multilevel Splitting (Bréhier, Gazeau, Goudenège, Lelièvre and Rousset)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.engine import noise
from torchrare.engine.backends import open_engine
from torchrare.engine.base import Engine
from torchrare.engine.population import Population
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Checkpoint, Table, open_job, resumable
from torchrare.methods.reactive import (
    Observables,
    Reactive,
    start_warnings,
    summarise,
    transition_process,
)
from torchrare.methods.splitting.trust import ancestry, assess_splitting
from torchrare.problems import Transition
from torchrare.progress import Progress
from torchrare.results.estimates import Estimate, with_warnings


@resumable
def ams(
    problem: Transition,
    xi: Callable[..., Tensor],
    *,
    replicas: int = 1000,
    kill: int | None = None,
    runs: int = 32,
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
    """Estimate P(B before A) by Adaptive Multilevel Splitting. It is unbiased whatever `xi` is.

    Each run keeps `replicas` paths. An iteration finds Z, the `kill`-th lowest of their maxima of
    ξ, and replaces the K paths at or below Z by clones of survivors, branched at their first state
    strictly above Z. ξ counts as infinite on B, and the run ends when Z is infinite. Its estimate
    is Π (1 - K / replicas) times the share of paths in B, or 0 if an iteration kills them all.

    Args:
        problem: The transition.
        xi: The importance function, from (n, *shape) to (n,). It should rise from A to B, and the
            committor is best. If it needs a second argument, that is the (n,) index of the step.
        replicas: The number of paths in each run.
        kill: From 1 to replicas - 1. By default, a tenth of the replicas.
        runs: The number of independent runs. Their spread gives the error.
        observables: Names and functions, averaged over the paths that reach B: a function of the
            last state, or a `PathSum`. The "duration" is always there.
        keep_paths: Whether to return those paths whole.
        thin: Keep the state at every `thin`-th step, and the last.
        max_steps: A longer path is an error.
        seed: Run i depends only on the seed and on i. None draws a seed.
        device: Where to run. By default, where the start is.
        backend: "fused", "tensor", or "auto" for the fused one when it applies.
        compile: Whether the tensor back end uses `torch.compile`.
        progress: True for a bar, or a function of a description and the fraction done.
        checkpoint: A folder in which the job is saved as it goes, and from which it resumes.

    Returns:
        An `Estimate`. Its `arrays` hold "levels" and "log_probabilities", the curve of
        log P(max ξ > level); "states" and "state_log_weights", branch points spread evenly across
        levels; "durations" and "duration_weights"; and the "iterations" of each run.
    """
    check.function("xi", xi)
    replicas, kill = check_sizes(replicas, kill)
    runs = check.count("runs", runs)
    reactive = Reactive(observables, keep_paths, thin, runs)
    process = reactive.watching(transition_process(problem, "ams", max_steps, xi=xi))
    functions = {"xi": xi, "observables": observables}
    settings = {"replicas": replicas, "kill": kill, "runs": runs, "thin": reactive.thin}
    with open_job(
        "ams", problem, functions, settings, seed=seed, progress=progress, checkpoint=checkpoint
    ) as job:
        engine = open_engine(
            process, problem.start, backend=backend, device=device, compile=compile
        )
        run_seed = job.seed_for("runs")
        starts = partial(draw_starts, problem.start, replicas, run_seed, device=engine.device)
        splitting = AdaptiveSplitting(engine, starts, reactive, replicas, kill, runs, run_seed)
        return job.finish(splitting.summarise(job.run(splitting, runs)))


def check_sizes(replicas: int, kill: int | None) -> tuple[int, int]:
    """`replicas` and `kill` as whole numbers that fit together."""
    replicas = check.count("replicas", replicas, least=2)
    kill = max(1, replicas // 10) if kill is None else check.count("kill", kill)
    if kill >= replicas:
        raise TorchrareError(
            f"kill ({kill}) must be below replicas ({replicas}), so that some survive. "
            "A tenth of the replicas is a good choice."
        )
    return replicas, kill


@dataclass(eq=False)
class AdaptiveSplitting:
    """The `Simulation` of AMS. `starts(runs)` gives the starting states of some runs."""

    engine: Engine
    starts: Callable[[range], Tensor]
    reactive: Reactive
    replicas: int
    kill: int
    runs: int
    seed: int

    def __post_init__(self) -> None:
        self.bytes_per_run = 8 * self.replicas * self.engine.replica_bytes  # With its maxima.
        # About `replicas` clones are born while the probability falls by a factor e.
        per_factor_e = min(512, 2**18 // self.engine.replica_bytes) // self.runs
        self._stride = max(1, self.replicas // max(2, per_factor_e))

    def start(self, runs: range) -> Population:
        engine = self.engine
        key = noise.run_keys(self.seed, runs, engine.device)
        starts = self.starts(runs)
        self.reactive.check_ends(starts[:2])
        replicas = engine.spawn_runs(starts, key, runs, self.reactive.thin)
        return Population.of(replicas, engine.new_maxima(replicas), key, self.kill, self._stride)

    def advance(self, state: Population) -> float:
        if self.engine.evolve(state):
            return 1.0
        # The number of iterations is not known beforehand: this is half done at p = 1e-4.
        depth = state.most_clones / state.size
        return depth / (depth + 9)

    def finish(self, state: Population, runs: range) -> Table:
        size, replicas = state.size, state.replicas
        log_weight = (state.log_weight - math.log(size)).repeat_interleave(size)
        table = self.reactive.table(replicas, log_weight, runs, self.engine.process.dynamics.dt)
        table["steps"] = (state.steps + replicas.clock.view(-1, size).sum(1)).cpu()
        table["iterations"] = state.iterations.cpu()
        table |= ancestry(replicas, size, len(runs))

        marks = state.milestones
        table["milestones"] = -(-state.clones.cpu() // marks.stride)
        reached = torch.arange(len(marks.level), device="cpu") < table["milestones"][:, None]
        for name in ("level", "log_weight", "state"):
            table[f"milestones/{name}"] = getattr(marks, name).cpu().transpose(0, 1)[reached]
        return table

    def summarise(self, table: Table) -> Estimate:
        """The probability, from the table of all runs."""
        result = summarise(table, "ams", self.engine.name, self.engine.process.dynamics.dt)
        iterations = float(table["iterations"].double().mean())
        result = replace(
            result,
            arrays=result.arrays | _level_arrays(table) | {"iterations": table["iterations"]},
            diagnostics={"iterations": iterations},
        )
        stages = max(1.0, iterations)
        survival = math.exp(max(result.log_value / stages, -50))
        ideal = stages * (1 / survival - 1)
        result = assess_splitting(result, table, self.engine, self.replicas, ideal, survival)
        return with_warnings(result, *start_warnings(table))


def _level_arrays(table: Table, points: int = 200, most_runs: int = 512) -> dict[str, Tensor]:
    """The branch points, and P(max ξ > level) averaged over the first runs."""
    level, log_weight = table["milestones/level"], table["milestones/log_weight"]
    arrays = {"states": table["milestones/state"], "state_log_weights": log_weight}
    finite = np.sort(level[level.isfinite()].numpy())
    if not len(finite):
        return arrays
    grid = np.unique(finite[np.linspace(0, len(finite) - 1, points).astype(int)])
    ends = np.cumsum(table["milestones"][:most_runs].numpy())
    curves = []
    for run, (first, last) in enumerate(zip([0, *ends], ends, strict=False)):
        final = float(table["log_value"][run])
        if first == last:
            curves.append(np.full_like(grid, final))
        else:
            levels = np.maximum(level[first:last].numpy(), finite[0])
            curves.append(np.interp(grid, levels, log_weight[first:last].numpy(), right=final))
    mean = torch.from_numpy(np.stack(curves)).logsumexp(0) - math.log(len(curves))
    return arrays | {"levels": torch.from_numpy(grid), "log_probabilities": mean}
