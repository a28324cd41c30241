"""Generalised Adaptive Multilevel Splitting (Bréhier, Gazeau, Goudenège, Lelièvre and Rousset)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.engine import noise
from torchrare.engine.backends import tensor_engine_instead
from torchrare.engine.base import Engine
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.engine.starts import draw_starts
from torchrare.engine.tensor import TensorEngine
from torchrare.errors import TorchrareError
from torchrare.jobs import Checkpoint, Table, resumable
from torchrare.methods.options import Options
from torchrare.methods.reactive import (
    Observables,
    Reactive,
    start_warnings,
    summarise,
    transition_process,
)
from torchrare.methods.splitting.cloning import clone, decided_runs
from torchrare.methods.splitting.population import Population, level_arrays
from torchrare.methods.splitting.trust import ancestry, assess_splitting
from torchrare.problems import Transition
from torchrare.progress import Progress
from torchrare.results.estimates import Estimate, with_warnings

_QUORUM = 0.4  # When steps are very cheap, it pays to wait until this share of the runs is decided.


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
    options = Options.of(locals())
    check.function("xi", xi)
    replicas, kill = check_sizes(replicas, kill)
    reactive = options.reactive(runs := check.count("runs", runs))
    process = reactive.watching(transition_process(problem, "ams", max_steps, xi=xi))
    with options.job("ams", {"xi": xi}, {"replicas": replicas, "kill": kill, "runs": runs}) as job:
        engine = options.engine(process)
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


def iterate(population: Population, runs: Tensor) -> int:
    """One iteration of each of `runs`, in which it is decided. Returns the number of clones.

    `native_branching` and `cuda_branching` have the same rule and draws, as tests require.
    """
    p, size = population, population.size
    # Find the level: Z is the `kill`-th lowest maximum.
    maxima = p.replicas.level.view(-1, size).index_select(0, runs)
    z = maxima.kthvalue(p.kill, dim=1).values
    # Kill all at or below it. If that is everybody, Z is infinite or the run has died out.
    killed = maxima <= z[:, None]
    deaths = torch.zeros_like(p.clones).index_copy_(0, runs, killed.sum(1))
    p.done |= deaths == size
    deaths.masked_fill_(deaths == size, 0)
    # Reweight by the share that survives.
    p.level = torch.where(deaths > 0, p.level.index_copy(0, runs, z.double()), p.level)
    p.log_weight += torch.log((size - deaths).double() / size)
    p.iterations += deaths > 0
    # Clone a uniformly drawn survivor into each freed row, from its first state strictly above Z.
    return clone(p, runs, killed, deaths)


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
        copies = 24 if self.engine.most_maxima(self.replicas) else 8  # Of a state, with its maxima.
        self.bytes_per_run = copies * self.replicas * self.engine.replica_bytes
        # About `replicas` clones are born while the probability falls by a factor e.
        per_factor_e = min(512, 2**18 // self.engine.replica_bytes) // self.runs
        self._stride = max(1, self.replicas // max(2, per_factor_e))
        self._native: Any = None
        # These modules load LLVM, so they wait until they are used.
        if self.engine.name == "fused" and self.engine.device.type == "cpu":
            from torchrare.methods.splitting.native_branching import NativeBranching

            self._native = NativeBranching(self.engine)
        elif self.engine.name == "fused":
            from torchrare.methods.splitting.cuda_branching import CudaBranching

            try:
                self._native = CudaBranching(self.engine, iterate)
            except Exception as error:  # As for the step's own kernel.
                self.engine = tensor_engine_instead(self.engine, error)

    def start(self, runs: range) -> Population:
        engine = self.engine
        key = noise.run_keys(self.seed, runs, engine.device)
        starts = self.starts(runs)
        self.reactive.check_ends(starts[:2])
        replicas = engine.spawn_runs(starts, key, runs, self.reactive.thin)
        return Population.of(replicas, engine.new_maxima(replicas), key, self.kill, self._stride)

    def advance(self, state: Population) -> float:
        """Move the paths for a moment, and then make the iterations that are decided."""
        floor = state.level
        if self.engine.most_maxima(len(state.replicas)):
            # Maxima only rise, so the next Z is at least this, and the paths that decide it run on.
            floor = state.replicas.level.view(-1, state.size).kthvalue(state.kill).values.double()
        if self._native.advance(state, floor) if self._native else self._advance(state, floor):
            return 1.0
        # The number of iterations is not known beforehand: this is half done at p = 1e-4.
        depth = state.most_clones / state.size
        return depth / (depth + 9)

    def _advance(self, state: Population, floor: Tensor) -> bool:
        """Move and iterate in torch, and return whether every run has ended."""
        assert isinstance(self.engine, TensorEngine)
        self.engine.advance_recording(state.replicas, state.maxima, floor)
        quorum = _QUORUM if self.engine.takes_strides else 0.0
        while True:
            runs, ended = decided_runs(state, quorum)
            if not len(runs):
                return ended
            # Only with few deaths in an iteration is the next one often decided already.
            if iterate(state, runs) and state.kill**2 >= state.size:
                return False

    def finish(self, state: Population, runs: range) -> Table:
        size, replicas = state.size, state.replicas
        log_weight = (state.log_weight - math.log(size)).repeat_interleave(size)
        table = self.reactive.table(replicas, log_weight, runs, self.engine.process.dynamics.dt)
        table["steps"] = (state.steps + replicas.clock.view(-1, size).sum(1)).cpu()
        table["iterations"] = state.iterations.cpu()
        return table | ancestry(replicas, size, len(runs)) | state.milestones.table(state.clones)

    def summarise(self, table: Table) -> Estimate:
        """The probability, from the table of all runs."""
        result = summarise(table, "ams", self.engine.name, self.engine.process.dynamics.dt)
        iterations = float(table["iterations"].double().mean())
        result = replace(
            result,
            arrays=result.arrays | level_arrays(table) | {"iterations": table["iterations"]},
            diagnostics={"iterations": iterations},
        )
        stages = max(1.0, iterations)
        survival = math.exp(max(result.log_value / stages, -50))
        ideal = stages * (1 / survival - 1)
        result = assess_splitting(
            result, table, self.engine, self.starts, self.replicas, ideal, survival
        )
        return with_warnings(result, *start_warnings(table))
