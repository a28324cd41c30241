"""Features that respect the symmetries of a problem, which are found by trial."""

from torchrare.committor.invariants.choice import invariant_features
from torchrare.committor.invariants.features import Invariants

__all__ = ["Invariants", "invariant_features"]
