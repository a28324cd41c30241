"""The optional libraries, and OpenMM's quantities."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from torchrare import checks as check
from torchrare.errors import TorchrareError

BOLTZMANN = 0.00831446261815324  # kJ/(mol K)

# All contexts on the Reference platform, and all barostats, draw from one random stream.
_ONE_AT_A_TIME = threading.RLock()

_UNITS = {
    "nm": ("nanometer", 1),
    "ps": ("picosecond", 1),
    "1/ps": ("picosecond", -1),
    "1/nm": ("nanometer", -1),
    "dalton": ("dalton", 1),
    "mol/L": ("molar", 1),
    "K": ("kelvin", 1),
    "rad": ("radian", 1),
}


def need(module: str) -> Any:
    """Import a module of an extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        if module.startswith(("ase", "loky")):
            raise TorchrareError(
                f"{module} cannot be imported ({error}). Install the ase extra: "
                'pip install "torchrare[ase]".'
            ) from error
        raise TorchrareError(
            f"Molecules need OpenMM and MDTraj, and {module} cannot be imported ({error}). "
            'Install the md extra: pip install "torchrare[md]", or pip install openmm mdtraj.'
        ) from error


@contextmanager
def turn(purpose: str) -> Iterator[None]:
    """Use OpenMM alone, and say what its errors were met in."""
    with _ONE_AT_A_TIME:
        try:
            yield
        except need("openmm").OpenMMException as error:
            unstable = "nan" in str(error).lower()
            remedy = " Start from molecule.minimized(), or shorten dt." if unstable else ""
            raise TorchrareError(f"OpenMM could not {purpose}: {error}{remedy}") from error


def in_unit(name: str, value: Any, unit: str) -> Any:
    """Convert an OpenMM quantity, or a list of them, to `unit`. Plain numbers pass unchanged."""
    if isinstance(value, list | tuple):
        return [in_unit(name, item, unit) for item in value]
    if not hasattr(value, "value_in_unit"):
        return value
    base, power = _UNITS[unit]
    try:
        return value.value_in_unit(getattr(need("openmm.unit"), base) ** power)
    except TypeError as error:
        raise TorchrareError(
            f"{name} is in {value.unit}, which does not convert to {unit}. "
            f"Give a compatible quantity, or a plain number in {unit}."
        ) from error


def quantity(value: Any, unit: str) -> Any:
    """Numbers in `unit` as an OpenMM quantity."""
    base, power = _UNITS[unit]
    return need("openmm.unit").Quantity(value, getattr(need("openmm.unit"), base) ** power)


def positive(name: str, value: Any, unit: str) -> float:
    """A positive number in `unit`, from a number or a quantity."""
    return check.positive(name, in_unit(name, value, unit))


def plain(value: Any) -> Any:
    """What an OpenMM getter returned, as numbers in nm, ps, kJ/mol, daltons and radians."""
    if isinstance(value, list):
        return [plain(item) for item in value]
    # Getters answer in these units already, and converting each value would take 20 times longer.
    return getattr(value, "_value", value)


def check_system(system: Any) -> None:
    """Refuse what is not an OpenMM System with particles."""
    if not isinstance(system, need("openmm").System):
        raise TorchrareError(
            f"system must be an openmm.System, but it is a {type(system).__name__}. Make one with "
            "ForceField.createSystem, or read files with a loader such as load_pdb."
        )
    if system.getNumParticles() == 0:
        raise TorchrareError("The System has no particles.")


def listed(force: Any, count: str, getter: str) -> list[Any]:
    """One of a force's lists, as in `listed(force, "Bonds", "BondParameters")`."""
    get = getattr(force, f"get{getter}")
    return [plain(get(i)) for i in range(getattr(force, f"getNum{count}")())]


def global_parameters(force: Any) -> dict[str, float]:
    """The default value of each of a force's global parameters."""
    if not hasattr(force, "getNumGlobalParameters"):
        return {}
    names = listed(force, "GlobalParameters", "GlobalParameterName")
    return {name: force.getGlobalParameterDefaultValue(i) for i, name in enumerate(names)}


def check_atoms(force: Any, rows: Any, count: int, what: str = "atom") -> None:
    """Refuse indices outside 0 to `count` - 1, which OpenMM checks only when it makes a Context."""
    wrong = [index for row in rows for index in row if not 0 <= index < count]
    if wrong:
        raise TorchrareError(
            f"{type(force).__name__} names {what} {wrong[0]:.0f}, but there are only {count}, "
            "numbered from 0. Correct the index."
        )


def check_has_forces(source: Any, user: str) -> None:
    """Refuse a System or a Molecule whose energy is elsewhere, which `user` would leave out."""
    forces = getattr(source, "system", source).getForces()
    if getattr(source, "calculator", None) is not None:
        cause = "the molecule's calculator would not act"
    elif all(type(force).__name__ == "CMMotionRemover" for force in forces):
        cause = "this System has no forces"
    else:
        return
    raise TorchrareError(
        f"{user} takes its energy from the System alone, and {cause}. Load a force field, or use "
        "Langevin(calculator=) or Langevin(potential=), whose .potential gives the energy."
    )
