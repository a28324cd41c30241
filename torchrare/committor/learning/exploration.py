"""Small splitting runs, some of them heated, that find the states to train on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchrare import policy
from torchrare.committor.augmented import Augmented
from torchrare.committor.points import Points
from torchrare.engine.backends import open_engine
from torchrare.engine.process import Process
from torchrare.engine.starts import draw_starts
from torchrare.every import Every
from torchrare.jobs import Job, Table
from torchrare.methods.committors import logit_at
from torchrare.methods.reactive import Reactive
from torchrare.methods.splitting.ams import AdaptiveSplitting
from torchrare.methods.splitting.population import Population
from torchrare.problems import Transition

_LATEST = 2**24  # A float32 column counts exactly up to this.
_NEVER_FATAL = 100.0


@dataclass(frozen=True)
class Findings:
    """What the runs at one or more heats found.

    Attributes:
        branches: Branch points, spread evenly across levels.
        log_q: A rough log q at each: its run's estimate over the probability of its level.
        frames: States of the paths that reached B, spread evenly in time.
        log_p: The logarithm of the runs' mean estimate.
        length: The mean number of steps in those paths; NaN if there is none.
        easy_heat: The least heat at which B was no longer rare; infinite if there is none.
    """

    branches: Points
    log_q: Tensor
    frames: Points
    log_p: float
    length: float
    easy_heat: float


class _Heated(Augmented):
    """The columns are the step index, the factor on the noise, the step at which to give up, and
    a size of the first draw at which to give up too. That is a life span with no memory, which a
    clone begins afresh."""

    def step_at(self, state: Tensor, noise: Tensor, index: Tensor) -> Tensor:
        _, factor, deadline, fatal = self.columns(state)
        louder = noise * factor.view(-1, *[1] * (noise.dim() - 1))
        moved, finite = self.moved(self.states(state), louder, index)
        lives = finite & (noise.reshape(len(noise), -1)[:, 0].abs() < fatal)
        return self.pack(moved, index + 1, factor, torch.where(lives, deadline, 0.0), fatal)

    def in_a(self, packed: Tensor) -> Tensor:
        index, _, deadline, _ = self.columns(packed)
        return super().in_a(packed) | ((index >= deadline) & ~self.in_b(packed))

    def points(self, packed: Tensor) -> Points:
        return Points(self.states(packed), self.columns(packed)[0].long())


@dataclass(eq=False)
class _BoundedSplitting(AdaptiveSplitting):
    """Abandons the runs that climb a false slope of ξ, past `most_clones` clones."""

    most_clones: int = 0

    def advance(self, state: Population) -> float:
        fraction = super().advance(state)
        state.done |= state.clones > self.most_clones
        return 1.0 if state.done.all() else fraction

    def finish(self, state: Population, runs: range) -> Table:
        return super().finish(state, runs) | {"clones": state.clones.cpu()}


class Explorer:
    """Splitting on `xi`, read every `period` steps. Its parameters may change between calls."""

    def __init__(
        self,
        job: Job,
        problem: Transition,
        xi: Callable[..., Tensor],
        options: dict[str, Any],
        period: int = 1,
    ) -> None:
        self._job, self._problem = job, problem
        example = draw_starts(problem.start, 1, 0, range(1), options["device"])
        self._heated = heated = _Heated(problem, tuple(example.shape[1:]))

        def level(packed: Tensor, index: Tensor) -> Tensor:
            value = logit_at(xi, heated.states(packed), index)
            return torch.where(value == value, value, -math.inf)

        read = Every(xi.steps if isinstance(xi, Every) else period, level)
        process = Process(
            heated, heated.in_a, heated.in_b, read, horizon=problem.horizon, max_steps=2**25
        )
        one = example.new_ones(1)
        packed = heated.pack(example, 0 * one, one, _LATEST * one, _NEVER_FATAL * one)
        self.engine = open_engine(process, packed[0], **options)

    def explore(
        self,
        heats: Sequence[float],
        *,
        replicas: int,
        depth: float,
        length: float,
        seed: int,
        life: float = math.inf,
    ) -> tuple[Findings, Findings, int]:
        """Make one splitting run at each heat, which multiplies the variance of the noise.

        Heat brings out the channels that ξ hides, and surrounds the true paths with further
        states. It cannot bias the committor, whose targets all come from the true dynamics.

        Args:
            depth, length: Guesses of -log p, and of the number of steps in a reactive path.
            life: The mean steps after which a path is given up. Splitting then climbs out of a
                well between A and B, instead of waiting in it.

        Returns:
            The findings at heat 1, those of the other runs, and the steps taken.
        """
        heated, device = self._heated, self.engine.device
        heat = torch.tensor(heats, dtype=torch.float64, device="cpu")
        longest = min(policy.LONGEST_PATH * max(length, policy.SHORTEST_LAG), _LATEST)
        fatal = _NEVER_FATAL if life == math.inf else -NormalDist().inv_cdf(0.5 / life)
        deepest = 2 * depth + policy.DEPTH_MARGIN

        def starts(runs: range) -> Tensor:
            states = draw_starts(self._problem.start, replicas, seed, runs, device)
            factor = heat[runs.start : runs.stop].sqrt().repeat_interleave(replicas).to(device)
            limits = (torch.full_like(factor, limit) for limit in (longest, fatal))
            return heated.pack(states, torch.zeros_like(factor), factor, *limits)

        self.engine.refresh()
        thin = max(1, int(min(length, policy.LONGEST_PATH * life) / policy.FRAMES_PER_PATH))
        reactive, most_clones = Reactive(None, True, thin, len(heats)), int(replicas * deepest)
        kill = replicas // policy.EXPLORING_KILL
        splitting = _BoundedSplitting(
            self.engine, starts, reactive, replicas, kill, len(heats), seed, most_clones
        )
        table = self._job.run(splitting, len(heats))
        cold, hot = _findings(table, heated, heat, most_clones, deepest)
        return cold, hot, int(table["steps"].sum())


def _findings(
    table: Table, heated: _Heated, heat: Tensor, most_clones: int, deepest: float
) -> tuple[Findings, Findings]:
    # Whether a run that went too far was stopped in time is a matter of timing: ignore them all.
    ended = table["clones"] <= most_clones
    log_p = torch.where(ended, table["log_value"], -math.inf)
    run = torch.repeat_interleave(table["milestones"])
    branches = heated.points(table["milestones/state"])
    log_q = (log_p[run] - table["milestones/log_weight"]) * heat[run]
    usable = table["milestones/level"].isfinite() & (table["milestones/log_weight"] > -deepest)
    lengths, path_run = table["paths/lengths"], table["paths/runs"].long()
    frames, last = heated.points(table["paths/states"]), lengths.cumsum(0) - 1
    outside_b = torch.ones_like(frames.index, dtype=torch.bool).index_fill_(0, last, False)

    def findings(chosen: Tensor) -> Findings:
        kept = usable & chosen[run]
        return Findings(
            branches[kept],
            log_q[kept],
            frames[outside_b & (chosen & ended)[path_run].repeat_interleave(lengths)],
            float(log_p[chosen].logsumexp(0)) - math.log(max(1, int(chosen.sum()))),
            float(frames.index[last][(chosen & ended)[path_run]].double().mean()),
            min(heat[chosen & (log_p > -policy.EASY_DEPTH)].tolist(), default=math.inf),
        )

    return findings(heat == 1), findings(heat != 1)
