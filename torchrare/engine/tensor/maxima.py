"""The states at which paths set a new maximum of ξ, as one log in the order of their arrival."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrare.engine import memory
from torchrare.engine.replicas import Replicas
from torchrare.storage.codec import stored_as

COLUMNS = ("state", "tally", "clock", "level", "frame")  # What a clone takes from a maximum.


@stored_as("MaximaLog")
@dataclass(eq=False)
class MaximaLog:
    """The first `used` rows are maxima of the paths in the rows `owner` of the replicas.

    Entries of a killed path need no removal: they lie at or below every later level.
    """

    POOLS: ClassVar = ("owner", *COLUMNS)  # Checkpoints hold only their used rows.

    owner: Tensor
    state: Tensor
    tally: Tensor
    clock: Tensor
    level: Tensor
    frame: Tensor
    used: int

    @staticmethod
    def of_starts(replicas: Replicas) -> "MaximaLog":
        rows = torch.arange(len(replicas), device=replicas.state.device)
        columns = {name: getattr(replicas, name).clone() for name in COLUMNS}
        return MaximaLog(rows, used=len(rows), **columns)

    def append(self, **columns: Tensor) -> None:
        """Add entries, given as one tensor for `owner` and for each of `COLUMNS`."""
        end = self.used + len(columns["owner"])
        if end > len(self.owner):
            size = sum(memory.row_bytes(column) for column in columns.values())
            remedy = "Use fewer replicas."
            memory.require(2 * end * size, self.owner.device, "The branch points", remedy)
            for name in columns:
                setattr(self, name, memory.resized(getattr(self, name), 2 * end, self.used))
        for name, column in columns.items():
            getattr(self, name)[self.used : end] = column
        self.used = end

    def first_above(self, rows: Tensor, level: Tensor, total: int) -> Tensor:
        """The first entry above `level` of each path in `rows`, out of `total` paths."""
        threshold = level.new_full((total,), math.inf)
        threshold[rows] = level
        owner = self.owner[: self.used]
        above = (self.level[: self.used] > threshold.index_select(0, owner)).nonzero()[:, 0]
        first = rows.new_full((total,), self.used)
        return first.scatter_reduce_(0, owner.index_select(0, above), above, "amin")[rows]

    def counts_above(self, floor: Tensor, size: int) -> Tensor:
        """How many entries of each path lie above the `floor` of its run of `size` replicas."""
        counts = self.owner.new_zeros(size * len(floor))
        return counts.index_add_(0, self.owner[: self.used], self._is_above(floor, size).long())

    def prune(self, floor: Tensor, size: int) -> None:
        """Keep only what lies above the `floor` of its run, for runs of `size` replicas."""
        kept = self._is_above(floor, size).nonzero()[:, 0]
        for name in ("owner", *COLUMNS):
            column = getattr(self, name)
            column[: len(kept)] = column.index_select(0, kept)
        self.used = len(kept)

    def _is_above(self, floor: Tensor, size: int) -> Tensor:
        limit = floor.to(self.level.dtype).repeat_interleave(size, output_size=size * len(floor))
        return self.level[: self.used] > limit.index_select(0, self.owner[: self.used])
