"""Problems and committors that the tests share. Each is made once."""

from functools import cache

import torch

import torchrare as tr


def position(x):
    return x[:, 0]


@cache
def well(beta=5.0):
    """A double well with short paths."""
    return tr.systems.double_well(beta=beta, dt=0.01).problem


@cache
def exact(beta=5.0):
    return tr.exact.solve(well(beta))


@cache
def learned():
    return tr.learn_committor(well(), position, states=512, hidden=(12, 12))


def grid(low=-0.85, high=0.85, size=69):
    return torch.linspace(low, high, size)[:, None]


def rms(errors):
    return float(errors.detach().square().mean().sqrt())


QUICK = {"states": 256, "hidden": (8, 8), "rounds": 4}
