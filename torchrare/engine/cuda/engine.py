"""Hands slices of work to the time loop on a GPU: one launch and one wait for each."""

import dataclasses
import math
import time
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import devices
from torchrare.compiler import Graph, ptx
from torchrare.compiler.emitter import emit
from torchrare.compiler.jit import Processor
from torchrare.compiler.literals import literals_as_data
from torchrare.compiler.thread_routine import ThreadRoutine
from torchrare.engine import memory
from torchrare.engine.base import Engine
from torchrare.engine.cuda import time_loop as loop
from torchrare.engine.cuda.driver import Gpu, Loaded, gpu_of
from torchrare.engine.fused.kernel_step import KernelStep
from torchrare.engine.fused.layout import NONE, Layout, row_arguments
from torchrare.engine.fused.maxima import MaximaLists, emit_sweep
from torchrare.engine.fused.step import trace_step, verify
from torchrare.engine.process import NEVER, RUNNING, Process
from torchrare.engine.replicas import Replicas
from torchrare.errors import TorchrareError, Unfusable

_SLICE_SECONDS = 0.1
_FULL_LOAD = 16  # A step takes up to this many times as long on a full device as on an idle one.
_ROWS_PER_THREAD = 4  # With fewer, most of a launch is the wait for its longest path.
_FRAME_SHARE = 0.25  # Of the free memory, for the arrays of large steps.


@dataclasses.dataclass(frozen=True)
class _Step:
    kernel: Loaded
    thread_bytes: int  # Of the frames that are not on the threads' own stacks.


_steps: dict[Any, _Step] = {}


def _layout(process: Process, example: Tensor) -> Layout:
    return Layout(example[0].numel(), process.tallies, example.dtype == torch.float64)


def _source(
    graph: Graph, kernel_step: KernelStep, layout: Layout, processor: Processor
) -> tuple[ptx.Source, int]:
    program = emit(graph, len(kernel_step.carried), processor)
    thread_bytes = 0 if program.lanes == 1 else -(-program.frame_bytes // program.lanes)
    return loop.time_loop(layout, kernel_step, program), thread_bytes


def ptx_of(process: Process, starts: Tensor) -> dict[str, str]:
    """The PTX of each kernel of `process`, by name. It needs no GPU."""
    kernel_step, layout = KernelStep.fastest(process, starts), _layout(process, starts)
    try:
        graph = literals_as_data(trace_step(kernel_step, starts))
        step, _ = _source(graph, kernel_step, layout, ptx.gpu())
    except Unfusable as cause:
        raise TorchrareError(
            f"The step has no kernel because of {cause}. Rewrite that part."
        ) from cause
    sources = {"step": step, "sweep": _sweep(layout)}
    return {name: ptx.ptx(source, ptx.gpu()) for name, source in sources.items()}


def _sweep(layout: Layout) -> ptx.Source:
    emit_sweep(r := ThreadRoutine(), layout, rows_at_once=1)
    return ptx.source_of(r)


@cache
def _sweeper(layout: Layout, gpu: Gpu) -> Loaded:
    return Loaded(_sweep(layout), gpu)


class CudaEngine(Engine):
    """Raises `Unfusable` if the process cannot be compiled, and `DriverError` if not loaded.

    Attributes:
        gpu, layout: What a method needs for a kernel of its own.
    """

    name = "fused"

    def __init__(self, process: Process, example: Tensor) -> None:
        super().__init__(process, example)
        self.gpu = gpu_of(example.device)
        self.layout, kernel_step = _layout(process, example), KernelStep.fastest(process, example)
        self._graph = graph = literals_as_data(trace_step(kernel_step, example))
        key = graph.fingerprint(), self.gpu
        if key not in _steps:
            source, thread_bytes = _source(graph, kernel_step, self.layout, self.gpu.processor)
            _steps[key] = _Step(Loaded(source, self.gpu), thread_bytes)
        self._step = step = _steps[key]
        self._host_data = np.frombuffer(graph.data + bytes(8), np.uint8).copy()
        self._data = torch.from_numpy(self._host_data).to(self.device)
        room = _FRAME_SHARE * memory.available(self.device) / max(1, step.thread_bytes)
        self._width = max(1, int(min(step.kernel.resident, room)) // ptx.BLOCK) * ptx.BLOCK
        self.batch = _ROWS_PER_THREAD * self._width
        self._extra_calls = int(kernel_step.keeps_force)
        self._call_seconds = math.inf  # Of one call of the body by a thread of a full device.
        verify(self._one_step, process, example)

    def _one_step(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """What a plain `KernelStep` gives, from the very kernels that will run."""
        state, tally, clock, level, key = (x.clone() for x in inputs[:5])
        status, none = torch.zeros_like(clock, dtype=torch.int8), torch.zeros_like(clock)
        replicas = Replicas(state, tally, clock, level, status, key, none, none, none - 1)
        maxima, floor = self.new_maxima(replicas), tally.new_full((1,), -math.inf)
        sweep = partial(_sweeper(self.layout, self.gpu).launch, len(state))
        maxima.sweep(self.layout, floor, 4 * len(state), sweep)
        # Each thread takes one row and no other, since its budget is one step.
        more = {"budget": 1 + self._extra_calls, "node_capacity": len(maxima.nodes)}
        began = time.perf_counter()
        counters = self._launch(replicas, len(state), more | maxima.arguments())
        maxima.used = int(counters[loop.NODES_USED])
        self._call_seconds = min(self._call_seconds, _FULL_LOAD * (time.perf_counter() - began))
        maxima.sweep(self.layout, floor, 0, sweep)  # Only the states after a step lie above it.
        return replicas.state, tally, clock, level, status.int(), maxima.head != NONE

    def refresh(self) -> None:
        if self._graph.sources.write(self._host_data):
            self._data.copy_(torch.from_numpy(self._host_data))
        else:
            with devices.plain_arithmetic(self.device):
                CudaEngine.__init__(self, self.process, self.example)

    def advance(self, replicas: Replicas, ceiling: float = math.inf, until: int = NEVER) -> int:
        return self._advance(replicas, None, {"ceiling": float(ceiling), "until": until})

    def march(self, replicas: Replicas, steps: int) -> None:
        if steps:
            self._launch(replicas, self._threads(replicas), {"steps": steps, "budget": 2**62})

    def new_maxima(self, replicas: Replicas) -> MaximaLists:
        return MaximaLists.empty(len(replicas), self.layout, self.device)

    def advance_recording(self, replicas: Replicas, maxima: MaximaLists, floor: Tensor) -> None:
        margin = self._margin(replicas)
        frames_full = replicas.frames is not None and not replicas.frames.has_room(margin)
        if frames_full or maxima.used + margin > len(maxima.nodes):
            sweep = partial(_sweeper(self.layout, self.gpu).launch, self._threads(replicas))
            room = 2 * margin + 2**26 // self.layout.node_bytes
            maxima.sweep(self.layout, floor, room, sweep)
        size, most = len(replicas) // len(floor), self.most_maxima(len(replicas))
        self._advance(replicas, maxima, {"floor": floor, "size": size, "most_maxima": most})

    def _threads(self, replicas: Replicas) -> int:
        return min(self._width, len(replicas))

    def _margin(self, replicas: Replicas) -> int:
        """The free entries of a store with which every thread can make a few steps."""
        return 4 * self._threads(replicas)

    def _advance(self, replicas: Replicas, maxima: MaximaLists | None, more: dict[str, Any]) -> int:
        frames, margin = replicas.frames, self._margin(replicas)
        budget = self._extra_calls + math.ceil(_SLICE_SECONDS / self._call_seconds)
        more, used = more | {"budget": budget}, [0, 0]
        if maxima is not None:
            more |= maxima.arguments() | {"node_capacity": len(maxima.nodes)}
            used[0] = maxima.used
        if frames is not None:
            if not frames.has_room(margin):
                frames.make_room(8 * margin, replicas.frame, [maxima.frame] if maxima else [])
            more |= {"frame_state": frames.state, "frame_previous": frames.previous}
            more |= {"frame_capacity": len(frames.state), "thin": frames.thin}
            used[1] = frames.used
        began = time.perf_counter()
        counters = self._launch(replicas, self._threads(replicas), more, *used)
        running = (replicas.status == RUNNING).sum()
        *counts, running_count = torch.cat([counters, running[None]]).tolist()
        if counts[loop.MOST_CALLS] >= min(budget, 256):
            to_full_load = min(_FULL_LOAD, max(1, self._width / max(1, running_count)))
            seconds = to_full_load * (time.perf_counter() - began)
            self._call_seconds = seconds / counts[loop.MOST_CALLS]
        if maxima is not None:
            maxima.used = min(counts[loop.NODES_USED], len(maxima.nodes))
        if frames is not None:
            frames.used = min(counts[loop.FRAMES_USED], len(frames.state))
        if counts[loop.FAULT]:
            replicas.raise_fault()
        return running_count

    def _launch(
        self,
        replicas: Replicas,
        threads: int,
        more: dict[str, Any],
        nodes: int = 0,
        frames: int = 0,
    ) -> Tensor:
        """Queue the time loop, and return its counters."""
        counters = torch.zeros(loop.COUNTERS, dtype=torch.int64, device=self.device)
        for counter, used in ((loop.NODES_USED, nodes), (loop.FRAMES_USED, frames)):
            if used:
                counters[counter].fill_(used)
        size = -(-threads // ptx.BLOCK) * ptx.BLOCK * self._step.thread_bytes
        memory.require(size, self.device, "The compiled step", "Use backend='tensor'.")
        shared: dict[str, Any] = {"ceiling": math.inf, "until": NEVER, "threads": threads}
        shared |= {"frames": counters.new_empty(size, dtype=torch.uint8), "counters": counters}
        shared |= row_arguments(replicas) | {"kernel_data": self._data}
        self._step.kernel.launch(threads, shared | more)
        return counters
