"""The state of some runs of Adaptive Multilevel Splitting, which either back end can branch."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrare.engine import memory
from torchrare.engine.replicas import Replicas
from torchrare.storage.codec import stored_as


@stored_as("Milestones")
@dataclass(eq=False)
class Milestones:
    """Every `stride`-th clone of each run, at its birth: a sample that is even across levels.

    Each tensor is (milestones, runs, ...). Milestone j is clone number j * stride.
    """

    stride: int
    level: Tensor
    log_weight: Tensor
    state: Tensor

    def make_room(self, clones: int) -> None:
        """Make sure that a run can have this many clones."""
        needed, held = clones // self.stride + 1, len(self.level)
        if needed > held:
            self.level, self.log_weight, self.state = (
                memory.resized(column, 2 * needed, held)
                for column in (self.level, self.log_weight, self.state)
            )


@stored_as("Population")
@dataclass(eq=False)
class Population:
    """Runs of `size` replicas each, in consecutive rows of `replicas`.

    Attributes:
        maxima: The back end's store of the states at which paths set a new maximum of ξ.
        key: (runs, 2), from which each birth's key derives.
        level: float64, the level at which each run last killed.
        log_weight: float64, the sum of log(survivors / size) over its iterations.
        clones, iterations: int64 counts.
        steps: int64; adding the clocks of the living replicas gives the steps taken.
        done: int8, 1 once the run has ended.
        most_clones: The largest of `clones`, known on the host.
    """

    replicas: Replicas
    maxima: Any
    size: int
    kill: int
    key: Tensor
    level: Tensor
    log_weight: Tensor
    clones: Tensor
    iterations: Tensor
    steps: Tensor
    done: Tensor
    milestones: Milestones
    most_clones: int = 0

    @staticmethod
    def of(replicas: Replicas, maxima: Any, key: Tensor, kill: int, stride: int) -> "Population":
        """The population before its first iteration."""
        runs, state = len(key), replicas.state

        def per_run(value: float, dtype: torch.dtype) -> Tensor:
            return torch.full((runs,), value, dtype=dtype, device=key.device)

        empty = state.new_empty((0, runs), dtype=torch.float64)
        return Population(
            replicas,
            maxima,
            size=len(replicas) // runs,
            kill=kill,
            key=key,
            level=per_run(-math.inf, torch.float64),
            log_weight=per_run(0, torch.float64),
            clones=per_run(0, torch.int64),
            iterations=per_run(0, torch.int64),
            steps=per_run(0, torch.int64),
            done=per_run(0, torch.int8),
            milestones=Milestones(
                stride, empty, empty, state.new_empty((0, runs, *state.shape[1:]))
            ),
        )
