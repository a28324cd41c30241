"""Small trials of splitting and of guiding, and the choice between them."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchrare.committor.guidance import LEAPING, suitable_steering
from torchrare.committor.rows import Points
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Job
from torchrare.methods.sampling.guided import (
    DEFAULT_STRENGTH,
    HEAVY_TAIL,
    guided,
    weights_are_sound,
)
from torchrare.methods.sampling.steering import logit_at
from torchrare.methods.splitting.ams import ams
from torchrare.problems import Transition
from torchrare.results.estimates import Estimate

_RUNS, _PATHS = 64, 8192
_GENTLE_STRENGTH = 0.75
_LARGEST_FOR_TRIES = 32  # The numbers in a state. Each try is compiled as another step.
_GUIDED_STEP_COST = 2.0  # In steps of AMS: it adds a backward pass through the network.
_HEAVY_IN_PILOT = 0.68  # The tail index falls as a sample grows, unless the tail is a true power.
_NOISY = 0.2  # The relative error of a splitting pilot that says too little.
_NEAR_IDEAL = 6.0  # Replicas × relative variance, over -log p.
_AGREEMENT = 0.999


@dataclass(eq=False)
class Trial:
    """One method, and its latest result. A size counts all paths, or the replicas of all runs.

    Attributes:
        strength, tries: Those of guiding. The strength is None for AMS.
        replicas: The fewest in one run of AMS.
    """

    function: Callable[..., Tensor]
    strength: float | None = None
    tries: int = 1
    replicas: int = 1
    size: int = field(init=False)
    result: Estimate = field(init=False)
    seconds: float = field(init=False)

    @property
    def cost(self) -> float:
        """Steps × relative variance: the work for an answer, up to its precision."""
        if self.result.log_value == -math.inf:
            return math.inf
        per_step = 1.0 if self.strength is None else _GUIDED_STEP_COST + self.tries - 1
        return per_step * self.result.steps * self.result.rel_error**2

    @property
    def is_clear(self) -> bool:
        """Whether the result says enough of the variance to plan a much larger run."""
        return _is_clear(self.result)

    def size_for(self, rel_error: float) -> int:
        """A size that should reach `rel_error`, allowing for the noise in both error bars."""
        if self.strength is None:
            margin, least = 1.6, _RUNS * self.replicas
        else:
            margin, least = 1.5 + 1.5 * self.result.diagnostics["tail_index"], _PATHS
        needed = margin * self.size * (self.result.rel_error / rel_error) ** 2
        return max(min(least, self.size), math.ceil(needed))


@dataclass(eq=False)
class Trials:
    """Runs trials of one problem with fresh noise each time, and counts their steps.

    Attributes:
        options: Passed to every method.
        seconds: The budget of the whole job.
        results: Those of the pilots.
        exhausted: Whether `choices` has come to its last resort.
    """

    job: Job
    problem: Transition
    options: dict[str, Any]
    seconds: float | None
    steps: int = 0
    results: list[Estimate] = field(default_factory=list)
    exhausted: bool = False
    _calls: int = 0

    def run(self, trial: Trial, size: int, text: str, **requests: Any) -> Estimate:
        """Run `trial` at about `size`, and leave the result in it."""
        self._calls += 1
        arguments = self.options | requests | {"seed": self.job.seed_for("trial", self._calls)}
        arguments["progress"] = lambda name, done: self.job.report(f"{text} by {name}", done)
        if trial.strength is None:
            replicas = max(trial.replicas, min(2048, size // (2 * _RUNS)))
            runs = max(8, -(-size // replicas))
            size = replicas * runs
            arguments |= {"replicas": replicas, "kill": replicas // 4, "runs": runs}
            method: Callable[..., Estimate] = ams
        else:
            arguments |= {"paths": size, "strength": trial.strength, "tries": trial.tries}
            method = guided
        trial.result = self.job.remember(
            text, lambda: method(self.problem, trial.function, **arguments)
        )
        trial.size, trial.seconds = size, trial.result.seconds
        self.steps += trial.result.steps
        return trial.result

    def affordable(self, trial: Trial, size: int, share: float) -> int:
        """`size`, or what `share` of the time that is left allows at the trial's last speed."""
        if self.seconds is None:
            return size
        left = self.seconds - (time.perf_counter() - self.job.began)
        most = trial.size * share * max(left, 0) / trial.seconds
        return self.job.remember("size", lambda: int(min(size, most)))

    def pilot(self, trial: Trial, size: int) -> Trial:
        """Run a pilot. Where time is short or steps are dear, a small one comes first."""
        if self.seconds is None and not self.problem.dynamics.black_box:
            self.run(trial, size, "pilot")
        else:
            self.run(trial, size // 8, "pilot")
            size = self.affordable(trial, size // (1 + 3 * self.problem.dynamics.black_box), 0.15)
            if size >= 2 * trial.size:
                self.run(trial, size, "pilot")
        self.results.append(trial.result)
        return trial

    def confirm(self, trial: Trial, rel_error: float) -> None:
        """Before a much larger guided run, try again: one large weight can inflate a pilot."""
        if trial.strength is not None and trial.size_for(rel_error) > 24 * trial.size:
            size = self.affordable(trial, 4 * trial.size, 0.15)
            if size > 2 * trial.size:
                self.results.append(self.run(trial, size, "pilot"))

    def splitting(self, committor: Callable[..., Tensor], xi: Callable[..., Tensor]) -> Trial:
        """The pilot of AMS on the committor, or on `xi` if the committor does worse than that."""
        starts = self._starts()
        log_q = torch.nn.functional.logsigmoid(logit_at(committor, starts.states, starts.index))
        depth = min(100.0, -float(log_q.nan_to_num(0).max()))
        best = Trial(committor, replicas=max(64, int(6 * depth)))
        self.pilot(best, _RUNS * best.replicas)
        if best.is_clear:
            return best
        rivals = [Trial(f, replicas=4 * best.replicas) for f in (committor, xi)]
        size = _RUNS * rivals[0].replicas
        if self.affordable(best, size, 0.3) < size:
            return best
        rivals = [self.pilot(rival, size) for rival in rivals]
        # A poor ξ errs low, with an error bar that looks small.
        sound = [rival for rival in rivals if not self.higher_than(rival.result)]
        return min(sound or rivals, key=lambda rival: rival.cost)

    def choices(self, committor: Callable[..., Tensor], splitting: Trial) -> Iterator[Trial]:
        """Each guiding that beats `splitting` and can be trusted, and then a last resort."""
        doubtful = []
        for trial in self._guidings(committor, splitting.result):
            if not self.trusts(trial.result, splitting.result, _HEAVY_IN_PILOT):
                doubtful.append(trial)
            elif trial.cost > splitting.cost:
                break
            else:
                yield trial
                doubtful.append(trial)
        self.exhausted = True
        # If splitting fails too, a quick answer with a warning beats a slow one with a warning.
        usable = [
            t for t in doubtful if t.cost < splitting.cost / 10 and not self.higher_than(t.result)
        ]
        if usable and not splitting.is_clear:
            yield min(usable, key=lambda trial: trial.result.diagnostics["tail_index"])
        else:
            yield splitting

    def _guidings(self, committor: Callable[..., Tensor], reference: Estimate) -> Iterator[Trial]:
        points = self._starts()
        if "states" in reference.arrays:
            found = reference.arrays["states"].to(points.states)
            points += Points.at_start(found)
        if (steering := suitable_steering(self.problem, committor, points)) is None:
            return
        ways = [(DEFAULT_STRENGTH, steering.tries)]
        ways += [(_GENTLE_STRENGTH, 1)] if steering.tries == 1 else []
        if points.states[0].numel() <= _LARGEST_FOR_TRIES and reference.backend == "fused":
            ways.append((DEFAULT_STRENGTH, max(LEAPING.tries, 3 * steering.tries)))
        for strength, tries in ways:
            trial = Trial(committor, strength, tries)
            try:
                self.pilot(trial, _PATHS if tries == 1 else _PATHS // 2)
            except TorchrareError:  # Guided paths may stray where true ones never go.
                return
            if trial.result.backend != reference.backend:
                return
            yield trial

    def trusts(self, result: Estimate, reference: Estimate, heaviest: float = HEAVY_TAIL) -> bool:
        """Whether a guided `result` has sound weights, and agrees with splitting."""
        # Splitting that is far from ideal usually comes out low, so it sets no upper limit.
        spread = reference.diagnostics.get("normalised_variance", math.inf)
        is_limit = _is_clear(reference) and spread < _NEAR_IDEAL * max(1.0, -reference.log_value)
        too_high = is_limit and _is_below(reference, result)
        return weights_are_sound(result, heaviest) and not too_high and not self.higher_than(result)

    def higher_than(self, result: Estimate) -> Estimate | None:
        """A pilot whose whole interval lies above that of `result`."""
        return next((other for other in self.results if _is_below(result, other)), None)

    def _starts(self) -> Points:
        states = draw_starts(self.problem.start, 8, 0, range(1), self.options["device"])
        return Points.at_start(states)


def _is_clear(result: Estimate) -> bool:
    doubted = any("should not be trusted" in text for text in result.warnings)
    return result.rel_error < _NOISY and not doubted


def _is_below(low: Estimate, high: Estimate) -> bool:
    return low.log_interval(_AGREEMENT)[1] + 1e-6 < high.log_interval(_AGREEMENT)[0]
