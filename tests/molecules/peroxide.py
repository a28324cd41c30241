"""One model of hydrogen peroxide, written in the files of each program, and its energy by hand."""

import math
from pathlib import Path

import numpy as np
import openmm

from torchrare import molecules

NAMES = ("H1", "O1", "O2", "H2")
SHAPE = np.array([[-0.02, 0.1, 0], [0, 0, 0], [0.15, 0, 0], [0.17, -0.03, 0.09]])
KCAL, CHARGE, SIGMA, DEPTH = 4.184, 0.4, 0.3, 0.6276  # Only the oxygens have a size.


def lattice(count):
    sites = np.array([[i % 2, i // 2 % 2, i // 4] for i in range(count)])
    return (0.5 * sites[:, None] + SHAPE + 0.2).reshape(-1, 3)


def energy(positions):
    """In kJ/mol, with no cut-off and the 1-4 charges in full."""
    total, charges = 0.0, np.tile([CHARGE, -CHARGE, -CHARGE, CHARGE], len(positions) // 4)
    for links in np.diff(positions.reshape(-1, 4, 3), axis=1):
        lengths = np.linalg.norm(links, axis=1)
        a, b, c = links / lengths[:, None]
        total += KCAL * ([500, 300, 500] * (10 * lengths - [0.96, 1.46, 0.96]) ** 2).sum()
        total += (
            KCAL * 60 * sum((math.acos(-cos) - math.radians(100)) ** 2 for cos in (a @ b, b @ c))
        )
        turn = math.atan2(a @ np.cross(b, c), np.cross(a, b) @ np.cross(b, c))
        total += KCAL * 1.5 * (1 + math.cos(2 * turn))
    for i, j in zip(*np.triu_indices(len(positions), 1), strict=True):
        if i // 4 != j // 4 or j - i == 3:
            r = np.linalg.norm(positions[i] - positions[j])
            total += 138.935458 * charges[i] * charges[j] / r
            total += (
                (charges[i] < 0 > charges[j]) * 4 * DEPTH * ((SIGMA / r) ** 12 - (SIGMA / r) ** 6)
            )
    return total


FIELD = f"""<ForceField>
<AtomTypes><Type name="O" class="O" element="O" mass="16"/>
<Type name="H" class="H" element="H" mass="1.008"/></AtomTypes>
<Residues><Residue name="PER">{"".join(f'<Atom name="{n}" type="{n[0]}"/>' for n in NAMES)}
<Bond from="0" to="1"/><Bond from="1" to="2"/><Bond from="2" to="3"/></Residue></Residues>
<HarmonicBondForce><Bond class1="O" class2="H" length="0.096" k="418400"/>
<Bond class1="O" class2="O" length="0.146" k="251040"/></HarmonicBondForce>
<HarmonicAngleForce><Angle class1="H" class2="O" class3="O" angle="1.74532925" k="502.08"/>
</HarmonicAngleForce><PeriodicTorsionForce>
<Proper class1="H" class2="O" class3="O" class4="H" periodicity1="2" phase1="0" k1="6.276"/>
</PeriodicTorsionForce><NonbondedForce coulomb14scale="1" lj14scale="1">
<Atom type="O" charge="-0.4" sigma="0.3" epsilon="0.6276"/>
<Atom type="H" charge="0.4" sigma="0.1" epsilon="0"/></NonbondedForce></ForceField>
"""

ITP = """* Peroxyde d'hydrogène, by Müller
[ defaults ]
1 2 yes 1.0 1.0
[ atomtypes ]
O 8 16.0 0 A 0.3 0.6276
H 1 1.008 0 A 0.1 0
    #define OO 0.146 251040
[ moleculetype ]
peroxide 3
[ atoms ]
1 H 1 PER H1 1 0.4 1.008
2 O 1 PER O1 1 -0.4 16.0
3 O 1 PER O2 1 -0.4 16.0
4 H 1 PER H2 1 0.4 1.008
[ bonds ]
1 2 1 0.096 418400
2 3 1 OO
3 4 1 0.096 418400
[ pairs ]
1 4 1
[ angles ]
1 2 3 1 100 502.08
2 3 4 1 100 502.08
[ dihedrals ]
1 2 3 4 9 0 6.276 2
#ifdef POSRES
[ position_restraints ]
2 1 1000 1000 1000
#endif
"""

RTF = "* Masses, by Müller\n*\n36 1\nMASS -1 HP 1.008 H\nMASS -1 OP 16.0 O\nEND\n"
PRM = f"""* Lengths in Å
*
BONDS
OP HP 500.0 0.96
OP OP 300.0 1.46

ANGLES
HP OP OP 60.0 100.0

DIHEDRALS
HP OP OP HP 1.5 2 0.0

NONBONDED nbxmod 5 atom cdiel e14fac 1.0
OP 0.0 -0.15 {5 * SIGMA * 2 ** (1 / 6):.8f}
HP 0.0 0.0 0.5

END
"""


def chained(count, size):
    """The runs of `size` bonded atoms, from 0."""
    return [[4 * m + i + k for k in range(size)] for m in range(count) for i in range(5 - size)]


def pdb(positions, names, box):
    lines = [] if box is None else ["CRYST1" + f"{10 * box:9.3f}" * 3 + "  90.00" * 3 + " P 1"]
    for i, (name, xyz) in enumerate(zip(names, 10 * positions, strict=True)):
        place = "".join(f"{x:8.3f}" for x in xyz)
        lines.append(f"HETATM{i + 1:5}  {name:3} PER A{i // 4 + 1:4}    {place}{name[0]:>24}")
    lines += [f"CONECT{i + 1:5}{j + 1:5}" for i, j in chained(len(names) // 4, 2)]
    return "\n".join([*lines, "END\n"])


def gro(positions, names, box, decimals=3):
    lines = ["Peroxide à 300 K", f"{len(names):5}"]
    for i, (name, xyz) in enumerate(zip(names, positions, strict=True)):
        place = "".join(f"{x:{decimals + 5}.{decimals}f}" for x in xyz)
        lines.append(f"{i // 4 + 1:5}PER  {name:>5}{i + 1:5}{place}")
    return "\n".join([*lines, f"{box or 0:10.5f}" * 3 + "\n"])


def crd(positions, names, extended=False):
    n, w, f = (10, 8, "20.10f") if extended else (5, 4, "10.5f")
    lines, gap = (
        ["* Peroxide à 300 K", "*", f"{len(names):{n}}" + "  EXT" * extended],
        " " * (w // 4),
    )
    for i, (name, xyz) in enumerate(zip(names, 10 * positions, strict=True)):
        place, residue = "".join(format(x, f) for x in xyz), i // 4 + 1
        head = f"{i + 1:{n}}{residue:{n}}{gap}{'PER':{w}}{gap}{name:{w}}"
        lines.append(f"{head}{place}{gap}{'A':{w}}{gap}{residue:<{w}}{0:{f}}")
    return "\n".join(lines) + "\n"


def psf(count):
    lines = ["PSF", "", "       1 !NTITLE", " REMARKS à 300 K", "", f"{4 * count:8} !NATOM"]
    for i, name in enumerate(NAMES * count):
        charge, mass = (CHARGE, 1.008) if name[0] == "H" else (-CHARGE, 16.0)
        lines.append(f"{i + 1:8} A {i // 4 + 1} PER {name} {name[0]}P {charge} {mass} 0")
    for size, title in ((2, "NBOND: bonds"), (3, "NTHETA: angles"), (4, "NPHI: dihedrals")):
        rows = ["".join(f"{i + 1:8}" for i in row) for row in chained(count, size)]
        lines += ["", f"{len(rows):8} !{title}", *rows]
    for title in ("NIMPHI: impropers", "NDON: donors", "NACC: acceptors"):
        lines += ["", f"       0 !{title}", ""]
    return "\n".join(lines) + "\n"


def amber_sections(sections):
    formats = {int: ("10I8", "8d", 10), float: ("5E16.8", "16.8E", 5), str: ("20a4", "4s", 20)}
    lines = ["%VERSION  VERSION_STAMP = V0001.000", "%FLAG TITLE", "%FORMAT(20a4)", "Å à 300 K"]
    for flag, values in sections.items():
        name, spec, width = formats[type(values[0]) if values else int]
        lines += [f"%FLAG {flag}", f"%FORMAT({name})"]
        for first in range(0, max(1, len(values)), width):
            lines.append("".join(format(value, spec) for value in values[first : first + width]))
    return "\n".join(lines) + "\n"


def prmtop(count, box):
    def terms(rows, kind):
        return [number for row in rows for number in (*(3 * i for i in row), kind)]

    bonds, depth = chained(count, 2), 4 * DEPTH / KCAL
    pointers = [4 * count, 2, 2 * count, count, 2 * count, 0, count, 0, 0, 0, 7 * count, count]
    pointers += [count, 0, 0, 2, 1, 1, 2] + [0] * 8 + [int(box is not None), 4, 0, 0]
    later = (2, 3, 4, 3, 4, 4, 0)
    sections = {
        "POINTERS": pointers,
        "ATOM_NAME": list(NAMES * count),
        "CHARGE": [18.2223 * CHARGE * sign for sign in (1, -1, -1, 1)] * count,
        "ATOMIC_NUMBER": [1, 8, 8, 1] * count,
        "MASS": [1.008, 16.0, 16.0, 1.008] * count,
        "ATOM_TYPE_INDEX": [1, 2, 2, 1] * count,
        "NUMBER_EXCLUDED_ATOMS": [3, 2, 1, 1] * count,
        "NONBONDED_PARM_INDEX": [1, 2, 2, 3],
        "RESIDUE_LABEL": ["PER"] * count,
        "RESIDUE_POINTER": list(range(1, 4 * count, 4)),
        "BOND_FORCE_CONSTANT": [500.0, 300.0],
        "BOND_EQUIL_VALUE": [0.96, 1.46],
        "ANGLE_FORCE_CONSTANT": [60.0],
        "ANGLE_EQUIL_VALUE": [math.radians(100)],
        "DIHEDRAL_FORCE_CONSTANT": [1.5],
        "DIHEDRAL_PERIODICITY": [2.0],
        "DIHEDRAL_PHASE": [0.0],
        "SCEE_SCALE_FACTOR": [1.0],
        "SCNB_SCALE_FACTOR": [1.0],
        "LENNARD_JONES_ACOEF": [0.0, 0.0, depth * 3.0**12],
        "LENNARD_JONES_BCOEF": [0.0, 0.0, depth * 3.0**6],
        "BONDS_INC_HYDROGEN": terms(bonds[::3] + bonds[2::3], 1),
        "BONDS_WITHOUT_HYDROGEN": terms(bonds[1::3], 2),
        "ANGLES_INC_HYDROGEN": terms(chained(count, 3), 1),
        "DIHEDRALS_INC_HYDROGEN": terms(chained(count, 4), 1),
        "EXCLUDED_ATOMS_LIST": [j and 4 * m + j for m in range(count) for j in later],
        "RADII": [1.2, 1.5, 1.5, 1.2] * count,
        "SCREEN": [0.85] * 4 * count,
        "AMBER_ATOM_TYPE": ["ho", "oh", "oh", "ho"] * count,
    }
    empty = ("ANGLES_WITHOUT_HYDROGEN", "DIHEDRALS_WITHOUT_HYDROGEN", "HBOND_ACOEF", "HBOND_BCOEF")
    sections |= {flag: [] for flag in empty}
    return amber_sections(sections | ({"BOX_DIMENSIONS": [90.0] + [10.0 * box] * 3} if box else {}))


def inpcrd(positions, box):
    rows = [*(10 * positions).reshape(-1, 6), *([[10 * box] * 3 + [90] * 3] if box else [])]
    lines = ["".join(f"{x:12.7f}" for x in row) for row in rows]
    return "\n".join(["Å à 300 K", f"{len(positions):6}", *lines]) + "\n"


def write(positions, box=None, names=None, encode=str.encode):
    """All the files, in the current folder. A crd file cannot hold the box."""
    count = len(positions) // 4
    names = names or NAMES * count
    texts = {
        "a.pdb": pdb(positions, names, box),
        "a.top": f'#include "a.itp"\n[ system ]\nperoxide\n[ molecules ]\nperoxide {count}\n',
        "a.itp": ITP,
        "a.gro": gro(positions, names, box),
        "a.psf": psf(count),
        "a.crd": crd(positions, names),
        "a.rtf": RTF,
        "a.prm": PRM,
        "a.prmtop": prmtop(count, box),
        "a.inpcrd": inpcrd(positions, box),
    }
    for name, text in texts.items():
        Path(name).write_bytes(encode(text))
    Path("field.xml").write_text(FIELD)


def from_system(**options):
    made = molecules.load_pdb("a.pdb", "field.xml", **options)
    Path("a.xml").write_text(openmm.XmlSerializer.serialize(made.system))
    return molecules.load_system("a.xml", "a.pdb")


LOADERS = {
    "pdb": lambda **options: molecules.load_pdb("a.pdb", "field.xml", **options),
    "amber": lambda **options: molecules.load_amber("a.prmtop", "a.inpcrd", **options),
    "gromacs": lambda **options: molecules.load_gromacs("a.top", "a.gro", **options),
    "charmm": lambda **options: molecules.load_charmm(
        "a.psf", "a.pdb", ["a.prm", "a.rtf"], **options
    ),
    "system": from_system,
}
