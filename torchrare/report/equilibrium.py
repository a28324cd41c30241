"""Plots of free energies, and of the features that decide a transition."""

import numpy as np
from matplotlib.axes import Axes

from torchrare.report.drawing import BLUE, INK, NothingToDraw, axes, checked, columns, plain
from torchrare.results.estimates import Estimate

_LONGEST_LABEL = 22


def plot_free_energy(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """A free-energy profile with its 95% band, or the contours of a surface."""
    names = ("points", "free_energy", "free_energy_errors")
    points, energy, errors = columns(result, names, "free_energy and reactive_flux record them.")
    ax, labels = axes(ax), [*map(plain, result.settings.get("variables", ())), "", ""]
    ax.set_xlabel(labels[0])
    if energy.ndim == 1:
        ax.plot(points, energy, color=BLUE)
        ax.fill_between(points, energy - 1.96 * errors, energy + 1.96 * errors, alpha=0.25, lw=0)
        ax.set_ylabel("free energy (kT)")
        return ax
    grid, surface = (points, result.arrays["second_points"].numpy()), np.ma.masked_invalid(energy.T)
    filled = ax.contourf(*grid, surface, 14, cmap="Blues_r")
    ax.contour(*grid, surface, filled.levels, colors=INK, linewidths=0.3)
    ax.figure.colorbar(filled, ax=ax, label="free energy (kT)")
    ax.set_ylabel(labels[1])
    return ax


def plot_ranking(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """The features that decide where shots end, and the share of the entropy that each removes."""
    if not checked(result).ranking:
        raise NothingToDraw("This result has no ranking of features. reactive_flux makes one.")
    ax, shares = axes(ax), 100 * np.array(list(result.ranking.values()))
    bars = ax.barh(-np.arange(len(shares)), shares, 0.6, color=BLUE)
    ax.set_yticks(-np.arange(len(shares)), [_wrapped(plain(name)) for name in result.ranking])
    ax.bar_label(bars, fmt="%.1f", padding=3, fontsize="small", color=INK)
    ax.set(xlabel="share of the outcomes' entropy (%)", ylim=(0.5 - max(len(shares), 3), 0.5))
    ax.margins(x=0.12)
    return ax


def _wrapped(name: str) -> str:
    """A chain of atoms on two lines."""
    cut = name.find("-", len(name) // 2 - 3) + 1
    return f"{name[:cut]}\n{name[cut:]}" if cut and len(name) > _LONGEST_LABEL else name
