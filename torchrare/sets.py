"""Common shapes for the sets A and B. Each maps states, (n, *shape), to booleans, (n,)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.constants import like
from torchrare.errors import TorchrareError
from torchrare.problems import StateFunction


def ball(center: Any, radius: float, *, of: StateFunction | None = None) -> StateFunction:
    """The states x with |x - center| <= radius, or |of(x) - center| <= radius."""
    middle = check.numbers_tensor("center", center).reshape(-1)
    squared = check.positive("radius", radius) ** 2
    if of is not None:
        check.function("of", of)

    def inside(x: Tensor) -> Tensor:
        points = _coordinates(x, of, middle, "center")
        return ((points - like(middle, points)) ** 2).sum(1) <= squared

    return inside


def half_space(normal: Any, offset: float, *, of: StateFunction | None = None) -> StateFunction:
    """The states x with normal . x >= offset, or normal . of(x) >= offset."""
    direction = check.numbers_tensor("normal", normal).reshape(-1)
    threshold = check.real("offset", offset)
    if of is not None:
        check.function("of", of)
    if not direction.any():
        raise TorchrareError("normal is zero. Give the direction that points into the set.")

    def inside(x: Tensor) -> Tensor:
        points = _coordinates(x, of, direction, "normal")
        return (points * like(direction, points)).sum(1) >= threshold

    return inside


def interval(
    variable: StateFunction,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    period: float | None = None,
) -> StateFunction:
    """The states x with low <= variable(x) <= high.

    With a `period`, the interval is the arc that goes up from `low` to `high`, so
    `interval(angle, 3.0, -3.0, period=2 * math.pi)` is the short arc through pi.
    """
    check.function("variable", variable)
    low, high = check.real("low", low), check.real("high", high)
    if period is None:
        if low > high:
            raise TorchrareError(
                f"low ({low}) is above high ({high}). Swap them, or give period= for an angle."
            )

        def between(x: Tensor) -> Tensor:
            value = check.per_state("variable", variable(x), x)
            return (value >= low) & (value <= high)

        return between

    turn = check.positive("period", period)
    if not math.isfinite(high - low):
        raise TorchrareError("A periodic interval needs both low and high.")
    width = turn if high - low >= turn else (high - low) % turn

    def on_arc(x: Tensor) -> Tensor:
        value = check.per_state("variable", variable(x), x)
        return torch.remainder(value - low, turn) <= width

    return on_arc


def _coordinates(x: Tensor, of: StateFunction | None, vector: Tensor, name: str) -> Tensor:
    points = x if of is None else of(x)
    if not isinstance(points, Tensor) or points.shape[:1] != x.shape[:1]:
        raise TorchrareError(
            "of must return a tensor with one row of coordinates per state, such as x[:, :2]."
        )
    points = points.unsqueeze(-1).flatten(1)
    if not points.is_floating_point():  # Or else the center would be rounded to match.
        points = points.to(x.dtype)
    if points.shape[1] != len(vector):
        raise TorchrareError(
            f"{name} has {len(vector)} coordinates, but a state has {points.shape[1]}. "
            "Make them match, or pick the coordinates with of=, such as of=lambda x: x[:, :2]."
        )
    return points
