"""Independent paths, each followed until it stops: what naive and guided sampling share."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrare.engine import noise
from torchrare.engine.base import Engine
from torchrare.engine.process import MISSED
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import draw_starts
from torchrare.jobs import Table
from torchrare.methods.reactive import Reactive
from torchrare.problems import Transition

_LARGEST_RUN = 2**15


def runs_for(paths: int) -> int:
    """Paths are grouped in runs, which are the units of error bars, checkpoints and ranks."""
    return max(min(paths, 64), -(-paths // _LARGEST_RUN))


@dataclass(eq=False)
class IndependentPaths:
    """A `Simulation` of `paths` paths in `runs_for(paths)` runs, whose sizes differ by 1 at most.

    Attributes:
        log_weight: The logarithm of each stopped replica's likelihood ratio; by default 0.
    """

    engine: Engine
    problem: Transition
    reactive: Reactive
    paths: int
    seed: int
    log_weight: Callable[[Replicas], Tensor] | None = None

    def __post_init__(self) -> None:
        self.runs = runs_for(self.paths)
        self.replicas = -(-self.paths // self.runs)
        self.bytes_per_run = 3 * self.replicas * self.engine.replica_bytes

    def start(self, runs: range) -> Replicas:
        engine = self.engine
        key = noise.run_keys(self.seed, runs, engine.device)
        starts = draw_starts(self.problem.start, self.replicas, self.seed, runs, engine.device)
        self.reactive.check_ends(starts[:2])
        replicas = engine.spawn_runs(starts, key, runs, self.reactive.thin)
        full_runs = self.paths - self.runs * (self.replicas - 1)
        replicas.status.view(len(runs), -1)[max(0, full_runs - runs.start) :, -1] = MISSED
        return replicas

    def advance(self, state: Replicas) -> float:
        return 1 - self.engine.advance(state) / len(state)

    def finish(self, state: Replicas, runs: range) -> Table:
        logs = torch.zeros_like(state.clock, dtype=torch.float64)
        if self.log_weight is not None:
            logs = self.log_weight(state)
        # With the mean size of a run as divisor, the plain mean of the runs is exact.
        logs = logs - math.log(self.paths / self.runs)
        table = self.reactive.table(state, logs, runs, self.problem.dynamics.dt)
        table["steps"] = state.clock.view(len(runs), -1).sum(1).cpu()
        return table
