"""How a committor is best used on a dynamics: how it guides, and how often splitting reads it."""

import math
from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import logsigmoid

from torchrare import policy
from torchrare.committor.points import Points
from torchrare.devices import borrowed_generators
from torchrare.engine import noise
from torchrare.methods.committors import logit_at
from torchrare.methods.sampling.guide import Guide, jumps
from torchrare.problems import Dynamics, Transition


def suitable_guide(
    problem: Transition, committor: Callable[..., Tensor], points: Points
) -> Guide | None:
    """The guide for paths through `points`, if any suits the step."""
    dynamics, leaping = problem.dynamics, Guide(policy.LEAPING_TRIES)
    if dynamics.black_box:
        return None
    points = _probed(points)
    states, index = points.states, points.index
    shape = dynamics.noise_shape_for(tuple(states.shape[1:]))
    if jumps(dynamics, states, index):
        is_small = math.prod(shape) <= policy.MOST_DRAWS_FOR_JUMPS
        return Guide(policy.JUMPING_TRIES, jumps=True) if is_small else None

    def step(g: Tensor) -> Tensor:
        return dynamics.step_at(states, g, index).to(states.dtype)

    def log_q(moved: Tensor) -> Tensor:
        return logsigmoid(logit_at(committor, moved, index + 1))

    draws, ones = _draws(points, leaping.noise_shape(shape)), states.new_ones(len(states))
    with borrowed_generators([states.device]):  # A step may draw numbers of its own.
        try:
            leaps = leaping.draw(step, log_q, lambda _: ones == 0, draws, ones).leap_share
        except RuntimeError:  # The committor leaves torch, or has no derivative.
            return None
    assert leaps is not None
    return leaping if leaps.nanmean() > policy.LEAP_SHARE else Guide()


def reading_period(
    dynamics: Dynamics, log_q: Callable[..., Tensor], points: Points, dearness: float
) -> int:
    """The steps between readings of a ξ that costs `dearness` steps, and gives about `log_q`.

    Over k steps, log q moves by a variance k s², and splitting's own variance grows by about that
    share. The work is 1 + dearness / k, so their product is least at k² = dearness / s².
    """
    if dynamics.black_box or dearness < policy.CHEAP_XI:
        return 1
    points = _probed(points)
    draws = _draws(points, dynamics.noise_shape_for(tuple(points.states.shape[1:])))
    with borrowed_generators([draws.device]):
        moved = dynamics.step_at(points.states, draws, points.index).to(draws.dtype)
    change = logit_at(log_q, moved, points.index + 1) - logit_at(log_q, points.states, points.index)
    variance = float(change[change.isfinite()].square().mean().nan_to_num(math.inf))
    longest = min(policy.LONGEST_PERIOD, policy.PERIOD_PER_DEARNESS * dearness)
    return max(1, int(min(longest, math.sqrt(dearness / max(variance, 1e-12)))))


def _probed(points: Points) -> Points:
    most = max(8, min(policy.PROBED_STATES, policy.PROBED_NUMBERS // points.states[0].numel()))
    return points[:: max(1, len(points) // most)]


def _draws(points: Points, shape: tuple[int, ...]) -> Tensor:
    key = noise.run_keys(0, range(len(points)), points.states.device)
    return noise.normal(key, points.index.int(), shape, points.states.dtype)
