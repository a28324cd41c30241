"""Frozen atoms, Systems that change after they were loaded, and scans over a molecule."""

import numpy as np
import openmm
import pytest
import torch
from molecule_fixtures import PHI, dipeptide, normal, parametrised, warning_codes, waters

import torchrare as tr
from torchrare import molecules


def fresh(**options):
    return parametrised(dipeptide(), "amber99sbildn.xml", **options)


@pytest.mark.parametrize("kind", [molecules.Langevin, molecules.OpenMMDynamics])
def test_constraints_between_frozen_atoms_take_no_freedom(kind):
    molecule = fresh(constraints=openmm.app.HBonds, removeCMMotion=False)
    for atom in molecule.select("resid 0 1"):
        molecule.system.setParticleMass(atom, 0)
    dynamics = kind(molecule, 300)
    assert dynamics.degrees_of_freedom == 3 * 6 - 4  # The six atoms of NME, with four hydrogens.
    states = dynamics.sampler()(1000, torch.Generator().manual_seed(0))
    error = 300 * (2 / 14 / 1000) ** 0.5
    assert float(dynamics.kinetic_temperature(states).mean()) == pytest.approx(300, abs=4 * error)


def test_frozen_atoms_do_not_go_with_a_remover_of_drift():
    molecule = fresh()
    assert warning_codes(lambda: molecules.OpenMMDynamics(waters(1, "tip4pew.xml")))[1] == []
    molecule.system.setParticleMass(8, 0)
    assert warning_codes(lambda: molecules.Langevin(molecule))[1] == ["pinned-centre-of-mass"]
    for atom in range(22):
        molecule.system.setParticleMass(atom, 0)
    with pytest.raises(tr.TorchrareError, match="nothing can move"):
        molecules.Langevin(molecule)


def test_a_new_dynamics_sees_a_change_and_an_old_one_says_that_it_does_not():
    molecule = fresh(removeCMMotion=False)
    old = molecules.Langevin(molecule, dt=0.001)
    before = old.state()
    molecule.system.setParticleMass(8, 0)
    new = molecules.Langevin(molecule, dt=0.001)
    start = new.state()[None]
    moved = (new.step(start, normal(1, 22, 3, dtype=start.dtype)) - start)[0, 0].norm(dim=1)
    assert molecule.masses[8] == 0 and moved[8] == 0 and moved[9] > 0
    after, codes = warning_codes(old.state)
    assert torch.equal(before, after) and codes == ["system-changed"]
    molecule.system.addParticle(1.0)
    with pytest.raises(tr.TorchrareError, match="now has 23 particles"):
        molecules.Langevin(molecule)


def test_the_box_follows_the_system():
    molecule = waters(2, box=2.0).minimized()
    molecule.system.setDefaultPeriodicBoxVectors(*(3 * np.eye(3)))
    assert molecule.box.diag().tolist() == [3, 3, 3]
    (pairs,) = (f for f in molecule.system.getForces() if isinstance(f, openmm.NonbondedForce))
    pairs.setNonbondedMethod(pairs.NoCutoff)
    assert molecule.box is None


def recorder(seen):
    def method(problem, seed):
        seen.append(problem)
        return tr.Estimate(method="none", value=1.0, std_error=0.1)

    return method


def test_a_scan_draws_its_starts_at_each_temperature():
    dynamics, seen = molecules.Langevin(dipeptide(), 300, friction=7), []
    phi = molecules.dihedral(dipeptide(), *PHI)
    problem = tr.FinalTime(dynamics, dynamics.sampler(dtype=torch.float64), 20, phi, -1.4)
    tr.scan(recorder(seen), problem, "temperature", [600])
    (hot,) = seen
    assert (hot.dynamics.temperature, hot.dynamics.friction, hot.steps) == (600, 7, 20)
    cold_start, hot_start = (p.start(4, torch.Generator().manual_seed(0)) for p in (problem, hot))
    torch.testing.assert_close(hot_start[:, 1], 2**0.5 * cold_start[:, 1])
    with pytest.raises(tr.TorchrareError, match="Choose among molecule, temperature, dt"):
        tr.scan(recorder(seen), problem, "beta", [1])


@pytest.mark.parametrize("kind", [molecules.Langevin, molecules.OpenMMDynamics])
def test_halving_the_time_step_spans_the_same_time(kind):
    dynamics, seen = kind(dipeptide(), dt=2 * openmm.unit.femtosecond), []
    problem = tr.FinalTime(dynamics, dynamics.sampler(), 20, lambda x: x[:, 0, 0, 0], 0)
    tr.time_step_error(recorder(seen), problem)
    assert [p.steps for p in seen] == [20, 40]
    assert [p.dynamics.dt for p in seen] == pytest.approx([dynamics.dt, dynamics.dt / 2])
