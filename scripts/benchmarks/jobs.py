"""The cost of checkpoints, and the speed of two ranks against one."""

import os
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import torchrare as tr
from torchrare.jobs.checkpointer import Checkpointer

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


@contextmanager
def _timing_writes() -> Iterator[list[float]]:
    """Yield the seconds of each write in the block, with its packing and its flush."""
    seconds = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            began, outcome = time.perf_counter(), method(*arguments, **options)
            seconds.append(time.perf_counter() - began)
            return outcome

        return call

    with mock.patch.multiple(
        Checkpointer, save=timed(Checkpointer.save), finish=timed(Checkpointer.finish)
    ):
        yield seconds


def _overhead() -> list[Row]:
    """Two jobs differ by the machine's noise too, so the writes of one are also timed alone."""
    _warm_up()
    began = time.perf_counter()
    _job()
    plain = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder, _timing_writes() as writes:
        began = time.perf_counter()
        _job(checkpoint=folder)
        saved = time.perf_counter() - began
    work = f"three-hole AMS, {_RUNS} runs of 10,000, with checkpoints"
    peers = {"a job without": plain, "the same job less its writes": saved - sum(writes)}
    return [
        Row(work, f"{saved:.2f} s", f"{name}: {peer:.2f} s", saved / peer, 1.05, at_most=True)
        for name, peer in peers.items()
    ]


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
    return [*_overhead(), _scaling()]


if __name__ == "__main__":  # One rank of `_launched`.
    _warm_up()
    _job(checkpoint=sys.argv[1])
