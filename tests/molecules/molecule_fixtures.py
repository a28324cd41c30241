"""Small systems for the tests, and OpenMM's Reference platform as their judge."""

from functools import cache
from pathlib import Path

import numpy as np
import openmm
import torch
from openmm import app

from torchrare import molecules

PHI = ("ACE:C", "ALA:N", "CA", "ALA:C")
PSI = ("ALA:N", "CA", "ALA:C", "NME:N")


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
        options |= {"nonbondedMethod": app.PME, "nonbondedCutoff": 0.4 * box}
    field = app.ForceField(model)
    modeller = app.Modeller(topology, [openmm.Vec3(*p) for p in positions] * openmm.unit.nanometer)
    modeller.addExtraParticles(field)
    system = field.createSystem(modeller.topology, rigidWater=True, **options)
    return molecules.Molecule(system, modeller.positions, modeller.topology)


def reference(molecule, integrator=None):
    integrator = integrator or openmm.VerletIntegrator(0.001)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(molecule.system, integrator, platform)
    context.setPositions(molecule.positions.numpy())
    return context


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
