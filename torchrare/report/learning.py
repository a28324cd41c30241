"""Plots of how well a committor was learned."""

from typing import Any

from matplotlib.axes import Axes

from torchrare.committor import Committor, Shooting
from torchrare.errors import TorchrareError
from torchrare.report.drawing import BLUE, GREY, NothingToDraw, axes, legend
from torchrare.results.estimates import Estimate


def plot_training(source: Any, *, ax: Axes | None = None) -> Axes:
    """The held-out error of log q after each round of learning, against the steps spent.

    Args:
        source: A committor from `learn_committor`, or a result that learned one.
    """
    committor = source.committor if isinstance(source, Estimate) else source
    history = committor.history if isinstance(committor, Committor) else {}
    if not len(history.get("residual", ())):
        raise NothingToDraw("This has no history. Give a committor that learn_committor made.")
    ax = axes(ax)
    ax.plot(history["steps"].numpy(), history["residual"].numpy(), "o-", color=BLUE, ms=3.5)
    ax.set(xlabel="steps of the dynamics", ylabel="held-out RMS residual of log q")
    if history["residual"].max() > 3:  # Not plainly logarithmic, because a residual can be 0.
        ax.set_yscale("symlog", linthresh=0.1)
    ax.set_ylim(bottom=0)
    return ax


def plot_shooting(validation: Shooting, *, ax: Axes | None = None) -> Axes:
    """The share of shots that reached B, with its 95% interval, against the predicted committor.

    Args:
        validation: What `committor.validate_by_shooting` returned.
    """
    if not isinstance(validation, Shooting):
        raise TorchrareError(
            f"This takes what validate_by_shooting returned, not a {type(validation).__name__}."
        )
    ax, predicted = axes(ax), validation.predicted.numpy()
    low, high = validation.interval(0.95)
    ax.plot([0, 1], [0, 1], "--", color=GREY, lw=1)
    ax.vlines(predicted, low.numpy(), high.numpy(), color=BLUE, lw=1, alpha=0.6)
    label = f"RMS error {validation.rms_error:.2g}"
    ax.plot(predicted, validation.observed.numpy(), "o", color=BLUE, ms=3.5, label=label)
    ax.set(xlabel="predicted committor", ylabel="observed by shooting", aspect="equal")
    legend(ax, loc="upper left")
    return ax
