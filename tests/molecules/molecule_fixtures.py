"""Small systems for the tests, and OpenMM's Reference platform as their judge."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import openmm
import pytest
import torch
from openmm import app

from torchrare import TorchrareWarning, molecules

PHI = ("ACE:C", "ALA:N", "CA", "ALA:C")
PSI = ("ALA:N", "CA", "ALA:C", "NME:N")
RECTANGULAR = np.diag([1.5, 1.4, 1.6])
SKEWED = np.array([[1.5, 0, 0], [0.6, 1.4, 0], [-0.7, 0.5, 1.6]])


@cache
def dipeptide():
    return molecules.polyalanine(1).minimized()


def parametrised(source, *files, **options):
    """The structure of `source` under another force field."""
    system = app.ForceField(*files).createSystem(source.topology, **options)
    return molecules.Molecule(system, source.positions, source.topology)


def shipped(name, keep):
    """The topology and positions of the first `keep` residues in a PDB file that OpenMM ships."""
    pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / name))
    modeller = app.Modeller(pdb.topology, pdb.positions)
    modeller.delete(list(pdb.topology.residues())[keep:])
    return modeller.topology, modeller.positions


def waters(count, model="tip3p.xml", box=None, **options):
    """Rigid water molecules on a lattice."""
    topology, positions = app.Topology(), []
    chain = topology.addChain()
    shape = np.array([[0, 0, 0], [0.0957, 0, 0], [-0.024, 0.0927, 0]])
    for index in range(count):
        residue = topology.addResidue("HOH", chain)
        for name in ("O", "H1", "H2"):
            topology.addAtom(name, app.Element.getBySymbol(name[0]), residue)
        positions += list(shape + 0.31 * np.array([index % 3, index // 3 % 3, index // 9]))
    topology.createStandardBonds()
    if box is not None:
        topology.setUnitCellDimensions(openmm.Vec3(box, box, box))
        options = {"nonbondedMethod": app.PME, "nonbondedCutoff": 0.4 * box} | options
    field = app.ForceField(model)
    modeller = app.Modeller(topology, [openmm.Vec3(*p) for p in positions] * openmm.unit.nanometer)
    modeller.addExtraParticles(field)
    system = field.createSystem(modeller.topology, rigidWater=True, **options)
    return molecules.Molecule(system, modeller.positions, modeller.topology)


def reference(molecule, integrator=None):
    integrator = integrator or openmm.VerletIntegrator(0.001)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(molecule.system, integrator, platform)
    if molecule.box is not None:
        context.setPeriodicBoxVectors(*molecule.box.numpy())
    context.setPositions(molecule.positions.numpy())
    return context


def assert_matches(molecule, positions):
    context, energy = reference(molecule), molecules.potential(molecule)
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


def bare(atoms, *forces, box=None):
    system = openmm.System()
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box)
    for index in range(atoms):
        system.addParticle(12.0 + index % 3)
    for force in forces:
        system.addForce(force)
    return molecules.Molecule(system, np.zeros((atoms, 3)))


def positions_of(context):
    return torch.from_numpy(context.getState(getPositions=True).getPositions(asNumpy=True)._value)


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def shaken(molecule, n, size=0.01):
    return molecule.positions + size * normal(n, molecule.atoms, 3)


def constraint_error(molecule, positions):
    """The largest relative error of a constrained length, measured apart from the solver."""
    system = molecule.system
    rows = [system.getConstraintParameters(i) for i in range(system.getNumConstraints())]
    lengths = [(positions[:, i] - positions[:, j]).norm(dim=1) / d._value for i, j, d in rows]
    return float((torch.stack(lengths) - 1).abs().max())


def scattered(box, n, side=3):
    """side^3 atoms, no two of them close, each in an image of the box of its own."""
    cells = torch.cartesian_prod(*[torch.arange(side, dtype=torch.float64)] * 3)
    images = (1.5 * normal(n, side**3, 3, seed=1)).round()
    return ((cells + 0.1 * normal(n, side**3, 3)) / side + images) @ torch.from_numpy(box)


def warning_codes(call):
    """What `call` returns, and the codes of the warnings that it issues."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = call()
    return result, [w.message.code for w in seen if isinstance(w.message, TorchrareWarning)]
