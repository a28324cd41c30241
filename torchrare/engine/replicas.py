"""A batch of replicas, and the errors that name one of them."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchrare.engine import process
from torchrare.engine.frames import Frames
from torchrare.errors import TorchrareError
from torchrare.storage.codec import stored_as


@stored_as("Replicas")
@dataclass(eq=False)
class Replicas:
    """One row for each replica. The engine updates the rows in place.

    Attributes:
        state: (n, *shape).
        tally: (n, tallies) float64.
        clock: int32 steps since the start of the path, ancestors' steps included.
        level: The highest level so far.
        status: int8, one of the codes in `process`. Only RUNNING replicas move.
        key: (n, 2) int32, the key of the noise. A clone must get a new one.
        run: int32, the run that the replica belongs to. Rows are grouped by run.
        origin: int32, the row at which its first ancestor started.
        frame: int32, its last stored frame in `frames`, or -1.
        frames: Where whole paths are stored, if they are.
        block: The tensor back end's steps per block. It shapes the batches, and so the rounding
            of some operations, which a resumed job must repeat.
    """

    state: Tensor
    tally: Tensor
    clock: Tensor
    level: Tensor
    status: Tensor
    key: Tensor
    run: Tensor
    origin: Tensor
    frame: Tensor
    frames: Frames | None = None
    block: int = 32

    def __len__(self) -> int:
        return len(self.state)

    def take(self, rows: Tensor) -> "Replicas":
        """Copies of some rows, which share their stored past."""
        columns = {
            name: column for name, column in vars(self).items() if isinstance(column, Tensor)
        }
        taken: dict[str, Any] = {name: column[rows] for name, column in columns.items()}
        return replace(self, **taken)

    def raise_fault(self) -> None:
        """Raise the error of the first faulty replica, if there is one."""
        faulty = (self.status >= process.FIRST_FAULT).nonzero()
        if not len(faulty):
            return
        row = int(faulty[0])
        run, step = int(self.run[row]), int(self.clock[row])
        replica = f"replica {int((self.run[:row] == run).sum())} of run {run}"
        values = self.state[row].flatten().tolist()
        state = "[" + ", ".join(f"{v:.6g}" for v in values[:8]) + (", ...]" if values[8:] else "]")
        messages = {
            process.NOT_FINITE: f"The state of {replica} is not finite (NaN or infinite) at step "
            f"{step}: {state}. Lower dt, or check that the step or force is finite wherever "
            "paths go.",
            process.NAN_LEVEL: f"xi is NaN for {replica} at step {step}, in the state {state}. "
            "Make xi a number everywhere outside A and B.",
            process.IN_BOTH_SETS: f"A and B overlap: {replica} is in both at step {step}, in the "
            f"state {state}. Make the two sets disjoint.",
            process.TOO_LONG: f"The path of {replica} reached the step limit of {step:,} without "
            f"stopping; it is at {state}. Check that A and B can be reached, widen A to cover "
            "the well where it is trapped, or raise max_steps.",
            process.TOO_MANY_PAIRS: f"At step {step}, {replica} has more close pairs than pair_sum "
            "has room for. Raise its max_neighbours, or use backend='tensor'. If the particles "
            "should not be so crowded, lower dt or check the potential.",
        }
        raise TorchrareError(messages[int(self.status[row])])
