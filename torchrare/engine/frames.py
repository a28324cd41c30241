"""Whole paths, stored as a tree of frames so that clones share their ancestors' past."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrare.engine import memory
from torchrare.storage.codec import stored_as


@stored_as("Frames")
@dataclass(eq=False)
class Frames:
    """The states at every `thin`-th step of some paths.

    Attributes:
        state: (capacity, *shape), of which the first `used` rows are taken.
        previous: int32, the frame before each one on its path; -1 at a start and in free rows.
    """

    POOLS: ClassVar = ("state", "previous")  # Checkpoints hold only their used rows.

    state: Tensor
    previous: Tensor
    used: int
    thin: int

    @staticmethod
    def of_starts(starts: Tensor, thin: int) -> "Frames":
        """A store whose frame i is `starts[i]`."""
        previous = torch.full((len(starts),), -1, dtype=torch.int32, device=starts.device)
        return Frames(starts.clone(), previous, len(starts), thin)

    def has_room(self, rows: int) -> bool:
        return self.used + rows <= len(self.state)

    def make_room(self, rows: int, tips: Tensor, others: Sequence[Tensor] = ()) -> None:
        """Drop the frames that lead to none of `tips`, and leave at least `rows` rows free.

        Frames are renumbered, in `tips` and in `others` too.
        """
        kept = self._ancestry(tips).nonzero()[:, 0]
        renumber = self.previous.new_full((len(self.state) + 1,), -1)  # So that -1 maps to -1.
        renumber[kept] = torch.arange(len(kept), dtype=torch.int32, device=kept.device)
        capacity = 2 * len(kept) + max(rows, 2**22 // memory.row_bytes(self.state))
        memory.require(
            capacity * (memory.row_bytes(self.state) + 32),
            kept.device,
            "The stored paths",
            "Raise thin, or use fewer replicas.",
        )
        state = self.state.new_empty((capacity, *self.state.shape[1:]))
        torch.index_select(self.state, 0, kept, out=state[: len(kept)])
        previous = self.previous.new_full((capacity,), -1)
        previous[: len(kept)] = renumber[self.previous[kept]]
        self.state, self.previous, self.used = state, previous, len(kept)
        for index in (tips, *others):
            index.copy_(renumber[index])

    def append(self, state: Tensor, previous: Tensor) -> None:
        """Add frames, for which there must be room."""
        rows = slice(self.used, self.used + len(state))
        self.state[rows], self.previous[rows], self.used = state, previous, rows.stop

    def paths(self, tips: Tensor, ends: Tensor, clock: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The paths through the frames `tips` to the states `ends`, reached at the steps `clock`.

        Returns the `states`, `steps` and `lengths` of `Paths`.
        """
        stored = clock.long() // self.thin + 1
        lengths = stored + (clock % self.thin != 0)
        memory.require(
            int(lengths.sum()) * (memory.row_bytes(self.state) + 48),
            clock.device,
            "The reactive paths",
            "Raise thin, or use fewer replicas or runs.",
        )
        path = torch.repeat_interleave(lengths)
        last = lengths.cumsum(0) - 1
        position = torch.arange(len(path), device=path.device) - (last - lengths + 1)[path]
        frame, back = tips[path], (stored[path] - 1 - position).clamp(min=0)
        jump = self._links()
        while back.any():  # Go back by each binary digit of the distance in turn.
            frame = torch.where(back % 2 == 1, jump[frame], frame)
            jump, back = jump[jump], back // 2
        states, steps = self.state[frame], position * self.thin
        states[last], steps[last] = ends, clock.long()
        return states, steps, lengths

    def _links(self) -> Tensor:
        """`previous`, with a last entry that makes -1 lead to -1."""
        return torch.cat([self.previous[: self.used], self.previous.new_full((1,), -1)])

    def _ancestry(self, tips: Tensor) -> Tensor:
        jump = self._links()
        marked = torch.zeros_like(jump, dtype=torch.bool)
        marked[tips] = True
        while (jump >= 0).any():  # Each pass doubles the depth that is marked.
            marked[jump[marked]] = True
            jump = jump[jump]
        return marked[:-1]
