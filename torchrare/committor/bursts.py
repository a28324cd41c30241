"""Short paths from chosen states, which tie the committor there to its values farther on.

q(x) = E[w q(X_τ)] for every stopping time τ and likelihood ratio w, with q = 0 on A and 1 on B.
The same holds for 1 - q. Each state uses whichever is smaller, which is called h here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..engine import noise
from ..engine.backends import open_engine
from ..engine.base import Engine
from ..engine.process import HIT, MISSED, Process
from ..engine.replicas import Replicas
from ..jobs import Job, Table
from ..methods.guided import logit_at, noise_slope, shift_noise
from ..problems import Transition
from .network import Committor
from .rows import Points, Widened

# A burst ends when log(w h) has moved this far, which bounds the variance of its target, or when
# log h has. So its length suits itself to the problem, the place and the quality of the network.
_SCATTER, _CLIMB = 1.5, 4.0
_STRENGTH = 0.95
_FLOOR = -3.0  # When every burst ends with h = 0, log h is only told to fall by this much.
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
        return torch.where(mean > -math.inf, mean, log_h + _FLOOR)

    def end_points(self) -> Points:
        """The n k ends."""
        return Points(self.ends.flatten(0, 1), self.end_index.flatten())


class _Burst(Widened):
    """The columns are the side, log h at the start, the last step, and 1 once it is time to stop."""

    def __init__(self, problem: Transition, committor: Committor, guide: bool) -> None:
        super().__init__(problem, committor.state_shape)
        self.committor, self.guide = committor, guide

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        raise NotImplementedError("A burst needs its tally: use `move`.")

    def move(
        self, rows: Tensor, tally: Tensor, draws: Tensor, index: Tensor
    ) -> tuple[Tensor, Tensor]:
        states, (side, origin, last, _) = self.states(rows), self.columns(rows)

        def log_h_at(moved: Tensor) -> Tensor:
            return logsigmoid(side * self.committor.logit(moved, index + 1))

        log_weight = tally[:, 0]
        if self.guide:
            step = self.problem.dynamics.step_at
            log_h, slope = noise_slope(lambda g: log_h_at(step(states, g, index)), draws)
            draws, log_ratio = shift_noise(draws, slope, _STRENGTH)
            log_weight = log_weight + log_ratio
            # To first order, which saves a second pass through the network.
            log_h = log_h + (slope * draws).reshape(len(rows), -1).sum(1)
        moved, finite = self.moved(states, draws, index)
        climb = (log_h if self.guide else log_h_at(moved)) - origin
        steady = ((climb + log_weight.to(climb)).abs() < _SCATTER) & (climb.abs() < _CLIMB)
        goes_on = steady & finite & (index + 1 < last)
        return self.rows(moved, side, origin, last, ~goes_on), log_weight[:, None]


@dataclass(eq=False)
class _BurstRuns:
    """The `Simulation` of `count` bursts from each of `rows`."""

    engine: Engine
    rows: Tensor
    index: Tensor
    count: int
    seed: int

    def __post_init__(self) -> None:
        self.replicas = _STATES_PER_RUN * self.count
        self.bytes_per_run = 3 * self.replicas * self.engine.replica_bytes

    def start(self, runs: range) -> Replicas:
        device = self.engine.device
        births = torch.arange(runs.start * self.replicas, runs.stop * self.replicas, device=device)
        births = births[: len(self.rows) * self.count - runs.start * self.replicas]
        key = noise.child_keys(noise.run_keys(self.seed, range(1), device), births)
        replicas = self.engine.spawn(self.rows[births // self.count], key, births // self.replicas)
        replicas.clock += self.index[births // self.count].int()
        return replicas

    def advance(self, state: Replicas) -> float:
        return 1 - self.engine.advance(state, ceiling=0.5) / len(state)

    def finish(self, state: Replicas, runs: range) -> Table:
        names = ("state", "tally", "clock", "status")
        return {name: getattr(state, name).cpu() for name in names}


def can_guide(problem: Transition, committor: Callable[..., Tensor], points: Points) -> bool:
    """Whether the committor after a step has a gradient in the noise, at most of `points`."""
    if problem.dynamics.black_box:
        return False
    points = points[:: max(1, len(points) // 64)]
    states, index = points.states, points.index
    shape = problem.dynamics.noise_shape_for(tuple(states.shape[1:]))
    draws = states.new_zeros(len(states), *shape)

    def logit_after(draws: Tensor) -> Tensor:
        moved = problem.dynamics.step_at(states, draws, index).to(states.dtype)
        return logit_at(committor, moved, index + 1)

    try:
        with torch.random.fork_rng(devices=[]):  # A step may draw numbers of its own.
            slope = noise_slope(logit_after, draws)[1]
    except RuntimeError:  # The step leaves torch, or has no derivative.
        return False
    return bool(2 * slope.reshape(len(states), -1).any(1).sum() > len(states))


def open_bursts(
    problem: Transition, committor: Committor, like: Tensor, guide: bool, options: dict[str, Any]
) -> Engine:
    """An engine for `run_bursts`, with the committor as it is now. `like` holds typical states."""
    burst = _Burst(problem, committor, guide)
    process = Process(
        burst,
        burst.in_a,
        burst.in_b,
        xi=lambda rows: rows[:, -1],
        move=burst.move,
        tallies=1,
        horizon=problem.horizon,
        max_steps=2**30,
    )
    zero = like.new_zeros(1)
    return open_engine(process, burst.rows(like[:1], zero + 1, zero, zero, zero)[0], **options)


def run_bursts(
    job: Job, engine: Engine, starts: Points, *, count: int, lag: int, seed: int
) -> tuple[Bursts, int]:
    """`count` bursts of at most `lag` steps from each start, and the steps that they took."""
    burst = engine.process.dynamics
    assert isinstance(burst, _Burst)
    starts = starts.to(engine.device)
    logit = burst.committor.logit(starts.states, starts.index)
    side = torch.where(logit > 0, -1, 1).to(logit)
    rows = burst.rows(
        starts.states, side, logsigmoid(side * logit), starts.index + lag, torch.zeros_like(side)
    )
    runs = _BurstRuns(engine, rows, starts.index, count, seed)
    table = job.run(runs, -(-len(starts) // _STATES_PER_RUN))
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
