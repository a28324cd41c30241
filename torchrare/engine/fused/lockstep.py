"""The native loop of `Engine.march`: consecutive rows fill the lanes, and all leave together."""

from functools import cache
from typing import Any

from llvmlite import ir

from torchrare.compiler.routine import F64, I8, I32, I64, Array, Native, Register, Routine
from torchrare.engine.fused.feed import FAULT, NEXT_ROW
from torchrare.engine.fused.layout import Layout
from torchrare.engine.fused.time_loop import Lanes
from torchrare.engine.process import FIRST_FAULT, RUNNING

_WIDEST_SHUFFLE = 4  # Wider rows take too long to compile, and their steps outweigh the copy.


class Lockstep:
    """Emits the loop into the routine `r`. A row that fails raises the counter FAULT."""

    def __init__(self, r: Routine, layout: Layout, lanes: Lanes) -> None:
        self.r, self.lanes, self.frame = r, lanes, r.argument("lane_frame")
        # Name, element, its bytes, and the elements in a row.
        self.columns = (
            ("state", layout.real, layout.real_bytes, layout.width),
            ("tally", F64, 8, layout.tallies),
            ("clock", I32, 4, 1),
            ("key", I32, 4, 2),
        )

    def march(self, first: Register, end: Register) -> None:
        """Take `steps` steps with the rows from `first` up to `end`."""
        r, count = self.r, self.lanes.count
        row = r.variable(first)
        with r.loop() as leave_if:
            leave_if(row + count > end)
            self.march_lanes(row.now(), count)
            row.set(row + count)
        with r.when(row < end):
            self.march_lanes(row.now(), end - row)

    def march_lanes(self, first: Register, count: Register | int) -> None:
        r, status = self.r, Array(self.frame + self.lanes.status, I32)
        used = (Register(r, r.operand(1)) << (count - 1) << 1) - 1  # One bit for each lane in use.
        self.copy(first, count, load=True)
        stopped, taken = r.variable(0), r.variable(0)
        if self.lanes.is_new is not None:  # The first call only computes the forces.
            Array(self.frame + self.lanes.is_new, I8).fill(0, self.lanes.count, 1)
            taken.set(-1)
        with r.loop() as leave_if:
            r.call(r.argument("kernel"), self.frame, r.argument("kernel_data"))
            taken.set(taken + 1)
            stopped.set(status.mask(self.lanes.count, "!=", RUNNING) & used)
            leave_if((stopped != 0) | (taken == r.argument("steps")))
        self.copy(first, count, load=False)
        for lane in r.bits(stopped):
            with r.when(status[lane] >= FIRST_FAULT):
                r.array("status", I8)[first + lane] = status[lane]
                r.array("counters", I64)[FAULT] = 1

    def copy(self, first: Register, count: Register | int, load: bool) -> None:
        r, lanes = self.r, self.lanes.count
        for name, element, size, width in self.columns if load else self.columns[:-1]:
            rows = r.argument(name) + first * (width * size)
            frame = self.frame + getattr(self.lanes, name)
            if isinstance(count, int) and 0 < width <= _WIDEST_SHUFFLE:
                ends = (rows, frame, lanes, width) if load else (frame, rows, width, lanes)
                copy_block(element, *ends)
                continue
            for i in r.range(width):
                row = Array(rows + i * size, element, width * size)
                lane = Array(frame + i * (lanes * size), element)
                source, target = (row, lane) if load else (lane, row)
                for j in r.range(count):
                    target[j] = source[j]


def copy_block(
    element: Any, source: Register, target: Register, rows: int, columns: int = 1
) -> None:
    """Copy a vector, or a small matrix transposed, between two addresses in whole registers.

    A kernel's vector loads would stall behind scalar stores.
    """
    builder, vector = source.routine.builder, ir.VectorType(element, rows * columns)
    values = builder.load(Array(source, element).pointer(0, vector), align=1)
    order = [row * columns + column for column in range(columns) for row in range(rows)]
    values = builder.shuffle_vector(values, values, ir.VectorType(I32, len(order))(order))
    builder.store(values, Array(target, element).pointer(0, vector), align=1)


@cache
def lockstep(layout: Layout, lanes: Lanes) -> Native:
    """One thread's part of `Engine.march`."""
    r = Routine()
    loop = Lockstep(r, layout, lanes)
    rows, chunk = r.argument("rows"), r.argument("chunk") * lanes.count
    with r.loop() as leave_if:
        first = r.array("counters", I64).fetch_add(NEXT_ROW, chunk)
        leave_if(first >= rows)
        loop.march(first, r.minimum(first + chunk, rows))
    return r.compile()
