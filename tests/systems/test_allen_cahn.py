import math

import pytest
import torch
from support import assert_close

import torchrare as tr
from torchrare import systems


def evolve(study, start, steps, fields):
    generator = torch.Generator().manual_seed(0)
    u = start.double().expand(fields, -1)
    for _ in range(steps):
        u = study.problem.dynamics.step(u, torch.randn(u.shape, generator=generator).double())
    return u


def cosine(mode, points):
    return torch.cos(mode * math.pi * (torch.arange(points).double() + 0.5) / points)


@pytest.mark.parametrize("points", [16, 64])
def test_weak_noise_gives_the_stationary_variance_of_the_linear_equation(points):
    gamma, epsilon = 0.5, 1e-6
    study = systems.allen_cahn(gamma=gamma, epsilon=epsilon, points=points, dt=0.02)
    fluctuation = evolve(study, -torch.ones(points), 100, 4000) + 1
    for mode in (0, 1, 4, points - 1):
        shape = cosine(mode, points)
        squares = (fluctuation @ shape) ** 2 / (shape @ shape) * (2 / points)
        truth = epsilon / (2 + gamma * (mode * math.pi / 2) ** 2)
        error = float(squares.std()) / math.sqrt(len(squares))
        assert_close(float(squares.mean()), error, truth / (1 - 0.02), precision=0.025)


def test_a_front_keeps_its_profile_and_converges_under_refinement():
    def error(points):
        x = (torch.arange(points).double() + 0.5) * 2 / points - 1
        front = torch.tanh(x / math.sqrt(2 * 0.01))
        study = systems.allen_cahn(gamma=0.01, epsilon=1e-30, points=points, dt=0.05)
        return float((evolve(study, front, 200, 1) - front).abs().max())

    assert error(16) > 1e-3 > error(32) > 1e-5 > error(64)


def test_a_fine_grid_is_stable_at_the_largest_step():
    study = systems.allen_cahn(points=512, dt=0.25)
    assert evolve(study, -torch.ones(512), 200, 4).abs().max() < 2


@pytest.mark.parametrize("gamma", [1.0, 0.1])
def test_fused_splitting_agrees_with_naive_sampling(gamma):
    study = systems.allen_cahn(gamma=gamma, epsilon=0.12, points=16, dt=0.02)
    naive = tr.monte_carlo(study.problem, paths=100_000, backend="fused")
    split = tr.ams(study.problem, study.xi, replicas=200, runs=32, backend="fused", seed=1)
    error = math.hypot(naive.std_error, split.std_error)
    assert_close(split.value, error, naive.value, precision=0.06)


@pytest.mark.parametrize(
    ("gamma", "epsilon", "contrasts"), [(1.0, 0.02, (0, 0.6)), (0.1, 0.014, (1.5, 2.5))]
)
def test_a_rare_transition_is_a_flip_or_a_front(gamma, epsilon, contrasts):
    study = systems.allen_cahn(gamma=gamma, epsilon=epsilon, points=16, dt=0.02)
    result = tr.ams(study.problem, study.xi, replicas=50, runs=4, keep_paths=True, thin=10)
    assert 0 < result.value < 1e-8
    halfway = torch.stack([path[path.mean(1).abs().argmin()] for path in result.paths])
    between_ends = float(result.paths.weights @ (halfway[:, 0] - halfway[:, -1]).abs().double())
    assert contrasts[0] < between_ends < contrasts[1]
