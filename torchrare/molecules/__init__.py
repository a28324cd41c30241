"""Real molecules, from OpenMM. Units are nm, ps, kJ/mol, K, daltons and radians.

The functions here need the `md` extra, and say so if it is missing.
"""

from .black_box import OpenMMDynamics
from .energy import potential
from .features import InternalCoordinates
from .geometry import angle, dihedral, distance, region, rmsd
from .langevin import Langevin
from .loading import load_amber, load_pdb, load_system
from .molecule import Molecule
from .peptides import polyalanine
from .trajectories import to_mdtraj, write_paths

__all__ = [
    "InternalCoordinates",
    "Langevin",
    "Molecule",
    "OpenMMDynamics",
    "angle",
    "dihedral",
    "distance",
    "load_amber",
    "load_pdb",
    "load_system",
    "polyalanine",
    "potential",
    "region",
    "rmsd",
    "to_mdtraj",
    "write_paths",
]
