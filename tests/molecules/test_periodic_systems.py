"""Boxes and cut-offs against OpenMM's Reference platform, and dynamics in a box."""

import itertools
from dataclasses import replace

import mdtraj
import numpy as np
import openmm
import pytest
import torch
from molecule_fixtures import (
    RECTANGULAR,
    SKEWED,
    assert_matches,
    bare,
    constraint_error,
    dipeptide,
    normal,
    parametrised,
    positions_of,
    reference,
    scattered,
    shaken,
    waters,
)
from openmm import app
from openmm.app.internal.customgbforces import GBSAGBn2Force

import torchrare as tr
from torchrare import molecules


def ions(cutoff=0.69, charged=True):
    rng, force = np.random.default_rng(0), openmm.NonbondedForce()
    for index in range(27):
        force.addParticle(charged * rng.normal(0, 0.2), 0.25 + 0.04 * (index % 4), index % 3)
    force.addException(0, 1, 0, 1, 0)
    force.addException(13, 2, 0.3, 0.3, 0.5)
    force.addException(5, 8, -0.2, 0.3, 0)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(cutoff)
    return force


@pytest.mark.parametrize("box", [RECTANGULAR, SKEWED])
def test_every_option_of_the_nonbonded_force(box):
    for method, charged, switch, tail, images in itertools.product((0, 1, 2), *[(False, True)] * 4):
        force = ions(charged=charged)
        force.setNonbondedMethod(method)
        force.setUseSwitchingFunction(switch)
        force.setSwitchingDistance(0.45)
        force.setUseDispersionCorrection(tail)
        force.setExceptionsUsePeriodicBoundaryConditions(images)
        force.setReactionFieldDielectric(5.0)
        force.addGlobalParameter("share", 0.4)
        force.addParticleParameterOffset("share", 5, 0.3 * charged, 0.01, 0.2)
        positions = scattered(box, 2)
        assert_matches(bare(27, force, box=box), positions if method == 2 else positions % 1.5)


def test_bonded_terms_reach_across_the_box_only_if_they_are_told_to():
    molecule = parametrised(dipeptide(), "amber99sb.xml")
    molecule.system.setDefaultPeriodicBoxVectors(*SKEWED)
    positions = shaken(molecule, 2) + normal(2, 22, 3, seed=1).round() @ torch.from_numpy(SKEWED)
    for force in molecule.system.getForces():
        if hasattr(force, "setUsesPeriodicBoundaryConditions"):
            force.setUsesPeriodicBoundaryConditions(True)
            assert_matches(replace(molecule), positions)


@pytest.mark.parametrize("custom", [False, True])
def test_implicit_solvent_in_a_box(custom):
    force = GBSAGBn2Force(cutoff=0.69, SA="ACE") if custom else openmm.GBSAOBCForce()
    for index in range(27):
        row = [(-1) ** index * 0.4, 0.12 + 0.02 * (index % 4), 0.8]
        force.addParticle([*row, 0.8, 0.7, 0.4]) if custom else force.addParticle(*row)
    if custom:
        force.finalize()
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.69)
    assert_matches(bare(27, force, box=SKEWED), scattered(SKEWED, 2))


def test_the_box_of_the_molecule_replaces_that_of_its_system():
    molecule = replace(bare(27, ions(), box=RECTANGULAR), box=1.1 * SKEWED)
    assert_matches(molecule, scattered(1.1 * SKEWED, 2))
    assert torch.equal(
        molecules.Langevin(molecule).potential(scattered(SKEWED, 2)),
        molecules.potential(molecule)(scattered(SKEWED, 2)),
    )


def test_an_atom_at_nan_does_not_pass_for_a_distant_one():
    positions = scattered(SKEWED, 1)
    positions[0, 20, 1] = torch.nan
    assert molecules.potential(bare(27, ions(), box=SKEWED))(positions).isnan().all()


def test_bad_boxes_and_cut_offs():
    with pytest.raises(tr.TorchrareError, match=r"0\.71 nm, is more than half .* 1\.4 nm"):
        molecules.Langevin(bare(27, ions(0.71), box=SKEWED))
    with pytest.raises(tr.TorchrareError, match="reduced form"):
        molecules.potential(replace(bare(27, ions(), box=SKEWED), box=SKEWED.T))
    force = ions()
    force.setUseSwitchingFunction(True)
    with pytest.raises(tr.TorchrareError, match="switching distance"):
        molecules.potential(bare(27, force, box=SKEWED))
    force = ions()
    force.addException(3, 27, 0, 1, 0)
    with pytest.raises(tr.TorchrareError, match="names atom 27"):
        molecules.potential(bare(27, force, box=SKEWED))
    force = ions()
    force.setExceptionParameters(0, 2, 13, 0, 1, 0)
    with pytest.raises(tr.TorchrareError, match="two exceptions"):
        molecules.potential(bare(27, force, box=SKEWED))


def test_rigid_water_in_a_box_follows_openmm():
    molecule = waters(27, box=0.93, nonbondedMethod=app.CutoffPeriodic)
    for index in range(molecule.system.getNumConstraints()):  # As OpenMM's solver rounds them.
        i, j, length = molecule.system.getConstraintParameters(index)
        molecule.system.setConstraintParameters(index, i, j, float(np.float32(length._value)))
    dynamics = molecules.Langevin(molecule, friction=1e-20, constraint_tolerance=1e-11)
    state = dynamics.state(dtype=torch.float64)[None]
    integrator = openmm.LangevinMiddleIntegrator(300, 1e-20, 0.002)
    context = reference(molecule, integrator)
    context.setPositions(state[0, 0].numpy())
    context.setVelocities((state[0, 1] / molecule.masses[:, None]).numpy())
    integrator.step(20)
    for _ in range(20):
        state = dynamics.step(state, normal(1, molecule.atoms, 3))
    torch.testing.assert_close(state[0, 0], positions_of(context), rtol=0, atol=1e-8)


def test_from_a_periodic_file_to_trajectories(tmp_path):
    waters(6, box=0.93).save_pdb(tmp_path / "water.pdb")
    molecule = molecules.load_pdb(
        tmp_path / "water.pdb", "tip3p.xml", nonbondedMethod="CutoffPeriodic", nonbondedCutoff=0.45
    )
    dynamics = molecules.Langevin(molecule, 1000, friction=10)
    across = molecules.distance(molecule, 0, 6)  # 0.62 nm within the box, 0.31 through its wall.
    assert float(across(dynamics.state()[None])) == pytest.approx(0.31, abs=1e-3)
    features = molecules.InternalCoordinates(molecule, [0, 3, 6], rates=False)
    problem = tr.Transition(
        dynamics,
        dynamics.sampler(),
        molecules.region((across, None, 0.29)),
        molecules.region((across, 0.36, None)),
    )
    result = tr.ams(
        problem, lambda s: features(s)[:, 1], replicas=20, runs=2, keep_paths=True, backend="fused"
    )
    files = molecules.write_paths(molecule, result, tmp_path / "paths")
    frames = mdtraj.load(files[0], top=tmp_path / "paths" / "topology.pdb")
    np.testing.assert_allclose(frames.unitcell_lengths, 0.93, rtol=1e-6)
    distances = mdtraj.compute_distances(frames, [[0, 6]])[:, 0]
    assert distances[-1] >= 0.36 > distances[:-1].max()
    assert constraint_error(molecule, result.paths.states[:, 0].double()) < 1e-5
