"""The options that all loaders take, in one set of units."""

import inspect
import math
from collections.abc import Callable
from difflib import get_close_matches
from itertools import combinations
from typing import Any

import numpy as np

from torchrare import checks as check
from torchrare.errors import Caveat, TorchrareError
from torchrare.molecules.cells import as_cell
from torchrare.molecules.openmm_access import in_unit, need, quantity
from torchrare.results.caveats import warn

_PERIODIC = ("CutoffPeriodic", "Ewald", "PME", "LJPME")
_CONSTANTS = {
    "constraints": ("HBonds", "AllBonds", "HAngles"),
    "nonbondedMethod": ("NoCutoff", "CutoffNonPeriodic", *_PERIODIC),
    "implicitSolvent": ("HCT", "OBC1", "OBC2", "GBn", "GBn2"),
}
_UNITS = {
    "nonbondedCutoff": "nm",
    "switchDistance": "nm",
    "hydrogenMass": "dalton",
    "drudeMass": "dalton",
    "temperature": "K",
    "implicitSolventSaltConc": "mol/L",
    "implicitSolventKappa": "1/nm",
}
_SWITCHES = ("rigidWater", "removeCMMotion", "flexibleConstraints", "useDispersionCorrection")
_OF_SOLVENT = ("soluteDielectric", "solventDielectric", "implicitSolventKappa", "sasaMethod")
_OF_SALT = ("implicitSolventSaltConc", "temperature")
_KNOWN = {*_CONSTANTS, *_UNITS, *_SWITCHES, *_OF_SOLVENT, "ewaldErrorTolerance", "periodic", "box"}
_DEBYE = 7.3 * 50.33355  # Amber's kappa in 1/nm, over sqrt(mol/L / (dielectric K)), as in OpenMM.


class LoaderOptions:
    """A loader's keywords, checked.

    Attributes:
        periodic: What they say of periodicity, or None if they leave it to the files.
        box: The box that was given, (3, 3).
        given: The rest, with constants by name and numbers in our units.
    """

    def __init__(self, periodic: Any, box: Any, given: dict[str, Any]) -> None:
        self.box = None if box is None else as_cell(box)
        self.given = {
            name: _checked(name, value)
            for name, value in given.items()
            if value is not None or name in ("constraints", "sasaMethod")
        }
        method = self.given.get("nonbondedMethod")
        claims = {
            f"periodic={periodic}": None if periodic is None else _checked("periodic", periodic),
            "box=": None if box is None else True,
            f"nonbondedMethod={method!r}": method and method in _PERIODIC,
        }
        claims = {name: claim for name, claim in claims.items() if claim is not None}
        if len(set(claims.values())) > 1:
            raise TorchrareError(f"{' and '.join(claims)} contradict each other. Omit one.")
        self.periodic: bool | None = next(iter(claims.values()), None)
        self._implicit = False
        if "implicitSolvent" in self.given:
            self.note_implicit_solvent()

    def note_implicit_solvent(self) -> None:
        """Implicit solvent has no box, unless one is asked for."""
        self._implicit, self.periodic = True, bool(self.periodic)

    def system(self, create: Callable[..., Any], topology: Any, cell: np.ndarray | None) -> Any:
        """Call a reader's `createSystem`, and supply the options that this reader lacks."""
        arguments = self._completed(cell)
        parameters = inspect.signature(create).parameters
        open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        dispersion = arguments.pop("useDispersionCorrection", None)
        solvent = {}
        if "implicitSolvent" in arguments and "implicitSolvent" not in parameters:
            solvent = {
                n: arguments.pop(n) for n in ("implicitSolvent", *_OF_SOLVENT) if n in arguments
            }
        for name in arguments.keys() - parameters.keys():
            close = get_close_matches(name, {*_KNOWN, *parameters} - {name}, 1, 0.75)
            if not open_ended or (close and name not in _KNOWN):
                raise TorchrareError(
                    f"This loader has no option {name!r}. "
                    + (f"Did you mean {close[0]!r}?" if close else "Omit it.")
                )
        arguments = {name: _for_openmm(name, value) for name, value in arguments.items()}
        system = create(**arguments)
        if "hydrogenMass" in arguments and (waters := _repartitioned_waters(system, topology)):
            unchanged = create(**arguments | {"hydrogenMass": None})
            for atom in waters:
                system.setParticleMass(atom, unchanged.getParticleMass(atom))
        if solvent:
            _add_solvent(system, topology, solvent)
        for force in system.getForces() if dispersion is not None else ():
            if hasattr(force, "setUseDispersionCorrection"):
                force.setUseDispersionCorrection(dispersion)
            elif hasattr(force, "setUseLongRangeCorrection"):
                force.setUseLongRangeCorrection(dispersion)
        return system

    def _completed(self, cell: np.ndarray | None) -> dict[str, Any]:
        """With our defaults, and without what would have no effect."""
        periodic_method = "CutoffPeriodic" if self._implicit else "PME"
        default = "NoCutoff" if cell is None else periodic_method
        options: dict[str, Any] = {"constraints": "HBonds", "nonbondedMethod": default} | self.given
        if cell is not None:
            options.setdefault("nonbondedCutoff", min(1.0, 0.45 * float(np.diag(cell).min())))
        if options["nonbondedMethod"] == "NoCutoff":
            _drop(
                options, ("nonbondedCutoff", "switchDistance"), "a nonbondedMethod with a cut-off"
            )
        if not options.get("switchDistance", True):
            del options["switchDistance"]  # To some readers, 0 means a switch from r = 0.
        if not self._implicit:
            _drop(options, (*_OF_SOLVENT, *_OF_SALT), "implicitSolvent")
        elif options["nonbondedMethod"] in _PERIODIC[1:]:
            raise TorchrareError(
                f"Implicit solvent does not go with {options['nonbondedMethod']}. Omit "
                "nonbondedMethod, or use a plain cut-off."
            )
        salt, kelvin = (options.pop(n, d) for n, d in zip(_OF_SALT, (0, 298.15), strict=True))
        if salt:
            kappa = _DEBYE * math.sqrt(salt / options.get("solventDielectric", 78.5) / kelvin)
            options.setdefault("implicitSolventKappa", kappa)
        return options


def _checked(name: str, value: Any) -> Any:
    if name in _CONSTANTS and value is not None:
        return check.choice(name, str(value), _CONSTANTS[name])  # A constant prints as its name.
    if name in _UNITS:
        number = check.real(name, in_unit(name, value, _UNITS[name]))
        may_be_zero = name in ("switchDistance", "implicitSolventSaltConc", "implicitSolventKappa")
        return number if may_be_zero and number == 0 else check.positive(name, number)
    if name in (*_SWITCHES, "periodic"):
        if not isinstance(value, bool | np.bool_ | int):
            raise TorchrareError(f"{name} must be True or False, but it is {value!r}.")
        return bool(value)
    numeric = name in ("soluteDielectric", "solventDielectric", "ewaldErrorTolerance")
    return check.positive(name, value) if numeric else value


def _for_openmm(name: str, value: Any) -> Any:
    """Each reader takes plain numbers for some of its options, but all take quantities."""
    if name in _CONSTANTS and value is not None:
        return getattr(need("openmm.app"), value)
    return quantity(value, _UNITS[name]) if name in _UNITS else value


def _drop(options: dict[str, Any], names: tuple[str, ...], needed: str) -> None:
    if idle := [name for name in names if options.pop(name, None)]:
        text = f"Without {needed} there is no use for {', '.join(idle)}. Give both, or neither."
        warn(Caveat("unused-option", text))


def _repartitioned_waters(system: Any, topology: Any) -> list[int]:
    """The atoms of rigid waters that OpenMM may not have spared, since it knows them by name."""
    rows = map(system.getConstraintParameters, range(system.getNumConstraints()))
    held = {frozenset(row[:2]) for row in rows}
    found = []
    for residue in topology.residues():
        atoms = [atom for atom in residue.atoms() if atom.element is not None]
        is_water = sorted(atom.element.symbol for atom in atoms) == ["H", "H", "O"]
        if is_water and residue.name != "HOH":
            indices = [atom.index for atom in atoms]
            found += indices * all(frozenset(pair) in held for pair in combinations(indices, 2))
    return found


def _add_solvent(system: Any, topology: Any, options: dict[str, Any]) -> None:
    """Generalised Born with standard radii, as OpenMM's files in implicit/ add it."""
    openmm, models = need("openmm"), need("openmm.app.internal.customgbforces")
    forces = system.getForces()
    if any(isinstance(f, openmm.CustomGBForce | openmm.GBSAOBCForce) for f in forces):
        raise TorchrareError("The force field has implicit solvent already. Omit implicitSolvent.")
    pairs = next((force for force in forces if isinstance(force, openmm.NonbondedForce)), None)
    if pairs is None:
        raise TorchrareError("implicitSolvent needs a force field with fixed charges.")
    method = pairs.getNonbondedMethod()
    model = getattr(models, f"GBSA{options['implicitSolvent']}Force")
    surface = options.get("sasaMethod", "ACE")
    solvent = model(
        solventDielectric=options.get("solventDielectric", 78.5),
        soluteDielectric=options.get("soluteDielectric", 1.0),
        SA=surface and check.choice("sasaMethod", surface, ("ACE",)),
        cutoff=None if method == pairs.NoCutoff else pairs.getCutoffDistance()._value,
        kappa=options.get("implicitSolventKappa", 0.0),
    )
    for atom, own in enumerate(model.getStandardParameters(topology)):
        solvent.addParticle([pairs.getParticleParameters(atom)[0], *own])
    solvent.finalize()
    solvent.setNonbondedMethod(method)  # The two forces number these methods alike.
    solvent.setCutoffDistance(pairs.getCutoffDistance())
    pairs.setReactionFieldDielectric(1.0)
    system.addForce(solvent)
