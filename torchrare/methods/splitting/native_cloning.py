"""The birth of one clone in native code, for a CPU or a GPU: `cloning.clone`, and its draws."""

import math
from typing import Any

from torchrare.compiler.routine import F64, I32, Register, Routine
from torchrare.engine import noise
from torchrare.engine.fused.layout import NONE, Layout, NativeReplicas, copy, row_arguments
from torchrare.engine.process import HIT, RUNNING
from torchrare.methods.splitting.population import Population

_WORD = 0xFFFFFFFF


def population_arguments(p: Population) -> dict[str, Any]:
    """The arguments of a routine that iterates, which replaces each row at most once."""
    marks = p.milestones
    marks.make_room(p.most_clones + p.size)
    names = ("log_weight", "clones", "iterations", "steps", "done", "size", "kill")
    shared = row_arguments(p.replicas) | p.maxima.arguments()
    shared |= {name: getattr(p, name) for name in names}
    return shared | {
        "runs": len(p.key),
        "run_key": p.key,
        "run_level": p.level,
        "stride": marks.stride,
        "milestone_level": marks.level,
        "milestone_log_weight": marks.log_weight,
        "milestone_state": marks.state,
    }


class Cloning:
    def __init__(self, r: Routine, layout: Layout) -> None:
        self.r, self.layout, self.rows = r, layout, NativeReplicas(r, layout)
        self.size = r.argument("size")

    def draw_parent(
        self, run: Register, row: Register, number: Register, survivors: Register
    ) -> Register:
        """Give `row` the key of the clone `number`. Return its parent's rank among survivors."""
        low, high = self.birth_key(run, self.size + number)
        self.rows.key[row * 2], self.rows.key[row * 2 + 1] = low, high
        uniform = ((low << 21) | (high & 0x1FFFFF)).real() * 2.0**-53
        return (uniform * survivors.real()).integer()

    def clone(self, parent: Register, row: Register, z: Register) -> None:
        r, rows = self.r, self.rows
        node = rows.first_above(parent, z)
        with r.when(node == NONE):
            copy(r, self.layout, rows.row(parent), rows.row(row))
        with r.when(node != NONE):
            rows.head[parent] = node  # Levels only rise, so earlier nodes are of no more use.
            copy(r, self.layout, rows.node(node), rows.row(row))
        rows.head[row], rows.origin[row] = NONE, rows.origin[parent]
        rows.status[row] = r.where(rows.level[row] == math.inf, HIT, RUNNING)

    def store_milestone(self, run: Register, number: Register, row: Register, z: Register) -> None:
        r, width = self.r, self.layout.width
        index = number * r.argument("runs") + run
        r.array("milestone_level", F64)[index] = z
        r.array("milestone_log_weight", F64)[index] = r.array("log_weight", F64)[run]
        for i in r.range(width):
            state = self.rows.row(row).state[i]
            r.array("milestone_state", self.layout.real)[index * width + i] = state

    def birth_key(self, run: Register, birth: Register) -> tuple[Register, Register]:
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
