"""The committor: its network, how it is learned and tested, and the estimate that uses it."""

from typing import TYPE_CHECKING, Any

from .automatic import estimate
from .bursts import Bursts, burst_loss
from .dataset import BurstDataset
from .learning import learn_committor
from .losses import log_space_loss, shooting_loss, variational_loss
from .network import Committor
from .shooting import Shooting, validate_by_shooting

if TYPE_CHECKING:
    from .training import CommittorModule

__all__ = [
    "BurstDataset",
    "Bursts",
    "Committor",
    "CommittorModule",
    "Shooting",
    "burst_loss",
    "estimate",
    "learn_committor",
    "log_space_loss",
    "shooting_loss",
    "validate_by_shooting",
    "variational_loss",
]


def __getattr__(name: str) -> Any:
    """Lightning takes seconds to import, so it waits until it is asked for."""
    if name == "CommittorModule":
        from .training import CommittorModule

        return CommittorModule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
