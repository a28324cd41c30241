"""PDBx/mmCIF files. OpenMM's reader is given one model, with one row for each atom."""

import io
import re
from typing import Any

import numpy as np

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

ATOM_TABLE = re.compile(r"^\s*(loop_\s+)?_atom_site\.", re.MULTILINE)
_READ_BY_OPENMM = ("atom_site", "struct_conn", "chem_comp_bond")


def read_mmcif(text: str) -> Structure:
    """The first model of an mmCIF file."""
    blocks: list[Any] = []
    need("openmm.app.internal.pdbx.reader.PdbxReader").PdbxReader(io.StringIO(text)).read(blocks)
    block = next(block for block in blocks if block.exists("atom_site"))
    tables = {name: _rows(block, name) for name in _READ_BY_OPENMM}
    atoms = tables["atom_site"]
    model = "pdbx_PDB_model_num"
    atoms = [atom for atom in atoms if atom.get(model) == atoms[0].get(model)]
    kept = chosen_sites([_site(atom, row) for row, atom in enumerate(atoms)])
    tables["atom_site"] = [atoms[row] | {"label_alt_id": "."} for row in kept]
    reader = need("openmm.app").PDBxFile(io.StringIO(_written(tables)))

    facts = {
        key: value
        for name in ("cell", "symmetry", "space_group", "exptl")
        for row in _rows(block, name)[:1]
        for key, value in row.items()
    }
    group = _first(facts, "space_group_name_H-M", "name_H-M_alt")
    return from_reader(reader, _cell(facts), space_group(group, bool(_first(facts, "method"))))


def _rows(block: Any, name: str) -> list[dict[str, str]]:
    if (table := block.getObj(name)) is None:
        return []
    columns, rows = table.getAttributeList(), table.getRowList()
    if name == "atom_site" and any(len(row) != len(columns) for row in rows):
        raise ValueError("its atom_site table is cut short, or a row of it lacks a value")
    return [dict(zip(columns, row, strict=False)) for row in rows]


def _first(row: dict[str, str], *keys: str) -> str:
    return next((row[key] for key in keys if row.get(key) not in (None, ".", "?")), "")


def _site(atom: dict[str, str], row: int) -> Site:
    number = _first(atom, "auth_seq_id", "label_seq_id")
    name = Name(
        _first(atom, "auth_atom_id", "label_atom_id"),
        _first(atom, "auth_comp_id", "label_comp_id"),
        number + _first(atom, "pdbx_PDB_ins_code"),
    )
    place = (atom.get("auth_asym_id"), atom.get("label_asym_id"), name.number) if number else row
    return Site(name, place, _first(atom, "label_alt_id"), float(_first(atom, "occupancy") or 1))


def _written(tables: dict[str, list[dict[str, str]]]) -> str:
    lines = ["data_model"]
    for name, rows in filter(lambda item: item[1], tables.items()):
        lines += ["loop_", *(f"_{name}.{column}" for column in rows[0])]
        lines += [" ".join(map(_quoted, row.values())) for row in rows]
    return "\n".join(lines) + "\n"


def _quoted(value: str) -> str:
    return '"' + " ".join(value.replace('"', "''").split()) + '"'


def _cell(facts: dict[str, str]) -> np.ndarray | None:
    keys = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    numbers = [float(_first(facts, key).partition("(")[0] or 0) for key in keys]
    return from_lengths_and_angles(np.array(numbers[:3]) / 10, [a or 90 for a in numbers[3:]])
