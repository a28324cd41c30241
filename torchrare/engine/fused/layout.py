"""Where native code finds a replica: in its row, in a SIMD lane, or as a stored maximum."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from torchrare.compiler.routine import F32, F64, I8, I32, Array, Register, Routine
from torchrare.engine.replicas import Replicas

NONE = -1  # The end of a list of maxima.
FRAME_WORD = 2  # Which int32 of a stored maximum is its frame.


@dataclass(frozen=True)
class Layout:
    """The sizes that native code is specialised for."""

    width: int  # Numbers in a state.
    tallies: int
    double: bool

    @property
    def real(self) -> object:
        return F64 if self.double else F32

    @property
    def real_bytes(self) -> int:
        return 8 if self.double else 4

    @property
    def node_bytes(self) -> int:
        """A stored maximum is: next, clock, frame (int32 each), level, state, tally."""
        return 12 + self.real_bytes * (1 + self.width) + 8 * self.tallies


@dataclass(frozen=True)
class Place:
    """Where one replica is, as arrays that start at its own entries."""

    state: Array
    tally: Array
    clock: Array
    level: Array
    frame: Array


def copy(r: Routine, layout: Layout, source: Place, target: Place) -> None:
    for i in r.indices(layout.width):
        target.state[i] = source.state[i]
    for i in r.indices(layout.tallies):
        target.tally[i] = source.tally[i]
    target.clock[0], target.level[0] = source.clock[0], source.level[0]
    target.frame[0] = source.frame[0]


class NativeReplicas:
    """Native access to `Replicas`, and to each row's list of maxima, in increasing order.

    A row that has not moved since its birth has an empty list: it is its own only maximum.
    """

    def __init__(self, r: Routine, layout: Layout) -> None:
        self.r, self.layout = r, layout
        self.level, self.status = r.array("level", layout.real), r.array("status", I8)
        self.clock, self.key = r.array("clock", I32), r.array("key", I32)
        self.origin = r.array("origin", I32)
        self.head, self.tail = r.array("head", I32), r.array("tail", I32)

    def row(self, index: Register) -> Place:
        r, layout = self.r, self.layout
        return Place(
            state=Array(
                r.argument("state") + index * (layout.width * layout.real_bytes), layout.real
            ),
            tally=Array(r.argument("tally") + index * (layout.tallies * 8), F64),
            clock=Array(r.argument("clock") + index * 4, I32),
            level=Array(r.argument("level") + index * layout.real_bytes, layout.real),
            frame=Array(r.argument("frame") + index * 4, I32),
        )

    def node(self, index: Register, pool: str = "nodes") -> Place:
        layout = self.layout
        address = self.r.argument(pool) + index * layout.node_bytes
        return Place(
            clock=Array(address + 4, I32),
            frame=Array(address + 4 * FRAME_WORD, I32),
            level=Array(address + 12, layout.real),
            state=Array(address + (12 + layout.real_bytes), layout.real),
            tally=Array(address + (layout.node_bytes - 8 * layout.tallies), F64),
        )

    def links(self, pool: str = "nodes") -> Array:
        """The next maximum after each one."""
        return Array(self.r.argument(pool), I32, self.layout.node_bytes)

    def append(self, index: Register, node: Register, source: Place, pool: str = "nodes") -> None:
        """Store `source` in the free `node`, at the end of the list of the row `index`."""
        r, links = self.r, self.links(pool)
        copy(r, self.layout, source, self.node(node, pool))
        is_first = self.head[index] == NONE
        links[r.where(is_first, node, self.tail[index])] = node
        links[node] = NONE
        self.head[index] = r.where(is_first, node, self.head[index])
        self.tail[index] = node

    def nodes_from(self, first: Register) -> Iterator[Register]:
        """Loop over a list, from the node `first`."""
        node = self.r.variable(first)
        with self.r.loop() as leave_if:
            leave_if(node == NONE)
            yield node.now()
            node.set(self.links()[node])

    def room_for_maxima(self, index: Register) -> Register:
        """Drop a row's maxima up to the floor of its run. Return how many more it may store."""
        r = self.r
        floor = r.array("floor", F64)[index // r.argument("size")]
        self.head[index] = self.first_above(index, floor)
        left = r.variable(r.argument("most_maxima"))
        for _ in self.nodes_from(self.head[index]):
            left.set(left - 1)
        return r.where(left > 0, left, 0)

    def first_above(self, index: Register, level: Register) -> Register:
        """The first node above `level` in the list of a row, or NONE."""
        r = self.r
        node = r.variable(self.head[index])
        with r.loop() as leave_if:
            leave_if(node == NONE)
            leave_if(self.node(node).level[0] > level)
            node.set(self.links()[node])
        return node.now()


def row_arguments(replicas: Replicas) -> dict[str, Tensor | int]:
    """The arguments that `NativeReplicas` reads."""
    names = ("state", "tally", "clock", "level", "frame", "status", "key", "origin")
    for name in names:
        setattr(replicas, name, getattr(replicas, name).contiguous())
    return {"rows": len(replicas), **{name: getattr(replicas, name) for name in names}}
