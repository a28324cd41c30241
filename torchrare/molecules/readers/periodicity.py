"""Whether a system is periodic, and in which box, from what its files and the options say."""

from typing import Any

import numpy as np

from torchrare.errors import Caveat, TorchrareError
from torchrare.molecules.bonds import molecule_sizes
from torchrare.molecules.cells import default_cell
from torchrare.molecules.readers.options import LoaderOptions
from torchrare.molecules.readers.structure import Structure
from torchrare.results.caveats import warn

_MANY = 8  # So many molecules of one size are a fluid.
_UNSET = 2 * np.eye(3)  # The box of a System that was never given one.


def chosen_cell(
    structure: Structure, topology: Any, options: LoaderOptions, flag: bool | None = None
) -> np.ndarray | None:
    """The box of a System that is yet to be made, or None. `flag` is what its topology says."""
    cell = structure.cell if options.box is None else options.box
    if options.periodic and cell is None:
        raise TorchrareError(
            "A periodic system was asked for, but its files have no box, or only a placeholder. "
            "Give box=, with three lengths or vectors in nm."
        )
    if options.periodic is not None:
        return cell if options.periodic else None
    sizes = molecule_sizes(topology)
    alike = np.bincount(sizes)[sizes]
    fluid = 2 * sizes[alike >= _MANY].sum() > sizes.sum()
    if cell is None:
        if fluid or flag:
            _doubt(
                "The system looks like a liquid, but its files have no box, so it is a droplet in "
                "vacuum. Give box= if it is periodic, or periodic=False to confirm."
            )
        return None
    if flag:
        return cell
    if flag is False:
        reason = "The coordinates have a box, but the topology says that there is none"
    elif structure.crystal:
        reason = f"The cell is that of an experiment, in the space group {structure.crystal}"
        if not fluid and structure.crystal.replace(" ", "").upper() != "P1":
            return None  # An asymmetric unit does not tile space.
    elif len(sizes) == 1:
        reason = "The file has a cell, but only one molecule in it"
    else:
        if len(sizes) < _MANY:
            _doubt(
                f"The file has a cell with only {len(sizes)} molecules, and it was taken for a "
                "periodic box. Give periodic=False for vacuum, or periodic=True to confirm."
            )
        return cell
    _doubt(f"{reason}, so it was ignored. Give periodic=True to use it, or periodic=False.")
    return None


def cell_for_system(structure: Structure, system: Any, options: LoaderOptions) -> np.ndarray | None:
    """The box of a finished System, whose forces have settled whether it is periodic."""
    periodic = system.usesPeriodicBoundaryConditions()
    if options.periodic not in (None, periodic):
        raise TorchrareError(
            f"The System's forces are {'' if periodic else 'not '}periodic, which periodic= and "
            "box= cannot change. Omit them, or make the System again."
        )
    if not periodic or options.box is not None:
        return options.box
    if structure.cell is not None and not structure.crystal:
        return structure.cell
    if np.array_equal(cell := default_cell(system), _UNSET):
        _doubt(
            "The System is periodic, but has only OpenMM's default box, a cube of 2 nm, and the "
            "structure has no box of a simulation. Give box=, with three lengths or vectors in nm."
        )
    return cell


def _doubt(text: str) -> None:
    warn(Caveat("ambiguous-box", text))
