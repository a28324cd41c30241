"""The C baseline's job in Numba. Run by another interpreter: REPLICAS KILL RUNS -> JSON."""

import json
import math
import sys
import time
from typing import Any

import numba
import numpy as np

BETA, DT = 6.67, 0.01


@numba.njit(fastmath={"contract", "reassoc"})
def follow(x: float, y: float, buffer: Any) -> tuple[Any, float, int]:
    """A path's successive maxima of x, its level, and its number of steps."""
    highest, length, steps, noise = -math.inf, 0, 0, math.sqrt(2 * DT / BETA)
    while True:
        if x > highest:
            buffer[length, 0], buffer[length, 1], highest, length = x, y, x, length + 1
        to_a, to_b = (x + 1) ** 2 + y * y, (x - 1) ** 2 + y * y
        if min(to_a, to_b) <= 0.05**2:
            return buffer[:length].copy(), highest if to_a < to_b else math.inf, steps
        low, high = y - 1 / 3, y - 5 / 3
        hill, hole = 6 * math.exp(-x * x - low * low), 6 * math.exp(-x * x - high * high)
        well_a, well_b = 10 * math.exp(-to_a), 10 * math.exp(-to_b)
        fx = x * (hill - hole - 0.8 * x * x) - (x + 1) * well_a - (x - 1) * well_b
        fy = low * (hill - 0.8 * low * low) - high * hole - y * (well_a + well_b)
        x += DT * fx + noise * np.random.standard_normal()
        y += DT * fy + noise * np.random.standard_normal()
        steps += 1


@numba.njit
def estimate(size: int, kill: int, seed: int) -> tuple[float, int]:
    np.random.seed(seed)
    buffer, level, steps, weight = np.empty((10_000, 2)), np.empty(size), 0, 1.0
    maxima = [np.empty((0, 2)) for _ in range(size)]
    for i in range(size):
        maxima[i], level[i], taken = follow(-0.9, 0.0, buffer)
        steps += taken
    while weight > 0:
        z = np.partition(level, kill - 1)[kill - 1]
        if z >= 0.95:  # B begins there.
            break
        survivors = np.flatnonzero(level > z)
        weight *= len(survivors) / size
        for row in np.flatnonzero((level <= z) & (weight > 0)):
            parent = maxima[survivors[np.random.randint(len(survivors))]]
            x, y = parent[np.searchsorted(parent[:, 0], z, side="right")]
            maxima[row], level[row], taken = follow(x, y, buffer)
            steps += taken
    return weight * np.isinf(level).mean(), steps


@numba.njit(parallel=True)
def all_runs(size: int, kill: int, runs: int) -> tuple[Any, Any]:
    values, steps = np.zeros(runs), np.zeros(runs, np.int64)
    for run in numba.prange(runs):
        values[run], steps[run] = estimate(size, kill, run)
    return values, steps


if __name__ == "__main__":
    all_runs(10, 1, 2)  # Compiles.
    began = time.perf_counter()
    values, steps = all_runs(*map(int, sys.argv[1:]))
    seconds = time.perf_counter() - began
    print(json.dumps({"steps": int(steps.sum()), "seconds": seconds, "per_run": values.tolist()}))
