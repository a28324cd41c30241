"""Whether a committor can guide a dynamics, and with how many draws of noise for each step."""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import logsigmoid

from torchrare import policy
from torchrare.committor.points import Points
from torchrare.devices import borrowed_generators
from torchrare.engine import noise
from torchrare.methods.committors import logit_at
from torchrare.methods.sampling.guide import Guide, noise_slope
from torchrare.problems import Transition


def suitable_tries(problem: Transition, committor: Callable[..., Tensor], points: Points) -> int:
    """The `tries` for guiding at `points`; 0 if most steps have no gradient in the noise."""
    leaping = Guide(policy.LEAPING_TRIES)
    if problem.dynamics.black_box:
        return 0
    points = points[:: max(1, len(points) // policy.PROBED_STATES)]
    states, index = points.states, points.index
    shape = leaping.noise_shape(problem.dynamics.noise_shape_for(tuple(states.shape[1:])))
    key = noise.run_keys(0, range(len(points)), states.device)
    draws = noise.normal(key, index.int(), shape, states.dtype)

    def step(g: Tensor) -> Tensor:
        return problem.dynamics.step_at(states, g, index).to(states.dtype)

    def log_q(moved: Tensor) -> Tensor:
        return logsigmoid(logit_at(committor, moved, index + 1))

    with borrowed_generators([states.device]):  # A step may draw numbers of its own.
        try:
            slope = noise_slope(lambda g: log_q(step(g)), draws[:, 0])[1]
        except RuntimeError:  # The step leaves torch, or has no derivative.
            return 0
        if 2 * slope.reshape(len(states), -1).any(1).sum() <= len(states):
            return 0
        ones = states.new_ones(len(states))
        leaps = leaping.draw(step, log_q, lambda _: ones == 0, draws, ones).leap_share
    assert leaps is not None
    return leaping.tries if leaps.nanmean() > policy.LEAP_SHARE else 1
