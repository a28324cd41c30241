"""The Gaussian walk and its exact values, for the tests of the particle system."""

import math

from scipy import stats

import torchrare as tr

WALK = tr.MarkovChain(lambda x, noise: x + noise)
SCHEMES = ("multinomial", "systematic", "stratified", "residual")


def position(x):
    return x[:, 0]


def walk(steps=15, above=15.0, **changes):
    fields = {"start": [0.0], "steps": steps, "score": position, "above": above}
    return tr.FinalTime(WALK, **fields | changes)


def tail(steps=15, above=15.0):
    return stats.norm.sf(above / math.sqrt(steps))


def increment(alpha=1.0):
    return lambda previous, x: alpha * (x[:, 0] - previous[:, 0])
