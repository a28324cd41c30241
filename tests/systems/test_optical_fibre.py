import math

import pytest
import torch
from scipy import stats
from support import assert_agrees, assert_close

import torchrare as tr
from torchrare import systems

SMALL = {"points": 32, "window": 20.0, "segments": 6, "length": 1.5, "sigma": 0.3, "substeps": 2}


def defects(fibres=4, segments=15):
    return torch.randn(segments, fibres, 3, generator=torch.Generator().manual_seed(0)).double()


def propagate(noises, **settings):
    problem = systems.optical_fibre(**settings).problem
    state = problem.start.double().expand(noises.shape[1], *problem.start.shape)
    for noise in noises:
        state = problem.dynamics.step(state, noise)
    return state, problem


def test_energy_is_conserved():
    state, problem = propagate(3 * defects())
    energy = float((problem.start.double() ** 2).sum())
    assert (state**2).sum((1, 2, 3)).tolist() == pytest.approx([energy] * 4, rel=1e-12)


def test_without_defects_the_soliton_only_turns_its_phase_to_second_order():
    def error(substeps):
        state, problem = propagate(defects(1), sigma=0, substeps=substeps)
        turn = torch.exp(torch.tensor(1.5j, dtype=torch.complex128))
        soliton = turn * torch.view_as_complex(problem.start.double())
        assert float(problem.score(state)) == pytest.approx(math.pi / math.sqrt(12), rel=2e-3)
        return float((torch.view_as_complex(state) - soliton).abs().max())

    assert error(3) < 3e-3
    assert math.log2(error(3) / error(6)) == pytest.approx(2, abs=0.1)


def test_without_the_nonlinearity_the_pulse_disperses():
    state, problem = propagate(defects(1), sigma=0, nonlinearity=0)
    assert float(problem.score(state)) == pytest.approx(math.sqrt(math.pi**2 / 12 + 3), rel=1e-5)


def test_a_linear_fibre_adds_up_the_delays_of_its_segments():
    noises = defects()
    state, problem = propagate(noises, nonlinearity=0, score="delay", window=80, points=256)
    expected = 2 * 0.2 * math.sqrt(3 / 15) * noises.sum(0).norm(dim=1)
    torch.testing.assert_close(problem.score(state), expected, rtol=1e-4, atol=0)


def test_particles_find_the_maxwellian_tail_of_the_delay():
    above = math.sqrt(4 * 0.3**2 * 1.5 * stats.chi2(3).isf(1e-6))
    settings = SMALL | {"segments": 12, "nonlinearity": 0, "dispersion": 0, "score": "delay"}
    problem = systems.optical_fibre(above=above, **settings).problem
    result = tr.ips(problem, replicas=1000, runs=32, backend="tensor")
    assert_agrees(result, 1e-6, precision=0.1)


def test_particles_agree_with_naive_sampling_of_the_nonlinear_fibre():
    problem = systems.optical_fibre(above=1.4, **SMALL).problem
    naive = tr.monte_carlo(problem, paths=40_000, backend="tensor")
    particles = tr.ips(problem, replicas=500, runs=24, backend="tensor", seed=1)
    error = math.hypot(naive.std_error, particles.std_error)
    assert_close(particles.value, error, naive.value, precision=0.08)
