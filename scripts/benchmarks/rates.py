"""`estimate_time` with its defaults, learning included: the worst of five seeds."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import torchrare as tr
from torchrare.systems import Study, alanine_dipeptide

from ._inertial import pyretis_well, three_hole
from ._molecules import solvated_dipeptide
from .common import Row

_SEEDS = 5


@dataclass(frozen=True)
class Case:
    study: Callable[[], Study]
    precision: float
    most_steps: float


CASES = {
    "alanine, 300 K": Case(alanine_dipeptide, 0.05, 2e8),
    "alanine, 700 K": Case(lambda: alanine_dipeptide(temperature=700), 0.05, 2e8),
    "alanine, friction 0.5": Case(lambda: alanine_dipeptide(friction=0.5), 0.1, 4e8),
    "alanine, friction 50": Case(lambda: alanine_dipeptide(friction=50), 0.1, 4e8),
    "alanine, OBC": Case(solvated_dipeptide, 0.1, 4e8),
    "PyRETIS well": Case(lambda: Study(pyretis_well(), None), 0.01, 1e8),
    "three-hole, friction 0.3": Case(lambda: Study(three_hole(0.3), None), 0.02, 5e8),
    "three-hole, friction 3": Case(lambda: Study(three_hole(3.0), None), 0.02, 5e8),
}


def run() -> list[Row]:
    return [row for name in CASES for row in _worst(name)]


def measure(name: str, seed: int) -> tuple[tr.Estimate, float]:
    """One estimate, and its CPU seconds."""
    began, study = time.process_time(), CASES[name].study()
    result = tr.estimate_time(study.problem, study.xi, CASES[name].precision, seed=seed)
    return result, time.process_time() - began


def _worst(name: str) -> list[Row]:
    case = CASES[name]
    results, seconds = zip(*(measure(name, seed) for seed in range(_SEEDS)), strict=True)
    mean = statistics.mean(result.value for result in results)
    steps, error = max(r.steps for r in results), max(r.rel_error for r in results)
    # Waiting times are exponential, so a precision ε takes 1/ε² transitions.
    brute = mean / case.study().problem.dynamics.dt / case.precision**2
    warned = sum(bool(result.warnings) for result in results)
    cost = f"{steps:.2g} steps, {max(seconds):.0f} CPU s"
    found = f"{mean:.4g}, each to {error:.2%}, {warned} warned"
    return [
        Row(f"{name}: steps", cost, f"brute force: {brute:.2g}", brute / steps),
        Row(f"{name}: share of the steps allowed", cost, "", steps / case.most_steps, 1, True),
        Row(f"{name}: share of the error allowed", found, "", error / case.precision, 1, True),
    ]
