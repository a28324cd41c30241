"""Real molecules, from OpenMM or ASE. Units are nm, ps, kJ/mol, K, daltons and radians.

The functions here need the `md` extra, or the `ase` one, and say so if it is missing.
"""

from torchrare.molecules.ase_atoms import from_ase, to_ase
from torchrare.molecules.black_box import OpenMMDynamics
from torchrare.molecules.energy import potential
from torchrare.molecules.features import InternalCoordinates
from torchrare.molecules.frames import read_frames
from torchrare.molecules.geometry import angle, dihedral, distance, region, rmsd
from torchrare.molecules.langevin import Langevin
from torchrare.molecules.loading import load_amber, load_charmm, load_gromacs, load_pdb, load_system
from torchrare.molecules.molecule import Molecule
from torchrare.molecules.peptides import polyalanine
from torchrare.molecules.trajectories import to_mdtraj, write_paths

__all__ = [
    "InternalCoordinates",
    "Langevin",
    "Molecule",
    "OpenMMDynamics",
    "angle",
    "dihedral",
    "distance",
    "from_ase",
    "load_amber",
    "load_charmm",
    "load_gromacs",
    "load_pdb",
    "load_system",
    "polyalanine",
    "potential",
    "read_frames",
    "region",
    "rmsd",
    "to_ase",
    "to_mdtraj",
    "write_paths",
]
