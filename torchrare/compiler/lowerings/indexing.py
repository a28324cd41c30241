"""Moving elements about: by a fixed pattern, or by indices that depend on the state."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.compiler import masks
from torchrare.compiler.graph import Unfusable
from torchrare.compiler.lowerings.pointwise import divide
from torchrare.compiler.lowerings.registry import lowers
from torchrare.compiler.values import Known, Value, elementwise, maximum, minimum, where

# An index along one axis: fixed, or computed from the state.
Index = np.ndarray | Value
Combine = Callable[[Value, Value], Value]
_PADDINGS = [f"{kind}_pad{n}d" for kind in ("reflection", "replication") for n in (1, 2, 3)]


@lowers(
    *("cat", "stack", "roll", "flip", "repeat", "tril", "triu", "diag_embed"),
    *("select_backward", "slice_backward", "diagonal_backward"),
    *("select_scatter", "slice_scatter", "diagonal_scatter"),
    *_PADDINGS,
    takes_operator=True,
)
def _rearrange(*args: Any, operator: Any = None, **kwargs: Any) -> Value:
    """An operator that only copies elements, or writes zeros, does the same to their ids."""
    model = args[0][0] if isinstance(args[0], list) else args[0]

    def as_ids(item: Any) -> Any:
        if isinstance(item, list):
            return [as_ids(x) for x in item]
        return torch.from_numpy(item.ids.astype(np.float64)) if isinstance(item, Value) else item

    ids = operator(*as_ids(list(args)), **kwargs).numpy()
    return model.with_ids(np.where(ids == 0, model.like(0).ids, ids))


@lowers("constant_pad_nd")
def pad(x: Value, widths: Sequence[int], value: Any = 0) -> Value:
    ids = torch.constant_pad_nd(torch.from_numpy(x.ids.copy()), widths, int(x.like(value).ids))
    return x.with_ids(ids.numpy())


def _index(index: Value) -> Index:
    return index.array if isinstance(index, Known) and not index.is_data else index


def _wrapped(index: Index, length: int) -> Index:
    if isinstance(index, Value):
        index = index.to("i32")
        return where(index < 0, index + length, index)
    return np.where(index < 0, index + length, index)


def _as_value(index: Index, model: Value) -> Value:
    if isinstance(index, Value):
        return index
    return Known(model.builder, np.asarray(index, np.int32), "i32", None, False)


def _choices(x: Value, indices: Sequence[Index]) -> Any:
    """For each place that the computed indices could name: fixed indices, and whether they do."""
    computed = {axis: index for axis, index in enumerate(indices) if isinstance(index, Value)}
    size = math.prod(np.broadcast_shapes(*(index.shape for index in indices)))
    x.builder.reserve(size * math.prod(x.shape[axis] for axis in computed) // 4)
    for place in itertools.product(*(range(x.shape[axis]) for axis in computed)):
        fixed, chosen = list(indices), None
        for (axis, index), position in zip(computed.items(), place, strict=True):
            fixed[axis] = np.full(index.shape, position)
            chosen = index.eq(position) if chosen is None else chosen & index.eq(position)
        yield tuple(fixed), chosen


def take(x: Value, indices: Sequence[Index]) -> Value:
    """x[indices], with an index for each axis.

    A kernel cannot raise an error, so an index out of range gives NaN, which the engine reports.
    Integers and booleans have no NaN: they give some element of x.
    """
    result = _take_any(x, indices)
    for index, length in zip(indices, x.shape, strict=True):
        if isinstance(index, Value) and x.is_float:
            result = where((index >= -length) & (index < length), result, math.nan)
    return result


def _take_any(x: Value, indices: Sequence[Index]) -> Value:
    indices = [_wrapped(index, length) for index, length in zip(indices, x.shape, strict=True)]
    if isinstance(x, Known) and any(isinstance(index, Value) for index in indices):
        flat = _as_value(np.array(0), x)
        for index, length in zip(indices, x.shape, strict=True):
            flat = flat * length + _as_value(index, x)
        return elementwise("lookup", x.dtype, [flat], (x.offset(), x.array.size))
    result = None
    for fixed, chosen in _choices(x, indices):
        result = x[fixed] if result is None else where(chosen, x[fixed], result)
    assert result is not None
    return result


def put(x: Value, indices: Sequence[Index], source: Value, combine: Combine | None) -> Value:
    """x with `source` written at `indices` in order, or combined with what is there."""
    indices = [_wrapped(index, length) for index, length in zip(indices, x.shape, strict=True)]
    ids = x.ids.flatten()
    for fixed, chosen in _choices(x, indices):
        places = np.ravel_multi_index(fixed, x.shape)
        shape, places = places.shape, places.ravel()
        new = source.expand(shape).reshape([-1])
        for group in _without_repeats(places):
            old = x.with_ids(ids[places[group]])
            value = combine(old, new[group]) if combine else new[group]
            if chosen is not None:
                value = where(chosen.expand(shape).reshape([-1])[group], value, old)
            ids[places[group]] = value.ids
    return x.with_ids(ids.reshape(x.shape))


def _without_repeats(places: np.ndarray) -> list[np.ndarray]:
    """The positions of each place's first occurrence, then of its second, and so on."""
    order = np.argsort(places, kind="stable")
    rank = np.arange(len(places)) - np.searchsorted(places[order], places[order])
    return [order[rank == k] for k in range(rank.max(initial=-1) + 1)]


def _grid(shape: Sequence[int]) -> list[Any]:
    return list(np.indices(shape, sparse=True))


def _advanced(x: Value, indices: Sequence[Value | None]) -> list[Index]:
    """An index for each axis of x, broadcasting to the shape of x[indices]."""
    given: list[Index | None] = []
    for item in indices:
        index = None if item is None else _index(item)
        if item is None or item.dtype != "bool":
            given.append(index)
        elif isinstance(index, Value):
            raise Unfusable(masks.CAUSE)
        else:
            given.extend(np.nonzero(item.array))  # type: ignore[attr-defined]
    given += [None] * (x.ndim - len(given))
    axes = [axis for axis, index in enumerate(given) if index is not None]
    block = np.broadcast_shapes(*(index.shape for index in given if index is not None))
    # The indexed axes give way to the block if they are adjacent. Otherwise it comes first.
    start = axes[0] if axes[-1] - axes[0] < len(axes) else 0
    sliced = [length for axis, length in enumerate(x.shape) if axis not in axes]
    grid = _grid([*sliced[:start], *block, *sliced[start:]])
    del grid[start : start + len(block)]
    trailing = (..., *[None] * (len(sliced) - start))
    return [grid.pop(0) if index is None else index[trailing] for index in given]


def _along(index: Value, dim: int) -> list[Index]:
    """The indices that `gather` and `scatter` mean."""
    indices = _grid(index.shape)
    indices[dim] = _index(index)
    return indices


def _slices(x: Value, dim: int, index: Value) -> list[Index]:
    """The indices that `index_select` and `index_add` mean."""
    return _advanced(x, [*[None] * (dim % x.ndim), index.reshape([-1])])


def _unmask(x: Value, indices: Sequence[Value | None]) -> tuple[list[Value | None], Value | None]:
    """`indices` with a computed mask made true everywhere, and that mask, aligned with x."""
    given = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    axis, mask = given[0]
    if len(given) > 1 or mask.dtype != "bool" or isinstance(mask, Known):
        return list(indices), None
    everything = Known(x.builder, np.ones(mask.shape, bool), "bool", None, False)
    return [*indices[:axis], everything], mask[(..., *[None] * (x.ndim - axis - mask.ndim))]


@lowers("index", "_unsafe_index", keep=(1,))
def _getitem(x: Value, indices: Sequence[Value | None]) -> Value:
    indices, mask = _unmask(x, indices)
    if mask is not None:
        x = elementwise("masked", x.dtype, [x, mask])
    return take(x, _advanced(x, indices))


@lowers("index_put", "_index_put_impl", "_unsafe_index_put", keep=(1,))
def _setitem(
    x: Value, indices: Sequence[Any], source: Value, accumulate: bool = False, unsafe: bool = False
) -> Value:
    indices, mask = _unmask(x, indices)
    places = _advanced(x, indices)
    extra = source.ndim - max(index.ndim for index in places)
    source = source.reshape(source.shape[max(0, extra) :])
    written = put(x, places, source, Value.__add__ if accumulate else None)
    return written if mask is None else where(mask, written, x)


@lowers("gather", keep=(2,))
def _gather(x: Value, dim: int, index: Value, sparse_grad: bool = False) -> Value:
    return take(x, _along(index, dim))


@lowers("scatter", keep=(2,))
def _scatter(x: Value, dim: int, index: Value, source: Any, reduce: str | None = None) -> Value:
    source = source[tuple(map(slice, index.shape))] if isinstance(source, Value) else x.like(source)
    combine = {None: None, "add": Value.__add__, "multiply": Value.__mul__}[reduce]
    return put(x, _along(index, dim), source, combine)


@lowers("scatter_add", keep=(2,))
def _scatter_add(x: Value, dim: int, index: Value, source: Value) -> Value:
    return _scatter(x, dim, index, source, "add")


@lowers("scatter_reduce", keep=(2,))
def _scatter_reduce(
    x: Value, dim: int, index: Value, source: Value, reduce: str, include_self: bool = True
) -> Value:
    places, source = _along(index, dim), source[tuple(map(slice, index.shape))]
    combine = {"amax": maximum, "amin": minimum, "prod": Value.__mul__}.get(reduce, Value.__add__)
    start = x
    if not include_self:  # For an extreme, any of the elements will do as a start.
        first = source if reduce in ("amax", "amin") else x.like(int(reduce == "prod"))
        start = put(x, places, first, None)
    total = put(start, places, source, combine)
    if reduce != "mean":
        return total
    count = put(x.like(int(include_self)).expand(x.shape), places, x.like(1), Value.__add__)
    return divide(total, maximum(count, 1), None if x.is_float else "floor")


@lowers("index_select", keep=(2,))
def _index_select(x: Value, dim: int, index: Value) -> Value:
    return take(x, _slices(x, dim, index))


@lowers("index_add", keep=(2,))
def _index_add(x: Value, dim: int, index: Value, source: Value, alpha: Any = 1) -> Value:
    return put(x, _slices(x, dim, index), source * alpha, Value.__add__)


@lowers("index_copy", "index_fill", keep=(2,))
def _index_copy(x: Value, dim: int, index: Value, source: Any) -> Value:
    return put(x, _slices(x, dim, index), x.like(source), None)


@lowers("take", keep=(1,))
def _take(x: Value, index: Value) -> Value:
    return take(x.reshape([-1]), [_index(index)])


@lowers("embedding", keep=(1,))
def _embedding(table: Value, index: Value, *_: Any) -> Value:
    return take(table, _advanced(table, [index]))


def _adjoint(grad: Value, shape: Sequence[int], forward: Callable[[Tensor], Tensor]) -> Value:
    """The gradient of `forward`, which only copies the elements of a tensor of this shape."""
    size = math.prod(shape)
    places = forward(torch.arange(size, dtype=torch.float64, device="cpu").reshape(shape))
    return put(grad.like(0).expand([size]), [places.long().numpy()], grad, Value.__add__)


@lowers("unfold_backward")
def _unfold_backward(grad: Value, shape: Sequence[int], *window: int) -> Value:
    return _adjoint(grad, shape, lambda places: places.unfold(*window))


@lowers(*(f"{name}_backward" for name in _PADDINGS), takes_operator=True)
def _padding_backward(grad: Value, x: Value, widths: Sequence[int], operator: Any = None) -> Value:
    forward = getattr(torch.ops.aten, operator.overloadpacket.__name__.removesuffix("_backward"))
    return _adjoint(grad, x.shape, lambda places: forward(places, widths))


@lowers("searchsorted", promote="operands")
def _searchsorted(
    edges: Value, x: Any, *, out_int32: bool = False, right: bool = False, side: str | None = None
) -> Value:
    """The number of edges before x, by bisection if they are a fixed table."""
    x = edges.like(x)

    def before(edge: Value, y: Value) -> Value:
        return ~(y < edge) if right or side == "right" else ~(y <= edge)

    if not (isinstance(edges, Known) and edges.ndim == 1):
        rows = edges if edges.ndim == 1 else edges[..., None, :]
        return before(rows, x[..., None]).to("i32").sum(-1)
    length, count = edges.shape[0], _as_value(np.array(0), x)
    for bit in reversed(range(length.bit_length())):
        trial = minimum(count + (1 << bit), length)
        count = where(before(_take_any(edges, [trial - 1]), x), trial, count)
    return count


lowers("bucketize", promote="operands")(lambda x, edges, **rest: _searchsorted(edges, x, **rest))
