"""Turn the arrays of a graph into loops of scalar operations, as `planning` has decided.

The result is still one list of scalar nodes, for any target. A node that depends on a counter
belongs to the body of that counter's loop. These nodes are new:

| op | operands | detail |
|---|---|---|
| counter | | (loop, depth) |
| fetch | index | the byte offset of a table in the data |
| load | index | a buffer, once every loop that writes it has run |
| write | index, value, and where to repeat the total | (buffer, how it combines, serial) |
| least, greatest | two integers | |

An index of dtype "index" is the same for all replicas, and one of dtype "i32" is each one's own.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

from torchrare.compiler import arrays, masks
from torchrare.compiler import indices as ix
from torchrare.compiler.addressing import COMBINATIONS
from torchrare.compiler.graph import ITEM_BYTES, Builder, Graph, Node
from torchrare.compiler.planning import LoopPlan, Nest, Read, Statement
from torchrare.compiler.values import Value
from torchrare.pairs.grid import Grid

# A list of pairs begins with their number, and whether there were too many.
PAIR_COUNT, OVERFLOW, FIRST_PAIR = 0, 1, 2


@dataclass(frozen=True)
class Buffer:
    """Memory for `size` numbers of each replica. `input` says which input it is, if any."""

    dtype: str
    size: int
    input: int | None = None


@dataclass(frozen=True)
class Search:
    """A search for close pairs, from one buffer to another. `shells` is an offset in the data."""

    positions: int
    pairs: int
    particles: int
    capacity: int
    grid: Grid
    shells: int


@dataclass(frozen=True)
class Loop:
    """
    Attributes:
        lengths: Of the nested loops, outermost first.
        after: The loops that must have run.
        limited: The depth of a loop that may stop early, once it has served every replica.
        search: What runs in place of loops.
    """

    lengths: tuple[int, ...]
    after: tuple[int, ...]
    limited: int | None = None
    search: Search | None = None


@dataclass(frozen=True)
class Scalars:
    """A graph without arrays.

    Attributes:
        results: The nodes of each output; then, for each loop, its writes and last its limit.
        outputs: The buffer of each output that is an array.
    """

    nodes: list[Node]
    results: list[list[int]]
    loops: list[Loop] = field(default_factory=list)
    buffers: dict[int, Buffer] = field(default_factory=dict)
    outputs: dict[int, int] = field(default_factory=dict)


def form_loops(graph: Graph) -> Scalars:
    """The scalar form of `graph`."""
    if not graph.has_arrays:
        return Scalars(graph.nodes, graph.results)
    plan = LoopPlan(graph)
    evaluator = _Evaluator(plan)
    outputs = {
        node[3][1]: plan.buffers[number]
        for number, node in enumerate(graph.nodes)
        if node[0] == "output"
    }
    results = [
        [] if index in outputs else [evaluator.read((node, ())) for node in result]
        for index, result in enumerate(graph.results)
    ]
    results += [evaluator.body(nest) for nest in plan.nests]
    nodes, results = evaluator.builder.prune(results)
    if any(node[0] == "masked" for node in nodes):
        nodes, results = masks.resolve(nodes, results)
    loops = [_loop(plan, number) for number in range(len(plan.nests))]
    buffers = {owner: _buffer(graph.nodes[owner]) for owner in plan.buffers.values()}
    return Scalars(nodes, results, loops, buffers, outputs)


def _loop(plan: LoopPlan, number: int) -> Loop:
    nest, first = plan.nests[number], plan.nests[number].statements[0].node
    after = tuple(k for k, other in enumerate(plan.nests) if other.later >> number & 1)
    op, _, operands, detail = plan.nodes[first]
    if op == "pairs":
        buffers = plan.buffers[operands[0]], first
        sizes = plan.shape(operands[0])[1], detail[0][1]
        return Loop((), after, search=Search(*buffers, *sizes, Grid(*detail[1]), detail[2]))
    return Loop(nest.lengths, after, nest.pairs and nest.pairs[1])


def _buffer(node: Node) -> Buffer:
    op, dtype, _, detail = node
    size = math.prod(detail[0])
    if op == "array":
        return Buffer(dtype, size, detail[1])
    # After the elements: a scan's running totals, or a place for writes that are dropped.
    spare = size // detail[0][detail[3]] if op == "scan" else FIRST_PAIR + 2 if op == "pairs" else 1
    return Buffer(dtype, size + spare)


class _Evaluator:
    """Makes the scalar node of each element that is read."""

    def __init__(self, plan: LoopPlan) -> None:
        self.plan, self.builder = plan, Builder()
        self._elements: dict[Read, int] = {}
        self._indices: dict[ix.Index, int] = {}

    def body(self, nest: Nest) -> list[int]:
        """The writes of a nest, and then the number of pairs at which it may stop."""
        writes = [
            self._write(statement, position)
            for statement in nest.statements
            if self.plan.nodes[statement.node][0] != "pairs"
            for position in statement.positions
        ]
        return writes + ([self._header(nest.pairs[0], PAIR_COUNT)] if nest.pairs else [])

    def read(self, wanted: Read) -> int:
        # With a stack of its own, since a chain of operations can be longer than Python's.
        plan, done, stack = self.plan, self._elements, [wanted]
        while stack:
            node, position = read = stack[-1]
            if read in done:
                stack.pop()
                continue
            operands = [] if node in plan.buffers else plan.operands(node, position)
            values = [leaf[3:] for leaf in ix.leaves(position) if leaf[0] == "value"]
            if missing := [x for x in (*operands, *values) if x not in done]:
                stack += reversed(missing)
            elif node in plan.buffers:
                done[read] = self._load(node, position)
            else:
                done[read] = self._compute(node, position, [done[x] for x in operands])
        return done[wanted]

    def _write(self, statement: Statement, position: ix.Position) -> int:
        node, plan = statement.node, self.plan
        op, dtype, _, detail = plan.nodes[node]
        values = [self.read(x) for x in plan.inputs(statement, position)]
        shape, size, combine, echo = detail[0], math.prod(detail[0]), None, []
        if statement.kind == "store":
            index, value = self._offset(position, shape), self._compute(node, position, values)
        elif op == "scatter":
            index, value = self._offset(position, shape), values[0]
            if statement.kind == "update":
                index, combine = self._offset(plan.target(node, position), shape), detail[1]
                if self.builder.constants.get(values[1]) is not True:
                    index = self._select(values[1], self._own(index), self._constant(size, "i32"))
        else:
            reduced = detail[3] if op == "reduce" else detail[3:]
            kept = tuple(ix.constant(0) if k in reduced else i for k, i in enumerate(position))
            place = ix.flatten(kept, [1 if k in reduced else n for k, n in enumerate(shape)])
            index = self._index(ix.combine([(place, 1)], size if op == "scan" else 0))
            value = self._constant(detail[2], dtype)
            if statement.kind == "update":
                value, combine = values[0], detail[1]
                echo = [self._offset(position, shape)] if op == "scan" else []
        place_and_serial = (plan.buffers[node], combine, len(self.builder.nodes))
        return self.builder.node("write", dtype, (index, value, *echo), place_and_serial)

    def _load(self, node: int, position: ix.Position) -> int:
        op, dtype, _, detail = self.plan.nodes[node]
        offset = ix.combine([(ix.flatten(position, detail[0]), 1)], FIRST_PAIR * (op == "pairs"))
        value = self.builder.node("load", dtype, (self._index(offset),), self.plan.buffers[node])
        if op != "pairs":
            return value
        is_listed = self._less(self._index(position[1]), self._header(node, PAIR_COUNT))
        return self._select(is_listed, value, self._constant(-1, dtype))

    def _header(self, pairs: int, entry: int) -> int:
        return self.builder.node("load", "i32", (self._constant(entry, "index"),), pairs)

    def _compute(self, node: int, position: ix.Position, values: list[int]) -> int:
        op, dtype, operands, detail = self.plan.nodes[node]
        builder = self.builder
        builder.reserve(1)
        match op:
            case "element" | "view" | "pack" | "output":
                return values[0]
            case "const":
                return builder.constant(detail, dtype)
            case "map":
                return builder.node(detail[1], dtype, tuple(values), detail[2])
            case "table":
                return self._entry(dtype, ix.flatten(position, detail[0]), *detail)
            case "count":
                return self._own(self._index(ix.substitute(detail[1], lambda x: position[x[3]])))
            case "overlay":
                return values[0] if len(values) == 1 else self._either(node, position, *values)
            case "reduce":
                combine = COMBINATIONS.get(detail[1]) or (lambda a, b: a.apply(detail[1], b))
                terms = (Value(builder, value, dtype) for value in values)
                return int(functools.reduce(combine, terms).ids)
            case "product":
                row = builder.node("matmul", dtype, tuple(values), (detail[1], detail[0][1]))
                return builder.node("pick", dtype, (row,), position[1][0])
            case "overflow":
                return self._less(self._constant(0, "i32"), self._header(operands[0], OVERFLOW))
        assert op not in arrays.OPS
        return builder.node(op, dtype, tuple(values), detail)

    def _entry(self, dtype: str, flat: ix.Index, shape: Any, offset: int, entries: Any) -> int:
        if not flat[1] and entries:
            return self._constant(entries[flat[0]], dtype)
        if not flat[1]:
            return self.builder.node("data", dtype, (), offset + flat[0] * ITEM_BYTES[dtype])
        index = self._index(flat)
        if self._dtype(index) == "index":
            return self.builder.node("fetch", dtype, (index,), offset)
        return self.builder.node("lookup", dtype, (index,), (offset, math.prod(shape)))

    def _either(self, overlay: int, position: ix.Position, base: int, value: int) -> int:
        shape = self.plan.shape(self.plan.nodes[overlay][2][1])
        for index, length in zip(self.plan.target(overlay, position), shape, strict=True):
            low, high = ix.bounds(index)
            if low < 0:
                is_before = self._less(self._index(index), self._constant(0, "i32"))
                value = self._select(is_before, base, value)
            if high >= length:
                is_inside = self._less(self._index(index), self._constant(length, "i32"))
                value = self._select(is_inside, value, base)
        return value

    def _offset(self, position: ix.Position, shape: tuple[int, ...]) -> int:
        return self._index(ix.flatten(position, shape))

    def _index(self, index: ix.Index) -> int:
        if index not in self._indices:
            total = self._constant(0, "index")
            for part, factor in index[1]:  # The constant comes last, where an address absorbs it.
                total = self._integer(
                    "add", total, self._integer("mul", self._atom(part), ix.constant(factor))
                )
            self._indices[index] = self._integer("add", total, ix.constant(index[0]))
        return self._indices[index]

    def _atom(self, part: ix.Atom) -> int:
        kind, low, high, *details = part
        if kind == "loop":
            return self.builder.node("counter", "index", (), tuple(details))
        if kind == "value":
            return self._elements[details[0], details[1]]
        inner = self._index(details[0])
        if kind == "clamp":
            above = self._integer("greatest", inner, ix.constant(low))
            return self._integer("least", above, ix.constant(high))
        if kind == "table":
            if self._dtype(inner) == "index":
                return self.builder.node("fetch", "index", (inner,), details[1])
            length = ix.bounds(details[0])[1] + 1
            return self.builder.node("lookup", "i32", (inner,), (details[1], length))
        divisor = ix.constant(details[1])
        quotient = self._integer("quotient", inner, divisor)
        if kind == "div":
            return quotient
        return self._integer("sub", inner, self._integer("mul", quotient, divisor))

    def _integer(self, op: str, a: int, b: int | ix.Index) -> int:
        """`op` on a node, and a node or a constant index."""
        if isinstance(b, tuple):
            b = self._constant(b[0], self._dtype(a))
        if self._dtype(a) != self._dtype(b):
            a, b = self._own(a), self._own(b)
        return self.builder.node(op, self._dtype(a), (a, b))

    def _own(self, index: int) -> int:
        """An index as a number of each replica."""
        return index if self._dtype(index) == "i32" else self.builder.node("cast", "i32", (index,))

    def _less(self, a: int, b: int) -> int:
        return self.builder.node("lt", "bool", (self._own(a), self._own(b)))

    def _select(self, condition: int, a: int, b: int) -> int:
        return self.builder.node("select", self._dtype(a), (condition, a, b))

    def _constant(self, value: Any, dtype: str) -> int:
        return self.builder.constant(value, dtype)

    def _dtype(self, node: int) -> str:
        return self.builder.nodes[node][1]
