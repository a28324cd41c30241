"""The parameters that a custom force holds for each of its bonds or atoms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrare.errors import TorchrareError
from torchrare.molecules.openmm_access import listed
from torchrare.molecules.tables import column


def parameter_columns(force: Any, item: str, rows: Sequence[Any]) -> dict[str, np.ndarray]:
    """An array (items, 1) for each name. `item` is OpenMM's word: "Bond", "Particle" and so on."""
    names = listed(force, f"Per{item}Parameters", f"Per{item}ParameterName")
    for index, row in enumerate(rows):
        if len(row) != len(names):
            raise TorchrareError(
                f"{item} {index} of {type(force).__name__} has {len(row)} parameters. Give one for "
                f"each of {names}."
            )
    return {name: column(row[k] for row in rows) for k, name in enumerate(names)}
