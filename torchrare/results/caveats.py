"""Warnings that a program can tell apart without reading them. docs/warnings.md has the codes."""

import sys
import warnings
from pathlib import Path

import torch

from torchrare.errors import Caveat, TorchrareWarning
from torchrare.launch import own_rank

__all__ = ["Caveat", "start_beyond_barrier", "warn"]

# A training checkpoint that holds `result.warnings` must still open with `torch.load`.
torch.serialization.add_safe_globals([Caveat])


def warn(text: str) -> None:
    """Issue a warning that points at the user's own line. Of several ranks, only the first does."""
    if own_rank():
        return
    package, frame, depth = str(Path(__file__).parents[1]), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(TorchrareWarning(text), stacklevel=depth)


def start_beyond_barrier() -> Caveat:
    """For a time, by any route, of which no path has shown the long part."""
    return Caveat(
        "start-beyond-barrier",
        "All the plain paths from the start went straight to B, and this is their time. A "
        "rare path that falls back to A could make the mean far longer. Start in or near A, or add "
        "the time from A, multiplied by P(A before B).",
    )
