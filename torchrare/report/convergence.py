"""Plots of how far an estimate can be trusted, and of how it changes with the temperature."""

import math
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchrare.errors import TorchrareError
from torchrare.report.drawing import (
    BLUE,
    GREY,
    ORANGE,
    Array,
    LogAxis,
    NothingToDraw,
    axes,
    checked,
    columns,
    legend,
    quantity_label,
)
from torchrare.results.estimates import Estimate, from_log_runs, from_runs
from torchrare.results.formulas import from_terms, has_formula, terms_of

_MOST_RUNS, _PREFIXES = 20_000, 60


def plot_runs(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """The estimate of each independent run, against the pooled one and its 95% interval.

    A few runs far above the others mean that the error bar is unreliable. On a logarithmic
    axis, runs that gave 0 (or an infinite time) are marked on the edge.
    """
    if len(checked(result).per_run) < 2:
        raise NothingToDraw("This result has fewer than two runs, so they have no spread.")
    values, logs = result.per_run.numpy()[:_MOST_RUNS], result.log_per_run.numpy()[:_MOST_RUNS]
    finite, number = logs[np.isfinite(logs)], np.arange(len(values))
    ax = axes(ax)
    centre, ends = result.value, np.array(result.interval())
    wide = len(finite) and (np.ptp(finite) > math.log(20) or np.abs(finite).max() > 500)
    if wide and not np.isnan(logs).any():
        place = LogAxis(ax, logs, quantity_label(result))
        values, centre = place(logs), float(place(result.log_value))
        ends = place(np.array(result.log_interval()))
        for edge, height, marker, label in ((-np.inf, 0.02, "v", "0"), (np.inf, 0.98, "^", "∞")):
            if (off := number[logs == edge]).size:
                (line,) = ax.plot(
                    off,
                    np.full(len(off), height),
                    marker,
                    color=GREY,
                    ms=4,
                    transform=ax.get_xaxis_transform(),
                )
                line.set_label(f"runs that gave {label}")
    else:
        ax.set_ylabel(quantity_label(result))
    many = len(values) > 300
    ax.plot(number, values, "o", color=BLUE, ms=1.5 if many else 4, alpha=0.8, rasterized=many)
    if math.isfinite(centre):
        ax.axhline(centre, color=ORANGE, lw=1, label="estimate")
    if np.isfinite(ends).all():
        ax.axhspan(*ends, color=ORANGE, alpha=0.15, lw=0, label="95% interval")
    ax.set_xlabel("run")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if ax.get_legend_handles_labels()[0]:
        legend(ax, loc="lower right", bbox_to_anchor=(1, 0.99), ncols=3, borderaxespad=0)
    return ax


def plot_running(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """The estimate and its 95% interval as runs, or a static method's samples, accumulate."""
    power = 0
    if "running_size" in checked(result).arrays:
        names = ("running_size", "running_value", "running_error")
        sizes, values, errors = columns(result, names, "")
        rows, unit = (
            np.stack([values, values - 1.96 * errors, values + 1.96 * errors], 1),
            "samples",
        )
    else:
        if math.isfinite(result.log_value) and result.value < 1e-250:
            power = math.floor(result.log_value / math.log(10))
        sizes, rows = _over_runs(result, power)
        unit = "runs"
    rows = rows.clip(min=0) if result.quantity == "probability" else rows
    unbounded = rows[:, 2] == np.inf
    rows = np.where(np.isfinite(rows), rows, np.nan)
    ax = axes(ax)
    ax.plot(sizes, rows[:, 0], color=BLUE, label="estimate")
    # An interval with no upper end runs off the top.
    high = np.where(unbounded, 10 * np.nan_to_num(rows).max(), rows[:, 2])
    band = ax.fill_between(sizes, rows[:, 1], high, color=BLUE, alpha=0.2, lw=0)
    band.set_label("95% interval")
    # The first intervals are so wide that they would flatten the rest.
    late = np.concatenate([rows[len(rows) // 4 :].ravel(), rows[len(rows) // 8 :, 0]])
    if len(late := late[np.isfinite(late)]) and (span := np.ptp(late)) > 0:
        floor = 0 if late.min() >= 0 else -math.inf
        ax.set_ylim(max(floor, late.min() - 0.25 * span), late.max() + 0.25 * span)
    if sizes[-1] > 300 * sizes[0]:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=unit, ylabel=quantity_label(result) + (f" / 1e{power}" if power else ""))
    legend(ax, loc="lower right", bbox_to_anchor=(1, 0.99), ncols=2, borderaxespad=0)
    return ax


def _over_runs(result: Estimate, power: int) -> tuple[Array, Array]:
    """Numbers of runs, and the value and interval from that many, in units of 10^power."""
    runs = len(result.per_run)
    if runs < 3:
        raise NothingToDraw("A running estimate needs three runs or more.")

    def first(size: int) -> Estimate:
        if has_formula(result):
            terms = {name: column[:size] for name, column in terms_of(result).items()}
            return from_terms(result.pooling, terms, method="", backend="")
        if power:
            logs = result.log_per_run[:size] - power * math.log(10)
            return from_log_runs(logs, method="", quantity="scaled")
        return from_runs(result.per_run[:size], method="", quantity=result.quantity)

    if not (power or math.isclose(first(runs).value, result.value, rel_tol=1e-6)):
        raise NothingToDraw("This estimate is not the mean of its runs.")
    space = np.geomspace if runs > 600 else np.linspace
    sizes = np.unique(space(2, runs, _PREFIXES).round().astype(int))
    return sizes, np.array([(part.value, *part.interval()) for part in map(first, sizes)])


def plot_arrhenius(
    results: Iterable[Estimate], betas: Iterable[float] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Times or probabilities against β, with 95% intervals and the fitted line a exp(b β).

    The slope b of a time is the apparent barrier.

    Args:
        results: One for each β, as `scan(method, problem, "beta", values)` returns them.
        betas: The inverse temperatures. By default, each result's `settings["beta"]`.
    """
    results = [checked(result) for result in results]
    given = [r.settings.get("beta") for r in results] if betas is None else list(betas)
    if not results or len(given) != len(results) or any(beta is None for beta in given):
        raise TorchrareError(
            "An Arrhenius plot needs a beta for each result. Give betas, or make the results "
            "with scan(method, problem, 'beta', values)."
        )
    beta, logs = np.array(given, dtype=float), np.array([r.log_value for r in results])
    ax = axes(ax)
    place = LogAxis(ax, logs, quantity_label(results[0]))
    ax.vlines(beta, *place(np.array([r.log_interval() for r in results])).T, color=BLUE)
    ax.plot(beta, place(logs), "o", color=BLUE, ms=4.5, label="estimates")
    known = np.isfinite(logs)
    if len(np.unique(beta[known])) > 1:
        line, ends = np.polyfit(beta[known], logs[known], 1), np.array([beta.min(), beta.max()])
        label = f"slope {line[0]:.3g}"
        ax.plot(ends, place(np.polyval(line, ends)), "--", color=ORANGE, lw=1, label=label)
    ax.set_xlabel("inverse temperature β")
    legend(ax)
    return ax
