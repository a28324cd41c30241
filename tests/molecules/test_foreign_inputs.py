"""Inputs that OpenMM, MDTraj or ASE would let pass with another meaning than their author's."""

from pathlib import Path

import numpy as np
import openmm
import peroxide
import pytest
import torch
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from molecule_fixtures import reference, warning_codes

import torchrare as tr
from torchrare import molecules as md
from torchrare.committor.observations import read_trajectories

TYPES = (
    "C 6 12.011 0.0 A 0.34 0.4\nO 8 16.0 0.0 A 0.3 0.6\nH 1 1.008 0.0 A 0 0\nX 1.0 0.0 A 0.3 0.4"
)
PLACES = [(1, 1.15, 1), (1, 1, 1), (1.15, 1, 1), (1.15, 1, 1.15)]
CARBONS = [f"C MOL C{i}" for i in range(1, 5)]
CHAIN = "[ bonds ]\n1 2 1 .15 0\n2 3 1 .15 0\n3 4 1 .15 0\n[ pairs ]\n1 4 1\n"
SETTLES = "[ settles ]\n1 1 0.15 0.21\n"
WATER = f"#ifndef FLEXIBLE\n{SETTLES}#else\n[ bonds ]\n1 2 1 .15 9\n1 3 1 .15 9\n#endif\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gromacs(atoms, body="", head="", rule=2, listed=None, places=PLACES, **options):
    """A molecule and its warnings. An atom is "type residue name", and perhaps its mass."""
    rows = [atom.split() for atom in atoms]
    top = f"[ defaults ]\n1 {rule} yes 0.5 0.8\n[ atomtypes ]\n{TYPES}\n{head}"
    top += "[ moleculetype ]\nM 3\n[ atoms ]\n"
    for i, (kind, residue, name, *mass) in enumerate(rows, 1):
        number = [row[1] for row in rows].index(residue) + 1
        top += f"{i} {kind} {number} {residue} {name} 1 0 {''.join(mass)}\n"
    Path("a.top").write_text(f"{top}{body}[ system ]\nx\n[ molecules ]\nM 1\n", "utf-8")
    gro = f"x\n{len(rows)}\n"
    for atom, place in zip(listed or atoms, places, strict=False):
        _, residue, name, *_ = atom.split()
        gro += f"    1{residue:5.5}{name:>5}    1{''.join(f'{x:8.3f}' for x in place)}\n"
    Path("a.gro").write_text(gro + "0 0 0\n", "utf-8")
    return warning_codes(lambda: md.load_gromacs("a.top", "a.gro", **options))


def energy(molecule):
    return reference(molecule).getState(getEnergy=True).getPotentialEnergy()._value


@pytest.mark.parametrize("use", [md.OpenMMDynamics, md.potential])
def test_a_system_without_its_energy_is_not_an_ideal_gas(use):
    peroxide.write(peroxide.lattice(1))
    dimer = Atoms("Cu2", [(0, 0, 0), (2.2, 0, 0)])
    bare, restrained = md.from_ase(dimer), md.from_ase(Atoms(dimer, calculator=EMT()))
    restrained.system.addForce(openmm.HarmonicBondForce())
    for molecule in (bare, restrained, md.load_pdb("a.pdb", None)):
        with pytest.raises(tr.TorchrareError, match=r"Langevin\(calculator=\)"):
            use(molecule)


def test_a_system_without_forces_has_no_minimum():
    peroxide.write(peroxide.lattice(1))
    with pytest.raises(tr.TorchrareError, match="no forces"):
        md.load_pdb("a.pdb", None).minimized()


@pytest.mark.parametrize(
    ("own", "listed", "codes"),
    [
        ("CA:CA CL:CL", "CL:CL CA:CA", ["atoms-differ"]),
        ("CA:CA CL:CL", "CLA:CLA CAL:CAL", ["atoms-differ"]),
        ("DOPC:C1 DOPE:C1", "DOPE:C1 DOPC:C1", ["atoms-differ"]),
        ("LIGAND:C1 HIE:CA", "LIGAND:CX HID:CA", []),
        ("OPC:OW CL:CL", "SOL:OW CL-:CL-", []),
    ],
)
def test_residues_in_another_order_are_named(own, listed, codes):
    own, listed = ([f"C {a.replace(':', ' ')}" for a in text.split()] for text in (own, listed))
    assert gromacs(own, listed=listed)[1] == codes


@pytest.mark.parametrize("name", ["SOL", "OPC"])
def test_water_of_any_name_is_rigid_unless_it_is_flexible(name):
    def load(body=WATER, **options):
        atoms = [f"O {name} OW", f"H {name} HW1", f"H {name} HW2"]
        places = [PLACES[1], PLACES[0], PLACES[2]]
        molecule, codes = gromacs(atoms, body, places=places, constraints=None, **options)
        return molecule.system.getNumConstraints(), codes

    assert load() == load(rigidWater=True) == (3, [])
    assert load(rigidWater=False) == load(defines=["FLEXIBLE"]) == (0, [])
    assert load(head="#define FLEXIBLE\n") == (0, [])
    assert load(SETTLES, rigidWater=False) == (3, ["unused-option"])
    with pytest.raises(tr.TorchrareError, match="contradicts"):
        load(defines="FLEXIBLE", rigidWater=True)


@pytest.mark.parametrize("name", ["SOL", "OPC"])
def test_rigid_water_of_any_name_keeps_its_masses(name):
    def hydrogens(**options):
        atoms = [f"O {name} OW", f"H {name} HW1", f"H {name} HW2"]
        places = [PLACES[1], PLACES[0], PLACES[2]]
        masses = gromacs(atoms, WATER, places=places, hydrogenMass=3, **options)[0].masses
        assert float(masses.sum()) == pytest.approx(18, abs=0.02)
        return masses[1:].tolist()

    assert hydrogens() == pytest.approx([1, 1], abs=0.01)
    assert hydrogens(rigidWater=False) == [3, 3]


def test_masses_correct_the_elements_that_names_suggest():
    def symbols(*atoms):
        molecule, codes = gromacs([f"X MOL {atom}" for atom in atoms])
        assert codes == []
        return [atom.element and atom.element.symbol for atom in molecule.topology.atoms()]

    assert symbols("Si1 28.085", "Br1 79.9", "NA 14.007", "CA 14.027") == ["Si", "Br", "N", "C"]
    assert symbols("HE 4.0", "1HB 1.008", "Q 35.45", "BB 72") == ["H", "H", "Cl", None]
    atoms, bond = ["X MOL C1 12", "X MOL HG 200.59"], "[ bonds ]\n1 2 1 .15 9\n"
    mercury, _ = gromacs(atoms, bond, hydrogenMass=3)
    assert mercury.masses.tolist() == [12, 200.59] and not mercury.system.getNumConstraints()
    assert gromacs(["C MOL C1 79.9"])[1] == ["atoms-differ"]


@pytest.mark.parametrize(
    ("head", "defines", "expected"),
    [
        ("#define STIFF\n#ifdef NO\n#undef STIFF\n#endif\n", None, 10),
        ("#undef STIFF\n", ["STIFF"], 5),
        ("", "-DOTHER -DSTIFF", 10),
        ("", ["-DK=300000"], 15),
        ("", {"STIFF": False}, 5),
    ],
)
def test_the_preprocessor_is_that_of_gromacs(head, defines, expected):
    body = "#ifndef K\n#define K 1e5\n#endif\n[ bonds ]\n"
    body += "#ifdef STIFF\n1 2 1 .14 2e5\n#else\n1 2 1 .14 K\n#endif\n"
    assert energy(gromacs(CARBONS[:2], body, head, defines=defines)[0]) == pytest.approx(expected)


@pytest.mark.parametrize("rule", [1, 2, 3])
@pytest.mark.parametrize("overridden", ["C C", "C O"])
def test_generated_pairs_follow_nonbond_params(rule, overridden):
    v, w = (0.3, 0.8) if overridden == "C C" else (0.34, 0.4)
    r = 0.15 * 3**0.5
    plain = w / r**12 - v / r**6 if rule == 1 else 4 * w * ((v / r) ** 12 - (v / r) ** 6)
    atoms = [CARBONS[0], "O MOL O", *CARBONS[2:]]
    molecule, codes = gromacs(atoms, CHAIN, f"[ nonbond_params ]\n{overridden} 1 .3 .8\n", rule)
    assert codes == [] and energy(molecule) == pytest.approx(plain / 2)


def test_repeated_pairs_and_bad_defines_are_named():
    assert gromacs(CARBONS, CHAIN + "4 1 1\n")[1] == ["repeated-pairs"]
    with pytest.raises(tr.TorchrareError, match="no name"):
        gromacs(CARBONS, defines="-I../field")


def test_frames_are_matched_by_name():
    peroxide.write(peroxide.lattice(1))
    molecule, order = md.load_pdb("a.pdb", None), [0, 2, 1, 3]
    peroxide.write(peroxide.lattice(1)[order], names=[peroxide.NAMES[i] for i in order])
    frames, codes = warning_codes(lambda: md.read_frames(molecule, "a.pdb"))
    assert codes == ["atoms-reordered"]
    np.testing.assert_allclose(frames[0], molecule.positions, atol=1e-4)


def test_frames_of_a_slab_keep_their_cell():
    slab = fcc111("Pt", (3, 1, 1), vacuum=5)
    molecule, wider = md.from_ase(slab), slab.copy()
    wider.set_cell(1.2 * slab.cell, scale_atoms=True)
    found = md.distance(molecule, 0, 2)(md.read_frames(molecule, [slab, wider]))
    expected = [atoms.get_distance(0, 2, mic=True) / 10 for atoms in (slab, wider)]
    assert found.tolist() == pytest.approx(expected, rel=1e-4)


def test_a_primitive_cell_and_a_list_of_its_frames():
    atoms = bulk("Cu")
    dynamics = md.Langevin(md.from_ase(atoms), 300, calculator=EMT())
    assert dynamics.potential.is_conservative
    (frames,) = read_trajectories([atoms] * 3, dynamics, dynamics.state_shape)
    assert frames.shape == (3, 1, 3) and frames.dtype == torch.float32


def test_an_amber_topology_without_atomic_numbers():
    peroxide.write(peroxide.lattice(1))
    text = peroxide.prmtop(1, None).replace("ATOMIC_NUMBER", "UNUSED").replace("O1  ", "Q1  ")
    Path("a.prmtop").write_text(text, "utf-8")
    molecule = peroxide.LOADERS["amber"]()
    assert [atom.element.symbol for atom in molecule.topology.atoms()] == list("HOOH")
