"""The nodes of a graph that stand for whole arrays.

The detail of each starts with its shape. A position is written in the node's own axes (`indices`).

| op | operands | detail, after the shape |
|---|---|---|
| array | | which input it is |
| table | | its byte offset in the data, and its entries if they are a few literals |
| pack | a scalar for each element | |
| count | | the index that each element equals |
| map | arrays of this shape, or scalars | a scalar operation, and its detail |
| view | source, arrays of indices | the position in the source |
| overlay | base, piece | the position in the piece; the base shows where that is outside it |
| reduce | source | the operation, its identity, the axes that it leaves with length 1 |
| scan | source | the operation, its identity, the axis |
| scatter | base, source, whether to write, arrays of indices | operation, position in the base |
| product | a matrix | the byte offset of the matrix in the data that multiplies it |
| pairs | positions | the fields of a `Grid`, and the byte offset of its half shells |
| overflow | pairs | |
| output | source | which output it is |

The position of a scatter is in the axes of its source. The scalar node "element" reads one number.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrare.compiler import indices as ix
from torchrare.compiler.graph import Builder, Node, Unfusable

OPS = frozenset(
    {"array", "table", "pack", "count", "map", "view", "overlay"}
    | {"reduce", "scan", "scatter", "product", "pairs", "overflow", "output"}
)
LISTED = 16  # A table this short is spelled out in its node, so that fixed entries are literals.


def shape_of(node: Node) -> tuple[int, ...]:
    return node[3][0] if node[0] in OPS else ()


def make(
    builder: Builder, op: str, dtype: str, operands: Sequence[int], shape: Sequence[int], *rest: Any
) -> int:
    if math.prod(shape) >= 2**31:
        raise Unfusable(f"a tensor of {math.prod(shape):,} numbers for each replica")
    builder.reserve(1)
    return builder.node(op, dtype, tuple(operands), (tuple(map(int, shape)), *rest))


def view(
    builder: Builder,
    source: int,
    shape: Sequence[int],
    position: ix.Position,
    computed: Sequence[int] = (),
) -> int:
    """The elements of `source` at `position`, which may use the arrays `computed` as operands."""
    op, dtype, operands, detail = builder.nodes[source]
    if op == "view" and len(operands) == 1:
        position = tuple(ix.substitute(i, lambda axis: position[axis[3]]) for i in detail[1])
        source = operands[0]
    if tuple(shape) == shape_of(builder.nodes[source]) and position == ix.axes(shape) and shape:
        return source
    return make(builder, "view", dtype, (source, *computed), shape, position)


def strided(
    builder: Builder, source: int, shape: Sequence[int], strides: Sequence[int], offset: int = 0
) -> int:
    """A view, as torch describes one, of the elements of `source` in row-major order."""
    flat = ix.combine(zip(ix.axes(shape), map(int, strides), strict=True), int(offset))
    return view(builder, source, shape, ix.unflatten(flat, shape_of(builder.nodes[source])))


def element(builder: Builder, source: int, position: ix.Position) -> int:
    """The scalar node of one element."""
    op, dtype, operands, detail = builder.nodes[source]
    if op not in OPS:
        return source
    if op == "view" and len(operands) == 1:
        moved = tuple(ix.substitute(i, lambda axis: position[axis[3]]) for i in detail[1])
        if not any(parts for _, parts in moved):
            return element(builder, operands[0], moved)
    if op == "pack":
        return operands[ix.flatten(position, detail[0])[0]]
    return builder.node("element", dtype, (source,), position)


def output(builder: Builder, source: int, index: int) -> int:
    """The node of the output `index`, whose elements are those of `source`."""
    node = builder.nodes[source]
    return make(builder, "output", node[1], (source,), shape_of(node), index)


def without_repeats(array: np.ndarray) -> np.ndarray:
    """`array` with length 1 on the axes along which it was expanded."""
    return array[(*(slice(None if step else 1) for step in array.strides), ...)]


def store_literal(builder: Builder, array: np.ndarray) -> int:
    """Put `array` in the data, once for all equal ones, and return its byte offset."""
    array = np.ascontiguousarray(array)
    return builder.store((array.dtype.str, hashlib.sha256(array.data).digest()), array)


def fixed_index(builder: Builder, array: np.ndarray, shape: Sequence[int]) -> ix.Index:
    """An index in the axes of `shape` whose values are `array`, broadcast.

    What rises evenly along an axis becomes arithmetic, and the rest a table.
    """
    rest = without_repeats(np.broadcast_to(array, shape)).astype(np.int64)
    position, terms = ix.axes(shape), []
    for axis, length in enumerate(rest.shape):
        if length > 1:
            steps = np.diff(rest, axis=axis)
            if (steps == steps.flat[0]).all():
                terms.append((position[axis], int(steps.flat[0])))
                rest = rest.take([0], axis)
    place = [i if n > 1 else ix.constant(0) for i, n in zip(position, rest.shape, strict=True)]
    low, high = int(rest.min()), int(rest.max())
    offset = store_literal(builder, rest.astype(np.int32)) if low < high else 0
    entries = tuple(rest.ravel().tolist()) if rest.size <= LISTED else ()
    table = ix.atom("table", low, high, ix.flatten(tuple(place), rest.shape), offset, entries)
    return ix.combine([*terms, (table, 1)])


def overwrite(
    builder: Builder, base: int, piece: int, strides: Sequence[int], offset: int
) -> int | None:
    """`base` with `piece` written to a view of it, if that view is a box. Otherwise None."""
    shape, own = shape_of(builder.nodes[base]), shape_of(builder.nodes[piece])
    flat = ix.combine(zip(ix.axes(own), strides, strict=True), offset)
    lengths, order, position = [], [], []
    for index, (first, parts) in zip(ix.axes(shape), ix.unflatten(flat, shape), strict=True):
        if len(parts) > 1 or any(part[0] != "axis" or step != 1 for part, step in parts):
            return None
        order.append(parts[0][0][3] if parts else None)
        lengths.append(parts[0][0][2] + 1 if parts else 1)
        position.append((index[0] - first, index[1]))
    if math.prod(lengths) != math.prod(own):  # A diagonal uses one of its axes twice.
        return None
    box = dict(zip(order, ix.axes(lengths), strict=True))
    piece = view(builder, piece, lengths, tuple(box.get(k, (0, ())) for k in range(len(own))))
    if tuple(lengths) == shape:
        return piece
    return make(builder, "overlay", builder.nodes[base][1], (base, piece), shape, tuple(position))
