"""What holds atoms together, and molecules made whole across the faces of a box."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from torchrare.molecules.cells import image_shifts
from torchrare.molecules.openmm_access import listed, need, plain

_LONGEST = 0.7  # In nm. A longer spring is a restraint, even between coarse beads.
_STRAIN, _STRAIN_ENERGY = 0.35, 100.0  # A bond beyond both, the second in kJ/mol, is no bond.
_LONGEST_COVALENT = 0.28  # In nm.


class Bonds:
    """The bonds of a topology, and the springs, constraints and virtual sites of its System.

    Attributes:
        pairs: The two atoms of each, (bonds, 2).
    """

    def __init__(self, topology: Any, system: Any = None) -> None:
        # A force field may have long bonds that it does not list as springs.
        longest = math.inf if system is not None and system.getNumForces() else _LONGEST_COVALENT
        rows = [(a.index, b.index, 0.0, longest) for a, b in topology.bonds()]
        rows += [] if system is None else _of_system(system)
        self._atoms = topology.getNumAtoms()
        ranges = {(min(i, j), max(i, j)): ends for i, j, *ends in rows}
        ranges = {(i, j): ends for (i, j), ends in ranges.items() if 0 <= i < j < self._atoms}
        self.pairs = np.array(list(ranges), dtype=np.int64).reshape(-1, 2)
        self._shortest, self._longest = np.array(list(ranges.values())).reshape(-1, 2).T

    def vectors(self, positions: np.ndarray) -> np.ndarray:
        """From the first atom of each bond to the second."""
        return positions[self.pairs[:, 1]] - positions[self.pairs[:, 0]]

    def broken(self, vectors: np.ndarray) -> np.ndarray:
        """Which bonds cannot be as long, or as short, as `vectors`."""
        lengths = np.linalg.norm(vectors, axis=1)
        return (lengths < self._shortest) | (lengths > self._longest)

    def made_whole(self, positions: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """Move atoms by lattice vectors to join their bonds. Each molecule's first atom stays."""
        vectors = self.vectors(positions)
        shifts = image_shifts(vectors, cell)
        sound = ~self.broken(vectors - shifts)  # No image mends a gap in a chain.
        if not shifts[sound].any():
            return positions
        pairs, root = self.pairs[sound], self._atoms
        labels = sparse.csgraph.connected_components(_graph(pairs, root))[1]
        firsts = np.unique(labels, return_index=True)[1]
        rooted = np.concatenate([pairs, np.stack([np.full_like(firsts, root), firsts], 1)])
        order, parents = sparse.csgraph.breadth_first_order(_graph(rooted, root + 1), root)
        children = order[1 + len(firsts) :]
        moves = np.zeros_like(positions)
        moves[children] = image_shifts(positions[children] - positions[parents[children]], cell)
        for child in children:
            moves[child] += moves[parents[child]]
        return positions - moves


def molecule_sizes(topology: Any) -> np.ndarray:
    """The atoms in each molecule. A residue counts as bonded, since a ligand may list no bonds."""
    pairs = np.array([(a.residue.index, b.residue.index) for a, b in topology.bonds()], np.int64)
    graph = _graph(pairs.reshape(-1, 2), topology.getNumResidues())
    labels = sparse.csgraph.connected_components(graph)[1]
    return np.bincount(labels[[atom.residue.index for atom in topology.atoms()]])


def _of_system(system: Any) -> list[tuple[int, int, float, float]]:
    """Two atoms, and the least and the greatest distance at which they can be bonded."""
    rows = []
    for force in system.getForces():
        if isinstance(force, need("openmm").HarmonicBondForce):
            for i, j, length, k in listed(force, "Bonds", "BondParameters"):
                if k > 0 and length <= _LONGEST:
                    slack = max(_STRAIN * length, math.sqrt(2 * _STRAIN_ENERGY / k))
                    rows.append((i, j, length - slack, length + slack))
    for index in range(system.getNumConstraints()):
        i, j, length = plain(system.getConstraintParameters(index))
        rows.append((i, j, (1 - _STRAIN) * length, (1 + _STRAIN) * length))
    sites = filter(system.isVirtualSite, range(system.getNumParticles()))
    return rows + [(i, system.getVirtualSite(i).getParticle(0), 0.0, math.inf) for i in sites]


def _graph(pairs: np.ndarray, size: int) -> Any:
    both = np.concatenate([pairs, pairs[:, ::-1]]).T
    return sparse.csr_array((np.ones(both.shape[1]), tuple(both)), shape=(size, size))
