"""The cluster, the dimer and the droplet: their models, and estimates against brute force."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import optimize
from support import assert_close

import torchrare as tr
from torchrare import systems


@pytest.mark.parametrize(
    ("name", "settings", "paths"),
    [
        ("lj7", {"beta": 4}, 200_000),
        ("nucleation", {"size": 8, "beta": 2.5}, 100_000),
    ],
)
def test_splitting_agrees_with_brute_force(name, settings, paths):
    study = systems.build(name, **settings)
    naive = tr.monte_carlo(study.problem, paths=paths, seed=1)
    result = tr.ams(study.problem, study.xi, replicas=200, runs=32)
    assert naive.backend == result.backend == "fused"
    error = math.hypot(result.std_error, naive.std_error)
    assert_close(result.value, error, naive.value, precision=0.07)


def test_the_dimers_flux_agrees_with_brute_force():
    study = systems.wca_dimer(particles=6, dimension=2, density=0.5, barrier=4, dt=0.005)
    naive = tr.estimate_time(study.problem, route="brute-force", rel_error=0.04, seed=1)
    result = tr.reactive_flux(study.problem, study.xi, learn=False, runs=16)
    assert naive.backend == result.backend == "fused"
    error = math.hypot(result.std_error, naive.std_error)
    assert_close(result.value, error, naive.value, precision=0.07)


@pytest.mark.parametrize(
    ("rows", "energy", "inside"),
    [([(0.5, 2), (0, 3), (0.5, 2)], -12.535, "in_a"), ([(0, 4), (0.5, 3)], -11.403, "in_b")],
)
def test_the_clusters_minima_have_their_published_energies_and_moments(rows, energy, inside):
    """The shapes are rows of a triangular lattice, each given by its indent and its length."""
    study = systems.lj7()
    guess = [(indent + k, 0.87 * y) for y, (indent, count) in enumerate(rows) for k in range(count)]

    def energy_of(flat):
        return float(study.problem.dynamics.potential(torch.from_numpy(flat).view(1, 7, 2)))

    found = optimize.minimize(energy_of, 1.12 * np.ravel(guess))
    x = torch.from_numpy(found.x).view(1, 7, 2)
    assert found.fun == pytest.approx(energy, abs=1e-3)
    assert getattr(study.problem, inside)(x)
    moments = [float(study.view.variables[label](x)) for label in ("μ₂", "μ₃")]
    centre = (0.7472, 1.3184) if inside == "in_a" else (0.5917, -0.1168)
    assert moments == pytest.approx(centre, abs=2e-3)


def test_a_wall_holds_the_cluster_together():
    x = 30 * torch.arange(14.0, dtype=torch.float64).view(1, 7, 2)  # Too far apart to attract.
    away = (x - x.mean(1)).norm(dim=2)
    wall = 50 * ((away - 2).clamp(min=0) ** 2).sum()
    assert float(systems.lj7().problem.dynamics.potential(x)) == pytest.approx(float(wall))


def test_the_dimers_energy_is_the_sum_over_all_images():
    study = systems.wca_dimer(particles=30, barrier=7, beta=2)
    state = study.problem.start(1, torch.Generator().manual_seed(0)).double()
    q, side, r0 = state[0, 0].numpy(), (30 / 0.96) ** (1 / 3), 2 ** (1 / 6)
    shifts = side * np.array(list(itertools.product(range(-2, 3), repeat=3)))
    truth = 3.5 * (1 - ((np.linalg.norm(q[0] - q[1]) - 1.5 * r0) / (r0 / 2)) ** 2) ** 2
    for i, j in list(itertools.combinations(range(30), 2))[1:]:
        r = np.linalg.norm(q[i] - q[j] + shifts, axis=1)
        truth += (4 * (r**-12 - r**-6) + 1)[r < r0].sum()
    moved = state[:, 0].clone()
    moved[0, 5:] += side * torch.arange(3).double()
    assert float(study.problem.dynamics.potential(moved)) == pytest.approx(truth, rel=1e-12)


@pytest.mark.parametrize("particles", [28, 65, 216])
def test_the_dimer_starts_in_a_relaxed_fluid_with_thermal_momenta(particles):
    study = systems.wca_dimer(particles=particles)
    states = study.problem.start(200, torch.Generator().manual_seed(0))
    assert float(study.problem.dynamics.potential(states[:1, 0])) < 1.5 * particles
    assert float(study.xi(states)[0]) == pytest.approx(1.15 * 2 ** (1 / 6))
    squares = states[:, 1].flatten() ** 2
    error = float(squares.std()) / math.sqrt(len(squares))
    assert_close(float(squares.mean()), error, 0.824, precision=0.012)


def test_the_fields_force_and_the_size_of_its_nucleus():
    study = systems.nucleation(size=32, tilt=0.2)
    f = torch.randn((1, 32, 32), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    around = np.pad(f[0].numpy(), 1, "wrap")
    laplacian = around[2:, 1:-1] + around[:-2, 1:-1] + around[1:-1, 2:] + around[1:-1, :-2]
    force = torch.from_numpy(laplacian) - 4 * f + f - f**3 + 0.2
    torch.testing.assert_close(study.problem.dynamics.step(f, 0 * f), f + 0.05 * force)

    compact, scattered = -torch.ones(2, 1, 32, 32)
    compact[0, :10, :10], scattered[0, :30:3, :30:3] = 1, 1
    assert 64 < float(study.xi(compact)) < 100 and float(study.xi(scattered)) < 1
    assert float(study.xi(compact.roll((-5, -5), (1, 2)))) == pytest.approx(
        float(study.xi(compact))
    )
