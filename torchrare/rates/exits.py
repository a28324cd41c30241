"""The mean time to B, from any estimate of P(B before A) that starts at the exits of cycles."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import policy
from torchrare.engine.backends import open_engine
from torchrare.engine.base import Engine
from torchrare.engine.probe import PROBE_ROWS
from torchrare.engine.process import Process
from torchrare.engine.starts import Starts, draw_starts
from torchrare.every import Every
from torchrare.jobs import Job, Simulation, Table
from torchrare.methods.reactive import Reactive
from torchrare.problems import StateFunction, Transition
from torchrare.rates.core import Core
from torchrare.rates.cycles import Cycles, leaving
from torchrare.results.estimates import Estimate
from torchrare.results.formulas import from_terms


class Sampling(Simulation, Protocol):
    """Paths that estimate P(B before A)."""

    def summarise(self, table: Table) -> Estimate: ...


def open_cycles(
    problem: Transition, engine: Engine, region: StateFunction | None, options: dict[str, Any]
) -> Cycles:
    """Cycles through the boundary of `region`, or else of A itself. Sizes are set later."""
    process = engine.process

    def height(x: Tensor) -> Tensor:
        if region is None:
            return process.importance(x, x.new_zeros(x.shape[0], dtype=torch.int32))
        return check.membership("surface", region(x), x).to(x.dtype)

    paced = Every(process.xi_period, height) if region is None else height
    outward = open_engine(leaving(process, paced), problem.start, **options)
    surface = torch.finfo(engine.dtype).min if region is None else 1.0
    return Cycles(
        outward, engine, problem.start, surface, policy.MOST_WALKERS, burn_in=0, cycles=1, seed=0
    )


def must_start_at_exits(problem: Transition, core: Core, device: torch.device) -> bool:
    """Whether learning must, since no path leaves a start in A."""
    starts = draw_starts(problem.start, PROBE_ROWS, 0, range(1), device)
    in_a = Process(problem.dynamics, problem.in_a, problem.in_b).sets(starts)[0]
    return core.inside is not None or bool(in_a.any())


def rough_exits(
    job: Job, problem: Transition, cycles: Cycles, core: Core
) -> tuple[Transition, int]:
    """`problem` with exits from A for its start, good enough for learning, and their steps."""
    # A core's cycles are short.
    burn_in = policy.LEARNING_CYCLES if core.inside is None else policy.LEARNING_BURN_IN
    cycles = replace(cycles, burn_in=burn_in, cycles=policy.LEARNING_CYCLES)
    if core.visited is not None:
        cycles = replace(cycles, start_law=_sampler_of(core.visited))
    if problem.dynamics.black_box:
        cycles = replace(cycles, replicas=policy.WALKERS_IF_BLACK_BOX)
    table = job.run(replace(cycles, seed=job.seed_for("exits")), 1)
    exits = table["exits"].flatten(0, 2)
    return replace(problem, start=_sampler_of(exits)), int(table["steps"].sum())


def _sampler_of(states: Tensor) -> Callable[[int], Tensor]:
    return lambda n: states[torch.randint(len(states), (n,), device="cpu")]


@dataclass(frozen=True)
class TimeSample:
    """A mean time, and the estimate of P(B before A) that is within it."""

    time: Estimate
    probability: Estimate


def sample_time(
    job: Job,
    cycles: Cycles,
    runs: int,
    replicas: int,
    reactive: Reactive,
    sampling: Callable[[Starts, Reactive], Sampling],
) -> TimeSample:
    """Each run has its own cycles and its own paths from their exits, so the error covers both.

    If `cycles` makes fewer than `replicas` exits, they are used in turn.
    """
    dt, walk = cycles.engine.process.dynamics.dt, job.run(cycles, runs)
    turn = torch.arange(replicas, device="cpu") % (cycles.replicas * cycles.cycles)
    exits, out_steps = walk["exits"].flatten(1, 2), walk["out_steps"].flatten(1, 2)
    paths = sampling(
        lambda wave: exits[wave.start : wave.stop, turn].flatten(0, 1),
        reactive.carrying("out_steps", out_steps[:, turn]),  # T1 of the paths that reach B.
    )
    table = job.run(paths, runs)
    probability = paths.summarise(table)

    returned = walk["peak"] < math.inf
    loops = returned.sum((1, 2))
    loop_steps = ((walk["out_steps"].double() + walk["back_steps"]) * returned).sum((1, 2))
    terms = {
        "log_probability": table["log_value"],
        "loops": loops,
        "loop_time": dt * loop_steps / loops.clamp(min=1),
        "reactive_time": dt * table["out_steps"] + table["mean/duration"],
    }
    result = from_terms(
        "mean_time",
        terms,
        method="transition_time",
        backend=paths.engine.name,
        steps=probability.steps + int(walk["steps"].sum()),
        warnings=probability.warnings,
        diagnostics=probability.diagnostics,
        arrays=probability.arrays,
        paths=probability.paths,
    )
    result = replace(result, observables=result.observables | probability.observables)
    return TimeSample(result, probability)
