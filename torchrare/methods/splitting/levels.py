"""The runs of classical splitting: stop at a level, copy the successes, go on to the next."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrare.engine import memory, noise
from torchrare.engine.base import Engine
from torchrare.engine.process import CROSSED, HIT
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import Starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Table
from torchrare.methods.reactive import Reactive, start_warnings, summarise
from torchrare.methods.splitting.trust import ancestry, assess_splitting
from torchrare.results.estimates import Estimate, with_warnings
from torchrare.storage.codec import stored_as

_SNOWBALL_GROWTH, _SNOWBALL_SIZE = 100, 10**6  # A population must pass both to be stopped.


@stored_as("Stages")
@dataclass(eq=False)
class Stages:
    """The state of some runs.

    Attributes:
        log_weight: (runs,), the weight of each of a run's present replicas.
        log_reached: (runs, stages), each run's estimate of reaching each level, and then B.
        steps: (runs, stages). The present stage still lacks the clocks of its replicas.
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
    """A `Simulation`. With no `factors`, each stage has as many paths as its entry in `efforts`."""

    engine: Engine
    starts: Starts
    reactive: Reactive
    efforts: list[int]
    levels: list[float]
    factors: list[float] | None
    seed: int

    def __post_init__(self) -> None:
        self.replicas = self.efforts[0]
        self.bytes_per_run = 4 * max(self.efforts) * self.engine.replica_bytes
        self._ceilings = [*self.levels, math.inf]

    def start(self, runs: range) -> Stages:
        engine = self.engine
        key = noise.run_keys(self.seed, runs, engine.device)
        starts = self.starts(runs)
        self.reactive.check_ends(starts[:2])
        replicas = engine.spawn_runs(starts, key, runs, self.reactive.thin)
        engine.rejudge(replicas, self._ceilings[0])
        steps = key.new_zeros((len(runs), len(self._ceilings)), dtype=torch.int64)
        log_reached = torch.full_like(steps, -math.inf, dtype=torch.float64)
        log_weight = log_reached.new_full((len(runs),), -math.log(self.replicas))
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
            effort = self.efforts[state.stage + 1]
            # Evenly spaced draws with one random offset give each success its fair share.
            offset = noise.uniform(noise.child_keys(state.key, torch.full_like(successes, block)))
            offset = (offset * successes).long()
            below, above = (
                ((place + end) * effort + offset[run]) // successes[run] for end in (0, 1)
            )
            copies = above - below
            state.log_weight += (successes.double() / effort).log()
        else:
            factor = self.factors[state.stage]
            self._refuse_snowball(state, len(rows) * factor)
            copies = (
                factor + noise.uniform(noise.child_keys(state.key[run], block + place))
            ).long()
            state.log_weight -= math.log(factor)

        state.steps[:, state.stage] += self._clocks(state)
        chosen = torch.repeat_interleave(copies)
        state.replicas, run = state.replicas.take(rows[chosen]), run[chosen]
        state.steps[:, state.stage + 1] -= self._clocks(state)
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
        return torch.zeros_like(state.steps[:, 0]).index_add_(0, run, state.replicas.clock.long())

    def finish(self, state: Stages, runs: range) -> Table:
        replicas = state.replicas
        log_weight = state.log_weight[replicas.run.long() - runs.start]
        table = self.reactive.table(replicas, log_weight, runs, self.engine.process.dynamics.dt)
        steps = state.steps.clone()
        steps[:, state.stage] += self._clocks(state)
        table |= {"steps": steps.sum(1).cpu(), "log_reached": state.log_reached.cpu()}
        return table | self.more_columns(steps) | ancestry(replicas, self.replicas, len(runs))

    def more_columns(self, steps: Tensor) -> Table:
        """What a subclass keeps of the (runs, stages) `steps`."""
        return {}

    def summarise(self, table: Table, method: str = "fixed_effort") -> Estimate:
        """The probability, from the table of all runs."""
        engine, factors = self.engine, self.factors
        result = summarise(table, method, engine.name, engine.process.dynamics.dt)
        reached = table["log_reached"].logsumexp(0) - math.log(len(table["log_reached"]))
        passed = torch.diff(reached, prepend=reached.new_zeros(1)).exp().nan_to_num(0)
        arrays = {
            "levels": reached.new_tensor(self.levels),
            "log_probabilities": reached[:-1],
            "level_probabilities": passed,
        }
        settings = {"levels": self.levels} | ({} if factors is None else {"factors": factors})
        result = replace(result, arrays=result.arrays | arrays, settings=settings)
        # Stage i adds (1 - p_i) / (the expected number of paths that pass it).
        if factors is None:
            arrivals = passed * passed.new_tensor(self.efforts) / self.replicas
        else:
            arrivals = (reached + reached.new_tensor([1.0, *factors]).log().cumsum(0)).exp()
        ideal = float(((1 - passed) / arrivals).sum())
        result = assess_splitting(result, table, engine, self.starts, self.replicas, ideal, 0.0)
        return with_warnings(result, *start_warnings(table))


def even_levels(pilot: Estimate, share: float) -> list[float]:
    """Levels such that about `share` of the paths pass each, from a `pilot` of AMS that hit B."""
    log_p = pilot.log_value
    stages = round(log_p / math.log(share))
    if stages < 2 or "levels" not in pilot.arrays:
        return []
    curve = (-pilot.arrays["log_probabilities"].numpy(), pilot.arrays["levels"].numpy())
    return np.unique(np.interp(-log_p * np.arange(1, stages) / stages, *curve)).tolist()


def _place_in_run(run: Tensor, counts: Tensor) -> Tensor:
    """The position of each row within its run, for rows that are grouped by run."""
    return torch.arange(len(run), device=run.device) - (counts.cumsum(0) - counts)[run]
