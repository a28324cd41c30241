"""Plain paths from the start to B, and the cycles around A that they make on the way."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrare.engine import noise
from torchrare.engine.base import Engine
from torchrare.engine.process import HIT, NEVER, Process
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import draw_starts
from torchrare.jobs import Job, Table
from torchrare.methods.options import Options
from torchrare.methods.reactive import Reactive
from torchrare.problems import Transition
from torchrare.results.caveats import start_beyond_barrier
from torchrare.results.estimates import Estimate, conditional_mean, from_runs, with_warnings

# The first tallies of a path: its returns to A, its steps in A, and its steps since it last came
# back to A and since it was last there.
_TALLIES = ("loops", "inside", "since_return", "since_exit")


def plain_engine(options: Options, reactive: Reactive) -> Engine:
    """For paths that only B stops. Their `PathSum`s begin again whenever they leave A."""
    problem = options.problem
    sets = Process(problem.dynamics, problem.in_a, problem.in_b).sets
    watching = reactive.watching(Process(problem.dynamics))

    def move(state: Tensor, tally: Tensor, draws: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        (loops, inside, since_return, since_exit), was_in = tally[:, :4].unbind(1), sets(state)[0]
        moved, sums = watching.step(state, tally[:, 4:] * ~was_in[:, None], draws, index)
        returns = sets(moved)[0] & ~was_in
        own = [loops + returns, inside + was_in, (since_return + 1) * ~returns]
        return moved, torch.cat([torch.stack([*own, since_exit * ~was_in + 1], 1), sums], 1)

    tallies = len(_TALLIES) + watching.tallies
    limit = max(options.max_steps, 10**9)  # One path here stands for many cycles of splitting.
    return options.engine(
        Process(problem.dynamics, None, problem.in_b, move=move, tallies=tallies, max_steps=limit)
    )


@dataclass(eq=False)
class PlainPaths:
    """The `Simulation` of runs of `replicas` paths, each until B or the step `until`."""

    engine: Engine
    problem: Transition
    reactive: Reactive
    replicas: int
    seed: int
    until: int = NEVER

    def __post_init__(self) -> None:
        self.bytes_per_run = 3 * self.replicas * self.engine.replica_bytes

    def start(self, runs: range) -> Replicas:
        device = self.engine.device
        starts = draw_starts(self.problem.start, self.replicas, self.seed, runs, device)
        self.reactive.check_ends(starts[:2])
        return self.engine.spawn_runs(starts, noise.run_keys(self.seed, runs, device), runs)

    def advance(self, state: Replicas) -> float:
        return 1 - self.engine.advance(state, until=self.until) / len(state)

    def finish(self, state: Replicas, runs: range) -> Table:
        """The tallies, "steps" and "arrived" of each path, and each run's means as `Reactive`."""
        logs = torch.zeros_like(state.clock, dtype=torch.float64)
        table = self.reactive.table(state, logs, runs, self.problem.dynamics.dt)
        table = {name: column for name, column in table.items() if name.startswith("mean/")}
        table |= dict(zip(_TALLIES, state.tally.cpu().T.contiguous(), strict=False))
        return table | {"steps": state.clock.cpu().double(), "arrived": (state.status == HIT).cpu()}


def brute_force(job: Job, paths: PlainPaths, runs: int) -> Estimate:
    """The mean time of `runs` runs of whole `paths`, with the terms of `transition_time`."""
    table, dt = job.run(paths, runs), paths.problem.dynamics.dt
    shared: dict[str, Any] = {"method": "brute_force", "backend": paths.engine.name}

    def mean(column: Tensor, quantity: str) -> Estimate:
        """Without runs of its own, an observable is merged by the weight of each job."""
        found = from_runs(column.view(runs, -1).mean(1), quantity=quantity, **shared)
        return replace(found, per_run=column[:0], log_per_run=column[:0])

    times = dt * table["steps"].view(runs, -1).mean(1)
    result = from_runs(times, quantity="time", steps=int(table["steps"].sum()), **shared)
    rate = 1 / result.value if result.value else math.inf
    observables = {
        "rate": Estimate(quantity="rate", value=rate, std_error=rate * result.rel_error, **shared),
        **{k[5:]: mean(column, k[5:]) for k, column in table.items() if k.startswith("mean/")},
        "duration": mean(dt * table["since_exit"], "duration"),
    }
    durations = dt * table["since_exit"][: 2**16]
    arrays = {
        "durations": durations,
        "duration_weights": torch.ones_like(durations) / len(durations),
    }
    result = replace(result, observables=observables, arrays=arrays)
    result = with_cycles(result, table, dt, mean(dt * table["since_return"], "time"))
    if result.steps and not (table["inside"].any() or table["loops"].any()):
        result = with_warnings(result, start_beyond_barrier())
    return replace(result, settings={"runs": runs, "paths": runs * paths.replicas})


def with_cycles(
    result: Estimate, table: Table, dt: float, last: Estimate | None = None
) -> Estimate:
    """Add "T1+T2" and "T1+T3" of cycles through the edge of A, and the "p" that fits the time.

    They are NaN if no path of `table` came back to A.

    Args:
        last: T1 + T3, if it is known. Otherwise T1 is that of any cycle, and T3 the "duration".
    """
    shared: dict[str, Any] = {"method": result.method, "backend": result.backend}

    def per_loop(steps: Tensor) -> Estimate:
        loops = table["loops"]
        if not loops.any():
            return Estimate(quantity="time", value=math.nan, std_error=math.nan, **shared)
        means = dt * steps / loops.clamp(min=1)
        found = conditional_mean(loops.log(), means, quantity="time", **shared)
        return replace(found, per_run=means[:0], log_per_run=means[:0])

    if "duration" not in result.observables:
        return result
    loop = per_loop(table["steps"] - table["since_return"])
    if last is None:
        parts = per_loop(table["inside"]), result.observables["duration"]
        value, error = sum(x.value for x in parts), math.hypot(*(x.std_error for x in parts))
        last = Estimate(quantity="time", value=value, std_error=error, **shared)
    value = loop.value / (max(result.value - last.value, 0.0) + loop.value)
    error = value * (1 - value) * math.hypot(result.rel_error, loop.rel_error)
    terms = {"p": Estimate(value=value, std_error=error, **shared), "T1+T2": loop, "T1+T3": last}
    return replace(result, observables=result.observables | terms)
