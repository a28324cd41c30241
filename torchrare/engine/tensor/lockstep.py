"""Steps every row of a batch the same number of times, with no host synchronisation."""

import math

import torch
from torch import Tensor

from torchrare.engine import noise
from torchrare.engine.probe import blaming
from torchrare.engine.process import NOT_FINITE, RUNNING, Process
from torchrare.engine.replicas import Replicas


class Lockstep:
    """`Engine.march` for the tensor back end."""

    def __init__(self, process: Process, noise_shape: tuple[int, ...], compile: bool) -> None:
        self.process, self.noise_shape = process, noise_shape
        self.step = torch.compile(self._step, dynamic=True) if compile else self._step

    def march(self, replicas: Replicas, steps: int, batch: int) -> None:
        """Take `steps` steps, with `batch` rows at a time."""
        for first in range(0, len(replicas), batch):
            rows = slice(first, first + batch)
            names = ("state", "tally", "clock", "status")
            held = columns = tuple(getattr(replicas, name)[rows] for name in names)
            with blaming("The dynamics, the potential or an observable", held[0]):
                for _ in range(steps):
                    columns = self.step(replicas.key[rows], *columns)
            for target, column in zip(held, columns, strict=True):
                target.copy_(column)

    def _step(
        self, key: Tensor, state: Tensor, tally: Tensor, clock: Tensor, status: Tensor
    ) -> tuple[Tensor, ...]:
        draws = noise.normal(key, clock, self.noise_shape, state.dtype)
        moved, tally = self.process.step(state, tally, draws, clock)
        # A row that has failed keeps its state and its clock, for the error message.
        running = status == RUNNING
        moved = torch.where(running.view((-1,) + (1,) * (state.dim() - 1)), moved, state)
        finite = moved.reshape(len(moved), -1).abs().amax(1) < math.inf
        return moved, tally, clock + running, status.masked_fill(~finite, NOT_FINITE)
