"""Distances, angles, dihedrals and RMSD of states, and the regions that they bound."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules import cells
from torchrare.molecules.molecule import Molecule, check_molecule
from torchrare.molecules.openmm_access import in_unit
from torchrare.molecules.tables import TINY, Tables, cross, dot, indices, norm, pick
from torchrare.problems import StateFunction
from torchrare.sets import interval


@dataclass(frozen=True, eq=False)
class Variable:
    """A collective variable: call it on states or on positions for one number each, (n,).

    Attributes:
        name: What it measures.
        unit: "nm" or "rad".
        period: 2 pi for a dihedral, and otherwise None.
        atoms: Those of a distance, an angle or a dihedral, by which PLUMED computes it too.
    """

    function: StateFunction
    name: str
    unit: str
    period: float | None = None
    atoms: tuple[int, ...] = ()

    def __call__(self, states: Tensor) -> Tensor:
        return self.function(states)

    def __repr__(self) -> str:
        return f"{self.name} in {self.unit}"


class Chains:
    """Sequences of atoms, all of one length, and the vectors from each atom to the next."""

    def __init__(self, chains: Sequence[Sequence[int]], molecule: Molecule) -> None:
        self._tables = Tables(atoms=indices(chains).T)
        self._lattice = None
        shears = any("FlexibleBarostat" in type(f).__name__ for f in molecule.system.getForces())
        if molecule.box is not None and (shears or not cells.is_rectangular(molecule.box.numpy())):
            self._lattice = Tables(
                compacting=cells.compacting(molecule.box.numpy()),
                steps=cells.NEIGHBOURS,
                order=np.arange(len(cells.NEIGHBOURS))[:, None],
            )

    def links(self, positions: Tensor, box: Tensor | None) -> list[Tensor]:
        """One (chains, 3, n) per link. In a box, each link reaches the nearest image."""
        x = positions.permute(1, 2, 0)
        points = [pick(x, atoms) for atoms in self._tables.like(x).atoms.unbind(0)]
        links = [head - tail for tail, head in pairwise(points)]
        if box is None:
            return links
        if self._lattice is not None:
            return [_nearest_image(d, box, self._lattice.like(x)) for d in links]
        for axis in (2, 1, 0):
            edge = box[:, axis].T
            links = [d - edge * torch.round(d[:, axis, None] / edge[axis]) for d in links]
        return links


def _nearest_image(apart: Tensor, box: Tensor, t: Any) -> Tensor:
    """In a skewed box, rounding finds only a near image. The nearest is among its neighbours."""
    basis = (t.compacting[:, :, None, None] * box.permute(1, 2, 0)).sum(1)
    normals = cross(basis.roll(-1, 0), basis.roll(-2, 0))
    turns = (apart[:, None] * normals).sum(2) / dot(basis, normals)
    near = apart - (turns.detach().round()[:, :, None] * basis).sum(1)
    steps = (t.steps[:, :, None, None] * basis).sum(1)
    gains = 2 * (near[:, None] * steps).sum(2) - dot(steps, steps)
    best = gains.detach().argmax(1, keepdim=True) == t.order
    return near - (best.to(near.dtype)[:, :, None] * steps).sum(1)


def torsion_parts(first: Tensor, axis: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """Multiples of the cosine and sine of dihedrals. Three atoms in a line count as angle 0."""
    far = cross(axis, last)
    cos, sin = dot(cross(first, axis), far), norm(axis) * dot(first, far)
    return torch.where(cos * cos + sin * sin < TINY, 1.0, cos), sin


def bend_angle(inward: Tensor, outward: Tensor) -> Tensor:
    """The angle at the atom between two links, from 0 to pi."""
    return torch.atan2(norm(cross(inward, outward)), -dot(inward, outward))


def torsion_angle(first: Tensor, axis: Tensor, last: Tensor) -> Tensor:
    """The dihedral angle of three links, from -pi to pi."""
    cos, sin = torsion_parts(first, axis, last)
    return torch.atan2(sin, cos)


def distance(molecule: Molecule, first: Any, second: Any) -> Variable:
    """The distance between two atoms, in nm. See `Molecule.select` for ways to name an atom."""
    links, name, atoms = _chain(molecule, "distance", (first, second))
    return Variable(lambda x: norm(*links(x))[0], name, "nm", None, atoms)


def angle(molecule: Molecule, first: Any, vertex: Any, last: Any) -> Variable:
    """The angle at `vertex`, from 0 to pi."""
    links, name, atoms = _chain(molecule, "angle", (first, vertex, last))
    return Variable(lambda x: bend_angle(*links(x))[0], name, "rad", None, atoms)


def dihedral(molecule: Molecule, first: Any, second: Any, third: Any, fourth: Any) -> Variable:
    """The dihedral angle about the middle two atoms, from -pi to pi, with IUPAC's sign."""
    links, name, atoms = _chain(molecule, "dihedral", (first, second, third, fourth))
    return Variable(lambda x: torsion_angle(*links(x))[0], name, "rad", 2 * math.pi, atoms)


def rmsd(molecule: Molecule, selection: Any = "all", *, reference: Any = None) -> Variable:
    """The root mean square deviation after the best rotation and translation, in nm.

    Args:
        molecule: The molecule.
        selection: The atoms that are fitted and compared. Periodic images are not searched.
        reference: Positions of all atoms, (atoms, 3). By default, the molecule's own.
    """
    check_molecule(molecule)
    atoms = molecule.select(selection)
    target = (molecule.positions if reference is None else molecule.as_positions(reference))[atoms]
    target = target - target.mean(0)
    tables = Tables(atoms=indices(atoms), target=target.numpy())
    target_size = float((target**2).sum())

    def measure(states: Tensor) -> Tensor:
        t = tables.like(states)
        x = molecule.split(states)[0].index_select(1, t.atoms)
        x = x - x.mean(1, keepdim=True)
        size = (x * x).sum((1, 2)) + target_size
        overlap = _largest_eigenvalue(_quaternion_form(x.transpose(1, 2) @ t.target), size / 2)
        return ((size - 2 * overlap) / len(atoms)).clamp_min(TINY).sqrt()

    return Variable(measure, f"RMSD of {len(atoms)} atoms", "nm")


def region(*bounds: tuple[StateFunction, Any, Any]) -> StateFunction:
    """The states in which every variable lies within its bounds: `region((phi, low, high), ...)`.

    For a dihedral the range is the arc that goes up from `low` to `high`, through pi if need be.
    Bounds are in nm or radians, or are OpenMM quantities. None leaves one side open.
    """
    if not bounds or not all(isinstance(b, tuple | list) and len(b) == 3 for b in bounds):
        raise TorchrareError(
            "region takes one (variable, low, high) per variable, as in region((phi, 0.8, 1.4))."
        )
    first, *others = (_within(*bound) for bound in bounds)

    def inside(states: Tensor) -> Tensor:
        result = first(states)
        for other in others:
            result = result & other(states)
        return result

    return inside


def _within(variable: StateFunction, low: Any, high: Any) -> StateFunction:
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if not isinstance(variable, Variable):
        return interval(variable, low, high)
    low, high = in_unit("low", low, variable.unit), in_unit("high", high, variable.unit)
    test = interval(variable, low, high, period=variable.period)
    if variable.unit == "rad" and any(2.001 * math.pi < abs(end) < math.inf for end in (low, high)):
        raise TorchrareError(
            f"The bounds {low:g} and {high:g} of {variable.name} look like degrees. "
            "Give radians, or quantities such as 60 * openmm.unit.degrees."
        )
    return test


def _chain(
    molecule: Molecule, kind: str, selections: Sequence[Any]
) -> tuple[Any, str, tuple[int, ...]]:
    """A function from states to the links between the atoms, a name, and the atoms."""
    check_molecule(molecule)
    atoms = [molecule.atom(selection) for selection in selections]
    name = f"{kind}({', '.join(molecule.labels[atom] for atom in atoms)})"
    if len(set(atoms)) < len(atoms):
        raise TorchrareError(f"{name} names an atom twice. Give {len(atoms)} different atoms.")
    chains = Chains([atoms], molecule)
    return lambda states: chains.links(*molecule.split(states)), name, tuple(atoms)


def _quaternion_form(covariance: Tensor) -> Tensor:
    """Horn's (1987) matrix, (n, 4, 4): its largest eigenvalue is the best rotation's overlap."""
    xx, xy, xz, yx, yy, yz, zx, zy, zz = covariance.flatten(1).unbind(1)
    rows = [
        [xx + yy + zz, yz - zy, zx - xz, xy - yx],
        [yz - zy, xx - yy - zz, xy + yx, zx + xz],
        [zx - xz, xy + yx, yy - xx - zz, yz + zy],
        [xy - yx, zx + xz, yz + zy, zz - xx - yy],
    ]
    return torch.stack([torch.stack(row, 1) for row in rows], 1)


def _largest_eigenvalue(matrix: Tensor, bound: Tensor) -> Tensor:
    """For symmetric matrices whose eigenvalues lie within +-`bound`.

    Repeated squaring gives the projector on the top eigenspace, which is also the gradient.
    Unlike an eigensolver it has no branches, and equal eigenvalues do it no harm.
    """
    identity = torch.eye(4, dtype=matrix.dtype, device=matrix.device)
    power = (matrix / bound.clamp_min(TINY)[:, None, None]).detach() + identity
    for _ in range(20 if matrix.dtype == torch.float32 else 40):
        power = power @ power
        power = power * (power * identity).sum((1, 2), keepdim=True).reciprocal()
    return (power * matrix).sum((1, 2))
