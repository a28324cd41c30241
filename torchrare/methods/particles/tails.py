"""The tail curve and the density of the final score, from weighted particles.

No grid is known before the runs end, and their particles are too many to keep. So each run bins
its own on a lattice through the threshold, with a power of two as its spacing. Such lattices nest,
and the runs add up exactly on the coarsest. Positive scores are also binned by their logarithm,
which serves when they span orders of magnitude.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchrare.jobs import Table

_BINS = 256  # At most, and at least half as many.
_LOG_GRID_FROM = 8  # The ratio of the largest score to the threshold.
_FEWEST_PARTICLES = 10  # The effective number on which the low end of the curve must rest.
_RUNS_AT_ONCE = 4096

Columns = dict[str, np.ndarray]


def summarise(scores: np.ndarray, log_weights: np.ndarray, above: float) -> Columns:
    """What `curves` needs of some runs. Both arrays are (runs, particles)."""
    # Rounded as in `scores >= above`, so that the curve passes through the estimate.
    anchor = float(scores.dtype.type(above)) if abs(above) < np.finfo(scores.dtype).max else 0.0
    lowest = scores.min(1, keepdims=True)
    if lowest.min() == -math.inf or scores.max() == math.inf:  # These join the outermost bins.
        finite = np.where(np.isfinite(scores), scores, anchor).astype(np.float64)
        gap = np.ptp(finite, axis=1, keepdims=True) / _BINS
        lowest = finite.min(1, keepdims=True) - np.where(gap > 0, gap, 1 + abs(anchor))
        scores = scores.clip(lowest, finite.max(1, keepdims=True))
    scale = np.nan_to_num(log_weights.max(1), neginf=0)
    weights = np.exp(log_weights - scale[:, None])
    positive = (lowest[:, 0] > 0) & (anchor > 0)
    ratios = np.divide(scores[positive], anchor or 1, dtype=np.float64)
    return {
        "tail/anchor": np.full_like(scale, anchor),
        "tail/scale": scale,
        "tail/positive": positive,
        **_binned("linear", np.subtract(scores, anchor, dtype=np.float64), weights),
        **_binned("log", np.log(ratios), weights[positive]),
    }


def curves(table: Table) -> dict[str, Tensor]:
    """The arrays of a result, from the summaries of all its runs."""
    anchor, scale = float(table["tail/anchor"][0]), table["tail/scale"].numpy()
    is_log = table["tail/positive"].all() and table["log/range"].max() > math.log(_LOG_GRID_FROM)
    extent, counts, places, masses, squares = (
        table[f"{'log' if is_log else 'linear'}/{name}"].numpy()
        for name in ("range", "counts", "places", "masses", "squares")
    )
    if not len(places):
        return {}
    width = _spacing(extent.max() - extent.min(), abs(extent).max())
    index = np.floor(places / width)
    first, runs = index.min(), len(scale)
    index = (index - first).astype(np.int64)
    edges = (first + np.arange(index.max() + 2)) * width
    edges = anchor * np.exp(edges) if is_log else anchor + edges

    run = np.repeat(np.arange(runs), counts)
    log_mean = scale[run].max() - math.log(runs)
    factor = np.exp(scale[run] - scale[run].max())
    per_bin = np.bincount(index, masses * factor)
    tail = _from_the_top(per_bin)
    tail_error, bin_error = _errors(run, index, masses * factor, runs, per_bin / runs)
    with np.errstate(divide="ignore", invalid="ignore"):
        arrays = {
            "levels": edges[:-1],
            "log_probabilities": np.log(tail) + log_mean,
            "log_probability_errors": tail_error / tail,
            "density_points": (edges[:-1] + edges[1:]) / 2,
            "log_density": np.log(per_bin / np.diff(edges)) + log_mean,
            "log_density_errors": bin_error / per_bin,
        }
    # Far below the threshold, selection leaves a few particles with huge weights.
    enough = tail**2 >= _FEWEST_PARTICLES * _from_the_top(np.bincount(index, squares * factor**2))
    start = np.argmax(enough | (edges[:-1] >= anchor))
    return {name: torch.from_numpy(column[start:].copy()) for name, column in arrays.items()}


def _binned(name: str, places: np.ndarray, weights: np.ndarray) -> Columns:
    """The occupied bins of each run: a place in each, and the sums of its weights and squares."""
    extent = np.stack([places.min(1), places.max(1)], 1)
    squares = weights**2
    if len(places) and places.shape[1] > _BINS:
        width = _spacing(np.diff(extent), abs(extent).max(1, keepdims=True))
        first = np.floor(extent[:, :1] / width)
        slots = np.arange(len(places) * (_BINS + 2)).reshape(len(places), -1)
        places *= 1 / width
        index = (np.floor(places, out=places) + (slots[:, :1] - first)).astype(np.int64).ravel()
        weights, squares = (
            np.bincount(index, column.ravel(), slots.size).reshape(slots.shape)
            for column in (weights, squares)
        )
        places = (first + slots[0]) * width
    kept = weights > 0
    columns = {"places": places[kept], "masses": weights[kept], "squares": squares[kept]}
    columns |= {"range": extent, "counts": kept.sum(1)}
    return {f"{name}/{key}": column for key, column in columns.items()}


def _spacing(length: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The least power of two that covers `length` in `_BINS` steps, and can be told at `reach`."""
    return np.exp2(np.ceil(np.log2(np.maximum(length / _BINS, reach * 2.0**-40 + 2.0**-1000))))


def _from_the_top(masses: np.ndarray) -> np.ndarray:
    return masses[..., ::-1].cumsum(-1)[..., ::-1]


def _errors(
    run: np.ndarray, index: np.ndarray, mass: np.ndarray, runs: int, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors of the sums over runs of the tail and of each bin. NaN for one run."""
    tail, single = np.zeros_like(mean), np.zeros_like(mean)
    for first in range(0, runs, _RUNS_AT_ONCE):
        count = min(_RUNS_AT_ONCE, runs - first)
        items = slice(*np.searchsorted(run, [first, first + count]))
        slot = (run[items] - first) * len(mean) + index[items]
        centred = np.bincount(slot, mass[items], count * len(mean)).reshape(count, -1) - mean
        tail += (_from_the_top(centred) ** 2).sum(0)
        single += (centred**2).sum(0)
    factor = runs / (runs - 1) if runs > 1 else math.nan
    return np.sqrt(factor * tail), np.sqrt(factor * single)
