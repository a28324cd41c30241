"""Builds and runs baseline.c, on as many threads as torch has."""

import json
import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import torch


@dataclass(frozen=True)
class Timing:
    steps: int
    seconds: float
    per_run: list[float]

    @property
    def rate(self) -> float:
        """Steps per second."""
        return self.steps / self.seconds


def run_c(
    replicas: int, kill: int, runs: int, *, beta: float = 6.67, dt: float = 0.01, seed: int = 1
) -> Timing:
    """AMS on the three-hole potential with ξ = x. The time leaves out compilation."""
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder) / "baseline", Path(__file__).with_name("baseline.c")
        flags = ["-O3", "-march=native", "-fopenmp"]
        compiler = os.environ.get("CC", "cc")
        subprocess.run([compiler, *flags, source, "-o", program, "-lm"], check=True)
        arguments = [str(value) for value in (beta, dt, replicas, kill, runs, seed)]
        environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        return Timing(**json.loads(subprocess.check_output([program, *arguments], env=environment)))
