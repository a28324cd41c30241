"""Reading structures and force fields, and writing paths."""

import csv
import gzip
import random

import mdtraj
import numpy as np
import openmm
import pytest
import torch
from molecule_fixtures import dipeptide, shaken, waters
from openmm import app
from peroxide import amber_sections

import torchrare as tr
from torchrare import molecules

FIELD = "amber99sbildn.xml"

SPELLINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "cp1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def prmtop():
    """Carbon monoxide in Amber's format, with k = 500 kcal/(mol A^2) and r0 = 1.1 A."""
    pointers = [2, 1, 0, 1, 0, 0, 0, 0, 0, 0, 2, 1, 1, 0, 0, 1, 0, 0, 1] + [0] * 9 + [2, 0, 0]
    sections = {
        "POINTERS": pointers,
        "ATOM_NAME": ["C", "O"],
        "CHARGE": [1.82223, -1.82223],
        "ATOMIC_NUMBER": [6, 8],
        "MASS": [12.01, 16.0],
        "ATOM_TYPE_INDEX": [1, 1],
        "NUMBER_EXCLUDED_ATOMS": [1, 1],
        "NONBONDED_PARM_INDEX": [1],
        "RESIDUE_LABEL": ["CMO"],
        "RESIDUE_POINTER": [1],
        "BOND_FORCE_CONSTANT": [500.0],
        "BOND_EQUIL_VALUE": [1.1],
        "LENNARD_JONES_ACOEF": [1e6],
        "LENNARD_JONES_BCOEF": [600.0],
        "BONDS_WITHOUT_HYDROGEN": [0, 3, 1],
        "EXCLUDED_ATOMS_LIST": [2, 0],
        "AMBER_ATOM_TYPE": ["c", "o"],
        "RADII": [1.7, 1.5],
        "SCREEN": [0.72, 0.85],
    }
    empty = "ANGLE_FORCE_CONSTANT ANGLE_EQUIL_VALUE DIHEDRAL_FORCE_CONSTANT DIHEDRAL_PERIODICITY"
    empty += " DIHEDRAL_PHASE BONDS_INC_HYDROGEN ANGLES_INC_HYDROGEN ANGLES_WITHOUT_HYDROGEN"
    empty += " DIHEDRALS_INC_HYDROGEN DIHEDRALS_WITHOUT_HYDROGEN HBOND_ACOEF HBOND_BCOEF"
    return amber_sections(sections | {flag: [] for flag in empty.split()})


INPCRD = "Å à 300 K\n     2\n" + "".join(f"{x:12.7f}" for x in (0, 0, 0, 1.2, 0, 0)) + "\n"


@pytest.fixture
def pdb(tmp_path):
    dipeptide().save_pdb(tmp_path / "plain.pdb")
    return tmp_path / "plain.pdb"


def rewritten(pdb, change):
    lines = [change(line) for line in pdb.read_text().splitlines(True) if "CONECT" not in line]
    pdb.write_text("".join(lines))
    return pdb


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_file_loads_the_same(pdb, tmp_path, spelling):
    folder = tmp_path / "données 分子"
    folder.mkdir()
    atoms = "".join(line for line in pdb.read_text().splitlines(True) if "REMARK" not in line)
    texts = {
        "a.pdb": atoms.replace("END", "REMARK   1 1.2 Å, by Müller\nEND"),
        "a.xml": openmm.XmlSerializer.serialize(dipeptide().system),
        "a.prmtop": prmtop(),
        "a.inpcrd": INPCRD,
    }
    for name, text in texts.items():
        (folder / name).write_bytes(SPELLINGS[spelling](text))
    energy = molecules.potential(dipeptide())
    for loaded in (
        molecules.load_pdb(folder / "a.pdb", FIELD),
        molecules.load_system(folder / "a.xml", str(folder / "a.pdb")),
    ):
        assert loaded.labels == dipeptide().labels and loaded.system.getNumConstraints() == 12
        torch.testing.assert_close(loaded.positions, dipeptide().positions, rtol=0, atol=6e-5)
        q = loaded.positions[None]
        torch.testing.assert_close(molecules.potential(loaded)(q), energy(q))
    amber = molecules.load_amber(folder / "a.prmtop", folder / "a.inpcrd")
    assert molecules.potential(amber)(amber.positions[None]).item() == pytest.approx(5 * 4.184)


def test_options_reach_openmm(pdb, tmp_path):
    assert molecules.load_pdb(pdb, [FIELD], constraints="AllBonds").system.getNumConstraints() == 21
    assert molecules.load_pdb(pdb, None).masses.sum() == pytest.approx(144.17, abs=0.01)
    (tmp_path / "top").write_text(prmtop(), encoding="utf-8")
    (tmp_path / "crd").write_text(INPCRD, encoding="utf-8")
    solvated = molecules.load_amber(tmp_path / "top", tmp_path / "crd", implicitSolvent="OBC2")
    assert any(isinstance(f, openmm.GBSAOBCForce) for f in solvated.system.getForces())
    with pytest.raises(tr.TorchrareError, match="constraints must be one of"):
        molecules.load_pdb(pdb, FIELD, constraints="hbonds")
    with pytest.raises(tr.TorchrareError, match="temprature"):
        molecules.load_pdb(pdb, FIELD, temprature=300)


def test_mmcif(tmp_path):
    molecule = dipeptide()
    with (tmp_path / "a.cif").open("w") as file:
        app.PDBxFile.writeFile(molecule.topology, 10 * molecule.positions.numpy(), file)
    loaded = molecules.load_pdb(tmp_path / "a.cif", FIELD)
    torch.testing.assert_close(loaded.positions, molecule.positions, rtol=0, atol=1e-4)


@pytest.mark.parametrize("box", [0.93, 5.0])
def test_a_liquid_keeps_its_box_however_thin(tmp_path, box):
    waters(27, box=box).save_pdb(tmp_path / "water.pdb")
    loaded = molecules.load_pdb(tmp_path / "water.pdb", "tip3p.xml")
    assert loaded.box.diag().tolist() == pytest.approx([box] * 3)
    with pytest.raises(tr.TorchrareError, match="lacks this water: HOH 1"):
        molecules.load_pdb(tmp_path / "water.pdb", FIELD)


def test_missing_hydrogens_are_named_and_can_be_added(pdb):
    rewritten(pdb, lambda line: "" if line[76:78] == " H" else line)
    with pytest.raises(tr.TorchrareError, match="Hydrogens are missing from ACE 1, ALA 2, NME 3"):
        molecules.load_pdb(pdb, FIELD)
    before = random.getstate()
    assert molecules.load_pdb(pdb, FIELD, add_hydrogens=True).atoms == 22
    assert random.getstate() == before


def test_an_unknown_residue_is_named(pdb):
    rewritten(pdb, lambda line: line.replace("NME", "XYZ"))
    with pytest.raises(tr.TorchrareError, match="Unknown residues: XYZ 3"):
        molecules.load_pdb(pdb, FIELD)


def test_one_missing_atom_is_placed_in_its_residue(pdb):
    rewritten(pdb, lambda line: "" if " HB2" in line else line)
    with pytest.raises(tr.TorchrareError, match="missing or extra in ALA 2"):
        molecules.load_pdb(pdb, FIELD)


def test_bad_files(pdb, tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "water.xml").write_text(openmm.XmlSerializer.serialize(waters(1).system))
    cases = {
        "No such file": lambda: molecules.load_pdb(tmp_path / "absent.pdb", FIELD),
        "it is empty": lambda: molecules.load_pdb(tmp_path / "empty", FIELD),
        "no ATOM": lambda: molecules.load_pdb(tmp_path / "water.xml", FIELD),
        "Cannot load the force field": lambda: molecules.load_pdb(pdb, "amber.xml"),
        "as an Amber topology": lambda: molecules.load_amber(pdb, pdb),
        "as a serialised OpenMM System": lambda: molecules.load_system(pdb, pdb),
        "System has 3 atoms": lambda: molecules.load_system(tmp_path / "water.xml", pdb),
    }
    for message, load in cases.items():
        with pytest.raises(tr.TorchrareError, match=message):
            load()


def two_paths(molecule):
    rows = shaken(molecule, 7)
    if molecule.box is not None:
        rows = torch.cat([rows, molecule.box * torch.linspace(1, 1.1, 7)[:, None, None]], 1)
    return tr.Paths(
        states=torch.stack([rows, torch.zeros_like(rows)], 1),
        steps=torch.tensor([0, 5, 7, 0, 5, 10, 11]),
        lengths=torch.tensor([3, 4]),
        log_weights=torch.tensor([1.0, 3.0]).double().log() - 30,
        runs=torch.tensor([0, 1]),
        dt=0.002,
    )


@pytest.mark.parametrize("format", ["dcd", "xtc"])
@pytest.mark.parametrize("make", [dipeptide, lambda: waters(4, box=2.0)])
def test_paths_open_in_mdtraj(tmp_path, make, format):
    molecule = make()
    paths = two_paths(molecule)
    files = molecules.write_paths(molecule, paths, tmp_path / "out", format=format)
    for file, states in zip(files, paths, strict=True):
        frames = mdtraj.load(file, top=tmp_path / "out" / "topology.pdb")
        assert frames.topology.n_bonds == molecule.topology.getNumBonds()
        np.testing.assert_allclose(frames.xyz, states[:, 0, : molecule.atoms], atol=6e-4)
        if molecule.box is not None:
            np.testing.assert_allclose(frames.unitcell_vectors, states[:, 0, -3:], atol=1e-4)
    with (tmp_path / "out" / "weights.csv").open() as file:
        rows = [
            (r["file"], float(r["weight"]), float(r["duration_ps"])) for r in csv.DictReader(file)
        ]
    assert rows == [
        (files[0].name, pytest.approx(0.25), pytest.approx(0.014)),
        (files[1].name, pytest.approx(0.75), pytest.approx(0.022)),
    ]


def test_written_paths_are_not_lost(tmp_path):
    molecule, folder = dipeptide(), tmp_path / "chemins é"
    molecules.write_paths(molecule, two_paths(molecule), folder)
    (folder / "notes.txt").touch()
    with pytest.raises(tr.TorchrareError, match="overwrite=True"):
        molecules.write_paths(molecule, two_paths(molecule), folder)
    molecules.write_paths(molecule, two_paths(molecule), folder, format="xtc", overwrite=True)
    kept = ["notes.txt", "path_0000.xtc", "path_0001.xtc", "topology.pdb", "weights.csv"]
    assert sorted(file.name for file in folder.iterdir()) == kept
    with pytest.raises(tr.TorchrareError, match="keep_paths=True"):
        molecules.write_paths(molecule, tr.Estimate(method="ams", value=0, std_error=0), folder)
