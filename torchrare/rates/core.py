"""The core: the part of A from which cycles start, and at which they end.

With inertia, the momenta at an exit from A all but decide its fate. Nearly all of the flux then
comes from exits that plain walkers never make, and no splitting after the exit can recover it.
A core of low energy makes splitting begin while a path is still gathering speed. The mean time to
B does not depend on A, so any core gives the same time.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import policy
from torchrare.engine import noise
from torchrare.engine.backends import open_engine
from torchrare.engine.base import Engine
from torchrare.engine.process import CROSSED, NEVER, PAUSED, Process
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Job
from torchrare.problems import StateFunction, Transition
from torchrare.results.caveats import Caveat

_ENOUGH = 1 / 8  # Of the walkers. If fewer reach the core, cycles would all but never end.


@dataclass(frozen=True)
class Core:
    """What takes the place of A.

    Attributes:
        inside: The set, which lies in A; None if all of A is used.
        stay: The most steps that a pilot walker took to leave A. Each well of A has its own piece
            of the core, so cycles no longer carry walkers between wells, and burn-in has to.
        visited: States from each well of A that the pilot saw.
        steps: The cost of the pilot.
    """

    inside: StateFunction | None = None
    stay: float = 0
    visited: Tensor | None = None
    steps: int = 0


def find_core(
    job: Job,
    problem: Transition,
    process: Process,
    core: StateFunction | bool,
    options: dict[str, Any],
) -> Core:
    """The user's `core`, or with True the dynamics' own, once plain walkers have reached it."""
    dynamics = problem.dynamics
    declared = core if callable(core) else dynamics.at_rest
    if core is False or (declared is None and not dynamics.inertia_time):
        return Core()

    def walk() -> dict[str, Any]:
        walkers = _Walkers(job, problem, process, options)
        if declared is None:
            found = walkers.settle()
        else:
            found = walkers.search(_within(process, declared), required=callable(core))
        if found and core is True:
            found |= walkers.leave(found["in_a"])
        return found | {"steps": walkers.steps}

    found = job.remember("core", walk)
    if "in_a" not in found:
        return Core(steps=found["steps"])
    if declared is None:
        typical, in_a = (found[name].to(options["device"]) for name in ("typical", "in_a"))
        declared = _calmer_half(problem, typical, in_a)
    visited = found.get("visited")
    return Core(_within(process, declared), found.get("stay", 0), visited, found["steps"])


def _within(process: Process, core: StateFunction) -> StateFunction:
    return lambda x: process.sets(x)[0] & check.membership("core", core(x), x)


def _calmer_half(problem: Transition, typical: Tensor, in_a: Tensor) -> StateFunction:
    """The set that holds half of `in_a`, so that walkers reach it wherever A lies."""
    excitation = problem.dynamics.distance_from_rest(typical)
    assert excitation is not None
    limit = float(excitation(in_a).median())
    return lambda x: excitation(x) <= limit


class _Walkers:
    """Plain walkers from the start, which stop for good in B."""

    def __init__(
        self, job: Job, problem: Transition, process: Process, options: dict[str, Any]
    ) -> None:
        self._job, self._problem, self._process, self._options = job, problem, process, options
        dynamics, self.steps = problem.dynamics, 0
        self._relaxation = math.ceil(policy.RELAXATION * dynamics.inertia_time / dynamics.dt)
        if dynamics.black_box:
            self._count = policy.WALKERS_IF_BLACK_BOX
            self._limit = policy.CORE_SEARCH_IF_BLACK_BOX
        else:
            self._count = policy.MOST_WALKERS
            self._limit = max(policy.CORE_SEARCH, policy.CORE_SEARCH_RELAXATIONS * self._relaxation)

    def settle(self) -> dict[str, Tensor]:
        """States that are "typical" of A's basin, and some "in_a"; nothing if none oscillates."""
        engine = self._engine(lambda x: self._in_a(x).to(x.dtype))
        if not len(arrived := self._arrivals(engine)):
            return {}
        relaxed = self._walk(engine, arrived, "relax", math.inf, self._relaxation).state
        back = self._walk(engine, relaxed, "return", 1, self._limit)
        in_a = back.state[back.status == CROSSED]
        typical = torch.cat([relaxed, in_a])
        if not len(in_a) or self._problem.dynamics.distance_from_rest(typical) is None:
            return {}
        return {"typical": typical, "in_a": in_a}

    def search(self, core: StateFunction, required: bool) -> dict[str, Tensor]:
        """Some states "in_a", if walkers get on to `core`. Otherwise an error, or a warning."""

        def level(x: Tensor) -> Tensor:
            return self._in_a(x).to(x.dtype) + core(x).to(x.dtype)

        engine = self._engine(level)
        if not len(arrived := self._arrivals(engine)):
            return {}
        walkers = self._spawn(engine, arrived, "search")
        if (walkers.level == 2).any():  # A start may lie in a core to which no path returns.
            outward = self._engine(lambda x: (~core(x)).to(x.dtype))
            left = self._walk(outward, arrived, "leave the core", 1, self._limit)
            walkers = self._spawn(engine, left.state, "search")

        def is_reached() -> bool:  # B ends a cycle too, and its level is infinite.
            ended = float((walkers.level >= 2).float().mean())
            return ended >= _ENOUGH and bool((walkers.level == 2).any())

        until = 1
        while not is_reached() and until < self._limit:
            until *= 2
            self._go(engine, walkers, 2, until)
        self.steps += int(walkers.clock.sum())
        if is_reached():
            return {"in_a": arrived}
        seen = (
            f"Of {len(walkers)} walkers in A, {int((walkers.level == 2).sum())} reached the core, "
            f"in up to {int(walkers.clock.max()):,} steps each"
        )
        remedy = "Give a core that overlaps A, where walkers go"
        if required:
            raise TorchrareError(f"{seen}, so cycles would not end. {remedy}, or core=False.")
        self._job.warnings.append(
            Caveat(
                "core-not-reached",
                f"{seen}, so all of A was used instead. The time is the same, but may be noisier. "
                f"{remedy}.",
            )
        )
        return {}

    def leave(self, in_a: Tensor) -> dict[str, Any]:
        """The longest "stay" in A, infinite if one did not end, and the states "visited"."""
        engine = self._engine(lambda x: (~self._in_a(x)).to(x.dtype))
        walkers = self._walk(engine, in_a, "leave", 1, self._limit)
        stay = math.inf if (walkers.status == PAUSED).any() else int(walkers.clock.max())
        return {"stay": stay, "visited": torch.cat([in_a, walkers.state])}

    def _in_a(self, states: Tensor) -> Tensor:
        return self._process.sets(states)[0]

    def _engine(self, level: StateFunction) -> Engine:
        process = replace(self._process, in_a=None, xi=level)
        return open_engine(process, self._problem.start, **self._options)

    def _arrivals(self, engine: Engine) -> Tensor:
        """The first states in A of the walkers that get there before B."""
        seed = self._job.seed_for("core")
        starts = draw_starts(self._problem.start, self._count, seed, range(1), engine.device)
        walkers = self._walk(engine, starts, "arrive", 1, NEVER)
        return walkers.state[walkers.status == CROSSED]

    def _walk(
        self, engine: Engine, states: Tensor, stage: str, ceiling: float, until: int
    ) -> Replicas:
        walkers = self._spawn(engine, states, stage)
        self._go(engine, walkers, ceiling, until)
        self.steps += int(walkers.clock.sum())
        return walkers

    def _spawn(self, engine: Engine, states: Tensor, stage: str) -> Replicas:
        key = noise.run_keys(self._job.seed_for("core", stage), range(1), engine.device)
        return engine.spawn_runs(states, key, range(1))

    def _go(self, engine: Engine, walkers: Replicas, ceiling: float, until: int) -> None:
        until = min(until, NEVER)
        engine.rejudge(walkers, ceiling, until)
        while engine.advance(walkers, ceiling, until):
            self._job.report("finding the core", 0.0)
