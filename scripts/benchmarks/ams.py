"""Three-hole AMS with ξ = x, in steps per second over the whole call, against other programs.

Numba and pyrevs (which needs Python 3.13) run in an environment of their own:

    python3.13 -m venv peers && peers/bin/pip install numba pyrevs==1.1.0
    TORCHRARE_PEERS_PYTHON=peers/bin/python python scripts/benchmark.py ams
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import torch

import torchrare as tr

from ._baseline import Timing, run_c
from .common import Row

PEER_VARIABLE = "TORCHRARE_PEERS_PYTHON"
LARGE, SMALL, ONE_BY_ONE = (10_000, 1000, 16), (100, 10, 2000), (1000, 1, 64)
TURNS = 5


def three_hole(replicas: int, kill: int, runs: int, **options: Any) -> Timing:
    """The built-in system is plain user code: an energy on (n, 2), with forces by autograd."""
    problem = tr.systems.three_hole().problem
    assert isinstance(problem, tr.Transition)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.TorchrareWarning)  # This ξ is poor, and it says so.
        result = tr.ams(
            problem, lambda x: x[:, 0], replicas=replicas, kill=kill, runs=runs, seed=1, **options
        )
    return Timing(result.steps, result.seconds, result.per_run.tolist())


def run() -> list[Row]:
    first_call = three_hole(10, 1, 2, backend="fused").seconds
    rows = [Row("Tracing and compiling, once in a process (s)", "", "", first_call, 5, True)]
    ours, c = {}, {}
    for sizes, target in ((LARGE, 6), (SMALL, 6), (ONE_BY_ONE, 3)):
        # The two sides take turns, and each one's median counts.
        turns = [(three_hole(*sizes, backend="fused"), run_c(*sizes)) for _ in range(TURNS)]
        ours[sizes], c[sizes] = (
            sorted(side, key=lambda timing: timing.rate)[TURNS // 2]
            for side in zip(*turns, strict=True)
        )
        rows.append(_row(_name(sizes), ours[sizes], "C", c[sizes], target))

    three_hole(1000, 100, 16, backend="tensor", compile=True)  # Compiles.
    tensor = three_hole(*LARGE, backend="tensor", compile=True)
    rows.append(_row(f"{_name(LARGE)}, tensor back end, compiled", tensor, "C", c[LARGE], 1))

    python = shutil.which(os.environ.get(PEER_VARIABLE, ""))
    if python is None:
        print(f"Numba and pyrevs are skipped: {PEER_VARIABLE} is not set.", file=sys.stderr)
        return rows
    rows.append(_row(_name(LARGE), ours[LARGE], "Numba", _peer(python, "numba", *LARGE)))
    pyrevs = _peer(python, "pyrevs", 100, 10, 50, torch.get_num_threads())
    return [*rows, _row(f"{_name(SMALL)} (pyrevs: part of one run)", ours[SMALL], "pyrevs", pyrevs)]


def _peer(python: str, name: str, *arguments: int) -> Timing:
    script = Path(__file__).with_name(f"_{name}_peer.py")
    environment = os.environ | {"NUMBA_NUM_THREADS": str(torch.get_num_threads())}
    command = [os.path.abspath(python), str(script), *map(str, arguments)]
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output(command, cwd=folder, env=environment)
    return Timing(**json.loads(printed.splitlines()[-1]))


def _name(sizes: tuple[int, int, int]) -> str:
    return "AMS, {:,} replicas, kill {:,}, {:,} runs".format(*sizes)


def _row(work: str, ours: Timing, name: str, peer: Timing, target: float | None = None) -> Row:
    product, other = (f"{timing.rate / 1e6:.3g}e6 steps/s" for timing in (ours, peer))
    return Row(work, product, f"{name}: {other}", ours.rate / peer.rate, target)
