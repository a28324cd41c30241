"""Two queues in a row, the standard test of splitting on a chain that jumps."""

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.dynamics import MarkovChain
from torchrare.problems import Transition
from torchrare.systems.study import Study, View


def tandem_queue(*, capacity: int = 50, first: float = 4.5, second: float = 4.5) -> Study:
    """From one customer, do the two queues together hold `capacity` before both are empty?

    Customers arrive at rate 1, and are served at the rate `first` and then at the rate `second`.
    A state is the two lengths, and a step is one arrival or one service. xi is their sum, which
    is known to be a poor choice when the rates are equal (Glasserman et al., 1999).
    """
    capacity = check.count("capacity", capacity, least=2)
    first, second = check.positive("first", first), check.positive("second", second)

    def step(queues: Tensor, noise: Tensor) -> Tensor:
        passing, leaving = first * (queues[:, 0] > 0), second * (queues[:, 1] > 0)
        draw = torch.special.ndtr(noise[:, 0]) * (1 + passing + leaving)
        arrives = draw >= passing + leaving
        leaves = draw < leaving
        passes = (~arrives & ~leaves).to(queues.dtype)
        return queues + torch.stack([1.0 * arrives - passes, passes - 1.0 * leaves], 1)

    problem = Transition(
        MarkovChain(step, noise_shape=1),
        start=[1.0, 0.0],
        in_a=lambda queues: _total(queues) <= 0,
        in_b=lambda queues: _total(queues) >= capacity,
    )
    variables = {"first queue": lambda x: x[:, 0], "second queue": lambda x: x[:, 1]}
    return Study(problem, xi=_total, view=View(variables=variables))


def _total(queues: Tensor) -> Tensor:
    return queues.sum(1)
