"""The states at which paths set a new maximum of ξ, as one linked list for each replica."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from .. import memory
from .routine import F64, Native, Routine
from .rows import FRAME_WORD, NONE, Layout, Rows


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

    def sweep(self, layout: Layout, floor: Tensor, room: int) -> None:
        """Keep what lies above the `floor` of its run, with at least `room` nodes free."""
        # Pages of a pool cost nothing until they are written.
        kept = torch.empty_like(self.nodes)
        sizes = {"rows": len(self.head), "size": len(self.head) // len(floor)}
        self.used = _sweeper(layout)(self.arguments() | sizes | {"kept": kept, "floor": floor})
        needed = 2 * self.used + room
        if needed > len(kept):
            capacity = 3 * self.used + room
            size = capacity * layout.node_bytes if capacity < 2**31 else float("inf")
            memory.require(size, kept.device, "The branch points", "Use fewer replicas.")
            kept = memory.resized(kept, capacity, self.used)
        self.nodes = kept


@cache
def _sweeper(layout: Layout) -> Native:
    r = Routine(as_written=True)
    rows, floor, used = Rows(r, layout), r.array("floor", F64), r.variable(0)
    size = r.argument("size")
    for run in r.range(r.argument("rows") // size):
        for row in r.range((run + 1) * size, start=run * size):
            node = r.variable(rows.first_above(row, floor[run]))
            rows.head[row] = NONE
            with r.loop() as leave_if:
                leave_if(node == NONE)
                rows.append(row, used.now(), rows.node(node), pool="kept")
                used.set(used + 1)
                node.set(rows.links()[node])
    return r.compile(used)
