"""Three-hole AMS in pyrevs, run by another interpreter: REPLICAS KILL ITERATIONS WORKERS."""

import functools
import json
import math
import os
import random
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from pyrevs.core import ForwardModelBaseClass
from pyrevs.sampler import build_sampler

BETA, DT = 6.67, 0.01


@functools.cache
def step_counter(process: int) -> Any:
    """Workers are processes, so each counts in a file of its own."""
    return np.memmap(f"{process}.steps", np.int64, "w+", shape=1).data


class ThreeHole(ForwardModelBaseClass):
    def _init_model(self, m_id: int, params: Any) -> None:
        self.point = (-0.9, 0.0)

    def _advance(
        self, step: int, time: float, dt: float, noise: Any, need_end_state: bool
    ) -> float:
        (x, y), kick = self.point, math.sqrt(2 * dt / BETA)
        low, high = y - 1 / 3, y - 5 / 3
        hill, hole = 6 * math.exp(-x * x - low * low), 6 * math.exp(-x * x - high * high)
        well_a, well_b = (10 * math.exp(-((x - centre) ** 2) - y * y) for centre in (-1, 1))
        fx = x * (hill - hole - 0.8 * x * x) - (x + 1) * well_a - (x - 1) * well_b
        fy = low * (hill - 0.8 * low * low) - high * hole - y * (well_a + well_b)
        self.point = (x + dt * fx + kick * noise[0], y + dt * fy + kick * noise[1])
        step_counter(os.getpid())[0] += 1
        return dt

    def get_current_state(self) -> Any:
        return self.point

    def set_current_state(self, state: Any) -> None:
        self.point = state

    def score(self) -> float:
        """0 in A, 1 in B, and increasing with x between them."""
        for centre, value in (((-1, 0), 0.0), ((1, 0), 1.0)):
            if math.dist(self.point, centre) <= 0.05:
                return value
        return 0.5 + 0.1 * self.point[0]

    def make_noise(self) -> Any:
        return random.gauss(0, 1), random.gauss(0, 1)


if __name__ == "__main__":
    replicas, kill, iterations, workers = sys.argv[1:]
    Path("input.toml").write_text(
        f'[sampler]\nstrategy = "ams"\n[runtime]\nloglevel = "ERROR"\n'
        f'[ams]\nvariant = "ams"\nmin_score = 0.01\nntrajectories = {replicas}\nl_j = {kill}\n'
        f"nsplititer = {iterations}\n[trajectory]\nstep_size = {DT}\ntargetscore = 0.99\n"
        f'[runner]\ntype = "asyncio"\nnworkers = {workers}\n'
    )
    sampler = build_sampler(ThreeHole, [])
    began = time.perf_counter()
    sampler.run()
    seconds = time.perf_counter() - began
    steps = sum(int(np.fromfile(path, np.int64)[0]) for path in Path().glob("*.steps"))
    print(json.dumps({"steps": steps, "seconds": seconds, "per_run": []}))
