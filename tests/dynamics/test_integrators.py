"""The laws that the integrators sample, and their weak orders."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg
from support import assert_close

import torchrare as tr

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def quadratic(x):
    return 1.5 * (x**2).sum(1)


def quartic(x):
    return (x**4 - 2 * x**2).sum(1)


def evolve(dynamics, start, steps, paths, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    start = torch.tensor(start, dtype=dtype)
    x, shape = start.expand(paths, *start.shape), dynamics.noise_shape_for(tuple(start.shape))
    for _ in range(steps):
        x = dynamics.step(x, torch.randn(paths, *shape, generator=generator, dtype=dtype))
    assert x.dtype == dtype
    return x.double()


def assert_mean(samples, truth, precision=0.015):
    error = float(samples.std()) / math.sqrt(len(samples))
    assert_close(float(samples.mean()), error, truth, precision=precision)


def expectation(dynamics, start, steps, observable):
    """E observable(X) with no sampling error, by a three-point Gauss rule in every step's noise."""
    nodes = torch.tensor([-math.sqrt(3), 0, math.sqrt(3)], dtype=torch.float64)
    weights = torch.tensor([1, 4, 1], dtype=torch.float64) / 6
    x, mass = torch.tensor([start], dtype=torch.float64), weights.new_ones(1)
    for _ in range(steps):
        x = dynamics.step(x.repeat_interleave(3, 0), nodes.repeat(len(x))[:, None])
        mass = torch.outer(mass, weights).flatten()
    return float(mass @ observable(x))


@DTYPES
def test_overdamped_has_the_stationary_variance_of_its_euler_chain(dtype):
    x = evolve(tr.Overdamped(quadratic, beta=2, dt=0.1), [1.0], 30, 40_000, dtype)
    assert_mean(x[:, 0] ** 2, 1 / (2 * 3 * (1 - 3 * 0.1 / 2)))


@DTYPES
def test_baoab_samples_harmonic_positions_exactly_at_a_large_step(dtype):
    mass, dt = torch.tensor([1.0, 4.0]), 0.6
    dynamics = tr.Underdamped(quadratic, beta=2, dt=dt, friction=1.5, mass=mass)
    x = evolve(dynamics, [[1.0, 1.0], [0.0, 0.0]], 40, 20_000, dtype)
    for axis, m in enumerate(mass.tolist()):
        assert_mean(x[:, 0, axis] ** 2, 1 / (2 * 3))
        assert_mean(x[:, 1, axis] ** 2, m / 2 * (1 - 3 / m * dt**2 / 4))


def test_both_langevin_dynamics_sample_the_boltzmann_law_of_a_double_well():
    def moment(power):
        return integrate.quad(lambda x: x**power * math.exp(2 * x**2 - x**4), -4, 4)[0]

    truth = moment(2) / moment(0)
    x = evolve(tr.Overdamped(quartic, beta=1, dt=0.004), [0.9], 400, 8000)
    assert_mean(x[:, 0] ** 2, truth)
    x = evolve(tr.Underdamped(quartic, beta=1, dt=0.05, friction=2), [[0.9], [0.0]], 150, 8000)
    assert_mean(x[:, 0, 0] ** 2, truth)


def test_a_diffusion_with_a_matrix_sigma_solves_the_lyapunov_equation():
    pull, sigma = np.array([[-2.0, 1], [0, -3]]), np.array([[1.0, 0.5, 0], [0.8, 0, 1]])
    dynamics = tr.Diffusion(lambda x: x @ torch.from_numpy(pull).T, sigma, dt=0.1)
    truth = linalg.solve_discrete_lyapunov(np.eye(2) + 0.1 * pull, 0.1 * sigma @ sigma.T)
    x = evolve(dynamics, [0.0, 0.0], 40, 40_000)
    for i, j in [(0, 0), (0, 1), (1, 1)]:
        assert_mean(x[:, i] * x[:, j], truth[i, j])


def test_a_markov_chain_has_the_stationary_variance_of_its_recursion():
    chain = tr.MarkovChain(lambda x, g: 0.6 * x + g.sum(1, keepdim=True), noise_shape=2)
    assert_mean(evolve(chain, [0.0], 20, 20_000)[:, 0] ** 2, 2 / (1 - 0.36))


def overdamped_case(steps):
    dynamics = tr.Overdamped(quadratic, beta=2, dt=0.2 / steps)
    truth = math.exp(-1.2) - math.expm1(-1.2) / 6
    return expectation(dynamics, [1.0], steps, lambda x: x[:, 0] ** 2) - truth


def geometric_brownian_case(steps):
    dynamics = tr.Diffusion(lambda x: 0.5 * x, lambda x: 0.7 * x, dt=0.3 / steps)
    return expectation(dynamics, [1.0], steps, lambda x: x[:, 0] ** 2) - math.exp(0.3 * 1.49)


def underdamped_case(steps):
    dynamics = tr.Underdamped(quadratic, beta=2, dt=0.8 / steps, friction=1.5, mass=2.0)
    flow = linalg.expm(0.8 * np.array([[0, 1 / 2], [-3, -1.5]]))
    rest, start = np.diag([1 / 6, 1.0]), np.array([1.0, 0.5])
    second_moments = rest + flow @ (np.outer(start, start) - rest) @ flow.T
    value = expectation(dynamics, [[1.0], [0.5]], steps, lambda x: x.sum((1, 2)) ** 2)
    return value - second_moments.sum()


@pytest.mark.parametrize(
    ("error", "order"), [(overdamped_case, 1), (geometric_brownian_case, 1), (underdamped_case, 2)]
)
def test_weak_order_against_closed_forms(error, order):
    assert math.log2(error(5) / error(10)) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    ("make", "start", "order"),
    [
        (lambda dt: tr.Overdamped(quartic, beta=4, dt=0.05 * dt), [1.2], 1),
        (lambda dt: tr.Underdamped(quartic, beta=4, dt=0.3 * dt, friction=1), [[1.2], [0.3]], 2),
    ],
)
def test_weak_order_in_an_anharmonic_well(make, start, order):
    coarse, middle, fine = (
        expectation(make(1 / steps), start, steps, lambda x: x.flatten(1).sum(1).sin())
        for steps in (3, 6, 12)
    )
    assert math.log2((coarse - middle) / (middle - fine)) == pytest.approx(order, abs=0.15)
