"""The state of some runs of Adaptive Multilevel Splitting, and what it records of the levels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.engine import memory
from torchrare.engine.replicas import Replicas
from torchrare.jobs import Table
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

    def table(self, clones: Tensor) -> Table:
        """Those that runs with so many `clones` have reached, one run after another."""
        counts = -(-clones.cpu() // self.stride)
        reached = torch.arange(len(self.level), device="cpu") < counts[:, None]
        return {"milestones": counts} | {
            f"milestones/{name}": getattr(self, name).cpu().transpose(0, 1)[reached]
            for name in ("level", "log_weight", "state")
        }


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


def level_arrays(table: Table, points: int = 200, most_runs: int = 512) -> dict[str, Tensor]:
    """The branch points, and P(max ξ > level) averaged over the first runs."""
    level, log_weight = table["milestones/level"], table["milestones/log_weight"]
    arrays = {"states": table["milestones/state"], "state_log_weights": log_weight}
    finite = np.sort(level[level.isfinite()].numpy())
    if not len(finite):
        return arrays
    grid = np.unique(finite[np.linspace(0, len(finite) - 1, points).astype(int)])
    ends = np.cumsum(table["milestones"][:most_runs].numpy())
    curves = []
    for run, (first, last) in enumerate(zip([0, *ends], ends, strict=False)):
        final = float(table["log_value"][run])
        if first == last:
            curves.append(np.full_like(grid, final))
        else:
            levels = np.maximum(level[first:last].numpy(), finite[0])
            curves.append(np.interp(grid, levels, log_weight[first:last].numpy(), right=final))
    mean = torch.from_numpy(np.stack(curves)).logsumexp(0) - math.log(len(curves))
    return arrays | {"levels": torch.from_numpy(grid), "log_probabilities": mean}
