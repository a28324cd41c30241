"""What each mechanism of learning and of `estimate` earns: the same jobs with it switched off.

    python scripts/ablate.py [--seeds 4] [--problem NAME] [MECHANISM ...]

Each runs on the problem that should need it most, unless --problem names another. The figures are
ratios to the whole product, of geometric means over the seeds. A job fails if it warns, raises, or
lies over 4 standard errors from the whole product's mean.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import torchrare as tr
from torchrare import policy
from torchrare.committor.learning.rounds import Learner

Switch = Callable[[], AbstractContextManager[Any]]


def with_policy(**values: Any) -> Switch:
    return lambda: patch.multiple(policy, **values)


def without_source(name: str) -> Switch:
    choose = Learner._choose_starts

    def from_the_others(learner: Learner, sources: dict[str, Any], states: int) -> Any:
        return choose(learner, {key: x for key, x in sources.items() if key != name}, states)

    return lambda: patch.object(Learner, "_choose_starts", from_the_others)


def without(target: str, value: Any = None) -> Switch:
    return lambda: patch(f"torchrare.{target}", return_value=value)


MECHANISMS: dict[str, tuple[str, Switch]] = {
    "hot-runs": ("channels", with_policy(HOT_RUNS=0)),
    "starts-at-branches": ("queue", without_source("branches")),
    "starts-on-paths": ("leaps", without_source("frames")),
    "guided-bursts": ("channels", without("committor.bursts.suitable_guide")),
    "burst-scatter": ("inertia", with_policy(BURST_SCATTER=1e9)),
    "first-fit": ("channels", without("committor.learning.rounds.fit_guesses")),
    "gain": ("deep", with_policy(OUTPUT_RANGE=math.inf)),
    "earlier-rounds": ("leaps", with_policy(ROUNDS_KEPT=1)),
    "pull-bounds": ("queue", with_policy(WILD_PULL=1e9, LEAST_PULL_NOISE=0.0)),
    "ridge": ("queue", with_policy(RIDGE=0.0)),
    "sparsity": ("leaps", with_policy(SPARSITY=0.0)),
    "gauss-newton": ("idle", with_policy(MOST_PARAMETERS=0)),
    "fewest-rounds": ("channels", with_policy(FEWEST_ROUNDS=1)),
    "stop-when-stalled": ("inertia", with_policy(PROGRESS=math.inf)),
    "stop-when-still": ("inertia", with_policy(STILL=0.0)),
    "guiding": ("channels", without("auto.pilots.Pilots.guided")),
    "jump-guiding": ("queue", with_policy(MOST_DRAWS_FOR_JUMPS=0)),
    "tries": ("leaps", with_policy(LEAP_SHARE=math.inf)),
    "path-tries": ("leaps", with_policy(LARGEST_FOR_PATH_TRIES=0)),
    "unequal-stages": ("well", with_policy(STAGING_GAIN=math.inf)),
    "pilot-growth": ("rough", with_policy(MOST_GROWTH=0)),
    "tail-margin": ("rough", with_policy(MARGIN_PER_TAIL=0.0)),
}
# This one is not learned: its committor is too steep, which gives the weights a tail.
ROUGH: dict[str, Any] = {"committor": lambda x: 10.5 * (x[:, 0] - 2), "rel_error": 0.005}


@cache
def problems() -> dict[str, tr.Transition]:
    def quartic(x: Tensor) -> Tensor:
        return x[:, 0] ** 4 - 2 * x[:, 0] ** 2

    def maier_stein(x: Tensor) -> Tensor:
        u, v = x[:, :1], x[:, 1:2]
        return torch.cat([u - u**3 - 10 * u * v**2, -(1 + u**2) * v, -x[:, 2:]], 1)

    def pit(x: Tensor) -> Tensor:
        return 6 * x[:, 0].clamp(max=2) - 7.5 * torch.exp(-((x[:, 0] - 3) ** 2) / 0.18)

    discs = (tr.ball([u, 0.0], 0.2, of=lambda x: x[:, :2]) for u in (-1.0, 1.0))
    return {
        "channels": tr.systems.three_hole().problem,
        "leaps": tr.systems.three_hole(beta=8.67, dt=0.05).problem,
        "inertia": tr.Transition(
            tr.Underdamped(quartic, beta=7, dt=0.025, friction=0.3),
            [[-0.89], [0.3]],
            lambda x: x[:, 0, 0] < -0.9,
            lambda x: x[:, 0, 0] > 1,
        ),
        "idle": tr.Transition(
            tr.Diffusion(maier_stein, 0.02**0.5, 0.02), [-0.75] + [0] * 5, *discs
        ),
        "deep": tr.systems.double_well(beta=120).problem,
        "rough": tr.systems.drifted_brownian(beta=8).problem,
        "queue": tr.systems.tandem_queue(capacity=40).problem,
        "well": tr.Transition(
            tr.Overdamped(pit, beta=1, dt=0.002),
            [0.2],
            lambda x: x[:, 0] < 0,
            lambda x: x[:, 0] > 4,
        ),
    }


class Outcome(NamedTuple):
    steps: float
    variance: float  # Relative, times the work of the final sample.
    seconds: float
    result: tr.Estimate


@cache
def outcomes(problem: str, switch: Switch, seeds: range) -> list[Outcome]:
    """Those of the jobs that gave an answer."""
    found, arguments = [], ROUGH if problem == "rough" else {"rel_error": 0.03}
    for seed in seeds:
        began = time.process_time()
        with switch(), suppress(tr.TorchrareError):
            result = tr.estimate(problems()[problem], seed=seed, **arguments)
            spent = result.diagnostics["training_steps"] + result.diagnostics["pilot_steps"]
            work = (result.steps - spent) * (1 + result.settings.get("tries", 0))
            seconds = time.process_time() - began
            found.append(Outcome(result.steps, work * result.rel_error**2, seconds, result))
    return [outcome for outcome in found if outcome.result.value > 0]


def compare(problem: str, switch: Switch, count: int) -> list[str]:
    """The ratios of steps, variance and CPU time, and the failures."""
    seeds = range(10 * count if problem == "rough" else count)
    outcomes(problem, nullcontext, range(1000, 1001))  # Compiles, for both sides.
    whole, ablated = (outcomes(problem, each, seeds) for each in (nullcontext, switch))
    value = sum(o.result.value for o in whole) / len(whole)
    error = math.hypot(*(o.result.std_error for o in whole)) / len(whole)
    sound = sum(
        not result.warnings and abs(result.value - value) < 4 * math.hypot(result.std_error, error)
        for *_, result in ablated
    )
    means = [np.log([o[:3] for o in side]).reshape(-1, 3).mean(0) for side in (ablated, whole)]
    ratios = np.exp(means[0] - means[1])
    return [*(f"{ratio:.1f}" for ratio in ratios), f"{len(seeds) - sound} of {len(seeds)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MECHANISMS), metavar="MECHANISM")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--problem", choices=problems())
    options = parser.parse_args()
    if unknown := set(options.names) - MECHANISMS.keys():
        parser.error(f"no mechanism is named {', '.join(unknown)}: see {', '.join(MECHANISMS)}")
    warnings.simplefilter("ignore", tr.TorchrareWarning)
    print(f"| without | problem | steps | variance | CPU time | failures |\n|{'---|' * 6}")
    for name in options.names:
        problem, switch = MECHANISMS[name]
        problem = options.problem or problem
        cells = [name, problem, *compare(problem, switch, options.seeds)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
