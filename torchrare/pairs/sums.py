"""The sum of a function over close pairs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.pairs.grid import grid_for
from torchrare.pairs.lists import PADDING, list_pairs

_STAND_IN = 0.75  # In cut-offs: the distance that `term` is shown for a pair that does not count.


def pair_sum(
    term: Callable[..., Tensor],
    positions: Tensor,
    cutoff: float,
    *,
    box: Any = None,
    per_particle: bool = False,
    vectors: bool = False,
    max_neighbours: int | None = None,
) -> Tensor:
    """The sum of `term` over the pairs i < j that are closer than `cutoff`, for each replica.

    It takes a time in proportion to the particles, on both back ends, and autograd follows it.

    Args:
        term: `term(r)` or `term(r, i, j)`, from distances and particle numbers, each (n, pairs),
            to (n, pairs) or (n, pairs, ...). It must treat each pair on its own.
        positions: (n, particles, axes), with one to three axes. They need not lie in the box.
            If one is not finite, the sum is NaN.
        cutoff: At most half the narrowest width of the box.
        box: A length, one for each axis (`math.inf` if it is open), or a matrix of edge vectors.
        per_particle: Return (n, particles, ...): for each i, the sum over its neighbours j.
        vectors: Give `term` the vectors from j to i, (n, pairs, axes), in place of distances.
        max_neighbours: The mean number of neighbours for which the fused back end has room. By
            default 128, or three times what an even density gives. More are an error.
    """
    check.function("term", term)
    takes_numbers = _takes_numbers(term)
    if any(isinstance(x, Tensor) and x.requires_grad for x in (box, cutoff)):
        raise TorchrareError(
            "pair_sum has no gradient with respect to box or cutoff. Detach them. For a virial, "
            "sum r times the derivative of the term."
        )
    cutoff = check.positive("cutoff", cutoff)
    if max_neighbours is not None:
        max_neighbours = check.count("max_neighbours", max_neighbours)
    _check_positions(positions)
    replicas, particles, axes = positions.shape
    grid = grid_for(box, cutoff, particles, axes)
    pairs = list_pairs(positions, grid, max_neighbours)
    if pairs is None:
        ends = list(torch.triu_indices(particles, particles, 1, device=positions.device))
    else:
        ends = [pairs[..., k].clamp(min=k) for k in (0, 1)]  # Padding stands for a real pair.
    apart = grid.nearest_image(_at(positions, ends[0]) - _at(positions, ends[1]))
    squared = apart.square().sum(-1)
    is_left_out = squared >= cutoff**2
    if pairs is not None:
        is_left_out = is_left_out | (pairs[..., 0] == PADDING)
    if vectors:
        seen = torch.where(is_left_out[..., None], _STAND_IN * cutoff / axes**0.5, apart)
    else:
        seen = torch.where(is_left_out, (_STAND_IN * cutoff) ** 2, squared).sqrt()

    def terms(seen: Tensor, *numbers: Tensor) -> Tensor:
        values = term(seen, *(end.expand(replicas, -1) for end in numbers if takes_numbers))
        _check_terms(values, squared.shape)
        left_out = is_left_out.reshape(*squared.shape, *[1] * (values.dim() - 2))
        return torch.where(left_out, 0, values)

    forward = terms(seen, *ends)
    # A search cannot place a particle that is not finite. NaN shows that, in forces too.
    blank = positions.new_zeros(replicas)
    blank = (
        blank.masked_fill(~positions.isfinite().flatten(1).all(1), math.nan) * positions[:, 0, 0]
    )
    blank = blank.reshape(-1, *[1] * (forward.dim() - 1))
    if not per_particle:
        return forward.sum(1) + blank[:, 0]
    is_symmetric = not (vectors or takes_numbers)
    backward = forward if is_symmetric else terms(-seen if vectors else seen, *ends[::-1])
    total = forward.new_zeros((replicas, particles, *forward.shape[2:]))
    return _added(_added(total, ends[0], forward), ends[1], backward) + blank


def _takes_numbers(term: Callable[..., Tensor]) -> bool:
    count = check.required_arguments(term)
    if count not in (0, 1, 3):
        raise TorchrareError(
            f"term needs {count} arguments. Write it as term(r), or as term(r, i, j)."
        )
    return count == 3


def _at(values: Tensor, particles: Tensor) -> Tensor:
    if particles.dim() == 1:
        return values.index_select(1, particles)
    return values.gather(1, particles[..., None].expand(-1, -1, values.shape[2]))


def _added(total: Tensor, particles: Tensor, values: Tensor) -> Tensor:
    if particles.dim() == 1:
        return total.index_add(1, particles, values)
    places = particles.reshape(*particles.shape, *[1] * (values.dim() - 2))
    return total.scatter_add(1, places.expand_as(values), values)


def _check_positions(positions: Any) -> None:
    shape = tuple(getattr(positions, "shape", ()))
    is_real = isinstance(positions, Tensor) and positions.is_floating_point()
    if not (is_real and len(shape) == 3 and shape[1] >= 1 and 1 <= shape[2] <= 3):
        raise TorchrareError(
            "positions must be a floating tensor (n, particles, axes) with one to three axes, but "
            f"it is a {type(positions).__name__} of shape {shape}. Reshape flat states, and for "
            "states with momenta give state[:, 0]."
        )


def _check_terms(values: Any, shape: torch.Size) -> None:
    if not isinstance(values, Tensor) or values.shape[:2] != shape:
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise TorchrareError(
            f"term must return a value for each pair, of shape {tuple(shape)} or with more axes, "
            f"but it returned {found}. Leave the sum over the pairs to pair_sum."
        )
