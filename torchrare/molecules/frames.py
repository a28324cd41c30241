"""Reads the frames of a molecule from a trajectory that another program wrote."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules.ase_atoms import AseMolecule, box_of
from torchrare.molecules.bonds import Bonds
from torchrare.molecules.molecule import Molecule, check_molecule
from torchrare.molecules.openmm_access import need
from torchrare.molecules.readers.assembly import order_of
from torchrare.molecules.readers.structure import Name

_ASE_SUFFIXES = (".traj", ".extxyz")
_SAME_BOX = 2e-3  # In nm: what a PDB or an XTC file rounds to.
_CUT = 0.4  # In nm: longer than a bond, and shorter than one that the faces of a box have cut.


def read_frames(molecule: Molecule, source: Any) -> Tensor:
    """The positions in a trajectory, in nm: (frames, atoms, 3), in torch's default precision.

    Molecules that the trajectory's box had cut are made whole. If the trajectory names its atoms,
    those of a residue are matched by name.

    If the molecule is periodic and the trajectory has other boxes, as under a barostat, each frame
    ends in three more rows with its box. Variables and features read those.

    Args:
        molecule: The atoms of the trajectory, in its order.
        source: A file that MDTraj reads, or an `mdtraj.Trajectory`; a `.traj` or `.extxyz` file of
            ASE, or a list of its `Atoms`.
    """
    check_molecule(molecule)
    if isinstance(source, str | os.PathLike):
        source = _load(molecule, Path(source).expanduser())
    if hasattr(source, "xyz"):
        order = _order(molecule, list(source.topology.atoms))
        positions, boxes = source.xyz[:, order], source.unitcell_vectors
    elif isinstance(source, list | tuple) and source and hasattr(source[0], "get_positions"):
        for atoms in source:
            _check_atoms(molecule, atoms.numbers.tolist())
        positions = np.stack([atoms.positions for atoms in source]) / 10
        boxes = _boxes(source)
    else:
        raise TorchrareError(
            f"Cannot read frames from a {type(source).__name__}. Give a file, an "
            "mdtraj.Trajectory, or a list of ase.Atoms."
        )
    if boxes is not None:
        positions = _whole(molecule, positions, boxes)
    if molecule.box is not None and boxes is not None and not _same_lattice(molecule, boxes):
        positions = np.concatenate([positions, boxes], 1)
    return torch.tensor(positions, dtype=torch.get_default_dtype(), device="cpu")


def _load(molecule: Molecule, path: Path) -> Any:
    if not path.is_file():
        raise TorchrareError(f"There is no file {path}.")
    is_ase = path.suffix.lower() in _ASE_SUFFIXES
    reader = need("ase.io" if is_ase else "mdtraj")
    try:
        if is_ase:
            return reader.read(path, ":")
        if path.name.removesuffix(".gz").endswith((".pdb", ".h5", ".gro", ".cif")):
            return reader.load(str(path))  # Its own atoms are then compared with the molecule's.
        return reader.load(str(path), top=molecule.mdtraj_topology)
    except Exception as error:
        raise TorchrareError(
            f"Cannot read {path} as a trajectory of {molecule.atoms} atoms ({error}). Use the "
            "molecule that it was made with, and a format that MDTraj knows by its extension."
        ) from error


def _order(molecule: Molecule, atoms: list[Any]) -> list[int]:
    """For each of the molecule's atoms, its place among these of MDTraj."""
    order = list(range(len(atoms)))
    # Without a topology, or from ASE, a molecule has no names of its own to compare.
    has_elements = any(atom.element for atom in molecule.topology.atoms())
    if len(atoms) == molecule.atoms and has_elements and not isinstance(molecule, AseMolecule):
        names = [Name(atom.name, atom.residue.name, str(atom.residue.resSeq)) for atom in atoms]
        order = order_of(molecule.topology, names).tolist()
    _check_atoms(molecule, [_number(atoms[row].element) for row in order])
    return order


def _boxes(frames: Sequence[Any]) -> np.ndarray | None:
    """The boxes of ASE's frames, made as that of a molecule is."""
    boxes = [box for atoms in frames if (box := box_of(atoms)) is not None]
    if 0 < len(boxes) < len(frames):
        raise TorchrareError("Only some of the frames are periodic. Give all of them the same pbc.")
    return np.stack(boxes) if boxes else None


def _whole(molecule: Molecule, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    bonds, whole = Bonds(molecule.topology, molecule.system), positions.copy()
    for frame, box in zip(whole, boxes.astype(np.float64), strict=True):
        if (np.linalg.norm(bonds.vectors(frame), axis=1) > _CUT).any() and np.linalg.det(box):
            frame[:] = bonds.made_whole(frame.astype(np.float64), box)
    return whole


def _number(element: Any) -> int:
    return int(getattr(element, "atomic_number", 0))


def _check_atoms(molecule: Molecule, numbers: list[int]) -> None:
    own = [_number(atom.element) for atom in molecule.topology.atoms()]
    if len(numbers) != len(own):
        raise TorchrareError(
            f"The trajectory has {len(numbers)} atoms, but the molecule has {len(own)}. Load the "
            "molecule from the same atoms."
        )
    for index, (theirs, ours) in enumerate(zip(numbers, own, strict=True)):
        if theirs and ours and theirs != ours:
            raise TorchrareError(
                f"Atom {index} is element {theirs} in the trajectory, but {molecule.labels[index]} "
                "in the molecule. Give the atoms in the same order."
            )


def _same_lattice(molecule: Molecule, boxes: np.ndarray) -> bool:
    """Whether each box is the molecule's, perhaps with other vectors of the same lattice."""
    own = molecule.box.numpy()
    whole = np.round(boxes @ np.linalg.inv(own))
    is_basis = np.allclose(np.abs(np.linalg.det(whole)), 1)
    return is_basis and np.allclose(whole @ own, boxes, rtol=0, atol=_SAME_BOX)
