"""Splitting at levels that are fixed beforehand: fixed effort and fixed splitting."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from torchrare import checks as check
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Checkpoint, Job, resumable
from torchrare.methods.options import Options
from torchrare.methods.reactive import Observables, transition_process
from torchrare.methods.splitting.ams import ams
from torchrare.methods.splitting.levels import LevelByLevel, even_levels
from torchrare.problems import Transition
from torchrare.progress import Progress
from torchrare.results.estimates import Estimate

# Fixed effort is most efficient when about this share of the paths reaches each next level.
_BEST_SHARE = 0.2
_PILOT_RUNS = 4


@resumable
def fixed_effort(
    problem: Transition,
    xi: Callable[..., Tensor],
    levels: Sequence[float] | Tensor | None = None,
    *,
    replicas: int = 1000,
    runs: int = 32,
    observables: Observables = None,
    keep_paths: bool = False,
    thin: int = 1,
    max_steps: int = DEFAULT_MAX_STEPS,
    seed: int | None = 0,
    device: Any = None,
    backend: str = "auto",
    compile: bool = False,
    progress: Progress = False,
    checkpoint: Checkpoint = None,
) -> Estimate:
    """Estimate P(B before A) with the same number of paths between each level and the next.

    At each stage, `replicas` paths run until ξ reaches the level, or they enter A. The successes
    are shared evenly among the paths of the next stage. B is the last stage, and lies above every
    level. The estimate, the product of the shares of successes, is unbiased.

    Args:
        levels: Increasing values of ξ. By default a pilot run of `ams` places them so that a fifth
            of the paths pass each one; they are then in `result.settings["levels"]`.

    The other arguments are those of `ams`. `result.arrays["level_probabilities"]` holds the
    probability of each stage, given the one before.
    """
    request = _Request(Options.of(locals()), xi, replicas, runs)
    given = _levels(levels)
    with request.job("fixed_effort", {"levels": given}) as job:
        return job.finish(request.run(job, request.levels(job, given), None))


@resumable
def fixed_splitting(
    problem: Transition,
    xi: Callable[..., Tensor],
    levels: Sequence[float] | Tensor | None = None,
    factors: float | Sequence[float] | Tensor | None = None,
    *,
    replicas: int = 1000,
    runs: int = 32,
    observables: Observables = None,
    keep_paths: bool = False,
    thin: int = 1,
    max_steps: int = DEFAULT_MAX_STEPS,
    seed: int | None = 0,
    device: Any = None,
    backend: str = "auto",
    compile: bool = False,
    progress: Progress = False,
    checkpoint: Checkpoint = None,
) -> Estimate:
    """Estimate P(B before A) by splitting every path that reaches a level into several.

    The estimate, hits / (replicas * Π factors), is unbiased. The population stays level when each
    factor is 1 / the probability of reaching its level; one that snowballs is an error.

    Args:
        levels: As for `fixed_effort`.
        factors: The mean number of copies at each level, or one number for all. A factor of 2.3
            makes 2 copies, or 3 with probability 0.3. A missing last factor is 1. By default they
            come from a pilot run of `fixed_effort`, and are in `result.settings["factors"]`.

    The other arguments are those of `ams`.
    """
    request = _Request(Options.of(locals()), xi, replicas, runs)
    given = _levels(levels)
    copies = None if factors is None else check.numbers_tensor("factors", factors).tolist()
    settings = {"levels": given, "factors": copies}
    with request.job("fixed_splitting", settings) as job:
        placed = request.levels(job, given)
        chosen = request.factors(job, placed) if copies is None else _factors(copies, len(placed))
        return job.finish(request.run(job, placed, chosen))


@dataclass(eq=False)
class _Request:
    """The arguments that the two methods share, and what both do with them."""

    options: Options
    xi: Callable[..., Tensor]
    replicas: int
    runs: int

    def __post_init__(self) -> None:
        check.function("xi", self.xi)
        self.replicas = check.count("replicas", self.replicas)
        self.runs = check.count("runs", self.runs)
        self.problem, max_steps = self.options.problem, self.options.max_steps
        self.reactive = self.options.reactive(self.runs)
        process = transition_process(self.problem, "Splitting", max_steps, xi=self.xi)
        self.process = self.reactive.watching(process)
        sizes = {"replicas": max(self.replicas, 200), "runs": _PILOT_RUNS, "max_steps": max_steps}
        self.pilot: dict[str, Any] = self.options.placement | sizes
        self.pilot_steps = 0

    def job(self, method: str, settings: dict[str, Any]) -> AbstractContextManager[Job]:
        sizes = {"replicas": self.replicas, "runs": self.runs}
        return self.options.job(method, {"xi": self.xi}, sizes | settings)

    def levels(self, job: Job, given: list[float] | None) -> list[float]:
        if given is not None:
            return given
        seed = job.seed_for("levels")
        pilot = ams(self.problem, self.xi, seed=seed, **self.pilot)
        self._account(pilot)
        return even_levels(pilot, _BEST_SHARE)

    def factors(self, job: Job, levels: list[float]) -> list[float]:
        seed = job.seed_for("factors")
        pilot = fixed_effort(self.problem, self.xi, levels, seed=seed, **self.pilot)
        self._account(pilot)
        # Each stage then begins with about `replicas` paths.
        return (1 / pilot.arrays["level_probabilities"][:-1]).tolist()

    def _account(self, pilot: Estimate) -> None:
        self.pilot_steps += pilot.steps
        if pilot.log_value == -math.inf:
            raise TorchrareError(
                "The pilot run never reached B, so it cannot propose levels or factors. "
                "Use more replicas, closer levels or a better xi."
            )

    def run(self, job: Job, levels: list[float], factors: list[float] | None) -> Estimate:
        engine = self.options.engine(self.process)
        seed = job.seed_for("runs")
        starts = partial(draw_starts, self.problem.start, self.replicas, seed, device=engine.device)
        efforts = [self.replicas] * (len(levels) + 1)
        stages = LevelByLevel(engine, starts, self.reactive, efforts, levels, factors, seed)
        result = stages.summarise(job.run(stages, self.runs), job.method)
        return replace(result, steps=result.steps + self.pilot_steps)


def _levels(levels: Any) -> list[float] | None:
    if levels is None:
        return None
    values = check.numbers_tensor("levels", levels)
    if values.dim() != 1 or (values.diff() <= 0).any():
        raise TorchrareError(
            f"levels must be a strictly increasing list of values of xi, but it is {levels!r}."
        )
    return values.tolist()


def _factors(factors: Any, levels: int) -> list[float]:
    listed = factors if isinstance(factors, list) else [factors] * levels
    if len(listed) not in (levels, levels - 1):
        raise TorchrareError(
            f"There are {len(listed)} factors for {levels} levels. Give one for each level, or a "
            "single number for all."
        )
    return [check.positive("Each factor", factor) for factor in [*listed, 1.0][:levels]]
