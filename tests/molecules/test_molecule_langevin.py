"""The constrained integrator against OpenMM's, step by step and in distribution."""

import copy
import math

import numpy as np
import openmm
import pytest
import torch
from molecule_fixtures import (
    PHI,
    PSI,
    constraint_error,
    dipeptide,
    normal,
    parametrised,
    positions_of,
    reference,
    shipped,
    waters,
)
from openmm import app, unit
from support import assert_close

import torchrare as tr
from torchrare import molecules
from torchrare.engine.backends import open_engine
from torchrare.engine.noise import run_keys
from torchrare.engine.process import Process
from torchrare.engine.starts import draw_starts


def rings():
    """A piece of a protein that holds a phenyl ring, with every bond constrained."""
    topology, positions = shipped("test.pdb", 7)
    system = app.ForceField("amber99sb.xml").createSystem(
        topology, constraints=app.AllBonds, ignoreExternalBonds=True
    )
    return molecules.Molecule(system, positions, topology)


def rigid_water():
    """OpenMM's solver for water rounds the lengths to float32, so they are rounded for both."""
    molecule = waters(4)
    for index in range(molecule.system.getNumConstraints()):
        i, j, length = molecule.system.getConstraintParameters(index)
        molecule.system.setConstraintParameters(index, i, j, float(np.float32(length._value)))
    return molecule


def pinned():
    molecule = parametrised(dipeptide(), "amber99sb.xml", removeCMMotion=False)
    molecule.system.setParticleMass(8, 0.0)
    return molecule


SYSTEMS = {
    "hydrogens": dipeptide,
    "all bonds": lambda: parametrised(dipeptide(), "amber99sb.xml", constraints=app.AllBonds),
    "angles": lambda: parametrised(dipeptide(), "amber99sb.xml", constraints=app.HAngles),
    "rings": rings,
    "water": rigid_water,
    "a fixed atom": pinned,
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_without_friction_it_follows_openmm(name):
    molecule = SYSTEMS[name]()
    dynamics = molecules.Langevin(molecule, friction=1e-20, constraint_tolerance=1e-11)
    state = dynamics.state(dtype=torch.float64)[None]
    state[:, 1] += 0.3 * molecule.masses[:, None]  # A drift, for the CMMotionRemover.
    integrator = openmm.LangevinMiddleIntegrator(300, 1e-20, 0.002)
    integrator.setConstraintTolerance(1e-11)
    context = reference(molecule, integrator)
    context.setPositions(state[0, 0].numpy())
    context.setVelocities((state[0, 1] / molecule.masses[:, None]).nan_to_num().numpy())
    integrator.step(20)
    for _ in range(20):
        state = dynamics.step(state, normal(1, molecule.atoms, 3))
    torch.testing.assert_close(state[0, 0], positions_of(context), rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["hydrogens", "all bonds", "water"])
def test_constraints_hold_when_hot(name):
    molecule = SYSTEMS[name]()
    dynamics = molecules.Langevin(molecule, 600, friction=20)
    state = dynamics.sampler(dtype=torch.float64)(64, torch.Generator().manual_seed(0))
    assert constraint_error(molecule, state[:, 0]) < 1e-12
    for step in range(40):
        state = dynamics.step(state, normal(64, molecule.atoms, 3, seed=step))
        assert constraint_error(molecule, state[:, 0]) < 1e-6


def after(dynamics, start, steps, paths, backend):
    """The states of independent paths after a number of steps."""
    engine, cpu = open_engine(Process(dynamics), start, backend=backend), torch.device("cpu")
    starts = draw_starts(start, paths, 0, range(1), cpu)
    replicas = engine.spawn_runs(starts, run_keys(0, range(1), cpu), range(1))
    engine.complete(replicas, until=steps)
    return replicas.state


def mean_and_error(samples):
    return float(samples.mean()), float(samples.std()) / math.sqrt(len(samples))


@pytest.mark.parametrize(("backend", "paths"), [("fused", 4000), ("tensor", 300)])
def test_temperature_and_constraints_on_both_back_ends(backend, paths):
    dynamics = molecules.Langevin(dipeptide(), 350 * unit.kelvin, friction=25 / unit.picosecond)
    states = after(dynamics, dynamics.sampler(), 250, paths, backend)
    assert_close(*mean_and_error(dynamics.kinetic_temperature(states)), 350, precision=0.013)
    assert constraint_error(dipeptide(), states[:, 0].double()) < 2e-6


def test_phi_psi_and_energy_are_distributed_as_in_openmm():
    molecule, temperature = dipeptide(), 400
    dynamics = molecules.Langevin(molecule, temperature, friction=2)
    ours = after(dynamics, dynamics.sampler(), 10_000, 768, "fused")[:, 0].double()
    integrator = openmm.LangevinMiddleIntegrator(temperature, 2, 0.002)
    integrator.setRandomNumberSeed(1)
    context, frames = reference(molecule, integrator), []
    integrator.step(3000)
    for _ in range(3000):
        integrator.step(100)
        frames.append(positions_of(context))
    phi, psi = molecules.dihedral(molecule, *PHI), molecules.dihedral(molecule, *PSI)
    statistics = [
        (lambda q: (phi(q) + 2).cos(), 0.02),
        (lambda q: (phi(q) + 2).sin(), 0.06),
        (lambda q: psi(q).cos(), 0.07),
        (lambda q: psi(q).sin(), 0.05),
        (molecules.potential(molecule), 1.1),
    ]
    for statistic, largest_error in statistics:
        mean, error = mean_and_error(statistic(ours))
        truth, its_error = mean_and_error(statistic(torch.stack(frames)).view(20, -1).mean(1))
        assert math.hypot(error, its_error) < largest_error
        assert abs(mean - truth) < 4 * math.hypot(error, its_error)


def test_a_network_stands_in_for_the_force_field():
    class Tether(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(6, 6, bias=False)
            torch.nn.init.eye_(self.layer.weight)

        def forward(self, q):
            return 250 * (self.layer(q.view(len(q), 6)) ** 2).sum(1)

    system = openmm.System()
    system.addParticle(1.0), system.addParticle(16.0)
    pair = molecules.Molecule(system, [[0, 0, 0], [0.1, 0, 0]])
    with pytest.raises(tr.TorchrareError, match="no forces"):
        molecules.Langevin(pair)
    dynamics = molecules.Langevin(pair, potential=Tether(), friction=10)
    states = after(dynamics, dynamics.state(), 1500, 2000, "fused")
    # The scheme is exact in the positions of a harmonic well: k <x^2> = kT.
    assert_close(*mean_and_error(500 * states[:, 0].flatten() ** 2), 2.49434, precision=0.015)


def test_quantities_equal_plain_numbers():
    plain = molecules.Langevin(dipeptide(), 310, dt=0.001, friction=5)
    options = {"dt": 1 * unit.femtosecond, "friction": 5000 / unit.nanosecond}
    other = molecules.Langevin(dipeptide(), 310 * unit.kelvin, **options)
    state = other.state(10 * dipeptide().positions.numpy() * unit.angstrom)[None]
    torch.testing.assert_close(state[0], plain.state())
    noise = normal(1, 22, 3, dtype=torch.float32)
    torch.testing.assert_close(other.step(state, noise), plain.step(state, noise))


def test_no_tensor_is_made_on_the_default_device():
    molecule = parametrised(dipeptide(), "amber96.xml", "amber96_obc.xml", constraints=app.HBonds)
    noise = normal(1, 22, 3, dtype=torch.float32)
    with torch.device("meta"):
        dynamics = molecules.Langevin(molecule)
        state = dynamics.step(dynamics.state()[None], noise)
        values = [state, dynamics.features(state), molecules.rmsd(molecule)(state)]
    assert all(value.isfinite().all() for value in values)
    assert dynamics.step(state.to("meta"), noise.to("meta")).is_meta


def test_bad_input():
    molecule = dipeptide()
    with pytest.raises(tr.TorchrareError, match="does not convert to K"):
        molecules.Langevin(molecule, 300 * unit.nanometer)
    with pytest.raises(tr.TorchrareError, match=r"2 fs is dt=0\.002"):
        molecules.Langevin(molecule, dt=2)
    with pytest.raises(tr.TorchrareError, match="positions are in nm"):
        molecules.Langevin(molecule).state(10 * molecule.positions)
    with pytest.raises(tr.TorchrareError, match="must be a Molecule"):
        molecules.Langevin(molecule.system)
    with pytest.raises(tr.TorchrareError, match=r"dynamics\.state"):
        molecules.Langevin(molecule).noise_shape_for((22, 3))
    pressed = copy.deepcopy(molecule)
    pressed.system.addForce(openmm.MonteCarloBarostat(1, 300))
    with pytest.raises(tr.TorchrareError, match="MonteCarloBarostat"):
        molecules.Langevin(pressed, potential=lambda q: q.sum((1, 2)))
