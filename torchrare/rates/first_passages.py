"""The way from a start outside A until it first enters a set, which cycles would seldom take.

Cycles pass through the start once for each transition. So if transitions are rare, and yet a path
from the start may well go straight to B, or takes long to reach A, that first passage has to be
sampled by itself.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrare import policy
from torchrare.engine import noise
from torchrare.engine.base import Engine
from torchrare.engine.process import HIT
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import draw_starts, sampler_of
from torchrare.jobs import Job, Table
from torchrare.rates.cycles import Cycles
from torchrare.results.caveats import start_beyond_barrier


@dataclass(eq=False)
class FirstPassages:
    """A `Simulation` of `replicas` plain paths in each run, from the start until A or B."""

    engine: Engine
    start_law: Any
    replicas: int
    seed: int

    def __post_init__(self) -> None:
        self.bytes_per_run = 3 * self.replicas * self.engine.replica_bytes

    def start(self, runs: range) -> Replicas:
        device = self.engine.device
        starts = draw_starts(self.start_law, self.replicas, self.seed, runs, device)
        return self.engine.spawn_runs(starts, noise.run_keys(self.seed, runs, device), runs)

    def advance(self, state: Replicas) -> float:
        return 1 - self.engine.advance(state) / len(state)

    def finish(self, state: Replicas, runs: range) -> Table:
        """Each column is (runs, replicas, ...)."""
        columns = {"ends": state.state, "steps": state.clock.long(), "hit": state.status == HIT}
        return {name: x.unflatten(0, (len(runs), -1)).cpu() for name, x in columns.items()}


def split_off_start(job: Job, cycles: Cycles) -> tuple[Cycles, int]:
    """If paths from the start are slow or often go straight to B, cycles from where they enter A.

    Otherwise `cycles` as they are. The steps of the pilot come second.
    """
    count = policy.START_PATHS_PER_WALKER * cycles.replicas
    pilot = FirstPassages(cycles.engine, cycles.start_law, count, job.seed_for("first passages"))
    table = job.run(pilot, 1)
    hit, steps = table["hit"][0], int(table["steps"].sum())
    if not steps:  # Every start lies in a set.
        return cycles, 0
    if hit.all():
        job.warnings.append(start_beyond_barrier())
        return cycles, steps
    entries, share = sampler_of(table["ends"][0, ~hit]), 1 - float(hit.double().mean())
    from_a = replace(cycles, start_law=entries, origin=cycles.start_law, entering=share)
    if hit.sum() >= policy.FEWEST_DIRECT_HITS:
        return from_a, steps
    one_each = replace(from_a, burn_in=0, cycles=1, seed=job.seed_for("first cycles"))
    spent = int(job.run(one_each, 1)["steps"].sum())
    is_long = steps / count > policy.LONG_PASSAGE * spent / cycles.replicas
    return from_a if is_long else cycles, steps + spent


def start_terms(job: Job, cycles: Cycles, runs: int, count: int) -> tuple[dict[str, Tensor], int]:
    """The columns that "mean_time_from_start" adds, from `count` paths a run, and their steps."""
    count = max(count, math.ceil(policy.ENTRIES_PER_RUN / cycles.entering))
    engine, seed = cycles.engine, job.seed_for("first passages", cycles.seed)
    table = job.run(FirstPassages(engine, cycles.origin, count, seed), runs)
    hit, times = table["hit"], engine.process.dynamics.dt * table["steps"].double()
    terms = {
        "start_kept": 1 - hit.double().mean(1),
        "start_to_a": torch.where(hit, 0, times).mean(1),
        "start_to_b": torch.where(hit, times, 0).mean(1),
    }
    return terms, int(table["steps"].sum())
