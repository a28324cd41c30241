"""The native search for close pairs: a counting sort into cells, for one replica at a time."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from torchrare.compiler import jit
from torchrare.compiler.loops import FIRST_PAIR, OVERFLOW, PAIR_COUNT, Search
from torchrare.compiler.routine import F32, F64, I32, I64, Array, Register, Routine
from torchrare.compiler.thread_routine import ThreadRoutine
from torchrare.pairs.grid import half_shell

_COPIED, _TESTED = 8, 64  # Candidates at a time. Most cells, and most half shells, hold no more.
_TURN = (
    2**32
)  # An edge, in the integers of a coordinate: their differences wrap round by themselves.


@dataclass(frozen=True)
class Places:
    """Byte offsets in the frame."""

    positions: int
    pairs: int
    scratch: int


def scratch_bytes(search: Search) -> int:
    return sum(_scratch_sizes(search))


def _scratch_sizes(search: Search) -> list[int]:
    """Of the start of each cell, the cell of each particle, and three tables of particles."""
    columns = 3 * (1 + len(search.grid.counts))
    return [4 * (search.grid.cells + 2), *[4 * (search.particles + _TESTED)] * (1 + columns)]


def search_module(
    name: str, search: Search, places: Places, lanes: int, dtype: str, is_gpu: bool
) -> str:
    """The IR of `void name(char *frame, const char *data)`, optimised if it is for the CPU."""
    r = (ThreadRoutine if is_gpu else Routine)(as_written=True, name=f"{name}.lanes")
    frame, data = r.argument("frame"), r.argument("data")
    for lane in [r.thread() & (lanes - 1)] if isinstance(r, ThreadRoutine) else r.range(lanes):
        real, size = (F64, 8) if dtype == "f64" else (F32, 4)
        positions = Array(frame + places.positions + lane * size, real, lanes * size)
        pairs = Array(frame + places.pairs + lane * 4, I32, lanes * 4)
        scratch = frame + places.scratch + lane * (scratch_bytes(search) if is_gpu else 0)
        searcher = _Searcher(r, search, scratch, Array(data + search.shells, I32))
        pairs[PAIR_COUNT] = pairs[OVERFLOW] = 0
        with r.when(searcher.sort(positions)):
            searcher.list_pairs(positions, pairs)
    r.builder.ret(r.operand(0))
    text = f"""{r.module}
    define void @{name}(ptr %frame, ptr %data) {{
      %arguments = alloca [2 x ptr]
      store ptr %frame, ptr %arguments
      %second = getelementptr ptr, ptr %arguments, i64 1
      store ptr %data, ptr %second
      call i64 @{name}.lanes(ptr %arguments)
      ret void
    }}"""
    return text if is_gpu else jit.optimised(text)


class _Searcher:
    """A table of particles has a column for each coordinate, and last one for their numbers."""

    def __init__(self, r: Routine, search: Search, scratch: Register, shells: Array) -> None:
        self.r, self.search, self.grid, self.shells = r, search, search.grid, shells
        self.axes = len(self.grid.counts)
        self.copied, self.tested = (1, 2) if r.is_gpu else (_COPIED, _TESTED)
        starts = itertools.accumulate(_scratch_sizes(search)[:-1], initial=0)
        self.start, self.cell, *columns = (Array(scratch + start, I32) for start in starts)
        self.given, self.sorted, self.candidates = (columns[k::3] for k in range(3))

    def sort(self, positions: Array) -> Register:
        """Order the particles by cell. False if one is not finite, which makes the sum NaN."""
        r, grid, axes, start = self.r, self.grid, self.axes, self.start
        for cell in r.range(grid.cells + 2):
            start[cell] = 0
        finite = r.variable(0)
        for i in r.range(self.search.particles):
            x = [positions[i * axes + k] for k in range(axes)]
            cell = Register(r, r.operand(0))
            for k, count in enumerate(grid.counts):
                fraction = _dot(x, grid.inverse[:, k].tolist())
                is_finite = r.intrinsic("llvm.fabs.f64", fraction) < math.inf
                inside = fraction - r.intrinsic("llvm.floor.f64", fraction)
                place = r.where(is_finite, inside * float(_TURN), 0.0).integer() & (_TURN - 1)
                self.given[k][i] = place
                cell = cell * count + (place * count >> 32)
                finite.set(finite + is_finite.integer())
            self.cell[i], self.given[-1][i] = cell, i
            start[cell + 2] = start[cell + 2] + 1
        for cell in r.range(grid.cells):
            start[cell + 2] = start[cell + 2] + start[cell + 1]
        for i in r.range(self.search.particles):  # Each start moves on to be that of the next cell.
            after = self.cell[i] + 1
            slot = start[after]
            start[after] = slot + 1
            for given, column in zip(self.given, self.sorted, strict=True):
                column[slot] = given[i]
        return finite == self.search.particles * axes

    def list_pairs(self, positions: Array, pairs: Array) -> None:
        r, capacity, count = self.r, self.search.capacity, self.r.variable(0)
        numbers = self.candidates[-1]
        for cell in r.range(self.grid.cells):
            size = self.start[cell + 1] - self.start[cell]
            with r.when((size > 0) & (count <= capacity)):
                candidates = self._collect(cell)
                for own in r.range(size):
                    first = r.variable(own + 1)
                    with r.loop() as leave_if:
                        leave_if((first >= candidates) | (count > capacity))
                        absent = Register(r, r.operand(64)) - r.minimum(
                            candidates - first, self.tested
                        )
                        present = Register(r, r.operand(-1)) >> absent
                        for k in r.bits(self._near(own, first.now()) & present):
                            i, j = numbers[own], numbers[first + k]
                            entry = r.minimum(count, capacity) * 2 + FIRST_PAIR
                            pairs[entry], pairs[entry + 1] = r.minimum(i, j), r.where(i < j, j, i)
                            count.set(count + self._is_unfolded(positions, i, j))
                        first.set(first + self.tested)
        pairs[PAIR_COUNT] = r.where(count > capacity, 0, count)
        pairs[OVERFLOW] = (count > capacity).integer()

    def _collect(self, cell: Register) -> Register:
        """Copy the particles of `cell` and of its half shell. Return their number."""
        r, count, width = self.r, self.r.variable(0), half_shell(self.grid).shape[1]
        for k in r.range(width):
            other = self.shells[cell * width + k]
            first, done = self.start[other], r.variable(0)
            size = self.start[other + 1] - first
            with r.loop() as leave_if:
                for source, target in zip(self.sorted, self.candidates, strict=True):
                    values = self._vector(source, first + done, self.copied)
                    r.builder.store(values, target.pointer(count + done, values.type), align=4)
                done.set(done + self.copied)
                leave_if(done >= size)
            count.set(count + size)
        return count.now()

    def _vector(self, column: Array, first: Register, length: int) -> Any:
        return self.r.builder.load(column.pointer(first, ir.VectorType(I32, length)), align=4)

    def _near(self, own: Register, first: Register) -> Register:
        """A bit for each of the candidates from `first` that is within reach of `own`."""
        builder, reals = self.r.builder, ir.VectorType(F32, self.tested)
        apart = [
            builder.sitofp(
                builder.sub(self._vector(x, first, self.tested), x.splat(x[own], self.tested)),
                reals,
            )
            for x in self.candidates[:-1]
        ]
        squared = reals([-1.0] * self.tested)
        for k in range(self.axes):
            scales = [edge[k] / self.grid.reach / _TURN for edge in self.grid.edges]
            terms = [
                builder.fmul(x, reals([s] * self.tested))
                for x, s in zip(apart, scales, strict=True)
                if s
            ]
            along = functools.reduce(builder.fadd, terms)
            squared = builder.fadd(squared, builder.fmul(along, along))
        bits = builder.bitcast(
            builder.fcmp_ordered("<", squared, reals(None)), ir.IntType(self.tested)
        )
        return Register(self.r, builder.zext(bits, I64))

    def _is_unfolded(self, positions: Array, i: Register, j: Register) -> Register:
        """0 if two particles are near only because an open axis is folded, and otherwise 1."""
        is_near = Register(self.r, self.r.operand(1))
        for k, wraps in enumerate(self.grid.periodic):
            if not wraps:
                apart = positions[i * self.axes + k] - positions[j * self.axes + k]
                is_near = is_near & (apart * apart < self.grid.reach**2).integer()
        return is_near


def _dot(values: list[Register], factors: list[float]) -> Register:
    first, *others = (x * factor for x, factor in zip(values, factors, strict=True) if factor)
    return sum(others, first)
