"""`transition_time` with its defaults at low friction, learning included."""

import math
import time
from dataclasses import replace
from typing import Any

from torch import Tensor

import torchrare as tr

from .common import Row

# Quadrature and shots in both directions of time give 3.897e6 ± 0.2% between arrivals at
# equilibrium. Of those, 1.8% bounce straight back, unlike a start at rest.
_PYRETIS_TIME = 3.897e6 / (1 - 0.0181)


def run() -> list[Row]:
    def position(x: Tensor) -> Tensor:
        return x[:, 0, 0]

    dynamics = tr.Underdamped(lambda q: (q**4 - 2 * q**2).sum(1), 1 / 0.07, 0.025, friction=0.3)
    in_a, in_b = (lambda x: position(x) < -0.9), (lambda x: position(x) > 1)
    well = tr.Transition(dynamics, [[-1.0], [0.0]], in_a, in_b)

    landscape = tr.systems.three_hole().view.landscape
    discs = [tr.ball([x, 0.0], 0.3, of=lambda state: state[:, 0]) for x in (-1.0, 1.0)]
    dynamics = tr.Underdamped(landscape, 3.0, 0.05, friction=0.3)
    holes = tr.Transition(dynamics, [[-0.9, 0.0], [0.0, 0.0]], *discs)
    plain = replace(holes, in_a=None, horizon=10**7)
    brute = tr.monte_carlo(plain, paths=50_000).observables["duration"]
    return [
        _compared("PyRETIS well", well, None, _PYRETIS_TIME, 0.002 * _PYRETIS_TIME),
        _compared("PyRETIS well, ξ = q", well, position, _PYRETIS_TIME, 0.002 * _PYRETIS_TIME),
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
