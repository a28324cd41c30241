"""Where a thread of the native time loop finds the next rows to step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from torch import Tensor

from torchrare.compiler.routine import I32, I64, Array, Native, Register, Routine
from torchrare.engine.process import RUNNING

# The int64 counters that threads share, each on a cache line of its own.
NEXT_ROW, NODES_USED, FRAMES_USED, FAULT, STOP = 0, 8, 16, 24, 32
COUNTERS = 40
IN_LANE = -1  # The status of a running row while a lane has it. Python never sees it.
GOES_ON, ENDED, NEEDS_PYTHON = range(3)  # What a selection says of a run.
_BLOCK = 32  # Statuses are compared this many at a time.


@dataclass(frozen=True)
class NativeSelection:
    """Native code that replaces stopped rows of equal runs by running ones.

    Attributes:
        routine: It works on the runs from `span[0]` up to `span[1]`, an int64 argument, and
            returns the news of the last. The level of a row that is IN_LANE is up to date.
        arguments: Those of each thread that is to work, but for `span`.
        runs: int32, the runs that have not ended. There is at least one for each thread.
        size: The rows of a run.
    """

    routine: Native
    arguments: list[dict[str, Tensor | int]]
    runs: Tensor
    size: int


class Feed:
    """Threads take chunks of the rows in turn. With a `NativeSelection`, each has its own runs.

    It then goes round a few of them, and selects in each just before it looks for running rows. So
    it waits neither for Python nor for another thread, and the runs stay in its cache.
    """

    def __init__(
        self, r: Routine, status: Array, before_selection: Callable[[Register, Register], None]
    ) -> None:
        self.r, self.status, self.before_selection = r, status, before_selection
        self.counters, self.selects = r.array("counters", I64), r.argument("select") != 0
        self.cursor, self.end = r.variable(0), r.variable(0)  # The rows that are left to look at.
        self.block, self.found = r.variable(0), r.variable(0)  # A bit for each row from `block`.
        self.turn, self.lap_began = r.variable(0), r.variable(0)
        self.runs_left = r.variable(r.argument("own_count"))

    @contextmanager
    def next_row(
        self, leave_if: Callable[[Register], None], rounds: Register, is_idle: Register
    ) -> Iterator[Register]:
        """One pass of a loop, whose block gets a running row if this pass finds one."""
        r, found = self.r, self.found
        with r.when(found == 0):
            with r.when(self.cursor >= self.end):
                with r.when(self.selects):
                    self._next_run(rounds, is_idle)
                with r.when(~self.selects & (self.cursor < r.argument("rows"))):
                    self.cursor.set(self.counters.fetch_add(NEXT_ROW, r.argument("chunk")))
                    self.end.set(r.minimum(self.cursor + r.argument("chunk"), r.argument("rows")))
                leave_if(self.cursor >= self.end)
            self._look()
        with r.when(found != 0):
            row = self.block + r.lowest_bit(found)
            found.set(found & (found - 1))
            yield row

    def _look(self) -> None:
        r, first = self.r, self.cursor.now()
        self.block.set(first)
        self.found.set((self.status[first] == RUNNING).integer())
        self.cursor.set(first + 1)
        with r.when(first + _BLOCK <= r.argument("rows")):
            count = r.minimum(self.end - first, _BLOCK)
            wanted = (Register(r, I64(1)) << count) - 1
            self.found.set(self.status.mask(_BLOCK, "==", RUNNING, first) & wanted)
            self.cursor.set(first + count)

    def _next_run(self, rounds: Register, is_idle: Register) -> None:
        r, turn = self.r, self.turn
        runs, span = r.array("own_runs", I32), r.array("span", I64)
        lap = r.minimum(self.runs_left, r.argument("lap_runs"))
        # A lap may find nothing, so busy lanes go on for a while before the next.
        pause = r.where(is_idle, 1, r.argument("lap_calls"))
        with r.when((turn >= lap) & (rounds - self.lap_began >= pause)):
            turn.set(0)
            self.lap_began.set(rounds)
        # Selection would overwrite a faulty row.
        with r.when((turn < lap) & (self.counters[FAULT] == 0)):
            span[0], span[1] = runs[turn], runs[turn] + 1
            self.cursor.set(runs[turn] * r.argument("size"))
            self.end.set(self.cursor + r.argument("size"))
            self.before_selection(self.cursor, self.end)
            news = r.call(r.argument("select"), r.argument("selection"), returns=I64)
            with r.when(news == NEEDS_PYTHON):
                self.counters[STOP] = 1
            with r.when(news == ENDED):
                self.runs_left.set(self.runs_left - 1)
                runs[turn] = runs[self.runs_left]
            turn.set(turn + (news != ENDED).integer())
