"""Molecules from PDB, Amber and serialised OpenMM files."""

import codecs
import gzip
import io
import os
import random
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.molecules.molecule import Molecule
from torchrare.molecules.openmm_access import in_unit, need, plain

File = str | os.PathLike[str]

_NAMED_OPTIONS = {
    "constraints": ("HBonds", "AllBonds", "HAngles"),
    "nonbondedMethod": ("NoCutoff", "CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME"),
    "implicitSolvent": ("HCT", "OBC1", "OBC2", "GBn", "GBn2"),
}
_LIQUID = (300.0, 3000.0)  # In daltons per nm^3; water is 600.


def load_pdb(
    path: File,
    force_field: File | Sequence[File] | Any,
    *,
    add_hydrogens: bool = False,
    **options: Any,
) -> Molecule:
    """A molecule from a PDB or PDBx/mmCIF file and a force field.

    Args:
        path: The structure. Its first model is used.
        force_field: One or several OpenMM force-field files, such as "amber14-all.xml", or a
            `ForceField`. None gives masses alone, for use with a potential of your own.
        add_hydrogens: Whether to add missing hydrogens to standard residues, for pH 7.
        options: For OpenMM's `createSystem`; its constants may be given by name. The default is
            constraints="HBonds", with PME if the file has a box full of liquid, or else no cut-off.
    """
    topology, positions = _structure(path)
    if force_field is None:
        if options or add_hydrogens:
            raise TorchrareError("Options and add_hydrogens need a force field, but it is None.")
        return Molecule(_masses_only(topology), positions, topology)
    field = _force_field(force_field)
    try:
        if add_hydrogens:
            topology, positions = _with_hydrogens(topology, positions)
        system = field.createSystem(topology, **_options(options, topology))
    except TorchrareError:
        raise
    except Exception as error:  # OpenMM raises bare Exceptions too.
        cause = _diagnosis(field, topology)
        raise TorchrareError(
            f"The force field cannot be applied to {path}. {cause}OpenMM says: {error}"
        ) from error
    return Molecule(system, positions, topology)


def load_amber(prmtop: File, inpcrd: File, **options: Any) -> Molecule:
    """A molecule from an Amber topology and its coordinates or restart file.

    `options` are as for `load_pdb`; implicitSolvent="OBC2" adds implicit solvent.
    """
    app = need("openmm.app")
    with _reading(inpcrd, "Amber coordinates"), _clean_copy(inpcrd) as copy:
        coordinates = app.AmberInpcrdFile(copy)
    with _reading(prmtop, "an Amber topology"), _clean_copy(prmtop) as copy:
        parameters = app.AmberPrmtopFile(copy, periodicBoxVectors=coordinates.boxVectors)
    with _reading(prmtop, "an Amber topology with these options"):
        system = parameters.createSystem(**_options(options, parameters.topology))
    return Molecule(system, coordinates.positions, parameters.topology)


def load_system(path: File, structure: File) -> Molecule:
    """A molecule from a `System` written by OpenMM's `XmlSerializer`, and its PDB or mmCIF file.

    A periodic System takes the box of the structure, if that has one.
    """
    openmm = need("openmm")
    with _reading(path, "a serialised OpenMM System"):
        system = openmm.XmlSerializer.deserialize(_text(path).lstrip())
        if not isinstance(system, openmm.System):
            raise ValueError(f"it holds a {type(system).__name__}")
    topology, positions = _structure(structure)
    return Molecule(system, positions, topology, box=topology.getPeriodicBoxVectors())


@contextmanager
def _reading(path: File, kind: str) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise TorchrareError(f"Expected the path of {kind}, but got a {type(path).__name__}.")
    try:
        yield
    except TorchrareError:
        raise
    except Exception as error:  # OpenMM's parsers fail on a bad file with any type of exception.
        reason = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        raise TorchrareError(f"Cannot read {path} as {kind} ({reason}).") from error


def _text(path: File) -> str:
    """The file as ASCII with Unix line ends. Other characters become "?", to keep the columns."""
    data = Path(path).expanduser().read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:  # A legacy code page. Only remarks can tell which.
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    if not text.strip():
        raise ValueError("it is empty")
    return text.encode("ascii", "replace").decode()


@contextmanager
def _clean_copy(path: File) -> Iterator[str]:
    """OpenMM's Amber readers take only a file name, and open it in the locale's encoding."""
    data = Path(path).expanduser().read_bytes()
    netcdf = data.startswith((b"CDF\x01", b"CDF\x02"))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "amber"
        copy.write_bytes(data if netcdf else (_text(path).rstrip("\n") + "\n").encode())
        yield str(copy)


def _structure(path: File) -> tuple[Any, Any]:
    app = need("openmm.app")
    with _reading(path, "a PDB or mmCIF structure"):
        text = "\n" + _text(path)
        if "\nATOM" not in text and "\nHETATM" not in text:
            raise ValueError("it has no ATOM or HETATM record")
        reader = app.PDBxFile if "\n_atom_site." in text else app.PDBFile
        structure = reader(io.StringIO(text[1:]))
    return structure.topology, structure.positions


def _force_field(files: Any) -> Any:
    app = need("openmm.app")
    if isinstance(files, app.ForceField):
        return files
    try:
        names = [files] if isinstance(files, str | os.PathLike) else files
        return app.ForceField(*(os.path.expanduser(name) for name in names))
    except Exception as error:
        raise TorchrareError(
            f"Cannot load the force field {files!r} ({error}). Give the path of an OpenMM XML "
            "file, or the name of one that OpenMM ships, such as 'amber14-all.xml'."
        ) from error


def _options(given: dict[str, Any], topology: Any) -> dict[str, Any]:
    """The arguments of `createSystem`, with our defaults and with names made into constants."""
    options = {"constraints": "HBonds", **given}
    box = topology.getPeriodicBoxVectors()
    if box is not None and not {"nonbondedMethod", "implicitSolvent"} & set(given):
        # A crystal's cell, or the 1 angstrom placeholder of other structures, is not a solvent box.
        widths = np.diag(in_unit("box", box, "nm"))
        mass = sum(plain(atom.element.mass) for atom in topology.atoms() if atom.element)
        if _LIQUID[0] * widths.prod() < mass < _LIQUID[1] * widths.prod():
            cutoff = min(1.0, 0.45 * widths.min()) * need("openmm.unit").nanometer
            options = {"nonbondedMethod": "PME", "nonbondedCutoff": cutoff, **options}
    for name in ("nonbondedCutoff", "switchDistance"):  # Parts of OpenMM take only quantities.
        if options.get(name) is not None:
            length = check.real(name, in_unit(name, options[name], "nm"))
            options[name] = length * need("openmm.unit").nanometer
    for name, constants in _NAMED_OPTIONS.items():
        if isinstance(options.get(name), str):
            options[name] = getattr(
                need("openmm.app"), check.choice(name, options[name], constants)
            )
    return options


def _masses_only(topology: Any) -> Any:
    system = need("openmm").System()
    for atom in topology.atoms():
        if atom.element is None:
            raise TorchrareError(
                f"Atom {atom.name} of residue {atom.residue.name} {atom.residue.id} has no "
                "element, so its mass is unknown. Fill in columns 77 and 78 of the PDB file."
            )
        system.addParticle(atom.element.mass)
    return system


def _with_hydrogens(topology: Any, positions: Any) -> tuple[Any, Any]:
    modeller = need("openmm.app").Modeller(topology, positions)
    # OpenMM places new atoms with Python's global generator, so seed it and then put it back.
    users_state = random.getstate()
    random.seed(0)
    try:
        modeller.addHydrogens()
    finally:
        random.setstate(users_state)
    return modeller.topology, modeller.positions


def _diagnosis(field: Any, topology: Any) -> str:
    """Why residues match no template of the force field, and the remedy for each cause."""
    try:
        unmatched = field.getUnmatchedResidues(topology)
    except Exception:  # The caller reports OpenMM's own message.
        return ""
    app = need("openmm.app")
    standard = {*app.PDBFile._standardResidues, "ACE", "NME", "NH2"}
    causes: dict[str, list[str]] = {}
    for residue in unmatched:
        hydrogens = any(atom.element is app.element.hydrogen for atom in residue.atoms())
        if residue.name not in standard and residue.name not in field._templates:
            cause = (
                "Unknown residues: {}. Remove them from the file, add a force-field file that "
                "describes them, or prepare Amber files and use load_amber. "
            )
        elif not hydrogens:
            cause = "Hydrogens are missing from {}. Add them, or give add_hydrogens=True. "
        elif residue.name == "HOH":
            cause = (
                "The force field lacks this water: {}. Add a model such as 'amber14/tip3p.xml'. "
            )
        else:
            cause = (
                "Atoms are missing or extra in {}. If hydrogens are missing, give "
                "add_hydrogens=True. Heavy atoms and chain ends need a tool such as PDBFixer. "
            )
        causes.setdefault(cause, []).append(f"{residue.name} {residue.id}")
    return "".join(
        cause.format(", ".join(names[:5]) + (f" and {len(names) - 5} more" * (len(names) > 5)))
        for cause, names in causes.items()
    )
