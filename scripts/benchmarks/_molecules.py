"""Transitions of small molecules, for the benchmarks and validations of rates."""

from dataclasses import replace
from typing import Any

import numpy as np
from ase.build import add_adsorbate, fcc100
from ase.constraints import FixAtoms
from openmm import app

import torchrare as tr
from torchrare import molecules as md


def solvated_dipeptide(temperature: float = 300.0) -> tr.systems.Study:
    """The built-in alanine dipeptide, in OBC implicit solvent."""
    study = tr.systems.alanine_dipeptide()
    dry = study.problem.dynamics.molecule
    system = app.ForceField("amber99sbildn.xml", "amber99_obc.xml").createSystem(
        dry.topology, nonbondedMethod=app.NoCutoff, constraints=app.HBonds
    )
    dynamics = md.Langevin(
        md.Molecule(system, dry.positions, dry.topology).minimized(), temperature
    )
    return replace(
        study, problem=replace(study.problem, dynamics=dynamics, start=dynamics.sampler())
    )


def methylacetamide(temperature: float = 300.0) -> tr.systems.Study:
    """N-methylacetamide from trans to cis, with cos ω as ξ, which hides the bend at nitrogen."""
    dipeptide = md.polyalanine(1)
    place = {
        (atom.residue.name, atom.name): dipeptide.positions[atom.index].numpy()
        for atom in dipeptide.topology.atoms()
    }
    # The acetyl cap stays, and the alanine is cut down to a methylamide.
    atoms = [(name, name, residue) for residue, name in place if residue == "ACE"]
    kept = {"N": "N", "H": "H", "C": "CA", "H1": "HA", "H2": "CB", "H3": "C"}
    atoms += [(name, source, "ALA") for name, source in kept.items()]
    topology = app.Topology()
    chain = topology.addChain()
    residues = {"ACE": topology.addResidue("ACE", chain), "ALA": topology.addResidue("NME", chain)}
    for name, _, residue in atoms:
        topology.addAtom(name, app.Element.getBySymbol(name[0]), residues[residue])
    topology.createStandardBonds()
    positions = np.array([place[residue, source] for _, source, residue in atoms])
    bonds = positions[-3:] - place["ALA", "CA"]
    positions[-3:] = place["ALA", "CA"] + 0.109 * bonds / np.linalg.norm(bonds, axis=1)[:, None]

    system = app.ForceField("amber99sbildn.xml").createSystem(topology, constraints=app.HBonds)
    molecule = md.Molecule(system, positions, topology).minimized()
    dynamics = md.Langevin(molecule, temperature)
    omega = md.dihedral(molecule, "ACE:CH3", "ACE:C", "NME:N", "NME:C")
    trans, cis = md.region((omega, 2.7, -2.7)), md.region((omega, -0.45, 0.45))
    problem = tr.Transition(dynamics, dynamics.sampler(), trans, cis)
    return tr.systems.Study(problem, lambda states: omega(states).cos())


def copper_adatom(width: int = 2) -> Any:
    """`ase.Atoms` of an adatom, which comes last, on two layers of Cu(100). The lower is fixed."""
    atoms = fcc100("Cu", (width, width, 2), a=3.59, vacuum=6)
    add_adsorbate(atoms, "Cu", 1.7, "hollow")
    atoms.constraints = FixAtoms(mask=atoms.get_tags() == 2)
    return atoms
