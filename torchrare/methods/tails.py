"""The tail curve and the density of the final score, from weighted particles.

No grid is known before the runs end, and their particles are too many to keep. So each run bins
its own on a lattice through the threshold, with a power of two as its spacing. Such lattices nest,
and the runs add up exactly on the coarsest. Positive scores are also binned by their logarithm,
which serves when they span orders of magnitude.
"""

import math

import torch
from torch import Tensor

from ..jobs import Table

_BINS = 256  # At most, and at least half as many.
_FEWEST_PARTICLES = 10  # The effective number on which the low end of the curve must rest.
_RUNS_AT_ONCE = 4096


def sketch(scores: Tensor, log_weights: Tensor, above: float) -> Table:
    """What `curves` needs of some runs. Both tensors are (runs, particles), on the CPU."""
    # Rounded as in `scores >= above`, so that the curve passes through the estimate.
    anchor = float(scores.new_tensor(above).nan_to_num(posinf=0, neginf=0))
    scores = scores.double()
    lowest, highest = scores.amin(1, keepdim=True), scores.amax(1, keepdim=True)
    if not (highest - lowest).isfinite().all():  # An infinite score joins the nearest bin.
        finite = scores.nan_to_num(posinf=anchor, neginf=anchor)
        lowest = finite.amin(1, keepdim=True).nextafter(finite.new_tensor(-math.inf))
        highest = finite.amax(1, keepdim=True)
        scores = scores.clamp(lowest, highest)
    scale = log_weights.amax(1).nan_to_num(neginf=0)
    weights = (log_weights - scale[:, None]).exp_()
    positive = (lowest[:, 0] > 0) & (anchor > 0)
    table = {
        "tail/anchor": torch.full_like(scale, anchor),
        "tail/scale": scale,
        "tail/positive": positive,
    }
    table |= _binned("linear", scores - anchor, weights)
    table |= _binned("log", (scores[positive] / anchor).log_(), weights[positive])
    return table


def curves(table: Table) -> dict[str, Tensor]:
    """The arrays of a result, from the sketches of all its runs."""
    anchor, scale = float(table["tail/anchor"][0]), table["tail/scale"]
    is_log = bool(table["tail/positive"].all()) and float(table["log/range"].max()) > math.log(8)
    name = "log" if is_log else "linear"
    if not len(table[f"{name}/places"]):
        return {}
    width = _spacing(table[f"{name}/range"].max() - table[f"{name}/range"].min())
    index = (table[f"{name}/places"] / width).floor()
    first = float(index.min())
    index, runs = (index - first).long(), len(scale)
    bins = int(index.max()) + 1
    edges = (first + torch.arange(bins + 1, dtype=torch.float64, device="cpu")) * width
    edges = anchor * edges.exp() if is_log else anchor + edges

    run = torch.repeat_interleave(table[f"{name}/counts"])
    offset = scale[run].max()
    factor = (scale[run] - offset).exp()
    mass = table[f"{name}/masses"] * factor
    per_bin = torch.bincount(index, mass, bins)
    tail = _from_the_top(per_bin)
    squares = _from_the_top(torch.bincount(index, table[f"{name}/squares"] * factor**2, bins))
    tail_spread, bin_spread = _spreads(run, index, mass, runs, per_bin / runs)

    # Far below the threshold, selection leaves a few particles with huge weights.
    thin = (tail**2 < _FEWEST_PARTICLES * squares) & (edges[:-1] < anchor)
    enough = ~thin & (edges[:-1] <= anchor)
    start = int(enough.nonzero()[0]) if enough.any() else 0
    log_mean = offset - math.log(runs)
    arrays = {
        "levels": edges[:-1],
        "log_probabilities": tail.log() + log_mean,
        "log_probability_errors": tail_spread / tail,
        "density_points": (edges[:-1] + edges[1:]) / 2,
        "log_density": (per_bin / edges.diff()).log() + log_mean,
        "log_density_errors": bin_spread / per_bin,
    }
    return {key: column[start:] for key, column in arrays.items()}


def _binned(name: str, places: Tensor, weights: Tensor) -> Table:
    """The occupied bins of each run: a place in each, and the sums of its weights and squares."""
    extent = torch.stack([places.amin(1), places.amax(1)], 1)
    squares = weights**2
    if places.shape[1] > _BINS:
        width = _spacing(extent.diff())
        first = (extent[:, :1] / width).floor()
        slots = torch.arange(len(places) * (_BINS + 2), device="cpu").view(-1, _BINS + 2)
        index = (places / width).floor_().sub_(first).long().add_(slots[:, :1]).flatten()
        weights, squares = (
            torch.bincount(index, column.flatten(), slots.numel()).double().view_as(slots)
            for column in (weights, squares)
        )
        places = (first + (slots - slots[:, :1])) * width
    kept = weights > 0
    columns = {"places": places[kept], "masses": weights[kept], "squares": squares[kept]}
    columns |= {"range": extent, "counts": kept.sum(1)}
    return {f"{name}/{key}": column for key, column in columns.items()}


def _spacing(extent: Tensor) -> Tensor:
    """The least power of two that covers `extent` in `_BINS` steps."""
    return (extent / _BINS).clamp(min=2.0**-200).log2().ceil().exp2()


def _from_the_top(masses: Tensor) -> Tensor:
    return masses.flip(-1).cumsum(-1).flip(-1)


def _spreads(
    run: Tensor, index: Tensor, mass: Tensor, runs: int, mean: Tensor
) -> tuple[Tensor, Tensor]:
    """The standard errors of the sums over runs of the tail and of each bin. NaN for one run."""
    tail, single = torch.zeros_like(mean), torch.zeros_like(mean)
    for first in range(0, runs, _RUNS_AT_ONCE):
        count = min(_RUNS_AT_ONCE, runs - first)
        items = slice(*torch.searchsorted(run, run.new_tensor([first, first + count])).tolist())
        slot = (run[items] - first) * len(mean) + index[items]
        centred = torch.bincount(slot, mass[items], count * len(mean)).view(count, -1) - mean
        tail += _from_the_top(centred).square().sum(0)
        single += centred.square().sum(0)
    factor = runs / (runs - 1) if runs > 1 else math.nan
    return (factor * tail).sqrt(), (factor * single).sqrt()
