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
from torchrare.engine.starts import Starts, draw_starts, sampler_of
from torchrare.every import Every
from torchrare.jobs import Job, Simulation, Table
from torchrare.methods.reactive import Reactive
from torchrare.problems import StateFunction, Transition
from torchrare.rates.core import Core
from torchrare.rates.cycles import Cycles, leaving
from torchrare.rates.first_passages import start_terms
from torchrare.results.caveats import Caveat, start_beyond_barrier
from torchrare.results.estimates import Estimate, with_warnings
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
        cycles = replace(cycles, start_law=sampler_of(core.visited))
    if problem.dynamics.black_box:
        cycles = replace(cycles, replicas=policy.WALKERS_IF_BLACK_BOX)
    table = job.run(replace(cycles, seed=job.seed_for("exits")), 1)
    exits = table["exits"].flatten(0, 2)
    return replace(problem, start=sampler_of(exits)), int(table["steps"].sum())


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
    if "path_steps" in table:  # Stages also follow the excursions that plain cycles seldom make.
        p = table["log_value"].exp()
        cycle = out_steps[:, turn].double().mean(1) + table["path_steps"]
        returning = dt * cycle - (p * terms["reactive_time"]).nan_to_num(0)
        terms["loops"] = returned[0].numel() * (1 - p).clamp(min=0)
        terms["loop_time"] = torch.where(p < 1, returning / (1 - p), 0)
    formula, steps = "mean_time", probability.steps + int(walk["steps"].sum())
    if cycles.origin is not None:
        first, spent = start_terms(job, cycles, runs, -(-replicas // policy.EXITS_PER_START_PATH))
        formula, terms, steps = "mean_time_from_start", terms | first, steps + spent
    result = from_terms(
        formula,
        terms,
        method="transition_time",
        backend=paths.engine.name,
        steps=steps,
        warnings=probability.warnings,
        diagnostics=probability.diagnostics,
        arrays=probability.arrays,
        paths=probability.paths,
    )
    result = replace(result, observables=result.observables | probability.observables)
    if cycles.origin is not None and not terms["start_kept"].any():
        result = with_warnings(result, start_beyond_barrier())
    if "path_steps" not in table and "duration" in result.observables:
        result = with_warnings(result, *_unseen_wells(result, walk, dt))
    return TimeSample(result, probability)


def _unseen_wells(result: Estimate, walk: Table, dt: float) -> list[Caveat]:
    """A warning if a cycle as long as a reactive path would matter, and too few were seen."""
    long = result.observables["duration"].value / dt
    cycles = walk["out_steps"].double() + walk["back_steps"]
    seen, share = int((cycles > long / 4).sum()), long / float(cycles.sum().clamp(min=1))
    if seen >= policy.FEWEST_LONG_CYCLES or not share > result.rel_error:
        return []
    text = (
        f"A reactive path lasts {long:.2g} steps, and only {seen} of {cycles.numel():,} plain "
        "cycles came near that. If paths wait in a well between A and B, and often return from it, "
        "the time is too short. Ask for more precision, or use estimate_time without runs=, which "
        "can sample those waits."
    )
    return [Caveat("long-cycles-unseen", text)]
