"""The states at which paths set a new maximum of ξ, as one linked list for each replica."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrare.compiler.routine import F64, I64, Native, Routine
from torchrare.engine import memory
from torchrare.engine.fused.layout import FRAME_WORD, NONE, Layout, NativeReplicas
from torchrare.storage.codec import stored_as

_NEXT_ROW, _NODES_KEPT = 0, 1  # The counters that the threads of a sweep share.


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
    def empty(rows: int, layout: Layout, device: torch.device) -> "MaximaLists":
        head = torch.full((rows,), NONE, dtype=torch.int32, device=device)
        return MaximaLists(head, head.clone(), head.new_empty((0, layout.node_bytes // 4)))

    @property
    def frame(self) -> Tensor:
        """The frame of each node. It is meaningful throughout only just after a sweep."""
        return self.nodes[: self.used, FRAME_WORD]

    def arguments(self) -> dict[str, Tensor | int]:
        return {"head": self.head, "tail": self.tail, "nodes": self.nodes}

    def sweep(
        self,
        layout: Layout,
        floor: Tensor,
        room: int,
        run: Callable[[Any], Any],
        spare: Tensor | None = None,
    ) -> None:
        """Keep what lies above the `floor` of its run, with at least `room` nodes free.

        `run` calls the routine of `emit_sweep` on some arguments. `spare` is a pool to use again.
        """
        if spare is None or len(spare) != len(self.nodes):
            spare = _pool(len(self.nodes), layout, floor.device)
        kept, counters = spare, floor.new_zeros(2, dtype=torch.int64)
        if self.used:
            shared = self.arguments() | {"kept": kept, "floor": floor, "counters": counters}
            shared |= {"rows": len(self.head), "size": len(self.head) // len(floor)}
            run(shared)
        self.nodes, self.used = kept, int(counters[_NODES_KEPT])
        if 2 * self.used + room > len(kept):
            self.nodes = _pool(3 * self.used + room, layout, floor.device)
            if kept.is_cpu:  # Torch's own threads would go on spinning, on the kernels' cores.
                self.nodes.numpy()[: self.used] = kept.numpy()[: self.used]
            else:
                self.nodes[: self.used] = kept[: self.used]


def _pool(nodes: int, layout: Layout, device: torch.device) -> Tensor:
    """Pages cost nothing until they are written. NumPy asks for huge ones, which fault less."""
    size = nodes * layout.node_bytes if nodes < 2**31 else float("inf")
    memory.require(size, device, "The branch points", "Use fewer replicas.")
    if device.type != "cpu":
        return torch.empty((nodes, layout.node_bytes // 4), dtype=torch.int32, device=device)
    return torch.from_numpy(np.empty((nodes, layout.node_bytes // 4), np.int32))


@cache
def sweeper(layout: Layout) -> Native:
    emit_sweep(r := Routine(as_written=True), layout, rows_at_once=256)
    return r.compile()


def emit_sweep(r: Routine, layout: Layout, rows_at_once: int) -> None:
    """One thread's part of `MaximaLists.sweep`."""
    rows, floor, counters = (
        NativeReplicas(r, layout),
        r.array("floor", F64),
        r.array("counters", I64),
    )

    with r.loop() as leave_if:
        first = counters.fetch_add(_NEXT_ROW, rows_at_once)
        leave_if(first >= r.argument("rows"))
        end, size = r.minimum(first + rows_at_once, r.argument("rows")), r.variable(0)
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
