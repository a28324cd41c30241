"""The native time loop: a replica in each SIMD lane, and a lane that finishes takes the next."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache

from torchrare.compiler.routine import F64, I8, I32, I64, Array, Native, Register, Routine
from torchrare.engine.fused.feed import FAULT, FRAMES_USED, IN_LANE, NODES_USED, STOP, Feed
from torchrare.engine.fused.layout import NONE, Layout, NativeReplicas, Place, copy
from torchrare.engine.process import FIRST_FAULT, RUNNING

CHUNK = 4  # A thread takes room in a store for this many times the lanes at once.
# For each lane: its row, its last frame, when its next one is due, the maxima that it may add, and
# the phase at which it starts.
BOOKKEEPING_BYTES = 20


@dataclass(frozen=True)
class Lanes:
    """Byte offsets of the kernel's arguments in its frame, each laid out [element][lane]."""

    count: int
    state: int
    tally: int
    clock: int
    level: int
    key: int
    status: int
    is_maximum: int
    is_new: int | None = None  # Only if lanes keep their force (see `Transition`).
    is_due: int | None = None  # Only if ξ has a kernel of its own.


class _Allowance:
    """A thread's share of a store: the entries from `next` up to `end`."""

    def __init__(self, r: Routine, counter: int, capacity: str, lanes: int) -> None:
        self.r, self.counter, self.lanes = r, counter, lanes
        self.capacity = r.argument(capacity)
        self.wanted = self.capacity > 0
        self.next, self.end = r.variable(0), r.variable(0)

    def exhausted(self) -> Register:
        """Renew the share if one more round could overrun it. True if the store is full."""
        r, chunk = self.r, CHUNK * 2 * self.lanes
        with r.when(self.wanted & (self.end - self.next < 2 * self.lanes)):
            first = r.array("counters", I64).fetch_add(self.counter, chunk)
            self.next.set(r.where(first == self.end, self.next, first))
            self.end.set(first + chunk)
        return self.end > self.capacity

    def take(self) -> Register:
        taken = self.next.now()
        self.next.set(taken + 1)
        return taken


class _Phases:
    """Keeps the clocks of the lanes equal modulo the period of ξ, so that all are due together.

    A lane that has a row waits, unloaded, for its phase to come round. Only speed depends on this.
    """

    def __init__(self, r: Routine, lanes: Lanes, start: Array) -> None:
        self.r, self.lanes, self.start, self.period = r, lanes, start, r.argument("xi_period")
        self.phase, self.waiting = r.variable(0), r.variable(0)  # One bit for each lane.

    def wait(self, lane: Register, clock: Register) -> None:
        still = int(self.lanes.is_new is not None)  # The call that computes the first force.
        self.start[lane] = (clock + self.period - still) % self.period
        self.waiting.set(self.waiting | (Register(self.r, I64(1)) << lane))

    def starting(self, busy: Register) -> Register:
        """The lanes whose wait ends now. Some lane must be `busy`."""
        r = self.r
        with r.when(self.waiting == busy):  # None is moving, so any phase will do.
            self.phase.set(self.start[r.lowest_bit(busy)])
        lanes = self.start.mask(self.lanes.count, "==", self.phase) & self.waiting
        self.waiting.set(self.waiting ^ lanes)
        return lanes

    def tick(self) -> None:
        self.phase.set(self.r.where(self.phase + 1 == self.period, 0, self.phase + 1))


class _TimeLoop:
    def __init__(self, layout: Layout, lanes: Lanes, has_quota: bool) -> None:
        self.r = r = Routine(as_written=True)
        self.layout, self.lanes, self.rows = layout, lanes, NativeReplicas(r, layout)
        self.frame, self.counters = r.argument("lane_frame"), r.array("counters", I64)
        book = r.argument("bookkeeping")
        self.row_of, self.due = Array(book, I32), Array(book + 8 * lanes.count, I32)
        self.quota = Array(book + 12 * lanes.count, I32) if has_quota else None
        start = Array(book + 16 * lanes.count, I32)
        self.phases = None if lanes.is_due is None else _Phases(r, lanes, start)
        self.nodes = _Allowance(r, NODES_USED, "node_capacity", lanes.count)
        self.frames = _Allowance(r, FRAMES_USED, "frame_capacity", lanes.count)
        self.busy = r.variable(0)  # One bit for each lane.
        self.feed = Feed(r, self.rows.status, self.publish_levels)

    def lane(self, index: Register) -> Place:
        layout, lanes, frame = self.layout, self.lanes, self.frame
        real = frame + index * layout.real_bytes
        return Place(
            state=Array(real + lanes.state, layout.real, lanes.count * layout.real_bytes),
            tally=Array(frame + index * 8 + lanes.tally, F64, lanes.count * 8),
            clock=Array(frame + index * 4 + lanes.clock, I32),
            level=Array(real + lanes.level, layout.real),
            frame=Array(self.r.argument("bookkeeping") + (index + lanes.count) * 4, I32),
        )

    def emit(self) -> Native:
        r, lanes = self.r, self.lanes
        rounds, sparse_calls = r.variable(0), r.variable(r.argument("sparse_calls"))
        status = Array(self.frame + lanes.status, I32)
        with r.loop() as leave_if:
            is_time = (rounds >= r.argument("budget")) | (self.counters[STOP] != 0)
            leave_if(self.is_over(is_time, rounds))
            leave_if(self.nodes.exhausted() | self.frames.exhausted())
            self.fill_idle_lanes(rounds)
            # With most lanes idle, the caller may well have new replicas to offer.
            sparse = r.count_bits(self.busy) * 2 <= lanes.count
            sparse_calls.set(sparse_calls - sparse.integer())
            leave_if((self.busy == 0) | self.is_over(sparse_calls < 0, rounds))

            self.step()
            rounds.set(rounds + 1)
            with r.when(self.frames.wanted):
                clock = Array(self.frame + lanes.clock, I32)
                for lane in r.bits(clock.mask(lanes.count, "==", self.due) & self.moving):
                    self.store_frame(lane)
            with r.when(self.nodes.wanted):
                is_maximum = Array(self.frame + lanes.is_maximum, I8)
                for lane in r.bits(is_maximum.mask(lanes.count, "!=", 0) & self.moving):
                    self.rows.append(self.row_of[lane], self.nodes.take(), self.lane(lane))
                    if self.quota:
                        self.quota[lane] = self.quota[lane] - 1
            stopped = status.mask(lanes.count, "!=", RUNNING) & self.moving
            if self.quota:  # These go back to their rows, still running.
                stopped = stopped | (self.quota.mask(lanes.count, "<=", 0) & self.moving)
            for lane in r.bits(stopped):
                self.unload(lane)
                self.rows.status[self.row_of[lane]] = status[lane]
                with r.when(status[lane] >= FIRST_FAULT):
                    self.counters[FAULT] = 1
            self.busy.set(self.busy ^ stopped)
        for lane in r.bits(self.moving):
            self.unload(lane)
        for lane in r.bits(self.busy):
            self.rows.status[self.row_of[lane]] = RUNNING
        with r.when(self.feed.selects):  # The others stop too, for the runs to be dealt anew.
            self.counters[STOP] = 1
        return r.compile(rounds)

    @property
    def moving(self) -> Register:
        return self.busy ^ self.phases.waiting if self.phases else self.busy

    def is_over(self, is_time: Register, rounds: Register) -> Register:
        """If it can, a slice ends at phase 0, where clones start. Then none waits in the next."""
        if not self.phases:
            return is_time
        return is_time & ((self.phases.phase == 0) | (rounds >= self.r.argument("budget") * 2))

    def step(self) -> None:
        r, lanes = self.r, self.lanes
        if self.phases:
            for lane in r.bits(self.phases.starting(self.busy)):
                self.load(lane, self.row_of[lane])
            self.phases.tick()
        r.call(r.argument("kernel"), self.frame, r.argument("kernel_data"))
        if lanes.is_due is not None:
            is_due = Array(self.frame + lanes.is_due, I8).mask(lanes.count, "!=", 0)
            with r.when(is_due & self.moving != 0):
                r.call(r.argument("xi_kernel"), self.frame, r.argument("xi_kernel_data"))

    def fill_idle_lanes(self, rounds: Register) -> None:
        r = self.r
        every_lane = -1 if self.lanes.count == 64 else (1 << self.lanes.count) - 1
        with r.loop() as leave_if:
            leave_if(self.busy == every_lane)
            with (
                self.feed.next_row(leave_if, rounds, self.busy == 0) as row,
                self.within_quota(row),
            ):
                self.row_of[lane := r.lowest_bit(~self.busy)] = row
                self.rows.status[row] = IN_LANE
                if self.phases:
                    self.phases.wait(lane, self.rows.clock[row])
                else:
                    self.load(lane, row)
                self.busy.set(self.busy | (self.busy + 1))

    def publish_levels(self, first: Register, end: Register) -> None:
        """Bring the levels of the rows from `first` up to `end` up to date."""
        count, row_of = self.lanes.count, self.row_of
        inside = row_of.mask(count, ">=", first) & row_of.mask(count, "<", end)
        for lane in self.r.bits(inside & self.moving):
            self.rows.level[row_of[lane]] = self.lane(lane).level[0]

    def within_quota(self, row: Register) -> AbstractContextManager[None]:
        """Go on only if the row may store more maxima."""
        if self.quota is None:
            return nullcontext()
        left = self.quota[self.r.lowest_bit(~self.busy)] = self.rows.room_for_maxima(row)
        return self.r.when(left > 0)

    def load(self, lane: Register, row: Register) -> None:
        r, rows = self.r, self.rows
        copy(r, self.layout, rows.row(row), self.lane(lane))
        key = Array(self.frame + lane * 4 + self.lanes.key, I32, self.lanes.count * 4)
        key[0], key[1] = rows.key[row * 2], rows.key[row * 2 + 1]
        if self.lanes.is_new is not None:
            Array(self.frame + self.lanes.is_new, I8)[lane] = 1
        with r.when(self.frames.wanted):
            self.due[lane] = (rows.clock[row] // r.argument("thin") + 1) * r.argument("thin")
        with r.when(self.nodes.wanted), r.when(rows.head[row] == NONE):
            rows.append(row, self.nodes.take(), rows.row(row))

    def unload(self, lane: Register) -> None:
        copy(self.r, self.layout, self.lane(lane), self.rows.row(self.row_of[lane]))

    def store_frame(self, lane: Register) -> None:
        r, layout, place, index = self.r, self.layout, self.lane(lane), self.frames.take()
        states = r.array("frame_state", layout.real)
        for i in r.range(layout.width):
            states[index * layout.width + i] = place.state[i]
        r.array("frame_previous", I32)[index] = place.frame[0]
        place.frame[0] = index
        self.due[lane] = self.due[lane] + r.argument("thin")


@cache
def time_loop(layout: Layout, lanes: Lanes, has_quota: bool) -> Native:
    """One thread's part of `Engine.advance`. It returns how many times it called the kernel.

    It ends when no row is left, after `budget` calls, after `sparse_calls` calls with most lanes
    idle, or when a store is full. Replicas that are still running go back to their rows.
    """
    return _TimeLoop(layout, lanes, has_quota).emit()
