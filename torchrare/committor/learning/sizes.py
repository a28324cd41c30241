"""How large the parts of a round of learning are, and what they cost. Prices are nominal."""

import math

from torch import Tensor

from torchrare import policy
from torchrare.committor.bursts import lag_for
from torchrare.committor.learning.scales import Scales
from torchrare.engine import memory
from torchrare.jobs import Job
from torchrare.methods.options import to_fill
from torchrare.problems import Transition

_RUNS = policy.COLD_RUNS + policy.HOT_RUNS


def default_states(job: Job, problem: Transition, example: Tensor) -> int:
    """The most starts of bursts in a round."""
    wanted = policy.STATES_IF_BLACK_BOX
    if not problem.dynamics.black_box:
        growth = policy.LEARNING_FILL, policy.BURSTS_PER_STATE
        wanted = to_fill(job, example.device, policy.STATES, *growth)
    return max(policy.FEWEST_STATES, min(wanted, policy.STATE_BYTES // memory.row_bytes(example)))


def explorers(states: int) -> int:
    """The replicas of an exploring run, for a round that takes so many `states`."""
    return max(policy.FEWEST_EXPLORERS, states // policy.STATES_PER_EXPLORER)


def round_seconds(problem: Transition, allowance: float, seconds: float | None) -> float:
    """The price that the steps of a round keep to, for an `allowance` and a budget of time."""
    if problem.dynamics.black_box:  # Its prices are not on the scale of time.
        return allowance / policy.USUAL_ROUNDS
    return min(policy.DEAREST_ROUND, min(allowance, seconds or math.inf) / policy.USUAL_ROUNDS)


def exploration(scales: Scales, states: int, steps: float) -> tuple[int, float]:
    """The replicas of a run, and the life of a path, for an exploration of about `steps`."""
    affordable = steps / _RUNS / max(scales.climb, 1.0)
    if affordable >= policy.FEWEST_EXPLORERS:
        return int(min(explorers(states), affordable)), math.inf
    clones = _RUNS * policy.FEWEST_EXPLORERS * (1 + scales.depth)
    life = max(policy.SHORTEST_LIFE, steps / clones)
    return policy.FEWEST_EXPLORERS, life if life < scales.length else math.inf


def bursts(states: int, lag: int, steps: float) -> tuple[int, int]:
    """At most `states` and `lag`, for bursts of about `steps` in all. The states shrink first."""
    each = steps / policy.BURSTS_PER_STATE
    states = int(min(states, max(policy.STATES_IF_DEAR, each / lag)))
    return states, int(min(lag, max(policy.LAG_IF_DEAR, each / states)))


def fit_seconds(states: int) -> float:
    """The price of a round's fit."""
    return policy.FIT_SECONDS_PER_STATE * states


def learning_seconds(scales: Scales, step: float, states: int | None) -> float:
    """The price of learning with so many `states` in a round, or with the least that is of use.

    A plain step costs `step`. The network is not yet known, so it is given a typical price.
    """
    replicas, climb, lag = explorers(states or 0), scales.climb, lag_for(scales.length)
    if states is None:
        life, (states, lag) = exploration(scales, 0, 0)[1], bursts(policy.STATES, lag, 0)
        climb = min(climb, life * (1 + scales.depth))
    exploring, bursting = _RUNS * replicas * climb, states * policy.BURSTS_PER_STATE * lag
    steps = step * (2 * exploring + policy.BURST_DEARNESS * bursting)
    return policy.COMPILING_SECONDS + policy.USUAL_ROUNDS * (steps + fit_seconds(states))
