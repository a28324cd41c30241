"""The native search for close pairs: a counting sort into cells, for one replica at a time."""

import itertools
import math
from dataclasses import dataclass

from torchrare.compiler import jit
from torchrare.compiler.loops import FIRST_PAIR, OVERFLOW, PAIR_COUNT, Search
from torchrare.compiler.routine import F32, F64, I32, Array, Register, Routine
from torchrare.pairs.grid import half_shell

_AT_ONCE = 4  # Candidates are copied this many at a time, since most cells hold no more.


@dataclass(frozen=True)
class Places:
    """Byte offsets in the frame."""

    positions: int
    pairs: int
    scratch: int


def scratch_bytes(search: Search) -> int:
    return sum(_scratch_sizes(search))


def _scratch_sizes(search: Search) -> list[int]:
    """Of the coordinates, the sorted ones, the cells, the order, the candidates and the starts."""
    points, numbers = 8 * search.particles * len(search.grid.counts), 4 * search.particles
    return [points, points, numbers, numbers, numbers + 4 * _AT_ONCE, 4 * (search.grid.cells + 2)]


def search_module(name: str, search: Search, places: Places, lanes: int, dtype: str) -> str:
    """The optimised IR of `void name(char *frame, const char *data)`."""
    r = Routine(as_written=True, name=f"{name}.lanes")
    frame, data = r.argument("frame"), r.argument("data")
    for lane in r.range(lanes):
        real, size = (F64, 8) if dtype == "f64" else (F32, 4)
        positions = Array(frame + places.positions + lane * size, real, lanes * size)
        pairs = Array(frame + places.pairs + lane * 4, I32, lanes * 4)
        searcher = _Searcher(r, search, frame + places.scratch, Array(data + search.shells, I32))
        pairs[PAIR_COUNT] = pairs[OVERFLOW] = 0
        with r.when(searcher.sort(positions)):
            searcher.list_pairs(pairs)
    r.builder.ret(r.operand(0))
    return jit.optimised(f"""{r.module}
    define void @{name}(ptr %frame, ptr %data) {{
      %arguments = alloca [2 x ptr]
      store ptr %frame, ptr %arguments
      %second = getelementptr ptr, ptr %arguments, i64 1
      store ptr %data, ptr %second
      call i64 @{name}.lanes(ptr %arguments)
      ret void
    }}""")


class _Searcher:
    """Coordinates are kept as fractions of the grid's edges, in float64."""

    def __init__(self, r: Routine, search: Search, scratch: Register, shells: Array) -> None:
        self.r, self.search, self.grid, self.shells = r, search, search.grid, shells
        self.axes = len(self.grid.counts)
        starts = [scratch + at for at in itertools.accumulate(_scratch_sizes(search), initial=0)]
        self.points, self.sorted = (Array(start, F64) for start in starts[:2])
        self.cell, self.order, self.candidates, self.start = (Array(x, I32) for x in starts[2:6])

    def sort(self, positions: Array) -> Register:
        """Order the particles by cell. False if one is not finite, which is an error anyway."""
        r, grid, axes, start = self.r, self.grid, self.axes, self.start
        for cell in r.range(grid.cells + 2):
            start[cell] = 0
        finite = r.variable(0)
        for i in r.range(self.search.particles):
            x = [positions[i * axes + k] for k in range(axes)]
            cell = Register(r, r.operand(0))
            for k, count in enumerate(grid.counts):
                fraction = self.points[i * axes + k] = _dot(x, grid.inverse[:, k].tolist())
                is_finite = r.intrinsic("llvm.fabs.f64", fraction) < math.inf
                inside = fraction - r.intrinsic("llvm.floor.f64", fraction)
                place = r.where(is_finite, inside * float(count), 0.0).integer()
                cell = cell * count + r.minimum(place, count - 1)
                finite.set(finite + is_finite.integer())
            self.cell[i] = cell
            start[cell + 2] = start[cell + 2] + 1
        for cell in r.range(grid.cells):
            start[cell + 2] = start[cell + 2] + start[cell + 1]
        for i in r.range(self.search.particles):  # Each start moves on to be that of the next cell.
            after = self.cell[i] + 1
            slot = start[after]
            start[after], self.order[slot] = slot + 1, i
            for k in range(axes):
                self.sorted[slot * axes + k] = self.points[i * axes + k]
        return finite == self.search.particles * axes

    def list_pairs(self, pairs: Array) -> None:
        r, capacity, count = self.r, self.search.capacity, self.r.variable(0)
        for cell in r.range(self.grid.cells):
            first, end = self.start[cell], self.start[cell + 1]
            with r.when(first < end):
                candidates = self._collect(cell)
                for slot in r.range(r.where(count > capacity, first, end), first):
                    own, i = self._point(slot), self.order[slot]
                    last = r.where(count > capacity, 0, candidates)
                    for k in r.range(last, slot - first + 1):
                        other = self.candidates[k]
                        # Each is written, and kept only if it is near: a branch would be a guess.
                        j, entry = self.order[other], r.minimum(count, capacity) * 2 + FIRST_PAIR
                        pairs[entry], pairs[entry + 1] = r.minimum(i, j), r.where(i < j, j, i)
                        count.set(count + self._is_near(own, self._point(other)).integer())
        pairs[PAIR_COUNT] = r.where(count > capacity, 0, count)
        pairs[OVERFLOW] = (count > capacity).integer()

    def _collect(self, cell: Register) -> Register:
        """List the slots of the particles in `cell` and its half shell. Return their number."""
        r, count, width = self.r, self.r.variable(0), half_shell(self.grid).shape[1]
        for k in r.range(width):
            other = self.shells[cell * width + k]
            first, done = self.start[other], r.variable(0)
            size = self.start[other + 1] - first
            with r.loop() as leave_if:
                for step in range(_AT_ONCE):
                    self.candidates[count + done + step] = first + done + step
                done.set(done + _AT_ONCE)
                leave_if(done >= size)
            count.set(count + size)
        return count.now()

    def _point(self, slot: Register) -> list[Register]:
        return [self.sorted[slot * self.axes + k] for k in range(self.axes)]

    def _is_near(self, a: list[Register], b: list[Register]) -> Register:
        grid, apart = self.grid, [x - y for x, y in zip(a, b, strict=True)]
        apart = [
            x - self.r.intrinsic("llvm.rint.f64", x) if wraps else x
            for x, wraps in zip(apart, grid.periodic, strict=True)
        ]
        vector = [_dot(apart, [edge[k] for edge in grid.edges]) for k in range(self.axes)]
        return sum((x * x for x in vector[1:]), vector[0] * vector[0]) < grid.reach**2


def _dot(values: list[Register], factors: list[float]) -> Register:
    first, *others = (x * factor for x, factor in zip(values, factors, strict=True) if factor)
    return sum(others, first)
