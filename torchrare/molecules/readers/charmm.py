"""CHARMM's protein structure files and parameters."""

import os
import re
from collections.abc import Sequence
from typing import Any

from torchrare.errors import TorchrareError
from torchrare.molecules.openmm_access import need
from torchrare.molecules.readers.text import File, as_file, reading, text_of

# A stream holds parts of both other kinds, and parameters may list masses.
_STREAM = re.compile(r"^\s*read\s+(rtf|para)", re.MULTILINE | re.IGNORECASE)
_PARAMETERS = re.compile(r"^\s*(BONDS? *(!.*)?$|NONB|NBON|NBFIX)", re.MULTILINE | re.IGNORECASE)
_TOPOLOGY = re.compile(r"^\s*(MASS|RESI)\s", re.MULTILINE | re.IGNORECASE)


def read_psf(path: File, parameters: Any) -> Any:
    """OpenMM's `CharmmPsfFile`, with its parameters assigned."""
    with reading(path, "a CHARMM PSF file"):
        head, _, body = text_of(path).lstrip().partition("\n")
        if not head.startswith("PSF"):
            raise ValueError("it does not begin with PSF; give the PSF first, then the coordinates")
        # The title is left out, since OpenMM's reader stumbles on a blank line in it.
        if (atoms := re.search(r"^.*!NATOM", body, re.MULTILINE)) is None:
            raise ValueError("it has no !NATOM section")
        with as_file(f"{head}\n\n1 !NTITLE\n*\n\n{body[atoms.start() :]}") as copy:
            psf = need("openmm.app").CharmmPsfFile(copy)
    for atom in psf.atom_list:
        if (atom.name == "OM" or atom.name.startswith("LP")) and atom.mass._value > 0:
            raise TorchrareError(
                f"OpenMM takes the atom {atom.name} of {atom.residue.resname} for a lone pair by "
                f"its name, and would drop its bonds. Rename it in {path} and in the coordinates."
            )
    try:
        psf.loadParameters(parameters)
    except Exception as error:
        raise TorchrareError(
            f"The parameters do not cover {path} ({error}). Give every rtf, prm and str file with "
            "which it was built, those of water and ions too."
        ) from error
    for atom, own in zip(psf.topology.atoms(), psf.atom_list, strict=True):
        if own.type.atomic_number == 0:  # OpenMM gives it the element of the atom before.
            atom.element = None
    return psf


def read_parameters(files: Any) -> Any:
    """OpenMM's `CharmmParameterSet`, from files that are known by their content."""
    kind = need("openmm.app").CharmmParameterSet
    if isinstance(files, kind):
        return files
    paths = files if isinstance(files, Sequence) and not isinstance(files, str) else [files]
    parameters, texts = kind(), []
    readers = (parameters.readTopologyFile, parameters.readParameterFile, parameters.readStreamFile)
    for path in paths:
        with reading(path, "CHARMM parameters"):
            text = text_of(path)
            found = [bool(sign.search(text)) for sign in (_STREAM, _PARAMETERS, _TOPOLOGY)]
            if not any(found):
                raise ValueError("it holds none itself; give the rtf, prm and str files in a list")
            texts.append((2 - found.index(True), os.fspath(path), text))
    for stage, path, text in sorted(texts, key=lambda item: item[0]):
        with reading(path, "CHARMM parameters"), as_file(text) as copy:
            try:
                readers[stage](copy)
            except RuntimeError as error:  # What OpenMM raises for a type that it has not seen.
                raise ValueError(f"{error}; give the rtf file with its MASS lines too") from error
    return parameters
