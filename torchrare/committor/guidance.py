"""Whether a committor can guide a dynamics, and how."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchrare.committor.rows import Points
from torchrare.engine import noise
from torchrare.methods.sampling.steering import Steering, logit_at, noise_slope
from torchrare.problems import Transition

LEAPING = Steering(tries=9)
_LEAP_SHARE = 0.02  # The mean share of q in leaps, from which they are worth their cost.


def suitable_steering(
    problem: Transition, committor: Callable[..., Tensor], points: Points
) -> Steering | None:
    """How to steer at `points`; None if most steps from them have no gradient in the noise."""
    if problem.dynamics.black_box:
        return None
    points = points[:: max(1, len(points) // 256)]
    states, index = points.states, points.index
    shape = LEAPING.noise_shape(problem.dynamics.noise_shape_for(tuple(states.shape[1:])))
    key = noise.run_keys(0, range(len(points)), states.device)
    draws = noise.normal(key, index.int(), shape, states.dtype)

    def step(g: Tensor) -> Tensor:
        return problem.dynamics.step_at(states, g, index).to(states.dtype)

    def log_q(moved: Tensor) -> Tensor:
        return logsigmoid(logit_at(committor, moved, index + 1))

    with torch.random.fork_rng(devices=[]):  # A step may draw numbers of its own.
        try:
            slope = noise_slope(lambda g: log_q(step(g)), draws[:, 0])[1]
        except RuntimeError:  # The step leaves torch, or has no derivative.
            return None
        if 2 * slope.reshape(len(states), -1).any(1).sum() <= len(states):
            return None
        ones = states.new_ones(len(states))
        leaps = LEAPING.draw(step, log_q, lambda _: ones == 0, draws, ones).leap_share
    assert leaps is not None
    return LEAPING if leaps.nanmean() > _LEAP_SHARE else Steering()
