"""Weighted paths, as methods return them."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrare.storage.codec import stored_as


@stored_as("Paths")
@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """A weighted sample of the paths on which the event happens. `paths[i]` is (frames, *shape).

    Attributes:
        states: The frames of all paths, one path after another, (total frames, *shape).
        steps: The index of the step at each frame, (total frames,).
        lengths: The number of frames in each path, (paths,).
        log_weights: The logarithm of each path's share of its run's estimate, float64, (paths,).
        runs: The run that each path comes from, (paths,).
        dt: The time that one step lasts.
    """

    states: Tensor
    steps: Tensor
    lengths: Tensor
    log_weights: Tensor
    runs: Tensor
    dt: float

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: int) -> Tensor:
        return self.states[self._frames(index)]

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.states.split(self.lengths.tolist()) if len(self) else ())

    def __repr__(self) -> str:
        return f"Paths({len(self)} paths, {len(self.states)} frames)"

    @property
    def weights(self) -> Tensor:
        """Weights that sum to 1 over all runs: use them in every average over paths."""
        return torch.softmax(self.log_weights, 0)

    @property
    def durations(self) -> Tensor:
        """The time from the start to the last frame of each path."""
        return self.steps[self.lengths.cumsum(0) - 1].double() * self.dt

    def times(self, index: int) -> Tensor:
        """The time at each frame of one path."""
        return self.steps[self._frames(index)].double() * self.dt

    def _frames(self, index: int) -> slice:
        position = range(len(self))[index]
        first = int(self.lengths[:position].sum())
        return slice(first, first + int(self.lengths[position]))
