"""Arrays of scalar nodes with NumPy's broadcasting: the language that lowerings are written in."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchrare.compiler.graph import FLOATS, ITEM_BYTES, NUMPY_TYPES, Builder

# Stands for anything that depends on a replica other than the traced one.
FOREIGN = -1
# Up to this size, a plain loop is quicker than the calls to NumPy that would shorten it.
_SMALL_ARRAY = 64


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

    def with_ids(self, ids: Any) -> "Value":
        return Value(self.builder, ids, self.dtype)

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
        return self.with_ids(self.ids[index])

    def isnan(self) -> "Value":
        return self.ne(self) if self.is_float else self.like(0).to("bool").expand(self.shape)

    def reshape(self, shape: Sequence[int]) -> "Value":
        return self.with_ids(self.ids.reshape(shape))

    def expand(self, shape: Sequence[int]) -> "Value":
        return self.with_ids(np.broadcast_to(self.ids, shape))

    def move(self, source: Any, destination: Any) -> "Value":
        return self.with_ids(np.moveaxis(self.ids, source, destination))

    def unbind(self, dim: int) -> list["Value"]:
        """The slices along `dim`. A scalar is its own only slice, as in torch."""
        return [self.with_ids(ids) for ids in np.moveaxis(np.atleast_1d(self.ids), dim, 0)]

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
        core = self.array[(*(slice(None if step else 1) for step in self.array.strides), ...)]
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
    return values[0].with_ids(np.stack(np.broadcast_arrays(*(x.ids for x in values)), dim))


def libm(name: str, *arguments: Value, unless: tuple[Value, Value] | None = None) -> Value:
    """The C library's function `name`, called lane by lane, which is slow.

    With `unless=(value, rare)`, the result is `value` except where `rare` holds.
    """
    x = arguments[0]
    value, rare = unless or (x, x.like(1).to("bool"))
    return elementwise("libm", x.dtype, [value, rare, *arguments], name)
