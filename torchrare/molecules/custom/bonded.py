"""Custom forces on listed atoms: bonds, angles, torsions, external fields, and compounds."""

from typing import Any

import numpy as np
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules.box import Box, links
from torchrare.molecules.custom.expression import Expression
from torchrare.molecules.custom.functions import MEASURES, of_points
from torchrare.molecules.custom.parameters import parameter_columns
from torchrare.molecules.openmm_access import check_atoms, listed
from torchrare.molecules.tables import Tables, column, indices, pick

_CHAINS = {
    "CustomBondForce": ("Bond", "r", "distance"),
    "CustomAngleForce": ("Angle", "theta", "angle"),
    "CustomTorsionForce": ("Torsion", "theta", "dihedral"),
}


class CustomBonded:
    """A `CustomBondForce`, `CustomAngleForce` or `CustomTorsionForce`."""

    def __init__(self, force: Any, atoms: int, box: Box | None) -> None:
        item, self._variable, self._measure = _CHAINS[type(force).__name__]
        rows = listed(force, f"{item}s", f"{item}Parameters")
        check_atoms(force, (row[:-1] for row in rows), atoms)
        parameters = parameter_columns(force, item, [row[-1] for row in rows])
        self._expression = Expression(
            force, force.getEnergyFunction(), parameters, [self._variable]
        )
        self._box, self._parameters = box, Tables(parameters)
        self._tables = Tables(atoms=indices(row[:-1] for row in rows).T)

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""
        points = [pick(x, atoms) for atoms in self._tables.like(x).atoms.unbind(0)]
        value = MEASURES[self._measure][1](*links(points, self._box))
        variables = vars(self._parameters.like(x)) | {self._variable: value}
        return self._expression(variables, value).sum(0)


class External:
    """A `CustomExternalForce`."""

    def __init__(self, force: Any, atoms: int, box: Box | None) -> None:
        rows = listed(force, "Particles", "ParticleParameters")
        check_atoms(force, (row[:1] for row in rows), atoms)
        parameters = parameter_columns(force, "Particle", [row[1] for row in rows])
        functions = {"periodicdistance": of_points("distance", box)}
        self._expression = Expression(
            force, force.getEnergyFunction(), parameters, ["x", "y", "z"], functions
        )
        self._parameters = Tables(parameters)
        self._tables = Tables(atoms=indices(row[0] for row in rows))

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""
        axes = dict(zip("xyz", pick(x, self._tables.like(x).atoms).unbind(1), strict=True))
        return self._expression(vars(self._parameters.like(x)) | axes, axes["x"]).sum(0)


class Compound:
    """A `CustomCompoundBondForce`, or a `CustomCentroidBondForce` if `centres` are given."""

    def __init__(
        self, force: Any, atoms: int, box: Box | None, centres: "Centres | None" = None
    ) -> None:
        rows = listed(force, "Bonds", "BondParameters")
        if centres is None:
            check_atoms(force, (row[0] for row in rows), atoms)
        else:
            check_atoms(force, (row[0] for row in rows), centres.count, "group")
        members = indices(row[0] for row in rows).T
        self._names = [f"{axis}{k + 1}" for k in range(len(members)) for axis in "xyz"]
        parameters = parameter_columns(force, "Bond", [row[1] for row in rows])
        functions = {f"point{measure}": of_points(measure, box) for measure in MEASURES}
        letter = "p" if centres is None else "g"
        self._expression = Expression(
            force, force.getEnergyFunction(), parameters, self._names, functions, letter
        )
        self._centres, self._parameters = centres, Tables(parameters)
        self._tables = Tables(members=members)

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""
        points = x if self._centres is None else self._centres(x)
        members = self._tables.like(x).members.unbind(0)
        axes = [axis for member in members for axis in pick(points, member).unbind(1)]
        variables = vars(self._parameters.like(x)) | dict(zip(self._names, axes, strict=True))
        return self._expression(variables, axes[0]).sum(0)


class Centres:
    """The weighted mean position of each group of a `CustomCentroidBondForce`.

    As in OpenMM, the weights are by default the masses, and no images are searched in a group.
    """

    def __init__(self, force: Any, masses: np.ndarray) -> None:
        groups = listed(force, "Groups", "GroupParameters")
        check_atoms(force, (atoms for atoms, _ in groups), len(masses))
        shares: list[float] = []
        for index, (atoms, given) in enumerate(groups):
            weights = np.array(given or masses[list(atoms)])
            if len(weights) != len(atoms) or weights.sum() == 0:
                raise TorchrareError(
                    f"Group {index} of CustomCentroidBondForce has no centre. Give a weight for "
                    "each of its atoms, with a sum other than 0."
                )
            shares += list(weights / weights.sum())
        self.count = len(groups)
        self._tables = Tables(
            atom=indices(atom for atoms, _ in groups for atom in atoms),
            group=indices(index for index, (atoms, _) in enumerate(groups) for _ in atoms),
            share=column(shares)[:, None],
        )

    def __call__(self, x: Tensor) -> Tensor:
        t = self._tables.like(x)
        centres = x.new_zeros(self.count, *x.shape[1:])
        return centres.index_add(0, t.group, t.share * pick(x, t.atom))
