"""Runs of interacting particles, and their selection written with tensors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from . import resampling
from .replicas import Replicas


@dataclass(eq=False)
class Swarm:
    """Runs of `size` particles each, in consecutive rows of `replicas`, all at the same `step`.

    The first tally of a particle is the sum of the log potentials along its path. The key of the
    noise stays with the row: no row takes a step twice, so a copy needs no new key.

    Attributes:
        key: (runs, 2), from which the draws of selection derive.
        selected: float64, each particle's first tally when its run last selected.
        log_norm: float64, for each run the sum of log(mean weight) over its selections.
        selections: int64, how many each run has made.
        discarded: int8, 1 for a run that has met a weight of zero.
        fault: int32, the step at which a run first met a weight that is NaN or infinite, or 0.
    """

    replicas: Replicas
    size: int
    key: Tensor
    selected: Tensor
    log_norm: Tensor
    selections: Tensor
    discarded: Tensor
    fault: Tensor
    step: int = 0

    @staticmethod
    def of(replicas: Replicas, key: Tensor) -> "Swarm":
        """The swarm of replicas that have not moved yet."""
        runs = len(key)
        return Swarm(
            replicas,
            size=len(replicas) // runs,
            key=key.contiguous(),
            selected=key.new_zeros(len(replicas), dtype=torch.float64),
            log_norm=key.new_zeros(runs, dtype=torch.float64),
            selections=key.new_zeros(runs, dtype=torch.int64),
            discarded=key.new_zeros(runs, dtype=torch.int8),
            fault=key.new_zeros(runs, dtype=torch.int32),
        )

    def log_weights(self) -> Tensor:
        """(runs, size): Σ exp(log weight) f(path) over a run is unbiased for E f(path)."""
        offset = self.log_norm - math.log(self.size)
        return offset[:, None] - self.selected.view(-1, self.size)

    def inherited(self) -> dict[str, Tensor]:
        """The columns of `replicas` that a copy takes from its parent."""
        names = ("state", "tally", "origin") + (("frame",) if self.replicas.frames else ())
        return {name: getattr(self.replicas, name) for name in names}


def select(swarm: Swarm, scheme: str, threshold: float) -> None:
    """`Engine.select`, for any device. The host does not wait for the device."""
    replicas, size = swarm.replicas, swarm.size
    logs = (replicas.tally[:, 0] - swarm.selected).view(-1, size)
    smallest, largest = logs.amin(1), logs.amax(1)
    swarm.discarded |= smallest == -math.inf
    swarm.fault.masked_fill_(~(largest < math.inf) & (swarm.fault == 0), swarm.step)

    # A run that has failed keeps its rows, for the error message.
    sound = largest.isfinite() & (replicas.status.view(-1, size).amax(1) == 0)
    weights = torch.where(sound[:, None], logs - largest[:, None], 0).exp_()
    total, squares = resampling.row_sums(weights), resampling.row_sums(weights**2)
    due = sound & (total**2 < threshold * size * squares)
    if due.device.type == "cpu" and not due.numpy().any():
        return

    parents = resampling.parents(weights * (size / total)[:, None], swarm.key, swarm.step, scheme)
    rows = torch.arange(len(replicas), device=due.device).view(-1, size)
    rows = torch.where(due[:, None], parents + rows[:, :1], rows).flatten()
    for name, column in swarm.inherited().items():
        setattr(replicas, name, column.index_select(0, rows))
    now, before = replicas.tally[:, 0].view(-1, size), swarm.selected.view(-1, size)
    swarm.selected = torch.where(due[:, None], now, before).flatten()
    swarm.log_norm += torch.where(due, largest + (total / size).log(), 0)
    swarm.selections += due
