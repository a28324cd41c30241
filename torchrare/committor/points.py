"""States together with the step at which they were seen."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Points:
    """States, (n, *shape), and the int64 index of the step at each, (n,)."""

    states: Tensor
    index: Tensor

    @staticmethod
    def at_start(states: Tensor) -> "Points":
        """`states`, all at step 0."""
        return Points(states, states.new_zeros(len(states), dtype=torch.int64))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: Tensor | slice) -> "Points":
        return Points(self.states[chosen], self.index[chosen])

    def __add__(self, other: "Points") -> "Points":
        return Points(torch.cat([self.states, other.states]), torch.cat([self.index, other.index]))

    def to(self, device: torch.device) -> "Points":
        """The same points on `device`."""
        return Points(self.states.to(device), self.index.to(device))
