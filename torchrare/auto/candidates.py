"""The ways to estimate P(B before A) among which pilots choose.

The size of a sample counts all its paths, or the replicas of all its runs.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrare import policy
from torchrare.engine.base import Engine
from torchrare.engine.process import Process
from torchrare.engine.starts import Starts
from torchrare.every import Every
from torchrare.jobs import Table
from torchrare.methods.reactive import Reactive
from torchrare.methods.sampling.guide import Guide
from torchrare.methods.sampling.guided import GuidedPaths, guiding, weights_are_sound
from torchrare.methods.sampling.independent import IndependentPaths, runs_for
from torchrare.methods.splitting.ams import AdaptiveSplitting
from torchrare.methods.splitting.levels import LevelByLevel, Stages, even_levels
from torchrare.rates.exits import Sampling
from torchrare.results.estimates import Estimate

_DOUBTS = {"few-runs-dominate", "missing-channel"}


@dataclass(frozen=True)
class Shape:
    """A sample: `runs` runs of `each` replicas, which take `starts` starts each."""

    runs: int
    each: int
    starts: int

    @property
    def size(self) -> int:
        return self.runs * self.each


class Candidate(ABC):
    """
    Attributes:
        name: That of the public method.
        least: The size of the smallest pilot.
    """

    name: ClassVar[str]
    least: ClassVar[int]

    @property
    @abstractmethod
    def usual(self) -> int:
        """The size of a pilot, where steps are cheap."""

    @property
    @abstractmethod
    def kernel(self) -> Hashable:
        """Candidates with the same can share an engine."""

    @abstractmethod
    def process(self, plain: Process) -> Process: ...

    @abstractmethod
    def shape(self, size: int) -> Shape:
        """That of a sample of at least `size`."""

    @abstractmethod
    def sampling(
        self, engine: Engine, shape: Shape, seed: int, starts: Starts, reactive: Reactive
    ) -> Sampling: ...

    @abstractmethod
    def settings(self, shape: Shape) -> dict[str, Any]:
        """The arguments of the public method."""

    @abstractmethod
    def is_sound(self, found: Estimate) -> bool:
        """Whether a pilot gives no ground for doubt, and says enough of its variance."""

    @abstractmethod
    def planned_variance(self, found: Estimate, own: float, target: float) -> float:
        """A pilot's `own` relative variance, with a margin for its noise and the sample's."""

    def may_grow(self, found: Estimate, size: int) -> bool:
        """Whether a larger pilot can be hoped to settle the method."""
        return True

    def refined(self, found: Estimate, steps_per_start: float) -> "Candidate":
        """The same, with what a pilot has shown."""
        return self


class Plain(Candidate):
    """Brute force."""

    name, least = "monte_carlo", 16

    @property
    def usual(self) -> int:
        return policy.PILOT_PATHS

    @property
    def kernel(self) -> Hashable:
        return None

    def process(self, plain: Process) -> Process:
        return plain

    def shape(self, size: int) -> Shape:
        runs = runs_for(size)
        return Shape(runs, each := -(-size // runs), each)

    def sampling(
        self, engine: Engine, shape: Shape, seed: int, starts: Starts, reactive: Reactive
    ) -> Sampling:
        return IndependentPaths(engine, starts, reactive, shape.size, shape.runs, seed)

    def settings(self, shape: Shape) -> dict[str, Any]:
        return {"paths": shape.size}

    def is_sound(self, found: Estimate) -> bool:
        return found.diagnostics["hits"] >= policy.PLAIN_HITS

    def planned_variance(self, found: Estimate, own: float, target: float) -> float:
        hits, paths = found.diagnostics["hits"], found.diagnostics["hits"] / found.value
        misses = (
            paths - hits + policy.PLAIN_SIGMAS * math.sqrt(paths - hits + 2)
        )  # It may see none.
        margin = 1 + policy.PLAIN_SIGMAS * math.sqrt(1 / hits + target**2)
        return margin * misses / hits / paths


@dataclass(frozen=True, eq=False)
class Guided(Candidate):
    committor: Callable[..., Tensor]
    guide: Guide
    name, least = "guided", 128

    @property
    def usual(self) -> int:
        return policy.PILOT_PATHS // min(self.guide.tries, 2)

    @property
    def kernel(self) -> Hashable:
        return id(self.committor), self.guide

    def process(self, plain: Process) -> Process:
        return guiding(plain, self.committor, self.guide, self.guide.strength)

    def shape(self, size: int) -> Shape:
        runs = max(runs_for(size), min(size // policy.PATHS_PER_RUN, policy.GUIDED_RUNS))
        return Shape(runs, each := -(-size // runs), each)

    def sampling(
        self, engine: Engine, shape: Shape, seed: int, starts: Starts, reactive: Reactive
    ) -> Sampling:
        return GuidedPaths(engine, starts, reactive, shape.size, shape.runs, seed)

    def settings(self, shape: Shape) -> dict[str, Any]:
        return {"paths": shape.size, "strength": self.guide.strength, "tries": self.guide.tries}

    def is_sound(self, found: Estimate) -> bool:
        return weights_are_sound(found)

    def planned_variance(self, found: Estimate, own: float, target: float) -> float:
        return own * (_for_runs(found) + policy.MARGIN_PER_TAIL * found.diagnostics["tail_index"])

    def may_grow(self, found: Estimate, size: int) -> bool:
        tail = found.diagnostics.get("tail_index", math.inf)
        return tail < policy.HOPELESS_TAIL or (size < self.usual and tail < math.inf)


@dataclass(frozen=True, eq=False)
class Splitting(Candidate):
    """AMS on `xi`, read every `period` steps, for a problem with -log p near `depth`."""

    xi: Callable[..., Tensor]
    depth: float = 0.0
    period: int = 1
    name, least = "ams", policy.FEWEST_RUNS * policy.FEWEST_EXPLORERS

    @property
    def replicas(self) -> int:
        """Those of a run, where steps are cheap."""
        depth = min(self.depth, policy.DEEPEST)
        return max(policy.FEWEST_REPLICAS, int(policy.REPLICAS_PER_DEPTH * depth))

    @property
    def usual(self) -> int:
        return policy.PILOT_RUNS * self.replicas

    @property
    def kernel(self) -> Hashable:
        return id(self.xi), self.period

    def process(self, plain: Process) -> Process:
        return replace(plain, xi=self.xi if self.period == 1 else Every(self.period, self.xi))

    def shape(self, size: int) -> Shape:
        even = min(policy.MOST_REPLICAS, size // (2 * policy.PILOT_RUNS))
        each = min(max(self.replicas, even), size // policy.FEWEST_RUNS)
        each = max(each, policy.PILOT_KILL)
        return Shape(max(policy.FEWEST_RUNS, -(-size // each)), each, each)

    def sampling(
        self, engine: Engine, shape: Shape, seed: int, starts: Starts, reactive: Reactive
    ) -> Sampling:
        return AdaptiveSplitting(engine, starts, reactive, **self.settings(shape), seed=seed)

    def settings(self, shape: Shape) -> dict[str, Any]:
        return {"replicas": shape.each, "kill": shape.each // policy.PILOT_KILL, "runs": shape.runs}

    def is_sound(self, found: Estimate) -> bool:
        is_steady = found.rel_error < policy.NOISY and len(found.per_run) >= policy.PLANNING_RUNS
        return is_steady and _DOUBTS.isdisjoint(found.warning_codes)

    def planned_variance(self, found: Estimate, own: float, target: float) -> float:
        return own * _for_runs(found)

    def may_grow(self, found: Estimate, size: int) -> bool:
        return found.rel_error < policy.NOISY or size < policy.GROWTH * self.usual

    def refined(self, found: Estimate, steps_per_start: float) -> Candidate:
        is_credible = found.rel_error < policy.HOPELESS
        return replace(self, depth=-found.log_value) if is_credible else self


@dataclass(frozen=True, eq=False)
class Staged(Splitting):
    """Splitting at fixed `levels`, in which a stage has more paths the cheaper they are.

    AMS gives each level the same replicas. If a well lies between A and B, or a nucleus has to
    grow, late paths cost a thousand early ones, and it is far better to have few of them.

    Attributes:
        shares: The paths of each stage, over those of the stage with the fewest, which are the
            replicas that a size counts.
    """

    levels: tuple[float, ...] = ()
    shares: tuple[float, ...] = (1.0,)
    name, least = "fixed_effort", policy.FEWEST_RUNS * policy.STAGE_PATHS

    @staticmethod
    def after(splitting: Splitting, found: Estimate) -> "Staged":
        """With equal stages, from a pilot of AMS."""
        levels = tuple(even_levels(found, policy.STAGE_SHARE))
        return Staged(splitting.xi, 0, splitting.period, levels, (1.0,) * (len(levels) + 1))

    @property
    def replicas(self) -> int:
        return policy.STAGE_PATHS

    def shape(self, size: int) -> Shape:
        even = min(int(policy.MOST_STAGE_PATHS / max(self.shares)), size // policy.PILOT_RUNS)
        each = max(self.replicas, even)
        return Shape(max(policy.FEWEST_RUNS, -(-size // each)), each, self._efforts(each)[0])

    def sampling(
        self, engine: Engine, shape: Shape, seed: int, starts: Starts, reactive: Reactive
    ) -> Sampling:
        efforts = self._efforts(shape.each)
        return _PricedStages(engine, starts, reactive, efforts, list(self.levels), None, seed)

    def settings(self, shape: Shape) -> dict[str, Any]:
        return {"replicas": shape.each, "efforts": self._efforts(shape.each), "runs": shape.runs}

    def refined(self, found: Estimate, steps_per_start: float) -> "Staged":
        """Paths in proportion to √(variance / cost), which makes their product least."""
        if found.log_value == -math.inf:
            return self
        variance, cost = _stage_terms(found, steps_per_start)
        best = (variance / cost).sqrt()
        shares = (best / best.min()).clamp(max=policy.MOST_STAGE_RATIO)
        return replace(self, shares=tuple(shares.tolist()))

    def gain(self, found: Estimate, steps_per_start: float) -> float:
        """The factor by which `refined` stages should beat equal ones."""
        if found.log_value == -math.inf:
            return 0.0
        variance, cost = _stage_terms(found, steps_per_start)
        return float(variance.sum() * cost.sum() / (variance * cost).sqrt().sum() ** 2)

    def _efforts(self, each: int) -> list[int]:
        return [round(share * each) for share in self.shares]


class _PricedStages(LevelByLevel):
    """Its `arrays` also hold "level_steps", the mean steps of a path in each stage."""

    def more_columns(self, steps: Tensor) -> Table:
        return {"level_steps": steps.cpu()}

    def finish(self, state: Stages, runs: range) -> Table:
        """With "path_steps", each run's unbiased estimate of the steps of a plain path."""
        table = super().finish(state, runs)
        begun = torch.nn.functional.pad(table["log_reached"][:, :-1], (1, 0)).exp()
        steps = begun * table["level_steps"] / begun.new_tensor(self.efforts)
        return table | {"path_steps": steps.sum(1)}

    def summarise(self, table: Table, method: str = "fixed_effort") -> Estimate:
        result = super().summarise(table, method)
        begun = torch.nn.functional.pad(table["log_reached"][:, :-1], (1, 0)).isfinite().sum(0)
        paths = begun.clamp(min=1) * begun.new_tensor(self.efforts)
        steps = table["level_steps"].sum(0).double() / paths
        return replace(result, arrays=result.arrays | {"level_steps": steps})


def _stage_terms(found: Estimate, steps_per_start: float) -> tuple[Tensor, Tensor]:
    """The relative variance that a path of each stage adds, and the steps that it takes."""
    passed, cost = found.arrays["level_probabilities"], found.arrays["level_steps"].clone()
    cost[0] += steps_per_start
    return (1 / passed - 1).clamp(min=policy.LEAST_STAGE_VARIANCE), cost + policy.STEPS_PER_BIRTH


def _for_runs(found: Estimate) -> float:
    return 1 + policy.MARGIN_FOR_ONE_RUN / math.sqrt(len(found.per_run))
