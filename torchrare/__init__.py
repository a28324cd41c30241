"""Rare-event simulation in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `torchrare --help` does not wait for torch.
_EXPORTS = {
    "errors": ["TorchrareError", "TorchrareWarning"],
    "estimates": ["Estimate"],
    "paths": ["Paths"],
    "problems": ["Dynamics", "FinalTime", "Transition"],
    "sets": ["ball", "half_space", "interval"],
    "dynamics": ["Diffusion", "MarkovChain", "Overdamped", "Underdamped"],
}
_SUBPACKAGES = ["exact", "molecules", "report", "static", "systems"]
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_MODULE_OF)

if TYPE_CHECKING:
    from .dynamics import Diffusion as Diffusion


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f".{name}", __name__)
    if name in _MODULE_OF:
        return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)
    raise AttributeError(f"module 'torchrare' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
