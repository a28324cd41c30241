"""Steps the running replicas as one batch, a block of steps at a time."""

import math
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchrare.constants import Copies
from torchrare.engine import memory
from torchrare.engine.base import Engine
from torchrare.engine.probe import blaming
from torchrare.engine.process import FIRST_FAULT, NEVER, RUNNING, Process
from torchrare.engine.replicas import Replicas
from torchrare.engine.tensor.block import Block, Stepper
from torchrare.engine.tensor.lockstep import Lockstep
from torchrare.engine.tensor.maxima import MaximaLog

if TYPE_CHECKING:
    from torchrare.engine.tensor.footprint import Footprint
    from torchrare.engine.tensor.strides import Strider

_SHORTEST_BLOCK, _LONGEST_BLOCK = 4, 512
# Numbers in the states of a block that is too small to measure, and in those that are measured.
_SMALL_BLOCK, _MEASURED = 2**14, 2**10
_MEMORY_SHARE = 0.25  # The rest is for the maxima, the frames, other ranks and fragmentation.


class TensorEngine(Engine):
    """The host waits for the device a few times in each block, and blocks grow with the paths."""

    name = "tensor"

    def __init__(self, process: Process, example: Tensor, compile: bool = False) -> None:
        super().__init__(process, example)
        self._compile = compile
        self._lockstep = Lockstep(process, self.noise_shape, compile)
        on_cpu = self.device.type == "cpu"
        width = max(self.shape.numel(), math.prod(self.noise_shape), 2)
        self.batch = max(64, (2**19 if on_cpu else 2**24) // width)
        self._block_entries = max(1024, (2**21 if on_cpu else 2**26) // width)
        self._black_box = process.dynamics.black_box
        self._copies = Copies()
        self._footprint: Footprint | None = None
        self._may_measure = not self._black_box

    @cached_property
    def _stepper(self) -> "Stepper | Strider":
        if self._compile:
            with suppress(ImportError, AttributeError):  # A private name of torch has moved.
                from torchrare.engine.tensor.strides import Strider

                if strider := Strider.of(self.process, self.example):
                    return strider
        return Stepper(self.process, self.noise_shape, self._compile)

    @property
    def takes_strides(self) -> bool:
        """Whether several steps are one compiled kernel, which makes them very cheap."""
        return not isinstance(self._stepper, Stepper)

    def refresh(self) -> None:
        self._copies.clear()
        if self._compile:  # A compiled stepper may hold a copy of the parameters.
            self.__dict__.pop("_stepper", None)

    def advance(self, replicas: Replicas, ceiling: float = math.inf, until: int = NEVER) -> int:
        return self._advance(replicas, None, ceiling, until)

    def march(self, replicas: Replicas, steps: int) -> None:
        with self._copies.kept():
            batch = self._fitted(replicas.state[: self.batch], 1)[0]
            self._lockstep.march(replicas, steps, max(batch, 1))

    def _fitted(self, states: Tensor, steps: int) -> tuple[int, int]:
        """The replicas and the steps of a block from `states`, cut down to the free memory.

        They are halved, so that small changes in that memory change no batch, and no rounding.
        """
        rows, width = len(states), self.shape.numel()
        if self._may_measure and rows * steps * width > _SMALL_BLOCK:
            self._may_measure = False
            # A private name of torch may have moved. A fault of the user's shows in the real step.
            with suppress(Exception):
                from torchrare.engine.tensor.footprint import measure

                few = states[: max(1, _MEASURED // width)].clone()
                self._footprint = measure(self.process, few, self.limits(math.inf, NEVER))
        if self._footprint and rows * self._footprint.of(steps) > memory.NEGLIGIBLE:
            room = _MEMORY_SHARE * memory.available(self.device)
            while rows * steps > 1 and rows * self._footprint.of(steps) > room:
                if steps > _SHORTEST_BLOCK or rows == 1:
                    steps //= 2  # Fewer rows would cost more launches.
                else:
                    rows //= 2
        return rows, steps

    def new_maxima(self, replicas: Replicas) -> MaximaLog:
        return MaximaLog.of_starts(replicas)

    def advance_recording(self, replicas: Replicas, maxima: MaximaLog, floor: Tensor) -> None:
        is_waiting, size = None, len(replicas) // len(floor)
        if most := self.most_maxima(len(replicas)):
            if maxima.used > 2 * most * len(replicas):
                maxima.prune(floor, size)
            is_waiting = maxima.counts_above(floor, size) >= most
            replicas.block = min(replicas.block, most)
        self._advance(replicas, maxima, math.inf, NEVER, is_waiting)

    def _advance(
        self,
        replicas: Replicas,
        maxima: MaximaLog | None,
        ceiling: float,
        until: int,
        is_waiting: Tensor | None = None,
    ) -> int:
        """Run one block. Returns how many replicas are still running."""
        is_due = replicas.status == RUNNING
        running = (is_due if is_waiting is None else is_due & ~is_waiting).nonzero()[:, 0]
        if not len(running):
            return 0
        end = min(until, self.process.horizon or NEVER, self.process.max_steps)
        steps = 1 if self._black_box else min(replicas.block, end)
        most = max(16, self._block_entries // steps)
        rows = running[: self.process.dynamics.black_box_rows if self._black_box else most]
        columns = (replicas.state, replicas.tally, replicas.clock, replicas.level, replicas.key)
        inputs = tuple(column.index_select(0, rows) for column in columns)
        stepper = self._stepper
        with self._copies.kept(), blaming("The dynamics, a set or xi", inputs[0]):
            size, steps = self._fitted(inputs[0], steps)
            rows, inputs = rows[:size], tuple(column[:size] for column in inputs)
            block = stepper.run(inputs, steps, self.limits(ceiling, until), end - 1)

        clock, status = inputs[2], block.end[-1]
        due = _frames_due(block, clock, replicas.frames.thin) if replicas.frames else None
        counts = [status.count_nonzero(), status.max().long(), block.is_maximum.count_nonzero()]
        counts += [] if due is None else [due.sum()]
        stopped, worst, new_maxima, *new_frames = torch.stack(counts).tolist()

        if due is not None:
            frames = _store_frames(replicas, maxima, rows, block, due, new_frames[0])
            replicas.frame[rows] = frames[-1]
        if maxima is not None:
            step, replica = block.is_maximum.nonzero_static(size=new_maxima).unbind(1)
            maxima.append(
                owner=rows.index_select(0, replica),
                state=block.state[step, replica],
                tally=block.tally[step, replica],
                clock=clock.index_select(0, replica) + step + 1,
                level=block.level[step, replica],
                frame=clock.new_full(step.shape, -1) if due is None else frames[step, replica],
            )
        for name, last in zip(
            ("state", "tally", "clock", "level", "status"), block.end, strict=True
        ):
            column = getattr(replicas, name)
            column.index_copy_(0, rows, last.to(column.dtype))
        if worst >= FIRST_FAULT:
            replicas.raise_fault()

        # Steps after a stop are wasted, and so is the overhead of a short block.
        if stopped < 0.3 * len(rows):
            replicas.block = min(2 * replicas.block, _LONGEST_BLOCK)
        elif stopped > 0.7 * len(rows):
            replicas.block = max(replicas.block // 2, _SHORTEST_BLOCK)
        return len(running) - stopped


def _frames_due(block: Block, start: Tensor, thin: int) -> Tensor:
    """Which of the block's states are frames, for replicas whose clocks stood at `start`."""
    clock = start + torch.arange(1, len(block.level) + 1, device=start.device)[:, None]
    return (clock <= block.end[2]) & (clock % thin == 0)


def _store_frames(
    replicas: Replicas, maxima: MaximaLog | None, rows: Tensor, block: Block, due: Tensor, size: int
) -> Tensor:
    """Store the `size` frames that are `due`, and return each replica's latest at each step."""
    frames = replicas.frames
    assert frames is not None
    if not frames.has_room(size):
        frames.make_room(size, replicas.frame, [maxima.frame[: maxima.used]] if maxima else [])
    number = due.flatten().cumsum(0, dtype=torch.int32).view_as(due) + (frames.used - 1)
    latest = torch.cat([replicas.frame[rows][None], torch.where(due, number, -1)]).cummax(0).values
    step, replica = due.nonzero_static(size=size).unbind(1)
    frames.append(block.state[step, replica], latest[step, replica])
    return latest[1:]
