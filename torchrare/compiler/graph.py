"""The graph: what one replica computes, as a list of operations.

It knows nothing of torch or LLVM. A node is `(op, dtype, operands, detail)` and its id is its
position, so operands come before their users. These nodes are single numbers; `arrays` has those
that stand for large tensors.

| op | operands | detail |
|---|---|---|
| const | | the value |
| input | | (tensor, element) |
| data | | byte offset in the kernel's data |
| lookup | index | (byte offset, length) of a table in the data |
| matmul | a row of K numbers | (byte offset, N) of a K × N matrix in the data |
| pick | a matmul | which of its N results |
| libm | value, condition, arguments | the C function that replaces value where condition holds |
| element | an array | its position |
| masked | value, condition | None; it exists only while tracing (see `masks`) |
| any other | one to three | None |
"""

import hashlib
import marshal
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchrare.errors import Unfusable

Node = tuple[str, str, tuple[int, ...], Any]

NUMPY_TYPES: dict[str, Any] = {
    "f32": np.float32,
    "f64": np.float64,
    "i32": np.int32,
    "i64": np.int64,
    "bool": np.bool_,
    "index": np.int64,  # Of a loop or into an array, and the same for all replicas.
}
ITEM_BYTES = {"f32": 4, "f64": 8, "i32": 4, "i64": 8, "bool": 1, "index": 8}
FLOATS = ("f32", "f64")
MAX_OPERATIONS = 600_000

_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "sqrt": np.sqrt,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "cast": lambda value: value,
}


class NeedsLoops(Unfusable):
    """The code has a tensor that is better left an array than unrolled."""


@dataclass(frozen=True)
class Sizes:
    """How a trace treats tensors, by the numbers that they hold for each replica.

    Attributes:
        unrolled: Larger ones stay arrays.
        tolerated: A larger one raises `NeedsLoops`.
        stored: Larger arrays, such as those of pairs, are computed where they are used.
        nodes: A longer graph raises `NeedsLoops`.
    """

    unrolled: float = math.inf
    tolerated: float = math.inf
    stored: float = math.inf
    nodes: float = math.inf


@dataclass(frozen=True)
class Port:
    """An input or output of a graph: its dtype and the shape of one replica."""

    dtype: str
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False)
class Sources:
    """Where a graph's data came from. The arrays share their memory with the parameters.

    Attributes:
        stored: Each array in the data, and its byte offset.
        copied: Parameters from which other values were computed, and what they held then.
        downloads: For parameters on another device, what brings their copies here up to date.
    """

    stored: list[tuple[int, np.ndarray]] = field(default_factory=list)
    copied: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    downloads: list[Callable[[], Any]] = field(default_factory=list)

    def write(self, data: np.ndarray) -> bool:
        """Put the parameters' present values in the bytes `data`. False if it needs a trace."""
        for download in self.downloads:
            download()
        if any(now.tobytes() != before.tobytes() for now, before in self.copied):
            return False
        for offset, array in self.stored:
            data[offset : offset + array.nbytes] = np.frombuffer(array.tobytes(), np.uint8)
        return True


@dataclass(frozen=True, eq=False)
class Graph:
    """Live nodes, the nodes of each output, and a snapshot of the weights.

    An output is one array node, or a scalar node for each of its elements.
    """

    nodes: list[Node]
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    results: list[list[int]]
    data: bytes
    sources: Sources = field(default_factory=Sources)
    sizes: Sizes = field(default_factory=Sizes)

    @property
    def has_arrays(self) -> bool:
        return self.sizes.unrolled < math.inf

    @property
    def size(self) -> int:
        """The number of scalar operations, with K × N for each matrix product."""
        return sum(
            len(operands) * detail[1] if op == "matmul" else 1
            for op, _, operands, detail in self.nodes
            if operands and op != "pick"
        )

    def fingerprint(self) -> bytes:
        """A hash of all that decides the machine code, which leaves out the data."""
        ports = [(port.dtype, port.shape) for port in self.inputs + self.outputs]
        # Version 2 writes no references, so equal graphs give equal bytes.
        parts = (self.nodes, ports, self.results, self.sizes.stored)
        return hashlib.sha256(marshal.dumps(parts, 2)).digest()


class Builder:
    """Grows a graph, merging equal nodes and folding what constants decide.

    Rewrites keep every rounding. They may lose the sign of a zero, and a literal zero factor
    gives zero even for an infinite or NaN partner.
    """

    def __init__(self, limit: int = MAX_OPERATIONS, sizes: Sizes | None = None) -> None:
        self.sizes = sizes or Sizes()
        # Id 0 is reserved: in an array of ids that torch has filled with zeros, it means zero.
        self.nodes: list[Node] = [("const", "bool", (), False)]
        self.constants: dict[int, Any] = {}
        self.data = bytearray()
        self.sources = Sources()
        self._known: dict[Any, int] = {}
        self._offsets: dict[Any, int] = {}
        self._limit = limit

    def constant(self, value: Any, dtype: str) -> int:
        if dtype in FLOATS:
            value = float(value)
            key: Any = (dtype, value.hex())  # Tells -0.0 from 0.0, and lets NaN equal itself.
        else:
            key = (dtype, value)
        found = self._known.get(key)
        if found is None:
            with np.errstate(all="ignore"):
                rounded = np.asarray(value).astype(NUMPY_TYPES[dtype]).item()
            if rounded != value and rounded == rounded:
                found = self.constant(rounded, dtype)
            else:
                found = len(self.nodes)
                self.nodes.append(("const", dtype, (), rounded))
                self.constants[found] = rounded
            self._known[key] = found
        return found

    def node(self, op: str, dtype: str, operands: tuple[int, ...], detail: Any = None) -> int:
        """The id of a node with this value: an old one if there is one."""
        if op in _COMMUTATIVE:
            a, b = operands
            if b not in self.constants and (a > b or a in self.constants):
                operands = (b, a)
        key = (op, dtype, operands, detail)
        found = self._known.get(key)
        if found is None:
            found = self._simplify(op, dtype, operands)
            if found is None:
                found = len(self.nodes)
                self.nodes.append(key)
            self._known[key] = found
        return found

    def reserve(self, count: int) -> None:
        """Refuse, before the work is done, a step of `count` nodes that is too large."""
        if len(self.nodes) + count > self.sizes.nodes:
            raise NeedsLoops("a long graph")
        # No useful graph is a single tensor operation, so one of this size announces the rest.
        if len(self.nodes) + count > self._limit or count > self._limit // 5:
            raise Unfusable(f"the graph has more than {self._limit:,} scalar operations")

    def store(self, key: Any, array: np.ndarray) -> int:
        """Put `array` in the kernel's data, once for each `key`, and return its byte offset."""
        if key not in self._offsets:
            self.data += bytes(-len(self.data) % 8)
            self._offsets[key] = len(self.data)
            self.sources.stored.append((len(self.data), array))
            self.data += array.tobytes()
        return self._offsets[key]

    def note_copy(self, array: np.ndarray) -> None:
        """Record that values were computed from `array`, which a change to it would outdate."""
        self.sources.copied.append((array, array.copy()))

    def prune(self, results: Sequence[Sequence[int]]) -> tuple[list[Node], list[list[int]]]:
        """The nodes that `results` need, renumbered, and the new ids of `results`."""
        live = {node for result in results for node in result}
        for node in range(len(self.nodes) - 1, 0, -1):
            if node in live:
                live.update(self.nodes[node][2])
        new = {old: position for position, old in enumerate(sorted(live))}
        nodes = []
        for old in new:
            op, dtype, operands, detail = self.nodes[old]
            nodes.append((op, dtype, tuple([new[operand] for operand in operands]), detail))
        return nodes, [[new[node] for node in result] for result in results]

    def _simplify(self, op: str, dtype: str, operands: tuple[int, ...]) -> int | None:
        if not operands or (op not in _FOLDS and op not in _RULES):
            return None
        constants = self.constants
        if operands[0] in constants and op in _FOLDS and operands[-1] in constants:
            values = [NUMPY_TYPES[self.nodes[x][1]](constants[x]) for x in operands]
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*values).item(), dtype)
        rule = _RULES.get(op)
        return rule(self, dtype, *operands) if rule else None

    def _negated(self, node: int) -> int | None:
        op, _, operands, _ = self.nodes[node]
        if op == "neg" or (op == "sub" and self.constants.get(operands[0]) == 0):
            return operands[-1]
        return None

    def _add(self, dtype: str, a: int, b: int) -> int | None:
        if self.constants.get(b) == 0:
            return a
        if (positive := self._negated(b)) is not None:
            return self.node("sub", dtype, (a, positive))
        if (positive := self._negated(a)) is not None:
            return self.node("sub", dtype, (b, positive))
        return None

    def _sub(self, dtype: str, a: int, b: int) -> int | None:
        if self.constants.get(b) == 0:
            return a
        if (positive := self._negated(b)) is not None:
            return self.node("add", dtype, (a, positive))
        if (positive := self._negated(a)) is not None:
            opposite: int | None = self.node("add", dtype, (positive, b))
        else:  # With signs moved outwards, this halves the work on a matrix of pair distances.
            opposite = (
                None if a in self.constants else self._known.get(("sub", dtype, (b, a), None))
            )
        if opposite is None:
            return None
        # Unlike a negation, this keeps the difference of equal numbers +0, which atan2 can tell.
        return self.node("sub", dtype, (self.constant(0, dtype), opposite))

    def _mul(self, dtype: str, a: int, b: int) -> int | None:
        factor = self.constants.get(b)
        if factor is not None:
            if factor == 0:
                return b
            if factor == 1:
                return a
            if factor < 0 and dtype in FLOATS:
                product = self.node("mul", dtype, (a, self.constant(-factor, dtype)))
                return self.node("neg", dtype, (product,))
        return self._move_sign("mul", dtype, a, b)

    def _div(self, dtype: str, a: int, b: int) -> int | None:
        divisor = self.constants.get(b)
        if divisor is not None and _is_modest_power_of_two(divisor):
            return self.node("mul", dtype, (a, self.constant(1 / divisor, dtype)))
        return self._move_sign("div", dtype, a, b)

    def _move_sign(self, op: str, dtype: str, a: int, b: int) -> int | None:
        if (positive := self._negated(a)) is not None:
            return self.node("neg", dtype, (self.node(op, dtype, (positive, b)),))
        if (positive := self._negated(b)) is not None and op == "mul":
            return self.node("neg", dtype, (self.node(op, dtype, (a, positive)),))
        return None

    def _neg(self, dtype: str, a: int) -> int | None:
        return self._negated(a)

    def _abs(self, dtype: str, a: int) -> int | None:
        positive = self._negated(a)
        return None if positive is None else self.node("abs", dtype, (positive,))

    def _and(self, dtype: str, a: int, b: int) -> int | None:
        mask = self.constants.get(b)
        return b if mask == 0 or a == b else a if mask is True else None

    def _or(self, dtype: str, a: int, b: int) -> int | None:
        mask = self.constants.get(b)
        return a if mask == 0 or a == b else b if mask is True else None

    def _select(self, dtype: str, condition: int, a: int, b: int) -> int | None:
        if condition in self.constants:
            return a if self.constants[condition] else b
        return a if a == b else None


_RULES: dict[str, Callable[..., int | None]] = {
    op: getattr(Builder, f"_{op}")
    for op in ("add", "sub", "mul", "div", "neg", "abs", "and", "or", "select")
}


def _is_modest_power_of_two(value: float) -> bool:
    mantissa, exponent = math.frexp(value)
    return abs(mantissa) == 0.5 and abs(exponent) < 64
