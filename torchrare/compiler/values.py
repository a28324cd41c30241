"""Tensors of nodes, with NumPy's broadcasting: the language that lowerings are written in.

A `Value` has a scalar node for each element, a `LargeValue` has one node for all, and a `Known` has
numbers. An operation gives a `LargeValue` if its result is too large to unroll.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchrare.compiler import arrays
from torchrare.compiler import indices as ix
from torchrare.compiler.graph import FLOATS, ITEM_BYTES, NUMPY_TYPES, Builder, Unfusable

# Stands for anything that depends on a replica other than the traced one.
FOREIGN = -1
# Up to this size, a plain loop is quicker than the calls to NumPy that would shorten it.
_SMALL_ARRAY = 64
# A longer float32 sum is taken in float64, since its terms are added one after another.
_LONGEST_FLOAT32_SUM = 4096


def _binary(op: str, *, swap: bool = False) -> Callable[["Value", Any], "Value"]:
    dtype = "bool" if op in ("lt", "le", "eq", "ne") else None

    def method(self: "Value", other: Any) -> "Value":
        a, b = (self.like(other), self) if swap else (self, other)
        return a.apply(op, b, dtype=dtype)

    return method


class Value:
    """An array of node ids of one dtype. Operands are converted to the dtype of the left one."""

    def __init__(self, builder: Builder, ids: Any, dtype: str) -> None:
        self.builder = builder
        self.ids = np.asarray(ids, dtype=np.int64)
        self.dtype = dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_float(self) -> bool:
        return self.dtype in FLOATS

    @property
    def is_large(self) -> bool:
        """Whether work on this value belongs in a loop."""
        return math.prod(self.shape) > self.builder.sizes.unrolled

    @property
    def node(self) -> int:
        """The array node of all the elements."""
        core = arrays.without_repeats(self.ids)
        if (core == FOREIGN).any():
            raise Unfusable("the gradient of a network's weights")
        if (core == core.flat[0]).all():
            return arrays.view(self.builder, int(core.flat[0]), self.shape, ())
        pack = arrays.make(self.builder, "pack", self.dtype, core.ravel().tolist(), core.shape)
        return LargeValue(self.builder, pack).expand(self.shape).node

    def with_ids(self, ids: Any) -> "Value":
        return Value(self.builder, ids, self.dtype)

    def rearrange(self, view: Callable[[np.ndarray], np.ndarray]) -> "Value":
        """Apply a NumPy function that returns a view of its argument."""
        return self.with_ids(view(self.ids))

    def like(self, other: Any) -> "Value":
        """`other`, a number or a value, in this dtype."""
        if isinstance(other, Value):
            return other.to(self.dtype)
        return self.with_ids(self.builder.constant(other, self.dtype))

    def to(self, dtype: str) -> "Value":
        if dtype == self.dtype:
            return self
        return self.ne(0) if dtype == "bool" else self.apply("cast", dtype=dtype)

    def apply(self, op: str, *others: Any, dtype: str | None = None) -> "Value":
        """The scalar operation `op` on each element of this value and `others`."""
        if self.dtype == "bool":
            op = {"add": "or", "mul": "and"}.get(op, op)
        return elementwise(op, dtype or self.dtype, [self, *map(self.like, others)])

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swap=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swap=True)
    __lt__, __gt__ = _binary("lt"), _binary("lt", swap=True)
    __le__, __ge__ = _binary("le"), _binary("le", swap=True)
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __lshift__, __rshift__ = _binary("shl"), _binary("shr")
    eq, ne = _binary("eq"), _binary("ne")

    def __neg__(self) -> "Value":
        return self.apply("neg")

    def __abs__(self) -> "Value":
        return self if self.dtype == "bool" else self.apply("abs")

    def __invert__(self) -> "Value":
        return self ^ (True if self.dtype == "bool" else -1)

    def __getitem__(self, index: Any) -> "Value":
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, np.ndarray | np.integer) for part in parts):
            return self.with_ids(self.ids[index])
        # With an ellipsis, even a single element is a view.
        return self.rearrange(lambda x: x[parts if Ellipsis in parts else (*parts, ...)])

    def isnan(self) -> "Value":
        return self.ne(self) if self.is_float else self.like(0).to("bool").expand(self.shape)

    def reshape(self, shape: Sequence[int]) -> "Value":
        return self.with_ids(self.ids.reshape(shape))

    def expand(self, shape: Sequence[int]) -> "Value":
        return self.rearrange(lambda x: np.broadcast_to(x, shape))

    def move(self, source: Any, destination: Any) -> "Value":
        return self.rearrange(lambda x: np.moveaxis(x, source, destination))

    def unbind(self, dim: int) -> list["Value"]:
        """The slices along `dim`. A scalar is its own only slice, as in torch."""
        moved = self.move(dim, 0) if self.ndim else self[None]
        self.builder.reserve(moved.shape[0])
        return [moved[i] for i in range(moved.shape[0])]

    def axes(self, dim: int | Sequence[int] | None) -> list[int]:
        """The axes that a reduction over `dim` removes: all of them if it names none."""
        dims = [dim] if isinstance(dim, int) else dim or range(self.ndim)
        return sorted(axis % self.ndim for axis in dims) if self.ndim else []

    def rows(self, dim: int | Sequence[int] | None) -> "Value":
        """The axes `dim` merged into a new last one, leaving axes of length 1 in their place."""
        axes = self.axes(dim)
        kept = [1 if axis in axes else length for axis, length in enumerate(self.shape)]
        moved = self.move(axes, range(self.ndim - len(axes), self.ndim))
        return moved.reshape([*kept, math.prod(self.shape[axis] for axis in axes)])

    def reduce(self, op: str, dim: int | Sequence[int] | None, identity: Any) -> "Value":
        """Combine elements along `dim` with a binary operation. Reduced axes keep length 1."""
        if self.is_large:
            return self._reduce_in_loop(op, self.axes(dim), identity)
        rows = self.rows(dim).ids
        own = (rows != FOREIGN).all(-1)
        self.builder.reserve(int(own.sum()) * rows.shape[-1] // 2)
        node, dtype = self.builder.node, self.dtype
        start = self.builder.constant(identity, dtype)
        ids = np.full(own.shape, FOREIGN)
        ids[own] = [
            functools.reduce(lambda a, b: node(op, dtype, (a, b)), row, start)
            for row in rows[own].tolist()
        ]
        return self.with_ids(ids)

    def sum(self, dim: int | Sequence[int] | None) -> "Value":
        return self.reduce("or" if self.dtype == "bool" else "add", dim, 0)

    def _reduce_in_loop(self, op: str, axes: list[int], identity: Any) -> "Value":
        shape = [1 if axis in axes else length for axis, length in enumerate(self.shape)]
        terms = math.prod(self.shape) // math.prod(shape)
        if terms == 1:
            return self
        if (op, self.dtype) == ("add", "f32") and terms > _LONGEST_FLOAT32_SUM:
            return self.to("f64").sum(axes).to("f32")
        return LargeValue.of("reduce", self, [self.node], shape, op, identity, tuple(axes))


class LargeValue(Value):
    """A tensor that is one node of the graph. Its elements get nodes only if they are asked for."""

    def __init__(self, builder: Builder, node: int) -> None:
        self.builder = builder
        self.dtype = builder.nodes[node][1]
        self._node = node

    @staticmethod
    def of(op: str, model: Value, operands: Sequence[int], *detail: Any) -> "LargeValue":
        """A new node with the dtype of `model`."""
        return LargeValue(
            model.builder, arrays.make(model.builder, op, model.dtype, operands, *detail)
        )

    @property
    def node(self) -> int:
        return self._node

    @property
    def shape(self) -> tuple[int, ...]:
        return arrays.shape_of(self.builder.nodes[self._node])

    @functools.cached_property
    def ids(self) -> np.ndarray:  # type: ignore[override]
        self.builder.reserve(math.prod(self.shape))
        positions = (tuple(map(ix.constant, place)) for place in np.ndindex(self.shape))
        ids = [arrays.element(self.builder, self._node, position) for position in positions]
        return np.array(ids, np.int64).reshape(self.shape)

    def strided(self, shape: Sequence[int], strides: Sequence[int], offset: int = 0) -> Value:
        if not math.prod(shape):
            return self.with_ids(np.empty(shape))
        return LargeValue(
            self.builder, arrays.strided(self.builder, self._node, shape, strides, offset)
        )

    def rearrange(self, view: Callable[[np.ndarray], np.ndarray]) -> Value:
        # NumPy works out the strides on an array of bytes that is never read.
        whole = np.empty(self.shape, np.int8)
        part = view(whole)
        return self.strided(part.shape, part.strides, part.ctypes.data - whole.ctypes.data)

    def reshape(self, shape: Sequence[int]) -> Value:
        return self.rearrange(lambda x: x.reshape(shape))


class Known(Value):
    """A tensor that does not depend on the inputs. It makes no nodes until they are needed.

    Its elements are literals, or kernel data if `is_data`. `key` identifies the tensor.
    """

    def __init__(
        self, builder: Builder, array: np.ndarray, dtype: str, key: Any, is_data: bool
    ) -> None:
        self.builder = builder
        self.array = array
        self.dtype = dtype
        self.key = key
        self.is_data = is_data

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @functools.cached_property
    def ids(self) -> np.ndarray:  # type: ignore[override]
        builder, dtype = self.builder, self.dtype
        # An expanded tensor repeats its elements, and each is worth one node only.
        core = arrays.without_repeats(self.array)
        if self.is_data:
            builder.reserve(core.size)
            start, step = builder.store((self.key, "core"), core), ITEM_BYTES[dtype]
            ids = np.array(
                [builder.node("data", dtype, (), start + step * i) for i in range(core.size)]
            )
        elif core.size <= _SMALL_ARRAY:
            ids = np.array([builder.constant(x, dtype) for x in core.ravel().tolist()])
        else:
            bits, inverse = np.unique(core.ravel().view(f"u{core.itemsize}"), return_inverse=True)
            builder.reserve(len(bits))
            ids = np.array([builder.constant(x, dtype) for x in bits.view(core.dtype).tolist()])
            ids = ids[inverse]
        return np.broadcast_to(ids.astype(np.int64).reshape(core.shape), self.shape)

    @property
    def node(self) -> int:
        builder, core = self.builder, arrays.without_repeats(self.array)
        if self.is_data:
            offset, entries = builder.store((self.key, "core"), core), ()
        elif core.tobytes() == core.flat[0].tobytes() * core.size:
            return self.like(core.flat[0].item()).expand(self.shape).node
        else:
            offset = arrays.store_literal(builder, core)
            entries = tuple(core.ravel().tolist()) if core.size <= arrays.LISTED else ()
        return LargeValue.of("table", self, (), core.shape, offset, entries).expand(self.shape).node

    def rearrange(self, view: Callable[[np.ndarray], np.ndarray]) -> Value:
        if self.is_large:
            return LargeValue(self.builder, self.node).rearrange(view)
        return super().rearrange(view)

    def offset(self) -> int:
        """Where the elements lie in the kernel's data, in row-major order."""
        return self.builder.store(self.key, self.array)

    # These keep a matrix known, so that products with it can be loops over the data.

    def to(self, dtype: str) -> Value:
        if dtype == self.dtype:
            return self
        with np.errstate(all="ignore"):
            return self._derive(self.array.astype(NUMPY_TYPES[dtype]), dtype, dtype)

    def reshape(self, shape: Sequence[int]) -> Value:
        return self._derive(self.array.reshape(shape), self.dtype, ("reshape", *shape))

    def move(self, source: Any, destination: Any) -> Value:
        moved = np.moveaxis(self.array, source, destination)
        return self._derive(moved, self.dtype, ("move", str(source), str(destination)))

    def unbind(self, dim: int) -> list[Value]:
        array = np.moveaxis(np.atleast_1d(self.array), dim, 0)
        return [
            self._derive(array[i, ...], self.dtype, ("slice", dim, i * array.strides[0]))
            for i in range(len(array))
        ]

    def _derive(self, array: np.ndarray, dtype: str, label: Any) -> Value:
        if self.is_data and not np.may_share_memory(array, self.array):
            self.builder.note_copy(self.array)
        return Known(self.builder, array, dtype, (self.key, label), self.is_data)


def elementwise(op: str, dtype: str, operands: Sequence[Value], detail: Any = None) -> Value:
    """A node for each element of the broadcast `operands`, whose dtypes are left as they are."""
    builder = operands[0].builder
    shapes = {operand.shape for operand in operands} - {()}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    size, node = math.prod(shape), builder.node
    if size > builder.sizes.unrolled:
        whole = [_broadcast(operand, shape) for operand in operands]
        return LargeValue(builder, arrays.make(builder, "map", dtype, whole, shape, op, detail))
    builder.reserve(size // 16)
    table = np.empty((len(operands), *shape), dtype=np.int64)
    for position, operand in enumerate(operands):
        table[position] = operand.ids
    table = table.reshape(len(operands), size).T
    if size <= _SMALL_ARRAY:
        rows = map(tuple, table.tolist())
        ids = np.array([FOREIGN if FOREIGN in x else node(op, dtype, x, detail) for x in rows])
    else:
        own = table.min(1) != FOREIGN
        builder.reserve(int(own.sum()) // 2)
        ids = np.full(size, FOREIGN)
        ids[own] = [node(op, dtype, tuple(row), detail) for row in table[own].tolist()]
    return Value(builder, ids.reshape(shape), dtype)


def _broadcast(x: Value, shape: tuple[int, ...]) -> int:
    """The node of `x` in this shape, or a scalar node if all its elements are that."""
    node = x.node if x.shape == shape else LargeValue(x.builder, x.node).expand(shape).node
    op, _, operands, detail = x.builder.nodes[node]
    return operands[0] if op == "view" and not detail[1] else node


def where(condition: Value, a: Any, b: Any) -> Value:
    """`a` where `condition` holds and `b` elsewhere. At least one of them is a `Value`."""
    model = a if isinstance(a, Value) else b
    return elementwise("select", model.dtype, [condition.to("bool"), model.like(a), model.like(b)])


def maximum(a: Value, b: Any) -> Value:
    """The larger, or NaN if either is. One instruction if `b` is a constant."""
    b = a.like(b)
    return where((a < b) | b.isnan(), b, a)


def minimum(a: Value, b: Any) -> Value:
    b = a.like(b)
    return where((b < a) | b.isnan(), b, a)


def stack(values: Sequence[Value], dim: int) -> Value:
    model, shape = values[0], np.broadcast_shapes(*(x.shape for x in values))
    if len(values) == 1:
        return model[None].move(0, dim)
    if math.prod(shape) <= model.builder.sizes.unrolled:
        return model.with_ids(np.stack(np.broadcast_arrays(*(x.ids for x in values)), dim))
    whole = model.like(0).expand([len(values), *shape]).node
    for k, x in enumerate(values):
        position = (ix.combine([(ix.axes([len(values)])[0], 1)], -k), *ix.axes([1, *shape])[1:])
        operands = (whole, x.expand([1, *shape]).node)
        whole = LargeValue.of("overlay", model, operands, [len(values), *shape], position).node
    return LargeValue(model.builder, whole).move(0, dim)


def libm(name: str, *arguments: Value, unless: tuple[Value, Value] | None = None) -> Value:
    """The C library's function `name`, called lane by lane, which is slow.

    With `unless=(value, rare)`, the result is `value` except where `rare` holds.
    """
    x = arguments[0]
    value, rare = unless or (x, x.like(1).to("bool"))
    return elementwise("libm", x.dtype, [value, rare, *arguments], name)
