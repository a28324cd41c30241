"""Hitting B within a horizon, by AMS."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import BACKENDS, assert_agrees
from walks import WALK, position

import torchrare as tr


def first_passages(mean_of, steps, low, high):
    """P(the first exit from (low, high) is upwards, at step k), for X' = mean_of(X, k) + G."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    nodes, weights = low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2
    x, mass, chances = np.zeros(1), np.ones(1), []
    for index in range(steps):
        mean = mean_of(x, index)
        chances.append(mass @ stats.norm.sf(high - mean))
        x, mass = nodes, weights * (stats.norm.pdf(nodes[:, None] - mean) @ mass)
    return np.array(chances)


@BACKENDS
def test_a_forced_chain_with_an_importance_function_of_time(backend):
    chain = tr.MarkovChain(lambda x, noise, i: 0.9 * x + 0.3 * torch.sin(i[:, None] / 3) + noise)
    problem = tr.Transition(chain, [0.0], in_b=lambda x: x[:, 0] >= 10, horizon=40)
    chances = first_passages(lambda x, i: 0.9 * x + 0.3 * math.sin(i / 3), 40, -25, 10)

    def xi(x, index):  # Infinite at the horizon, where no path can branch.
        return (x[:, 0] - 10) / (1 - 0.81 ** (40 - index)).sqrt()

    result = tr.ams(problem, xi, replicas=500, runs=32, backend=backend)
    assert_agrees(result, chances.sum(), precision=0.08)
    duration = chances @ np.arange(1, 41) / chances.sum()
    assert_agrees(result.observables["duration"], duration, precision=0.03)


def test_time_in_the_importance_function_lowers_the_variance():
    problem = tr.Transition(WALK, [0.0], in_b=lambda x: x[:, 0] >= 25, horizon=30)
    truth = first_passages(lambda x, i: x, 30, -40, 25).sum()
    timed = tr.ams(problem, lambda x, i: (x[:, 0] - 25) / (30.5 - i).sqrt(), runs=64)
    assert_agrees(timed, truth, precision=0.05)
    assert tr.ams(problem, position, runs=64).log_per_run.std() > 2 * timed.log_per_run.std()


@BACKENDS
@pytest.mark.parametrize("horizon", [1, 2, 5])
def test_the_last_step_counts_and_a_still_stops_paths(backend, horizon):
    problem = tr.Transition(
        WALK, [0.0], lambda x: x[:, 0] < -0.5, lambda x: x[:, 0] >= 2, horizon=horizon
    )
    truth = first_passages(lambda x, i: x, horizon, -0.5, 2).sum()
    lookup = torch.linspace(0, 1, horizon + 1)  # Out of bounds beyond the horizon.
    settings = {"replicas": 4, "kill": 1, "runs": 20_000, "backend": backend}
    assert_agrees(
        tr.ams(problem, lambda x, i: x[:, 0] - lookup[i], **settings), truth, precision=0.03
    )
    assert_agrees(tr.monte_carlo(problem, backend=backend), truth, precision=0.03)
