"""One round of learning: explore with the committor, run bursts, measure the error, and fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrare import policy
from torchrare.committor.bursts import BurstEngines, lag_for, run_bursts
from torchrare.committor.guidance import reading_period
from torchrare.committor.learning import sizes
from torchrare.committor.learning.exploration import Explorer, Findings
from torchrare.committor.learning.fitting import BurstExamples, fit, fit_guesses
from torchrare.committor.learning.scales import Scales
from torchrare.committor.network import Committor
from torchrare.committor.points import Points
from torchrare.engine.prices import function_seconds, step_seconds
from torchrare.engine.starts import draw_starts
from torchrare.jobs import Job
from torchrare.problems import Transition

_CENTRAL = ("branches", "frames")  # The sources of states that lie where true paths go.


@dataclass(eq=False)
class Learner:
    """All that learning carries from one round to the next.

    Attributes:
        states: The most starts of bursts in a round.
        round_seconds: The price that a round should keep to, by shrinking.
        seconds: The price of all rounds so far.
    """

    job: Job
    problem: Transition
    scales: Scales
    states: int
    round_seconds: float
    options: dict[str, Any]
    committor: Committor = field(init=False)
    steps: int = field(init=False)
    seconds: float = 0.0

    def __post_init__(self) -> None:
        self.steps = self.scales.steps
        self._depth, self._length = self.scales.depth, self.scales.length
        self._generator = torch.Generator().manual_seed(self.job.seed_for("choices"))
        self._examples: list[BurstExamples] = []
        self._sources: dict[str, Points] = {}
        self._hottest = math.inf
        self._share_of_lag = 1.0  # That bursts took, in the last round.

    def begin(self, xi: Callable[..., Tensor], make: Callable[[Points], Committor]) -> None:
        """Explore with `xi`, and fit a new committor to what the levels say of q."""
        self._make = make
        self._use(Explorer(self.job, self.problem, xi, self.options))
        self._start_from(*self._explore(0), 0)

    def _start_from(self, cold: Findings, hot: Findings, number: int) -> None:
        job, problem, device = self.job, self.problem, self.options["device"]
        seed, self._examples = job.seed_for("starts"), []
        states = draw_starts(problem.start, self._replicas, seed, range(1), device)
        self._sources.pop("starts", None)
        found = starts = Points.at_start(states)
        for points in self._sources.values():
            found += self._some(points, self.states)
        self._sources["starts"] = starts
        self.committor = self._make(found)

        levels = cold if cold.log_p > -math.inf else hot
        log_q = torch.cat([levels.log_q.new_full((len(starts),), -self._depth), levels.log_q])
        points = starts + levels.branches.to(device)
        self._train(partial(fit_guesses, self.committor, points, log_q), -number)

        engine, committor = self._explorer.engine, self.committor
        reading = function_seconds(
            committor.logit, found.states[: len(engine.example)], engine.name
        )
        dearness = reading / self._explorer_seconds
        period = reading_period(problem.dynamics, committor, self._usable(points), dearness)
        self._use(Explorer(job, problem, committor, self.options, period))
        self._bursts = BurstEngines(problem, committor, self.options)

    def _use(self, explorer: Explorer) -> None:
        self._explorer, self._explorer_seconds = explorer, step_seconds(explorer.engine)
        affordable = self.round_seconds / 2 / self._explorer_seconds
        scales = replace(
            self.scales, climb=self.scales.climb * (1 + self._depth) / (1 + self.scales.depth)
        )
        self._replicas, self._life = sizes.exploration(scales, self.states, affordable)

    def round(self, number: int) -> dict[str, float]:
        """Learn for one round, and return what it adds to the history."""
        guessed = self._depth
        cold, hot = self._explore(number)
        if policy.FALSE_DEPTH * (self._depth + policy.HOTTEST_DEPTH) < guessed:
            # The first ξ was so poor that the network's range, and the states that it was scaled
            # to, are far off. What it has found since is a much better start.
            self._start_from(cold, hot, number)
        committor = self.committor
        sources = {name: self._usable(points) for name, points in self._sources.items()}
        typical = sum((sources[name] for name in _CENTRAL), sources["starts"])
        engine = self._bursts.engine(typical, guided_on=self._explorer.engine.name)
        price = step_seconds(engine)
        affordable = self.round_seconds / 2 / price / self._share_of_lag
        states, lag = sizes.bursts(self.states, lag_for(self._length), affordable)
        starts, central = self._choose_starts(sources, states)
        probed, seed = starts[central], self.job.seed_for("bursts", number)
        count = policy.BURSTS_PER_STATE
        bursts, steps = run_bursts(self.job, engine, starts, count=count, lag=lag, seed=seed)
        self._share_of_lag = max(steps, 1) / (len(starts) * count * lag)
        self.steps += steps
        self.seconds += steps * price + sizes.fit_seconds(len(starts))
        examples = BurstExamples(committor, bursts)
        residual, variance = _errors(examples.log_ratios[central])
        self._examples = [*self._examples, examples][-policy.ROUNDS_KEPT :]

        before = committor.log_q(probed.states, probed.index)
        self._train(partial(fit, committor, self._examples), number)
        change = committor.log_q(probed.states, probed.index) - before
        return {
            "steps": self.steps,
            "residual": residual,
            "variance": variance,
            "change": float(change.square().mean().sqrt()),
            "log_p": self._log_p(),
            "splitting_log_p": cold.log_p,
        }

    def _log_p(self) -> float:
        """log p by the network."""
        states = self._sources["starts"].states
        log_q = self.committor.log_q(states)[~self._in_sets(states)]
        return float(log_q.logsumexp(0)) - math.log(max(1, len(log_q)))

    def _explore(self, number: int) -> tuple[Findings, Findings]:
        hottest = min(self._hottest, max(policy.LEAST_HEAT, self._depth / policy.HOTTEST_DEPTH))
        heats = [hottest ** ((run + 1) / policy.HOT_RUNS) for run in range(policy.HOT_RUNS)]
        cold, hot, steps = self._explorer.explore(
            [1.0] * policy.COLD_RUNS + heats,
            replicas=self._replicas,
            depth=self._depth,
            length=self._length,
            seed=self.job.seed_for("explore", number),
            life=self._life,
        )
        self.steps += steps
        self.seconds += steps * self._explorer_seconds
        if cold.log_p > -math.inf:
            self._depth, self._length = -cold.log_p, max(cold.length, 1.0)
        # A field or a fluid melts long before log p has fallen in proportion to the heat.
        if self._depth > policy.HOTTEST_DEPTH:
            self._hottest = min(hot.easy_heat, hottest**policy.REHEATING)
        outlying = hot.branches + self._some(hot.frames, max(self._replicas, len(hot.branches)))
        found = {"branches": cold.branches, "frames": cold.frames, "hot": outlying}
        self._sources |= {name: some.to(self.options["device"]) for name, some in found.items()}
        return cold, hot

    def _choose_starts(self, sources: dict[str, Points], states: int) -> tuple[Points, Tensor]:
        """Equally many starts from each source, and which of them lie where true paths go."""
        chosen = sources.pop("starts")
        sources = {name: points for name, points in sources.items() if len(points)}
        central = [False] * len(chosen)
        for name, points in sources.items():
            size = -(-states // len(sources))
            order = torch.randperm(len(points), generator=self._generator, device="cpu")
            chosen += points[order[torch.arange(size, device="cpu") % len(points)]]
            central += [name in _CENTRAL] * size
        flags = torch.tensor(central, device=chosen.index.device)
        return chosen, flags if flags.any() else ~flags

    def _usable(self, points: Points) -> Points:
        if not len(points):
            return points
        points = self._some(points, self.states)
        logit = self.committor.logit(points.states, points.index)
        in_time = points.index < (self.problem.horizon or math.inf)
        return points[logit.isfinite() & in_time & ~self._in_sets(points.states)]

    def _in_sets(self, states: Tensor) -> Tensor:
        in_b = self.problem.in_b(states)
        return in_b if self.problem.in_a is None else in_b | self.problem.in_a(states)

    def _some(self, points: Points, most: int) -> Points:
        if len(points) <= most:
            return points
        return points[torch.randperm(len(points), generator=self._generator, device="cpu")[:most]]

    def _train(self, train: Callable[[int], None], number: int) -> None:
        """Call `train` with a seed, unless the job has done so before. All ranks get its result."""

        def trained() -> dict[str, Tensor]:
            train(self.job.seed_for("fit", number))
            return dict(self.committor.state_dict())

        self.committor.load_state_dict(self.job.remember("fit", trained))


def _errors(log_ratios: Tensor) -> tuple[float, float]:
    """The RMS error of the network over one burst, apart from noise, and a burst's variance."""
    ratios = log_ratios.nan_to_num(0).clamp(max=policy.WILD_LOG_RATIO).exp()
    variance = ratios.var(1)
    squares = (ratios.mean(1) - 1) ** 2 - variance / ratios.shape[1]
    return float(squares.mean().clamp(min=0).sqrt()), float(variance.mean())
