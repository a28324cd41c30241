"""Native selection: the rule and the draws of `system.select`, a run at a time, in cache."""

import math
from functools import cache
from typing import Any

import torch
from llvmlite import ir
from torch import Tensor

from torchrare.compiler import Kernel, compile_graph, trace
from torchrare.compiler.routine import F64, I8, I32, I64, Array, Native, Register, Routine
from torchrare.engine import memory
from torchrare.engine.base import Engine
from torchrare.engine.fused import FusedEngine
from torchrare.engine.fused.feed import FAULT, NEXT_ROW
from torchrare.engine.fused.layout import Layout
from torchrare.engine.fused.lockstep import Lockstep, copy_block
from torchrare.engine.fused.threads import run_together
from torchrare.engine.fused.time_loop import Lanes
from torchrare.methods.particles import resampling
from torchrare.methods.particles.generation import Generation

_BLOCK = 16  # Children whose parents are found together.
_PADDING = 256  # Scratch arrays are written in whole blocks and whole sets of lanes.
_ROWS_AT_ONCE = 1024  # Small runs are marched together, to fill the lanes.


class _Selection:
    def __init__(self, scheme: str, row_bytes: tuple[int, ...], layout: Layout) -> None:
        self.r = r = Routine()
        self.scheme, self.row_bytes, self.layout = scheme, row_bytes, layout
        self.size, self.step = r.argument("size"), r.variable(0)
        scratch, length = r.argument("scratch"), self.size + _PADDING
        # Each stage overwrites the one before it.
        self.weights, self.ends = Array(scratch, F64), Array(scratch, I64)
        self.draws, self.points = Array(scratch + length * 8, F64), Array(scratch + length * 8, I64)
        self.parents = Array(scratch + length * 16, I32)
        self.copies = scratch + length * 20

    def emit(self, lanes: Lanes) -> Native:
        r, size, counters = self.r, self.size, self.r.array("counters", I64)
        lockstep = Lockstep(r, self.layout, lanes)
        with r.loop() as leave_if:
            first = counters.fetch_add(NEXT_ROW, r.argument("chunk"))
            leave_if(first >= r.argument("runs"))
            end = r.minimum(first + r.argument("chunk"), r.argument("runs"))
            self.step.set(r.argument("step"))
            failed = r.variable(0)
            for _ in r.range(r.argument("cycles")):
                with r.when((r.argument("steps") > 0) & (failed == 0)):
                    lockstep.march(first * size, end * size)
                    self.step.set(self.step + r.argument("steps"))
                    failed.set(counters[FAULT])
                for run in r.range(r.where(failed == 0, end, first), first):
                    self.select(run)
        return r.compile()

    def select(self, run: Register) -> None:
        r, size, row = self.r, self.size, self.layout.tallies * 8
        tally = Array(r.argument("tally") + run * size * row, F64, row)
        selected = Array(r.argument("selected") + run * size * 8, F64)
        largest, zeros = r.variable(-math.inf), r.variable(0)
        for i in r.range(size):
            self.weights[i] = log = tally[i] - selected[i]
            zeros.set(zeros | (log == -math.inf).integer())
            largest.set(r.intrinsic("llvm.maximum.f64", largest, log))
        discarded, fault = r.array("discarded", I8), r.array("fault", I32)
        discarded[run] = discarded[run] | zeros
        sound = largest < math.inf
        fault[run] = r.where(~sound & (fault[run] == 0), self.step, fault[run])

        threshold = r.array("threshold", F64)[0]
        with r.when(sound & (largest > -math.inf) & (threshold > 0.0)):
            total, squares = self.exponentiate(largest)
            with r.when(total * total < threshold * size.real() * squares):
                self.choose_parents(run, size.real() / total)
                self.inherit(run)
                for i in r.range(size):
                    selected[i] = tally[i]
                log_norm, selections = r.array("log_norm", F64), r.array("selections", I64)
                log_mean = largest + r.intrinsic("llvm.log.f64", total / size.real())
                log_norm[run], selections[run] = log_norm[run] + log_mean, selections[run] + 1

    def exponentiate(self, largest: Register) -> tuple[Register, Register]:
        """Turn log weights into weights of at most 1. Returns their sum, and that of squares."""
        r, kernel, frame = self.r, _exp_kernel(), self.r.argument("frame")
        logs, offset = (frame + offset for offset in kernel.input_offsets)
        for lane in r.range(kernel.lanes):
            Array(offset, F64)[lane] = largest
        for block in r.range(self.size // kernel.lanes + 1):
            copy_block(F64, self.weights.address + block * (8 * kernel.lanes), logs, kernel.lanes)
            self.evaluate("exp", kernel, self.weights, block, width=1)
        sums = r.variable(0.0), r.variable(0.0)
        for i in r.range(self.size):
            weight = self.weights[i]
            for total, term in zip(sums, (weight, weight * weight), strict=True):
                # Free to add in lanes, in an order that depends only on the size.
                total.set(Register(r, r.builder.fadd(total.read(), term.read(), flags=["reassoc"])))
        return sums

    def draw(self, run: Register, count: Register) -> None:
        """Fill `draws` up to `count`, and a block beyond."""
        r, kernel, frame = self.r, _draw_kernel(self.scheme), self.r.argument("frame")
        pair, stride, key, step = (Array(frame + offset, I32) for offset in kernel.input_offsets)
        for lane in r.range(kernel.lanes):
            key[lane] = r.array("run_key", I32)[run * 2]
            key[lane + kernel.lanes] = r.array("run_key", I32)[run * 2 + 1]
            pair[lane], stride[lane], step[lane] = lane, kernel.lanes, self.step
        for block in r.range((count + _BLOCK) // (2 * kernel.lanes) + 1):
            self.evaluate("draw", kernel, self.draws, block, width=2)

    def evaluate(
        self, name: str, kernel: Kernel, target: Array, block: Register, width: int
    ) -> None:
        r, frame = self.r, self.r.argument("frame")
        r.call(r.argument(name), frame, r.argument(f"{name}_data"))
        place = target.address + block * (8 * width * kernel.lanes)
        copy_block(F64, frame + kernel.output_offsets[-1], place, width, kernel.lanes)

    def choose_parents(self, run: Register, children_per_weight: Register) -> None:
        r, size, ticks = self.r, self.size, self.r.argument("ticks").real()
        certain = r.variable(0)
        for i in r.range(size):
            expected = self.weights[i] * children_per_weight
            if self.scheme == "residual":
                whole = expected.integer()
                self.parents[certain] = i  # Most have at most one: this spares them a branch.
                for child in r.range(whole, 1):
                    self.parents[certain + child] = i
                certain.set(certain + whole)
                expected = expected - whole.real()
            self.ends[i] = (expected * ticks).integer()
        count, spaced = size - certain, self.scheme in resampling.EVENLY_SPACED
        self.draw(run, count * 0 if self.scheme == "systematic" else count)

        # Two running sums in one loop hide each other's latency. Both run on into the padding.
        length, elapsed = r.variable(0), r.variable(0.0)
        for i in r.range(size + _BLOCK):
            length.set(length + self.ends[i])
            self.ends[i] = length
            if not spaced:
                elapsed.set(elapsed + self.draws[i])
                self.draws[i] = elapsed
        total, offset = self.ends[size - 1].real(), self.draws[0]
        scale = total / (size.real() if spaced else self.draws[count])
        for j in r.range(count + _BLOCK):
            draw = offset if self.scheme == "systematic" else self.draws[j]
            point = (j.real() + draw if spaced else draw) * scale
            self.points[j] = r.minimum(point, total - 1.0).integer()
        self.locate(count, Array(self.parents.address + certain * 4, I32))

    def locate(self, count: Register, parents: Array) -> None:
        """Merge the points with the ends, a block of points at once to spare branches."""
        r, builder = self.r, self.r.builder
        wide, narrow = ir.VectorType(I64, _BLOCK), ir.VectorType(I32, _BLOCK)

        def repeated(value: Register) -> Any:
            single = builder.insert_element(wide(ir.Undefined), value.read(), I32(0))
            return builder.shuffle_vector(single, single, narrow([0] * _BLOCK))

        passed = r.variable(0)
        for block in r.range((count + (_BLOCK - 1)) // _BLOCK):
            first = block * _BLOCK
            points = builder.load(self.points.pointer(first, wide), align=1)
            last, found = (
                self.points[first + (_BLOCK - 1)],
                r.variable(Register(r, repeated(passed))),
            )
            with r.loop() as leave_if:
                leave_if(self.ends[passed] > last)
                beyond = builder.icmp_signed("<=", repeated(self.ends[passed]), points)
                found.set(found + Register(r, builder.zext(beyond, wide)))
                passed.set(passed + 1)
            found_narrow = builder.trunc(found.read(), narrow)
            builder.store(found_narrow, parents.pointer(first, narrow), align=1)

    def inherit(self, run: Register) -> None:
        r, spare, columns = self.r, self.copies, []
        for number, size in enumerate(self.row_bytes):
            word, width = (I32, size // 4) if size % 8 else (I64, size // 8)
            column = Array(r.argument(f"column{number}") + run * self.size * size, word)
            columns.append((column, copies := Array(spare, word), width))
            for i in r.range(self.size * width):
                copies[i] = column[i]
            spare = spare + self.size * size
        for child in r.range(self.size):
            parent = self.parents[child]
            for column, copies, width in columns:
                for i in r.range(width):
                    column[child * width + i] = copies[parent * width + i]


@cache
def _exp_kernel() -> Kernel:
    logs = torch.zeros(3, dtype=torch.float64, device="cpu")
    return compile_graph(trace(lambda log, offset: ((log - offset).exp(),), logs, logs))


@cache
def _draw_kernel(scheme: str) -> Kernel:
    def draw(pair: Tensor, stride: Tensor, key: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        return pair + stride, resampling.draw(key, step, pair, scheme)

    key = torch.zeros((3, 2), dtype=torch.int32, device="cpu")
    return compile_graph(trace(draw, key[:, 0], key[:, 0], key, key[:, 0]), carry=1)


@cache
def _selection(scheme: str, row_bytes: tuple[int, ...], layout: Layout, lanes: Lanes) -> Native:
    return _Selection(scheme, row_bytes, layout).emit(lanes)


class NativeSelection:
    """Marches and selects, with whole runs to each thread, which then never waits for another."""

    def __init__(self, engine: Engine) -> None:
        assert isinstance(engine, FusedEngine)
        self._engine = engine
        self._scratch: list[Tensor] = []

    def select(self, generation: Generation, scheme: str, threshold: float) -> None:
        """As `system.select`."""
        threads = min(self._engine.threads, 1 + len(generation.replicas) // 2**14)
        self._run(generation, 1, 0, scheme, threshold, threads)

    def cycle(
        self, generation: Generation, cycles: int, steps: int, scheme: str, threshold: float
    ) -> bool:
        """March `steps` and select, `cycles` times; unless whole runs would leave threads idle."""
        engine, runs = self._engine, len(generation.key)
        threads = engine.threads_for(generation.replicas, steps)
        if runs < 0.75 * threads * -(-runs // threads):
            return False
        self._run(generation, cycles, steps, scheme, threshold, engine.threads)
        generation.step += cycles * steps
        engine.raise_fault(generation.replicas)
        return True

    def _run(
        self,
        generation: Generation,
        cycles: int,
        steps: int,
        scheme: str,
        threshold: float,
        threads: int,
    ) -> None:
        engine, threads = self._engine, min(threads, len(generation.key))
        marching = engine.march_arguments(generation.replicas, steps) | {"cycles": cycles}
        runs, size, columns = (
            len(generation.key),
            generation.size,
            list(generation.inherited().values()),
        )
        row_bytes = tuple(memory.row_bytes(column) for column in columns)
        exp, draw = _exp_kernel(), _draw_kernel(scheme)
        frame_bytes = max(exp.frame_bytes, draw.frame_bytes) + 64
        needed = frame_bytes + (20 + sum(row_bytes)) * (size + _PADDING)
        if len(self._scratch) < threads or len(self._scratch[0]) < needed:
            # Torch aligns to 64 bytes, as a kernel's frame must be.
            self._scratch = [
                generation.key.new_empty(needed, dtype=torch.uint8) for _ in range(threads)
            ]
        names = ("size", "step", "selected", "log_norm", "selections", "discarded", "fault")
        shared: dict[str, Any] = marching | {name: getattr(generation, name) for name in names}
        shared |= {f"column{number}": column for number, column in enumerate(columns)}
        shared |= {"exp": exp.address, "exp_data": exp.data}
        shared |= {"draw": draw.address, "draw_data": draw.data}
        shared |= {
            "runs": runs,
            "run_key": generation.key,
            "ticks": resampling.ticks_per_child(size),
            "threshold": generation.log_norm.new_full((1,), threshold),
            "chunk": max(1, min(_ROWS_AT_ONCE // size, runs // threads)),
        }
        own: list[dict[str, Any]] = [
            shared | {"lane_frame": lanes, "frame": mine, "scratch": mine.data_ptr() + frame_bytes}
            for lanes, mine in zip(engine.lane_frames[:threads], self._scratch, strict=False)
        ]
        run_together(_selection(scheme, row_bytes, engine.layout, engine.lanes), own)
