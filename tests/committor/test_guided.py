"""Guiding and splitting are unbiased whatever the network is, and guiding knows when it fails."""

from functools import cache

import pytest
import torch
from chains import BROWNIAN_P, brownian, lattice
from committor_tools import exact, grid, learned, position, well
from support import BACKENDS, assert_agrees

import torchrare as tr

BETA = 2.0


@cache
def network(kind):
    if kind == "untrained":
        return tr.Committor(grid(), hidden=(12, 12), seed=3)
    if kind == "half-trained":
        return tr.learn_committor(well(BETA), position, states=64, hidden=(12, 12), rounds=1)
    return lambda x: -0.7 * x[:, 0] + 0.3 * torch.sin(6 * x[:, 0])  # It points back to A.


@pytest.mark.parametrize("kind", ["untrained", "half-trained", "wrong"])
def test_both_methods_are_unbiased_with_a_poor_network(kind):
    truth = exact(BETA).probability
    assert_agrees(tr.guided(well(BETA), network(kind), paths=100_000), truth, precision=0.04)
    splitting = tr.ams(well(BETA), network(kind), replicas=1000, runs=100)
    assert_agrees(splitting, truth, precision=0.04)


@BACKENDS
@pytest.mark.parametrize("tries", [1, 2, 9])
def test_weights_are_exact(backend, tries):
    def bent(x):  # The true logit is close to 8 (x - 2).
        return 7 * (x[:, 0] - 2) + 2 * (x[:, 0] - 1) ** 2

    result = tr.guided(brownian(8), bent, paths=40_000, tries=tries, backend=backend)
    assert_agrees(result, BROWNIAN_P[8], precision=0.015)
    assert result.backend == backend and not result.warnings


def test_tries_are_exact_in_several_dimensions():
    dynamics = tr.Overdamped(lambda x: x[:, 0] + (x[:, 1:] ** 2).sum(1), beta=8, dt=0.1)
    line = brownian()
    problem = tr.Transition(dynamics, [1.0, 0.0, 0.0], line.in_a, line.in_b)

    def logit(x):
        return 5 * (x[:, 0] - 2) + 3 * (x[:, 0] - 1) ** 2 + 2 * x[:, 1] ** 2

    result = tr.guided(problem, logit, paths=100_000, tries=6)
    assert_agrees(result, BROWNIAN_P[8], precision=0.02)


def test_a_learned_committor_gives_even_weights_and_true_paths():
    result = tr.guided(well(), learned(), paths=10_000, keep_paths=True, thin=20)
    assert_agrees(result, exact().probability, precision=0.01)
    assert_agrees(result.observables["duration"], exact().reactive_duration, precision=0.01)
    weights = result.paths.weights
    effective = 1 / float((weights**2).sum())
    assert result.diagnostics["effective_sample_size"] == pytest.approx(effective)
    assert effective > 5000 and not result.warnings


def test_heavy_tails_warn():
    with pytest.warns(tr.TorchrareWarning, match="heavy-tailed"):
        result = tr.guided(well(), lambda x: 3 * learned()(x), paths=10_000)
    assert result.diagnostics["tail_index"] > 0.7


def test_a_false_maximum_does_not_trap_paths():
    result = tr.guided(well(), lambda x: -5 - 200 * x[:, 0] ** 2, paths=200, max_steps=100_000)
    assert result.warnings


def test_no_hit_warns():
    result = tr.guided(brownian(24), lambda x: -x[:, 0], paths=100)
    assert result.value == 0 and "None of the 100" in result.warnings[0]


def test_a_step_without_gradient_is_sampled_plainly():
    problem, truth = lattice(top=4)
    assert_agrees(tr.guided(problem, position, paths=50_000), truth, precision=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"strength": 1.5}, "strength"), ({"tries": 0}, "tries"), ({"paths": 0}, "paths")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(tr.TorchrareError, match=message):
        tr.guided(well(), position, **arguments)
