"""The cost of checkpoints, and the speed of two ranks against one."""

import os
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchrare as tr

from .common import Row

_RUNS = 128


def _job(**changes: Any) -> tr.Estimate:
    study: Any = tr.systems.three_hole()
    sizes: dict[str, Any] = {"replicas": 10_000, "runs": _RUNS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.TorchrareWarning)  # This xi is known to be poor.
        return tr.ams(study.problem, study.xi, **sizes | changes)


def _warm_up() -> None:
    _job(replicas=100, runs=2)


def _overhead() -> Row:
    """The best of two turns each, since other work on the machine only ever adds time."""
    _warm_up()
    plain: list[float] = []
    saved: list[float] = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            for times, job in ((plain, _job), (saved, partial(_job, checkpoint=folder))):
                began = time.perf_counter()
                job()
                times.append(time.perf_counter() - began)
    return Row(
        f"three-hole AMS, {_RUNS} runs of 10,000, with checkpoints",
        f"{min(saved):.2f} s",
        f"without: {min(plain):.2f} s",
        min(saved) / min(plain),
        1.05,
        at_most=True,
    )


def _launched(ranks: int, folder: Path) -> tr.Estimate:
    """Start the ranks with the variables that torchrun would set."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    shared = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    shared |= {"WORLD_SIZE": str(ranks), "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    shared |= {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command, scripts = [sys.executable, "-m", __name__, str(folder)], Path(__file__).parents[1]
    processes = [
        subprocess.Popen(command, cwd=scripts, env=shared | {"RANK": str(rank)})
        for rank in range(ranks)
    ]
    for process in processes:
        process.wait()
    return tr.load(folder)


def _scaling() -> Row:
    """The time of the job itself, with its checkpoints, once the processes have started."""
    with tempfile.TemporaryDirectory() as folder:
        one, two = (_launched(ranks, Path(folder) / str(ranks)) for ranks in (1, 2))
    if not torch.equal(one.per_run, two.per_run):
        raise RuntimeError("Two ranks did not give the runs of one.")
    return Row(
        "the same job on two single-thread ranks",
        f"{two.seconds:.2f} s",
        f"one rank: {one.seconds:.2f} s",
        one.seconds / two.seconds,
        1.7,
    )


def run() -> list[Row]:
    return [_overhead(), _scaling()]


if __name__ == "__main__":  # One rank of `_launched`.
    _warm_up()
    _job(checkpoint=sys.argv[1])
