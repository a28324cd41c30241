"""CMAP terms: tabulated energies of two dihedrals."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.molecules import splines
from torchrare.molecules.box import Box, links
from torchrare.molecules.geometry import torsion_angle
from torchrare.molecules.openmm_access import check_atoms, listed, plain
from torchrare.molecules.tables import Tables, column, indices, pick


class CorrectionMaps:
    """A `CMAPTorsionForce`. Each map is the periodic bicubic spline through its grid."""

    def __init__(self, force: Any, atoms: int, box: Box | None) -> None:
        rows = listed(force, "Torsions", "TorsionParameters")
        check_atoms(force, (row[1:] for row in rows), atoms)
        check_atoms(force, (row[:1] for row in rows), force.getNumMaps(), "map")
        tables: list[np.ndarray] = []
        sizes, starts = {}, {}
        for used in sorted({row[0] for row in rows}):
            size, energies = plain(force.getMapParameters(used))
            grid = np.reshape(energies, (size, size)).T  # OpenMM's first angle runs fastest.
            sizes[used], starts[used] = size, sum(table.shape[1] for table in tables)
            tables.append(splines.patches(np.pad(grid, (0, 1), "wrap"), periodic=True))
        self._box = box
        self._tables = Tables(
            atoms=indices(row[1:] for row in rows).T.reshape(2, 4, -1),
            size=column(sizes[row[0]] for row in rows),
            start=column(starts[row[0]] for row in rows),
            patches=np.concatenate(tables, 1),
        )

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""
        t = self._tables.like(x)
        cells, fractions = [], []
        for chain in t.atoms.unbind(0):
            angle = torsion_angle(*links([pick(x, atoms) for atoms in chain.unbind(0)], self._box))
            place = angle * (t.size / (2 * math.pi))
            cell = place.detach().floor()
            cells.append(torch.where(cell < 0, cell + t.size, cell))
            fractions.append(place - cell)
        return splines.evaluate(t.patches, t.start + cells[0] * t.size + cells[1], fractions).sum(0)
