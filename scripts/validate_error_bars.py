"""How often the intervals of splitting hold the truth, and how often its warnings are right.

A configuration is a problem, a ξ and a size. It is sound if 7 in 8 of its 95% intervals hold the
truth. A false alarm is a warning in a sound configuration. A job is wrong if the truth lies outside
even its 99.9% interval, and it misleads if it is wrong with no warning.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from error_bar_problems import HELD_OUT, TUNING, Case, Function, three_hole

import torchrare as tr

SIZES: tuple[tuple[Callable[..., tr.Estimate], dict[str, int]], ...] = (
    (tr.ams, {"replicas": 64, "runs": 32, "kill": 16}),
    (tr.ams, {"replicas": 256, "runs": 8, "kill": 128}),
    (tr.ams, {"replicas": 128, "runs": 64, "kill": 6}),
    (tr.ams, {"replicas": 2000, "runs": 8, "kill": 200}),
    (tr.fixed_effort, {"replicas": 128, "runs": 16}),
    (tr.fixed_effort, {"replicas": 500, "runs": 16}),
)


@dataclass(frozen=True)
class Outcome:
    covers: bool
    is_wrong: bool
    codes: list[str]


def outcomes(
    method: Callable[..., tr.Estimate],
    problem: Any,
    xi: Function,
    truth: float,
    seeds: int,
    sizes: dict[str, Any],
) -> Iterator[Outcome]:
    for seed in range(seeds):
        result = method(problem, xi, seed=seed, **sizes)
        if "levels" in result.settings:  # One pilot serves all seeds.
            sizes = sizes | {"levels": result.settings["levels"]}
        (low, high), (lowest, highest) = result.interval(0.95), result.interval(0.999)
        yield Outcome(low <= truth <= high, not lowest <= truth <= highest, result.warning_codes)


def report(name: str, configurations: list[list[Outcome]]) -> bool:
    """Print a row, and return whether it meets the targets."""
    jobs = [job for some in configurations for job in some]
    sound = [
        job
        for some in configurations
        if 8 * sum(job.covers for job in some) >= 7 * len(some)
        for job in some
    ]
    wrong = sum(job.is_wrong for job in jobs)
    misled = sum(job.is_wrong and not job.codes for job in jobs)
    channel = sum("missing-channel" in job.codes for job in sound)
    either = sum(bool(job.codes) for job in sound)
    cells = (
        f"{count} ({count / max(1, len(among)):.1%})"
        for count, among in ((wrong, jobs), (misled, jobs), (channel, sound), (either, sound))
    )
    print(f"| {name} | {len(jobs)} | {len(sound)} | {' | '.join(cells)} |", flush=True)
    return misled < 0.02 * len(jobs) and channel < 0.1 * len(sound)


def calibration(cases: Sequence[Callable[[], Case]], seeds: int) -> bool:
    print("| problem | jobs | sound | wrong | misled | false `missing-channel` | any false alarm |")
    print("|---|---|---|---|---|---|---|")
    everything = []
    for make in cases:
        case = make()
        truth = case.truth()
        configurations = [
            list(outcomes(method, case.problem, xi, truth, seeds, sizes))
            for xi in case.xis.values()
            for method, sizes in SIZES
        ]
        report(make.__name__, configurations)
        everything += configurations
    return report("all", everything)


def coverage(seeds: int) -> bool:
    """With a poor ξ the interval must cover or warn. With a good one it must cover in silence."""
    print("| problem and ξ | replicas × runs | covers | warns | covers or warns |")
    print("|---|---|---|---|---|")
    holes, well = three_hole(), tr.systems.double_well().problem
    x, passed = holes.xis["x"], True
    for name, problem, xi, replicas, runs, is_good in (
        ("three-hole, x", holes.problem, x, 2000, 16, False),
        ("three-hole, x", holes.problem, x, 200, 32, False),
        ("double well, x", well, x, 500, 16, True),
        ("three-hole, learned committor", holes.problem, holes.xis["learned"], 500, 16, True),
    ):
        assert isinstance(problem, tr.Transition)
        truth, sizes = tr.exact.solve(problem).probability, {"replicas": replicas, "runs": runs}
        jobs = list(outcomes(tr.ams, problem, xi, truth, seeds, sizes))
        covers = sum(job.covers for job in jobs) / seeds
        warns = sum(bool(job.codes) for job in jobs) / seeds
        either = sum(job.covers or bool(job.codes) for job in jobs) / seeds
        shares = f"{covers:.0%} | {warns:.0%} | {either:.0%}"
        print(f"| {name} | {replicas:,} × {runs} | {shares} |", flush=True)
        passed &= (covers >= 0.92 and warns < 0.1) if is_good else either >= 0.95
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("coverage", "tuning", "held-out"))
    parser.add_argument("--seeds", type=int, help="100 for the coverage, and otherwise 8")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tr.TorchrareWarning)
    if arguments.part in (None, "coverage"):
        passed = coverage(arguments.seeds or 100)
    else:
        cases = TUNING if arguments.part == "tuning" else HELD_OUT
        passed = calibration(cases, arguments.seeds or 8)
    raise SystemExit(0 if passed else "A calibration target was missed.")


if __name__ == "__main__":
    main()
