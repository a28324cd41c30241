"""A variable measured in the steps that it takes to move, and divided into equal cells.

On such an axis one spring and one cell size suit the whole range, however the variable is scaled.
"""

from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from torchrare.storage.codec import stored_as

KNOTS = 33
_GROUPS = 24  # The speed is measured in this many groups of states, and smoothed over a few.
_ONE_SIGMA = 0.683  # This quantile of a speed is its RMS, but ignores a walker that is blowing up.
_MOST_SPEEDING = 2.0  # The logarithm of the factor by which a speed is extrapolated.


@stored_as("equilibrium.Axis")
@dataclass(frozen=True, eq=False)
class Axis:
    """A smooth, rising map from the values of a variable to places between 0 and `cells`.

    Attributes:
        knots: The values between its pieces, (KNOTS,).
        pieces: The origin and four coefficients of each cubic, (KNOTS + 1, 5). The outer two are
            straight lines.
        period: That of the variable, or 0.
        length: The steps in which the variable would cross the axis at its thermal speed.
    """

    knots: Tensor
    pieces: Tensor
    cells: int
    period: float
    length: float

    def place(self, values: Tensor) -> Tensor:
        """The place of each of `values`."""
        return place_of(values.double(), self.knots, self.pieces, self.period)

    def stretch(self, values: Tensor) -> Tensor:
        """The derivative of `place`."""
        t, (_, linear, square, cube) = _locate(
            values.double(), self.knots, self.pieces, self.period
        )
        return linear + t * (2 * square + 3 * t * cube)

    def value(self, places: Tensor) -> Tensor:
        """The inverse of `place`, between the ends of the axis."""
        fine = _subdivided(self.knots.numpy(), 32)
        at = place_of(torch.from_numpy(fine), self.knots, self.pieces, 0.0)
        return torch.from_numpy(np.interp(places.numpy(), at.numpy(), fine))

    def cell(self, values: Tensor) -> Tensor:
        """The nearest cell to each of `values`."""
        return self.place(values).floor().clamp(0, self.cells - 1).long()


def place_of(values: Tensor, knots: Tensor, pieces: Tensor, period: float) -> Tensor:
    """`Axis.place`, on tables that a kernel may hold."""
    t, (constant, linear, square, cube) = _locate(values, knots, pieces, period)
    return constant + t * (linear + t * (square + t * cube))


def wrapped(differences: Tensor, period: float) -> Tensor:
    """The shortest way round, if there is a `period`."""
    return differences - period * torch.round(differences / period) if period else differences


def measure_axis(
    values: Tensor, moves: Tensor, cells: int, period: float, margins: tuple[float, float]
) -> Axis:
    """The axis that spans `values`, at which one step changed the variable by `moves`.

    Args:
        margins: Room to leave below and above the values, as shares of their span.
    """
    points = values.double().numpy()
    points = (points + period / 2) % period - period / 2 if period else points
    order = np.argsort(points)
    groups = np.array_split(order, min(_GROUPS, max(1, len(order) // 8)))
    middles = np.array([np.median(points[group]) for group in groups])
    speeds = np.array([np.quantile(moves.double().numpy()[group], _ONE_SIGMA) for group in groups])
    floor = 1e-15 * speeds.max() + 1e-150
    log_speed = scipy.ndimage.gaussian_filter1d(np.log(speeds + floor), 1.0, mode="nearest")

    low, high = (-period / 2, period / 2) if period else (points.min(), points.max())
    high = max(high, low + np.exp(log_speed[-1]))
    fine = _subdivided(np.unique([low, *middles, high]), 16)
    speed = np.exp(np.interp(fine, middles, log_speed, period=period or None))
    steps = np.concatenate([[0], np.cumsum(np.diff(fine) * 2 / (speed[1:] + speed[:-1]))])
    if not period:
        below, above = (np.linspace(0, max(share * steps[-1], 1e-3), 9)[1:] for share in margins)
        lower = low - _beyond(below, -middles[::-1], np.exp(log_speed[::-1]))
        upper = high + _beyond(above, middles, np.exp(log_speed))
        fine = np.concatenate([lower[::-1], fine, upper])
        steps = np.concatenate([-below[::-1], steps, steps[-1] + above]) + below[-1]

    knots = np.interp(np.linspace(0, steps[-1], KNOTS), steps, fine)
    return Axis(*_monotone_cubics(knots, cells, period), cells, period, float(steps[-1]))


def unit_axis(cells: int, period: float) -> Axis:
    """An axis for walkers that feel no bias."""
    knots = np.linspace(-0.5, 0.5, KNOTS) * (period or 1.0)
    return Axis(*_monotone_cubics(knots, cells, period), cells, period, 1.0)


def _beyond(steps: np.ndarray, values: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """How far the variable goes past the last of `values`, if its speed keeps rising as it did."""
    back = max(0, len(values) - 6)
    rate = (speeds[-1] - speeds[back]) / max(values[-1] - values[back], 1e-300)
    rate = np.clip(rate, 1e-9 / steps[-1], _MOST_SPEEDING / steps[-1])
    return speeds[-1] * np.expm1(rate * steps) / rate


def _monotone_cubics(knots: np.ndarray, cells: int, period: float) -> tuple[Tensor, Tensor]:
    gaps, rise = np.diff(knots), cells / (KNOTS - 1)
    secants = rise / gaps
    outer = (secants[-1], secants[0]) if period else (secants[0], secants[-1])
    around = np.concatenate([[outer[0]], secants, [outer[1]]])
    slopes = 2 / (1 / around[1:] + 1 / around[:-1])  # A harmonic mean keeps the cubics rising.
    places = rise * np.arange(KNOTS)
    inner = scipy.interpolate.CubicHermiteSpline(knots, places, slopes).c[::-1].T
    first, last = ([knots[end], places[end], slopes[end], 0, 0] for end in (0, -1))
    pieces = np.vstack([first, np.column_stack([knots[:-1], inner]), last])
    return torch.from_numpy(knots), torch.from_numpy(pieces)


def _locate(
    values: Tensor, knots: Tensor, pieces: Tensor, period: float
) -> tuple[Tensor, list[Tensor]]:
    """The offset of each value in its piece, and the coefficients of that piece."""
    values = wrapped(values, period)
    origin, *coefficients = pieces[torch.bucketize(values.detach().contiguous(), knots)].unbind(-1)
    return values - origin, coefficients


def _subdivided(points: np.ndarray, parts: int) -> np.ndarray:
    return np.interp(np.arange((len(points) - 1) * parts + 1) / parts, range(len(points)), points)
