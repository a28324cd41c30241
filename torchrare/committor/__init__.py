"""The committor: its network, how it is learned, and the estimates that use it."""

from .automatic import estimate
from .learning import learn_committor
from .losses import log_space_loss, shooting_loss, variational_loss
from .network import Committor

__all__ = [
    "Committor",
    "estimate",
    "learn_committor",
    "log_space_loss",
    "shooting_loss",
    "variational_loss",
]
