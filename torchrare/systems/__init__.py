"""Built-in problems. Each is a function of keyword parameters that returns a `Study`."""

import difflib
import inspect
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchrare.errors import TorchrareError

if TYPE_CHECKING:
    from torchrare.systems.cluster import lj7
    from torchrare.systems.dimer import wca_dimer
    from torchrare.systems.dipeptide import alanine_dipeptide
    from torchrare.systems.droplet import nucleation
    from torchrare.systems.fibre import optical_fibre
    from torchrare.systems.phase_field import allen_cahn
    from torchrare.systems.queues import tandem_queue
    from torchrare.systems.study import Study, View
    from torchrare.systems.walks import drifted_brownian, gaussian_walk
    from torchrare.systems.wells import (
        double_well,
        muller_brown,
        three_hole,
        underdamped_double_well,
    )

__all__ = [
    "Study",
    "View",
    "alanine_dipeptide",
    "allen_cahn",
    "build",
    "descriptions",
    "double_well",
    "drifted_brownian",
    "gaussian_walk",
    "lj7",
    "muller_brown",
    "nucleation",
    "optical_fibre",
    "parameters",
    "tandem_queue",
    "three_hole",
    "underdamped_double_well",
    "wca_dimer",
]

# name: (module, description). The function is the name with underscores. Modules load on first
# use, so that listing the systems needs neither torch nor an optional dependency.
_SYSTEMS = {
    "drifted-brownian": (".walks", "A Brownian particle that climbs against a constant drift"),
    "double-well": (".wells", "An overdamped particle that crosses one barrier"),
    "underdamped-double-well": (".wells", "The same barrier, crossed with a momentum"),
    "three-hole": (".wells", "Two wells in the plane, joined by two competing channels"),
    "muller-brown": (".wells", "A rugged, curved valley in ten dimensions"),
    "allen-cahn": (".phase_field", "A noisy field that flips from one phase to the other"),
    "nucleation": (".droplet", "A droplet of the stable phase that grows in a plane field"),
    "lj7": (".cluster", "Seven discs that rearrange from a hexagon to a trapezoid"),
    "wca-dimer": (".dimer", "A bond that stretches in a periodic fluid of soft spheres"),
    "tandem-queue": (".queues", "Two queues in a row that overflow a shared buffer"),
    "gaussian-walk": (".walks", "The far tail of a random walk at a final time"),
    "optical-fibre": (".fibre", "A light pulse that random birefringence spreads too wide"),
    "alanine-dipeptide": (".dipeptide", "A peptide in vacuum that flips from C7eq to C7ax"),
}


def descriptions() -> dict[str, str]:
    """The name of every built-in system, with one line about it."""
    return {name: description for name, (_, description) in _SYSTEMS.items()}


def parameters(name: str) -> dict[str, Any]:
    """The parameters of the system `name`, with their defaults."""
    signature = inspect.signature(_function(name))
    return {key: parameter.default for key, parameter in signature.parameters.items()}


def build(name: str, /, **settings: Any) -> "Study":
    """The system `name`. A setting given as text is converted to the type of its default."""
    defaults = parameters(name)
    for key, value in settings.items():
        if key not in defaults:
            listed = ", ".join(f"{known}={default}" for known, default in defaults.items())
            raise TorchrareError(f"{name} has no parameter {key!r}. It has: {listed}.")
        if isinstance(value, str):
            settings[key] = _convert(key, value, defaults[key])
    return _function(name)(**settings)


def _function(name: str) -> Callable[..., "Study"]:
    known = str(name).replace("_", "-")
    if known not in _SYSTEMS:
        close = difflib.get_close_matches(known, _SYSTEMS, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise TorchrareError(
            f"There is no built-in system {name!r}.{hint} The systems are: {', '.join(_SYSTEMS)}."
        )
    return getattr(import_module(_SYSTEMS[known][0], __name__), known.replace("-", "_"))


def _convert(key: str, text: str, default: Any) -> Any:
    if isinstance(default, str):
        return text
    try:
        number = float(text)
    except ValueError:
        raise TorchrareError(f"{key} must be a number, but it is {text!r}.") from None
    if not isinstance(default, int):
        return number
    if not number.is_integer():
        raise TorchrareError(f"{key} must be a whole number, but it is {text!r}.")
    return int(number)


def __getattr__(name: str) -> Any:
    if name in ("Study", "View"):
        return getattr(import_module(".study", __name__), name)
    if name in __all__:
        return _function(name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
