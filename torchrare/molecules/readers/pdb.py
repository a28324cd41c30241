"""PDB files. OpenMM's reader is given one frame, with one record for each atom."""

import io
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from torchrare.errors import Caveat
from torchrare.molecules.cells import from_lengths_and_angles
from torchrare.molecules.openmm_access import need
from torchrare.molecules.readers.structure import (
    Name,
    Site,
    Structure,
    chosen_sites,
    from_reader,
    space_group,
)
from torchrare.results.caveats import warn

ATOM_RECORD = re.compile(r"^[ \t]*(ATOM[ \t\d]|HETATM)", re.MULTILINE | re.IGNORECASE)
_BETWEEN_FRAMES = ("END", "CRYST1", "TITLE", "HEADER")
_OVERLAP = 0.9  # In angstroms. Atoms of two molecules never come so close.


def read_pdb(text: str) -> Structure:
    """The first frame of a PDB file."""
    lines = [line.lstrip().ljust(80) for line in text.split("\n")]
    lines = [line[:6].upper() + line[6:] for line in lines]
    rows = _first_frame(lines)
    kept = [rows[index] for index in chosen_sites([_site(lines[row], row) for row in rows])]
    ends = np.cumsum([line.startswith("TER") for line in lines])
    records: list[str] = []
    for before, row in zip([kept[0], *kept], kept, strict=False):
        line, last = lines[row], lines[before]
        same_number = line[21:27] == last[21:27]  # OpenMM would merge them across segments.
        if ends[row] > ends[before] or (same_number and line[72:76] != last[72:76]):
            records.append("TER")
        records.append(f"{'HETATM' if line[0] == 'H' else 'ATOM  '}{line[6:16]} {line[17:]}")
    records += [line for line in lines if line.startswith("CONECT")]
    reader = need("openmm.app").PDBFile(io.StringIO("\n".join(records) + "\n"))
    cell = next((line for line in lines if line.startswith("CRYST1")), None)
    measured = any(line.startswith("EXPDTA") for line in lines)
    group = space_group(cell[55:66].strip(), measured) if cell else ""
    return from_reader(reader, None if cell is None else _cell(cell), group)


def _first_frame(lines: Sequence[str]) -> list[int]:
    """The numbers of its atoms' lines. Later frames may follow any separator, or none."""
    rows: list[int] = []
    for row, line in enumerate(lines):
        if rows and line.startswith(("MODEL", "ENDMDL")):
            break
        if ATOM_RECORD.match(line):
            rows.append(row)
    positions = np.array([_position(lines[row], row) for row in rows])
    atoms = [lines[row][12:27] + lines[row][72:76] for row in rows]
    size = next((i for i, atom in enumerate(atoms) if i and atom == atoms[0]), 0)
    again = atoms[size:]  # The last frame may be cut short.
    if not size or len(again) < min(size, 3) or again != atoms[:-size]:
        return rows
    # The same atoms come again: as a frame, or as another molecule that is numbered alike.
    gaps = KDTree(positions[:size]).query(positions[size : 2 * size])[0]
    if gaps.min() < _OVERLAP:
        return rows[:size]
    marked = any(line.startswith(_BETWEEN_FRAMES) for line in lines[rows[size - 1] : rows[size]])
    frames = marked or lines[rows[size]][6:11] == lines[rows[0]][6:11]
    warn(
        Caveat(
            "frames-or-copies",
            f"The same {size} atoms are listed again elsewhere in space, and were read as "
            f"{'frames, of which the first is used' if frames else 'separate molecules'}. Put "
            "frames between MODEL and ENDMDL, or give each molecule a chain or numbers of its own.",
        )
    )
    return rows[:size] if frames else rows


def _position(line: str, row: int) -> list[float]:
    fields = [line[start : start + 8] for start in (30, 38, 46)]
    if all(re.fullmatch(r" *[-+]?\d*\.\d+ *", field) for field in fields):
        return [float(field) for field in fields]
    raise ValueError(f"line {row + 1} has no x, y and z in columns 31 to 54: {line.strip()!r}")


def _site(line: str, row: int) -> Site:
    name = Name(line[12:16].strip(), line[17:21].strip(), line[22:27].strip())
    occupancy = float(line[54:60]) if re.fullmatch(r" *\d*\.?\d+ *", line[54:60]) else 1.0
    place = row if "*" in name.number else (line[21:27], line[72:76])  # Stars are an overflow.
    return Site(name, place, line[16].strip(), occupancy)


def _cell(line: str) -> np.ndarray | None:
    ends = (6, 15, 24, 33, 40, 47, 54)
    try:
        numbers = [float(line[a:b]) for a, b in pairwise(ends)]
    except ValueError:
        raise ValueError(
            f"its CRYST1 record lacks three lengths and three angles in columns 7 to 54: "
            f"{line.strip()!r}"
        ) from None
    return from_lengths_and_angles(np.array(numbers[:3]) / 10, numbers[3:])
