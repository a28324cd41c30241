"""One round of learning: explore with the committor, run bursts, measure the error, and fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrare.committor.bursts import Bursts, lag_for, open_bursts, run_bursts
from torchrare.committor.learning.exploration import Findings, explore
from torchrare.committor.learning.fitting import BurstExamples, Examples, Guesses, fit, fit_guesses
from torchrare.committor.learning.scouting import Scales
from torchrare.committor.network import Committor
from torchrare.committor.rows import Points
from torchrare.engine.starts import draw_starts
from torchrare.jobs import Job
from torchrare.problems import Transition

_COLD_RUNS, _HOT_RUNS = 10, 6
_ROUNDS_KEPT = 4
# The share of a round's starts that each source gives. The first two are where answers are made.
_SHARES = {"branches": 0.3, "frames": 0.18, "hot": 0.2, "ends": 0.2, "earlier": 0.1, "starts": 0.02}
_OUTLYING_WEIGHT = 0.3
_OVERSHOOT, _LEVELS_WEIGHT = 3.0, 0.1


@dataclass(eq=False)
class Learner:
    """All that learning carries from one round to the next.

    Attributes:
        states: The number of starts of bursts in a round.
        replicas: The size of an exploring run.
    """

    job: Job
    problem: Transition
    scales: Scales
    states: int
    replicas: int
    options: dict[str, Any]
    committor: Committor = field(init=False)
    steps: int = field(init=False)

    def __post_init__(self) -> None:
        self.steps = self.scales.steps
        self._depth, self._length = self.scales.depth, self.scales.length
        self._generator = torch.Generator().manual_seed(self.job.seed_for("choices"))
        self._examples: list[Examples] = []
        self._sources: dict[str, Points] = {}
        self._count = 8
        self._highest_log_p = -math.inf

    def begin(self, xi: Callable[..., Tensor], make: Callable[[Points], Committor]) -> None:
        """Explore with `xi`, and fit a new committor to what the levels say of q."""
        cold, hot = self._explore(xi, 0)
        device = self.options["device"]
        starts = draw_starts(self.problem.start, 64, self.job.seed_for("starts"), range(1), device)
        found = Points.at_start(starts)
        self._sources["starts"] = found
        for name in ("branches", "frames", "hot"):
            found += self._some(self._sources[name], self.states // 2)
        self._sources["earlier"] = found
        self.committor = make(found)

        self._note_levels(cold if cold.log_p > -math.inf else hot)
        self._train(partial(fit_guesses, self.committor, *self._levels), 0)

    def round(self, number: int) -> dict[str, float]:
        """Learn for one round, and return what it adds to the history."""
        committor = self.committor
        cold, _ = self._explore(committor, number)
        if cold.log_p > -math.inf:
            self._note_levels(cold)
        starts, central = self._choose_starts()
        bursts, steps = run_bursts(
            self.job,
            open_bursts(
                self.problem, committor, starts[central], self.options, guided_on=self._backend
            ),
            starts,
            count=self._count,
            lag=lag_for(self._length),
            seed=self.job.seed_for("bursts", number),
        )
        self.steps += steps
        examples = BurstExamples(committor, bursts, torch.where(central, 1.0, _OUTLYING_WEIGHT))
        residual, variance = _errors(examples.log_ratios[central])
        examples.weights /= 0.01 + residual**2 / 4 + variance / self._count
        self._count = 8 if variance < 0.6 else 16 if variance < 1.0 else 32
        self._examples = [*self._examples, examples][-_ROUNDS_KEPT:]
        self._sources["ends"] = self._ends(bursts, examples.log_ratios)
        self._sources["earlier"] += starts[::4]

        probed = starts[central]
        before = committor.log_q(probed.states, probed.index)
        fitted = list(self._examples)
        # Where bursts end beyond the data, a value that is too high spreads to all that lies
        # below, and only A drains it. Until then, the levels of splitting hold the network down.
        if self._log_p() > self._highest_log_p + _OVERSHOOT:
            weight = _LEVELS_WEIGHT * sum(float(part.weights.sum()) for part in fitted)
            fitted.append(Guesses(committor, *self._levels, weight))
        self._train(partial(fit, committor, fitted), number)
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

    def _note_levels(self, found: Findings) -> None:
        """Keep what these runs say of log q, at the starts and at their branch points."""
        starts = self._sources["starts"]
        log_q = torch.cat([found.log_q.new_full((len(starts),), -self._depth), found.log_q])
        log_q = torch.where(log_q.isfinite(), log_q.clamp(min=-1.5 * self._depth - 3), log_q)
        self._levels = (starts + found.branches.to(starts.states.device), log_q)
        self._highest_log_p = max(self._highest_log_p, -self._depth)

    def _explore(self, xi: Callable[..., Tensor], number: int) -> tuple[Findings, Findings]:
        # At the greatest heat the event is hardly rare, and every channel is in use.
        hottest = max(2.0, self._depth / 4)
        heats = [hottest ** ((run + 1) / _HOT_RUNS) for run in range(_HOT_RUNS)]
        cold, hot, steps, self._backend = explore(
            self.job,
            self.problem,
            xi,
            [1.0] * _COLD_RUNS + heats,
            replicas=self.replicas,
            depth=self._depth,
            length=self._length,
            seed=self.job.seed_for("explore", number),
            options=self.options,
        )
        self.steps += steps
        outlying = hot.branches + self._some(hot.frames, max(256, len(hot.branches)))
        found = {"branches": cold.branches, "frames": cold.frames, "hot": outlying}
        if cold.log_p == -math.inf and number:
            # The network led them astray. Train where they went, but keep the last way through.
            found = {"hot": outlying + cold.branches}
        elif cold.log_p > -math.inf:
            self._depth = -cold.log_p
            self._length = math.sqrt(self._length * max(cold.length, 1.0))
        self._sources |= {name: some.to(self.options["device"]) for name, some in found.items()}
        return cold, hot

    def _choose_starts(self) -> tuple[Points, Tensor]:
        """Starts from every source, and which of them lie where the true paths go."""
        sources = {name: self._usable(points) for name, points in self._sources.items()}
        sources = {name: points for name, points in sources.items() if len(points)}
        total = sum(_SHARES[name] for name in sources)
        chosen, central = self._sources["earlier"][:0], []
        for name, points in sources.items():
            size = math.ceil(self.states * _SHARES[name] / total)
            # Crowded levels of q give way to thin ones, such as those near B.
            logit = self.committor.logit(points.states, points.index)
            _, level, counts = logit.floor().cpu().unique(return_inverse=True, return_counts=True)
            chosen += points[self._draw(counts[level] ** -0.5, size)]
            central += [name in ("branches", "frames")] * size
        flags = torch.tensor(central, device=chosen.index.device)
        return chosen, flags if flags.any() else ~flags

    def _usable(self, points: Points) -> Points:
        if not len(points):
            return points
        points = self._some(points, 4 * self.states)
        logit = self.committor.logit(points.states, points.index)
        in_time = points.index < (self.problem.horizon or math.inf)
        return points[logit.isfinite() & in_time & ~self._in_sets(points.states)]

    def _in_sets(self, states: Tensor) -> Tensor:
        in_b = self.problem.in_b(states)
        return in_b if self.problem.in_a is None else in_b | self.problem.in_a(states)

    def _ends(self, bursts: Bursts, log_ratios: Tensor) -> Points:
        """The ends that targets lean on. An error there is mended only if bursts start there."""
        reliance = log_ratios.clamp(max=1).exp().nan_to_num(0) + 0.1
        return bursts.end_points()[self._draw(reliance.flatten(), 2 * self.states)]

    def _some(self, points: Points, most: int) -> Points:
        if len(points) <= most:
            return points
        return points[torch.randperm(len(points), generator=self._generator, device="cpu")[:most]]

    def _draw(self, weights: Tensor, size: int) -> Tensor:
        again = len(weights) < 2 * size
        return torch.multinomial(weights.cpu(), size, again, generator=self._generator)

    def _train(self, train: Callable[[int], None], number: int) -> None:
        """Call `train` with a seed, unless the job has done so before. All ranks get its result."""

        def trained() -> dict[str, Tensor]:
            train(self.job.seed_for("fit", number))
            return dict(self.committor.state_dict())

        self.committor.load_state_dict(self.job.remember("fit", trained))


def _errors(log_ratios: Tensor) -> tuple[float, float]:
    """The RMS error of the network over one burst, apart from noise, and a burst's variance."""
    ratios = log_ratios.nan_to_num(0).clamp(max=3).exp()
    variance = ratios.var(1)
    squares = (ratios.mean(1) - 1) ** 2 - variance / ratios.shape[1]
    return float(squares.clamp(max=2).mean().clamp(min=0).sqrt()), float(variance.mean())
