"""How each ATen operator becomes scalar operations. Importing a module registers its rules."""

from torchrare.compiler.lowerings import indexing, linalg, networks, pointwise, reductions, special
from torchrare.compiler.lowerings.registry import LOWERINGS, Lowering

__all__ = [
    "LOWERINGS",
    "Lowering",
    "indexing",
    "linalg",
    "networks",
    "pointwise",
    "reductions",
    "special",
]
