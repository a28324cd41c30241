"""Native AMS iterations: the rule of `Engine.evolve`, with the same draws as the tensor back end.

An iteration with kill = 1 is worth under a microsecond of stepping, so it cannot go through
Python. One call makes every iteration that is decided.
"""

import math
from functools import cache

from .. import noise
from ..process import HIT, RUNNING
from .routine import F64, I8, I32, I64, Array, Native, Routine, Value, Variable
from .rows import NONE, Layout, Rows, copy

SCRATCH_BYTES = 24  # For each replica of one run.
_WORD = 0xFFFFFFFF


class _Branching:
    def __init__(self, layout: Layout) -> None:
        self.r = r = Routine()
        self.layout, self.rows = layout, Rows(r, layout)
        self.size, self.kill = r.argument("size"), r.argument("kill")
        scratch = r.argument("scratch")
        self.values = Array(scratch, F64)
        self.spare = Array(scratch + self.size * 8, F64)
        self.candidates = Array(scratch + self.size * 16, I32)  # Stopped rows, in order.
        self.killed = Array(scratch + self.size * 20, I32)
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

    def branch_run(self, run: Value) -> None:
        r, rows, first = self.r, self.rows, run * self.size
        # A running path ends at or above its present maximum, so only lower levels are decided.
        bound, count = r.variable(math.inf), r.variable(0)
        for row in r.range(first + self.size, first):
            level = r.where(rows.status[row] == RUNNING, rows.level[row], math.inf)
            bound.set(r.minimum(level, bound))
        for row in r.range(first + self.size, first):
            self.candidates[count] = row
            count.set(count + (rows.level[row] < bound).integer())
        with r.when((count < self.kill) & (bound == math.inf)):
            self.done[run] = 1
        with r.when(count > r.argument("shortlist")):
            self.keep_up_to(count, self.kth_level(count, r.argument("shortlist")))

        with r.loop() as leave_if:
            leave_if(count < self.kill)
            z = self.kth_level(count, self.kill)
            leave_if(z >= bound)
            deaths = self.move_to_killed(count, z)
            self.done[run] = (deaths == self.size).integer()
            leave_if(deaths == self.size)
            self.replace_killed(run, z, deaths, bound)

    def kth_level(self, count: Variable, k: Value) -> Value:
        """The k-th lowest level of the candidates, by a quickselect without branches."""
        r, values, spare = self.r, self.values, self.spare
        for i in r.range(count):
            values[i] = self.rows.level[self.candidates[i]]
        length, rank, pivot = r.variable(count), r.variable(k), r.variable(0.0)
        with r.loop() as leave_if:
            pivot.set(values[length >> 1])
            below, above = r.variable(0), r.variable(0)
            for i in r.range(length):
                value = values[i]
                values[below], spare[above] = value, value
                below.set(below + (value < pivot).integer())
                above.set(above + (value > pivot).integer())
            is_above = rank > length - above
            leave_if((rank > below) & ~is_above)
            with r.when(is_above):
                rank.set(rank - (length - above))
                for i in r.range(above):
                    values[i] = spare[i]
            length.set(r.where(is_above, above, below))
        return pivot.now()

    def keep_up_to(self, count: Variable, level: Value) -> None:
        kept = self.r.variable(0)
        for i in self.r.range(count):
            row = self.candidates[i]
            self.candidates[kept] = row
            kept.set(kept + (self.rows.level[row] <= level).integer())
        count.set(kept)

    def move_to_killed(self, count: Variable, z: Value) -> Value:
        deaths = self.r.variable(0)
        for i in self.r.range(count):
            row = self.candidates[i]
            self.killed[deaths], self.candidates[i - deaths] = row, row
            deaths.set(deaths + (self.rows.level[row] <= z).integer())
        count.set(count - deaths)
        return deaths.now()

    def replace_killed(self, run: Value, z: Value, deaths: Value, bound: Variable) -> None:
        r, rows = self.r, self.rows
        log_weight, clones = r.array("log_weight", F64), r.array("clones", I64)
        iterations, steps = r.array("iterations", I64), r.array("steps", I64)
        survivors = (self.size - deaths).real()
        log_weight[run] = log_weight[run] + r.intrinsic(
            "llvm.log.f64", survivors / self.size.real()
        )
        r.array("run_level", F64)[run] = z
        iterations[run] = iterations[run] + 1
        for i in r.range(deaths):
            row, number = self.killed[i], clones[run] + i
            low, high = self.birth_key(run, self.size + number)
            uniform = ((low << 21) | (high & 0x1FFFFF)).real() * 2.0**-53
            parent = self.survivor(run * self.size + (uniform * survivors).integer(), deaths)
            steps[run] = steps[run] + rows.clock[row]
            self.clone(parent, row, z)
            steps[run] = steps[run] - rows.clock[row]
            rows.key[row * 2], rows.key[row * 2 + 1] = low, high
            bound.set(r.minimum(rows.level[row], bound))
            with r.when(number % r.argument("stride") == 0):
                self.store_milestone(run, number // r.argument("stride"), row, z)
        clones[run] = clones[run] + deaths

    def survivor(self, rank: Value, deaths: Value) -> Value:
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

    def clone(self, parent: Value, row: Value, z: Value) -> None:
        r, rows = self.r, self.rows
        node = rows.first_above(parent, z)
        with r.when(node == NONE):
            copy(r, self.layout, rows.row(parent), rows.row(row))
        with r.when(node != NONE):
            rows.head[parent] = node  # Levels only rise, so earlier nodes are of no more use.
            copy(r, self.layout, rows.node(node), rows.row(row))
        rows.head[row], rows.origin[row] = NONE, rows.origin[parent]
        rows.status[row] = r.where(rows.level[row] == math.inf, HIT, RUNNING)

    def store_milestone(self, run: Value, number: Value, row: Value, z: Value) -> None:
        r, width = self.r, self.layout.width
        index = number * r.argument("runs") + run
        r.array("milestone_level", F64)[index] = z
        r.array("milestone_log_weight", F64)[index] = r.array("log_weight", F64)[run]
        for i in r.range(width):
            state = self.rows.row(row).state[i]
            r.array("milestone_state", self.layout.real)[index * width + i] = state

    def birth_key(self, run: Value, birth: Value) -> tuple[Value, Value]:
        """`noise.child_keys`, as two unsigned words."""
        key = self.r.array("run_key", I32)
        words = (key[run * 2], key[run * 2 + 1], key[run * 2] ^ key[run * 2 + 1] ^ noise.KEY_PARITY)
        a, b = birth + words[0], (birth >> 32) + words[1]
        for round_ in range(noise.ROUNDS):
            bits = noise.ROTATIONS[round_ % 8]
            a = a + b
            b = ((b << bits) | ((b & _WORD) >> (32 - bits))) ^ a
            if round_ % 4 == 3:
                injection = round_ // 4 + 1
                a, b = a + words[injection % 3], b + words[(injection + 1) % 3] + injection
        return a & _WORD, b & _WORD


@cache
def branching(layout: Layout) -> Native:
    """One thread's part of the work: it takes `chunk` runs at a time until none is left."""
    return _Branching(layout).emit()
