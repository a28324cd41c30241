"""Amber topologies."""

import re
from typing import Any

from torchrare.molecules.openmm_access import need
from torchrare.molecules.readers.elements import correct_element
from torchrare.molecules.readers.text import File, as_file, reading, text_of


def read_prmtop(path: File) -> Any:
    """OpenMM's `AmberPrmtopFile`."""
    with reading(path, "an Amber topology"):
        text = text_of(path)
        if (start := re.search(r"^%(VERSION|FLAG) ", text, re.MULTILINE)) is None:
            if re.match(r".*\n( *\d+){12} *\n", text):
                raise ValueError(
                    "it is in the old format, from before Amber 7, with no %FLAG lines; load it in "
                    "ParmEd or cpptraj and save it again"
                )
            raise ValueError("it has no %FLAG line; give the prmtop first, then the coordinates")
        with as_file(text[start.start() :]) as copy:
            file = need("openmm.app").AmberPrmtopFile(copy)
        if "ATOMIC_NUMBER" not in file._prmtop._raw_data:
            for atom, mass in zip(file.topology.atoms(), file._prmtop.getMasses(), strict=True):
                correct_element(atom, mass)
            file.elements = [atom.element for atom in file.topology.atoms()]
        return file
