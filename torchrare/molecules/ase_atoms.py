"""Molecules from ASE's `Atoms`, and back. ASE works in Å, eV and daltons."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import constants, linalg
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules.molecule import Molecule, check_molecule
from torchrare.molecules.openmm_access import need

ANGSTROM = 0.1  # nm
ELECTRON_VOLT = constants.e * constants.N_A / 1000  # kJ/mol
_OPEN_WIDTH = 500.0  # In nm, of a box along a direction that is not periodic: no image is near.


@dataclass(frozen=True, eq=False, repr=False)
class AseMolecule(Molecule):
    """A Molecule that keeps what OpenMM has no place for.

    Attributes:
        structure: A copy of the `Atoms`, with their cell, periodicity, tags, charges and moments.
        calculator: The one that was attached to them, unless it only held stored results.
    """

    structure: Any = field(kw_only=True)
    calculator: Any = field(default=None, kw_only=True)

    def minimized(self) -> Molecule:
        raise TorchrareError(
            "A molecule from ASE has no force field to minimise. Relax the Atoms with ase.optimize "
            "before from_ase."
        )


def from_ase(atoms: Any) -> Molecule:
    """A Molecule, in nm, with the positions, masses, cell, periodicity and `FixAtoms` of `atoms`.

    It has no force field: give `Langevin` a `calculator`, or attach one to `atoms` first. Its
    atoms are chosen by index or by symbol. The cell keeps its orientation, and distances reach the
    nearest image along its periodic directions only. Momenta are not read.
    """
    if not isinstance(atoms, need("ase").Atoms) or not len(atoms):
        raise TorchrareError(
            f"from_ase needs an ase.Atoms with atoms in it, but got {atoms!r:.60}. Read a file "
            "with ase.io.read, which gives its last frame."
        )
    masses = atoms.get_masses()
    if not (masses > 0).all():
        raise TorchrareError(
            f"Atom {np.flatnonzero(~(masses > 0))[0]} has no positive mass. Give it one with "
            "set_masses, and hold atoms still with FixAtoms."
        )
    masses[_fixed(atoms)] = 0
    system, app = need("openmm").System(), need("openmm.app")
    topology = app.Topology()
    chain = topology.addChain()
    for index, (atom, mass) in enumerate(zip(atoms, masses.tolist(), strict=True)):
        system.addParticle(mass)
        element = app.Element.getByAtomicNumber(atom.number) if 0 < atom.number <= 116 else None
        topology.addAtom(atom.symbol, element, topology.addResidue("UNK", chain, str(index)))
    is_stored = isinstance(atoms.calc, need("ase.calculators.singlepoint").SinglePointCalculator)
    return AseMolecule(
        system,
        ANGSTROM * atoms.positions,
        topology,
        box=box_of(atoms),
        structure=atoms.copy(),
        calculator=None if is_stored else atoms.calc,
    )


def to_ase(molecule: Molecule, states: Tensor) -> list[Any]:
    """An `ase.Atoms` for each of some states, with their momenta, or of some positions."""
    check_molecule(molecule)
    positions, boxes = molecule.split(states)
    structure, frames = structure_of(molecule), []
    # ASE's unit of time follows from its others.
    momentum = ELECTRON_VOLT**0.5
    for index, q in enumerate(_numbers(positions)):
        frames.append(atoms := structure.copy())
        atoms.positions = q / ANGSTROM
        if boxes is not None and states.shape[-2] > molecule.atoms:
            atoms.cell = _numbers(boxes[index]) / ANGSTROM
        if states.dim() == 4:
            atoms.set_momenta(_numbers(states[index, 1, : molecule.atoms]) / momentum)
    return frames


def structure_of(molecule: Molecule) -> Any:
    """The molecule as `ase.Atoms`, at rest."""
    if isinstance(molecule, AseMolecule):
        atoms = molecule.structure.copy()
        atoms.set_array("momenta", None)
    else:
        elements = [atom.element for atom in molecule.topology.atoms()]
        atoms = need("ase").Atoms([element.atomic_number if element else 0 for element in elements])
        if molecule.box is not None:
            atoms.cell, atoms.pbc = molecule.box.numpy() / ANGSTROM, True
    masses = molecule.masses.numpy()
    atoms.set_masses(np.where(masses > 0, masses, atoms.get_masses()))
    atoms.positions = molecule.positions.numpy() / ANGSTROM
    return atoms


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().to("cpu", torch.float64).numpy()


def _fixed(atoms: Any) -> list[int]:
    fixed: list[int] = []
    for constraint in atoms.constraints:
        if type(constraint) is not need("ase.constraints").FixAtoms:
            raise TorchrareError(
                f"The constraint {type(constraint).__name__} is not supported; only FixAtoms is. "
                "Remove it from atoms.constraints, or make it a restraint in the calculator."
            )
        fixed += constraint.get_indices().tolist()
    return fixed


def box_of(atoms: Any) -> np.ndarray | None:
    """The periodic vectors of the cell, and long ones at right angles to them for the rest."""
    if not atoms.pbc.any():
        return None
    box = ANGSTROM * atoms.cell.array
    open_directions = linalg.null_space(box[atoms.pbc]).T.round(12)
    if len(open_directions) != (~atoms.pbc).sum():
        raise TorchrareError(
            f"The Atoms are periodic along {atoms.pbc.tolist()}, but their cell, "
            f"{atoms.cell.array.tolist()}, does not span those directions. Set the cell, or pbc."
        )
    # Where the periodic vectors lie along axes, the box then stays in OpenMM's form.
    axes = np.abs(open_directions).argmax(1)
    signs = np.sign(open_directions[np.arange(len(axes)), axes])
    box[~atoms.pbc] = _OPEN_WIDTH * (signs[:, None] * open_directions)[axes.argsort()] + 0.0
    return box
