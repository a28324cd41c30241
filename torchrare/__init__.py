"""Rare-event simulation in PyTorch."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_SUBPACKAGES = ("committor", "exact", "molecules", "report", "static", "systems")

if TYPE_CHECKING:
    from torchrare.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Load names on first use, so that `torchrare --help` does not wait for torch."""
    if name in _SUBPACKAGES:
        return import_module(f".{name}", __name__)
    # `from . import module` asks here first, and must not load the layers below that module.
    if name == "__all__" or not (name.startswith("_") or find_spec(f".{name}", __name__)):
        api = import_module(".api", __name__)
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'torchrare' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__getattr__("__all__"), *_SUBPACKAGES, "__version__"])
