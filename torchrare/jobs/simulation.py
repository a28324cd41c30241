"""What a method must provide so that its runs can go in waves, be saved, and be shared out."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchrare.engine.base import Engine

# Named columns on the CPU. Each has a row for every run, or for every item of every run, in the
# order of the runs; so the tables of consecutive waves join end to end.
Table = dict[str, Tensor]


class Simulation(Protocol):
    """Independent runs of one method. A run's outcome depends only on the seed and its number.

    Attributes:
        replicas: How many replicas one run steps at once.
        bytes_per_run: Roughly the memory that one run needs.
    """

    engine: Engine
    replicas: int
    bytes_per_run: int

    def start(self, runs: range) -> Any:
        """The state of a wave: nested mutable dataclasses of tensors, numbers and None."""

    def advance(self, state: Any) -> float:
        """Work on `state` for a moment. Return the fraction done, exactly 1 only at the end.

        Everything needed to go on must be in `state` whenever this returns.
        """

    def finish(self, state: Any, runs: range) -> Table:
        """The outcome of a wave that has ended."""


def join(tables: Sequence[Table]) -> Table:
    """The table of consecutive waves."""
    return {name: torch.cat([table[name] for table in tables]) for name in tables[0]}
