"""Coordinates in any format that the loaders know, told apart by their content."""

import re

import numpy as np

from torchrare.molecules.cells import as_cell
from torchrare.molecules.openmm_access import in_unit, need
from torchrare.molecules.readers.mmcif import ATOM_TABLE, read_mmcif
from torchrare.molecules.readers.pdb import ATOM_RECORD, read_pdb
from torchrare.molecules.readers.structure import Name, Structure, real_cell
from torchrare.molecules.readers.text import File, as_file, data_of, reading, text_of

_TOPOLOGY = re.compile(r"^\s*(%FLAG |PSF\b|\[\s*(molecules|moleculetype)\s*\])", re.MULTILINE)
_UNKNOWN_TO_CHARMM = 9999.0  # In angstroms.


def read_structure(path: File) -> Structure:
    """A PDB or mmCIF file, which has a topology."""
    with reading(path, "a PDB or mmCIF structure"):
        if (structure := _with_topology(text_of(path))) is None:
            raise ValueError("it has no ATOM or HETATM record")
        return structure


def read_coordinates(path: File, kind: str) -> Structure:
    """A PDB, mmCIF, GROMACS, CHARMM or Amber file. `kind` says what is expected, for errors."""
    with reading(path, kind):
        if (data := data_of(path)).startswith((b"CDF\x01", b"CDF\x02")):
            return _amber(data)
        text = text_of(path)
        lines = text.splitlines()
        if len(lines) > 2 and re.fullmatch(r"\s*\d+\s*", lines[1]) and _is_named(lines[2][:20]):
            return _charmm(lines) if lines[0].startswith("*") else _gromacs(lines)
        if _TOPOLOGY.search(text):
            raise ValueError("it is a topology; give that first, and the coordinates second")
        if text.startswith("REST") and "!XOLD" in text:
            raise ValueError("it is a CHARMM restart; write a crd file with 'write coor card'")
        if (structure := _with_topology(text)) is not None:
            return structure
        if re.match(r"(\s*\*.*\n)*\s*\d+( +EXT)? *\n *\d+ +\d+ +\w*[A-Za-z]", text):
            return _charmm(lines)
        if len(lines) > 2 and re.match(r"\s*\d+(\s|$)", lines[1]):
            return _amber(text)
        raise ValueError("it is no PDB, mmCIF, gro, CHARMM crd, inpcrd or Amber restart file")


def _is_named(columns: str) -> bool:
    return bool(re.search(r"[A-Za-z]", columns)) and "." not in columns


def _with_topology(text: str) -> Structure | None:
    if ATOM_TABLE.search(text):
        return read_mmcif(text)
    return read_pdb(text) if ATOM_RECORD.search(text) else None


def _amber(content: str | bytes) -> Structure:
    with as_file(content) as copy:
        try:
            file = need("openmm.app").AmberInpcrdFile(copy)
        except TypeError as error:
            raise ValueError(str(error).replace(copy, "").strip(" []")) from error
    cell = as_cell(file.boxVectors) if file.boxVectors else None
    return Structure(np.array(in_unit("positions", file.positions, "nm")), real_cell(cell))


def _gromacs(lines: list[str]) -> Structure:
    """OpenMM's own reader refuses a gro file with more than three decimals, or with a zero box."""
    count, names, positions = int(lines[1]), [], []
    if len(lines) < count + 3:
        raise ValueError(f"it ends before its {count} atoms and the line of its box do")
    first = lines[2].index(".", 20)
    width = lines[2].index(".", first + 1) - first  # GROMACS finds the precision so too.
    for row, line in enumerate(lines[2 : 2 + count], 3):
        fields = [line[20 + axis * width :][:width] for axis in range(3)]
        if not all(re.fullmatch(r" *-?\d*\.\d+", f) and len(f) == width for f in fields):
            raise ValueError(f"line {row} has no x, y and z from column 21 on: {line!r}")
        names.append(Name(line[10:15].strip(), line[5:10].strip(), line[:5].strip()))
        positions.append([float(field) for field in fields])
    box = lines[2 + count].split()
    if len(box) not in (3, 9) or not all(re.fullmatch(r"[-+.\deE]+", word) for word in box):
        raise ValueError(f"line {count + 3} must hold the box, after the {count} atoms of line 2")
    numbers = np.array([*map(float, box), *[0.0] * 6])
    cell = numbers[[[0, 3, 4], [5, 1, 6], [7, 8, 2]]]
    whole = (np.diag(cell) > 0).all()
    return Structure(np.array(positions), real_cell(as_cell(cell) if whole else None), names=names)


def _charmm(lines: list[str]) -> Structure:
    """OpenMM's own reader hangs on a file that ends early, and fails where columns touch."""
    head, *records = (line for line in lines if line.strip() and line.lstrip()[0] != "*")
    count = int(head.split()[0]) or len(records)
    if len(records) < count:
        raise ValueError(f"it announces {count} atoms, but has {len(records)}")
    number = r"\s*(-?\d*\.\d{5}(?:\d{5})?(?=[\s-]|\d+\.|$)|-?\d*\.\d+)"
    record = re.compile(rf"[\d\s]*\d\s+(\S+)\s+(\S+?)(?=[\s-]){3 * number}(?:\s+\S+\s+(\S+))?")
    names, positions = [], []
    for line in records[:count]:
        if not (found := record.match(line)):
            raise ValueError(f"this line is no atom with x, y and z: {line.strip()!r}")
        residue, atom, *position, place = found.groups()
        names.append(Name(atom, residue, place or ""))
        positions.append([float(x) for x in position])
        if positions[-1][0] == _UNKNOWN_TO_CHARMM:
            raise ValueError(f"{atom} of {residue} {place} has no position; build it in CHARMM")
    return Structure(np.array(positions) / 10, names=names)
