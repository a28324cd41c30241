"""The time loop of a GPU thread: it steps one replica, and takes the next when that stops."""

from typing import Any

from torchrare.compiler import ptx
from torchrare.compiler.emitter import Program
from torchrare.compiler.routine import F64, I8, I32, I64, Array, Local, Register
from torchrare.compiler.thread_routine import ThreadRoutine
from torchrare.engine.fused.kernel_step import KernelStep
from torchrare.engine.fused.layout import NONE, Layout, NativeReplicas, Place, copy
from torchrare.engine.process import FIRST_FAULT, RUNNING

# The int64 counters that the threads share.
NEXT_ROW, NODES_USED, FRAMES_USED, FAULT, MOST_CALLS = range(5)
COUNTERS = 5
_BYTES = {I8: 1, I32: 4, F64: 8}


class _Ticket:
    """The entry of a store that a thread holds ready, so that no step is ever lost."""

    def __init__(self, r: ThreadRoutine, counter: int, capacity: str) -> None:
        self.r, self.counter, self.capacity = r, counter, r.argument(capacity)
        self.wanted = self.capacity > 0
        self.entry: Local = r.variable(NONE)

    def is_lacking(self) -> Register:
        """Renew it if it was used. True if the store is full."""
        with self.r.when(self.wanted & (self.entry == NONE)):
            self.entry.set(self.r.array("counters", I64).fetch_add(self.counter, 1))
        return self.entry >= self.capacity

    def use(self) -> Register:
        entry = self.entry.now()
        self.entry.set(NONE)
        return entry


class _TimeLoop:
    """One flat loop, so that the threads of a warp meet again at every step."""

    def __init__(self, layout: Layout, kernel_step: KernelStep, program: Program) -> None:
        self.r = r = ThreadRoutine()
        self.layout, self.program, self.rows = layout, program, NativeReplicas(r, layout)
        self.keeps_force = kernel_step.keeps_force
        self.offsets = dict(zip(kernel_step.inputs, program.input_offsets, strict=True))
        self.offsets |= dict(zip(kernel_step.outputs, program.output_offsets, strict=True))
        self.counters, self.is_marching = r.array("counters", I64), r.argument("steps") > 0
        if program.lanes == 1:
            self.frame = r.stack(program.frame_bytes)
        else:
            self.frame = r.argument("frames") + r.thread() // program.lanes * program.frame_bytes
        self.own = Place(
            state=self.port("state", layout.real),
            tally=self.port("tally", F64),
            clock=self.port("clock", I32),
            level=self.port("level", layout.real),
            frame=Array(r.stack(4), I32),
        )
        self.nodes = _Ticket(r, NODES_USED, "node_capacity")
        self.frames = _Ticket(r, FRAMES_USED, "frame_capacity")
        self.row, self.quota, self.due, self.end = (r.variable(NONE) for _ in range(4))

    def port(self, name: str, element: Any) -> Array:
        size, lanes = _BYTES.get(element, 4), self.program.lanes
        lane = self.r.thread() & (lanes - 1)
        return Array(self.frame + self.offsets[name] + lane * size, element, lanes * size)

    def emit(self) -> ptx.Source:
        r, own, calls = self.r, self.own, self.r.variable(0)
        with r.when(r.thread() < r.argument("threads")):
            self.port("ceiling", self.layout.real)[0] = r.real_argument("ceiling")
            self.port("until", I32)[0] = r.argument("until")
            with r.loop() as leave_if:
                leave_if(calls >= r.argument("budget"))
                with r.when(self.row == NONE):
                    self.take_row()
                leave_if(self.row == NONE)
                leave_if(self.nodes.is_lacking() | self.frames.is_lacking())
                r.run_body(self.frame, r.argument("kernel_data"))
                calls.set(calls + 1)
                self.record()
                status = self.port("status", I32)[0]
                with r.when((status != RUNNING) | (self.quota == 0) | (own.clock[0] == self.end)):
                    with r.when(~self.is_marching | (status >= FIRST_FAULT)):
                        self.rows.status[self.row] = status
                    with r.when(status >= FIRST_FAULT):
                        self.counters[FAULT] = 1
                    self.unload()
            with r.when(self.row != NONE):
                self.unload()
            self.counters.fetch_max(MOST_CALLS, calls)
        return ptx.source_of(r, self.program)

    def take_row(self) -> None:
        r, rows = self.r, self.rows
        with r.loop() as leave_if:
            row = self.counters.fetch_add(NEXT_ROW, 1)
            leave_if(row >= r.argument("rows"))
            with r.when(self.is_marching | (rows.status[row] == RUNNING)):
                with r.when(r.argument("most_maxima") > 0):
                    self.quota.set(rows.room_for_maxima(row))
                with r.when(self.quota != 0):
                    leave_if(self.nodes.is_lacking())
                    self.row.set(row)
            leave_if(self.row != NONE)
        with r.when(self.row != NONE):
            self.load(self.row.now())

    def load(self, row: Register) -> None:
        r, rows, key = self.r, self.rows, self.port("key", I32)
        copy(r, self.layout, rows.row(row), self.own)
        key[0], key[1] = rows.key[row * 2], rows.key[row * 2 + 1]
        self.end.set(r.where(self.is_marching, rows.clock[row] + r.argument("steps"), NONE))
        if self.keeps_force:
            self.port("is_new", I8)[0] = 1
        with r.when(self.frames.wanted):
            self.due.set((rows.clock[row] // r.argument("thin") + 1) * r.argument("thin"))
        with r.when(self.nodes.wanted), r.when(rows.head[row] == NONE):
            rows.append(row, self.nodes.use(), self.own)

    def record(self) -> None:
        r, own = self.r, self.own
        with r.when(own.clock[0] == self.due):
            index, width = self.frames.use(), self.layout.width
            for i in r.indices(width):
                r.array("frame_state", self.layout.real)[index * width + i] = own.state[i]
            r.array("frame_previous", I32)[index] = own.frame[0]
            own.frame[0] = index
            self.due.set(self.due + r.argument("thin"))
        with r.when(self.nodes.wanted & (self.port("is_maximum", I8)[0] != 0)):
            self.rows.append(self.row.now(), self.nodes.use(), own)
            self.quota.set(self.quota - 1)

    def unload(self) -> None:
        copy(self.r, self.layout, self.own, self.rows.row(self.row.now()))
        self.row.set(NONE)


def time_loop(layout: Layout, kernel_step: KernelStep, program: Program) -> ptx.Source:
    """The kernel of `Engine.advance`, and of `Engine.march` if the argument "steps" is given.

    A thread ends when no row is left, after "budget" calls of the body, or when a store is full.
    """
    return _TimeLoop(layout, kernel_step, program).emit()
