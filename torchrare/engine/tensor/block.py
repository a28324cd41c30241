"""A block of steps for a batch of replicas, with no host synchronisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrare.engine import noise
from torchrare.engine.process import RUNNING, Process


class Block(NamedTuple):
    """What each replica did at each step, as (steps, replicas, ...), and how it ended.

    What follows a replica's stop has no meaning, except that it sets no maximum.
    """

    state: Tensor
    tally: Tensor
    level: Tensor  # The running maximum.
    is_maximum: Tensor
    end: tuple[Tensor, ...]  # The last state, tally, clock, level and status of each replica.


class Stepper:
    """Runs blocks of a process, eagerly or under `torch.compile`."""

    def __init__(self, process: Process, noise_shape: tuple[int, ...], compile: bool) -> None:
        self.process, self.noise_shape = process, noise_shape
        wrap: Callable[[Any], Any] = _compiled if compile else lambda function: function
        self.normal, self.step = wrap(noise.normal), wrap(self._step)
        self.read, self.judge = wrap(process.importance), wrap(process.judge)
        if process.xi_period > 1:
            self.read = process.eager_reading

    def run(
        self,
        rows: tuple[Tensor, ...],
        steps: int,
        limits: tuple[Tensor, Tensor],
        last_index: int,
    ) -> Block:
        """Take `steps` steps from `rows`, which is (state, tally, clock, level, key).

        No step has an index above `last_index`.
        """
        state, tally, clock, level, key = rows
        before = clock + torch.arange(steps, dtype=torch.int32, device=clock.device)[:, None]
        index = before.clamp(max=last_index)
        draws = self.normal(key, before, self.noise_shape, state.dtype)
        history = []
        for now in range(steps):
            state, tally, *outcome = self.step(state, tally, draws[now], index[now])
            history.append(outcome)
        states, tallies, in_a, in_b = (torch.stack(column) for column in zip(*history, strict=True))
        flat, after = states.flatten(0, 1), (index + 1).flatten()
        xi = self.read(flat, after)
        judged = self.judge(flat, in_a.flatten(), in_b.flatten(), xi, after, *limits)
        levels, status = (column.view_as(in_a) for column in judged)

        stopped = status != RUNNING
        taken = stopped.cumsum(0, dtype=torch.int32) == stopped
        best = torch.cat([level[None], levels]).cummax(0).values
        is_maximum = (levels > best[:-1]) & taken
        at_last = (taken.sum(0) - 1, torch.arange(len(clock), device=clock.device))
        end = tuple(x[at_last] for x in (states, tallies, before + 1, best[1:], status))
        return Block(states, tallies, best[1:], is_maximum, end)

    def _step(self, state: Tensor, tally: Tensor, draws: Tensor, index: Tensor) -> list[Tensor]:
        moved, tally = self.process.step(state, tally, draws, index)
        in_a, in_b = self.process.sets(moved)
        # A replica that has stopped idles outside the sets, where the step is known to be defined.
        stop = (in_a | in_b).view((-1,) + (1,) * (state.dim() - 1))
        return [torch.where(stop, state, moved), tally, moved, tally, in_a, in_b]


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, dynamic=True)
