"""Cycles from A out through a surface and back, which give the equilibrium of exits from A.

A walker that reaches B goes back to the start. By Hill's relation, the mean time from the start
to B is then exactly the mean duration of a cycle over the probability that a cycle ends in B.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import policy
from torchrare.engine import noise
from torchrare.engine.base import Engine
from torchrare.engine.process import HIT, Process
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import draw_starts
from torchrare.every import Every
from torchrare.jobs import Job, Table
from torchrare.results.caveats import Caveat
from torchrare.storage.codec import stored_as


def leaving(process: Process, height: Callable[[Tensor], Tensor]) -> Process:
    """`process` for a walker that ignores A, and stops at a ceiling of `height` outside A."""

    def outside(x: Tensor) -> Tensor:
        return torch.where(process.sets(x)[0], -math.inf, check.per_state("xi", height(x), x))

    xi = Every(height.steps, outside) if isinstance(height, Every) else outside
    return replace(process, in_a=None, xi=xi, move=None, tallies=0)


@stored_as("Walkers")
@dataclass(eq=False)
class CycleWalk:
    """The state of some runs. The records are (walkers of all runs, cycles, ...).

    Attributes:
        phase: Twice the number of the cycle, plus 1 once the walkers are past the surface.
        exits: The first state past the surface.
        out_steps, back_steps: The steps up to it, and from it to A or B.
        peak: The highest ξ after it; infinite in B.
    """

    walkers: Replicas
    starts: Tensor
    key: Tensor
    exits: Tensor
    out_steps: Tensor
    back_steps: Tensor
    peak: Tensor
    steps: Tensor
    first_run: int
    phase: int = 0


@dataclass(eq=False)
class Cycles:
    """A `Simulation` in which `replicas` walkers of each run make `burn_in + cycles` cycles.

    Fixing the number of cycles, not the time, keeps long cycles from being under-counted.

    Attributes:
        outward: The engine of `leaving`; the surface is at its level `surface`.
        engine: The engine of the transition itself.
        origin: The problem's start, if `start_law` is instead where paths from it enter A.
        entering: The share of a pilot's paths that did so.
    """

    outward: Engine
    engine: Engine
    start_law: Any
    surface: float
    replicas: int
    burn_in: int
    cycles: int
    seed: int
    origin: Any = None
    entering: float = 1.0

    def __post_init__(self) -> None:
        self.bytes_per_run = self.replicas * (self.cycles + 4) * self.engine.replica_bytes

    def start(self, runs: range) -> CycleWalk:
        device = self.engine.device
        starts = draw_starts(self.start_law, self.replicas, self.seed, runs, device).contiguous()
        key, size = noise.run_keys(self.seed, runs, device), (len(starts), self.cycles)
        return CycleWalk(
            self._release(starts, key, runs.start, 0),
            starts,
            key,
            exits=starts.new_zeros(size + starts.shape[1:]),
            out_steps=key.new_zeros(size),
            back_steps=key.new_zeros(size),
            peak=starts.new_zeros(size),
            steps=key.new_zeros(len(starts), dtype=torch.int64),
            first_run=runs.start,
        )

    def _release(self, states: Tensor, key: Tensor, first_run: int, phase: int) -> Replicas:
        key = noise.child_keys(key, key.new_full((len(key),), phase, dtype=torch.int64))
        engine = self.engine if phase % 2 else self.outward
        walkers = engine.spawn_runs(states, key, range(first_run, first_run + len(key)))
        if engine is self.outward:
            engine.rejudge(walkers, self.surface)
        return walkers

    def advance(self, state: CycleWalk) -> float:
        walkers, (cycle, returning) = state.walkers, divmod(state.phase, 2)
        if (
            self.engine.advance(walkers)
            if returning
            else self.outward.advance(walkers, self.surface)
        ):
            return cycle / (self.burn_in + self.cycles)
        record = max(0, cycle - self.burn_in)  # The burn-in is overwritten.
        state.steps += walkers.clock
        if returning:
            state.back_steps[:, record], state.peak[:, record] = walkers.clock, walkers.level
            by_run = state.starts.unflatten(0, (-1, self.replicas))
            fresh = by_run.roll(cycle + 1, 1).flatten(0, 1)
            in_b = (walkers.status == HIT).view((-1,) + (1,) * (fresh.dim() - 1))
            states = torch.where(in_b, fresh, walkers.state)
        else:
            state.out_steps[:, record] = walkers.clock
            state.exits[:, record] = states = walkers.state
        state.phase += 1
        state.walkers = self._release(states, state.key, state.first_run, state.phase)
        return state.phase / (2 * (self.burn_in + self.cycles))

    def finish(self, state: CycleWalk, runs: range) -> Table:
        """Each column is (runs, walkers, ...)."""
        names = ("exits", "out_steps", "back_steps", "peak", "steps")
        return {name: getattr(state, name).unflatten(0, (len(runs), -1)).cpu() for name in names}


def place_surface(job: Job, pilot: Cycles) -> tuple[float, int]:
    """The level of ξ that half of the excursions from A reach, and the steps spent to find it."""
    table = job.run(replace(pilot, burn_in=2, cycles=2, seed=job.seed_for("surface")), 1)
    peaks = table["peak"][table["peak"].isfinite()]
    return float(peaks.median()) if len(peaks) else pilot.surface, int(table["steps"].sum())


def choose_burn_in(job: Job, pilot: Cycles, stay: float = 0) -> tuple[int, int]:
    """A number of cycles after which exits no longer drift, and the steps spent to find it.

    The count doubles until it lasts `stay` steps, and its second quarter and its last half look
    alike, in how long cycles last and in how far they go. The whole count is then discarded, as a
    margin.
    """
    cycles, steps = policy.FEWEST_CYCLES, 0
    while True:
        seed = job.seed_for("burn-in", cycles)
        table = job.run(replace(pilot, burn_in=0, cycles=cycles, seed=seed), 1)
        steps += int(table["steps"].sum())
        drift = max(_drift(table[name][0]) for name in ("out_steps", "back_steps", "peak"))
        covered = float(table["steps"].double().mean())
        in_reach = stay <= covered * policy.MOST_CYCLES / cycles
        if (
            drift < policy.DRIFT and (stay <= covered or not in_reach)
        ) or cycles >= policy.MOST_CYCLES:
            break
        cycles *= 2
    if drift >= policy.DRIFT:
        job.warnings.append(
            Caveat(
                "exits-drifting",
                f"The exits from A were still drifting after {cycles} cycles, so the time may be "
                "biased by the start. Raise burn_in, or start from a sampler of the equilibrium.",
            )
        )
    if stay > covered:
        job.warnings.append(
            Caveat(
                "long-stay-in-a",
                f"Some walkers stay in A for longer than {policy.MOST_CYCLES} cycles from its "
                "core. If A holds several wells, they are not at equilibrium and the time may be "
                "far off: pass core=False, or a core in one well. Otherwise give burn_in=8.",
            )
        )
    return cycles, steps


def _drift(values: Tensor) -> float:
    """How many standard errors separate early from late ranks of (walkers, cycles) values."""
    ordered, cycles = values.flatten().sort().values, values.shape[1]
    ranks = torch.searchsorted(ordered, values.contiguous()).double()
    change = ranks[:, cycles // 2 :].mean(1) - ranks[:, cycles // 4 : cycles // 2].mean(1)
    return float((change.mean().abs() / change.std()).nan_to_num(0)) * math.sqrt(len(change))
