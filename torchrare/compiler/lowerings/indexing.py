"""Moving elements about: by a fixed pattern, or by indices that depend on the state."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.compiler import masks
from torchrare.compiler.addressing import COMBINATIONS, Index, as_value, put, take, take_any
from torchrare.compiler.definitions import PADDINGS
from torchrare.compiler.lowerings.pointwise import divide
from torchrare.compiler.lowerings.registry import lowers
from torchrare.compiler.values import Known, Value, elementwise, maximum, minimum, where

_FEW = 16


@lowers(
    *("cat", "stack", "roll", "flip", "repeat", "tril", "triu", "diag_embed"),
    *("select_backward", "slice_backward", "diagonal_backward"),
    *("select_scatter", "slice_scatter", "diagonal_scatter"),
    *PADDINGS,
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
            raise masks.MisusedMask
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


def _computed_mask(x: Value, indices: Sequence[Value | None]) -> tuple[Value, list[int]] | None:
    """A lone mask that depends on the state, aligned with x, and the shape if it selects all."""
    given = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    axis, mask = given[0]
    if len(given) > 1 or mask.dtype != "bool" or isinstance(mask, Known):
        return None
    rest = x.shape[axis + mask.ndim :]
    return mask[(..., *[None] * len(rest))], [*x.shape[:axis], math.prod(mask.shape), *rest]


@lowers("index", "_unsafe_index", keep=(1,))
def _getitem(x: Value, indices: Sequence[Value | None]) -> Value:
    if masked := _computed_mask(x, indices):
        return elementwise("masked", x.dtype, [x, masked[0]]).reshape(masked[1])
    return take(x, _advanced(x, indices))


@lowers("index_put", "_index_put_impl", "_unsafe_index_put", keep=(1,))
def _setitem(
    x: Value, indices: Sequence[Any], source: Value, accumulate: bool = False, unsafe: bool = False
) -> Value:
    if masked := _computed_mask(x, indices):
        mask, shape = masked
        source = source.reshape(source.shape[-len(shape) :]).expand(shape).reshape(x.shape)
        return where(mask, x + source if accumulate else source, x)
    places = _advanced(x, indices)
    extra = source.ndim - max(index.ndim for index in places)
    source = source.reshape(source.shape[max(0, extra) :])
    return put(x, places, source, "add" if accumulate else None)


@lowers("gather", keep=(2,))
def _gather(x: Value, dim: int, index: Value, sparse_grad: bool = False) -> Value:
    return take(x, _along(index, dim))


@lowers("scatter", keep=(2,))
def _scatter(x: Value, dim: int, index: Value, source: Any, reduce: str | None = None) -> Value:
    source = source[tuple(map(slice, index.shape))] if isinstance(source, Value) else x.like(source)
    combine = {None: None, "add": "add", "multiply": "mul"}[reduce]
    row = index.move(dim, 0)
    is_of_pairs = math.prod(x.shape) > x.builder.sizes.stored and isinstance(_index(index), Value)
    if is_of_pairs and row.shape[0] <= _FEW and row.shape[1:] == x.move(dim, 0).shape[1:]:
        # As in the gradient of each row's nearest neighbours: this needs no matrix in memory.
        places = as_value(_grid(x.shape)[dim], x)
        for chosen, value in zip(
            row.unbind(0), source.expand(index.shape).unbind(dim), strict=True
        ):
            chosen, value = (y[None].move(0, dim) for y in (chosen, value))
            x = where(chosen.eq(places), COMBINATIONS[combine](x, value) if combine else value, x)
        return x
    return put(x, _along(index, dim), source, combine)


@lowers("scatter_add", keep=(2,))
def _scatter_add(x: Value, dim: int, index: Value, source: Value) -> Value:
    return _scatter(x, dim, index, source, "add")


@lowers("scatter_reduce", keep=(2,))
def _scatter_reduce(
    x: Value, dim: int, index: Value, source: Value, reduce: str, include_self: bool = True
) -> Value:
    places, source = _along(index, dim), source[tuple(map(slice, index.shape))]
    combine = {"amax": "max", "amin": "min", "prod": "mul"}.get(reduce, "add")
    start = x
    if not include_self:  # For an extreme, any of the elements will do as a start.
        first = source if reduce in ("amax", "amin") else x.like(int(reduce == "prod"))
        start = put(x, places, first, None)
    total = put(start, places, source, combine)
    if reduce != "mean":
        return total
    count = put(x.like(int(include_self)).expand(x.shape), places, x.like(1), "add")
    return divide(total, maximum(count, 1), None if x.is_float else "floor")


@lowers("index_select", keep=(2,))
def _index_select(x: Value, dim: int, index: Value) -> Value:
    return take(x, _slices(x, dim, index))


@lowers("index_add", keep=(2,))
def _index_add(x: Value, dim: int, index: Value, source: Value, alpha: Any = 1) -> Value:
    return put(x, _slices(x, dim, index), source * alpha, "add")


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
    return put(grad.like(0).expand([size]), [places.long().numpy()], grad, "add")


@lowers("unfold_backward")
def _unfold_backward(grad: Value, shape: Sequence[int], *window: int) -> Value:
    return _adjoint(grad, shape, lambda places: places.unfold(*window))


@lowers(*(f"{name}_backward" for name in PADDINGS), takes_operator=True)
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
    length, count = edges.shape[0], as_value(np.array(0), x)
    for bit in reversed(range(length.bit_length())):
        trial = minimum(count + (1 << bit), length)
        count = where(before(take_any(edges, [trial - 1]), x), trial, count)
    return count


lowers("bucketize", promote="operands")(lambda x, edges, **rest: _searchsorted(edges, x, **rest))
