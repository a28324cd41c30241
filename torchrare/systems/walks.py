"""Random walks, whose answers are the easiest to check."""

from torch import Tensor

from torchrare import checks as check
from torchrare.dynamics import MarkovChain, Overdamped
from torchrare.problems import FinalTime, Transition
from torchrare.systems.study import Study, View


def drifted_brownian(*, beta: float = 8.0, dt: float = 0.1) -> Study:
    """X' = X - dt + sqrt(2 dt / beta) G from 1: does it pass 1.9 before it falls below 0.1?"""
    problem = Transition(
        Overdamped(_position, beta=beta, dt=dt),
        start=[1.0],
        in_a=lambda x: x[:, 0] < 0.1,
        in_b=lambda x: x[:, 0] > 1.9,
    )
    return Study(problem, xi=_position, view=View(variables={"x": _position}, landscape=_position))


def gaussian_walk(*, steps: int = 15, above: float = 15.0) -> Study:
    """X' = X + G from 0: is it at least `above` after `steps` steps?

    The potential exp(alpha (X' - X)), with alpha = above / steps, tilts the mean step to the one
    that ends at the threshold.
    """
    walk = MarkovChain(lambda x, noise: x + noise)
    problem = FinalTime(walk, start=[0.0], steps=steps, score=_position, above=above)
    alpha = max(check.real("above", above), 0.0) / problem.steps

    def log_potential(previous: Tensor, x: Tensor) -> Tensor:
        return alpha * (x[:, 0] - previous[:, 0])

    return Study(problem, log_potential=log_potential, view=View(variables={"x": _position}))


def _position(x: Tensor) -> Tensor:
    return x[:, 0]
