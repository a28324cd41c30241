"""PDB and mmCIF files: cells, frames, alternate locations, gaps and names."""

import io
from functools import cache

import numpy as np
import pytest
import torch
from molecule_fixtures import warning_codes, waters
from openmm import app

import torchrare as tr
from torchrare import molecules


@cache
def field():
    return app.ForceField("amber99sbildn.xml")


@cache
def peptide(residues=1):
    return molecules.polyalanine(residues)


def written(molecule, writer=app.PDBFile):
    file = io.StringIO()
    writer.writeFile(molecule.topology, 10 * molecule.positions.numpy(), file)
    return file.getvalue()


def records(molecule):
    return [x for x in written(molecule).splitlines(True) if x.startswith(("ATOM", "HETATM"))]


def shifted(line, by):
    return f"{line[:30]}{float(line[30:38]) + by:8.3f}{line[38:]}"


def cryst1(length, group="P 1", angle=90):
    return "CRYST1" + f"{length:9.3f}" * 3 + f"{angle:7.2f}" * 3 + f" {group}\n"


@pytest.fixture
def load(tmp_path):
    def load(lines, force_field="the usual", **options):
        (tmp_path / "a").write_text("".join(lines))
        chosen = field() if force_field == "the usual" else force_field
        return warning_codes(lambda: molecules.load_pdb(tmp_path / "a", chosen, **options))

    return load


@pytest.mark.parametrize(
    ("header", "codes"),
    [
        (cryst1(7.5, "P 1 21 1"), []),
        (cryst1(1), []),
        (cryst1(9999), []),
        (cryst1(0), []),
        (cryst1(30, angle=0), []),
        (cryst1(30), ["ambiguous-box"]),
        ("EXPDTA    X-RAY DIFFRACTION\n" + cryst1(30), ["ambiguous-box"]),
    ],
)
def test_cells_that_are_no_box(load, header, codes):
    molecule, said = load([header, *records(peptide())])
    assert molecule.box is None and said == codes
    torch.testing.assert_close(molecule.positions, peptide().positions, rtol=0, atol=1e-4)


def test_a_lone_molecule_is_periodic_on_request(load):
    molecule, codes = load([cryst1(30, angle=60), *records(peptide())], periodic=True)
    assert codes == [] and float(molecule.box.det()) == pytest.approx(27 / 2**0.5)


@pytest.mark.parametrize(
    ("before", "after"),
    [("MODEL\n", "ENDMDL\n"), ("", "ENDMDL\n"), ("", "END\n"), ("", "TER\n"), ("", "")],
)
def test_frames_are_one_molecule_however_they_are_separated(load, before, after):
    frames = [[before, *(shifted(x, k / 10) for x in records(peptide())), after] for k in range(3)]
    molecule, codes = load([line for frame in frames for line in frame])
    assert codes == [] and load([*frames[0], *frames[1][:9]])[0].atoms == 22
    torch.testing.assert_close(molecule.positions, peptide().positions, rtol=0, atol=1e-4)


def test_frames_and_copies_that_cannot_be_told_apart(load):
    first = records(peptide())
    far = [shifted(line, 30) for line in first]
    numbered_on = [f"{x[:6]}{int(x[6:11]) + 22:5}{x[11:]}" for x in far]
    for second, atoms in ((far, 22), (numbered_on, 44)):
        molecule, codes = load([*first, "TER\n", *second])
        assert (molecule.atoms, codes) == (atoms, ["frames-or-copies"])
    dimer, codes = load([*first, "END\n", *(x[:21] + "B" + x[22:] for x in far)])
    assert codes == [] and dimer.atom("B:2:CA") == 30 and dimer.labels[30] == "B:ALA2:CA"


def test_the_most_occupied_location_is_taken(load):
    lines = []
    for line in records(peptide()):
        a, b = (
            f"{line[:16]}{k}{line[17:54]}{w:6.2f}{line[60:]}" for k, w in (("A", 0.3), ("B", 0.7))
        )
        lines += [shifted(a, 1), b] if line[13:15] in ("CB", "HB") else [line]
    rows = []
    for row in written(peptide(), app.PDBxFile).splitlines():
        words = row.split()
        if words[:1] == ["ATOM"] and words[3] == "CB":
            other = [*words[:4], "A", *words[5:10], "9.0", *words[11:13], "0.3", *words[14:]]
            rows += [" ".join(other), " ".join([*words[:4], "B", *words[5:13], "0.7", *words[14:]])]
        else:
            rows.append("  " + row if row.startswith("_") else row)
    assert sum(" 0.7 " in row for row in rows) == 1
    for molecule, codes in (load(lines), load("\n".join(rows))):
        assert codes == []
        torch.testing.assert_close(molecule.positions, peptide().positions, rtol=0, atol=1e-4)


def test_a_dropped_duplicate_is_named(tmp_path):
    lines = records(peptide())
    (tmp_path / "a.pdb").write_text("".join([*lines[:9], shifted(lines[8], 1), *lines[9:]]))
    with pytest.warns(tr.TorchrareWarning, match="ALA2:CA") as seen:
        molecule = molecules.load_pdb(tmp_path / "a.pdb", field())
    assert [w.message.code for w in seen] == ["duplicate-atoms"]
    torch.testing.assert_close(molecule.positions, peptide().positions, rtol=0, atol=1e-4)


@pytest.mark.parametrize("force_field", ["the usual", None])
def test_a_gap_in_a_chain_is_named(load, force_field):
    lines = [line for line in records(peptide(3)) if int(line[22:26]) != 3]
    assert load(lines, force_field)[1] == ["chain-gap"]


def test_insertion_codes_select(load):
    numbers = {1: "  51 ", 2: "  52 ", 3: "  52A", 4: "  52B", 5: "  53 "}
    molecule, _ = load([x[:22] + numbers[int(x[22:26])] + x[27:] for x in records(peptide(3))])
    assert [molecule.atom(name) for name in ("52:CA", "52A:CA", "ALA52B:CA")] == [8, 18, 28]
    assert molecule.labels[18] == "ALA52A:CA"


def test_a_disulfide_across_a_face_of_the_box_is_found(load):
    atoms = [("CB", 1, 3.0), ("SG", 1, 1.2), ("CA", 2, 4.0), ("CB", 2, 2.5), ("SG", 2, 0.9)]
    lines = [
        f"ATOM  {i + 1:5}  {name:3} CYS A{n:4}    {(x - 1) % 30:8.3f}{2 * n:8.3f}{0:8.3f}\n"
        for i, (name, n, x) in enumerate(atoms)
    ]
    molecule, _ = load([cryst1(30), *lines], None, periodic=True)
    assert [(a.name, b.name) for a, b in molecule.topology.bonds()].count(("SG", "SG")) == 1
    assert np.ptp(molecule.positions.numpy()[:, 0]) < 0.4


def test_messages_name_the_true_cause(load):
    with pytest.raises(tr.TorchrareError, match="water has 4 sites, but the file's has 3"):
        load(records(waters(1)), "tip4pew.xml")
    with pytest.raises(tr.TorchrareError, match="no proteins"):
        load(records(peptide()), "tip3p.xml")
    with pytest.raises(tr.TorchrareError, match="line 1 has no x, y and z"):
        load([" ".join(line.split()) + "\n" for line in records(peptide())])
