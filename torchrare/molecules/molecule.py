"""A force field, a structure and the names of its atoms, kept together."""

import copy
import numbers
import os
import re
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.molecules import cells
from torchrare.molecules.bonds import Bonds
from torchrare.molecules.openmm_access import check_has_forces, check_system, in_unit, need, plain

_SMALL = 200  # Up to this many atoms, OpenMM's Reference platform is its fastest on a CPU.


class _Box:
    """The box that a Molecule was given, until the box of its System is changed."""

    def __set__(self, molecule: "Molecule", box: Any) -> None:
        check_system(molecule.system)
        given = None if box is None else cells.as_cell(box)
        vars(molecule)["_boxes"] = given, cells.default_cell(molecule.system)

    def __get__(self, molecule: "Molecule | None", owner: type) -> Tensor | None:
        if molecule is None:
            return None  # The default of the field.
        (given, default_then), system = vars(molecule)["_boxes"], molecule.system
        left_to_the_user = given is not None and not system.getNumForces()
        if not (left_to_the_user or system.usesPeriodicBoundaryConditions()):
            return None
        default = cells.default_cell(system)
        holds = given is not None and np.array_equal(default, default_then)
        return torch.from_numpy(given.copy() if holds else default)


@dataclass(frozen=True, eq=False, repr=False)
class Molecule:
    """One or more molecules, with or without solvent, as OpenMM describes them.

    Args:
        system: An OpenMM `System`. It is not copied, and later changes to it count.
        positions: (atoms, 3), in nm or as a quantity. They are kept as a float64 tensor, with
            molecules that the faces of the box had cut made whole.
        topology: An OpenMM `Topology`. Without one, atoms can only be chosen by index.
        box: The three box vectors as rows, (3, 3). By default, those of a periodic System.
            It is None when the System has forces, none of which is periodic.
    """

    system: Any
    positions: Any
    topology: Any = None
    _: KW_ONLY
    box: Any = _Box()

    def __post_init__(self) -> None:
        self._shaped(self.positions)
        if self.topology is None:
            object.__setattr__(self, "topology", _nameless(self.atoms))
        if not isinstance(self.topology, need("openmm.app").Topology):
            raise TorchrareError(
                f"topology must be an openmm.app.Topology, but it is a "
                f"{type(self.topology).__name__}. Convert MDTraj's with .to_openmm()."
            )
        if self.topology.getNumAtoms() != self.atoms:
            raise TorchrareError(
                f"The topology has {self.topology.getNumAtoms()} atoms, but the System has "
                f"{self.atoms}. Use the structure from which the System was made."
            )
        object.__setattr__(self, "positions", self.as_positions(self.positions))

    def __repr__(self) -> str:
        periodic = "" if self.box is None else ", periodic"
        return f"Molecule({self.atoms} atoms, {self.topology.getNumResidues()} residues{periodic})"

    @property
    def atoms(self) -> int:
        """The number of atoms."""
        return self.system.getNumParticles()

    @property
    def masses(self) -> Tensor:
        """The mass of each atom in daltons, (atoms,) float64. An atom of mass 0 is not moved."""
        masses = [plain(self.system.getParticleMass(i)) for i in range(self.atoms)]
        return torch.tensor(masses, dtype=torch.float64, device="cpu")

    def select(self, selection: Any) -> list[int]:
        """The indices of atoms, in order. A selection is one of these, or a list of them:

        - an index, from 0;
        - an atom's name, "CA", after its residue's name or number if need be: "ALA:CA", "2:CA"
          or "ALA2:CA", with any insertion code, "52A:CA", and after its chain, "B:2:CA";
        - an MDTraj selection, such as "resid 1 and backbone".
        """
        if isinstance(selection, Tensor | np.ndarray):
            selection = selection.tolist()
        if isinstance(selection, list | tuple | range) and len(selection):
            return [index for part in selection for index in self.select(part)]
        if isinstance(selection, str):
            return self._by_name(selection.strip()) or self._by_mdtraj(selection)
        whole = isinstance(selection, numbers.Integral) and not isinstance(selection, bool)
        if not whole or not 0 <= selection < self.atoms:
            raise TorchrareError(
                f"{selection!r} selects no atom. Give an index from 0 to {self.atoms - 1}, a name "
                "such as 'ALA:CA', or an MDTraj selection."
            )
        return [int(selection)]

    def atom(self, selection: Any) -> int:
        """The index of the one atom that `selection` names."""
        found = self.select(selection)
        if len(found) != 1:
            listed = ", ".join(self.labels[index] for index in found[:6])
            raise TorchrareError(
                f"{selection!r} must select one atom, but it selects {len(found)}: {listed}"
                f"{', ...' if len(found) > 6 else ''}. Add the residue, or the chain as in "
                "'B:2:CA' or 'chainid 1 and resSeq 2 and name CA', or give an index."
            )
        return found[0]

    @cached_property
    def labels(self) -> list[str]:
        """A name for each atom, such as "ALA2:CA", or "B:ALA2:CA" if chains would be confused."""
        atoms = list(self.topology.atoms())
        labels = [f"{a.residue.name}{residue_number(a.residue)}:{a.name}" for a in atoms]
        chained = [
            f"{a.residue.chain.id}:{label}".lstrip(" :")
            for a, label in zip(atoms, labels, strict=True)
        ]
        return chained if len(set(chained)) > len(set(labels)) else labels

    def snapshot(self) -> "Molecule":
        """A copy with a System of its own, which holds the box. Later changes do not reach it."""
        other, box = copy.copy(self), self.box
        object.__setattr__(other, "system", copy.deepcopy(self.system))
        if box is not None and self.system.usesPeriodicBoundaryConditions():
            other.system.setDefaultPeriodicBoxVectors(*cells.as_vectors(box.numpy()))
        object.__setattr__(other, "box", box)
        return other

    def minimized(self) -> "Molecule":
        """A copy at the nearest minimum of the energy. Start dynamics from one."""
        openmm = need("openmm")
        check_has_forces(self, "minimized()")
        try:
            context = new_context(self.snapshot().system, openmm.VerletIntegrator(0.001))
            context.setPositions(self.positions.numpy())
            openmm.LocalEnergyMinimizer.minimize(context, 1.0 if self.atoms <= _SMALL else 10.0)
        except openmm.OpenMMException as error:
            raise TorchrareError(f"OpenMM could not minimise the energy: {error}") from error
        positions = context.getState(getPositions=True).getPositions(asNumpy=True)
        return replace(self, positions=positions)

    def save_pdb(self, path: str | os.PathLike[str]) -> None:
        """Write the topology, the positions and the box as a PDB file."""
        app, unit = need("openmm.app"), need("openmm.unit")
        topology = copy.copy(self.topology)
        topology.setPeriodicBoxVectors(
            None if self.box is None else [need("openmm").Vec3(*row) for row in self.box.tolist()]
        )
        with Path(path).open("w", encoding="ascii", errors="replace") as file:
            app.PDBFile.writeFile(
                topology, self.positions.numpy() * unit.nanometer, file, keepIds=True
            )

    def as_positions(self, positions: Any) -> Tensor:
        """One structure of this molecule, whole, as (atoms, 3) in nm, float64, on the CPU."""
        q, box = self._shaped(positions), self.box
        if box is None:
            return q
        whole = Bonds(self.topology, self.system).made_whole(q.detach().numpy(), box.numpy())
        return torch.from_numpy(whole)

    def _shaped(self, positions: Any) -> Tensor:
        numbers_ = check.numbers_tensor("positions", in_unit("positions", positions, "nm"))
        if numbers_.shape != (self.atoms, 3):
            raise TorchrareError(
                f"The System has {self.atoms} atoms, so positions must have shape "
                f"({self.atoms}, 3), but they have shape {tuple(numbers_.shape)}."
            )
        return numbers_.to("cpu", torch.float64)

    def split(self, states: Tensor) -> tuple[Tensor, Tensor | None]:
        """The positions, (n, atoms, 3), and boxes, (n, 3, 3) or None, of states or positions."""
        shape = tuple(states.shape[1:]) if isinstance(states, Tensor) else ()
        box = self.box
        sizes = (self.atoms,) if box is None else (self.atoms, self.atoms + 3)
        if not any(shape in ((size, 3), (2, size, 3)) for size in sizes):
            found = tuple(getattr(states, "shape", ()))
            raise TorchrareError(
                f"Expected a tensor of states, (n, 2, {sizes[-1]}, 3), or of positions, "
                f"(n, {self.atoms}, 3), but got a {type(states).__name__} of shape {found}. "
                "For a single one, use x[None]."
            )
        rows = states[:, 0] if len(shape) == 3 else states
        if shape[-2] > self.atoms:
            return rows[:, : self.atoms], rows[:, self.atoms :]
        return rows, None if box is None else box.to(rows).expand(len(rows), 3, 3)

    @cached_property
    def mdtraj_topology(self) -> Any:
        """The topology in MDTraj's form."""
        return need("mdtraj").Topology.from_openmm(self.topology)

    def _by_name(self, text: str) -> list[int]:
        *place, name = text.split(":")

        def is_there(residue: Any) -> bool:
            number = residue_number(residue)
            spellings = ("", residue.name, number, residue.name + number)
            return not place or (place[-1] in spellings and place[:-1] in ([], [residue.chain.id]))

        return [a.index for a in self.topology.atoms() if a.name == name and is_there(a.residue)]

    def _by_mdtraj(self, text: str) -> list[int]:
        topology = self.mdtraj_topology
        try:
            found = [] if re.fullmatch(r"\s*\S*:\S*\s*", text) else topology.select(text).tolist()
        except (ValueError, TypeError, SyntaxError, NameError):
            found = []
        if not found:
            raise TorchrareError(
                f"{text!r} selects no atom, as a name or as an MDTraj selection. The atoms are "
                f"{', '.join(self.labels[:24])}{', ...' if self.atoms > 24 else ''}."
            )
        return found


def check_molecule(molecule: Any) -> None:
    """Refuse what is not a Molecule."""
    need("openmm")
    if not isinstance(molecule, Molecule):
        raise TorchrareError(
            f"molecule must be a Molecule, but it is a {type(molecule).__name__}. Make one with "
            "Molecule(system, positions, topology), or with a loader such as load_pdb."
        )
    if molecule.atoms != len(molecule.positions):
        raise TorchrareError(
            f"The System now has {molecule.atoms} particles, but the Molecule was made with "
            f"{len(molecule.positions)}. Make a new one, with positions for them all."
        )


def residue_number(residue: Any) -> str:
    """The number of a residue with its insertion code, such as "52A"."""
    return f"{residue.id}{residue.insertionCode}".strip()


def new_context(
    system: Any, integrator: Any, platform: str | None = None, properties: Any = None
) -> Any:
    """An OpenMM Context on the named platform, or on the one that is likely to be fastest."""
    openmm = need("openmm")
    if system.usesPeriodicBoundaryConditions():
        cells.check_forces_fit(system, cells.default_cell(system))
    if platform is None and system.getNumParticles() > _SMALL:
        return openmm.Context(system, integrator)
    names = [
        openmm.Platform.getPlatform(i).getName() for i in range(openmm.Platform.getNumPlatforms())
    ]
    chosen = openmm.Platform.getPlatformByName(
        check.choice("platform", platform or "Reference", names)
    )
    return openmm.Context(system, integrator, chosen, dict(properties or {}))


def _nameless(atoms: int) -> Any:
    topology = need("openmm.app").Topology()
    chain = topology.addChain()
    for _ in range(atoms):
        topology.addAtom("X", None, topology.addResidue("UNK", chain))
    return topology
