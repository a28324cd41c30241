"""The runs of classical splitting: stop at a level, copy the successes, go on to the next."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrare.engine import memory, noise
from torchrare.engine.base import Engine
from torchrare.engine.process import CROSSED, HIT
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Table
from torchrare.methods.reactive import Reactive
from torchrare.methods.splitting.trust import ancestry
from torchrare.storage.codec import stored_as

_SNOWBALL_GROWTH, _SNOWBALL_SIZE = 100, 10**6  # A population must pass both to be stopped.


@stored_as("Stages")
@dataclass(eq=False)
class Stages:
    """The state of some runs.

    Attributes:
        log_weight: (runs,), the weight of each of a run's present replicas.
        log_reached: (runs, stages), each run's estimate of reaching each level, and then B.
        steps: (runs,); adding the clocks of the present replicas gives the steps taken.
    """

    replicas: Replicas
    key: Tensor
    log_weight: Tensor
    log_reached: Tensor
    steps: Tensor
    first_run: int
    stage: int = 0


@dataclass(eq=False)
class LevelByLevel:
    """A `Simulation`. With no `factors`, every stage has `replicas` paths."""

    engine: Engine
    start_law: Any
    reactive: Reactive
    replicas: int
    levels: list[float]
    factors: list[float] | None
    seed: int

    def __post_init__(self) -> None:
        self.bytes_per_run = 4 * self.replicas * self.engine.replica_bytes
        self._ceilings = [*self.levels, math.inf]

    def start(self, runs: range) -> Stages:
        engine = self.engine
        key = noise.run_keys(self.seed, runs, engine.device)
        starts = draw_starts(self.start_law, self.replicas, self.seed, runs, engine.device)
        self.reactive.check_ends(starts[:2])
        replicas = engine.spawn_runs(starts, key, runs, self.reactive.thin)
        engine.rejudge(replicas, self._ceilings[0])
        steps = key.new_zeros(len(runs), dtype=torch.int64)
        log_weight = torch.full_like(steps, -math.log(self.replicas), dtype=torch.float64)
        log_reached = log_weight.new_full((len(runs), len(self._ceilings)), -math.inf)
        return Stages(replicas, key, log_weight, log_reached, steps, runs.start)

    def advance(self, state: Stages) -> float:
        if not self.engine.advance(state.replicas, self._ceilings[state.stage]):
            status = state.replicas.status
            rows = ((status == CROSSED) | (status == HIT)).nonzero()[:, 0]
            run = state.replicas.run[rows].long() - state.first_run
            successes = torch.bincount(run, minlength=len(state.key))
            state.log_reached[:, state.stage] = state.log_weight + successes.double().log()
            if state.stage == len(self.levels) or not len(rows):
                return 1.0
            self._split(state, rows, run, successes)
        return state.stage / len(self._ceilings)

    def _split(self, state: Stages, rows: Tensor, run: Tensor, successes: Tensor) -> None:
        # Births are numbered within blocks: one for the draws at each level, one for its clones.
        block = (2 * state.stage + 1) << 40
        place = _place_in_run(run, successes)
        if self.factors is None:
            # Evenly spaced draws with one random offset give each success its fair share.
            offset = noise.uniform(noise.child_keys(state.key, torch.full_like(successes, block)))
            offset = (offset * successes).long()
            below, above = (
                ((place + end) * self.replicas + offset[run]) // successes[run] for end in (0, 1)
            )
            copies = above - below
            state.log_weight += (successes.double() / self.replicas).log()
        else:
            factor = self.factors[state.stage]
            self._refuse_snowball(state, len(rows) * factor)
            copies = (
                factor + noise.uniform(noise.child_keys(state.key[run], block + place))
            ).long()
            state.log_weight -= math.log(factor)

        state.steps += self._clocks(state)
        chosen = torch.repeat_interleave(copies)
        state.replicas, run = state.replicas.take(rows[chosen]), run[chosen]
        state.steps -= self._clocks(state)
        place = _place_in_run(run, torch.bincount(run, minlength=len(state.key)))
        state.replicas.key = noise.child_keys(state.key[run], block + (1 << 40) + place)
        state.stage += 1
        self.engine.rejudge(state.replicas, self._ceilings[state.stage])

    def _refuse_snowball(self, state: Stages, population: float) -> None:
        growth = population / (self.replicas * len(state.key))
        what = (
            f"The population snowballs: at level {self.levels[state.stage]:g} it is "
            f"{growth:,.0f} times its first size"
        )
        remedy = "Lower the factors, leave them out for a pilot to choose, or use fixed_effort."
        if growth > _SNOWBALL_GROWTH and population > _SNOWBALL_SIZE:
            raise TorchrareError(f"{what}. {remedy}")
        size = 4 * population * self.engine.replica_bytes
        memory.require(size, self.engine.device, f"{what}, and", remedy)

    def _clocks(self, state: Stages) -> Tensor:
        run = state.replicas.run.long() - state.first_run
        return torch.zeros_like(state.steps).index_add_(0, run, state.replicas.clock.long())

    def finish(self, state: Stages, runs: range) -> Table:
        replicas = state.replicas
        log_weight = state.log_weight[replicas.run.long() - runs.start]
        table = self.reactive.table(replicas, log_weight, runs, self.engine.process.dynamics.dt)
        table["steps"] = (state.steps + self._clocks(state)).cpu()
        table["log_reached"] = state.log_reached.cpu()
        return table | ancestry(replicas, self.replicas, len(runs))


def _place_in_run(run: Tensor, counts: Tensor) -> Tensor:
    """The position of each row within its run, for rows that are grouped by run."""
    return torch.arange(len(run), device=run.device) - (counts.cumsum(0) - counts)[run]
