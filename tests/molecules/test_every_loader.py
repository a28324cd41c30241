"""What holds for every loader, on one model that is written in the files of each program."""

import gzip
from pathlib import Path

import numpy as np
import openmm
import peroxide
import pytest
import torch
from molecule_fixtures import reference, warning_codes
from openmm import app, unit
from peroxide import LOADERS, NAMES, lattice, write

import torchrare as tr
from torchrare import molecules

every_loader = pytest.mark.parametrize("load", LOADERS.values(), ids=LOADERS)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def energy(molecule):
    return reference(molecule).getState(getEnergy=True).getPotentialEnergy()._value


def pairs_of(molecule):
    return next(f for f in molecule.system.getForces() if isinstance(f, openmm.NonbondedForce))


def edit(name, old, new):
    text = Path(name).read_text("utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), "utf-8")


def charmm(coordinates="a.crd", parameters=("a.rtf", "a.prm"), **options):
    return molecules.load_charmm("a.psf", coordinates, parameters, **options)


@every_loader
@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: (text.replace("\n", "\r\n") + "\r\n").encode("utf-16"),
        lambda text: gzip.compress(text.rstrip().encode("cp1252")),
    ],
    ids=["plain", "windows", "gzip"],
)
def test_the_energy_is_that_of_the_model(load, encode):
    write(lattice(2), encode=encode)
    molecule, codes = warning_codes(lambda: load(constraints=None))
    assert codes == [] and molecule.box is None and molecule.labels[6] == "PER2:O2"
    found = float(molecules.potential(molecule)(molecule.positions[None]))
    assert found == pytest.approx(peroxide.energy(lattice(2)), abs=0.01)  # Amber's Coulomb differs.


@every_loader
def test_a_thin_liquid_keeps_its_box_and_is_made_whole(load):
    write(lattice(8), box=3.0)
    whole = load()
    write((lattice(8) - 0.25) % 3, box=3.0)
    mended, codes = warning_codes(load)
    assert codes == [] and torch.allclose(mended.box, 3 * torch.eye(3).double())
    assert pairs_of(mended).getNonbondedMethod() == openmm.NonbondedForce.PME
    assert energy(mended) == pytest.approx(energy(whole), abs=0.05)  # PME's grid does not move.
    inner = [m.positions.view(8, 4, 3).diff(dim=1) for m in (mended, whole)]
    torch.testing.assert_close(*inner)
    torch.testing.assert_close(load(periodic=False).positions, mended.positions)


@every_loader
def test_what_is_ambiguous_is_said_and_can_be_settled(load):
    write(lattice(8))
    droplet, codes = warning_codes(load)
    assert droplet.box is None and codes == ["ambiguous-box"]
    assert warning_codes(lambda: load(periodic=False))[1] == []
    boxed, codes = warning_codes(lambda: load(box=[20, 30, 40] * unit.angstrom))
    assert boxed.box.diag().tolist() == pytest.approx([2, 3, 4]) and codes == []
    assert "overlapping-images" in warning_codes(lambda: load(box=0.51))[1]


@every_loader
def test_options_mean_the_same(load):
    write(lattice(8), box=3.0)
    plain = {"nonbondedCutoff": 0.9, "switchDistance": 0.8, "hydrogenMass": 3}
    units = (9 * unit.angstrom, 8 * unit.angstrom, 3 * unit.amu)
    for options in (plain, dict(zip(plain, units, strict=True))):
        molecule = load(
            nonbondedMethod=app.CutoffPeriodic, useDispersionCorrection=False, **options
        )
        pairs = pairs_of(molecule)
        assert pairs.getCutoffDistance()._value == pytest.approx(0.9)
        assert pairs.getSwitchingDistance()._value == pytest.approx(0.8)
        assert molecule.masses[:2].tolist() == pytest.approx([3, 14.008])
        assert molecule.system.getNumConstraints() == 16 and not pairs.getUseDispersionCorrection()
    idle = warning_codes(lambda: load(periodic=False, nonbondedCutoff=0.9))[1]
    assert idle == ["unused-option"]


@pytest.mark.parametrize("model", ["OBC2", "GBn2"])
def test_implicit_solvent_is_the_same_and_has_no_box(model):
    write(lattice(2), box=3.0)
    salted = {"implicitSolventSaltConc": 0.15, "sasaMethod": "ACE", "constraints": None}
    kappa = 7.3 * 50.33355 * (0.15 / 78.5 / 298.15) ** 0.5
    field = app.ForceField("field.xml", f"implicit/{model.lower()}.xml")
    file = app.PDBFile("a.pdb")
    system = field.createSystem(file.topology, implicitSolventKappa=kappa)
    truth = energy(molecules.Molecule(system, file.positions))
    loaded = [molecules.load_pdb("a.pdb", field, **salted)]
    loaded += [load(implicitSolvent=model, **salted) for load in LOADERS.values()]
    assert all(molecule.box is None for molecule in loaded)
    assert [energy(molecule) for molecule in loaded] == pytest.approx([truth] * 6, abs=0.01)


@every_loader
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nonbondedCutof": 1}, "Did you mean 'nonbondedCutoff'"),
        ({"box": 3, "nonbondedCutoff": 10}, "less than twice as wide"),
        ({"nonbondedMethod": "PME"}, "no box"),
        ({"nonbondedMethod": "PME", "periodic": False}, "contradict"),
        ({"hydrogenMass": 3 * unit.kelvin}, "does not convert to dalton"),
        ({"box": 500}, "too large"),
    ],
)
def test_bad_options_are_named(load, options, cause):
    write(lattice(1))
    with pytest.raises(tr.TorchrareError, match=cause):
        load(**options)


def test_a_finished_system_cannot_be_changed_by_options():
    write(lattice(1))
    peroxide.from_system()
    for options, cause in (({"hydrogenMass": 3}, "already made"), ({"box": 3}, "not periodic")):
        with pytest.raises(tr.TorchrareError, match=cause):
            molecules.load_system("a.xml", "a.pdb", **options)


def test_ambers_flag_decides_the_box():
    write(lattice(1), box=3.0)
    assert warning_codes(LOADERS["amber"])[0].box is not None
    Path("a.prmtop").write_text(peroxide.prmtop(1, None), "utf-8")
    molecule, codes = warning_codes(LOADERS["amber"])
    assert molecule.box is None and codes == ["ambiguous-box"]


def test_atoms_in_another_order_are_named():
    order = [1, 0, 2, 3]
    write(lattice(1))
    peroxide.from_system()
    write(lattice(1)[order], names=[NAMES[i] for i in order])
    for load in (LOADERS["gromacs"], charmm, lambda: molecules.load_amber("a.prmtop", "a.pdb")):
        molecule, codes = warning_codes(load)
        assert codes == ["atoms-reordered"]
        np.testing.assert_allclose(molecule.positions, lattice(1))
    assert warning_codes(LOADERS["amber"])[1] == ["broken-bonds"]
    assert "atoms-differ" in warning_codes(lambda: molecules.load_system("a.xml", "a.pdb"))[1]
    write(lattice(1), names=["H1", "C1", "O2", "H2"])
    assert warning_codes(LOADERS["gromacs"])[1] == ["atoms-differ"]


def test_forms_of_gro_and_crd_files():
    far = lattice(1) - 15.123456  # Here the columns of a crd file touch.
    write(far)
    frames = peroxide.gro(far, NAMES, None, decimals=6) + peroxide.gro(far + 1, NAMES, None)
    Path("a.gro").write_text(frames, "utf-8")
    Path("b.crd").write_text(peroxide.crd(far, NAMES, extended=True), "utf-8")
    stream = f"* Both\n*\nread rtf card\n{peroxide.RTF}\nread para card flex\n{peroxide.PRM}"
    Path("toppar").write_text(stream, "utf-8")
    for molecule in (LOADERS["gromacs"](), charmm(), charmm("b.crd", "toppar")):
        np.testing.assert_allclose(molecule.positions, far, atol=1e-6)


def test_what_openmm_would_pass_over_in_a_gromacs_topology():
    write(lattice(1))
    with pytest.raises(tr.TorchrareError, match=r"cannot apply its \[ position_restraints \]"):
        LOADERS["gromacs"](defines=["POSRES"])
    Path("field").mkdir()
    edit("a.itp", "[ pairs ]\n1 4 1\n", "")
    edit("a.top", "a.itp", "données.itp")
    Path("a.itp").rename("field/données.itp")
    with pytest.raises(tr.TorchrareError, match=r"données.*include_dir"):
        LOADERS["gromacs"]()
    assert warning_codes(lambda: LOADERS["gromacs"](include_dir="field"))[1] == [
        "exclusions-differ"
    ]


def test_settled_water_is_one_molecule():
    write(lattice(1))
    water = "[ moleculetype ]\nSOL 2\n[ atoms ]\n1 O 1 SOL OW 1 -0.8\n2 H 1 SOL HW1 1 0.4\n"
    water += "3 H 1 SOL HW2 1 0.4\n[ settles ]\n1 1 0.1 0.163\n[ exclusions ]\n1 2 3\n2 3\n"
    edit("a.top", "[ system ]", water + "[ system ]")
    edit("a.top", "peroxide 1", "SOL 1")
    positions = np.array([[0.01, 0, 0], [1.91, 0, 0], [0.043, 0.094, 0]])
    text = peroxide.gro(positions, ["OW", "HW1", "HW2"], 2.0).replace("    1PER", "   52SOL")
    Path("a.gro").write_text(text, "utf-8")
    molecule, codes = warning_codes(lambda: LOADERS["gromacs"](periodic=True))
    assert codes == [] and molecule.topology.getNumBonds() == 2
    assert molecule.positions[molecule.atom("52:H1"), 0] == pytest.approx(-0.09)


@pytest.mark.parametrize(
    ("cause", "name", "change", "load"),
    [
        (
            "old format",
            "a.prmtop",
            lambda _: "title\n" + "     4" * 12 + "\n 0\n",
            LOADERS["amber"],
        ),
        ("ends before its 4 atoms", "a.gro", lambda t: t[:-60], LOADERS["gromacs"]),
        ("has 8 atoms, but", "a.top", lambda t: t.replace("de 1", "de 2"), LOADERS["gromacs"]),
        ("the directive", "a.top", lambda t: "#if 0\n#endif\n" + t, LOADERS["gromacs"]),
        ("it is a topology", "a.crd", lambda _: peroxide.psf(1), charmm),
        ("it is no PDB", "a.crd", lambda _: "* A title\n*\n", charmm),
        ("announces 4 atoms", "a.crd", lambda t: t[:-71], charmm),
        ("has no position", "a.crd", lambda t: t.replace("   1.80000", "9999.00000"), charmm),
        ("do not cover", "a.prm", lambda t: t.replace("OP OP 300", "HP HP 300"), charmm),
        ("MASS lines", "a.rtf", lambda t: t.replace(" OP ", " OX "), charmm),
        ("lone pair", "a.psf", lambda t: t.replace("O1", "OM"), charmm),
    ],
)
def test_bad_files_are_refused_for_their_true_cause(cause, name, change, load):
    write(lattice(1))
    Path(name).write_text(change(Path(name).read_text("utf-8")), "utf-8")
    with pytest.raises(tr.TorchrareError, match=cause):
        load()
