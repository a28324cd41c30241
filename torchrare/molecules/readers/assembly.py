"""A System, a topology and coordinates put together, with what contradicts another named."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from torchrare.errors import Caveat, TorchrareError
from torchrare.molecules import cells
from torchrare.molecules.bonds import Bonds
from torchrare.molecules.molecule import Molecule
from torchrare.molecules.openmm_access import need
from torchrare.molecules.readers.elements import fits
from torchrare.molecules.readers.structure import Name, Structure
from torchrare.molecules.readers.text import some_of
from torchrare.results.caveats import warn

_CLASH = 0.05  # In nm.


def in_order_of(topology: Any, structure: Structure) -> Structure:
    """The coordinates in the topology's order, where the names in a residue show another."""
    if (count := len(structure.positions)) != topology.getNumAtoms():
        raise TorchrareError(
            f"The topology has {topology.getNumAtoms()} atoms, but the coordinates have {count}. "
            "Use the two files that were made together, with the same solvent and ions."
        )
    if structure.names is None:
        return structure
    return replace(structure, positions=structure.positions[order_of(topology, structure.names)])


def order_of(topology: Any, names: Sequence[Name]) -> np.ndarray:
    """For each atom of the topology, its row among as many `names`. Warns of what differs."""
    order, moved, foreign = np.arange(len(names)), [], []
    kinds = {_kind(residue.name) for residue in topology.residues()}
    for residue in topology.residues():
        atoms, kind = list(residue.atoms()), _kind(residue.name)
        rows = [atom.index for atom in atoms]
        own = [atom.name.upper() for atom in atoms]
        found = [_standard(names[row].atom, residue.name) for row in rows]
        strangers = [
            f"atom {row + 1} (in {residue.name} and in {names[row].residue})"
            for row in rows
            if _is_stranger(names[row], kind, own, kinds)
        ]
        if strangers:
            foreign += strangers
        elif own != found and sorted(own) == sorted(found) and len(set(own)) == len(own):
            order[rows] = [rows[found.index(name)] for name in own]
            moved.append(f"{residue.name} {residue.id}")
        else:  # Programs spell names differently, but begin them alike.
            foreign += [
                f"atom {row + 1} ({ours} and {theirs})"
                for row, ours, theirs in zip(rows, own, found, strict=True)
                if ours.lstrip("0123456789")[:1] != theirs.lstrip("0123456789")[:1]
            ]
    if moved:
        text = f"The coordinates list the atoms of {some_of(moved)} in another order than the "
        warn(Caveat("atoms-reordered", text + "topology does. They were matched by their names."))
    if foreign:
        text = (
            f"The topology and the coordinates disagree on {some_of(foreign)}. Atoms were matched "
            "by their order, so check that both files list the molecules in the same order."
        )
        warn(Caveat("atoms-differ", text))
    return order


def _is_stranger(name: Name, kind: str, atoms: list[str], kinds: set[str]) -> bool:
    """Whether `name` is of another residue than one of this `kind`, which has these `atoms`."""
    other = _kind(name.residue)
    width = max(3, min(len(kind), len(other)))  # Formats cut names to between 3 and 5 characters.
    if kind[:width] == other[:width]:
        return False
    # A new name, as SOL for OPC, is harmless if the atoms keep theirs and no other residue has it.
    own = {_standard(_standard(atom, kind), other) for atom in atoms}
    return other in kinds or _standard(_standard(name.atom, kind), other) not in own


@cache
def _aliases() -> tuple[dict[str, str], dict[str, dict[str, str]]]:
    """OpenMM's readers rename standard residues, and their atoms."""
    reader = need("openmm.app").PDBFile
    reader._loadNameReplacementTables()
    return reader._residueNameReplacements, reader._atomNameReplacements


def _kind(residue: str) -> str:
    name = residue.upper().rstrip("+-")
    return _aliases()[0].get(name, name)


def _standard(atom: str, residue: str) -> str:
    return _aliases()[1].get(residue, {}).get(atom, atom).upper()


def _check_elements(molecule: Molecule) -> None:
    """Masses show a wrong element, and a structure that is not in the order of its System."""
    wrong = [
        f"{molecule.labels[atom.index]} ({atom.element.symbol} of mass {mass:.3g})"
        for atom, mass in zip(molecule.topology.atoms(), molecule.masses.tolist(), strict=True)
        if atom.element is not None and mass and not fits(atom.element, mass)
    ]
    if wrong:
        text = (
            f"The System's masses do not fit the elements of {some_of(wrong)}. Check that the "
            "files give the right elements and masses, and list the atoms in the same order."
        )
        warn(Caveat("atoms-differ", text))


def assembled(
    system: Any, topology: Any, structure: Structure, cell: np.ndarray | None
) -> Molecule:
    """The molecule, whole even if the cell that cut it is not kept."""
    if not np.isfinite(structure.positions).all():
        raise TorchrareError("Some coordinates are NaN or infinite. Use an earlier frame.")
    topology.setPeriodicBoxVectors(None if cell is None else cells.as_vectors(cell))
    if cell is not None:
        system.setDefaultPeriodicBoxVectors(*cells.as_vectors(cell))
        cells.check_forces_fit(system, cell)
    bonds, positions = Bonds(topology, system), structure.positions
    if structure.cell is not None and len(positions) == system.getNumParticles():
        positions = bonds.made_whole(positions, structure.cell)
    molecule = Molecule(system, positions, topology, box=cell)
    _check_elements(molecule)
    _check_bonds(molecule, bonds)
    if cell is not None:
        _check_images(molecule, cell)
    return molecule


def _check_bonds(molecule: Molecule, bonds: Bonds) -> None:
    vectors, atoms = bonds.vectors(molecule.positions.numpy()), list(molecule.topology.atoms())
    forces = (f for f in molecule.system.getForces() if hasattr(f, "getNumBonds"))
    if molecule.box is not None and any(f.usesPeriodicBoundaryConditions() for f in forces):
        vectors = vectors - cells.image_shifts(vectors, molecule.box.numpy())
    broken = bonds.broken(vectors)
    gaps: list[str] = []
    others: list[str] = []
    for (i, j), vector in zip(bonds.pairs[broken], vectors[broken], strict=True):
        bond = f"{molecule.labels[i]} to {molecule.labels[j]} ({np.linalg.norm(vector):.2f} nm)"
        (others if atoms[i].residue is atoms[j].residue else gaps).append(bond)
    if others:
        text = (
            f"Some bonds are far from their lengths: {some_of(others + gaps)}. Check that the "
            "coordinates belong to this topology, in its order, and that they have their box if "
            "they were wrapped into one."
        )
        warn(Caveat("broken-bonds", text))
    elif gaps:
        text = (
            f"A chain is bonded across a gap, from {some_of(gaps)}, which minimising would pull "
            "shut. Build the missing residues, as PDBFixer does, or cap the ends and part them."
        )
        warn(Caveat("chain-gap", text))


def _check_images(molecule: Molecule, cell: np.ndarray) -> None:
    """A cell that is stale or too small lays atoms on the images of others."""
    rows = (molecule.masses > 0).nonzero()[:, 0].numpy()
    positions = molecule.positions.numpy()[rows]
    inside = (positions @ np.linalg.inv(cell)) % 1 @ cell
    tree, clashes = KDTree(inside), set()
    for step in cells.NEIGHBOURS @ cell:
        close = tree.sparse_distance_matrix(KDTree(inside + step), _CLASH, output_type="ndarray")
        far = np.linalg.norm(positions[close["i"]] - positions[close["j"]], axis=1) > _CLASH
        clashes |= {(i, j) for i, j, _ in close[far].tolist() if i < j}
    if clashes:
        pairs = [" and ".join(molecule.labels[rows[k]] for k in pair) for pair in sorted(clashes)]
        text = (
            f"In this box, atoms lie on the images of others: {some_of(pairs)}. If the box is too "
            "small or is not that of these coordinates, give box= or periodic=False."
        )
        warn(Caveat("overlapping-images", text))
