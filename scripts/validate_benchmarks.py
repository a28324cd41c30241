"""The defaults of `estimate` and `estimate_time` on the field's benchmarks, against brute force.

    python scripts/validate_benchmarks.py [--seeds 5] [NAME ...]

Each figure is the worst seed's, with learning and compiling. A cost is CPU time × relative
variance. That of brute force comes from its speed in the same run, and the seeds' mean answer.
All rows take about an hour on one core. The last needs git, to time the first release beside this.
"""

import argparse
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchrare as tr
from torchrare.systems import Study, double_well, lj7, nucleation, tandem_queue, wca_dimer

ROOT, FIRST_RELEASE = Path(__file__).parent.parent, "96e2b6d"
FEW_SECONDS = 5  # What any job may take, however cheap brute force is.
AT_MOST_3 = 1 / 3


@dataclass(frozen=True)
class Case:
    """
    Attributes:
        cheaper: The target for the cost of brute force over that of the default.
        truth: A value and its standard error, from the study, if one is known.
    """

    study: Callable[[], Study]
    is_time: bool
    precision: float
    cheaper: float = AT_MOST_3
    most_steps: float = math.inf
    truth: Callable[[Study], tuple[float, float]] | None = None


def maier_stein() -> Study:
    def drift(x: Tensor) -> Tensor:
        u, v = x.unbind(1)
        return torch.stack([u - u**3 - 10 * u * v**2, -(1 + u**2) * v], 1)

    sets = (tr.ball([u, 0.0], 0.2) for u in (-1.0, 1.0))
    return Study(tr.Transition(tr.Diffusion(drift, 0.02**0.5, 0.01), [-0.75, 0.0], *sets))


def long_ams(study: Study) -> tuple[float, float]:
    assert study.xi is not None
    result = tr.ams(study.problem, study.xi, replicas=2000, runs=16, seed=1000)
    return result.value, result.std_error


def known(value: float, error: float = 0.0) -> Callable[[Study], tuple[float, float]]:
    return lambda _: (value, error * value)


def rare_nucleation() -> Study:
    return nucleation(size=32, beta=5.7)


CASES = {
    "lj7-9": Case(lj7, True, 0.1, 5, truth=known(1.8e4, 0.1)),
    "lj7-14": Case(partial(lj7, beta=14), True, 0.1, 1000),
    "nucleation-32": Case(rare_nucleation, False, 0.2, 1000, truth=long_ams),
    "nucleation-32-no-xi": Case(lambda: Study(rare_nucleation().problem), False, 0.2, 1000),
    "dimer-15": Case(partial(wca_dimer, barrier=15), True, 0.1, 100),
    "tandem-50": Case(tandem_queue, False, 0.02, most_steps=5e8, truth=known(3.8012e-31)),
    "maier-stein": Case(maier_stein, False, 0.02, truth=known(3.0798e-8)),
    "nucleation-24": Case(nucleation, False, 0.1, truth=known(2.2e-3, 0.05)),
    "nucleation-24-warm": Case(partial(nucleation, beta=3.6), False, 0.05),
    "lj7-5": Case(partial(lj7, beta=5), True, 0.05),
    "lj7-7": Case(partial(lj7, beta=7), True, 0.1),
    "double-well-3": Case(partial(double_well, beta=3), False, 0.01),
}


def seconds_per_path(problem: tr.Transition) -> float:
    """The CPU time of a plain path, without compiling."""

    def timed(paths: int) -> float:
        began = time.process_time()
        tr.monte_carlo(problem, paths=paths)
        return time.process_time() - began

    timed(paths := 64)
    fixed = timed(paths)
    while (whole := timed(paths := 4 * paths)) < fixed + 1:
        pass
    return (whole - fixed) / (paths - 64)


def brute_force_cost(case: Case, problem: tr.Transition, answer: float) -> float:
    if not case.is_time:
        return seconds_per_path(problem) * (1 - answer) / answer
    # Waits are exponential, so one transition has a relative variance of 1.
    steps = 256
    endless = replace(problem, in_a=None, horizon=steps)
    return seconds_per_path(endless) / steps * answer / problem.dynamics.dt


def row(name: str, seeds: int) -> list[str]:
    case, results, seconds = CASES[name], [], []
    study = case.study()
    for seed in range(seeds):
        began = time.process_time()
        method = tr.estimate_time if case.is_time else tr.estimate
        results.append(
            found := method(study.problem, study.xi, rel_error=case.precision, seed=seed)
        )
        seconds.append(time.process_time() - began)
        print(name, seed, found, f"{seconds[-1]:.0f} s", found.warning_codes, file=sys.stderr)
    mean = statistics.mean(result.value for result in results)
    error = math.hypot(*(result.std_error for result in results)) / seeds
    brute = brute_force_cost(case, study.problem, mean)
    pairs = list(zip(seconds, (result.rel_error**2 for result in results), strict=True))
    cheaper = brute / max(time * variance for time, variance in pairs)
    free = FEW_SECONDS if case.cheaper < 1 else 0
    is_met = all((time - free) * variance * case.cheaper <= brute for time, variance in pairs)
    steps, warned = max(r.steps for r in results), sum(bool(r.warnings) for r in results)
    reached = max(result.rel_error for result in results)
    is_met &= steps <= case.most_steps and not warned and reached <= case.precision
    truth = ""
    if case.truth:
        value, spread = case.truth(study)
        truth = f"{value:.5g}" if not spread else f"{value:.2g} ± {spread / value:.0%}"
        is_met &= abs(mean - value) < 3 * math.hypot(error, spread)
    methods = {r.settings.get("paths_by", r.method) for r in results}
    target = f"{case.cheaper:.4g}" + (
        f", {case.most_steps:.0g} steps" * (case.most_steps < math.inf)
    )
    return [
        *(name, f"{case.precision:.0%}", str(seeds), ", ".join(sorted(methods))),
        *(f"{mean:.3g} ± {error / mean:.1%}", truth, f"{reached:.1%}", f"{steps:.2g}"),
        *(
            f"{max(seconds):.0f}",
            str(warned),
            f"{cheaper:.3g}",
            target,
            "met" if is_met else "MISSED",
        ),
    ]


def three_hole_beside_the_first_release(seeds: int) -> str:
    """The wall time of the whole command, by turns. The first turn only fills caches."""
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "torchrare"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)

        def timed(folder: str | Path, *arguments: str) -> float:
            began, place = time.perf_counter(), os.environ | {"PYTHONPATH": str(folder)}
            command = [sys.executable, "-m", "torchrare", "run", "three-hole", *arguments]
            subprocess.run(command, cwd=folder, env=place, check=True, capture_output=True)
            return time.perf_counter() - began

        for folder in (ROOT, old):
            timed(folder, "--rel-error", "0.5", "--time-budget", "1")
        turns = [[timed(f, "--seed", str(seed)) for f in (ROOT, old)] for seed in range(seeds)]
    now, then = zip(*turns, strict=True)
    return (
        f"three-hole to 1%, whole process, against {FIRST_RELEASE}: at worst {max(now):.1f} s and "
        f"{max(then):.1f} s, a ratio of {max(now) / max(then):.2f}; medians "
        f"{statistics.median(now):.1f} s and {statistics.median(then):.1f} s. The target is 0.5."
    )


def main() -> None:
    names = [*CASES, "three-hole"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=names, metavar="NAME", help=", ".join(names))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"no problem is named {', '.join(unknown)}: choose from {', '.join(names)}")
    warnings.simplefilter("ignore", tr.TorchrareWarning)
    torch.set_num_threads(1)
    print(
        "| problem | aim | seeds | method | mean | truth | error | steps | CPU s | warned "
        f"| times cheaper | target | |\n|{'---|' * 13}"
    )
    for name in (name for name in options.names if name in CASES):
        print(f"| {' | '.join(row(name, options.seeds))} |", flush=True)
    if "three-hole" in options.names:
        print(three_hole_beside_the_first_release(options.seeds))


if __name__ == "__main__":
    main()
