"""The committor: its network, and how it is learned and tested."""

from typing import TYPE_CHECKING, Any

import torchrare
from torchrare.committor.bursts import Bursts, burst_loss
from torchrare.committor.dataset import BurstDataset
from torchrare.committor.from_data import fit_committor
from torchrare.committor.invariants import invariant_features
from torchrare.committor.learning.learn import learn_committor
from torchrare.committor.losses import log_space_loss, shooting_loss, variational_loss
from torchrare.committor.network import Committor
from torchrare.committor.shooting import Shooting, validate_by_shooting

if TYPE_CHECKING:
    from torchrare.committor.training import CommittorModule

__all__ = [
    "BurstDataset",
    "Bursts",
    "Committor",
    "CommittorModule",
    "Shooting",
    "burst_loss",
    "estimate",
    "fit_committor",
    "invariant_features",
    "learn_committor",
    "log_space_loss",
    "shooting_loss",
    "validate_by_shooting",
    "variational_loss",
]


def __getattr__(name: str) -> Any:
    """Lightning takes seconds to import, so it waits until it is asked for."""
    if name == "CommittorModule":
        from torchrare.committor.training import CommittorModule

        return CommittorModule
    if name == "estimate":  # A second public name of `torchrare.estimate`.
        return torchrare.estimate
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
