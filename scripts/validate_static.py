"""Check the static methods against known figures, and print Markdown tables.

lectures: the classical examples, with each variance beside its analytic value.
reliability: the otbenchmark problems, with default settings and seed 0.
coverage: how often the 95% interval holds the truth over many seeds, with default settings.
bias: subset simulation with few particles, with adaptive levels and in two passes.
"""

import argparse
import math
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from benchmarks._reliability import problems
from scipy import special, stats
from torch import Tensor

from torchrare import Estimate, static
from torchrare.static import Event, Expectation

E, NORMAL, UNIFORM = math.e, stats.norm(), stats.uniform()
# A label, a result, the true value, and the analytic variance of one sample: plain, then reduced.
Example = tuple[str, Estimate, float, float, float | None]


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def exponential_of_uniform() -> Iterator[Example]:
    problem, plain = Expectation(torch.exp, [UNIFORM]), (E * E - 1) / 2 - (E - 1) ** 2
    covariance, edges = (3 - E) / 2, np.linspace(0, 1, 17)
    within = 8 * np.diff(np.exp(2 * edges)) - (16 * np.diff(np.exp(edges))) ** 2
    difference = plain - 2 * covariance + 1 / 12
    reduced = Expectation(lambda x: 1 + x, [UNIFORM])

    def controlled(coefficient: float | None) -> Estimate:
        return static.monte_carlo(
            problem, control=reduced.f, control_mean=1.5, coefficient=coefficient
        )

    cases = {
        "Monte Carlo": (static.monte_carlo(problem), plain),
        "control 1 + U, b = 1": (controlled(1), difference),
        "control 1 + U, best b": (controlled(None), plain - 12 * covariance**2),
        "antithetic": (static.monte_carlo(problem, design="antithetic"), plain + E - (E - 1) ** 2),
        "16 strata, proportional": (static.stratified(problem), within.mean()),
        "16 strata, optimal": (
            static.stratified(problem, allocation="optimal", deviations=np.sqrt(within)),
            np.sqrt(within).mean() ** 2,
        ),
        "16 strata, adaptive": (static.stratified(problem, allocation="adaptive"), None),
        "Romberg, 1 + U at 1/100 of the cost": (
            static.multilevel([reduced, problem], costs=[1, 100], samples=100_000),
            (math.sqrt(0.01 / 12) + math.sqrt(1.01 * difference)) ** 2,
        ),
    }
    for label, (result, variance) in cases.items():
        yield f"E[e^U], {label}", result, E - 1, plain, variance
    p, event = 1 - math.log(2.7), Event(torch.exp, [UNIFORM], above=2.7)
    result = static.monte_carlo(event, control=reduced.f, control_mean=1.5)
    yield "P(e^U ≥ 2.7), control 1 + U", result, p, p * (1 - p), p * (1 - p) * (1 - 3 * p * (1 - p))


def normal_examples() -> Iterator[Example]:
    p, event = special.ndtr(-4), Event(lambda x: x, [NORMAL], above=4.0)
    for shift in (4, 6):
        result = static.importance_sampling(event, [stats.norm(shift, 1)])
        variance = math.exp(shift**2) * special.ndtr(-4 - shift) - p * p
        yield f"P(X ≥ 4), proposal N({shift}, 1)", result, p, p * (1 - p), variance
    result = static.importance_sampling(Expectation(torch.exp, [NORMAL]), [stats.norm(1, 1)])
    yield "E[e^X], proposal N(1, 1)", result, math.sqrt(E), E * E - E, 0.0

    def bump(x: np.ndarray) -> np.ndarray:
        return np.sin(x) ** 2 * np.exp(-5 * (x - 5) ** 2)

    x, student = np.linspace(0, 10, 10_001), stats.t(3, 4.5)
    mass = NORMAL.pdf(x) * (x[1] - x[0])
    mean, plain = mass @ bump(x), mass @ bump(x) ** 2
    weighted = mass @ (bump(x) ** 2 * NORMAL.pdf(x) / student.pdf(x))
    result = static.importance_sampling(Expectation(bump, [NORMAL]), [student])
    label = "E[sin²X e^(−5(X−5)²)], proposal 4.5 + Student(3)"
    yield label, result, mean, plain - mean**2, weighted - mean**2


def combinations() -> Iterator[Example]:
    p = special.ndtr(-4 / math.sqrt(3))
    smooth = static.conditional(lambda x: x.sum(1), [NORMAL] * 2, above=stats.norm(4, 1))
    variance = stats.norm(0, math.sqrt(2)).expect(lambda s: special.ndtr(s - 4) ** 2) - p * p
    label, plain = "P(X₁ + X₂ ≥ Z), conditional", p * (1 - p)
    yield label, static.monte_carlo(smooth), p, plain, variance
    for design in ("latin", "halton", "sobol"):
        yield f"{label}, {design}", static.monte_carlo(smooth, design=design), p, plain, None
    yield (
        f"{label}, cross-entropy, sobol",
        static.cross_entropy(smooth, design="sobol"),
        p,
        plain,
        None,
    )

    def euler(x: Tensor) -> Tensor:
        return (1 + 1 / x.shape[1] + 0.5 * x / math.sqrt(x.shape[1])).prod(1)

    levels = [Expectation(euler, [NORMAL] * 2**level) for level in range(9)]
    result = static.multilevel(levels, coarsen=lambda x: (x[:, ::2] + x[:, 1::2]) / math.sqrt(2))
    mean, square = (1 + 1 / 256) ** 256, ((1 + 1 / 256) ** 2 + 0.25 / 256) ** 256
    yield "SDE with 256 Euler steps, 9 levels", result, mean, square - mean**2, None


def lectures() -> None:
    header("example", "estimate", "truth", "variance", "analytic", "gain")
    examples = (*exponential_of_uniform(), *normal_examples(), *combinations())
    for label, result, truth, plain, analytic in examples:
        variance = result.diagnostics["variance"]
        gain = "exact" if variance <= 1e-20 * plain else f"{float(f'{plain / variance:.3g}'):,g}"
        figure = f"{result.value:.6g} ± {result.std_error:.1g}"
        row(
            label,
            figure,
            f"{truth:.6g}",
            f"{variance:.3g}",
            "" if analytic is None else f"{analytic:.3g}",
            gain,
        )


def reliability() -> None:
    header(
        "problem", "d", "truth", "`subset`", "calls", "`cross_entropy`", "calls", "`form`", "`sorm`"
    )
    for name, (event, truth) in problems().items():
        cells = []
        for result in (static.subset(event), static.cross_entropy(event)):
            cells += [
                f"{result.value / truth:.3f} ± {result.std_error / truth:.3f}",
                f"{result.calls:,}",
            ]
        cells += [f"{method(event).value / truth:.4g}" for method in (static.form, static.sorm)]
        row(name, event.inputs.dim, f"{truth:.3e}", *cells)


def coverage(seeds: int) -> None:
    header("problem", "method", "covered", "warned", "mean / truth", "RMS error / error bar")
    for name, (event, truth) in problems().items():
        for method in (static.subset, static.cross_entropy):
            results = [method(event, seed=seed) for seed in range(seeds)]
            covered = sum(r.interval()[0] <= truth <= r.interval()[1] for r in results)
            ratios, bars = np.array([(r.value, r.std_error) for r in results]).T / truth
            row(
                name,
                method.__name__,
                f"{covered}/{seeds}",
                sum(bool(r.warnings) for r in results),
                f"{ratios.mean():.4f} ± {stats.sem(ratios):.4f}",
                f"{math.hypot(*(ratios - 1)) / math.hypot(*bars):.2f}",
            )


def bias() -> None:
    header("problem", "samples", "adaptive / truth", "two passes / truth")
    for name in ("RP22", "RP28", "RP107"):
        event, truth = problems()[name]
        results = [
            static.subset(event, samples=200, runs=10_000, unbiased=u) for u in (False, True)
        ]
        row(name, 200, *(f"{r.value / truth:.3f} ± {r.std_error / truth:.3f}" for r in results))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="all four by default")
    parser.add_argument("--seeds", type=int, default=30, help="for coverage")
    arguments = parser.parse_args()
    parts = {
        "lectures": lectures,
        "reliability": reliability,
        "coverage": lambda: coverage(arguments.seeds),
        "bias": bias,
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is named {', '.join(unknown)}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore")
    for name in arguments.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
