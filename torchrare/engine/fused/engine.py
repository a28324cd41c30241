"""Hands slices of work to the native time loop, on every thread that torch has."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.engine.base import Engine
from torchrare.engine.fused import feed
from torchrare.engine.fused import time_loop as loop
from torchrare.engine.fused.kernel_step import KernelStep
from torchrare.engine.fused.layout import Layout, row_arguments
from torchrare.engine.fused.lockstep import lockstep
from torchrare.engine.fused.maxima import MaximaLists, sweeper
from torchrare.engine.fused.step import compile_step
from torchrare.engine.fused.threads import aligned_bytes, run_together
from torchrare.engine.process import NEVER, RUNNING, Process
from torchrare.engine.replicas import Replicas

_SLICE_SECONDS = 0.1
_ROUND_TRIP_SECONDS = 1e-4  # Roughly what a return to Python costs.
_VISIT_SECONDS, _VISIT_SECONDS_A_ROW = 1e-7, 3e-10  # And a selection in a run that is undecided.
_SPARE_BYTES = 2**25  # A swept pool up to this size is kept, since fresh pages are slow to touch.
_FEWEST_CALLS = 8  # In a slice. Filling the lanes can cost a call or two.


class FusedEngine(Engine):
    """Raises `Unfusable` if the process cannot be compiled.

    Attributes:
        layout, lanes, threads, lane_frames: What a method needs for a native loop of its own.
    """

    name = "fused"

    def __init__(self, process: Process, example: Tensor) -> None:
        super().__init__(process, example)
        kernel_step = KernelStep.fastest(process, example)
        kernel_step = replace(kernel_step, defers_xi=process.xi_period > 1)
        self._kernels = compile_step(kernel_step, example)
        self._kernel = kernel = self._kernels[0]
        self.layout = Layout(self.shape.numel(), process.tallies, self.dtype == torch.float64)
        self._offsets = dict(zip(kernel_step.inputs, kernel.input_offsets, strict=True))
        self._offsets |= dict(zip(kernel_step.outputs, kernel.output_offsets, strict=True))
        known = {k: v for k, v in self._offsets.items() if k not in ("force", "ceiling", "until")}
        self.lanes = loop.Lanes(kernel.lanes, **known)
        self.threads = torch.get_num_threads()
        self.batch = self.threads * max(2**8, 2**21 // self.replica_bytes)
        frame_bytes = max(each.frame_bytes for each in self._kernels)
        self.lane_frames = [aligned_bytes(frame_bytes) for _ in range(self.threads)]
        self._books = [
            aligned_bytes(loop.BOOKKEEPING_BYTES * kernel.lanes) for _ in self.lane_frames
        ]
        self._counters = aligned_bytes(8 * feed.COUNTERS).view(torch.int64)
        self._spare_pool: Tensor | None = None
        self._limits: tuple[float, int] | None = None
        # Of one call of the kernel: a cautious guess, and then measured as it runs.
        self._call_seconds = max(1e-3, 1e-6 * self.replica_bytes)
        # What the threads may take from a store before any of them has made a step.
        self._margin = 4 * loop.CHUNK * kernel.lanes * self.threads

    def refresh(self) -> None:
        if not all(kernel.reread() for kernel in self._kernels):
            FusedEngine.__init__(self, self.process, self.example)

    def advance(self, replicas: Replicas, ceiling: float = math.inf, until: int = NEVER) -> int:
        self._make_room_for_frames(replicas, None)
        self._advance(replicas, None, ceiling, until)
        return int(np.count_nonzero(replicas.status.numpy() == RUNNING))

    def march(self, replicas: Replicas, steps: int) -> None:
        blocks, threads = -(-len(replicas) // self._kernel.lanes), self.threads_for(replicas, steps)
        shared = self.march_arguments(replicas, steps) | {"chunk": max(1, blocks // (16 * threads))}
        routine, began = lockstep(self.layout, self.lanes), time.perf_counter()
        run_together(routine, [shared | {"lane_frame": f} for f in self.lane_frames[:threads]])
        self._call_seconds = (time.perf_counter() - began) / (blocks * steps)
        self.raise_fault(replicas)

    def threads_for(self, replicas: Replicas, steps: int) -> int:
        """How many threads are worth waking for one `march`."""
        seconds = len(replicas) / self._kernel.lanes * steps * self._call_seconds
        return min(self.threads, 1 + int(seconds / (2 * _ROUND_TRIP_SECONDS)))

    def raise_fault(self, replicas: Replicas) -> None:
        """Raise if the last native call on `replicas` met a fault."""
        if self._counters.numpy()[feed.FAULT]:
            replicas.raise_fault()

    def march_arguments(self, replicas: Replicas, steps: int) -> dict[str, Any]:
        """What the threads share in a native loop that contains a `Lockstep`."""
        self._set_limits(math.inf, NEVER)
        self._counters.numpy()[:] = 0
        shared = row_arguments(replicas) | {"steps": steps, "counters": self._counters}
        return shared | {"kernel": self._kernel.address, "kernel_data": self._kernel.data}

    def new_maxima(self, replicas: Replicas) -> MaximaLists:
        return MaximaLists.empty(len(replicas), self.layout, self.device)

    def advance_recording(self, replicas: Replicas, maxima: MaximaLists, floor: Tensor) -> None:
        self.make_room(replicas, maxima, floor)
        quota: dict[str, Any] = {"floor": floor, "size": len(replicas) // len(floor)}
        quota["most_maxima"] = self.most_maxima(len(replicas))
        self._advance(replicas, maxima, math.inf, NEVER, **quota)

    def advance_selecting(
        self, replicas: Replicas, maxima: MaximaLists, selection: feed.NativeSelection
    ) -> None:
        """After `make_room`, an `advance_recording` that goes on with the clones that it makes."""
        self._advance(replicas, maxima, math.inf, NEVER, selection)

    def make_room(self, replicas: Replicas, maxima: MaximaLists, floor: Tensor) -> None:
        """Sweep the stores of maxima and frames if they are full."""
        frames_full = replicas.frames is not None and not replicas.frames.has_room(self._margin)
        if frames_full or maxima.used + self._margin > len(maxima.nodes):
            room = 2 * len(replicas) + max(2 * self._margin, 2**21 // self.layout.node_bytes)
            routine, threads = sweeper(self.layout), min(self.threads, 1 + maxima.used // 2**15)
            spare = self._spare_pool
            self._spare_pool = maxima.nodes if maxima.nodes.nbytes <= _SPARE_BYTES else None
            maxima.sweep(
                self.layout, floor, room, lambda x: run_together(routine, [x] * threads), spare
            )
            self._make_room_for_frames(replicas, maxima)

    def _make_room_for_frames(self, replicas: Replicas, maxima: MaximaLists | None) -> None:
        if replicas.frames is not None and not replicas.frames.has_room(self._margin):
            others = [] if maxima is None else [maxima.frame]
            replicas.frames.make_room(8 * self._margin, replicas.frame, others)

    def _advance(
        self,
        replicas: Replicas,
        maxima: MaximaLists | None,
        ceiling: float,
        until: int,
        selection: feed.NativeSelection | None = None,
        **more: Any,
    ) -> None:
        self._set_limits(ceiling, until)
        counters, frames = self._counters.numpy(), replicas.frames
        counters[:] = 0
        # Moving a large state in and out of its lane costs several steps, so its slices are longer.
        seconds = _SLICE_SECONDS * min(5, 1 + self.replica_bytes // 2**16)
        budget = max(_FEWEST_CALLS, math.ceil(seconds / self._call_seconds))
        # Branching scans every row, so waiting that long for stragglers costs little.
        wait = 2 * _ROUND_TRIP_SECONDS + 2e-9 * len(replicas)
        shared: dict[str, Any] = (
            row_arguments(replicas)
            | more
            | {
                "kernel": self._kernel.address,
                "kernel_data": self._kernel.data,
                "xi_kernel": self._kernels[-1].address,
                "xi_kernel_data": self._kernels[-1].data,
                "xi_period": self.process.xi_period,
                "counters": self._counters,
                "budget": budget,
                "sparse_calls": budget
                if maxima is None or selection
                else max(_FEWEST_CALLS, math.ceil(wait / self._call_seconds)),
                "chunk": max(1, min(512, len(replicas) // (64 * self.threads))),
            }
        )
        if maxima is not None:
            counters[feed.NODES_USED] = maxima.used
            shared |= maxima.arguments() | {"node_capacity": len(maxima.nodes)}
        if frames is not None:
            counters[feed.FRAMES_USED] = frames.used
            shared |= {"frame_state": frames.state, "frame_previous": frames.previous}
            shared |= {"frame_capacity": len(frames.state), "thin": frames.thin}
        threads = zip(self.lane_frames[: max(1, len(replicas))], self._books, strict=False)
        own = [shared | {"lane_frame": frame, "bookkeeping": book} for frame, book in threads]
        if selection:
            own = [given | dealt for given, dealt in zip(own, self._deal(selection), strict=False)]

        time_loop = loop.time_loop(self.layout, self.lanes, bool(more.get("most_maxima")))
        began = time.perf_counter()
        calls = max(run_together(time_loop, own))
        if calls >= min(budget, 256):
            measured = (time.perf_counter() - began) / calls
            self._call_seconds = min(measured, 2 * self._call_seconds)
        if maxima is not None:
            maxima.used = min(int(counters[feed.NODES_USED]), len(maxima.nodes))
        if frames is not None:
            frames.used = min(int(counters[feed.FRAMES_USED]), len(frames.state))
        self.raise_fault(replicas)

    def _deal(self, selection: feed.NativeSelection) -> Iterator[dict[str, Any]]:
        """The arguments with which each thread selects in its share of the runs."""
        routine, shares = selection.routine, selection.runs.tensor_split(len(selection.arguments))
        for runs, given in zip(shares, selection.arguments, strict=True):
            # Each run of a lap has a running path, so this many keep the lanes full.
            span, lap_runs = aligned_bytes(16), min(len(runs), 4 * self.lanes.count)
            lap_seconds = lap_runs * (_VISIT_SECONDS + _VISIT_SECONDS_A_ROW * selection.size)
            yield {
                "select": routine.address,
                "selection": torch.from_numpy(routine.packed(given | {"span": span})),
                "span": span,
                "own_runs": runs,
                "own_count": len(runs),
                "size": selection.size,
                "lap_runs": lap_runs,
                "lap_calls": math.ceil(2 * lap_seconds / self._call_seconds),
            }

    def _set_limits(self, ceiling: float, until: int) -> None:
        if self._limits == (ceiling, until):
            return
        self._limits = (ceiling, until)
        for name, limit in zip(("ceiling", "until"), self.limits(ceiling, until), strict=True):
            filled = limit.repeat(self._kernel.lanes).view(torch.uint8)
            for frame in self.lane_frames:
                frame[self._offsets[name] :][: len(filled)] = filled
