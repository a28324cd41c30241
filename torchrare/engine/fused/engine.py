"""Hands slices of work to the native time loop and branching, on every thread that torch has."""

import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.engine.base import Engine
from torchrare.engine.fused import time_loop as loop
from torchrare.engine.fused.branching import branching, scratch_bytes
from torchrare.engine.fused.kernel import INPUTS, OUTPUTS, compile_step
from torchrare.engine.fused.lockstep import lockstep
from torchrare.engine.fused.maxima import MaximaLists
from torchrare.engine.fused.rows import Layout, row_arguments
from torchrare.engine.fused.selection import Selector
from torchrare.engine.fused.threads import run_together
from torchrare.engine.population import Population
from torchrare.engine.process import NEVER, RUNNING, Process
from torchrare.engine.replicas import Replicas
from torchrare.engine.swarm import Swarm

_SLICE_SECONDS = 0.1
_ROUND_TRIP_SECONDS = 1e-4  # Roughly what a return to Python costs.


class FusedEngine(Engine):
    """Raises `Unfusable` if the process cannot be compiled."""

    name = "fused"

    def __init__(self, process: Process, example: Tensor) -> None:
        super().__init__(process, example)
        self._kernel = kernel = compile_step(process, example)
        self._layout = Layout(self.shape.numel(), process.tallies, self.dtype == torch.float64)
        self._offsets = dict(zip(INPUTS, kernel.input_offsets, strict=True))
        self._offsets |= dict(zip(OUTPUTS, kernel.output_offsets, strict=True))
        known = {k: v for k, v in self._offsets.items() if k not in ("ceiling", "until")}
        self._lanes = loop.Lanes(kernel.lanes, **known)
        self._threads = torch.get_num_threads()
        self.batch = self._threads * max(2**8, 2**21 // self.replica_bytes)
        self._lane_frames = [_aligned(kernel.frame_bytes) for _ in range(self._threads)]
        self._books = [_aligned(loop.BOOKKEEPING_BYTES * kernel.lanes) for _ in self._lane_frames]
        self._scratch: list[Tensor] = []
        self._selector = Selector(self._layout, self._lanes, self._lane_frames)
        self._counters = _aligned(8 * loop.COUNTERS).view(torch.int64)
        self._limits: tuple[float, int] | None = None
        self._call_seconds = 1e-3  # Of one call of the kernel; measured as it runs.
        # What the threads may take from a store before any of them has made a step.
        self._margin = 4 * loop.CHUNK * kernel.lanes * self._threads

    def advance(self, replicas: Replicas, ceiling: float = math.inf, until: int = NEVER) -> int:
        self._make_room_for_frames(replicas, None)
        self._advance(replicas, None, ceiling, until)
        return int(np.count_nonzero(replicas.status.numpy() == RUNNING))

    def march(self, replicas: Replicas, steps: int) -> None:
        blocks, threads = -(-len(replicas) // self._kernel.lanes), self._worth(replicas, steps)
        shared = self._marching(replicas, steps) | {"chunk": max(1, blocks // (16 * threads))}
        routine, began = lockstep(self._layout, self._lanes), time.perf_counter()
        run_together(routine, [shared | {"lane_frame": f} for f in self._lane_frames[:threads]])
        self._call_seconds = (time.perf_counter() - began) / (blocks * steps)
        if self._counters.numpy()[loop.FAULT]:
            replicas.raise_fault()

    def select(self, swarm: Swarm, scheme: str, threshold: float) -> None:
        threads = min(self._threads, len(swarm.key), 1 + len(swarm.replicas) // 2**14)
        marching = self._marching(swarm.replicas, 0) | {"cycles": 1}
        self._selector.run(swarm, scheme, threshold, threads, marching)

    def cycle(self, swarm: Swarm, cycles: int, steps: int, scheme: str, threshold: float) -> None:
        runs, threads = len(swarm.key), self._worth(swarm.replicas, steps)
        if runs < 0.75 * threads * -(-runs // threads):  # Whole runs would leave threads idle.
            super().cycle(swarm, cycles, steps, scheme, threshold)
            return
        marching = self._marching(swarm.replicas, steps) | {"cycles": cycles}
        self._selector.run(swarm, scheme, threshold, min(self._threads, runs), marching)
        swarm.step += cycles * steps
        if self._counters.numpy()[loop.FAULT]:
            swarm.replicas.raise_fault()

    def _worth(self, replicas: Replicas, steps: int) -> int:
        """How many threads are worth waking for one `march`."""
        seconds = len(replicas) / self._kernel.lanes * steps * self._call_seconds
        return min(self._threads, 1 + int(seconds / (2 * _ROUND_TRIP_SECONDS)))

    def _marching(self, replicas: Replicas, steps: int) -> dict[str, Any]:
        self._set_limits(math.inf, NEVER)
        self._counters.numpy()[:] = 0
        shared = row_arguments(replicas) | {"steps": steps, "counters": self._counters}
        return shared | {"kernel": self._kernel.address, "kernel_data": self._kernel.data}

    def new_maxima(self, replicas: Replicas) -> MaximaLists:
        return MaximaLists.empty(len(replicas), self._layout)

    def evolve(self, population: Population) -> bool:
        replicas, maxima = population.replicas, population.maxima
        frames_full = replicas.frames is not None and not replicas.frames.has_room(self._margin)
        if frames_full or maxima.used + self._margin > len(maxima.nodes):
            room = 2 * len(replicas) + max(8 * self._margin, 2**21 // self._layout.node_bytes)
            maxima.sweep(self._layout, population.level, room, self._threads)
            self._make_room_for_frames(replicas, maxima)
        self._advance(replicas, maxima, math.inf, NEVER)
        self._branch(population)
        return bool(population.done.numpy().all())

    def _make_room_for_frames(self, replicas: Replicas, maxima: MaximaLists | None) -> None:
        if replicas.frames is not None and not replicas.frames.has_room(self._margin):
            others = [] if maxima is None else [maxima.frame]
            replicas.frames.make_room(8 * self._margin, replicas.frame, others)

    def _advance(
        self, replicas: Replicas, maxima: MaximaLists | None, ceiling: float, until: int
    ) -> None:
        self._set_limits(ceiling, until)
        counters, frames = self._counters.numpy(), replicas.frames
        counters[:] = 0
        budget = math.ceil(_SLICE_SECONDS / self._call_seconds)
        # Branching scans every row, so waiting that long for stragglers costs little.
        wait = 2 * _ROUND_TRIP_SECONDS + 2e-9 * len(replicas)
        shared: dict[str, Any] = row_arguments(replicas) | {
            "kernel": self._kernel.address,
            "kernel_data": self._kernel.data,
            "counters": self._counters,
            "budget": budget,
            "patience": budget if maxima is None else math.ceil(wait / self._call_seconds),
            "chunk": max(1, min(512, len(replicas) // (64 * self._threads))),
        }
        if maxima is not None:
            counters[loop.NODES_USED] = maxima.used
            shared |= maxima.arguments() | {"node_capacity": len(maxima.nodes)}
        if frames is not None:
            counters[loop.FRAMES_USED] = frames.used
            shared |= {"frame_state": frames.state, "frame_previous": frames.previous}
            shared |= {"frame_capacity": len(frames.state), "thin": frames.thin}
        threads = zip(self._lane_frames[: max(1, len(replicas))], self._books, strict=False)
        own = [shared | {"lane_frame": frame, "bookkeeping": book} for frame, book in threads]

        time_loop = loop.time_loop(self._layout, self._lanes)
        began = time.perf_counter()
        calls = max(run_together(time_loop, own))
        if calls >= min(budget, 256):
            measured = (time.perf_counter() - began) / calls
            self._call_seconds = min(measured, 2 * self._call_seconds)
        if maxima is not None:
            maxima.used = min(int(counters[loop.NODES_USED]), len(maxima.nodes))
        if frames is not None:
            frames.used = min(int(counters[loop.FRAMES_USED]), len(frames.state))
        if counters[loop.FAULT]:
            replicas.raise_fault()

    def _set_limits(self, ceiling: float, until: int) -> None:
        if self._limits == (ceiling, until):
            return
        self._limits = (ceiling, until)
        for name, limit in zip(("ceiling", "until"), self.limits(ceiling, until), strict=True):
            filled = limit.repeat(self._kernel.lanes).view(torch.uint8)
            for frame in self._lane_frames:
                frame[self._offsets[name] :][: len(filled)] = filled

    def _branch(self, p: Population) -> None:
        runs, marks = len(p.key), p.milestones
        marks.make_room(p.most_clones + p.size)  # One call replaces each row at most once.
        threads = min(self._threads, runs, 1 + len(p.replicas) // 2**14)
        if len(self._scratch) < threads or len(self._scratch[0]) < scratch_bytes(p.size):
            self._scratch = [_aligned(scratch_bytes(p.size)) for _ in range(threads)]
        self._counters.numpy()[0] = 0
        per_run = ("log_weight", "clones", "iterations", "steps", "done")
        shared = row_arguments(p.replicas) | p.maxima.arguments()
        shared |= {name: getattr(p, name) for name in (*per_run, "size", "kill")}
        shared |= {
            "runs": runs,
            "run_key": p.key,
            "run_level": p.level,
            "next_run": self._counters,
            "chunk": max(1, min(64, runs // (8 * threads))),
            # By the birthday bound, a new clone leaves about this many more deaths decided.
            "shortlist": p.kill + 3 * math.isqrt(p.size),
            "stride": marks.stride,
            "milestone_level": marks.level,
            "milestone_log_weight": marks.log_weight,
            "milestone_state": marks.state,
        }
        own = [shared | {"scratch": scratch} for scratch in self._scratch[:threads]]
        run_together(branching(self._layout), own)
        p.most_clones = int(p.clones.numpy().max())


def _aligned(size: int) -> Tensor:
    """Zeroed bytes that share no cache line with another thread's."""
    block = torch.zeros(size + 256, dtype=torch.uint8, device="cpu")
    return block[-block.data_ptr() % 128 :][:size]
