"""The state of some runs of interacting particles."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrare.engine.frames import Frames
from torchrare.engine.replicas import Replicas
from torchrare.storage.codec import stored_as


@stored_as("Generation")
@dataclass(eq=False)
class Generation:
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
    def of(
        state: Tensor, tallies: int, runs: range, key: Tensor, row_key: Tensor, thin: int | None
    ) -> "Generation":
        """The generation at step 0. It takes over `state`, which must be contiguous.

        A particle's key is that of its run, (runs, 2), xor that of its row in the run, (size, 2).
        Deriving each one apart would cost as much as several steps.
        """
        rows = torch.arange(len(state), dtype=torch.int32, device=key.device)
        size = len(row_key)
        keys = key.contiguous().view(torch.int64) ^ row_key.view(torch.int64)[:, 0]
        run = torch.arange(runs.start, runs.stop, dtype=torch.int32, device=key.device)
        replicas = Replicas(
            state=state,
            tally=rows.new_zeros((len(rows), tallies), dtype=torch.float64),
            clock=torch.zeros_like(rows),
            level=state.new_zeros(len(rows)),
            status=torch.zeros_like(rows, dtype=torch.int8),
            key=keys.view(torch.int32).view(-1, 2),
            run=run[:, None].expand(-1, size).flatten().contiguous(),
            origin=rows,
            frame=torch.full_like(rows, -1) if thin is None else rows.clone(),
            frames=None if thin is None else Frames.of_starts(state, thin),
        )
        return Generation(
            replicas,
            size,
            key=key.contiguous(),
            selected=key.new_zeros(len(rows), dtype=torch.float64),
            log_norm=key.new_zeros(len(runs), dtype=torch.float64),
            selections=key.new_zeros(len(runs), dtype=torch.int64),
            discarded=key.new_zeros(len(runs), dtype=torch.int8),
            fault=key.new_zeros(len(runs), dtype=torch.int32),
        )

    def log_weights(self) -> Tensor:
        """(runs, size): Σ exp(log weight) f(path) over a run is unbiased for E f(path)."""
        offset = self.log_norm - math.log(self.size)
        return offset[:, None] - self.selected.view(-1, self.size)

    def inherited(self) -> dict[str, Tensor]:
        """The columns of `replicas` that a copy takes from its parent."""
        names = ("state", "tally", "origin") + (("frame",) if self.replicas.frames else ())
        return {name: getattr(self.replicas, name) for name in names}

    def inherit(self, parents: Tensor, due: Tensor) -> None:
        """In the runs that are `due`, replace the particles by copies of `parents`, of weight 1."""
        replicas, size = self.replicas, self.size
        rows = torch.arange(len(replicas), device=due.device).view(-1, size)
        rows = torch.where(due[:, None], parents + rows[:, :1], rows).flatten()
        for name, column in self.inherited().items():
            setattr(replicas, name, column.index_select(0, rows))
        now, before = replicas.tally[:, 0].view(-1, size), self.selected.view(-1, size)
        self.selected = torch.where(due[:, None], now, before).flatten()

    def check_weights(self, smallest: Tensor, largest: Tensor) -> Tensor:
        """Note zeros and faults from the range of each run's log weights. Say which can select.

        A run that has failed keeps its rows, for the error message.
        """
        self.discarded |= smallest == -math.inf
        self.fault.masked_fill_(~(largest < math.inf) & (self.fault == 0), self.step)
        return largest.isfinite() & (self.replicas.status.view(-1, self.size).amax(1) == 0)
