"""Reproduces the published tables and figures of AMS, beside exact values.

The published figures are those of Bréhier (Journées MAS, 2014) and Hajji (2019). Tables go to
standard output, and the figures to one picture.
"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from torch import Tensor

import torchrare as tr

BREHIER = {(10, 1): 0.238, (20, 1): 0.2388, (20, 5): 0.2387, (50, 1): 0.2386, (50, 10): 0.2386}
HAJJI_TIME = "5.36e6, in [5.22, 5.50]e6, with other sets"


def abscissa(x: Tensor) -> Tensor:
    return x[:, 0]


def net_upper_crossings(previous: Tensor, x: Tensor) -> Tensor:
    return ((x[:, 0] > 0).float() - (previous[:, 0] > 0).float()) * (x[:, 1] > 0.75)


def row(case: str, result: tr.Estimate, exact: float, published: Any = "") -> None:
    sigmas = (result.value - exact) / result.std_error
    found = f"{result.value:.5g} ± {result.std_error:.2g}"
    print(f"| {case} | {found} | {exact:.5g} | {sigmas:+.1f} | {published} |", flush=True)


def drifted_brownian() -> None:
    problem: Any = tr.systems.drifted_brownian(beta=1).problem
    exact = tr.exact.solve(problem).probability
    for seed, ((n, k), published) in enumerate(BREHIER.items()):
        result = tr.ams(problem, abscissa, replicas=n, kill=k, runs=4_000_000 // n, seed=seed)
        row(f"Drifted Brownian, β = 1: p with n = {n}, k = {k}", result, exact, published)


def double_well(panels: Iterator[Any]) -> None:
    for beta in (1, 5, 10, 20, 40):
        problem: Any = tr.systems.double_well(beta=beta).problem
        exact, result = tr.exact.solve(problem), tr.ams(problem, abscissa, seed=beta)
        row(f"Double well, β = {beta}: p", result, exact.probability)
        duration = result.observables["duration"]
        row(f"Double well, β = {beta}: reactive duration", duration, exact.reactive_duration)
        if beta <= 10:
            axes = tr.report.plot_durations(result, ax=next(panels))
            times, shares = exact.duration_distribution()
            axes.plot(times, shares / problem.dynamics.dt, "k:")
            axes.set(title=f"Double well, β = {beta} (dotted: exact)", xlim=(0, 3.5))

    from_a = replace(problem, start=[-1.0])
    results = tr.scan(tr.transition_time, from_a, "beta", [3, 5, 7.5, 10], xi=abscissa, runs=64)
    for result in results:
        beta = result.settings["beta"]
        exact = tr.exact.solve(replace(from_a, dynamics=replace(from_a.dynamics, beta=beta)))
        row(f"Double well, β = {beta:g}: time from −1 to B", result, exact.passage_time)
    tr.report.plot_arrhenius(results, ax=next(panels)).set_title("Double well: Arrhenius plot")


def three_hole(beta: float, axes: Any) -> None:
    problem: Any = tr.systems.three_hole(beta=beta).problem
    exact, name = tr.exact.solve(problem), f"Three-hole, β = {beta}"
    observables = {"upper": tr.PathSum(net_upper_crossings)}
    result = tr.estimate(problem, abscissa, observables=observables, keep_paths=True, thin=10)
    row(f"{name}: p", result, exact.probability)
    row(f"{name}: reactive duration", result.observables["duration"], exact.reactive_duration)
    share = exact.channel_share(abscissa, lambda x: x[:, 1] > 0.75)
    row(f"{name}: share of the upper channel", result.observables["upper"], share)
    time = tr.transition_time(problem, result.committor, rel_error=0.02)
    row(
        f"{name}: time to B",
        time,
        exact.passage_time,
        HAJJI_TIME if math.isclose(beta, 6.67) else "",
    )
    tr.report.plot_paths(result, problem, ax=axes).set_title(f"{name}: reactive paths")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("reproductions.png"))
    target = parser.parse_args().figure
    figure, axes = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")
    print("| case | torchrare | exact | errors apart | published |\n|---|---|---|---|---|")
    drifted_brownian()
    double_well(iter(axes.flat[:4]))
    for beta, own in zip((1.67, 6.67), axes.flat[4:], strict=True):
        three_hole(beta, own)
    figure.savefig(target, dpi=80)


if __name__ == "__main__":
    main()
