"""Tests a committor against the outcomes of paths shot from chosen states."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import policy
from torchrare.committor.bursts import shoot
from torchrare.committor.learning.exploration import Explorer
from torchrare.committor.learning.scales import measure_scales
from torchrare.committor.points import Points
from torchrare.engine.process import DEFAULT_MAX_STEPS, HIT
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Job
from torchrare.methods.committors import logit_at
from torchrare.methods.options import Options
from torchrare.methods.reactive import transition_process
from torchrare.problems import Transition
from torchrare.progress import Progress
from torchrare.results.estimates import from_hits


@dataclass(frozen=True, eq=False, repr=False)
class Shooting:
    """Predicted against observed committor. Tensors are on the CPU, with a row for each state.

    Attributes:
        states, index: Where the shots began, and at which step.
        predicted: q by the committor, float64.
        hits: How many of each state's `shots` reached B before A.
        steps: The cost.
    """

    states: Tensor
    index: Tensor
    predicted: Tensor
    hits: Tensor
    shots: int
    steps: int

    @property
    def observed(self) -> Tensor:
        """The share of shots that hit."""
        return self.hits.double() / self.shots

    @property
    def std_error(self) -> Tensor:
        """The standard error of `observed`. It stays above 0 when all shots agree."""
        share = (self.hits.double() + 0.5) / (self.shots + 1)
        return (share * (1 - share) / self.shots).sqrt()

    @property
    def rms_error(self) -> float:
        """The RMS error of the predictions, with the noise of the shots taken out."""
        noise = self.observed * (1 - self.observed) / (self.shots - 1)
        return math.sqrt(max(0.0, float(((self.predicted - self.observed) ** 2 - noise).mean())))

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The low and high ends of Clopper and Pearson's interval for each state's true q."""
        ends = [
            from_hits(n, self.shots, method="shooting").interval(level) for n in self.hits.tolist()
        ]
        low, high = self.predicted.new_tensor(ends).unbind(1)
        return low, high

    def __repr__(self) -> str:
        low, high = self.interval()
        inside = int(((low <= self.predicted) & (self.predicted <= high)).sum())
        return (
            f"Shooting({len(self.hits)} states, {self.shots} shots each: RMS error of q "
            f"{self.rms_error:.3f}, {inside} predictions inside their 95% interval)"
        )


def validate_by_shooting(
    problem: Transition,
    committor: Callable[..., Tensor],
    states: Any = 32,
    *,
    shots: int = 256,
    max_steps: int = DEFAULT_MAX_STEPS,
    seed: int | None = 0,
    device: Any = None,
    backend: str = "auto",
    compile: bool = False,
    progress: Progress = False,
) -> Shooting:
    """Compare a committor with the share of plain paths, from some states, that reach B before A.

    Args:
        problem: The transition.
        committor: A `Committor`, or any function that gives the logit of q.
        states: The states to shoot from, (n, *shape), at step 0; or how many to pick from
            splitting runs, with predictions spread evenly between 0 and 1.
        shots: The number of paths from each state.

    The other arguments are those of `ams`.
    """
    check.function("committor", committor)
    process = transition_process(problem, "validate_by_shooting", max_steps)
    shots = check.count("shots", shots, least=2)
    shared = Options.of(locals())
    options = shared.placement
    with shared.job("validate_by_shooting", {}, {"shots": shots}) as job:
        if isinstance(states, int):
            count = check.count("states", states)
            points, steps = _spread(job, problem, committor, count, max_steps, options)
        else:
            points, steps = _given(problem, states, options["device"]), 0
        engine = shared.engine(process)
        table = shoot(job, engine, points.states, points.index, shots, job.seed_for("shots"))
        return Shooting(
            states=points.states.cpu(),
            index=points.index.cpu(),
            predicted=_predicted(committor, points),
            hits=(table["status"] == HIT).view(-1, shots).sum(1),
            shots=shots,
            steps=steps + int(table["clock"].sum() - shots * points.index.sum().cpu()),
        )


def _given(problem: Transition, states: Any, device: torch.device) -> Points:
    like = draw_starts(problem.start, 1, 0, range(1), device)
    states = check.numbers_tensor("states", states).to(like)
    if states.dim() != like.dim() or states.shape[1:] != like.shape[1:] or not len(states):
        raise TorchrareError(
            f"states has shape {tuple(states.shape)}, but must be a batch of this problem's "
            f"states, whose own shape is {tuple(like.shape[1:])}; or a number of states to pick."
        )
    return Points.at_start(states)


def _spread(
    job: Job,
    problem: Transition,
    committor: Callable[..., Tensor],
    count: int,
    max_steps: int,
    options: dict[str, Any],
) -> tuple[Points, int]:
    """The states of splitting runs whose predictions are nearest to an even grid."""
    scales = measure_scales(job, problem, committor, policy.SHOOTING_EXPLORERS, max_steps, options)
    found, _, steps = Explorer(job, problem, committor, options).explore(
        [1.0] * policy.COLD_RUNS,
        replicas=policy.SHOOTING_EXPLORERS,
        depth=scales.depth,
        length=scales.length,
        seed=job.seed_for("states"),
    )
    starts = draw_starts(problem.start, 1, 0, range(1), options["device"])
    points = Points.at_start(starts) + (found.branches + found.frames).to(starts.device)
    points = points[~problem.in_b(points.states)]  # A clone can be born there.
    grid = (torch.arange(count, device="cpu") + 0.5) / count
    nearest = (_predicted(committor, points) - grid[:, None]).abs().nan_to_num(2).argmin(1)
    return points[nearest], scales.steps + steps


def _predicted(committor: Callable[..., Tensor], points: Points) -> Tensor:
    return torch.sigmoid(logit_at(committor, points.states, points.index).cpu().double())
