"""What the plots share: colours, axes, labels, and numbers too small for a float."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from torchrare.errors import TorchrareError
from torchrare.results.estimates import Estimate

Array = NDArray[Any]

INK, GREY, BLUE, ORANGE = "#1d2530", "#8a94a1", "#1f63b5", "#d9661f"
SIZE = (5.4, 3.8)
_LABEL_WIDTH = 45  # In characters: what fits beside a figure of this height.
_LARGEST_LOG = math.log(1e250)


class NothingToDraw(TorchrareError):
    """The result lacks what a plot needs. The report leaves that plot out."""


def axes(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object) -> str:
    """A user's `text` as matplotlib must be given it to show it as it is."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def with_unit(label: str, unit: str) -> str:
    """The label of an axis, on several lines if one would run off the figure."""
    return textwrap.fill(plain(f"{label} ({unit})" if unit else label), _LABEL_WIDTH)


def quantity_label(result: Estimate) -> str:
    return with_unit(result.quantity, result.time_unit if result.quantity == "time" else "")


def checked(result: Any) -> Estimate:
    if not isinstance(result, Estimate):
        raise TorchrareError(
            f"This takes the Estimate that a method returned, but got a {type(result).__name__}."
        )
    return result


def columns(result: Estimate, names: tuple[str, ...], source: str) -> list[Array]:
    """The named arrays of `result`. `source` says which results have them."""
    if not all(len(checked(result).arrays.get(name, ())) for name in names):
        raise NothingToDraw(f"This result of {result.method} has no {names[0]!r}. {source}")
    return [result.arrays[name].double().numpy() for name in names]


class LogAxis:
    """The vertical axis for numbers given by their logarithms.

    It is an ordinary logarithmic axis, so that users can draw on it, unless the numbers would
    underflow. It then shows their base-10 logarithms.
    """

    def __init__(self, ax: Axes, logs: Array, label: str) -> None:
        finite = logs[np.isfinite(logs)]
        self._ordinary = not len(finite) or np.abs(finite).max() < _LARGEST_LOG
        ax.set_yscale("log" if self._ordinary else "linear")
        ax.set_ylabel(label if self._ordinary else f"log₁₀ {label}")

    def __call__(self, logs: Any) -> Array:
        """Where to draw the numbers. Zeros and infinities become NaN, which leaves a gap."""
        logs = np.where(np.isfinite(logs), logs, np.nan)
        return np.exp(logs) if self._ordinary else logs / math.log(10)


def legend(ax: Axes, **options: Any) -> None:
    ax.legend(frameon=False, fontsize="small", **options)


def weighted_quantiles(values: Array, weights: Array, shares: list[float]) -> Array:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    picked = np.searchsorted(cumulative, np.array(shares) * cumulative[-1])
    return values[order][picked.clip(max=len(values) - 1)]
