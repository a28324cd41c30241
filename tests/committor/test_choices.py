"""The default spends in proportion to the answer, and takes the method that suits the problem."""

from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pytest
import torch
from chains import BROWNIAN_P, brownian, lattice, position
from support import BACKENDS, assert_agrees

import torchrare as tr
from torchrare import policy
from torchrare.committor.guidance import reading_period
from torchrare.committor.points import Points
from torchrare.engine.backends import open_engine
from torchrare.engine.prices import step_seconds
from torchrare.engine.process import Process


@cache
def halfway_well():
    """A barrier of 12 kT, and behind it a well that holds a path for about 3e4 steps."""

    def energy(x):
        return 6 * x[:, 0].clamp(max=2) - 7.5 * torch.exp(-((x[:, 0] - 3) ** 2) / 0.18)

    dynamics = tr.Overdamped(energy, beta=1, dt=0.002)
    problem = tr.Transition(dynamics, [0.2], lambda x: x[:, 0] < 0, lambda x: x[:, 0] > 4)
    return problem, tr.exact.solve(problem).probability


def overflow(capacity, rate=4.5):
    """The tandem queue's probability, by a linear solve."""
    states = [(a, b) for a in range(capacity) for b in range(capacity - a) if a + b]
    place = {state: row for row, state in enumerate(states)}
    matrix, hits = np.eye(len(states)), np.zeros(len(states))
    for (a, b), row in place.items():
        moves = {(a + 1, b): 1, (a - 1, b + 1): rate * (a > 0), (a, b - 1): rate * (b > 0)}
        for target, speed in moves.items():
            if target in place:
                matrix[row, place[target]] -= speed / sum(moves.values())
            hits[row] += (sum(target) == capacity) * speed / sum(moves.values())
    return np.linalg.solve(matrix, hits)[place[1, 0]]


def test_a_common_event_gets_brute_force_and_little_else():
    result = tr.estimate(brownian(1), rel_error=0.005)
    assert result.method == "monte_carlo" and "Brute force" in result.notes[0]
    assert_agrees(result, BROWNIAN_P[1], precision=0.005)
    assert result.diagnostics["pilot_steps"] < result.steps / 4 and not result.warnings
    assert 0 < result.diagnostics["training_steps"] < result.steps / 2


def test_an_event_that_is_all_but_sure_is_not_taken_for_sure():
    leap = tr.Transition(tr.MarkovChain(lambda x, g: g), 5.0, None, lambda x: x < 2.5, horizon=1)
    result = tr.estimate(leap, rel_error=1e-4)
    assert_agrees(result, float(torch.special.ndtr(torch.tensor(2.5))), precision=1e-4)


def test_stages_behind_a_well_get_few_paths():
    problem, truth = halfway_well()
    with mock.patch.multiple(policy, FEW_SECONDS=0.0, WORTH_TUNING=0.0):
        result = tr.estimate(problem, position, rel_error=0.04)
    assert result.method == "fixed_effort" and not result.warnings
    assert_agrees(result, truth, precision=0.04)
    assert max(result.settings["efforts"]) > 10 * min(result.settings["efforts"])


def test_learning_does_not_wait_in_a_well():
    problem, truth = halfway_well()
    with mock.patch.object(policy, "DEAREST_ROUND", 0.02):
        committor = tr.learn_committor(problem, position, hidden=(8, 8), rounds=3)
    splitting = tr.ams(problem, committor, replicas=64, runs=32)
    assert_agrees(splitting, truth, precision=0.15)
    # A round explores with 256 replicas, and makes 2,048 bursts.
    assert committor.history["steps"].diff().max() < 256 * splitting.steps / (64 * 32) / 2


@BACKENDS
@pytest.mark.parametrize("unused", [0, 2])
def test_a_chain_that_jumps_is_guided(backend, unused):
    problem, truth = lattice(top=20)
    walk = problem.dynamics
    chain = tr.MarkovChain(lambda x, g: walk.step(x, g[:, -1:]), noise_shape=1 + unused)

    def logit(x):
        return ((7 / 3) ** x[:, 0] - 1).clamp(min=1e-3).log() - 30

    sizes = {"paths": 3000, "tries": 17, "strength": 1, "backend": backend}
    assert_agrees(
        tr.guided(replace(problem, dynamics=chain), logit, **sizes), truth, precision=0.02
    )


def test_the_tandem_queue():
    study = tr.systems.tandem_queue(capacity=20)
    result = tr.estimate(study.problem, study.xi)
    assert result.method == "guided" and not result.warnings and result.steps < 1e8
    assert_agrees(result, overflow(20), precision=0.01)


def test_a_time_is_guided_from_the_exits():
    problem = replace(tr.systems.double_well(beta=12, dt=0.01).problem, start=[-1.0])
    result = tr.estimate_time(problem, position, 0.005)
    assert (result.settings["route"], result.settings["paths_by"]) == ("splitting", "guided")
    assert_agrees(result, tr.exact.solve(problem).passage_time, precision=0.005)


def test_a_time_goes_to_brute_force_if_splitting_finds_that_cheaper():
    problem = replace(tr.systems.double_well(beta=1, dt=0.01).problem, start=[-1.0])
    with mock.patch.object(policy, "BRUTE_FORCE_STEPS", 1e3):
        result = tr.estimate_time(problem, position, 0.05)
    assert result.method == "brute_force" and "pilots of splitting" in result.notes[0]
    assert_agrees(result, tr.exact.solve(problem).passage_time, precision=0.05)


def test_a_field_is_learned_with_no_features_and_no_xi():
    problem = tr.systems.nucleation(size=17, beta=3).problem
    committor = tr.learn_committor(problem, hidden=(8, 8), states=128, rounds=2)
    plain = tr.monte_carlo(problem, paths=20_000)
    found = tr.ams(problem, committor, replicas=32, runs=32)
    assert abs(found.value - plain.value) < 4 * np.hypot(found.std_error, plain.std_error)
    assert plain.rel_error < 0.15
    assert found.diagnostics["normalised_variance"] < 4 * found.diagnostics["ideal_variance"]
    states = found.arrays["states"][:8]
    assert torch.allclose(committor(states), committor(states.roll(3, 1)), atol=1e-2)


def test_a_price_counts_the_arithmetic_and_the_period_of_xi():
    problem, wide = brownian(), torch.ones(1, 1000)

    def price(xi):
        process = Process(problem.dynamics, problem.in_a, problem.in_b, xi)
        return step_seconds(open_engine(process, problem.start, backend="tensor"))

    def dear(x):
        return (x @ wide).sum(1)

    plain = price(position)
    assert price(dear) > 10 * plain
    assert price(tr.Every(10, dear)) - plain == pytest.approx((price(dear) - plain) / 10, rel=0.01)


def test_a_xi_is_read_less_often_the_dearer_and_the_slower_it_is():
    dynamics, points = brownian(8).dynamics, Points.at_start(torch.ones(256, 1))
    slow, fast = (lambda x, k=k: k * x[:, 0] for k in (1, 20))
    periods = [reading_period(dynamics, slow, points, dearness) for dearness in (0.1, 1, 9)]
    assert periods[0] == 1 < periods[1] < periods[2]
    assert reading_period(dynamics, fast, points, 9) == 1
