"""Four unbiased ways to give each particle a random number of children.

The weights are laid end to end, and each child belongs to the particle on which its point falls.
The schemes differ in the law of the points:

- multinomial: independent uniforms, drawn in order as sums of exponential spacings;
- stratified: one uniform in each of n equal strata;
- systematic: the same offset in every stratum;
- residual: the whole part of each expected number for certain, and multinomial for the rest.
"""

import torch
from torch import Tensor

from torchrare.engine import noise

SCHEMES = ("multinomial", "systematic", "stratified", "residual")
EVENLY_SPACED = ("systematic", "stratified")


def draw(key: Tensor, step: Tensor, pair: Tensor, scheme: str) -> Tensor:
    """Two float64 draws, (..., 2), for each int32 `pair`: uniform offsets, or spacings."""
    words = torch.stack(noise.threefry(key, step, pair), -1)
    uniform = words.double() * 2.0**-32 + (0.5 + 2.0**-33)
    return uniform if scheme in EVENLY_SPACED else -torch.log(uniform)


def ticks_per_child(size: int) -> int:
    """Lengths are whole numbers of ticks, under 2^53 in all.

    Their sums are then exact in any order, so no point can fall on a weight of zero.
    """
    return 2 ** (52 - size.bit_length())


def parents(expected: Tensor, key: Tensor, step: int, scheme: str) -> Tensor:
    """The parent of each child within its run, (runs, n) int64.

    Args:
        expected: (runs, n) float64, each particle's expected number of children. Rows sum to n.
        key: (runs, 2), which with `step` fixes the draws.
    """
    size, device = expected.shape[1], expected.device
    pairs = 1 if scheme == "systematic" else size // 2 + 1
    pair = torch.arange(pairs, dtype=torch.int32, device=device)
    draws = draw(key[:, None], pair.new_full((), step), pair, scheme).flatten(1)
    child = torch.arange(size, device=device)
    if scheme in EVENLY_SPACED:
        return _locate(expected, child + draws[:, : 1 if scheme == "systematic" else size], size)
    sums = draws.cumsum(1)
    if scheme == "multinomial":
        return _locate(expected, sums[:, :size], sums[:, size, None])

    whole = expected.floor()
    ends = whole.long().cumsum(1)
    certain = ends[:, -1:]
    points, span = sums.gather(1, (child - certain).clamp(min=0)), sums.gather(1, size - certain)
    sure = torch.searchsorted(ends, child.expand_as(ends).contiguous(), right=True)
    return torch.where(child < certain, sure, _locate(expected - whole, points, span))


def _locate(lengths: Tensor, points: Tensor, span: Tensor | int) -> Tensor:
    """The interval that holds each of `points`, once `lengths` are stretched to fill `span`."""
    ends = (lengths * ticks_per_child(lengths.shape[1])).long().cumsum(1)
    total = ends[:, -1:]
    ticks = (points * (total.double() / span)).long()
    return torch.searchsorted(ends, torch.minimum(ticks, total - 1), right=True)
