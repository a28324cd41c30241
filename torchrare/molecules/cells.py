"""Periodic cells as files and users give them: three vectors as rows, in nm, in any basis."""

import math
from itertools import product
from typing import Any

import numpy as np

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.molecules.openmm_access import in_unit, need, plain

# In a compact basis, rounding leaves a vector at most one of these steps from its nearest image
# (Nguyen and Stehlé 2009).
NEIGHBOURS = np.array(list(product((0, 1, -1), repeat=3)), dtype=np.float64)
_MOST_GRID_POINTS = 2**28  # Several GB. OpenMM does not survive a failed allocation.


def as_cell(box: Any) -> np.ndarray:
    """(3, 3) from three vectors, three lengths or one, in OpenMM's reduced form if it has one."""
    cell = check.numbers_tensor("box", in_unit("box", box, "nm")).cpu().double().numpy()
    if cell.shape in ((), (3,)):
        cell = cell * np.eye(3)
    if cell.shape != (3, 3):
        raise TorchrareError(
            "box must hold three vectors as rows, with shape (3, 3), or the lengths of a "
            f"rectangular box, in nm. It has shape {cell.shape}."
        )
    flat = not abs(np.linalg.det(cell)) > 1e-9 * np.linalg.norm(cell, axis=1).prod()
    if flat or (is_rectangular(cell) and (np.diag(cell) < 0).any()):
        raise TorchrareError(f"The box {cell.tolist()} has no volume. Give its vectors in nm.")
    cell = cell.copy()
    if is_triangular(cell):
        for row, by in ((2, 1), (2, 0), (1, 0)):
            cell[row] -= cell[by] * round(cell[row, by] / cell[by, by])
    return cell


def from_lengths_and_angles(lengths: Any, degrees: Any) -> np.ndarray | None:
    """The cell that crystallographers describe so, or None if there is no such cell."""
    alpha, beta, gamma = np.cos(np.radians(degrees)).round(12)
    cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    if not (min(lengths) > 0 and np.linalg.det(cosines) > 1e-9):
        return None
    return as_cell(np.asarray(lengths)[:, None] * np.linalg.cholesky(cosines))


def is_rectangular(cell: np.ndarray) -> bool:
    """Whether the vectors lie along the axes."""
    return np.array_equal(cell, np.diag(np.diag(cell)))


def is_triangular(cell: np.ndarray) -> bool:
    """Whether the first vector points along x and the second lies in the xy plane, as in OpenMM."""
    return not np.triu(cell, 1).any() and bool((np.diag(cell) > 0).all())


def compacting(cell: np.ndarray) -> np.ndarray:
    """The integer matrix that takes `cell` to its shortest vectors: Minkowski's reduction."""
    turns = np.eye(3)
    while True:
        turns = turns[np.argsort(np.linalg.norm(turns @ cell, axis=1), kind="stable")]
        for row in (1, 2):
            shorter, vector = turns[:row] @ cell, turns[row] @ cell
            centre = np.linalg.lstsq(shorter.T, vector, rcond=None)[0].round()
            tried = turns[row] - (centre + NEIGHBOURS[:, :row]) @ turns[:row]
            lengths = np.linalg.norm(tried @ cell, axis=1)
            if lengths.min() < (1 - 1e-9) * np.linalg.norm(vector):
                turns[row] = tried[lengths.argmin()]
                break
        else:
            return turns


def image_shifts(apart: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The lattice vectors to subtract from `apart`, (n, 3), to leave its nearest images."""
    basis = compacting(cell) @ cell
    shifts, steps = (apart @ np.linalg.inv(basis)).round() @ basis, NEIGHBOURS @ basis
    gains = 2 * (apart - shifts) @ steps.T - (steps**2).sum(1)
    return shifts + steps[gains.argmax(1)]


def default_cell(system: Any) -> np.ndarray:
    """The box that a System holds, whether or not it is periodic."""
    return np.array([plain(vector) for vector in system.getDefaultPeriodicBoxVectors()])


def as_vectors(cell: np.ndarray) -> Any:
    """The cell as OpenMM takes it."""
    if not is_triangular(cell):
        raise TorchrareError(
            f"OpenMM cannot use the box {cell.tolist()}. Turn the box and the atoms so that its "
            "first vector points along x, its second lies in the xy plane, and its third points up."
        )
    return [need("openmm").Vec3(*row) for row in cell.tolist()] * need("openmm.unit").nanometer


def check_forces_fit(system: Any, cell: np.ndarray) -> None:
    """Refuse a box that is too narrow for a cut-off, or too large for the grid of PME."""
    widths = np.diag(cell)
    size = " x ".join(f"{width:.4g}" for width in widths)
    for force in system.getForces():
        if not (hasattr(force, "getCutoffDistance") and force.usesPeriodicBoundaryConditions()):
            continue
        cutoff = plain(force.getCutoffDistance())
        if 2 * cutoff > widths.min():
            raise TorchrareError(
                f"The box, {size} nm, is less than twice as wide as the cut-off of {cutoff:g} nm. "
                f"Use a nonbondedCutoff below {widths.min() / 2:.3g} nm, or a larger box."
            )
        ewald = isinstance(force, need("openmm").NonbondedForce)
        if ewald and force.getNonbondedMethod() in (force.Ewald, force.PME, force.LJPME):
            tolerance = force.getEwaldErrorTolerance()  # The grid is as in OpenMM's user guide.
            per_nm = 2 * math.sqrt(-math.log(2 * tolerance)) / (3 * cutoff * tolerance**0.2)
            if (per_nm * widths).prod() > _MOST_GRID_POINTS:
                raise TorchrareError(
                    f"The box, {size} nm, is too large for an Ewald sum. Check that it is in nm. "
                    "If it is, use periodic=False or nonbondedMethod='CutoffPeriodic'."
                )
