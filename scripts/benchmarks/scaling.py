"""How the time and memory of AMS grow with the job, and how soon the command answers."""

import multiprocessing
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torchrare as tr

from .common import Row, peak_bytes

# (replicas, runs, dt) of a job, and of one that is ten times as large.
JOBS = {
    "replicas": ((100_000, 2, 0.02), (1_000_000, 2, 0.02)),
    "runs": ((1000, 200, 0.02), (1000, 2000, 0.02)),
    "path length": ((10_000, 16, 0.02), (10_000, 16, 0.002)),
}


def run() -> list[Row]:
    rows = []
    for name, jobs in JOBS.items():
        small, large = (_in_fresh_process(*job) for job in jobs)
        for column, (what, unit) in enumerate([("time", "s"), ("peak memory", "MB")]):
            cells = (f"{costs[column]:.3g} {unit}" for costs in (large, small))
            ratio = large[column] / small[column]
            rows.append(
                Row(f"Ten times the {name}: {what}", next(cells), next(cells), ratio, 12, True)
            )
    return [
        *rows,
        Row("torchrare --help (s)", "", "", min(map(_help_seconds, range(3))), 0.5, True),
    ]


def _in_fresh_process(replicas: int, runs: int, dt: float) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_costs, replicas, runs, dt).result()


def _costs(replicas: int, runs: int, dt: float) -> tuple[float, float]:
    """The seconds and the added megabytes of a double-well job, once its kernel is compiled."""
    problem = tr.systems.double_well(beta=5, dt=dt).problem
    assert isinstance(problem, tr.Transition)
    tr.ams(problem, lambda x: x[:, 0], replicas=100)
    before = peak_bytes()
    result = tr.ams(problem, lambda x: x[:, 0], replicas=replicas, runs=runs)
    return result.seconds, (peak_bytes() - before) / 1e6


def _help_seconds(attempt: int) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "torchrare", "--help"], check=True, capture_output=True)
    return time.perf_counter() - began
