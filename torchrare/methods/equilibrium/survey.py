"""What umbrella windows have seen of the free energy, and the bias that follows from it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrare.methods.equilibrium.bias import Bias, blur, extended, flood
from torchrare.methods.equilibrium.walker import Snapshots

HIGHEST = 60.0  # The highest barrier that is looked for, and the deepest basin, in kT.
OPEN_MARGIN, _CLOSED_MARGIN = 0.35, 0.05  # Shares of an axis that lie beyond the known states.
# In kT: how far windows go up the back of a basin and above the pass, and a profile at least.
_BEYOND_BOTTOM, _ABOVE_PASS, _LEAST_DEPTH = 3.0, 4.0, 12.0
_RIM = 4.0  # In kT: flattened beyond the depth of a profile, since its edge is not reported.
_UNFILLED = 3.0  # A well of so many kT holds walkers for about as long as a crossing takes.


@dataclass(frozen=True)
class Survey:
    """What windows have seen of a grid. The energy is 0 at the lowest cell that they visited."""

    grid: Bias
    energy: Tensor
    frames: Snapshots
    cells: Tensor
    visited: Tensor

    @staticmethod
    def of(grid: Bias, energy: Tensor, frames: Snapshots) -> "Survey":
        cells = grid.cells(frames["value"])
        visited = torch.bincount(cells, minlength=energy.numel()).view_as(energy) > 0
        return Survey(grid, energy - energy[visited].min(), frames, cells, visited)

    @property
    def joined(self) -> bool:
        return all((self.frames["side"] == side).any() for side in (-2, 2))

    def bottoms(self) -> Tensor:
        """The cell that holds most of the equilibrium of A, and of B."""
        size, found = self.energy.numel(), []
        counts = torch.bincount(self.cells, minlength=size).clamp(min=1)
        for side in (-2, 2):
            inside = torch.bincount(self.cells[self.frames["side"] == side], minlength=size)
            best = ((inside / counts).log() - self.energy.flatten()).argmax()
            found.append(torch.stack(torch.unravel_index(best, self.energy.shape)))
        return torch.stack(found)

    def pass_level(self) -> float:
        """The energy of the lowest pass between the bottoms, near visited cells if it can be."""
        first, second = self.bottoms()
        near = blur(self.visited.double(), self.grid.axes) > 0.05
        levels = (
            float(flood(heights, first, self.grid.axes)[tuple(second)])
            for heights in (self.energy.masked_fill(~near, math.inf), self.energy)
        )
        return next(level for level in levels if level < math.inf)

    def ceiling(self, whole: bool, depth: float | None) -> float:
        """The highest energy to flatten."""
        ceiling = self.pass_level() + _ABOVE_PASS
        return max(ceiling, (_LEAST_DEPTH if depth is None else depth) + _RIM) if whole else ceiling

    def wanted(self, whole: bool, depth: float | None) -> Tensor:
        """The cells that the next windows should cover."""
        # A set on a slope that never ends is followed only so far down.
        not_too_deep = self.energy > self.pass_level() - HIGHEST
        if whole or self.grid.axes[0].period:
            return (self.energy < self.ceiling(whole, depth)) & not_too_deep
        between = _between(self.bottoms(), len(self.energy))
        near_bottom = self.energy < extended(self.energy, between) + _BEYOND_BOTTOM
        return (between | near_bottom) & not_too_deep

    def margins(self, wanted: Tensor) -> list[tuple[float, float]]:
        """Wide ones beyond the ends of each axis at which wanted cells are the last visited."""
        found = []
        for every, some in zip(
            self.visited.nonzero().T, (self.visited & wanted).nonzero().T, strict=True
        ):
            is_open = (some.min() == every.min(), some.max() == every.max())
            low, high = (OPEN_MARGIN if end else _CLOSED_MARGIN for end in is_open)
            found.append((low, high))
        return found

    def flattening_all(self, depth: float | None) -> Bias:
        """The bias that flattens all below the ceiling."""
        axes, ceiling = self.grid.axes, self.ceiling(True, depth)
        near = blur(self.visited.double(), axes) > 0.2
        flattened = (self.energy < ceiling) & (near | self.visited)
        table = -self.energy.masked_fill(~flattened, ceiling)
        table = table if len(axes) > 1 else extended(table, flattened | self.visited)
        return replace(self.grid, table=table, flattened=flattened, bottoms=self.bottoms())

    def flattening_way(self, bottoms: Tensor) -> Bias:
        """The bias that flattens a single axis between the `bottoms`, either way round.

        A shallow well on the way is left as it is. It may lie in one channel only, and what filled
        it would be a barrier in the others.
        """
        if self.grid.axes[0].period:
            return replace(self.flattening_all(0.0), bottoms=bottoms)
        flattened = _between(bottoms, len(self.energy))
        energy = extended(self.energy, flattened)
        rims = torch.minimum(energy.cummax(0).values, energy.flip(0).cummax(0).values.flip(0))
        dips = (rims - energy).clamp(max=_UNFILLED)
        return replace(
            self.grid, table=-energy - dips, dips=dips, flattened=flattened, bottoms=bottoms
        )


def _between(bottoms: Tensor, cells: int) -> Tensor:
    low, high = bottoms[:, 0].sort().values
    index = torch.arange(cells, device="cpu")
    return (index >= low) & (index <= high)
