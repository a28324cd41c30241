"""Short paths from chosen states, which tie the committor there to its values farther on.

q(x) = E[w q(X_τ)] for every stopping time τ and likelihood ratio w, with q = 0 on A and 1 on B.
The same holds for 1 - q. Each state uses whichever is smaller, which is called h here.
"""

import math
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchrare import policy
from torchrare.committor.augmented import Augmented
from torchrare.committor.guidance import suitable_guide
from torchrare.committor.losses import log_space_loss
from torchrare.committor.network import Committor
from torchrare.committor.points import Points
from torchrare.engine import noise
from torchrare.engine.backends import open_engine
from torchrare.engine.base import Engine
from torchrare.engine.process import HIT, MISSED, Process
from torchrare.engine.replicas import Replicas
from torchrare.errors import TorchrareError
from torchrare.jobs import Job, Table
from torchrare.methods.sampling.guide import Guide
from torchrare.problems import Transition

_STATES_PER_RUN = 64


class Bursts(NamedTuple):
    """k bursts from each of n states. It is also a batch of a `BurstDataset`.

    Attributes:
        states, index: The starts, (n, *shape), and their step index, (n,).
        side: 1 where h is q, and -1 where it is 1 - q, (n,).
        ends, end_index: Where the bursts stopped, (n, k, *shape) and (n, k).
        outcome: 1 in B, -1 in A or past the horizon, and 0 elsewhere, (n, k).
        log_weights: The logarithm of each likelihood ratio, (n, k).
    """

    states: Tensor
    index: Tensor  # type: ignore[assignment]
    side: Tensor
    ends: Tensor
    end_index: Tensor
    outcome: Tensor
    log_weights: Tensor

    def log_h(self, logit: Tensor) -> Tensor:
        """log h at the starts, from the logit there."""
        return logsigmoid(self.side * logit)

    def log_samples(self, end_logit: Tensor) -> Tensor:
        """log(w h) at the ends, (n, k), from the logit there."""
        logit = torch.where(
            self.outcome == 0, end_logit.view_as(self.outcome), self.outcome * math.inf
        )
        log_h = logsigmoid(self.side[:, None] * logit)
        return self.log_weights.to(log_h) + log_h.nan_to_num(-math.inf, neginf=-math.inf)

    def log_targets(self, end_logit: Tensor, log_h: Tensor) -> Tensor:
        """The logarithm of the mean of w h at the ends, (n,), given log h at the starts."""
        samples = self.log_samples(end_logit)
        mean = samples.logsumexp(1) - math.log(samples.shape[1])
        return torch.where(mean > -math.inf, mean, log_h - policy.FALL_WITHOUT_HITS)

    def end_points(self) -> Points:
        """The n k ends."""
        return Points(self.ends.flatten(0, 1), self.end_index.flatten())


def burst_loss(committor: Committor, batch: Bursts) -> Tensor:
    """`log_space_loss` of a batch, against targets from the same committor at the bursts' ends."""
    log_h = batch.log_h(committor.logit(batch.states, batch.index))
    with torch.no_grad():
        ends = batch.end_points()
        log_target = batch.log_targets(committor.logit(ends.states, ends.index), log_h)
    return log_space_loss(log_h, log_target)


class _Burst(Augmented):
    """The columns are the side, log h at the start, the last step, and 1 when it is to stop."""

    def __init__(self, problem: Transition, committor: Committor, guide: Guide | None) -> None:
        super().__init__(problem, committor.state_shape)
        self.committor, self.guide = committor, guide

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        shape = super().noise_shape_for(state_shape)
        return shape if self.guide is None else self.guide.noise_shape(shape)

    def step_at(self, state: Tensor, noise: Tensor, index: Tensor) -> Tensor:
        return self.move(state, state.new_zeros(len(state), 1), noise, index)[0]

    def move(
        self, packed: Tensor, tally: Tensor, draws: Tensor, index: Tensor
    ) -> tuple[Tensor, Tensor]:
        states, (side, origin, last, _) = self.states(packed), self.columns(packed)

        def log_h_at(moved: Tensor) -> Tensor:
            return logsigmoid(side * self.committor.logit(moved, index + 1))

        def step(g: Tensor) -> Tensor:
            return self.problem.dynamics.step_at(states, g, index).to(states.dtype)

        def lost(moved: Tensor) -> Tensor:
            return torch.where(side > 0, *self.sets(moved))

        log_weight = tally[:, 0]
        if self.guide:
            strength = torch.full_like(side, self.guide.strength)
            draws, log_ratio, log_h, _ = self.guide.draw(step, log_h_at, lost, draws, strength)
            log_weight = log_weight + log_ratio
        moved, finite = self.moved(states, draws, index)
        climb = (log_h if self.guide else log_h_at(moved)) - origin
        steady = (climb + log_weight.to(climb)).abs() < policy.BURST_SCATTER
        goes_on = steady & finite & (index + 1 < last)
        return self.pack(moved, side, origin, last, ~goes_on), log_weight[:, None]


@dataclass(eq=False)
class _BurstRuns:
    """The `Simulation` of `count` bursts from each of `starts`."""

    engine: Engine
    starts: Tensor
    index: Tensor
    count: int
    seed: int

    def __post_init__(self) -> None:
        self.replicas = _STATES_PER_RUN * self.count
        self.bytes_per_run = 3 * self.replicas * self.engine.replica_bytes

    def start(self, runs: range) -> Replicas:
        device = self.engine.device
        births = torch.arange(runs.start * self.replicas, runs.stop * self.replicas, device=device)
        births = births[: len(self.starts) * self.count - runs.start * self.replicas]
        key = noise.child_keys(noise.run_keys(self.seed, range(1), device), births)
        replicas = self.engine.spawn(
            self.starts[births // self.count], key, births // self.replicas
        )
        replicas.clock += self.index[births // self.count].int()
        return replicas

    def advance(self, state: Replicas) -> float:
        return 1 - self.engine.advance(state, ceiling=0.5) / len(state)

    def finish(self, state: Replicas, runs: range) -> Table:
        names = ("state", "tally", "clock", "status")
        return {name: getattr(state, name).cpu() for name in names}


def shoot(job: Job, engine: Engine, starts: Tensor, index: Tensor, count: int, seed: int) -> Table:
    """The last "state", "tally", "clock" and "status" of `count` paths from each of `starts`."""
    runs = _BurstRuns(engine, starts, index, count, seed)
    return job.run(runs, -(-len(starts) // _STATES_PER_RUN))


def lag_for(length: float) -> int:
    """The most steps in a burst, if a reactive path takes `length`."""
    return max(policy.SHORTEST_LAG, int(policy.LAG_SHARE * length))


class BurstEngines:
    """Engines for `run_bursts`, each compiled once for a committor whose weights change."""

    def __init__(self, problem: Transition, committor: Committor, options: dict[str, Any]) -> None:
        self._problem, self._committor, self._options = problem, committor, options
        self._engines: dict[Guide | None, Engine | None] = {}

    def engine(self, typical: Points, guided_on: str | None) -> Engine:
        """It guides the bursts if a guide suits the step, and that back end can run it."""
        problem, committor = self._problem, self._committor
        for guide in (suitable_guide(problem, committor, typical) if guided_on else None, None):
            if guide not in self._engines:
                options = self._options | ({"backend": guided_on} if guide else {})
                self._engines[guide] = None
                with suppress(TorchrareError) if guide else nullcontext():
                    self._engines[guide] = _open(problem, committor, typical.states, guide, options)
            if engine := self._engines[guide]:
                engine.refresh()
                return engine
        raise AssertionError("plain bursts either open or raise")


def _open(
    problem: Transition,
    committor: Committor,
    like: Tensor,
    guide: Guide | None,
    options: dict[str, Any],
) -> Engine:
    burst = _Burst(problem, committor, guide)
    process = Process(
        burst,
        burst.in_a,
        burst.in_b,
        xi=lambda packed: packed[:, -1],
        move=burst.move,
        tallies=1,
        horizon=problem.horizon,
        max_steps=2**30,
    )
    zero = like.new_zeros(1)
    return open_engine(process, burst.pack(like[:1], zero + 1, zero, zero, zero)[0], **options)


def run_bursts(
    job: Job, engine: Engine, starts: Points, *, count: int, lag: int, seed: int
) -> tuple[Bursts, int]:
    """`count` bursts of at most `lag` steps from each start, and the steps that they took."""
    burst = engine.process.dynamics
    assert isinstance(burst, _Burst)
    starts = starts.to(engine.device)
    logit = burst.committor.logit(starts.states, starts.index)
    side = torch.where(logit > 0, -1, 1).to(logit)
    packed = burst.pack(
        starts.states, side, logsigmoid(side * logit), starts.index + lag, torch.zeros_like(side)
    )
    table = shoot(job, engine, packed, starts.index, count, seed)
    ends, tally, clock, status = (
        table[name].to(engine.device) for name in ("state", "tally", "clock", "status")
    )
    bursts = Bursts(
        starts.states,
        starts.index,
        side,
        burst.states(ends).unflatten(0, (-1, count)),
        clock.long().view(-1, count),
        ((status == HIT).to(side) - (status == MISSED).to(side)).view(-1, count),
        tally.to(side).view(-1, count),
    )
    return bursts, int((bursts.end_index - starts.index[:, None]).sum())
