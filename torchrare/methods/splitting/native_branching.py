"""Native AMS iterations: the rule of `ams.iterate`, with the same draws.

An iteration with kill = 1 is worth under a microsecond of stepping, so it cannot go through
Python. One call makes every iteration that is decided.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.compiler.routine import F64, I8, I32, I64, Array, Local, Native, Register, Routine
from torchrare.engine.base import Engine
from torchrare.engine.fused import FusedEngine
from torchrare.engine.fused.feed import ENDED, GOES_ON, NEEDS_PYTHON, NativeSelection
from torchrare.engine.fused.layout import NONE, Layout
from torchrare.engine.fused.threads import aligned_bytes, run_together
from torchrare.engine.process import HIT, RUNNING
from torchrare.methods.splitting.native_cloning import Cloning, population_arguments
from torchrare.methods.splitting.population import Population

_BLOCK = 32  # Levels are compared this many at a time, in arrays that are padded with infinity.
_GENERATIONS = 2  # A slice ends once the furthest run has renewed its replicas so many times.
_LARGE_PRIME = 2654435761


class NativeBranching:
    """Hands the runs of one size to the native routine, on the threads of `engine`."""

    def __init__(self, engine: Engine) -> None:
        assert isinstance(engine, FusedEngine)
        self._engine = engine
        self._scratch: list[Tensor] = []

    def advance(self, p: Population, floor: Tensor) -> bool:
        """Move the paths and iterate for a moment, and return whether every run has ended."""
        engine, routine = self._engine, _branching(self._engine.layout)
        runs = torch.from_numpy(np.flatnonzero(p.done.numpy() == 0).astype(np.int32))
        if self._is_by_run(p, len(runs)):
            engine.make_room(p.replicas, p.maxima, floor)  # First, since it moves the maxima.
            selection = NativeSelection(
                routine, self._arguments(p, min(engine.threads, len(runs))), runs, p.size
            )
            engine.advance_selecting(p.replicas, p.maxima, selection)
        else:
            engine.advance_recording(p.replicas, p.maxima, floor)
            own = self._arguments(p, min(engine.threads, len(runs), 1 + len(p.replicas) // 2**14))
            ends = torch.from_numpy(
                len(p.key) * np.arange(len(own) + 1, dtype=np.int64) // len(own)
            )
            run_together(routine, [x | {"span": ends[k:]} for k, x in enumerate(own)])
        p.most_clones = int(p.clones.numpy().max())
        return bool(p.done.numpy().all())

    def _is_by_run(self, p: Population, runs: int) -> bool:
        """Whether each thread takes runs of its own, and not a share of the paths of all."""
        engine = self._engine
        if engine.most_maxima(len(p.replicas)):  # Paths wait for a floor that Python raises.
            return False
        if runs >= engine.threads:
            return True
        running = int(np.count_nonzero(p.replicas.status.numpy() == RUNNING))
        return max(running, runs * p.kill) <= 2 * runs * engine.lanes.count

    def _arguments(self, p: Population, threads: int) -> list[dict[str, Any]]:
        while len(self._scratch) < threads:
            self._scratch.append(aligned_bytes(29 * (p.size + _BLOCK)))
        most_clones = p.most_clones + _GENERATIONS * p.size
        p.milestones.make_room(most_clones + p.size)
        shared = population_arguments(p) | {
            "most_clones": most_clones,
            # By the birthday bound, a new clone leaves about this many more deaths decided,
            # which make another iteration only if `kill` is small.
            "shortlist": p.kill + 3 * math.isqrt(p.size) * (p.kill**2 < p.size),
        }
        return [shared | {"scratch": scratch} for scratch in self._scratch[:threads]]


class _Branching(Cloning):
    def __init__(self, layout: Layout) -> None:
        super().__init__(r := Routine(as_written=True), layout)
        self.kill = r.argument("kill")
        scratch, padded = r.argument("scratch"), self.size + _BLOCK
        self.levels = Array(scratch, layout.real)  # Of one run.
        self.shortlist = Array(scratch + padded * 8, layout.real)  # Its lowest levels,
        self.candidates = Array(scratch + padded * 16, I32)  # and their rows, in order.
        self.killed = Array(scratch + padded * 20, I32)
        self.parents = Array(scratch + padded * 24, I32)
        self.status = Array(scratch + padded * 28, I8)
        self.done = r.array("done", I8)

    def emit(self) -> Native:
        r, span, news = self.r, self.r.array("span", I64), self.r.variable(GOES_ON)
        for run in r.range(span[1], span[0]):
            has_room = r.array("clones", I64)[run] <= r.argument("most_clones")
            with r.when((self.done[run] == 0) & has_room):
                self.branch_run(run)
            news.set(r.where(self.done[run] != 0, ENDED, r.where(has_room, GOES_ON, NEEDS_PYTHON)))
        return r.compile(news)

    def branch_run(self, run: Register) -> None:
        r, size, first = self.r, self.size, run * self.size
        self.levels.copy_from(self.rows.level, first, size)
        self.levels.fill(size, _BLOCK, math.inf)
        self.status.copy_from(self.rows.status, first, size)
        self.status.fill(size, _BLOCK, HIT)
        # A running path ends at or above its present maximum, so only lower levels are decided.
        bound = r.variable(math.inf)
        for i in self.matches(self.status, size, "<=", RUNNING):
            bound.set(r.minimum(self.levels[i], bound))
        decided = self.count(self.levels, size, "<", bound)
        self.done[run] = ((decided < self.kill) & (bound == math.inf)).integer()
        with r.when(decided >= self.kill):
            top = self.kth_lowest(self.levels, size, r.minimum(decided, r.argument("shortlist")))
            length = r.variable(0)
            for i in self.matches(self.levels, size, "<=", top):
                self.shortlist[length], self.candidates[length] = self.levels[i], first + i
                length.set(length + 1)
            self.shortlist.fill(length, _BLOCK, math.inf)
            with r.loop() as leave_if:
                leave_if(self.count(self.shortlist, length, "<", bound) < self.kill)
                z, deaths = r.variable(top), r.variable(0)
                with r.when(self.kill == 1):
                    for block in r.range(self.blocks(length)):
                        z.set(r.minimum(self.shortlist.least(_BLOCK, block * _BLOCK), z))
                with r.when((self.kill > 1) & (self.kill < r.argument("shortlist"))):
                    z.set(self.kth_lowest(self.shortlist, length, self.kill))
                for i in self.matches(self.shortlist, length, "<=", z):
                    self.killed[deaths], self.shortlist[i] = self.candidates[i], math.inf
                    deaths.set(deaths + 1)
                self.done[run] = (deaths == size).integer()
                leave_if(deaths == size)
                self.replace_killed(run, z.now(), deaths.now(), bound)

    def blocks(self, length: Register) -> Register:
        return (length + (_BLOCK - 1)) // _BLOCK

    def matches(
        self, values: Array, length: Register, symbol: str, other: Any
    ) -> Iterator[Register]:
        """Loop over the positions at which a comparison holds."""
        for block in self.r.range(self.blocks(length)):
            for bit in self.r.bits(values.mask(_BLOCK, symbol, other, block * _BLOCK)):
                yield block * _BLOCK + bit

    def count(self, values: Array, length: Register, symbol: str, other: Register) -> Register:
        r, total = self.r, self.r.variable(0)
        for block in r.range(self.blocks(length)):
            total.set(total + r.count_bits(values.mask(_BLOCK, symbol, other, block * _BLOCK)))
        return total.now()

    def kth_lowest(self, values: Array, length: Register, k: Register) -> Register:
        """Quickselect that moves nothing: it narrows a bracket, counting with SIMD comparisons."""
        r, blocks = self.r, self.blocks(length)
        low = r.variable(-math.inf)
        high = r.variable(r.where(self.count(values, length, "<=", low) >= k, low, math.inf))
        # Pivots come in a scrambled order, in case a sampler sorted the starts.
        block, stride = r.variable(0), Register(r, I64(_LARGE_PRIME)) % blocks
        for _ in r.range(blocks):
            with r.loop() as leave_if:
                first = block * _BLOCK
                inside = values.mask(_BLOCK, ">", low, first) & values.mask(
                    _BLOCK, "<", high, first
                )
                leave_if(inside == 0)
                pivot = values[first + r.lowest_bit(inside)]
                enough = self.count(values, length, "<=", pivot) >= k
                low.set(r.where(enough, low, pivot))
                high.set(r.where(enough, pivot, high))
            block.set(r.where(block + stride < blocks, block + stride, block + stride - blocks))
        return high.now()

    def replace_killed(self, run: Register, z: Register, deaths: Register, bound: Local) -> None:
        r, rows = self.r, self.rows
        log_weight, clones = r.array("log_weight", F64), r.array("clones", I64)
        iterations, steps = r.array("iterations", I64), r.array("steps", I64)
        survivors = (self.size - deaths).real()
        log_weight[run] = log_weight[run] + r.intrinsic(
            "llvm.log.f64", survivors / self.size.real()
        )
        r.array("run_level", F64)[run] = z
        iterations[run] = iterations[run] + 1
        # Several passes, so that the cache misses of one clone overlap with those of the next.
        for i in r.range(deaths):
            rank = self.draw_parent(run, self.killed[i], clones[run] + i, self.size - deaths)
            self.parents[i] = self.survivor(run * self.size + rank, deaths)
        for i in r.range(deaths):
            rows.links().prefetch(rows.head[self.parents[i]])
        for i in r.range(deaths):
            head = rows.head[self.parents[i]]
            rows.links().prefetch(rows.links()[r.where(head == NONE, 0, head)])
        for i in r.range(deaths):
            row, number, before = self.killed[i], clones[run] + i, rows.clock[self.killed[i]]
            self.clone(self.parents[i], row, z)
            steps[run] = steps[run] + before - rows.clock[row]
            bound.set(r.minimum(rows.level[row], bound))
            with r.when(number % r.argument("stride") == 0):
                self.store_milestone(run, number // r.argument("stride"), row, z)
        clones[run] = clones[run] + deaths

    def survivor(self, rank: Register, deaths: Register) -> Register:
        """The row of the survivor of this rank, by bisection on the killed rows before it."""
        r = self.r
        passed, span = r.variable(0), r.variable(deaths)
        with r.loop() as leave_if:
            leave_if(span <= 1)
            half = span >> 1
            middle = passed + half
            passed.set(r.where(self.killed[middle] - middle <= rank, middle, passed))
            span.set(span - half)
        return rank + passed + (self.killed[passed] - passed <= rank).integer()


@cache
def _branching(layout: Layout) -> Native:
    """The routine of a `NativeSelection`: every decided iteration, in each run of its span."""
    return _Branching(layout).emit()
