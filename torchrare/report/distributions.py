"""Plots of the distributions that a result holds."""

import math

import numpy as np
from matplotlib.axes import Axes

from torchrare.errors import TorchrareError
from torchrare.report.drawing import (
    BLUE,
    INK,
    ORANGE,
    Array,
    LogAxis,
    axes,
    columns,
    legend,
    weighted_quantiles,
    with_unit,
)
from torchrare.results.estimates import Estimate

_MOST_INPUTS = 15


def plot_levels(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """The probability of reaching each level: of ξ for splitting, of f for `subset`.

    For `ips` this is the tail curve of the final score, with its 95% band.
    """
    source = "Splitting, particles and subset simulation record them."
    levels, logs = columns(result, ("levels", "log_probabilities"), source)
    ax = axes(ax)
    is_tail = "log_probability_errors" in result.arrays
    label = "P(score ≥ level)" if is_tail else "probability of reaching the level"
    probability = result.observables.get("p", result) if result.quantity == "time" else result
    place = LogAxis(ax, np.append(logs, probability.log_value), label)
    _curve(ax, place, levels, logs, result, "log_probability_errors")
    if math.isfinite(probability.log_value):
        height = float(place(probability.log_value))
        ax.axhline(height, color=ORANGE, lw=1, ls="--", label="estimate")
        legend(ax, loc="upper left" if levels[0] > levels[-1] else "upper right")
    of = "the score" if is_tail else "f" if result.method.startswith("static") else "ξ"
    ax.set_xlabel(f"level of {of}")
    return ax


def plot_density(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """The density of the final score, from `ips`, with its 95% band."""
    points, logs = columns(result, ("density_points", "log_density"), "ips records them.")
    ax = axes(ax)
    _curve(ax, LogAxis(ax, logs, "density"), points, logs, result, "log_density_errors")
    ax.set_xlabel("final score")
    return ax


def _curve(ax: Axes, place: LogAxis, x: Array, logs: Array, result: Estimate, errors: str) -> None:
    ax.plot(x, place(logs), color=BLUE, marker="o" if len(x) < 30 else None, ms=3.5)
    if errors in result.arrays:
        # On the logarithm, so that the band stays positive where the error is large.
        margin = 1.96 * result.arrays[errors].numpy()
        ax.fill_between(x, place(logs - margin), place(logs + margin), color=BLUE, alpha=0.2, lw=0)
    if x.min() > 0 and x.max() > 1000 * x.min():
        ax.set_xscale("log")


def plot_durations(result: Estimate, *, time_unit: str = "", ax: Axes | None = None) -> Axes:
    """The weighted histogram of the durations of reactive paths, and their mean."""
    source = "A path method records them when some path reaches B."
    durations, weights = columns(result, ("durations", "duration_weights"), source)
    ax = axes(ax)
    low, high = durations.min(), weighted_quantiles(durations, weights, [0.995])[0]
    # Durations are multiples of dt: each bin must hold the same number of possible values.
    gaps = np.diff(np.unique(durations))
    grain = gaps.min() if len(gaps) else max(abs(low), 1.0) / 20
    bins = np.clip(math.sqrt(weights.sum() ** 2 / (weights**2).sum()), 8, 50)
    width = grain * max(1, round((high - low) / bins / grain))
    edges = low - grain / 2 + width * np.arange(int((high - low) / width) + 2)
    shares = np.histogram(durations, edges, weights=weights / weights.sum())[0]
    ax.stairs(shares / width, edges, fill=True, color=BLUE, alpha=0.75)
    if "duration" in result.observables:
        ax.axvline(result.observables["duration"].value, color=ORANGE, lw=1, ls="--", label="mean")
        legend(ax)
    ax.set(xlabel=with_unit("duration", time_unit or result.time_unit), ylabel="density")
    return ax


def plot_samples(
    result: Estimate, *, inputs: tuple[int, ...] | None = None, ax: Axes | None = None
) -> Axes:
    """Points of X given a static event, in the columns `inputs`: by default, the first two."""
    (samples,) = columns(result, ("samples",), "Subset simulation and cross-entropy record them.")
    if not set(inputs or ()) <= set(range(samples.shape[1])):
        raise TorchrareError(f"inputs must lie from 0 to {samples.shape[1] - 1}, but are {inputs}.")
    shown = samples[:3000, list(inputs or range(samples.shape[1]))[:2]]
    names = [f"input {index}" for index in inputs or (0, 1)]
    ax = axes(ax)
    if shown.shape[1] == 1:
        ax.hist(shown[:, 0], bins=40, density=True, color=BLUE, alpha=0.75)
        ax.set(xlabel=names[0], ylabel="density, given the event")
    else:
        ax.scatter(shown[:, 0], shown[:, 1], s=5, color=BLUE, alpha=0.35, lw=0, rasterized=True)
        ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def plot_importance(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """The largest importance factors of the inputs."""
    (factors,) = columns(result, ("importance_factors",), "form, sorm and taylor record them.")
    order = np.argsort(-factors, kind="stable")[:_MOST_INPUTS][::-1]
    ax = axes(ax)
    bars = ax.barh([f"input {index}" for index in order], 100 * factors[order], 0.6, color=BLUE)
    ax.bar_label(bars, fmt="%.1f", padding=3, fontsize="small", color=INK)
    ax.set_xlabel("importance factor (%)")
    ax.margins(x=0.1)
    return ax
