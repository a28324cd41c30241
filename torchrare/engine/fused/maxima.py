"""The states at which paths set a new maximum of ξ, as one linked list for each replica."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrare.compiler.routine import F64, I64, Native, Routine
from torchrare.engine import memory
from torchrare.engine.fused.layout import FRAME_WORD, NONE, Layout, NativeReplicas
from torchrare.engine.fused.threads import run_together
from torchrare.storage.codec import stored_as

_NEXT_ROW, _NODES_KEPT = 0, 1  # The counters that the threads of a sweep share.
_CHUNK = 256


@stored_as("MaximaLists")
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

    def sweep(self, layout: Layout, floor: Tensor, room: int, threads: int) -> None:
        """Keep what lies above the `floor` of its run, with at least `room` nodes free."""
        kept, counters = _pool(len(self.nodes), layout), floor.new_zeros(2, dtype=torch.int64)
        if self.used:
            shared = self.arguments() | {"kept": kept, "floor": floor, "counters": counters}
            shared |= {"rows": len(self.head), "size": len(self.head) // len(floor)}
            run_together(_sweeper(layout), [shared] * min(threads, 1 + self.used // 2**15))
        self.nodes, self.used = kept, int(counters[_NODES_KEPT])
        if 2 * self.used + room > len(kept):
            self.nodes = _pool(3 * self.used + room, layout)
            self.nodes.numpy()[: self.used] = kept.numpy()[: self.used]


def _pool(nodes: int, layout: Layout) -> Tensor:
    """Pages cost nothing until they are written. NumPy asks for huge ones, which fault less."""
    size = nodes * layout.node_bytes if nodes < 2**31 else float("inf")
    memory.require(size, torch.device("cpu"), "The branch points", "Use fewer replicas.")
    return torch.from_numpy(np.empty((nodes, layout.node_bytes // 4), np.int32))


@cache
def _sweeper(layout: Layout) -> Native:
    r = Routine(as_written=True)
    rows, floor, counters = (
        NativeReplicas(r, layout),
        r.array("floor", F64),
        r.array("counters", I64),
    )

    with r.loop() as leave_if:
        first = counters.fetch_add(_NEXT_ROW, _CHUNK)
        leave_if(first >= r.argument("rows"))
        end, size = r.minimum(first + _CHUNK, r.argument("rows")), r.variable(0)
        # Counting first lets each thread take just the room that it needs.
        for row in r.range(end, first):
            rows.links().prefetch(rows.head[r.minimum(row + 8, end - 1)])
            rows.head[row] = rows.first_above(row, floor[row // r.argument("size")])
            for _ in rows.nodes_from(rows.head[row]):
                size.set(size + 1)
        free = r.variable(counters.fetch_add(_NODES_KEPT, size))
        for row in r.range(end, first):
            head = rows.head[row]
            rows.head[row] = NONE
            for node in rows.nodes_from(head):
                rows.append(row, free.now(), rows.node(node), pool="kept")
                free.set(free + 1)
    return r.compile()
