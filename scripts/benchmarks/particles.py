"""Particle steps per second against the `particles` package, and growth up to 1e7 particles.

That package pins an older NumPy, so it needs an environment of its own:

    python -m venv peer && peer/bin/pip install particles
    TORCHRARE_PARTICLES_PYTHON=peer/bin/python python scripts/benchmark.py particles
"""

import json
import math
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

import torchrare as tr

from .common import Row, peak_bytes

PEER_VARIABLE = "TORCHRARE_PARTICLES_PYTHON"
REPLICAS, RUNS, STEPS, ABOVE = 20_000, 100, 15, 15.0
TRUTH = math.erfc(ABOVE / math.sqrt(2 * STEPS)) / 2
REPEATS = 3  # Each side's best time counts.


def run() -> list[Row]:
    peer = shutil.which(os.environ.get(PEER_VARIABLE, ""))
    if peer is None:
        print(
            f"The comparison with the particles package is skipped: set {PEER_VARIABLE} to a "
            "Python interpreter that has it.",
            file=sys.stderr,
        )
        return _growth()
    return [_speed(peer, "multinomial"), _speed(peer, "systematic"), *_growth()]


def _speed(peer: str, scheme: str) -> Row:
    script = Path(__file__).with_name("_particles_peer.py")
    command = [peer, str(script), *map(str, (REPLICAS, RUNS, STEPS, REPEATS, ABOVE, scheme))]
    theirs = json.loads(subprocess.check_output(command))
    ours = [_walk(REPLICAS, RUNS, scheme) for _ in range(REPEATS)]
    for value in (theirs[0]["value"], ours[0].value):
        if abs(value / TRUTH - 1) > 0.03:
            raise RuntimeError(f"A side estimated {value:.4g}, and the truth is {TRUTH:.4g}.")
    millions = REPLICAS * RUNS * STEPS / 1e6
    rate = millions / min(result.seconds for result in ours)
    peer_rate = millions / min(result["seconds"] for result in theirs)
    return Row(
        f"Gaussian walk, {REPLICAS:,} particles, {RUNS} runs, {scheme} resampling",
        f"{rate:.0f}e6 steps/s, {torch.get_num_threads()} threads",
        f"particles: {peer_rate:.0f}e6 steps/s, 1 thread",
        rate / peer_rate,
        target=3,
    )


def _growth() -> list[Row]:
    # A fresh process, whose peak memory no earlier benchmark has raised.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        small, large = pool.submit(_costs, (10**6, 10**7)).result()
    return [
        Row(
            f"{what} per particle, one run of 1e7 against 1e6",
            f"{large[column]:.0f} {unit}",
            f"{small[column]:.0f} {unit}",
            large[column] / small[column],
            target=1.5,
            at_most=True,
        )
        for column, (what, unit) in enumerate([("Time", "ns"), ("Peak memory", "bytes")])
    ]


def _costs(sizes: tuple[int, ...]) -> list[tuple[float, float]]:
    """Nanoseconds and bytes per particle, for runs of increasing sizes."""
    _walk(10_000, 1)  # Compiles the kernels.
    before = peak_bytes()
    return [(1e9 * _walk(n, 1).seconds / n, (peak_bytes() - before) / n) for n in sizes]


def _walk(replicas: int, runs: int, scheme: str = "multinomial") -> tr.Estimate:
    walk = tr.MarkovChain(lambda x, noise: x + noise)
    final = tr.FinalTime(walk, start=[0.0], steps=STEPS, score=lambda x: x[:, 0], above=ABOVE)
    return tr.ips(
        final,
        lambda previous, x: ABOVE / STEPS * (x[:, 0] - previous[:, 0]),
        replicas=replicas,
        runs=runs,
        resampling=scheme,
        ess_threshold=1,
    )
