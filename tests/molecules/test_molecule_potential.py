"""The batched energy against OpenMM's Reference platform."""

import copy
import math
import subprocess
import sys

import numpy as np
import openmm
import pytest
import torch
from molecule_fixtures import dipeptide, parametrised, reference, shaken, shipped, waters
from openmm import app
from openmm.app.internal.customgbforces import GBSAOBC2Force

import torchrare as tr
from torchrare import molecules


def assert_matches(molecule, positions):
    context, energy = reference(molecule), molecules.potential(molecule.system)
    x = positions.clone().requires_grad_()
    energies = energy(x)
    gradients = torch.autograd.grad(energies.sum(), x)[0]
    for q, value, gradient, force in zip(
        positions, energies, gradients, energy.force(positions), strict=True
    ):
        context.setPositions(q.numpy())
        state = context.getState(getEnergy=True, getForces=True)
        truth = state.getForces(asNumpy=True)._value
        assert value.item() == pytest.approx(state.getPotentialEnergy()._value, rel=1e-8)
        for ours in (force, -gradient):
            np.testing.assert_allclose(ours, truth, rtol=0, atol=1e-8 * np.abs(truth).max())


def bare(atoms, *forces):
    system = openmm.System()
    for _ in range(atoms):
        system.addParticle(12.0)
    for force in forces:
        system.addForce(force)
    return molecules.Molecule(system, np.zeros((atoms, 3)))


@pytest.mark.parametrize(
    ("files", "options"),
    [
        (["amber99sbildn.xml"], {"constraints": app.HBonds}),
        (["amber96.xml", "amber96_obc.xml"], {}),
        (["amber03.xml", "implicit/obc1.xml"], {"soluteDielectric": 2.0}),
        (["amber14/protein.ff14SB.xml", "implicit/obc2.xml"], {"implicitSolventKappa": 1.3}),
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


def test_water_has_only_pairs():
    assert_matches(waters(5), shaken(waters(5), 2))


def test_torsions_of_any_phase_order_and_periodicity():
    rng, torsions = np.random.default_rng(0), openmm.PeriodicTorsionForce()
    for _ in range(60):
        atoms = rng.permutation(5)[:4].tolist()
        torsions.addTorsion(*atoms, int(rng.integers(1, 9)), rng.uniform(-4, 4), rng.normal())
    molecule = bare(5, torsions)
    assert_matches(molecule, shaken(molecule, 8, 0.1))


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
        (lambda: bare(2, openmm.CustomExternalForce("x^2")), "CustomExternalForce"),
        (lambda: bare(2, openmm.CMAPTorsionForce(), openmm.RBTorsionForce()), "CMAP.*RBTorsion"),
        (lambda: bare(2, openmm.MonteCarloBarostat(1, 300)), "MonteCarloBarostat"),
        (lambda: waters(2, box=2.0), "NonbondedForce with PME"),
        (lambda: waters(2, "tip4pew.xml"), "virtual sites"),
        (lambda: parametrised(dipeptide(), "amber96.xml", "implicit/gbn2.xml"), "CustomGBForce"),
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
