"""How often the 95% interval of AMS holds the truth, and how often the result warns."""

import argparse
import warnings
from collections.abc import Callable

from torch import Tensor

import torchrare as tr


def abscissa(x: Tensor) -> Tensor:
    return x[:, 0]


def report(
    name: str, problem: tr.Transition, xi: Callable[..., Tensor], seeds: int, **sizes: int
) -> tuple[float, float, float]:
    """Print and return the shares of seeds that cover, that warn, and that do either."""
    truth = tr.exact.solve(problem).probability
    outcomes = []
    for seed in range(seeds):
        result = tr.ams(problem, xi, replicas=sizes["replicas"], runs=sizes["runs"], seed=seed)
        low, high = result.interval(0.95)
        outcomes.append((low <= truth <= high, bool(result.warnings)))
    covers, warns = (sum(column) / seeds for column in zip(*outcomes, strict=True))
    either = sum(map(any, outcomes)) / seeds
    size = f"{sizes['replicas']:,} × {sizes['runs']}"
    print(f"| {name} | {size} | {covers:.0%} | {warns:.0%} | {either:.0%} |", flush=True)
    return covers, warns, either


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore", tr.TorchrareWarning)
    three_hole, double_well = tr.systems.three_hole().problem, tr.systems.double_well().problem
    assert isinstance(three_hole, tr.Transition) and isinstance(double_well, tr.Transition)

    print("| problem and ξ | replicas × runs | covers | warns | covers or warns |")
    print("|---|---|---|---|---|")
    passed = True
    for replicas, runs in ((2000, 16), (200, 32)):
        shares = report("three-hole, x", three_hole, abscissa, seeds, replicas=replicas, runs=runs)
        passed &= shares[2] >= 0.95
    for name, problem, xi in (
        ("double well, x", double_well, abscissa),
        ("three-hole, learned committor", three_hole, tr.learn_committor(three_hole, abscissa)),
    ):
        covers, warns, _ = report(name, problem, xi, seeds, replicas=500, runs=16)
        passed &= covers >= 0.92 and warns < 0.1
    raise SystemExit(0 if passed else "A calibration target was missed.")


if __name__ == "__main__":
    main()
