"""The states at which paths set a new maximum of ξ, as one linked list for each replica."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import memory
from .routine import F64, I64, Native, Routine, Value
from .rows import FRAME_WORD, NONE, Layout, Rows
from .threads import run_together

_NEXT_ROW, _NODES_KEPT = 0, 1  # The counters that the threads of a sweep share.
_CHUNK = 256
_LARGEST_SPARE = 2**26  # Bytes.


@dataclass(eq=False)
class MaximaLists:
    """Nodes are taken from the front of a pool, and the pool is swept when it fills.

    Attributes:
        head, tail: int32, the ends of each row's list.
        nodes: (capacity, words) int32, laid out as `Layout.node_bytes` says.
    """

    POOLS: ClassVar = ("nodes",)  # Checkpoints hold only their used rows.

    head: Tensor
    tail: Tensor
    nodes: Tensor
    used: int = 0

    @staticmethod
    def empty(rows: int, layout: Layout) -> "MaximaLists":
        head = torch.full((rows,), NONE, dtype=torch.int32, device="cpu")
        return MaximaLists(head, head.clone(), head.new_empty((0, layout.node_bytes // 4)))

    @property
    def frame(self) -> Tensor:
        """The frame of each node. It is meaningful throughout only just after a sweep."""
        return self.nodes[: self.used, FRAME_WORD]

    def arguments(self) -> dict[str, Tensor | int]:
        return {"head": self.head, "tail": self.tail, "nodes": self.nodes}


class Sweeper:
    """Copies the maxima that still matter to another pool. It keeps small pools to use again,
    since the first write to a fresh page costs as much as many steps."""

    def __init__(self, layout: Layout, threads: int) -> None:
        self._layout, self._threads = layout, threads
        self._spare: Tensor | None = None

    def sweep(self, lists: MaximaLists, floor: Tensor, room: int) -> None:
        """Keep what lies above the `floor` of its run, with at least `room` nodes free."""
        old, counters = lists.nodes, floor.new_zeros(2, dtype=torch.int64)
        reusable = self._spare is not None and len(self._spare) >= len(old)
        kept: Any = self._spare if reusable else torch.empty_like(old)
        if lists.used:
            shared = lists.arguments() | {"kept": kept, "floor": floor, "counters": counters}
            shared |= {"rows": len(lists.head), "size": len(lists.head) // len(floor)}
            threads = min(self._threads, 1 + lists.used // 2**15)
            run_together(_sweeper(self._layout), [shared] * threads)
        lists.used = int(counters[_NODES_KEPT])
        self._spare = old if old.nbytes <= _LARGEST_SPARE else None
        if 2 * lists.used + room > len(kept):
            capacity = 3 * lists.used + room
            size = capacity * self._layout.node_bytes if capacity < 2**31 else float("inf")
            memory.require(size, kept.device, "The branch points", "Use fewer replicas.")
            kept = memory.resized(kept, capacity, lists.used)
        lists.nodes = kept


@cache
def _sweeper(layout: Layout) -> Native:
    r = Routine(as_written=True)
    rows, floor, counters = Rows(r, layout), r.array("floor", F64), r.array("counters", I64)

    def nodes_from(first: Value) -> Iterator[Value]:
        node = r.variable(first)
        with r.loop() as leave_if:
            leave_if(node == NONE)
            yield node.now()
            node.set(rows.links()[node])

    with r.loop() as leave_if:
        first = counters.fetch_add(_NEXT_ROW, _CHUNK)
        leave_if(first >= r.argument("rows"))
        end, size = r.minimum(first + _CHUNK, r.argument("rows")), r.variable(0)
        # Counting first lets each thread take just the room that it needs.
        for row in r.range(end, first):
            rows.links().prefetch(rows.head[r.minimum(row + 8, end - 1)])
            rows.head[row] = rows.first_above(row, floor[row // r.argument("size")])
            for _ in nodes_from(rows.head[row]):
                size.set(size + 1)
        free = r.variable(counters.fetch_add(_NODES_KEPT, size))
        for row in r.range(end, first):
            head = rows.head[row]
            rows.head[row] = NONE
            for node in nodes_from(head):
                rows.append(row, free.now(), rows.node(node), pool="kept")
                free.set(free + 1)
    return r.compile()
