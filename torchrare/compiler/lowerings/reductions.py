"""Sums, extremes, norms, moments, scans and sorting."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchrare.compiler.addressing import as_value, put, take
from torchrare.compiler.graph import NUMPY_TYPES
from torchrare.compiler.lowerings.pointwise import exp, log, logaddexp, power, sqrt
from torchrare.compiler.lowerings.registry import lowers
from torchrare.compiler.values import LargeValue, Value, maximum, minimum, stack, where

Dims = int | Sequence[int] | None
_MOST_PASSES = 16  # The first few of a long row are found one by one, and more by a sort.


def _count(x: Value, dim: Dims) -> int:
    return math.prod(x.shape[axis] for axis in x.axes(dim))


def _tree(items: list, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine neighbours, then their results: the order is kept and the chain is short."""
    while len(items) > 1:
        pairs = [combine(a, b) for a, b in zip(items[::2], items[1::2], strict=False)]
        items = pairs + items[2 * len(pairs) :]
    return items[0]


def _position(x: Value, index: int) -> Value:
    return Value(x.builder, x.builder.constant(index, "i64"), "i64")


@lowers("sum")
def _sum(x: Value, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return x.sum(dim)


@lowers("nansum")
def _nansum(x: Value, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return where(x.isnan(), 0, x).sum(dim)


@lowers("mean")
def mean(x: Value, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return x.sum(dim) / _count(x, dim)


@lowers("prod")
def _prod(x: Value, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return x.reduce("and" if x.dtype == "bool" else "mul", dim, 1)


@lowers("any")
def _any(x: Value, dim: Dims = None, keepdim: bool = False) -> Value:
    return x if dim == [] else x.reduce("or", dim, False)


@lowers("all")
def _all(x: Value, dim: Dims = None, keepdim: bool = False) -> Value:
    return x if dim == [] else x.reduce("and", dim, True)


@lowers("amax")
def amax(x: Value, dim: Dims = None, keepdim: bool = False) -> Value:
    if x.is_large:
        return x.reduce("max", dim, _extremes(x)[0])
    return _tree(x.rows(dim).unbind(-1), maximum)


@lowers("amin")
def _amin(x: Value, dim: Dims = None, keepdim: bool = False) -> Value:
    if x.is_large:
        return x.reduce("min", dim, _extremes(x)[1])
    return _tree(x.rows(dim).unbind(-1), minimum)


def _extremes(x: Value) -> tuple[Any, Any]:
    """The least and the greatest number of the dtype of x."""
    if x.is_float or x.dtype == "bool":
        return (-math.inf, math.inf) if x.is_float else (False, True)
    limits = np.iinfo(NUMPY_TYPES[x.dtype])
    return int(limits.min), int(limits.max)


def _extreme(x: Value, dim: Dims, beats: Callable[[Value, Value], Value]) -> tuple[Value, Value]:
    """The best element and its index: the first of equals, or the first NaN."""
    if x.is_large:
        rows = x.rows(dim)
        best, length = (amax if beats is operator.gt else _amin)(rows, -1), rows.shape[-1]
        places = as_value(np.arange(length), x)
        return best[..., 0], _amin(where(rows.eq(best) | rows.isnan(), places, length), -1)[..., 0]

    def better(a: tuple[Value, Value], b: tuple[Value, Value]) -> tuple[Value, Value]:
        second = beats(b[0], a[0]) | (b[0].isnan() & ~a[0].isnan())
        return where(second, b[0], a[0]), where(second, b[1], a[1])

    return _tree([(y, _position(x, i)) for i, y in enumerate(x.rows(dim).unbind(-1))], better)


@lowers("max")
def _max(x: Value, dim: Dims = None, keepdim: bool = False) -> tuple[Value, Value]:
    return _extreme(x, dim, operator.gt)


@lowers("min")
def _min(x: Value, dim: Dims = None, keepdim: bool = False) -> tuple[Value, Value]:
    return _extreme(x, dim, operator.lt)


lowers("argmax", promote="none")(lambda x, dim=None, keepdim=False: _max(x, dim)[1])
lowers("argmin", promote="none")(lambda x, dim=None, keepdim=False: _min(x, dim)[1])
lowers("aminmax")(lambda x, dim=None, keepdim=False: (_amin(x, dim), amax(x, dim)))


@lowers("linalg_vector_norm", "norm")
def norm(
    x: Value, order: Any = 2, dim: Dims = None, keepdim: bool = False, dtype: Any = None
) -> Value:
    if order in (2, None):
        return sqrt((x * x).sum(dim))
    if order == 0:
        return x.ne(0).to(x.dtype).sum(dim)
    if math.isinf(order):
        return (amax if order > 0 else _amin)(abs(x), dim)
    return power(power(abs(x), order).sum(dim), 1 / order)


@lowers("var_mean")
def var_mean(
    x: Value, dim: Dims = None, *, correction: Any = None, keepdim: bool = False
) -> tuple[Value, Value]:
    centre = mean(x, dim)
    deviation = x - centre
    freedom = max(0, _count(x, dim) - (1 if correction is None else correction))
    return (deviation * deviation).sum(dim) / freedom, centre


@lowers("std_mean")
def _std_mean(x: Value, dim: Dims = None, **options: Any) -> tuple[Value, Value]:
    variance, centre = var_mean(x, dim, **options)
    return sqrt(variance), centre


lowers("var")(var_mean)
lowers("std")(_std_mean)


@lowers("logsumexp")
def _logsumexp(x: Value, dim: Dims, keepdim: bool = False) -> Value:
    top = amax(x, dim)
    top = where(abs(top).eq(math.inf), 0, top)
    return log(exp(x - top).sum(dim)) + top


def _scan(x: Value, dim: int, combine: Callable[[Value, Value], Value]) -> Value:
    return x if 0 in x.shape else stack(list(itertools.accumulate(x.unbind(dim), combine)), dim)


def _cumulative(op: str, identity: int, x: Value, dim: int, dtype: Any = None) -> Value:
    if x.is_large:
        # Torch too accumulates float32 in float64.
        wide = x.to("f64") if x.is_float else x
        return LargeValue.of("scan", wide, [wide.node], x.shape, op, identity, dim % x.ndim)
    return _scan(x, dim, getattr(operator, op))


lowers("cumsum")(functools.partial(_cumulative, "add", 0))
lowers("cumprod")(functools.partial(_cumulative, "mul", 1))


@lowers("logcumsumexp", "_logcumsumexp")
def _logcumsumexp(x: Value, dim: int) -> Value:
    if not x.is_large:
        return _scan(x, dim, logaddexp)
    grid = list(np.indices(x.shape, sparse=True))
    for bit in range((x.shape[dim] - 1).bit_length()):  # Each pass doubles the terms of each sum.
        earlier = grid.copy()
        earlier[dim] = np.maximum(grid[dim] - 2**bit, 0)
        x = where(as_value(grid[dim], x) >= 2**bit, logaddexp(x, take(x, earlier)), x)
    return x


def _running(x: Value, dim: int, beats: Callable[[Value, Value], Value]) -> tuple[Value, Value]:
    best, index = [x.unbind(dim)[0]], [_position(x, 0).expand(x.unbind(dim)[0].shape)]
    for i, y in enumerate(x.unbind(dim)[1:], 1):
        new = beats(y, best[-1]) | y.isnan()
        best.append(where(new, y, best[-1]))
        index.append(where(new, i, index[-1]))
    return stack(best, dim), stack(index, dim)


lowers("cummax")(lambda x, dim: _running(x, dim, operator.ge))
lowers("cummin")(lambda x, dim: _running(x, dim, operator.le))


@lowers("sort")
def _sort(
    x: Value, dim: int = -1, descending: bool = False, stable: bool | None = None
) -> tuple[Value, Value]:
    """Odd-even transposition, which swaps only neighbours and so is stable. NaN is largest."""
    if x.is_large:
        return _sort_by_counting(x.move(dim, -1), dim, descending)
    keys = x.with_ids(np.moveaxis(np.atleast_1d(x.ids), dim, -1).copy())
    length = keys.shape[-1]
    x.builder.reserve(length * length)
    ids = [x.builder.constant(i, "i64") for i in range(length)]
    order = Value(x.builder, np.broadcast_to(ids, keys.shape).copy(), "i64")
    for sweep in range(length):
        left, right = np.s_[..., sweep % 2 : length - 1 : 2], np.s_[..., sweep % 2 + 1 :: 2]
        low, high = (keys[right], keys[left]) if descending else (keys[left], keys[right])
        swap = (high < low) | (low.isnan() & ~high.isnan())
        for array in (keys, order):
            a, b = array[left], array[right]
            array.ids[left], array.ids[right] = where(swap, b, a).ids, where(swap, a, b).ids
    return keys.move(-1, dim), order.move(-1, dim)


def _sort_by_counting(keys: Value, dim: int, descending: bool) -> tuple[Value, Value]:
    """Each key goes after all that precede it. That is quadratic, but it is two plain loops."""
    *rows, column = np.indices(keys.shape, sparse=True)
    own, other = keys[..., :, None], keys[..., None, :]
    low, high = (own, other) if descending else (other, own)
    precedes = (low < high) | (high.isnan() & ~low.isnan())
    ties = low.eq(high) | (low.isnan() & high.isnan())
    places = as_value(column, keys)
    is_earlier = places[..., None, :] < places[..., :, None]
    rank = (precedes | (ties & is_earlier)).to("i32").sum(-1)[..., 0]
    blank = places.like(0).expand(keys.shape)
    ordered = (put(blank.to(x.dtype), [*rows, rank], x, None) for x in (keys, places))
    return next(ordered).move(-1, dim), next(ordered).move(-1, dim)


def _ranked(x: Value, dim: int, descending: bool, ranks: slice) -> tuple[Value, ...]:
    return tuple(y.move(dim, 0)[ranks].move(0, dim) for y in _sort(x, dim, descending))


@lowers("topk")
def _topk(
    x: Value, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> tuple[Value, ...]:
    if not (x.is_large and x.is_float and 0 < 4 * k <= x.shape[dim] and k <= _MOST_PASSES):
        return _ranked(x, dim, largest, slice(k))
    rows = x.move(dim, -1)
    *others, column = np.indices(rows.shape, sparse=True)
    keys, places = where(rows.isnan(), math.inf, rows) * (-1 if largest else 1), as_value(column, x)
    is_left, found = places >= 0, []
    for _ in range(k):
        is_best = is_left & keys.eq(_amin(where(is_left, keys, math.inf), -1))
        found.append(_amin(where(is_best, places, rows.shape[-1]), -1))
        is_left = is_left & places.ne(found[-1])
    order = stack([index[..., 0] for index in found], -1)
    return take(rows, [*others, order]).move(-1, dim), order.move(-1, dim)


@lowers("kthvalue")
def _kthvalue(x: Value, k: int, dim: int = -1, keepdim: bool = False) -> tuple[Value, ...]:
    return _ranked(x, dim, False, slice(k - 1, k))


@lowers("median")
def _median(x: Value, dim: int, keepdim: bool = False) -> tuple[Value, Value]:
    middle, index = _kthvalue(x, (x.shape[dim] + 1) // 2, dim)
    top, first_nan = _max(x, dim)
    return where(top.isnan(), top, middle), where(top.isnan(), first_nan, index)
