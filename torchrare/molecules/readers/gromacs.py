"""GROMACS topologies, and what OpenMM's reader would pass over in them."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from torchrare.errors import Caveat, TorchrareError
from torchrare.molecules.openmm_access import listed, need
from torchrare.molecules.readers.elements import correct_element
from torchrare.molecules.readers.structure import Structure
from torchrare.molecules.readers.text import File, decoded, reading, some_of
from torchrare.results.caveats import warn

_SECTIONS = """
    defaults atomtypes bondtypes angletypes dihedraltypes pairtypes cmaptypes nonbond_params
    constrainttypes implicit_genborn_params moleculetype atoms bonds angles dihedrals pairs cmap
    exclusions constraints settles virtual_sites2 virtual_sites3 dummies2 dummies3 system molecules
""".split()  # noqa: SIM905
_DIRECTIVES = ("#include", "#define", "#undef", "#ifdef", "#ifndef", "#else", "#endif")


def read_top(path: File, include_dir: File | None, defines: Any, flexible: bool) -> Any:
    """OpenMM's `GromacsTopFile`, with each included file decoded and no section passed over."""
    unread: dict[str | None, str] = {}
    values = _definitions(defines) | ({"FLEXIBLE": "1"} if flexible else {})

    class Reader(need("openmm.app").GromacsTopFile):  # type: ignore[misc]
        def _processFile(self, file: str) -> None:
            self._defines = values  # OpenMM's own always has FLEXIBLE, which hides [ settles ].
            with reading(file, "a GROMACS topology"):
                text = re.sub(r"\\[ \t]*\n", " ", decoded(file))
                for line in text.split("\n"):
                    self._read(re.sub(r"^#\s+", "#", line.partition(";")[0].strip()), file)

        def _processAtomType(self, line: str) -> None:
            # OpenMM takes a charge of one digit for the particle's type, which is one letter.
            super()._processAtomType(re.sub(r"(\s\d)(?=\s+[ASVD]\s+\S+\s+\S+$)", r"\1.0", line))

        def _processSettles(self, line: str) -> None:
            super()._processSettles(line)
            self._currentMoleculeType.is_settled = True

        def _read(self, line: str, file: str) -> None:
            active, first = all(self._ifStack), re.match(r"#\w*|.?", line)[0]  # type: ignore[index]
            if first.startswith("#") and first not in _DIRECTIVES and (active or first == "#if"):
                raise ValueError(f"it has the directive {line!r}, which cannot be followed")
            if not self._currentCategory and first not in ("[", *_DIRECTIVES):
                return  # GROMACS skips a banner too.
            if first == "#undef" and not active:
                return  # OpenMM would follow it.
            try:
                self._processLine(line.lower() if first == "[" else line, file)
            except ValueError as error:
                remedy = "; give its folder as include_dir" * (first == "#include")
                raise ValueError(f"{str(error).strip()}{remedy}") from error
            if active and line and first[0] not in "[#*" and self._currentCategory not in _SECTIONS:
                owner = getattr(self._currentMoleculeType, "name", None)
                unread[owner] = self._currentCategory
            if active and self._currentCategory == "intermolecular_interactions":
                unread[None] = self._currentCategory

    folder = os.environ.get("GMXLIB") if include_dir is None else os.path.expanduser(include_dir)
    with reading(path, "a GROMACS topology"):
        top = Reader(os.path.expanduser(path), includeDir=folder)
        if not top.topology.getNumAtoms():
            raise ValueError(
                "it lists no [ molecules ]; give the top file first, then the gro file"
            )
        for owner in (None, *(name for name, count in top._molecules if count)):
            if owner in unread:
                raise ValueError(
                    f"OpenMM cannot apply its [ {unread[owner]} ]; remove that section, and add "
                    "its forces to molecule.system"
                )
        _correct_elements(top)
        _generate_pairs(top)
    _add_constrained_bonds(top)
    return top


def _definitions(defines: Any) -> dict[str, str]:
    """The preprocessor's names and their values."""
    if not isinstance(defines, Mapping):
        words = defines if isinstance(defines, Iterable) and not isinstance(defines, str) else None
        text = str(defines or "") if words is None else " ".join(map(str, words))
        parts = (word.removeprefix("-D").partition("=") for word in text.split())
        defines = {name: value or True for name, _, value in parts}
    values = {}
    for name, value in defines.items():
        if not re.fullmatch(r"[A-Za-z_][\w.+-]*", str(name)):
            raise TorchrareError(
                f"defines has {name!r}, which is no name. Give ['POSRES'], {{'K': 500}} or "
                "'-DPOSRES -DK=500', and folders as include_dir."
            )
        if not isinstance(value, bool | np.bool_):
            values[name] = "1" if value is None else str(value)
        elif value:
            values[name] = "1"
    return values


def has_rigid_water(top: Any, asked: bool | None) -> bool:
    """The rigidWater that agrees with the topology, in which FLEXIBLE chooses the water."""
    flexible = "FLEXIBLE" in top._defines
    if asked and flexible:
        raise TorchrareError("FLEXIBLE is defined, which contradicts rigidWater=True. Omit one.")
    settled = [kind.name for kind in _kinds(top) if hasattr(kind, "is_settled")]
    if settled and (flexible or asked is False):
        text = (
            f"{some_of(settled)} stays rigid, since it has [ settles ] even with FLEXIBLE. For "
            "flexible water, give it [ bonds ] and [ angles ] instead."
        )
        warn(Caveat("unused-option", text))
    return not flexible if asked is None else asked


def _kinds(top: Any) -> list[Any]:
    """The types of molecule that are present."""
    return [top._moleculeTypes[name] for name in dict.fromkeys(n for n, k in top._molecules if k)]


def _correct_elements(top: Any) -> None:
    """They decide what createSystem constrains and repartitions, so this comes before it."""
    rows = (row for kind, _ in _copies(top) for row in kind.atoms)
    for atom, row in zip(top.topology.atoms(), rows, strict=True):
        _, _, number, mass, *_ = top._atomTypes[row[1]]
        if number is None:
            correct_element(atom, float(row[7] if len(row) > 7 else mass))


def _generate_pairs(top: Any) -> None:
    """Write out what gen-pairs gives: the plain parameters, overrides included, times fudgeLJ.

    With [ nonbond_params ], OpenMM looks for 1-4 pairs in [ dihedrals ] instead of in [ pairs ].
    """
    if not (top._genpairs and top._nonbondTypes):
        return
    rule, fudge = top._defaults[1], float(top._defaults[3])
    for kind in _kinds(top):
        for row, ends in zip(kind.pairs, _pairs(kind.pairs), strict=True):
            types = tuple(sorted(kind.atoms[end][1] for end in ends))
            if len(row) >= 5 or types in top._pairTypes or types[::-1] in top._pairTypes:
                continue
            if types in top._nonbondTypes:
                v, w = map(float, top._nonbondTypes[types][3:5])
            else:
                (v1, w1), (v2, w2) = (map(float, top._atomTypes[name][6:8]) for name in types)
                v, w = (v1 + v2) / 2 if rule == "2" else math.sqrt(v1 * v2), math.sqrt(w1 * w2)
            # Rule 1 has C6 and C12 where the others have sigma and epsilon.
            row[3:] = [str(fudge * v if rule == "1" else v), str(fudge * w)]


def _copies(top: Any) -> list[tuple[Any, int]]:
    """The type of each molecule, and the index of its first atom."""
    kinds = [top._moleculeTypes[name] for name, count in top._molecules for _ in range(count)]
    return list(zip(kinds, np.cumsum([0, *(len(k.atoms) for k in kinds)]).tolist(), strict=False))


def _pairs(rows: Any) -> list[tuple[int, int]]:
    return [(int(row[0]) - 1, int(row[1]) - 1) for row in rows]


def _add_constrained_bonds(top: Any) -> None:
    """OpenMM leaves them out of the topology, so that rigid water would be three molecules."""
    atoms = list(top.topology.atoms())
    for kind, first in _copies(top):
        for i, j in _pairs(row for row in kind.constraints if row[2] == "1"):
            ends = atoms[first + i], atoms[first + j]
            if not all(atom.element is not None and atom.element.symbol == "H" for atom in ends):
                top.topology.addBond(*ends)


def number_residues(topology: Any, structure: Structure) -> None:
    """Take the numbers that the user sees in the coordinates. OpenMM counts from 1."""
    for residue in topology.residues() if structure.names else ():
        number = structure.names[next(residue.atoms()).index].number  # type: ignore[index]
        if found := re.fullmatch(r"(-?\d+)(\D?)", number):
            residue.id, residue.insertionCode = found.groups()


def check_exclusions(top: Any, system: Any) -> None:
    """OpenMM excludes and scales pairs as for nrexcl = 3 with every 1-4 pair listed."""
    pairs = next(f for f in system.getForces() if isinstance(f, need("openmm").NonbondedForce))
    exceptions = listed(pairs, "Exceptions", "ExceptionParameters")
    firsts = {kind.name: (kind, first) for kind, first in reversed(_copies(top))}
    wrong = []
    for kind, first in firsts.values():
        size = len(kind.atoms)
        acts = {
            frozenset((i - first, j - first)): bool(charges or depth)
            for i, j, charges, _, depth in exceptions
            if first <= i < first + size
        }
        listed_pairs = set(map(frozenset, _pairs(kind.pairs)))
        unlisted = {pair for pair, active in acts.items() if active} - listed_pairs
        if unlisted or acts.keys() != _excluded(kind):
            wrong.append(kind.name)
    if wrong:
        text = (
            f"OpenMM does not exclude the same pairs of atoms as GROMACS in {some_of(wrong)}, so "
            "energies will differ. It needs nrexcl = 3, and every 1-4 pair in [ pairs ] or in "
            "[ exclusions ]. Otherwise correct the exceptions of the NonbondedForce."
        )
        warn(Caveat("exclusions-differ", text))
    repeated = [
        f"atoms {i + 1} and {j + 1} of {kind.name}"
        for kind in _kinds(top)
        for (i, j), count in Counter((min(p), max(p)) for p in _pairs(kind.pairs)).items()
        if count > 1
    ]
    if repeated:
        text = (
            f"[ pairs ] lists {some_of(repeated)} more than once. GROMACS adds up the lines and "
            "OpenMM keeps one, so energies will differ. List each pair once."
        )
        warn(Caveat("repeated-pairs", text))


def _excluded(kind: Any) -> set[frozenset[int]]:
    """The pairs that have no plain non-bonded interaction in GROMACS."""
    size = len(kind.atoms)
    bonds = np.array(_pairs([*kind.bonds, *(c for c in kind.constraints if c[2] == "1")]), int)
    step = sparse.csr_array((np.ones(len(bonds)), tuple(bonds.reshape(-1, 2).T)), (size, size))
    reach = sparse.csr_array(sparse.identity(size))
    for _ in range(kind.nrexcl):
        reach = reach + reach @ (step + step.T)
    named = _pairs((row[0], other) for row in kind.exclusions for other in row[1:])
    return {frozenset(p) for p in (*zip(*reach.nonzero(), strict=True), *named) if p[0] != p[1]}
