"""Independent paths, each followed until it stops: what naive and guided sampling share."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrare.engine import noise
from torchrare.engine.base import Engine
from torchrare.engine.process import MISSED
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import Starts
from torchrare.jobs import Table
from torchrare.methods.reactive import Reactive, start_warnings, summarise
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, from_hits, with_warnings

_LARGEST_RUN = 2**15


def runs_for(paths: int) -> int:
    """Paths are grouped in runs, which are the units of error bars, checkpoints and ranks."""
    return max(min(paths, 64), -(-paths // _LARGEST_RUN))


@dataclass(eq=False)
class IndependentPaths:
    """A `Simulation` of `paths` paths in `runs` runs, whose sizes differ by 1 at most."""

    engine: Engine
    starts: Starts
    reactive: Reactive
    paths: int
    runs: int
    seed: int

    def __post_init__(self) -> None:
        self.replicas = -(-self.paths // self.runs)
        self.bytes_per_run = 3 * self.replicas * self.engine.replica_bytes

    def start(self, runs: range) -> Replicas:
        engine = self.engine
        key = noise.run_keys(self.seed, runs, engine.device)
        starts = self.starts(runs)
        self.reactive.check_ends(starts[:2])
        replicas = engine.spawn_runs(starts, key, runs, self.reactive.thin)
        full_runs = self.paths - self.runs * (self.replicas - 1)
        replicas.status.view(len(runs), -1)[max(0, full_runs - runs.start) :, -1] = MISSED
        return replicas

    def advance(self, state: Replicas) -> float:
        return 1 - self.engine.advance(state) / len(state)

    def finish(self, state: Replicas, runs: range) -> Table:
        # With the mean size of a run as divisor, the plain mean of the runs is exact.
        logs = self.log_weights(state) - math.log(self.paths / self.runs)
        table = self.reactive.table(state, logs, runs, self.engine.process.dynamics.dt)
        table["steps"] = state.clock.view(len(runs), -1).sum(1).cpu()
        return table

    def log_weights(self, state: Replicas) -> Tensor:
        """The logarithm of each stopped replica's likelihood ratio."""
        return torch.zeros_like(state.clock, dtype=torch.float64)

    def summarise(self, table: Table) -> Estimate:
        """The probability, from the table of all runs."""
        result = summarise(table, "monte_carlo", self.engine.name, self.engine.process.dynamics.dt)
        return counted(result, table, self.paths)


def counted(result: Estimate, table: Table, paths: int) -> Estimate:
    """`result` of unweighted paths, with the error of a count of hits."""
    hits = int(table["hits"].sum())
    exact = from_hits(hits, paths, method="monte_carlo")
    errors = ("value", "std_error", "log_value", "rel_error", "error_law", "pooling")
    result = replace(
        result, diagnostics={"hits": hits}, **{name: getattr(exact, name) for name in errors}
    )
    notes = start_warnings(table)
    if hits == 0 and not notes:
        notes = [
            Caveat(
                "no-hits",
                f"None of the {paths:,} paths hit, so all that is known is p < "
                f"{result.interval()[1]:.3g}. Use ams or ips, or more paths.",
            )
        ]
    return with_warnings(result, *notes)
