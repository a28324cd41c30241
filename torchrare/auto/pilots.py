"""Pilots of splitting and of guiding, which choose the method and the size of the final sample."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchrare import policy
from torchrare.committor.points import Points
from torchrare.committor.tries import suitable_tries
from torchrare.engine.probe import PROBE_ROWS
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Job
from torchrare.methods.committors import logit_at
from torchrare.methods.options import to_fill
from torchrare.methods.sampling.guided import guided, weights_are_sound
from torchrare.methods.splitting.ams import ams
from torchrare.problems import Transition
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate

_DOUBTS = {"few-runs-dominate", "missing-channel"}


@dataclass(frozen=True, eq=False)
class Method:
    """Guided paths with `tries`, or if that is 0, AMS with at least `replicas` in each run."""

    function: Callable[..., Tensor]
    tries: int = 0
    replicas: int = 1


@dataclass(frozen=True, eq=False)
class Sample:
    """A result of `method`. Its `size` counts all paths, or the replicas of all runs."""

    method: Method
    size: int
    result: Estimate

    @property
    def cost(self) -> float:
        """Steps × relative variance: the work for an answer, up to its precision."""
        if self.result.log_value == -math.inf:
            return math.inf
        # Guiding adds a backward pass through the network, and a forward one for each further try.
        return (1 + self.method.tries) * self.result.steps * self.result.rel_error**2

    @property
    def is_sound(self) -> bool:
        """Whether it says enough of its variance to plan a much larger sample."""
        if self.method.tries:
            return weights_are_sound(self.result)
        doubted = any(Caveat.of(text).code in _DOUBTS for text in self.result.warnings)
        return self.result.rel_error < policy.NOISY and not doubted

    def size_for(self, rel_error: float) -> int:
        """A size that should reach `rel_error`. An unsound sample justifies only a bounded one."""
        if self.result.log_value == -math.inf:
            return self.size
        tail = self.result.diagnostics.get("tail_index", 0)
        margin = policy.MARGIN + policy.MARGIN_PER_TAIL * tail
        factor = max(1.0, margin * (self.result.rel_error / rel_error) ** 2)
        if not self.is_sound:
            factor = min(factor, policy.MOST_EXTRAPOLATION)
        return math.ceil(factor * self.size)


@dataclass(eq=False)
class Pilots:
    """Draws samples of one problem, each with fresh noise, and counts their steps.

    Attributes:
        options: Passed to every method.
        rel_error, seconds: The target and the budget of the whole job.
        results: Those of the pilots.
    """

    job: Job
    problem: Transition
    options: dict[str, Any]
    rel_error: float
    seconds: float | None
    steps: int = 0
    results: list[Estimate] = field(default_factory=list)

    def choose(
        self, committor: Callable[..., Tensor], xi: Callable[..., Tensor]
    ) -> tuple[Sample, Estimate]:
        """The last pilot of the method to use, and the result of a pilot of splitting.

        Guiding is chosen if it is cheaper, has sound weights, and no other pilot lies above it.
        """
        splitting = self._splitting(committor, xi)

        def is_promising(pilot: Sample) -> bool:
            tail = pilot.result.diagnostics.get("tail_index", math.inf)
            is_cheaper = pilot.cost < splitting.cost
            return is_cheaper and tail < policy.HOPELESS_TAIL and not self.higher_than(pilot.result)

        if pilot := self._guided(committor, splitting.result):
            pilot = self._grown(pilot, is_promising)
            if pilot.is_sound and is_promising(pilot):
                return pilot, splitting.result
        pilot = self._grown(splitting, lambda pilot: pilot.result.rel_error < policy.NOISY)
        return pilot, splitting.result

    def draw(self, method: Method, size: int, stage: str, **requests: Any) -> Sample:
        """A sample of about `size`."""
        seed = self.job.seed_for(stage, len(self.results))
        arguments = self.options | requests | {"seed": seed}
        arguments["progress"] = lambda name, done: self.job.report(f"{stage} by {name}", done)
        if method.tries:
            arguments |= {"paths": size, "tries": method.tries}
        else:
            even = min(policy.MOST_REPLICAS, size // (2 * policy.PILOT_RUNS))
            replicas = max(method.replicas, even)
            runs = max(policy.PILOT_RUNS // policy.SMALL_PILOT, -(-size // replicas))
            size = replicas * runs
            arguments |= {"replicas": replicas, "kill": replicas // policy.PILOT_KILL, "runs": runs}
        run: Callable[..., Estimate] = guided if method.tries else ams
        result = self.job.remember(
            f"{stage} by {run.__name__}", lambda: run(self.problem, method.function, **arguments)
        )
        self.steps += result.steps
        return Sample(method, size, result)

    def affordable(self, sample: Sample, size: int, share: float) -> int:
        """`size`, or what `share` of the time that is left allows at the speed of `sample`."""
        if self.seconds is None:
            return size
        left = self.seconds - (time.perf_counter() - self.job.began)
        most = sample.size * share * max(left, 0) / sample.result.seconds
        return self.job.remember("affordable size", lambda: int(min(size, most)))

    def higher_than(self, result: Estimate) -> Estimate | None:
        """A pilot whose whole interval lies above that of `result`.

        A method that misses a channel errs low, with an error bar that looks small.
        """
        top = result.log_interval(policy.AGREEMENT)[1] + 1e-6
        return next((r for r in self.results if top < r.log_interval(policy.AGREEMENT)[0]), None)

    def _splitting(self, committor: Callable[..., Tensor], xi: Callable[..., Tensor]) -> Sample:
        """The pilot of AMS on the committor; or on `xi`, if the committor does worse than that."""
        starts = self._starts()
        log_q = torch.nn.functional.logsigmoid(logit_at(committor, starts.states, starts.index))
        depth = min(policy.DEEPEST, -float(log_q.nan_to_num(0).max()))
        replicas = max(policy.FEWEST_REPLICAS, int(policy.REPLICAS_PER_DEPTH * depth))
        first = self._first(Method(committor, replicas=replicas), policy.PILOT_RUNS * replicas)
        size = policy.GROWTH * first.size
        if first.is_sound or self.affordable(first, size, policy.PILOT_SHARE) < size:
            return first
        methods = (Method(f, replicas=policy.GROWTH * replicas) for f in (committor, xi))
        rivals = [self._pilot(method, size) for method in methods]
        return min(rivals, key=lambda rival: (bool(self.higher_than(rival.result)), rival.cost))

    def _guided(self, committor: Callable[..., Tensor], splitting: Estimate) -> Sample | None:
        """A pilot of guiding, if the dynamics allows that on the back end of `splitting`."""
        points = self._starts()
        if "states" in splitting.arrays:
            points += Points.at_start(splitting.arrays["states"].to(points.states))
        if not (tries := suitable_tries(self.problem, committor, points)):
            return None
        is_small = points.states[0].numel() <= policy.LARGEST_FOR_PATH_TRIES
        if tries > 1 and is_small and splitting.backend == "fused":
            tries = policy.PATH_TRIES
        try:
            pilot = self._first(Method(committor, tries), policy.PILOT_PATHS // min(tries, 2))
        except TorchrareError:  # Guided paths may stray where true ones never go.
            return None
        return pilot if pilot.result.backend == splitting.backend else None

    def _first(self, method: Method, size: int) -> Sample:
        """A first pilot. Where time is short or steps are dear, it starts small."""
        if self.seconds is None and not self.problem.dynamics.black_box:
            size = to_fill(self.job, self.options["device"], size, policy.PILOT_FILL)
            return self._pilot(method, size)
        small = self._pilot(method, size // policy.SMALL_PILOT)
        if self.problem.dynamics.black_box:
            return small
        size = self.affordable(small, size, policy.PILOT_SHARE)
        return self._pilot(method, size) if size >= 2 * small.size else small

    def _grown(self, pilot: Sample, is_promising: Callable[[Sample], bool]) -> Sample:
        """Larger pilots, until one is large enough to fix the size of the final sample."""
        for _ in range(policy.MOST_GROWTHS):
            is_large = pilot.size_for(self.rel_error) < policy.MOST_EXTRAPOLATION * pilot.size
            is_enough = is_large and (pilot.is_sound or not pilot.method.tries)
            size = policy.GROWTH * pilot.size
            if is_enough or not is_promising(pilot):
                break
            if self.affordable(pilot, size, policy.PILOT_SHARE) < size:
                break
            pilot = self._pilot(pilot.method, size)
        return pilot

    def _pilot(self, method: Method, size: int) -> Sample:
        sample = self.draw(method, size, "pilot")
        self.results.append(sample.result)
        return sample

    def _starts(self) -> Points:
        states = draw_starts(self.problem.start, PROBE_ROWS, 0, range(1), self.options["device"])
        return Points.at_start(states)
