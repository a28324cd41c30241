"""The first splitting runs on a problem, which measure its scales."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrare import policy
from torchrare.closeness import closeness
from torchrare.committor.learning.exploration import Explorer
from torchrare.devices import repeatable, uncompiled
from torchrare.engine import noise
from torchrare.engine.process import Process
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Job
from torchrare.methods.splitting.ams import ams
from torchrare.problems import Transition
from torchrare.results.estimates import Estimate

_PROBED_INDICES = (1, 2, 3, 7, 20, 53, 150, 1009, 10007)


@dataclass(frozen=True)
class Scales:
    """Rough sizes of a problem.

    Attributes:
        depth: -log p.
        length: The steps in a reactive path.
        climb: The steps that AMS takes for each of its replicas.
        steps: Those that finding all this took.
    """

    depth: float
    length: float
    climb: float
    steps: int = 0

    @staticmethod
    def of(result: Estimate, replicas: int, dt: float) -> "Scales":
        """From AMS that reached B, with `replicas` in all its runs together."""
        length = max(result.observables["duration"].value / dt, 1.0)
        return Scales(-result.log_value, length, result.steps / replicas)


def first_xi(problem: Transition, xi: Callable[..., Tensor] | None) -> Callable[..., Tensor]:
    """`xi`, or else the closeness to B."""
    return closeness(problem.in_b) if xi is None else xi


def measure_scales(
    job: Job,
    problem: Transition,
    xi: Callable[..., Tensor] | None,
    replicas: int,
    max_steps: int,
    options: dict[str, Any],
) -> Scales:
    """Reach B by splitting, or else with more replicas and louder noise."""
    guess, kill = first_xi(problem, xi), replicas // policy.EXPLORING_KILL
    sizes: dict[str, Any] = {"replicas": replicas, "kill": kill, "runs": policy.FIRST_RUNS}
    seed = job.seed_for("scales")
    result = ams(problem, guess, **sizes, max_steps=max_steps, seed=seed, **options)
    if not (steps := result.steps):
        raise TorchrareError(
            "Every start lies in A or in B, so no path moves and there is nothing to learn "
            "from. Start just outside A."
        )
    if result.log_value > -math.inf:
        scales = Scales.of(result, replicas * policy.FIRST_RUNS, problem.dynamics.dt)
        return replace(scales, steps=steps)
    explorer, replicas = Explorer(job, problem, guess, options), policy.RESCUE_REPLICAS * replicas
    for heat in policy.RESCUE_HEATS:
        _, hot, spent = explorer.explore(
            [heat] * policy.FIRST_RUNS,
            replicas=replicas,
            depth=policy.RESCUE_DEPTH,
            length=policy.RESCUE_LENGTH,
            seed=job.seed_for("scales", heat),
        )
        steps += spent
        if hot.log_p > -math.inf:
            climb = heat * spent / (replicas * policy.FIRST_RUNS)
            return Scales(-hot.log_p * heat, hot.length, climb, steps)
    remedy = "Give xi, a function that rises" if xi is None else "Give a xi that rises all the way"
    raise TorchrareError(
        f"No splitting run reached B in {steps:.2g} steps, even with louder noise, so there is "
        f"nothing to learn from. Check that B can be reached. {remedy} from A to B."
    )


def depends_on_time(problem: Transition, device: torch.device) -> bool:
    """Whether the committor does: with a horizon, or if the step reads its index."""
    if problem.horizon is not None or problem.dynamics.black_box:
        return problem.horizon is not None
    states = draw_starts(problem.start, 8, 0, range(1), device)
    clock = torch.zeros(len(states), dtype=torch.int32, device=device)
    shape = problem.dynamics.noise_shape_for(tuple(states.shape[1:]))
    draws = noise.normal(noise.run_keys(0, range(len(states)), device), clock, shape, states.dtype)

    def step(index: int) -> Tensor:
        with repeatable(device):  # A step may draw numbers of its own.
            return Process(problem.dynamics).step(states, draws, draws, clock + index)[0]

    first = step(0)
    try:
        if all(torch.equal(first, step(index)) for index in _PROBED_INDICES):
            return False
    except IndexError:  # It reads a table of its own.
        return True
    # A kernel from outside torch may round differently each time, whatever torch is told.
    with repeatable(device), uncompiled(), _Reads(clock.long()) as reads:
        problem.dynamics.step_at(states, draws, reads.tensor)
    return reads.seen


class _Reads(TorchFunctionMode):
    """Notes whether any operation is given `tensor`."""

    def __init__(self, tensor: Tensor) -> None:
        super().__init__()
        self.tensor, self.seen = tensor, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.seen |= self._is_in([args, list((kwargs or {}).values())])
        return func(*args, **(kwargs or {}))

    def _is_in(self, value: Any) -> bool:
        is_nested = isinstance(value, list | tuple)
        return any(map(self._is_in, value)) if is_nested else value is self.tensor
