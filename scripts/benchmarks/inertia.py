"""`transition_time` with its defaults at low friction, learning included."""

import math
import time
from dataclasses import replace
from typing import Any

import torchrare as tr

from ._inertial import PYRETIS_TIME, position, pyretis_well, three_hole
from .common import Row


def run() -> list[Row]:
    well, holes = pyretis_well(), three_hole(0.3, beta=3.0, radius=0.3)
    plain = replace(holes, in_a=None, horizon=10**7)
    brute = tr.monte_carlo(plain, paths=50_000).observables["duration"]
    return [
        _compared("PyRETIS well", well, None, PYRETIS_TIME, 0.002 * PYRETIS_TIME),
        _compared("PyRETIS well, ξ = q", well, position, PYRETIS_TIME, 0.002 * PYRETIS_TIME),
        _compared("three-hole with inertia", holes, None, brute.value, brute.std_error),
    ]


def _compared(name: str, problem: tr.Transition, xi: Any, truth: float, error: float) -> Row:
    began = time.process_time()
    result = tr.transition_time(problem, xi)
    found = (
        f"{result.value:.4g} ± {result.rel_error:.1%}, {result.steps:.2g} steps, "
        f"{time.process_time() - began:.0f} CPU s, {len(result.warnings)} warnings"
    )
    off = abs(result.value - truth) / math.hypot(result.std_error, error)
    return Row(f"{name}: standard errors off", found, f"{truth:.4g} ± {error:.2g}", off, 3.5, True)
