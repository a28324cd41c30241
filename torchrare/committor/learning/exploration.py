"""Small splitting runs, some of them heated, that find the states to train on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrare import policy
from torchrare.committor.augmented import Augmented
from torchrare.committor.points import Points
from torchrare.engine.backends import open_engine
from torchrare.engine.process import Process
from torchrare.engine.starts import draw_starts
from torchrare.jobs import Job, Table
from torchrare.methods.committors import logit_at
from torchrare.methods.reactive import Reactive
from torchrare.methods.splitting.ams import AdaptiveSplitting
from torchrare.methods.splitting.population import Population
from torchrare.problems import Transition


@dataclass(frozen=True)
class Findings:
    """What the runs at one or more heats found.

    Attributes:
        branches: Branch points, spread evenly across levels.
        log_q: A rough log q at each: its run's estimate over the probability of its level.
        frames: States of the paths that reached B, spread evenly in time.
        log_p: The logarithm of the runs' mean estimate.
        length: The mean number of steps in those paths; NaN if there is none.
    """

    branches: Points
    log_q: Tensor
    frames: Points
    log_p: float
    length: float


class _Heated(Augmented):
    """The columns are the step index, the factor on the noise, and the step at which to give up."""

    def step_at(self, state: Tensor, noise: Tensor, index: Tensor) -> Tensor:
        _, factor, deadline = self.columns(state)
        louder = noise * factor.view(-1, *[1] * (noise.dim() - 1))
        moved, finite = self.moved(self.states(state), louder, index)
        return self.pack(moved, index + 1, factor, torch.where(finite, deadline, 0.0))

    def in_a(self, packed: Tensor) -> Tensor:
        index, _, deadline = self.columns(packed)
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


def explore(
    job: Job,
    problem: Transition,
    xi: Callable[..., Tensor],
    heats: Sequence[float],
    *,
    replicas: int,
    depth: float,
    length: float,
    seed: int,
    options: dict[str, Any],
) -> tuple[Findings, Findings, int, str]:
    """Make one splitting run at each heat, which multiplies the variance of the noise.

    Heat brings out the channels that ξ hides, and surrounds the true paths with further states.
    It cannot bias the committor, whose targets all come from the true dynamics.

    Args:
        depth, length: Guesses of -log p, and of the number of steps in a reactive path.

    Returns:
        The findings at heat 1, those of the other runs, the steps taken, and the back end.
    """
    device = options["device"]
    shape = tuple(draw_starts(problem.start, 1, seed, range(1), device).shape[1:])
    heated = _Heated(problem, shape)
    heat = torch.tensor(heats, dtype=torch.float64, device="cpu")
    # A float32 column counts exactly up to 2**24.
    longest = min(policy.LONGEST_PATH * max(length, policy.SHORTEST_LAG), 2**24)
    deepest = 2 * depth + policy.DEPTH_MARGIN

    def starts(runs: range, size: int = replicas) -> Tensor:
        states = draw_starts(problem.start, size, seed, runs, device)
        factor = heat[runs.start : runs.stop].sqrt().repeat_interleave(size).to(device)
        deadline = torch.full_like(factor, longest)
        return heated.pack(states, torch.zeros_like(factor), factor, deadline)

    def level(packed: Tensor, index: Tensor) -> Tensor:
        value = logit_at(xi, heated.states(packed), index)
        return torch.where(value == value, value, -math.inf)

    process = Process(
        heated, heated.in_a, heated.in_b, level, horizon=problem.horizon, max_steps=2**25
    )
    engine = open_engine(process, starts(range(1), 1)[0], **options)
    reactive = Reactive(None, True, max(1, int(length / policy.FRAMES_PER_PATH)), len(heats))
    most_clones = int(replicas * deepest)
    kill = replicas // policy.EXPLORING_KILL
    splitting = _BoundedSplitting(
        engine, starts, reactive, replicas, kill, len(heats), seed, most_clones
    )
    table = job.run(splitting, len(heats))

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
        )

    return findings(heat == 1), findings(heat != 1), int(table["steps"].sum()), engine.name
