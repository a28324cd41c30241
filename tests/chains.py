"""Small problems with exact answers."""

import torch

import torchrare as tr

BROWNIAN_P = {1: 0.238728, 8: 3.59659e-4, 24: 1.20315e-10}


def position(x):
    return x[:, 0]


def brownian(beta=1, start=(1.0,)):
    """X' = X - dt + sqrt(2 dt / beta) G, between 0.1 and 1.9."""
    dynamics = tr.Overdamped(position, beta=beta, dt=0.1)
    return tr.Transition(dynamics, start, lambda x: x[:, 0] < 0.1, lambda x: x[:, 0] > 1.9)


def lattice(top=8, up=0.3):
    """A gambler's ruin from 1, and its probability of reaching `top` before 0."""
    threshold = float(torch.special.ndtri(torch.tensor(up, device="cpu")))
    walk = tr.MarkovChain(lambda x, g: x + torch.where(g < threshold, 1.0, -1.0))
    odds = (1 - up) / up
    problem = tr.Transition(walk, [1], lambda x: x[:, 0] <= 0, lambda x: x[:, 0] >= top)
    return problem, (odds - 1) / (odds**top - 1)


def ideal(depth):
    """A chain on which AMS is ideal, with p = exp(-depth).

    The state is a climb and a flag. The climb goes up in tiny exponential steps and dies at unit
    rate, so its maximum is memoryless and almost never ties.
    """
    rate = 1000.0

    def step(x, g):
        exponential = -torch.special.ndtr(g).log()
        rise, life = exponential[:, 0] / rate, exponential[:, 1]
        return torch.stack([x[:, 0] + rise, (life < rise).to(x.dtype)], 1)

    start = torch.zeros(2, dtype=torch.float64)
    return tr.Transition(
        tr.MarkovChain(step),
        start,
        lambda x: x[:, 1] > 0,
        lambda x: (x[:, 0] > depth) & (x[:, 1] == 0),
    )
