"""Naive Monte Carlo: the reference wherever it reaches."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.engine.starts import draw_starts
from torchrare.jobs import Checkpoint, Table, resumable
from torchrare.methods.options import Options
from torchrare.methods.particles.generation import Generation
from torchrare.methods.particles.potentials import SelectionPotential
from torchrare.methods.particles.system import ParticleSystem, Selection
from torchrare.methods.reactive import Observables, transition_process
from torchrare.methods.sampling.independent import IndependentPaths, counted, runs_for
from torchrare.problems import FinalTime, Transition
from torchrare.progress import Progress
from torchrare.results.estimates import Estimate, with_warnings


@resumable
def monte_carlo(
    problem: Transition | FinalTime,
    *,
    paths: int = 100_000,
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
    """Estimate a probability by the share of `paths` independent paths on which the event happens.

    The interval is Clopper and Pearson's, so it bounds p from above even when no path hits.
    The other arguments are those of `ams`. For a `FinalTime`, the `arrays` hold the tail curve and
    the density of the score, as for `ips`.
    """
    options = Options.of(locals())
    runs = runs_for(paths := check.count("paths", paths))
    reactive = options.reactive(runs)
    with options.job("monte_carlo", {}, {"paths": paths}) as job:
        seed, size = job.seed_for("runs"), -(-paths // runs)
        if isinstance(problem, FinalTime):
            flat = SelectionPotential(problem, None, None, device)
            engine = flat.engine(reactive, **options.placement)
            watched = reactive if observables or keep_paths else None
            particles = _Unselected(engine, problem, flat, Selection(), watched, size, seed, paths)
            table = job.run(particles, runs)
            result = with_warnings(particles.summarise(table, "monte_carlo"), *flat.warnings)
            return job.finish(counted(result, table, paths))
        engine = options.engine(
            reactive.watching(transition_process(problem, "monte_carlo", max_steps))
        )
        starts = partial(draw_starts, problem.start, size, seed, device=engine.device)
        sampling = IndependentPaths(engine, starts, reactive, paths, runs, seed)
        return job.finish(sampling.summarise(job.run(sampling, runs)))


@dataclass(eq=False)
class _Unselected(ParticleSystem):
    """`paths` particles in all. The last particle of some runs is spare, and counts for nothing."""

    paths: int

    def log_weights(self, generation: Generation, runs: range) -> Tensor:
        all_runs = runs_for(self.paths)
        logs = torch.full_like(generation.selected, math.log(all_runs / self.paths)).view(
            len(runs), -1
        )
        full_runs = self.paths - all_runs * (self.replicas - 1)
        logs[max(0, full_runs - runs.start) :, -1] = -math.inf
        return logs

    def summarise(self, table: Table, method: str) -> Estimate:
        return replace(super().summarise(table, method), steps=self.paths * self.problem.steps)
