"""Independent calls of a plain function, as a `Simulation`."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from torchrare.jobs.simulation import Table
from torchrare.storage import container


class Calls:
    """Run i is `function(i)`, and is a wave by itself. Its row is the bytes of its value."""

    replicas = bytes_per_run = 1

    def __init__(self, function: Callable[[int], Any]) -> None:
        self._function = function
        self.engine: Any = SimpleNamespace(
            name="tensor", device=torch.device("cpu"), batch=1, warnings=[]
        )

    def start(self, runs: range) -> None:
        return None

    def advance(self, state: None) -> float:
        return 1.0

    def finish(self, state: None, runs: range) -> Table:
        data = container.to_bytes(self._function(runs.start))
        return {
            "bytes": torch.from_numpy(np.frombuffer(data, np.uint8).copy()),
            "size": torch.tensor([len(data)], device="cpu"),
        }

    @staticmethod
    def values(table: Table) -> list[Any]:
        parts = table["bytes"].split(table["size"].tolist())
        return [container.from_bytes(part.numpy().tobytes()) for part in parts]
