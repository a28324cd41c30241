"""GROMACS topologies, and what OpenMM's reader would pass over in them."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from torchrare.errors import Caveat
from torchrare.molecules.openmm_access import listed, need
from torchrare.molecules.readers.structure import Structure
from torchrare.molecules.readers.text import File, decoded, reading, some_of
from torchrare.results.caveats import warn

_SECTIONS = """
    defaults atomtypes bondtypes angletypes dihedraltypes pairtypes cmaptypes nonbond_params
    constrainttypes implicit_genborn_params moleculetype atoms bonds angles dihedrals pairs cmap
    exclusions constraints settles virtual_sites2 virtual_sites3 dummies2 dummies3 system molecules
""".split()  # noqa: SIM905
_DIRECTIVES = ("#include", "#define", "#undef", "#ifdef", "#ifndef", "#else", "#endif")


def read_top(path: File, include_dir: File | None, defines: Any) -> Any:
    """OpenMM's `GromacsTopFile`, with each included file decoded and no section passed over."""
    unread: dict[str | None, str] = {}

    class Reader(need("openmm.app").GromacsTopFile):  # type: ignore[misc]
        def _processFile(self, file: str) -> None:
            with reading(file, "a GROMACS topology"):
                text = re.sub(r"\\[ \t]*\n", " ", decoded(file))
                for line in text.split("\n"):
                    self._read(re.sub(r"^#\s+", "#", line.partition(";")[0].strip()), file)

        def _processAtomType(self, line: str) -> None:
            # OpenMM takes a charge of one digit for the particle's type, which is one letter.
            super()._processAtomType(re.sub(r"(\s\d)(?=\s+[ASVD]\s+\S+\s+\S+$)", r"\1.0", line))

        def _read(self, line: str, file: str) -> None:
            active, first = all(self._ifStack), re.match(r"#\w*|.?", line)[0]  # type: ignore[index]
            if first.startswith("#") and first not in _DIRECTIVES and (active or first == "#if"):
                raise ValueError(f"it has the directive {line!r}, which cannot be followed")
            if not self._currentCategory and first not in ("[", *_DIRECTIVES):
                return  # GROMACS skips a banner too.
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
    if not isinstance(defines, Mapping):
        defines = dict.fromkeys([defines] if isinstance(defines, str) else defines or (), 1)
    with reading(path, "a GROMACS topology"):
        values = {name: str(int(v) if isinstance(v, bool) else v) for name, v in defines.items()}
        top = Reader(os.path.expanduser(path), includeDir=folder, defines=values)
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
    _add_constrained_bonds(top)
    return top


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
