"""Check the built-in systems at full size. Print Markdown tables, and draw the docs' figures.

exact: the exact solver beside reference values, and beside splitting where there are none.
allen-cahn: the linear variance, naive Monte Carlo, refinement, and two rare transitions.
fibre: the Maxwellian law of the linear fibre, and the tail of the nonlinear one.
nucleation, lj7, wca-dimer: splitting or the reactive flux beside brute force.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats
from validate_static import header, row

import torchrare as tr
from torchrare import Estimate, systems

IMAGES = Path(__file__).parents[1] / "docs" / "images"
# A system, its settings, and p, the reactive duration and the passage time by a dense quadrature.
REFERENCES: list[tuple[str, dict[str, float], tuple[float, ...]]] = [
    ("drifted-brownian", {"beta": 1}, (0.238728,)),
    ("drifted-brownian", {"beta": 8}, (3.59659e-4,)),
    ("drifted-brownian", {"beta": 24}, (1.20315e-10,)),
    ("double-well", {"beta": 1}, (3.45949e-2, 0.53175)),
    ("double-well", {"beta": 5}, (1.34517e-3, 1.27971, 182.27)),
    ("double-well", {"beta": 10}, (1.36285e-5, 1.56209, 25_501)),
    ("double-well", {"beta": 20}, (9.92723e-10, 1.81736)),
    ("double-well", {"beta": 40}, (3.92844e-18, 2.04846)),
    ("three-hole", {"beta": 1.67}, (2.45336e-2, 2.3526, 27.525)),
    ("three-hole", {"beta": 3}, (6.12329e-4, 2.6269, 626.94)),
    ("three-hole", {"beta": 6.67}, (4.35799e-8, 12.748, 5.2965e6)),
    ("three-hole", {"beta": 4.67, "dt": 0.05}, (4.61050e-5, 7.0242, 28_305)),
    ("three-hole", {"beta": 8.67, "dt": 0.05}, (1.67393e-9, 42.932, 4.4188e8)),
]
SIGMA, LENGTH, SOLITON_WIDTH = 0.2, 3.0, math.pi / math.sqrt(12)


def figure(value: float, rel_error: float) -> str:
    return f"{value:.3e} ± {100 * rel_error:.1f}%"


def shown(result: Estimate) -> str:
    return figure(result.value, result.rel_error)


def exact() -> None:
    header("system", "settings", "p", "CPU seconds", "worst relative difference")
    for name, settings, truths in REFERENCES:
        began = time.process_time()
        solution = tr.exact.solve(systems.build(name, **settings).problem)
        values = [solution.probability, solution.reactive_duration]
        seconds = time.process_time() - began
        if len(truths) == 3:
            start = [-1.0] if name == "double-well" else [-0.9, 0.0]
            values.append(float(solution.passage_times([start])))
        worst = max(abs(value / truth - 1) for value, truth in zip(values, truths, strict=False))
        row(name, settings, f"{values[0]:.5e}", f"{seconds:.1f}", f"{worst:.0e}")

    header("system", "p", "CPU seconds", "at resolution 0.75", "ams", "duration", "by ams")
    for name, runs in [("underdamped-double-well", 512), ("muller-brown", 64)]:
        study, began = systems.build(name), time.process_time()
        solution = tr.exact.solve(study.problem, coordinates=(0, 1))
        p, seconds = solution.probability, time.process_time() - began
        coarse = tr.exact.solve(study.problem, coordinates=(0, 1), resolution=0.75).probability
        result = split(study, replicas=1000, runs=runs)
        durations = f"{solution.reactive_duration:.5g}", shown(result.observables["duration"])
        row(name, f"{p:.5e}", f"{seconds:.1f}", f"{coarse:.5e}", shown(result), *durations)


def split(study: systems.Study, **options: Any) -> Estimate:
    assert study.xi is not None
    return tr.ams(study.problem, study.xi, **options)


def linear_variance(points: int, gamma: float, fields: int = 4000) -> tuple[float, float]:
    """The mean over x of Var u / epsilon about u = -1, for weak noise, and its relative error."""
    epsilon, generator = 1e-8, torch.Generator().manual_seed(0)
    dynamics = systems.allen_cahn(gamma=gamma, epsilon=epsilon, points=points).problem.dynamics
    u = torch.full((fields, points), -1.0, dtype=torch.float64)
    for _ in range(400):
        u = dynamics.step(u, torch.randn(u.shape, generator=generator).double())
    variances = ((u + 1) ** 2).mean(1) / epsilon
    return float(variances.mean()), float(variances.std() / variances.mean()) / math.sqrt(fields)


def allen_cahn() -> None:
    header("points", "Var u / ε of the linear equation, γ = 0.1")
    for points in (8, 32, 128):
        row(points, figure(*linear_variance(points, 0.1)))
    rate = 2 * math.sqrt(2 / 0.1)
    row("continuum", f"{(1 + rate / math.tanh(rate)) / 8:.3e}")

    header("γ", "ε", "naive Monte Carlo", "ams")
    for gamma, epsilon in [(1.0, 0.08), (0.1, 0.05)]:
        study = systems.allen_cahn(gamma=gamma, epsilon=epsilon)
        naive = tr.monte_carlo(study.problem, paths=10**6, seed=1)
        row(gamma, epsilon, shown(naive), shown(split(study)))

    header("points", "p at γ = 0.1, ε = 0.05, dt = 0.02")
    for points in (4, 8, 16, 32, 64, 128):
        row(points, shown(split(systems.allen_cahn(gamma=0.1, points=points, dt=0.02))))

    header("γ", "ε", "p", "mean duration", "difference between the ends of u, halfway")
    canvas = Figure(figsize=(8, 2.6), layout="constrained")
    for ax, (gamma, epsilon) in zip(canvas.subplots(1, 2), [(1, 0.02), (0.1, 0.015)], strict=True):
        study = systems.allen_cahn(gamma=gamma, epsilon=epsilon)
        result = split(study, runs=16, keep_paths=True, thin=10)
        assert result.paths is not None
        halfway = torch.stack([path[path.mean(1).abs().argmin()] for path in result.paths]).double()
        contrast = float(result.paths.weights @ (halfway[:, 0] - halfway[:, -1]).abs())
        duration = result.observables["duration"].value
        row(gamma, epsilon, shown(result), f"{duration:.1f}", f"{contrast:.2f}")
        tr.report.plot_field(result, study, ax=ax)
        ax.set_title(f"γ = {gamma}, ε = {epsilon}: p = {result.value:.1e}")
    canvas.savefig(IMAGES / "allen-cahn.png", dpi=90)


def tail(result: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The levels, the probabilities of exceeding them, and their relative errors."""
    names = ("levels", "log_probabilities", "log_probability_errors")
    levels, logs, errors = (result.arrays[name].numpy() for name in names)
    return levels, np.exp(logs), errors


def tail_at(result: Estimate, level: float) -> str:
    levels, probabilities, errors = tail(result)
    reached = probabilities > 0
    if level > levels[reached].max():
        return "no hit"
    logarithm = np.interp(level, levels[reached], np.log(probabilities[reached]))
    return figure(math.exp(logarithm), float(np.interp(level, levels[reached], errors[reached])))


def draw_tail(ax: Axes, result: Estimate, label: str, colour: str) -> None:
    levels, probabilities, errors = tail(result)
    kept = (probabilities > 0) & (errors < 0.35)
    levels, probabilities, errors = levels[kept], probabilities[kept], errors[kept]
    ax.plot(levels, probabilities, color=colour, label=label)
    band = probabilities * (1 - 2 * errors), probabilities * (1 + 2 * errors)
    ax.fill_between(levels, *band, color=colour, alpha=0.25, lw=0)


def fibre() -> None:
    def problem(**settings: Any) -> tr.FinalTime:
        return systems.optical_fibre(sigma=SIGMA, length=LENGTH, **settings).problem

    def particles(replicas: int, **settings: Any) -> Estimate:
        return tr.ips(problem(**settings), replicas=replicas, runs=32, backend="tensor")

    def delay_at(probability: float) -> float:
        return math.sqrt(4 * SIGMA**2 * LENGTH * stats.chi2(3).isf(probability))

    # Without dispersion or nonlinearity nothing radiates, so a smaller grid is enough.
    plain = {"nonlinearity": 0, "dispersion": 0, "points": 64, "window": 28}
    delay = particles(10_000, score="delay", above=delay_at(1e-10), **plain)
    header("group delay", "Maxwellian tail", "ips")
    for probability in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10):
        row(f"{delay_at(probability):.3f}", probability, tail_at(delay, delay_at(probability)))

    linear, soliton = particles(5000, above=2.6, **plain), particles(5000, above=2.7)
    naive = tr.monte_carlo(problem(above=1.6), paths=200_000, backend="tensor", seed=1)
    header("width", "nonlinear, naive Monte Carlo", "nonlinear, ips", "linear, ips")
    for width in (1.3, 1.5, 1.7, 2.0, 2.3, 2.6):
        row(width, *(tail_at(result, width) for result in (naive, soliton, linear)))

    canvas = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = canvas.subplots(1, 2, sharey=True)
    delays, widths = np.linspace(0, 5.2, 100), np.linspace(SOLITON_WIDTH, 2.8, 100)
    draw_tail(left, delay, "linear fibre, ips", "C0")
    draw_tail(right, linear, "linear fibre, ips", "C0")
    draw_tail(right, soliton, "nonlinear fibre, ips", "C1")
    levels, probabilities, errors = tail(naive)
    seen = np.flatnonzero((probabilities > 0) & (errors < 0.35))
    seen = seen[:: max(1, len(seen) // 12)]
    right.plot(levels[seen], probabilities[seen], "k.", label="nonlinear fibre, naive")
    # If the delay were the same at all frequencies, width² would grow by a quarter of its square.
    for ax, x, squares in [
        (left, delays, delays**2),
        (right, widths, 4 * (widths**2 - SOLITON_WIDTH**2)),
    ]:
        maxwellian = stats.chi2(3).sf(squares / (4 * SIGMA**2 * LENGTH))
        ax.plot(x, maxwellian, "k--", lw=1, label="Maxwellian")
        ax.set(yscale="log", ylim=(1e-11, 2), xlim=(x[0], x[-1]))
        ax.legend(frameon=False, loc="lower left")
    left.set(xlabel="group delay", ylabel="probability of exceeding")
    right.set(xlabel="RMS width")
    canvas.savefig(IMAGES / "fibre-tails.png", dpi=90)


def beside_brute_force(
    label: str, method: Callable[[], Estimate], plain: Callable[[], Estimate]
) -> None:
    """One row: each estimate with its cost, their distance in standard errors, and any warning."""
    results, cells = [], []
    for call in (method, plain):
        began = time.process_time()
        results.append(call())
        cells += [shown(results[-1]), f"{time.process_time() - began:.0f}"]
    ours, truth = results
    distance = (ours.value - truth.value) / math.hypot(ours.std_error, truth.std_error)
    row(label, *cells, f"{distance:+.1f}", ", ".join(ours.warning_codes + truth.warning_codes))


def comparisons(method: str) -> None:
    header("setting", method, "CPU s", "brute force", "CPU s", "standard errors apart", "warnings")


def nucleation() -> None:
    comparisons("p by ams")
    study = systems.nucleation()
    naive = partial(tr.monte_carlo, study.problem, paths=150_000, seed=1)
    beside_brute_force("24 × 24, β = 4", partial(split, study, replicas=200, runs=16), naive)


def lj7() -> None:
    comparisons("p by ams")
    for beta, paths, runs in [(5, 2 * 10**6, 32), (7, 10**7, 16)]:
        study = systems.lj7(beta=beta)
        naive = partial(tr.monte_carlo, study.problem, paths=paths, seed=1)
        beside_brute_force(f"β = {beta}", partial(split, study, replicas=200, runs=runs), naive)


def wca_dimer() -> None:
    comparisons("time by the reactive flux")
    study = systems.wca_dimer(particles=16, dimension=2, density=0.7)
    flux = partial(tr.reactive_flux, study.problem, study.xi, learn=False, runs=8)
    naive = partial(tr.estimate_time, study.problem, route="brute-force", rel_error=0.05, seed=1)
    beside_brute_force("16 particles in the plane, density 0.7", flux, naive)


def main() -> None:
    parts = {"exact": exact, "allen-cahn": allen_cahn, "fibre": fibre}
    parts |= {"nucleation": nucleation, "lj7": lj7, "wca-dimer": wca_dimer}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all")
    chosen = parser.parse_args().part
    for name in [chosen] if chosen else parts:
        parts[name]()


if __name__ == "__main__":
    main()
