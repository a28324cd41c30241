"""Reading and writing at indices, which are fixed or depend on the state."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from torchrare.compiler import arrays
from torchrare.compiler import indices as ix
from torchrare.compiler.graph import NeedsLoops
from torchrare.compiler.values import Known, LargeValue, Value, elementwise, maximum, minimum, where

# An index along one axis: fixed, or computed from the state.
Index = np.ndarray | Value
COMBINATIONS: dict[str, Callable[[Value, Value], Value]] = {
    "add": Value.__add__,
    "mul": Value.__mul__,
    "max": maximum,
    "min": minimum,
}
_MOST_CHOICES = 32  # Among more places, an address is cheaper than a comparison with each.


def as_value(index: Index, model: Value) -> Value:
    if isinstance(index, Value):
        return index
    if index.size > model.builder.sizes.unrolled:
        count = arrays.fixed_index(model.builder, index, index.shape)
        return LargeValue(
            model.builder, arrays.make(model.builder, "count", "i32", (), index.shape, count)
        )
    return Known(model.builder, np.asarray(index, np.int32), "i32", None, False)


def take(x: Value, indices: Sequence[Index]) -> Value:
    """x[indices], with an index for each axis.

    A kernel cannot raise an error, so an index out of range gives NaN, which the engine reports.
    Integers and booleans have no NaN: they give some element of x.
    """
    result = take_any(x, indices)
    for index, length in zip(indices, x.shape, strict=True):
        if isinstance(index, Value) and x.is_float:
            result = where(_is_within(index, length), result, math.nan)
    return result


def take_any(x: Value, indices: Sequence[Index]) -> Value:
    """`take`, with some element of x for an index out of range."""
    shape, indices = _wrapped(x, indices)
    is_computed = any(isinstance(index, Value) for index in indices)
    if isinstance(x, Known) and is_computed:
        flat = as_value(np.array(0), x)
        for index, length in zip(indices, x.shape, strict=True):
            flat = flat * length + as_value(index, x)
        return elementwise("lookup", x.dtype, [flat], (x.offset(), x.array.size)).expand(shape)
    if not math.prod(shape):
        return x.with_ids(np.empty(shape))
    if _needs_addresses(x, indices, shape):
        position, computed = _position(x, indices, shape)
        return LargeValue(x.builder, arrays.view(x.builder, x.node, shape, position, computed))
    result = None
    for fixed, chosen in _choices(x, indices, shape):
        picked = x.with_ids(x.ids[fixed])
        result = picked if result is None else where(chosen, picked, result)
    assert result is not None
    return result


def put(x: Value, indices: Sequence[Index], source: Value, combine: str | None) -> Value:
    """x with `source` written at `indices` in order, or combined with what is there."""
    given, (shape, indices) = indices, _wrapped(x, indices)
    if not math.prod(shape):
        return x
    if _needs_addresses(x, indices, shape):
        return _scatter(x, given, source.expand(shape), combine)
    ids, new = x.ids.flatten(), x.with_ids(np.broadcast_to(source.ids, shape).ravel())
    for fixed, chosen in _choices(x, indices, shape):
        places = np.ravel_multi_index(fixed, x.shape).ravel()
        for group in _rounds(places):
            old = x.with_ids(ids[places[group]])
            value = COMBINATIONS[combine](old, new[group]) if combine else new[group]
            if chosen is not None:
                value = where(chosen.expand(shape).reshape([-1])[group], value, old)
            ids[places[group]] = value.ids
    return x.with_ids(ids.reshape(x.shape))


def add(a: Value, b: Value) -> Value:
    """a + b. Autograd adds up scattered gradients, which can as well go to a single array."""
    if a.shape == b.shape and _is_scattered_sum(a) and _is_scattered_sum(b):
        nodes = b.builder.nodes
        _, _, (base, *others), detail = nodes[b.node]
        if nodes[base][0] == "view" and b.builder.constants.get(nodes[base][2][0]) == 0:
            return LargeValue.of("scatter", a, (a.node, *others), *detail)
    return a + b


def _is_scattered_sum(x: Value) -> bool:
    if not isinstance(x, LargeValue):
        return False
    op, _, _, detail = x.builder.nodes[x.node]
    return op == "scatter" and detail[1] == "add"


def _is_within(index: Value, length: int) -> Value:
    return (index >= -length) & (index < length)


def _wrapped(x: Value, indices: Sequence[Index]) -> tuple[tuple[int, ...], list[Index]]:
    """The shape of x[indices], and the indices counted from the start."""
    wrapped: list[Index] = []
    for index, length in zip(indices, x.shape, strict=True):
        if isinstance(index, Value):
            index = index.to("i32")
            wrapped.append(where(index < 0, index + length, index))
        else:
            core = arrays.without_repeats(np.asarray(index))
            wrapped.append(np.where(core < 0, core + length, core))
    return np.broadcast_shapes(*(index.shape for index in indices)), wrapped


def _needs_addresses(x: Value, indices: Sequence[Index], shape: Sequence[int]) -> bool:
    sizes = x.builder.sizes
    choices = math.prod(n for i, n in zip(indices, x.shape, strict=True) if isinstance(i, Value))
    if choices > _MOST_CHOICES and sizes.nodes < math.inf:
        raise NeedsLoops("an index that depends on the state")
    if sizes.unrolled == math.inf:
        return False
    return x.is_large or math.prod(shape) > sizes.unrolled or choices > _MOST_CHOICES


def _choices(x: Value, indices: Sequence[Index], shape: Sequence[int]) -> Iterator[Any]:
    """For each place that the computed indices could name: fixed indices, and whether they do."""
    computed = {axis: index for axis, index in enumerate(indices) if isinstance(index, Value)}
    x.builder.reserve(math.prod(shape) * math.prod(x.shape[axis] for axis in computed) // 4)
    for place in itertools.product(*(range(x.shape[axis]) for axis in computed)):
        fixed: list[Any] = list(indices)
        chosen = None
        for (axis, index), position in zip(computed.items(), place, strict=True):
            fixed[axis] = position
            chosen = index.eq(position) if chosen is None else chosen & index.eq(position)
        yield tuple(np.broadcast_to(index, shape) for index in fixed), chosen


def _rounds(places: np.ndarray) -> list[np.ndarray]:
    """The positions of each place's first occurrence, then of its second, and so on."""
    order = np.argsort(places, kind="stable")
    rank = np.arange(len(places)) - np.searchsorted(places[order], places[order])
    return [order[rank == k] for k in range(rank.max(initial=-1) + 1)]


def _position(
    x: Value, indices: Sequence[Index], shape: Sequence[int]
) -> tuple[ix.Position, list[int]]:
    """Wrapped indices as a position in x, and the arrays that it reads, which keep it in range."""
    position: list[ix.Index] = []
    computed: list[int] = []
    for index, length in zip(indices, x.shape, strict=True):
        if isinstance(index, Value):
            position.append(ix.atom("operand", 0, length - 1, len(computed)))
            computed.append(minimum(maximum(index, 0), length - 1).expand(shape).node)
        else:
            position.append(arrays.fixed_index(x.builder, index, shape))
    return tuple(position), computed


def _scatter(x: Value, given: Sequence[Index], source: Value, combine: str | None) -> Value:
    shape, indices = _wrapped(x, given)
    fixed = [np.broadcast_to(index, shape) for index in indices if isinstance(index, np.ndarray)]
    if len(fixed) == x.ndim and math.prod(x.shape) > x.builder.sizes.stored:
        # Such as the diagonal of a matrix of pairs: each element can look up its own source.
        sources = np.full(x.shape, -1, np.int32)
        sources[tuple(fixed)] = np.arange(math.prod(shape)).reshape(shape)
        if combine is None or np.count_nonzero(sources >= 0) == math.prod(shape):
            if combine:
                source = COMBINATIONS[combine](take_any(x, given), source)
            position = (arrays.fixed_index(x.builder, sources, x.shape),)
            return LargeValue.of(
                "overlay", x, (x.node, source.reshape([-1]).node), x.shape, position
            )
    is_inside = x.like(1).to("bool")
    for index, length in zip(given, x.shape, strict=True):
        if isinstance(index, Value):
            is_inside = is_inside & _is_within(index, length)
    target, computed = _position(x, indices, shape)
    operands = (x.node, source.node, is_inside.expand(shape).node, *computed)
    return LargeValue.of("scatter", x, operands, x.shape, combine, target)
