"""The batched energy against OpenMM's Reference platform."""

import copy
import math
import subprocess
import sys

import numpy as np
import openmm
import pytest
import torch
from molecule_fixtures import (
    SKEWED,
    assert_matches,
    bare,
    dipeptide,
    parametrised,
    reference,
    shaken,
    shipped,
    waters,
)
from openmm import app, unit
from openmm.app.internal.customgbforces import GBSAOBC2Force

import torchrare as tr
from torchrare import molecules

CUT_OFF = {"nonbondedMethod": app.CutoffNonPeriodic, "nonbondedCutoff": 0.7 * unit.nanometer}


@pytest.mark.parametrize(
    ("files", "options"),
    [
        (["amber99sbildn.xml"], {"constraints": app.HBonds}),
        (["amber96.xml", "amber96_obc.xml"], {}),
        (["amber03.xml", "implicit/obc1.xml"], {"soluteDielectric": 2.0}),
        (["amber14/protein.ff14SB.xml", "implicit/obc2.xml"], {"implicitSolventKappa": 1.3}),
        (["amber19/protein.ff19SB.xml", "implicit/gbn2.xml"], {"implicitSolventKappa": 0.7}),
        (["amber96.xml", "implicit/gbn.xml"], {}),
        (["amber96.xml", "implicit/hct.xml"], {}),
        (["amber96.xml", "amber96_obc.xml"], CUT_OFF),
        (["amber96.xml", "implicit/obc2.xml"], {"implicitSolventKappa": 1.3, **CUT_OFF}),
        (["amber96.xml", "implicit/gbn2.xml"], CUT_OFF),
        (["amber96.xml"], {"switchDistance": 0.5 * unit.nanometer, **CUT_OFF}),
    ],
)
def test_peptides(files, options):
    molecule = parametrised(molecules.polyalanine(3), *files, **options)
    assert_matches(molecule, shaken(molecule, 3))


def test_a_protein_with_rings_and_charges():
    topology, positions = shipped("test.pdb", 35)
    system = app.ForceField("amber99sb.xml", "amber99_obc.xml").createSystem(topology)
    molecule = molecules.Molecule(system, positions, topology)
    assert molecule.atoms > 500
    assert_matches(molecule, shaken(molecule, 1, 0.002))


@pytest.mark.parametrize("file", ["amber19-all.xml", "charmm36.xml"])
def test_force_fields_with_correction_maps(file):
    topology, positions = shipped("test.pdb", 35)
    system = app.ForceField(file).createSystem(
        topology, nonbondedMethod=app.CutoffPeriodic, switchDistance=0.8 * unit.nanometer
    )
    maps = [f.getNumTorsions() for f in system.getForces() if type(f) is openmm.CMAPTorsionForce]
    assert sum(maps) > 30
    molecule = molecules.Molecule(system, positions, topology)
    assert_matches(molecule, shaken(molecule, 1, 0.002))


def test_water_has_only_pairs():
    assert_matches(waters(5), shaken(waters(5), 2))


def test_torsions_of_any_phase_order_and_periodicity():
    rng, torsions = np.random.default_rng(0), openmm.PeriodicTorsionForce()
    for _ in range(60):
        atoms = rng.permutation(5)[:4].tolist()
        torsions.addTorsion(*atoms, int(rng.integers(1, 9)), rng.uniform(-4, 4), rng.normal())
    molecule = bare(5, torsions)
    assert_matches(molecule, shaken(molecule, 8, 0.1))


@pytest.mark.parametrize("box", [None, SKEWED])
def test_ryckaert_bellemans_torsions_and_maps_of_several_sizes(box):
    rng = np.random.default_rng(1)
    torsions, maps = openmm.RBTorsionForce(), openmm.CMAPTorsionForce()
    for size in (24, 3, 7):
        maps.addMap(size, rng.normal(size=size * size))
    for index in range(12):
        atoms = rng.permutation(6).tolist()
        torsions.addTorsion(*atoms[:4], *rng.normal(size=6))
        maps.addTorsion(index % 3, *atoms[:4], *atoms[2:])
    for force in (torsions, maps):
        force.setUsesPeriodicBoundaryConditions(box is not None)
        molecule = bare(6, force, box=box)
        assert_matches(molecule, shaken(molecule, 8, 2.0))


def test_parameter_offsets_and_exceptions():
    molecule = copy.deepcopy(dipeptide())
    (pairs,) = (f for f in molecule.system.getForces() if isinstance(f, openmm.NonbondedForce))
    pairs.addGlobalParameter("share", 0.4)
    pairs.addParticleParameterOffset("share", 5, 0.3, 0.01, 0.2)
    pairs.addExceptionParameterOffset("share", pairs.addException(0, 20, 0.1, 0.3, 0.5), 1, 0, 1)
    assert_matches(molecule, shaken(molecule, 2))


@pytest.mark.parametrize("custom", [False, True])
def test_solvent_with_one_atom_inside_another(custom):
    solvent = GBSAOBC2Force() if custom else openmm.GBSAOBCForce()
    for row in ([0.5, 0.4, 0.9], [-0.3, 0.1, 0.8], [0.2, 0.12, 0.2]):
        solvent.addParticle(row) if custom else solvent.addParticle(*row)
    if custom:
        solvent.finalize()
    molecule = bare(3, solvent)
    positions = shaken(molecule, 6, 0.08)
    context, energy = reference(molecule), molecules.potential(molecule.system)
    # Only energies: OpenMM's built-in force leaves this correction out of its derivative.
    for q, value in zip(positions, energy(positions), strict=True):
        context.setPositions(q.numpy())
        truth = context.getState(getEnergy=True).getPotentialEnergy()._value
        assert value.item() == pytest.approx(truth, rel=1e-8)


def test_a_straight_angle_has_a_finite_force():
    angles, torsions = openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    angles.addAngle(0, 1, 2, math.pi, 400.0)
    torsions.addTorsion(0, 1, 2, 3, 2, 0.3, 1.0)
    line = torch.tensor([[[0.0, 0, 0], [0.1, 0, 0], [0.2, 0, 0], [0.3, 0, 0]]])
    energy = molecules.potential(bare(4, angles, torsions))
    assert energy.force(line).isfinite().all() and energy(line).isfinite().all()


def test_blocks_and_float32_change_nothing():
    molecule = molecules.polyalanine(12)
    energy, positions = molecules.potential(molecule), shaken(molecule, 70, 0.002)
    torch.testing.assert_close(energy(positions)[-3:], energy(positions[-3:]))
    force = energy.force(positions.float())
    assert force.dtype == torch.float32
    torch.testing.assert_close(force[-3:].double(), energy.force(positions[-3:]), rtol=0, atol=0.5)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: bare(2, openmm.CustomCVForce("1"), openmm.DrudeForce()), "CustomCV.*DrudeForce"),
        (lambda: bare(2, openmm.MonteCarloBarostat(1, 300)), "MonteCarloBarostat"),
        (lambda: waters(2, box=2.0), "NonbondedForce with PME. PME .* stay with OpenMM"),
        (lambda: waters(2, "tip4pew.xml"), "virtual sites"),
        (lambda: bare(2, openmm.GBSAOBCForce()), "GBSAOBCForce with 0 particles"),
    ],
)
def test_unsupported_forces_are_refused_by_name(make, name):
    with pytest.raises(tr.TorchrareError, match=f"{name}.*OpenMMDynamics"):
        molecules.potential(make().system)


def test_bad_arguments():
    with pytest.raises(tr.TorchrareError, match=r"must be an openmm\.System"):
        molecules.potential("system.xml")
    with pytest.raises(tr.TorchrareError, match=r"\(n, 22, 3\).*positions\[None\]"):
        molecules.potential(dipeptide())(dipeptide().positions)


def test_without_the_extra_the_error_says_what_to_install():
    code = """
import sys
sys.modules["openmm"] = sys.modules["mdtraj"] = None
import torchrare as tr
for call in (lambda: tr.molecules.potential(None), lambda: tr.systems.build("alanine-dipeptide")):
    try:
        call()
    except tr.TorchrareError as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert output.count("torchrare[md]") == 2
