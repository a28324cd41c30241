"""Which term computes each force of an OpenMM System, and which forces are refused."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules import implicit_solvent
from torchrare.molecules.bonded import Bonded
from torchrare.molecules.box import Box
from torchrare.molecules.cmap import CorrectionMaps
from torchrare.molecules.custom.bonded import Centres, Compound, CustomBonded, External
from torchrare.molecules.custom.nonbonded import CustomPairs, CustomSolvent
from torchrare.molecules.nonbonded import Nonbonded
from torchrare.molecules.openmm_access import check_atoms, global_parameters, listed, plain

USE_OPENMM = "Run this system through OpenMM itself, with torchrare.molecules.OpenMMDynamics."


class Term(Protocol):
    """A part of the energy."""

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""


# These share one term. For each: its argument there, OpenMM's word, and the atoms in a row.
_BONDED = {
    "HarmonicBondForce": ("bonds", "Bond", 2),
    "HarmonicAngleForce": ("angles", "Angle", 3),
    "PeriodicTorsionForce": ("torsions", "Torsion", 4),
    "RBTorsionForce": ("polynomials", "Torsion", 4),
}
_Maker = Callable[[Any, np.ndarray, Box | None], Term]


def _sized(term: Callable[[Any, int, Box | None], Term]) -> _Maker:
    return lambda force, masses, box: term(force, len(masses), box)


def _custom_solvent(force: Any, atoms: int, box: Box | None) -> Term:
    return implicit_solvent.from_custom(force) or CustomSolvent(force, atoms, box)


def _centroids(force: Any, masses: np.ndarray, box: Box | None) -> Term:
    return Compound(force, len(masses), box, Centres(force, masses))


# For each other force: what it lists, and how its term is made.
_OTHERS: dict[str, tuple[str, _Maker]] = {
    "NonbondedForce": ("Particles", lambda force, _, box: Nonbonded(force, box)),
    "GBSAOBCForce": ("Particles", lambda force, _, box: implicit_solvent.from_builtin(force, box)),
    "CMAPTorsionForce": ("Torsions", _sized(CorrectionMaps)),
    "CustomBondForce": ("Bonds", _sized(CustomBonded)),
    "CustomAngleForce": ("Angles", _sized(CustomBonded)),
    "CustomTorsionForce": ("Torsions", _sized(CustomBonded)),
    "CustomExternalForce": ("Particles", _sized(External)),
    "CustomCompoundBondForce": ("Bonds", _sized(Compound)),
    "CustomCentroidBondForce": ("Bonds", _centroids),
    "CustomNonbondedForce": ("Particles", _sized(CustomPairs)),
    "CustomGBForce": ("Particles", _sized(_custom_solvent)),
}
_LATTICE_SUMS = {3: "Ewald", 4: "PME", 5: "LJPME"}


def terms_of(system: Any, vectors: Tensor | None) -> list[Term]:
    """The terms of a System, in a box with these vectors, or else in its default box."""
    forces = [force for force in system.getForces() if type(force).__name__ != "CMMotionRemover"]
    _check_supported(system, forces)
    _check_global_parameters(forces)
    box = None
    if any(force.usesPeriodicBoundaryConditions() for force in forces):
        default = plain(system.getDefaultPeriodicBoxVectors())
        box = Box(default if vectors is None else vectors.tolist())
    masses = np.array(listed(system, "Particles", "ParticleMass"))
    terms: list[Term] = []
    bonded: dict[Box | None, dict[str, Any]] = defaultdict(lambda: defaultdict(list))
    for force in forces:
        kind = type(force).__name__
        own_box = box if force.usesPeriodicBoundaryConditions() else None
        if kind in _BONDED:
            argument, item, width = _BONDED[kind]
            if rows := listed(force, f"{item}s", f"{item}Parameters"):
                check_atoms(force, (row[:width] for row in rows), len(masses))
                bonded[own_box][argument] += rows
        elif getattr(force, f"getNum{_OTHERS[kind][0]}")():
            terms.append(_OTHERS[kind][1](force, masses, own_box))
    return terms + [Bonded(**rows, box=own_box) for own_box, rows in bonded.items()]


def _check_supported(system: Any, forces: list[Any]) -> None:
    atoms = system.getNumParticles()
    refused = [why for force in forces if (why := _refusal(force, atoms))]
    if any(system.isVirtualSite(i) for i in range(atoms)):
        refused.append("virtual sites")
    if not refused:
        return
    hint = ""
    methods = {f.getNonbondedMethod() for f in forces if hasattr(f, "getNonbondedMethod")}
    if methods & _LATTICE_SUMS.keys():
        hint = (
            'PME and Ewald sums stay with OpenMM; nonbondedMethod="CutoffPeriodic" gives a '
            "reaction field in their place, which is another model. "
        )
    raise TorchrareError(
        f"The batched potential does not support {', '.join(dict.fromkeys(refused))}. "
        f"{hint}{USE_OPENMM}"
    )


def _refusal(force: Any, atoms: int) -> str | None:
    """The name under which a force is refused, if it is."""
    kind = type(force).__name__
    if kind not in _BONDED and kind not in _OTHERS:
        return kind if force.getName() == kind else f"{kind} ({force.getName()!r})"
    if not hasattr(force, "getNonbondedMethod"):
        return None
    if force.getNumParticles() != atoms:
        return f"{kind} with {force.getNumParticles()} particles in a System of {atoms}"
    if (method := force.getNonbondedMethod()) > force.CutoffPeriodic:
        return f"{kind} with {_LATTICE_SUMS.get(method, f'method {method}')}"
    if kind == "NonbondedForce" and not force.getIncludeDirectSpace():
        return f"{kind} without its direct-space part"
    return None


def _check_global_parameters(forces: list[Any]) -> None:
    """A Context has one value for each name, whichever forces read it."""
    values: dict[str, float] = {}
    for force in forces:
        for name, value in global_parameters(force).items():
            if values.setdefault(name, value) != value:
                raise TorchrareError(
                    f"Two forces give the global parameter {name!r} the default values "
                    f"{values[name]:g} and {value:g}. Make them equal, or rename one."
                )
