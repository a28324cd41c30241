"""Steps the running replicas as one batch, a block of steps at a time."""

import math

import torch
from torch import Tensor

from ..base import Engine
from ..population import Population
from ..probe import blaming
from ..process import FIRST_FAULT, NEVER, RUNNING, Process
from ..replicas import Replicas
from ..swarm import Swarm, select
from .block import Block, Stepper
from .branching import branch
from .lockstep import Lockstep
from .maxima import MaximaLog

_SHORTEST_BLOCK, _LONGEST_BLOCK = 4, 512


class TensorEngine(Engine):
    """The host waits for the device a few times in each block, and blocks grow with the paths."""

    name = "tensor"

    def __init__(self, process: Process, example: Tensor, compile: bool = False) -> None:
        super().__init__(process, example)
        self._stepper = Stepper(process, self.noise_shape, compile)
        self._lockstep = Lockstep(process, self.noise_shape, compile)
        on_cpu = self.device.type == "cpu"
        width = max(self.shape.numel(), math.prod(self.noise_shape), 2)
        self.batch = max(64, (2**19 if on_cpu else 2**24) // width)
        self._block_entries = max(1024, (2**21 if on_cpu else 2**26) // width)
        self._black_box = process.dynamics.black_box

    def advance(self, replicas: Replicas, ceiling: float = math.inf, until: int = NEVER) -> int:
        return self._advance(replicas, None, ceiling, until)[0]

    def march(self, replicas: Replicas, steps: int) -> None:
        self._lockstep.march(replicas, steps, self.batch)

    def select(self, swarm: Swarm, scheme: str, threshold: float) -> None:
        select(swarm, scheme, threshold)

    def new_maxima(self, replicas: Replicas) -> MaximaLog:
        return MaximaLog.of_starts(replicas)

    def evolve(self, population: Population) -> bool:
        self._advance(population.replicas, population.maxima, math.inf, NEVER)
        finished, births = branch(population)
        # With few deaths in an iteration, the next one is often decided already.
        while births and not finished and population.kill**2 < population.size:
            finished, births = branch(population)
        return finished

    def _advance(
        self, replicas: Replicas, maxima: MaximaLog | None, ceiling: float, until: int
    ) -> tuple[int, int]:
        """Run one block. Returns how many replicas are running, and how many have stopped."""
        running = (replicas.status == RUNNING).nonzero()[:, 0]
        if not len(running):
            return 0, 0
        end = min(until, self.process.horizon or NEVER, self.process.max_steps)
        steps = 1 if self._black_box else min(replicas.block, end)
        rows = running[: 16 if self._black_box else max(16, self._block_entries // steps)]
        columns = (replicas.state, replicas.tally, replicas.clock, replicas.level, replicas.key)
        inputs = tuple(column.index_select(0, rows) for column in columns)
        with blaming("The dynamics, a set or xi", inputs[0]):
            block = self._stepper.run(inputs, steps, self.limits(ceiling, until), end - 1)

        at_last = (block.last, torch.arange(len(rows), device=self.device))
        status = block.status[at_last]
        due = block.taken & (block.clock % replicas.frames.thin == 0) if replicas.frames else None
        counts = [(status != RUNNING).sum(), status.max().long(), block.is_maximum.sum()]
        counts += [] if due is None else [due.sum()]
        stopped, worst, new_maxima, *new_frames = torch.stack(counts).tolist()

        if due is None:
            frame = replicas.frame[rows].expand(steps, -1)
        else:
            frame = _store_frames(replicas, maxima, rows, block, due, new_frames[0])
        if maxima is not None:
            step, replica = block.is_maximum.nonzero_static(size=new_maxima).unbind(1)
            maxima.append(
                owner=rows[replica],
                state=block.state[step, replica],
                tally=block.tally[step, replica],
                clock=block.clock[step, replica],
                level=block.level[step, replica],
                frame=frame[step, replica],
            )
        for name in ("state", "tally", "clock", "level"):
            getattr(replicas, name)[rows] = getattr(block, name)[at_last]
        replicas.frame[rows] = frame[at_last]
        replicas.status[rows] = status.to(torch.int8)
        if worst >= FIRST_FAULT:
            replicas.raise_fault()

        # Steps after a stop are wasted, and so is the overhead of a short block.
        if stopped < 0.3 * len(rows):
            replicas.block = min(2 * replicas.block, _LONGEST_BLOCK)
        elif stopped > 0.7 * len(rows):
            replicas.block = max(replicas.block // 2, _SHORTEST_BLOCK)
        return len(running) - stopped, stopped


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
