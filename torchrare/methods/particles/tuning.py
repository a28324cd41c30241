"""The default potential of `ips`, and the pilot that tunes it.

At step p, let z be the normal score of V(X_p): its rank in its own law, read as a standard normal
quantile. It is the same for every increasing transformation of V. The product of the potentials
up to step p is

    (1 - f) exp(α_p z) / E exp(α_p z) + f,      α_p = E[z | V(X_M) >= a].

The first term moves z to where the paths of the event pass. On a Gaussian walk it is the increment
potential, and on a chain that forgets its past it selects only near the end. The second keeps a
share f of the particles unselected, for events that come from one late jump.

The pilot reaches a through a ladder of easier thresholds, as the cross-entropy method does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy
import torch
from torch import Tensor

from torchrare.engine import memory
from torchrare.engine.noise import derive_seed
from torchrare.jobs import Job
from torchrare.methods.particles.system import (
    ParticleSystem,
    Selection,
    checked_scores,
    raise_fault,
)
from torchrare.storage.codec import stored_as

_UNSELECTED = 0.1  # The share f.
_ELITE = 0.04  # The share of the particles that sets the next threshold.
_ROUNDS_AT_TARGET, _MOST_ROUNDS, _MOST_STALLS = 2, 60, 4
_EVEN_CHANCES = 96
# Knots lie at these quantiles of the particles. Later rounds add only the upper ones.
_KNOTS = np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in np.arange(-3.0, 3.3, 0.4)])
_UPPER_KNOTS = _KNOTS[_KNOTS > 0.3]


@dataclass(eq=False)
class _Tilt:
    """The product of the potentials at one step. z is piecewise linear in `sign` times V."""

    sign: float = 1.0
    knots: np.ndarray = field(default_factory=lambda: np.empty(0))
    normal_scores: np.ndarray = field(default_factory=lambda: np.empty(0))
    strength: float = 0.0
    log_mean: float = 0.0

    def z(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(self.sign * scores, self.knots, self.normal_scores)

    def learn_law(self, scores: np.ndarray, log_weights: np.ndarray) -> None:
        """Renew the knots in the range that these weighted particles cover well."""
        order = np.argsort(self.sign * scores)
        values = self.sign * scores[order]
        log_tail = np.append(np.logaddexp.accumulate(log_weights[order][::-1])[::-1], -np.inf)
        quantiles = _UPPER_KNOTS if len(self.knots) else _KNOTS
        knots = np.unique(values[(quantiles * len(values)).astype(int)])
        # Ties count for half, which suits scores that take few values.
        sides = [log_tail[np.searchsorted(values, knots, side)] for side in ("left", "right")]
        middle = np.minimum(np.logaddexp(*sides) - math.log(2), -1e-3)
        kept = self.knots < knots[0]
        self.knots = np.append(self.knots[kept], knots)
        normal_scores = np.append(self.normal_scores[kept], -scipy.special.ndtri_exp(middle))
        self.normal_scores = np.minimum.accumulate(normal_scores[::-1])[::-1]

    def table(self) -> Tensor:
        """The knots, and the intercept and slope of the first term's logarithm before each."""
        logs = self.strength * self.normal_scores - self.log_mean + math.log1p(-_UNSELECTED)
        slopes = np.append(np.diff(logs) / np.diff(self.knots), 0)
        return torch.from_numpy(np.stack([self.knots, logs, slopes]))


@stored_as("TunedPotential")
@dataclass(eq=False)
class TunedPotential:
    """The outcome of a pilot.

    Attributes:
        chances: The steps at which it selects.
        signs, strengths, tables: For each of them, the sign of V, α_p, and `_Tilt.table`.
        steps: The cost of the pilot.
        level: The highest threshold that the pilot reached.
    """

    chances: list[int]
    signs: list[float]
    strengths: list[float]
    tables: list[Tensor]
    steps: int
    level: float

    def twist(self, device: torch.device) -> Callable[[int, Tensor], Tensor]:
        """The `Selection.twist` for scores on `device`."""
        return replace(self, tables=[table.to(device) for table in self.tables])._log_product

    def _log_product(self, step: int, scores: Tensor) -> Tensor:
        at = self.chances.index(step)
        sign, (knots, logs, slopes) = self.signs[at], self.tables[at]
        values = (sign * scores.double()).clamp_(knots[0], knots[-1])
        piece = torch.searchsorted(knots[1:], values, right=True)
        tilt = torch.addcmul(logs[piece], slopes[piece], values - knots[piece])
        return torch.logaddexp(tilt, tilt.new_full((), math.log(_UNSELECTED)))


def selection_steps(steps: int, every: int) -> list[int]:
    """Multiples of `every`, spread over the whole path and closer together near its end."""
    last = (steps - 1) // every
    spread = np.linspace(0, last, _EVEN_CHANCES + 1)[1:]
    closing = last + 1 - 1.2 ** np.arange(math.log(max(last, 1), 1.2))
    return [int(p) * every for p in np.unique(np.append(spread, closing).round()) if p > 0]


def tune(pilot: ParticleSystem, job: Job) -> TunedPotential:
    """Tune the potential at `pilot.selection.steps`, by one run of `pilot` in each round."""
    remedy = "Use fewer replicas, or give a log_potential."
    memory.require(pilot.bytes_per_run, pilot.engine.device, "The pilot", remedy)
    chances, above = pilot.selection.steps, pilot.problem.above
    tilts = [_Tilt() for _ in chances]
    potential: TunedPotential | None = None
    best, log_reached, stalls, arrivals = -math.inf, math.inf, 0, 0
    for round_ in range(_MOST_ROUNDS):
        job.report("ips: tuning the potential", round_ / (round_ + 4))
        twist = None if potential is None else potential.twist(pilot.engine.device)
        selection = Selection(chances, "systematic", 0.8, twist)
        seed = derive_seed(pilot.seed, round_)
        run = partial(_history, replace(pilot, selection=selection, seed=seed))
        scores, log_weights, parents = (column.numpy() for column in job.remember("round", run))
        # Where the last step decides, selection cannot lift many particles: ask fewer of it.
        level = min(above, _next_level(scores[-1], _ELITE / 2.5**stalls, best))
        elite = np.flatnonzero(scores[-1] >= level)
        log_tail = scipy.special.logsumexp(log_weights[-1, elite])
        shares = np.exp(log_weights[-1, elite] - log_tail)
        arrivals += level >= above
        stalls += level < above and (level <= best or log_tail > log_reached - 1)
        best, log_reached = max(best, level), log_tail
        for at in reversed(range(len(chances))):
            tilt, elite = tilts[at], parents[at, elite]
            if round_ == 0 and np.mean(scores[at, elite] < np.median(scores[at])) > 0.6:
                tilt.sign = -1.0  # The chain oscillates: a low score now leads to a high one.
            tilt.learn_law(scores[at], log_weights[at])
            z = tilt.z(scores[at])
            # Rounds at the target are averaged, since few ancestors remain at early steps.
            tilt.strength += (max(0.0, shares @ z[elite]) - tilt.strength) / max(1, arrivals)
            tilt.log_mean = scipy.special.logsumexp(log_weights[at] + tilt.strength * z)
        potential = TunedPotential(
            list(chances),
            signs=[tilt.sign for tilt in tilts],
            strengths=[float(tilt.sign * tilt.strength) for tilt in tilts],
            tables=[tilt.table() for tilt in tilts],
            steps=(round_ + 1) * pilot.replicas * pilot.problem.steps,
            level=best,
        )
        if arrivals == _ROUNDS_AT_TARGET or stalls == _MOST_STALLS:
            break
    assert potential is not None
    return potential


def _history(particles: ParticleSystem) -> list[Tensor]:
    """One run's scores and log weights before each selection and at the end, and its parents."""
    generation, problem = particles.start(range(1)), particles.problem
    replicas = generation.replicas
    rows = replicas.origin.clone()
    scores, log_weights, parents = [], [], []
    for step in (*particles.selection.steps, problem.steps):
        particles.mutate_in_slices(generation, step)
        raise_fault(generation)
        scores.append(checked_scores(problem, generation).double().clamp(-1e300, 1e300))
        log_weights.append(generation.log_weights()[0])
        if step < problem.steps:
            replicas.origin = rows.clone()
            particles.select(generation)
            parents.append(replicas.origin)
    return [torch.stack(column).cpu() for column in (scores, log_weights, parents)]


def _next_level(scores: np.ndarray, share: float, reached: float) -> float:
    """The score that `share` of the particles reach; or, if that is `reached`, the next one."""
    level = float(np.quantile(scores, 1 - share, method="lower"))
    higher = scores[scores > level]
    return float(higher.min()) if level == reached and len(higher) else level
