"""Cubic splines on even grids, as one polynomial for each cell."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from torch import Tensor


def patches(values: np.ndarray, periodic: bool) -> np.ndarray:
    """The spline through `values`, natural or periodic along every axis: (4^axes, cells).

    Powers, highest first, and cells both run in row-major order. On a periodic axis the last
    value repeats the first.
    """
    axes = values.ndim
    for _ in range(axes):  # Each turn replaces the first axis by two at the end: powers and cells.
        if periodic:
            values = np.concatenate([values[:-1], values[:1]])
        ends = "periodic" if periodic else "natural"
        spline = CubicSpline(np.arange(len(values)), values, bc_type=ends)
        values = np.moveaxis(spline.c, (0, 1), (-2, -1))
    powers, cells = range(0, 2 * axes, 2), range(1, 2 * axes, 2)
    return values.transpose(*powers, *cells).reshape(4**axes, -1)


def evaluate(table: Tensor, cell: Tensor, fractions: Sequence[Tensor]) -> Tensor:
    """The polynomial in column `cell` of `table`, at a fraction of the cell along each axis."""
    index = cell.long().clamp(0, table.shape[1] - 1)  # NaN then shows in the value, by `fractions`.
    terms = [row[index] for row in table.unbind(0)]
    for u in reversed(fractions):
        fours = (terms[start : start + 4] for start in range(0, len(terms), 4))
        terms = [((a * u + b) * u + c) * u + d for a, b, c, d in fours]
    return terms[0]
