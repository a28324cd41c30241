"""Decide which arrays are stored, and which loops fill them.

Every other array is computed where it is read, an element at a time. One pass, from the results
back to the inputs, learns at which positions each array is read. An array is stored if that would
repeat too much work. Its statement joins an earlier-planned loop of the same lengths where the
order allows, so that sums over the same pairs share their arithmetic.
"""

import itertools
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from torchrare.compiler import arrays
from torchrare.compiler import indices as ix
from torchrare.compiler.graph import Graph
from torchrare.compiler.traits import traits_of

Read = tuple[int, ix.Position]  # An element of a node; a scalar's position is empty.

_SHORT_AXIS, _MOST_UNROLLED = 4, 32
# In additions: for an array that stays in the cache with all its lanes, and for a larger one.
_STORE_COST, _FAR_STORE_COST, _CACHED = 3, 16, 8192
_MOST_REPEATS = 8  # An array that is too large to store is stored if it is read more often.
_MOST_COPIES = 24  # Of one array's code.


@dataclass
class Statement:
    """At each of `positions`: "store" the node, "begin" its buffer, or "update" that."""

    kind: str
    node: int
    positions: list[ix.Position]


@dataclass
class Nest:
    """Nested loops.

    Attributes:
        pairs: A list of pairs and the depth of the loop over it, which may end with that list.
        later: A bit for each nest that must follow this one.
    """

    lengths: tuple[int, ...]
    pairs: tuple[int, int] | None = None
    statements: list[Statement] = field(default_factory=list)
    later: int = 0


class LoopPlan:
    """
    Attributes:
        nests: The loops.
        buffers: For each stored array, the node that owns its memory.
    """

    def __init__(self, graph: Graph) -> None:
        self.nodes, self._largest = graph.nodes, graph.sizes.stored
        self.nests: list[Nest] = []
        self.buffers: dict[int, int] = {}
        self._traits = traits_of(self.nodes, self._largest)
        self._users = Counter(operand for node in self.nodes for operand in node[2])
        self._operands: dict[Read, list[Read]] = {}
        self._reads: dict[int, dict[ix.Position, None]] = defaultdict(dict)
        self._waiting: dict[int, int] = defaultdict(int)  # A bit for each nest that needs a node.
        self._adding: dict[int, int] = defaultdict(int)  # The nests that add to it in any order.
        for node in reversed(range(len(self.nodes))):
            self._visit(node)

    def shape(self, node: int) -> tuple[int, ...]:
        return arrays.shape_of(self.nodes[node])

    def operands(self, node: int, position: ix.Position) -> list[Read]:
        """The elements from which this one is computed."""
        found = self._operands.get((node, position))
        if found is None:
            found = self._operands[node, position] = self._find_operands(node, position)
        return found

    def inputs(self, statement: Statement, position: ix.Position) -> list[Read]:
        """The elements that a statement reads at one position."""
        op, _, operands, _ = self.nodes[statement.node]
        if statement.kind == "store":
            return self.operands(statement.node, position)
        if op == "scatter":
            chosen = operands[:1] if statement.kind == "begin" else operands[1:]
            return [(operand, position) for operand in chosen]
        return [(operands[0], position)] if statement.kind == "update" and op != "pairs" else []

    def target(self, node: int, position: ix.Position) -> ix.Position:
        """Where the view, overlay or scatter `node` reads or writes for `position`."""
        op, _, operands, detail = self.nodes[node]
        computed = operands[3 if op == "scatter" else 1 :]

        def leaf(part: ix.Atom) -> ix.Index:
            if part[0] == "axis":
                return position[part[3]]
            return ix.atom("value", part[1], part[2], computed[part[3]], position)

        return tuple(ix.substitute(index, leaf) for index in detail[-1])

    def _find_operands(self, node: int, position: ix.Position) -> list[Read]:
        op, _, operands, detail = self.nodes[node]
        match op:
            case "element":
                return [(operands[0], detail)]
            case "view":
                source = operands[0], self.target(node, position)
                return [source, *((operand, position) for operand in operands[1:])]
            case "pack":
                return [(operands[ix.flatten(position, detail[0])[0]], ())]
            case "overlay":
                return self._layers(node, position)
            case "reduce":
                ranges = [
                    map(ix.constant, range(length)) if axis in detail[3] else [position[axis]]
                    for axis, length in enumerate(self.shape(operands[0]))
                ]
                return [(operands[0], place) for place in itertools.product(*ranges)]
            case "product":
                width = self.shape(operands[0])[1]
                return [(operands[0], (position[0], ix.constant(k))) for k in range(width)]
            case "overflow":
                return [(operands[0], (ix.constant(0),) * 3)]
        return [(operand, position if self.shape(operand) else ()) for operand in operands]

    def _layers(self, node: int, position: ix.Position) -> list[Read]:
        """The base, the piece, or both if the position may lie in either."""
        base, piece = self.nodes[node][2]
        target, shape = self.target(node, position), self.shape(piece)
        bounds = list(zip(map(ix.bounds, target), shape, strict=True))
        if any(high < 0 or low >= length for (low, high), length in bounds):
            return [(base, position)]
        inside = tuple(ix.clamp(i, 0, n - 1) for i, n in zip(target, shape, strict=True))
        return [(piece, inside)] if inside == target else [(base, position), (piece, inside)]

    def _visit(self, node: int) -> None:
        op, _, operands, _ = self.nodes[node]
        if op not in arrays.OPS:
            self._request(self.operands(node, ()), self._waiting[node])
        elif op == "output" and self.nodes[operands[0]][0] not in ("array", "table"):
            self.buffers[node] = self.buffers[operands[0]] = operands[0]
        elif op == "array":
            self.buffers[node] = node
        elif node in self.buffers or op == "output" or self._deserves_memory(node):
            self.buffers.setdefault(node, node)
            self._plan_statements(node)
        else:
            for position in self._reads[node]:
                self._request(self.operands(node, position), self._waiting[node])

    def _request(self, reads: list[Read], waiting: int) -> None:
        for node, position in reads:
            self._reads[node][position] = None
            self._waiting[node] |= waiting

    def _deserves_memory(self, node: int) -> bool:
        (op, _, operands, _), traits = self.nodes[node], self._traits[node]
        reads, size = self._reads[node], math.prod(self.shape(node))
        if traits.needs_memory:
            return bool(reads)
        if op == "pack":
            return any(parts for position in reads for _, parts in position)
        if op == "product" and any(column[1] for _, column in reads):
            return True
        if traits.is_masked or traits.cost <= 1 or (op == "view" and len(operands) == 1):
            return False
        evaluations = sum(map(self._repeats, reads))
        if size > self._largest and evaluations <= _MOST_REPEATS * size:
            return False
        own_copies = math.prod(self.shape(node)[k] for k in self._unrolled(node))
        is_bulky = len(reads) > max(_MOST_COPIES, 3 * own_copies)
        store_cost = _STORE_COST if size <= _CACHED else _FAR_STORE_COST
        return is_bulky or (traits.cost - 1) * (evaluations - size) > store_cost * size

    def _repeats(self, position: ix.Position) -> int:
        """How often a step computes what depends on `position`."""
        counters = [leaf[3:] for leaf in ix.leaves(position) if leaf[0] == "loop"]
        nest, depth = max(counters, default=(None, 0))
        return 1 if nest is None else math.prod(self.nests[nest].lengths[: depth + 1])

    def _plan_statements(self, node: int) -> None:
        op, _, operands, detail = self.nodes[node]
        waiting = self._waiting[node]
        if op == "pairs":
            self.buffers.setdefault(operands[0], operands[0])
            self._waiting[operands[0]] |= self._add("update", node, None, waiting)
        elif op in ("reduce", "scan") and self._traits[node].needs_memory:
            self._add("begin", node, node, self._add("update", node, operands[0], waiting))
        elif op == "scatter":
            base = operands[0]
            updates = self._adding[node] | self._add("update", node, operands[1], waiting)
            if self.nodes[base][0] != "scatter" or self._users[base] > 1:
                self._add("begin", node, base, updates)
                return
            self.buffers[base] = self.buffers[node]  # Nothing else reads it: update it in place.
            if detail[1] == self.nodes[base][3][1] == "add":
                self._waiting[base], self._adding[base] = waiting, updates
            else:
                self._waiting[base] = updates
        else:
            self._add("store", node, node, waiting)

    def _add(self, kind: str, node: int, domain: int | None, waiting: int) -> int:
        """Plan a statement over the shape of `domain`, before `waiting`. Return its nest's bit."""
        shape = () if domain is None else self.shape(domain)
        if kind == "begin" and self.nodes[node][0] == "scan":
            shape = tuple(1 if k == self.nodes[node][3][3] else n for k, n in enumerate(shape))
        if domain is None or (kind == "store" and self.nodes[node][0] == "pack"):
            unrolled = set(range(len(shape)))
        else:
            unrolled = self._unrolled(domain) | {k for k, n in enumerate(shape) if n == 1}
        looped = [axis for axis in range(len(shape)) if axis not in unrolled]
        lengths = tuple(shape[axis] for axis in looped)
        pairs = self._pair_loop(node, domain, lengths) if kind == "update" else None
        number = self._nest(lengths, pairs, waiting)
        ranges = [
            [ix.atom("loop", 0, length - 1, number, looped.index(axis))]
            if axis in looped
            else list(map(ix.constant, range(length)))
            for axis, length in enumerate(shape)
        ]
        statement = Statement(kind, node, list(itertools.product(*ranges)))
        self.nests[number].statements.append(statement)
        for position in statement.positions:
            self._request(self.inputs(statement, position), 1 << number)
        return 1 << number

    def _unrolled(self, node: int) -> set[int]:
        shape, axes = self.shape(node), set(self._traits[node].wide)
        for axis in reversed(range(len(shape))):
            copies = math.prod(shape[k] for k in axes | {axis})
            if shape[axis] <= _SHORT_AXIS and copies <= _MOST_UNROLLED:
                axes.add(axis)
        return axes

    def _pair_loop(
        self, node: int, source: int | None, lengths: tuple[int, ...]
    ) -> tuple[int, int] | None:
        """A sum over a list of pairs may skip its padding, which adds zeros."""
        pairs = None if source is None else self._traits[source].pairs
        if pairs is None or self._traits[node].pairs is not None or self.nodes[node][3][1] != "add":
            return None
        capacity = self.shape(pairs)[1]
        return (pairs, lengths.index(capacity)) if lengths.count(capacity) == 1 else None

    def _nest(self, lengths: tuple[int, ...], pairs: tuple[int, int] | None, waiting: int) -> int:
        """A nest of these lengths that runs before all that are `waiting`."""
        later = waiting
        for number, nest in enumerate(self.nests):
            later |= nest.later if waiting >> number & 1 else 0
        for number in reversed(range(len(self.nests) if lengths else 0)):
            nest = self.nests[number]
            if (nest.lengths, nest.pairs) == (lengths, pairs) and not later >> number & 1:
                for other in self.nests:
                    other.later |= later if other is nest or other.later >> number & 1 else 0
                return number
        self.nests.append(Nest(lengths, pairs, later=later))
        return len(self.nests) - 1
