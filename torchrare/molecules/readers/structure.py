"""What a file of coordinates holds."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from torchrare.errors import Caveat
from torchrare.molecules.readers.text import some_of
from torchrare.results.caveats import warn


class Name(NamedTuple):
    """An atom, as a file calls it."""

    atom: str
    residue: str
    number: str


@dataclass(frozen=True, eq=False)
class Structure:
    """The first frame of a file.

    Attributes:
        positions: (atoms, 3), in nm.
        cell: Its cell, if it has one that is no placeholder.
        crystal: The space group, if the cell is that of an experiment and not of a simulation.
        names: Those of the atoms, if the format has them.
        topology: That of a PDB or mmCIF file.
    """

    positions: np.ndarray
    cell: np.ndarray | None = None
    crystal: str = ""
    names: Sequence[Name] | None = None
    topology: Any = None


class Site(NamedTuple):
    """One record of a PDB or mmCIF file. `place` tells its residue from the neighbouring ones."""

    name: Name
    place: Hashable
    location: str
    occupancy: float


def chosen_sites(sites: Sequence[Site]) -> list[int]:
    """The records to keep: one for each atom, at its residue's most occupied alternate location."""
    kept, repeated = [], []
    for _, run in groupby(range(len(sites)), lambda index: sites[index].place):
        rows, occupancies = list(run), defaultdict(list)
        for site in (sites[row] for row in rows if sites[row].location):
            occupancies[site.location, site.name.residue].append(site.occupancy)
        # One choice for the whole residue, since a mixture of two conformations is neither.
        ranking = sorted(occupancies, key=lambda key: -round(float(np.mean(occupancies[key])), 6))
        candidates = defaultdict(list)
        for row in rows:
            name, _, location, _ = sites[row]
            if not location or name.residue == ranking[0][1]:
                rank = ranking.index((location, name.residue)) if location else -1
                candidates[name].append((rank, row))
        for name, found in candidates.items():
            kept.append(min(found)[1])
            if len({rank for rank, _ in found}) < len(found):
                repeated.append(f"{name.residue}{name.number}:{name.atom}")
    if repeated:
        warn(
            Caveat(
                "duplicate-atoms",
                f"Some atoms are listed more than once, and only the first of each was kept: "
                f"{some_of(repeated)}. If they are different atoms, give each a name of its own, "
                "or each residue a number of its own.",
            )
        )
    return kept


def real_cell(cell: np.ndarray | None) -> np.ndarray | None:
    """None for the cells of 1 and of 9999 angstroms that stand in where there is none."""
    if cell is None:
        return None
    lengths = np.linalg.norm(cell, axis=1)
    return None if lengths.max() < 0.11 or lengths.min() > 999 else cell


def space_group(group: str, measured: bool) -> str:
    """`Structure.crystal`. Simulation programs call their boxes P 1, or leave the group blank."""
    if group.replace(" ", "").upper() not in ("P1", "", "?", "."):
        return group
    return "P 1" if measured else ""


def from_reader(reader: Any, cell: np.ndarray | None, crystal: str) -> Structure:
    """The structure that OpenMM's PDB or mmCIF reader found."""
    atoms = reader.topology.atoms()
    names = [
        Name(a.name, a.residue.name, f"{a.residue.id}{a.residue.insertionCode}".strip())
        for a in atoms
    ]
    positions = np.array(reader.positions._value, dtype=np.float64)
    return Structure(positions, real_cell(cell), crystal, names, reader.topology)
