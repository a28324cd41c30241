"""The operations that both back ends serve."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchrare.engine import memory, noise
from torchrare.engine.frames import Frames
from torchrare.engine.process import NEVER, Process
from torchrare.engine.replicas import Replicas

_LARGE_REPLICA_BYTES = 1024  # For smaller ones, saving on their copies costs more than it gains.
_MAXIMA_BYTES, _FEWEST_MAXIMA = 2**27, 8  # For all paths, and for each.


class Engine(ABC):
    """Advances replicas of one process. Results never depend on how the work is sliced.

    Attributes:
        name: "fused" or "tensor".
        warnings: What the user should know of the choice of back end.
        batch: How many replicas keep the back end busy.
        example: The states on which the process was tried.
        is_required: Whether the user asked for this back end and no other.
    """

    name: str
    batch: int
    is_required = False

    def __init__(self, process: Process, example: Tensor) -> None:
        self.process, self.example = process, example
        self.device, self.dtype, self.shape = example.device, example.dtype, example.shape[1:]
        self.noise_shape = process.dynamics.noise_shape_for(tuple(self.shape))
        self.replica_bytes = memory.row_bytes(example) + 8 * process.tallies + 40
        self.warnings: list[str] = []

    def spawn(self, states: Tensor, key: Tensor, run: Tensor, thin: int | None = None) -> Replicas:
        """Replicas at step 0, with their paths stored at every `thin`-th step, if that is given."""
        rows = torch.arange(len(states), dtype=torch.int32, device=self.device)
        replicas = Replicas(
            state=states.to(self.device, self.dtype, copy=True).contiguous(),
            tally=rows.new_zeros((len(rows), self.process.tallies), dtype=torch.float64),
            clock=torch.zeros_like(rows),
            level=torch.full_like(rows, -math.inf, dtype=self.dtype),
            status=torch.zeros_like(rows, dtype=torch.int8),
            key=key.contiguous(),
            run=run.int(),
            origin=rows,
            frame=torch.full_like(rows, -1),
        )
        if thin is not None:
            replicas.frames, replicas.frame = Frames.of_starts(replicas.state, thin), rows.clone()
        is_large = self.replica_bytes >= _LARGE_REPLICA_BYTES
        if is_large and len(states) > 1 and not states.stride(0):
            self.rejudge(first := replicas.take(rows[:1]))  # All have the same start.
            replicas.level[:], replicas.status[:] = first.level, first.status
        else:
            self.rejudge(replicas)
        return replicas

    def spawn_runs(
        self, states: Tensor, run_key: Tensor, runs: range, thin: int | None = None
    ) -> Replicas:
        """`spawn` for equal runs, from (runs * size, *shape) states. Row i of a run is birth i."""
        size = len(states) // len(runs)
        key = noise.child_keys(run_key[:, None], torch.arange(size, device=self.device))
        run = torch.arange(runs.start, runs.stop, device=self.device).repeat_interleave(size)
        return self.spawn(states, key.reshape(-1, 2), run, thin)

    def rejudge(self, replicas: Replicas, ceiling: float = math.inf, until: int = NEVER) -> None:
        """Set each status from the present state, which wakes replicas under new limits."""
        limits = self.limits(ceiling, until)
        chunk = memory.rows_at_once(self.shape.numel())
        for first in range(0, len(replicas), chunk):
            rows = slice(first, first + chunk)
            state, clock = replicas.state[rows], replicas.clock[rows]
            in_a, in_b = self.process.sets(state)
            xi = self.process.eager_reading(state, clock)
            level, status = self.process.judge(state, in_a, in_b, xi, clock, *limits)
            replicas.level[rows] = torch.maximum(replicas.level[rows], level)
            replicas.status[rows] = status
        replicas.raise_fault()

    def limits(self, ceiling: float, until: int) -> tuple[Tensor, Tensor]:
        """`ceiling` and `until` as `Process.judge` takes them."""
        return (
            torch.full((), ceiling, dtype=self.dtype, device=self.device),
            torch.full((), until, dtype=torch.int32, device=self.device),
        )

    @abstractmethod
    def refresh(self) -> None:
        """Take up changes made in place to `nn.Parameter`s, mostly at no cost."""

    @abstractmethod
    def advance(self, replicas: Replicas, ceiling: float = math.inf, until: int = NEVER) -> int:
        """Step the running replicas for a moment, and return how many are still running.

        A replica stops in A, in B, at a level of `ceiling` or more, or when its clock reaches
        `until`. A call lasts a fraction of a second, so that the caller can report, save or be
        interrupted. A faulty replica raises its error.
        """

    def complete(self, replicas: Replicas, ceiling: float = math.inf, until: int = NEVER) -> None:
        """`advance` until every replica has stopped."""
        while self.advance(replicas, ceiling, until):
            pass

    @abstractmethod
    def march(self, replicas: Replicas, steps: int) -> None:
        """Take `steps` steps with every replica, for a process with no sets, ξ or horizon.

        No frame is stored. A fault may be left in `status`, for the caller to raise.
        """

    def most_maxima(self, paths: int) -> int:
        """With this many maxima above the floor, a path waits for it to rise. 0 is no limit."""
        if self.replica_bytes < _LARGE_REPLICA_BYTES:
            return 0
        return max(_FEWEST_MAXIMA, _MAXIMA_BYTES // (paths * self.replica_bytes))

    @abstractmethod
    def new_maxima(self, replicas: Replicas) -> Any:
        """An empty store for the states at which these replicas, yet to move, set a new level."""

    @abstractmethod
    def advance_recording(self, replicas: Replicas, maxima: Any, floor: Tensor) -> None:
        """`advance` with no limits, and add each new maximum of a path to `maxima`.

        Args:
            floor: float64, for each of the equal runs. Maxima at or below it may be forgotten.
        """
