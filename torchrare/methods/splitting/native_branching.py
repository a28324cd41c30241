"""Native AMS iterations: the rule of `ams.iterate`, with the same draws.

An iteration with kill = 1 is worth under a microsecond of stepping, so it cannot go through
Python. One call makes every iteration that is decided.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

from torch import Tensor

from torchrare.compiler.routine import F64, I8, I32, I64, Array, Local, Native, Register, Routine
from torchrare.engine.base import Engine
from torchrare.engine.fused import FusedEngine
from torchrare.engine.fused.layout import Layout
from torchrare.engine.fused.threads import aligned_bytes, run_together
from torchrare.engine.process import HIT, RUNNING
from torchrare.methods.splitting.native_cloning import Cloning, population_arguments
from torchrare.methods.splitting.population import Population

_BLOCK = 32  # Levels are compared this many at a time, in arrays that are padded with infinity.
_LARGE_PRIME = 2654435761


class NativeBranching:
    """Hands the runs of one size to the native routine, on the threads of `engine`."""

    def __init__(self, engine: Engine) -> None:
        assert isinstance(engine, FusedEngine)
        self._engine, self._next_run = engine, aligned_bytes(8)
        self._scratch: list[Tensor] = []

    def iterate(self, p: Population) -> bool:
        """Make every iteration that is decided, and return whether every run has ended."""
        runs = len(p.key)
        threads = min(self._engine.threads, runs, 1 + len(p.replicas) // 2**14)
        while len(self._scratch) < threads:
            self._scratch.append(aligned_bytes(29 * (p.size + _BLOCK)))
        self._next_run.numpy()[:] = 0
        shared: dict[str, Any] = population_arguments(p) | {
            "next_run": self._next_run,
            "chunk": max(1, min(64, runs // (8 * threads))),
            # By the birthday bound, a new clone leaves about this many more deaths decided.
            "shortlist": p.kill + 3 * math.isqrt(p.size),
        }
        own: list[dict[str, Any]] = [
            shared | {"scratch": scratch} for scratch in self._scratch[:threads]
        ]
        run_together(_branching(self._engine.layout), own)
        p.most_clones = int(p.clones.numpy().max())
        return bool(p.done.numpy().all())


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
        r = self.r
        with r.loop() as leave_if:
            first = r.array("next_run", I64).fetch_add(0, r.argument("chunk"))
            leave_if(first >= r.argument("runs"))
            for run in r.range(r.minimum(first + r.argument("chunk"), r.argument("runs")), first):
                with r.when(self.done[run] == 0):
                    self.branch_run(run)
        return r.compile()

    def branch_run(self, run: Register) -> None:
        r, size, first = self.r, self.size, run * self.size
        self.levels.copy_from(self.rows.level, first, size)
        self.levels.fill(size, _BLOCK, math.inf)
        self.status.copy_from(self.rows.status, first, size)
        self.status.fill(size, _BLOCK, HIT)
        # A running path ends at or above its present maximum, so only lower levels are decided.
        bound = r.variable(math.inf)
        for i in self.matches(self.status, size, "==", RUNNING):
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
                z, deaths = self.kth_lowest(self.shortlist, length, self.kill), r.variable(0)
                for i in self.matches(self.shortlist, length, "<=", z):
                    self.killed[deaths], self.shortlist[i] = self.candidates[i], math.inf
                    deaths.set(deaths + 1)
                self.done[run] = (deaths == size).integer()
                leave_if(deaths == size)
                self.replace_killed(run, z, deaths.now(), bound)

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
        # Three passes, so that the cache misses of one clone overlap with those of the next.
        for i in r.range(deaths):
            rank = self.draw_parent(run, self.killed[i], clones[run] + i, self.size - deaths)
            self.parents[i] = self.survivor(run * self.size + rank, deaths)
        for i in r.range(deaths):
            rows.links().prefetch(rows.head[self.parents[i]])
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
    """One thread's part of the work: it takes `chunk` runs at a time until none is left."""
    return _Branching(layout).emit()
