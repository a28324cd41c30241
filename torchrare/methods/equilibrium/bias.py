"""A bias on one or two axes: a spline that cancels the free energy, between soft walls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from torchrare.methods.equilibrium.axes import Axis, place_of, unit_axis, wrapped
from torchrare.storage.codec import stored_as

CELLS = {1: 48, 2: 28}  # On each axis, by the number of axes.
_LARGEST_CORRECTION, _CORRECTED_SHARE = 2.5, 0.8  # Whole corrections overshoot, and then swing.
_BASIN_CELLS = 8  # An unflattened basin may hold as many walkers as this many flattened cells.
_SPARED = 1.5  # In kT. It saves a third of the walkers' steps, and slows round trips by a fifth.
_FINEST, _EDGE = 2.0, 3.0  # In steps: the smallest detail of a bias, and the width of its edge.


@stored_as("equilibrium.Bias")
@dataclass(frozen=True, eq=False)
class Bias:
    """An energy in kT that is added to the potential. Tensors are float64, on the CPU.

    Attributes:
        table: Its value at the centre of each cell. It is level beyond the last ones.
        dips: The depth of the wells that it leaves unfilled.
        flattened: The cells in which it cancels the free energy, apart from those.
        walls: The places between which walkers are kept, (axes, 2).
        bottoms: The cells in which the equilibrium of A, and of B, is densest, (2, axes).
    """

    axes: list[Axis]
    table: Tensor
    dips: Tensor
    flattened: Tensor
    walls: Tensor
    bottoms: Tensor

    @staticmethod
    def level(axes: Sequence[Axis]) -> "Bias":
        """No bias at all."""
        table = torch.zeros([axis.cells for axis in axes], dtype=torch.float64, device="cpu")
        walls = table.new_tensor([[-1e30, 1e30]] * len(axes))
        return Bias(
            list(axes), table, table, table == 0, walls, table.new_zeros(2, len(axes)).long()
        )

    @property
    def length(self) -> float:
        """The steps in which a walker would fly across: the unit of every run's length."""
        return max(32.0, math.hypot(*(axis.length for axis in self.axes)))

    @property
    def barrier(self) -> float:
        """The height of the pass between A and B, above the lower of them."""
        return self.pass_level + float(self.table.max())

    @property
    def pass_level(self) -> float:
        """Minus the bias at the lowest pass between the bottoms of A and B."""
        return float(flood(-self.table, self.bottoms[0], self.axes)[tuple(self.bottoms[1])])

    @property
    def beyond_pass(self) -> Tensor:
        """The cells of a single axis that lie on B's side of the pass."""
        from_a, from_b = (flood(-self.table, bottom, self.axes) for bottom in self.bottoms)
        gaps = (torch.arange(len(from_a), device="cpu") - self.bottoms).abs()
        return from_a + 1e-9 * gaps[0] >= from_b + 1e-9 * gaps[1]

    def interior(self, dims: int, margin: bool = True) -> Tensor:
        """The flattened cells of the first `dims` axes.

        Args:
            margin: Whether to leave out a few steps at the edge, whose kink the steps misjudge.
        """
        axes = self.axes[:dims]
        cells = self.flattened.view(*self.flattened.shape[:dims], -1).any(-1)
        sizes = [1 + 2 * margin * math.ceil(_EDGE * axis.cells / axis.length) for axis in axes]
        modes = ["wrap" if axis.period else "constant" for axis in axes]
        return torch.from_numpy(scipy.ndimage.minimum_filter(cells.numpy(), sizes, mode=modes))

    def places(self, values: Tensor) -> Tensor:
        """The places of `values`, (..., axes)."""
        return torch.stack([axis.place(values[..., i]) for i, axis in enumerate(self.axes)], -1)

    def cells(self, values: Tensor) -> Tensor:
        """The index of the nearest cell in the flattened table, (...)."""
        index = values.new_zeros(values.shape[:-1], dtype=torch.int64)
        for i, axis in enumerate(self.axes):
            index = index * axis.cells + axis.cell(values[..., i])
        return index

    def on(self, axes: Sequence[Axis]) -> Tensor:
        """The table at the centres of the cells of other `axes`."""
        centres = torch.arange(axes[0].cells, dtype=torch.float64, device="cpu") + 0.5
        own = [old.place(new.value(centres)) for old, new in zip(self.axes, axes, strict=True)]
        places = [place.clamp(0, len(centres)) for place in torch.meshgrid(own, indexing="ij")]
        indices, weights = stencil(places, len(centres))
        return (padded(self.table, self.axes).flatten()[indices] * weights).sum(-1)

    def counts(self, values: Tensor) -> Tensor:
        """How many of `values`, (n, axes), lie in each cell. Those beyond the axes are left out."""
        places = self.places(values)
        within = ((places >= 0) & (places <= self.axes[0].cells)).all(-1)
        found = torch.bincount(self.cells(values[within]), minlength=self.table.numel())
        return found.view_as(self.table).double()

    def excess(self, values: Tensor) -> Tensor:
        """By how many kT each cell was visited more than a typical flattened one."""
        inside = self.flattened * (self.dips < 0.5).double()
        counts = blur(self.counts(values) * inside, self.axes) / blur(inside, self.axes)
        typical = counts[inside > 0].median() + 1
        excess = extended(((counts + 1) / typical).log(), inside > 0)
        if len(self.axes) > 1 or self.axes[0].period:
            return excess
        # The basin behind each end is not flattened, but must not hold most of the walkers.
        cell, index = self.cells(values), torch.arange(len(excess), device="cpu")
        first, last = self.flattened.nonzero()[[0, -1], 0]
        for behind, own in ((cell <= first, index <= first), (cell >= last, index >= last)):
            crowding = (behind.sum() / (_BASIN_CELLS * typical)).log()
            excess = torch.where(own, torch.maximum(excess, crowding), excess)
        return excess

    def corrected(self, values: Tensor) -> "Bias":
        """A bias under which the walkers that visited `values` would spread more evenly."""
        change = self.excess(values).clamp(-_LARGEST_CORRECTION, _LARGEST_CORRECTION)
        change = replace(self, table=change).smoothed().table
        table = self.table + _CORRECTED_SHARE * change
        return replace(self, table=table - table.max())

    def sparing_b(self) -> "Bias":
        """A bias under which the way from the pass to B, on a line, leads a little uphill.

        The time from A is a ratio of the mass in A to that at the pass, and gains nothing from the
        steps that walkers spend on B's side. They go there enough for the time back, and the tests.
        """
        way = (self.beyond_pass & self.flattened).double()
        if self.axes[0].period or not way.any():
            return self
        rising = self.bottoms[1, 0] > self.bottoms[0, 0]
        share = (way.cumsum(0) if rising else way.flip(0).cumsum(0).flip(0)) / way.sum()
        rise = _SPARED * blur(share, self.axes, _EDGE * self.axes[0].cells / self.axes[0].length)
        return replace(self, table=self.table + rise)

    def smoothed(self, steps: float = _FINEST) -> "Bias":
        """Without the details that a walker would pass in so many `steps`, and so not feel."""
        widths = [steps * axis.cells / axis.length for axis in self.axes]
        once = blur(self.table, self.axes, widths)
        # Adding back the blur of what was lost keeps the height and the curvature of a barrier.
        table = once + blur(self.table - once, self.axes, widths)
        return replace(self, table=table - table.max())


class BiasEnergy(nn.Module):
    """Evaluates a `Bias`. Its tables are parameters, so a kernel takes a new one at no cost."""

    def __init__(self, periods: Sequence[float], like: Tensor) -> None:
        super().__init__()
        self.periods, self.cells = list(periods), CELLS[len(periods)]
        level = Bias.level([unit_axis(self.cells, period) for period in periods])
        self.knots, self.pieces, self.table, self.walls = (
            nn.Parameter(table.to(like), requires_grad=False) for table in _tables(level)
        )

    def load(self, bias: Bias) -> None:
        """Hold `bias` from now on."""
        for parameter, table in zip(self.parameters(), _tables(bias), strict=True):
            parameter.copy_(table)

    def places(self, values: Sequence[Tensor]) -> list[Tensor]:
        """The place on each axis."""
        return [
            place_of(value, self.knots[i], self.pieces[i], self.periods[i])
            for i, value in enumerate(values)
        ]

    def spline(self, places: Sequence[Tensor]) -> Tensor:
        """The bias, apart from its walls."""
        indices, weights = stencil([place.clamp(0, self.cells) for place in places], self.cells)
        return (self.table[indices] * weights).sum(-1)

    def beyond_walls(self, places: Sequence[Tensor]) -> Tensor:
        """The squared distance beyond the walls."""
        low, high = self.walls.unbind(1)
        inside = [torch.minimum(torch.maximum(u, low[i]), high[i]) for i, u in enumerate(places)]
        return self.squared_distance(places, inside)

    def squared_distance(self, places: Sequence[Tensor], others: Sequence[Tensor]) -> Tensor:
        """In cells."""
        gaps = zip(places, others, self.periods, strict=True)
        squares = [wrapped(u - v, self.cells if period else 0) ** 2 for u, v, period in gaps]
        return sum(squares[1:], squares[0])


def stencil(
    places: Sequence[Tensor], cells: int, derivative: int | None = None
) -> tuple[Tensor, Tensor]:
    """The indices in a `padded` table, and their weights in its quadratic B-spline, (n, 3^axes).

    Args:
        derivative: The axis along which to differentiate.
    """
    factors = []
    for axis, place in enumerate(places):
        cell = place.detach().floor().nan_to_num(0).clamp(0, cells - 1)
        t = place - cell
        if axis == derivative:
            weights = [t - 1, 1 - 2 * t, t]
        else:
            weights = [(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t * t / 2]
        stride = (cells + 2) ** (len(places) - 1 - axis)
        factors.append([((cell.int() + k) * stride, weights[k]) for k in range(3)])
    terms = [tuple(zip(*corner, strict=True)) for corner in product(*factors)]
    return (
        torch.stack([sum(index[1:], index[0]) for index, _ in terms], -1),
        torch.stack([math.prod(weight[1:], start=weight[0]) for _, weight in terms], -1),
    )


def padded(table: Tensor, axes: Sequence[Axis]) -> Tensor:
    """`table` with one more cell at each end of each axis."""
    for dim, axis in enumerate(axes):
        index = torch.arange(-1, axis.cells + 1, device="cpu")
        index = index % axis.cells if axis.period else index.clamp(0, axis.cells - 1)
        table = table.index_select(dim, index)
    return table


def flood(heights: Tensor, source: Tensor, axes: Sequence[Axis]) -> Tensor:
    """The level to which water poured in at the cell `source` must rise to reach each cell."""
    level = np.full(heights.shape, np.inf)
    level[tuple(source.tolist())] = heights[tuple(source)]
    while True:
        risen = np.maximum(
            heights.numpy(), scipy.ndimage.minimum_filter(level, 3, mode=_modes(axes))
        )
        if (risen == level).all():
            return torch.from_numpy(level)
        level = risen


def blur(table: Tensor, axes: Sequence[Axis], cells: float | list[float] = 0.7) -> Tensor:
    """`table`, smoothed over some `cells`."""
    return torch.from_numpy(scipy.ndimage.gaussian_filter(table.numpy(), cells, mode=_modes(axes)))


def extended(table: Tensor, known: Tensor) -> Tensor:
    """`table`, with the nearest `known` value in every other cell."""
    nearest = scipy.ndimage.distance_transform_edt(~known.numpy(), return_indices=True)[1]
    return table[tuple(torch.from_numpy(nearest).long())]


def _modes(axes: Sequence[Axis]) -> list[str]:
    return ["wrap" if axis.period else "nearest" for axis in axes]


def _tables(bias: Bias) -> list[Tensor]:
    knots, pieces = (
        torch.stack([getattr(axis, name) for axis in bias.axes]) for name in ("knots", "pieces")
    )
    return [knots, pieces, padded(bias.table, bias.axes).flatten(), bias.walls]
