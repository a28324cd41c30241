"""Check the reactive flux on small problems. Name the parts to run, or none for all of them.

coverage  How often its intervals, and those of free_energy, hold the truth over 100 seeds.
warm      The PyRETIS well and the three-hole, against brute force and splitting.
"""

import math
import warnings
from collections.abc import Callable

import torch
from benchmarks._inertial import position, pyretis_well, three_hole
from parts import run_parts
from torch import Tensor

import torchrare as tr

SEEDS = 100


def tilted(q: Tensor) -> Tensor:
    return 8 * (q[:, 0] ** 2 - 1) ** 2 + q[:, 0]


def covers(name: str, method: Callable[[int], tr.Estimate], truth: float) -> bool:
    results = [method(seed) for seed in range(SEEDS)]
    intervals = [result.interval(0.95) for result in results]
    covered = sum(low <= truth <= high for low, high in intervals) / SEEDS
    warned = sum(bool(result.warnings) for result in results) / SEEDS
    ratios = torch.tensor([result.value / truth - 1 for result in results])
    print(
        f"{name}: covers {covered:.0%}, warns {warned:.0%}, "
        f"mean off by {ratios.mean():.2%} ± {ratios.std() / math.sqrt(SEEDS):.2%}",
        flush=True,
    )
    return covered >= 0.92 and warned < 0.05


def coverage() -> bool:
    dynamics = tr.Underdamped(tilted, beta=1, dt=0.025, friction=2)
    in_a, in_b = (lambda x: position(x) < -0.8), (lambda x: position(x) > 0.8)
    well = tr.Transition(dynamics, [[-1.0], [0.0]], in_a, in_b)
    time = tr.exact.solve(well).passage_time
    grid = torch.linspace(-3, 3, 60_001, dtype=torch.float64)
    logs = -tilted(grid[:, None])
    difference = float(logs[grid < -0.8].logsumexp(0) - logs[grid > 0.8].logsumexp(0))
    checks = [
        ("flux along x", lambda s: tr.reactive_flux(well, position, learn=False, seed=s), time),
        ("F(B) − F(A)", lambda s: tr.free_energy(well, position, seed=s), difference),
        ("flux, learned with no ξ", lambda s: tr.reactive_flux(well, seed=s), time),
    ]
    passed = [covers(*check) for check in checks]
    return all(passed)


def warm() -> bool:
    problems = {
        "PyRETIS well, kT = 0.2": pyretis_well(0.2),
        "three-hole, β = 3, friction 0.3": three_hole(0.3, beta=3.0),
        "three-hole, β = 3, friction 3": three_hole(3.0, beta=3.0),
    }
    agree = True
    for name, problem in problems.items():
        brute = tr.estimate_time(problem, rel_error=0.01, route="brute-force")
        print(f"{name}: brute force {brute.value:.4g} ± {brute.std_error:.2g}", flush=True)
        for route in ("flux", "splitting"):
            found = tr.estimate_time(problem, rel_error=0.02, route=route)
            sigmas = abs(found.value - brute.value) / math.hypot(found.std_error, brute.std_error)
            print(
                f"  {route} {found.value:.4g} ± {found.std_error:.2g}: {sigmas:.1f} standard "
                f"errors off, {len(found.warnings)} warnings",
                flush=True,
            )
            agree &= sigmas < 4
    return agree


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # They are counted from the results.
    run_parts({"coverage": coverage, "warm": warm}, __doc__)
