"""A committor as a function of values that PLUMED can compute, and the lines that compute them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrare.committor.export.exportable import Exportable
from torchrare.committor.positions import PositionInputs
from torchrare.errors import TorchrareError

# What so many atoms measure: a label, and PLUMED's action.
_ACTIONS = {2: ("d", "DISTANCE"), 3: ("a", "ANGLE"), 4: ("t", "TORSION")}
_FORMS = ("value", "cos", "sin")
Column = tuple[str, tuple[int, ...]]  # A form, and the atoms whose measure it is applied to.


@dataclass(frozen=True, eq=False)
class Arguments:
    """The arguments of PYTORCH_MODEL.

    Attributes:
        names, lines: What `ARG` lists, and the lines that define those values.
        examples: Their values at some states, (n, arguments).
        logit: From such values to the logit, (n,).
    """

    names: list[str]
    lines: list[str]
    examples: Tensor
    logit: Callable[[Tensor], Tensor]

    def text(self, model: str) -> str:
        """The input of PLUMED for the TorchScript file named `model`."""
        file = f"{{{model}}}" if " " in model else model
        lines = [
            "# committor.node-0 is the logit, log(q / (1 - q)). Bias that, and not q.",
            *self.lines,
            f"committor: PYTORCH_MODEL FILE={file} ARG={','.join(self.names)}",
            "q: CUSTOM ARG=committor.node-0 FUNC=1/(1+exp(-x)) PERIODIC=NO",
        ]
        return "\n".join(lines) + "\n"


def arguments_of(committor: Exportable, states: Tensor, box_rows: int) -> Arguments:
    """Dihedrals, angles and distances if it reads only those, and otherwise its coordinates.

    Args:
        states: Examples, in which the momenta differ.
        box_rows: How many of the last rows of a molecule's positions are its box.
    """
    if committor.timed:
        raise TorchrareError(
            "This committor depends on time, which PLUMED does not give it. Export it as .pt2."
        )
    if columns := _columns(committor.features):
        return _measures(committor, columns, states)
    shape = committor.state_shape
    stacked = len(shape) > 1 and shape[0] == 2
    at_rest = stacked and torch.allclose(
        committor.inputs(states), committor.inputs(_at_rest(states[:, 0])), 0, 0, equal_nan=True
    )
    is_molecule = stacked and len(shape) == 3 and shape[2] == 3
    if is_molecule and not at_rest:
        raise TorchrareError(
            "This committor reads momenta, which PLUMED does not have. Export it as .pt2; or take "
            "that of reactive_flux, or learn one with features=InternalCoordinates(molecule, "
            "rates=False)."
        )
    read = states[:, 0] if at_rest else states

    def logit(values: Tensor) -> Tensor:
        given = values.reshape(len(values), *read.shape[1:])
        return committor.logit(_at_rest(given) if at_rest else given)

    if is_molecule:
        names, lines = _positions(shape[1] - box_rows, box_rows > 0)
    else:
        names = [f"x{index}" for index in range(math.prod(read.shape[1:]))]
        what = "positions" if at_rest else "state"
        lines = [f"# Define {names[0]} to {names[-1]} above: the {what}, flattened row by row."]
    return Arguments(names, lines, read.reshape(len(read), -1), logit)


def _at_rest(positions: Tensor) -> Tensor:
    return torch.stack([positions, torch.zeros_like(positions)], 1)


def _columns(features: Any) -> list[Column] | None:
    """What each feature measures, if the features declare that."""
    if not isinstance(features := getattr(features, "__self__", features), PositionInputs):
        return getattr(features, "columns", None)
    found: list[Column] = []
    for function, period in features.sources():
        atoms = getattr(function, "atoms", None)
        if period is None and getattr(function, "columns", None):
            found += function.columns  # type: ignore[union-attr]
        elif isinstance(atoms, tuple) and atoms and period in (0, 2 * math.pi):
            found += [(form, atoms) for form in (("cos", "sin") if period else ("value",))]
        else:
            return None
    return found


def _measures(committor: Exportable, columns: list[Column], states: Tensor) -> Arguments:
    chains = list(dict.fromkeys(atoms for _, atoms in columns))
    names, lines = [], ["# Lengths are in nm, which is PLUMED's default: do not change its UNITS."]
    for chain in chains:
        (label, action), numbers = _ACTIONS[len(chain)], [str(atom + 1) for atom in chain]
        names.append(label + "_".join(numbers))
        lines.append(f"{names[-1]}: {action} ATOMS={','.join(numbers)}")
    places = [_FORMS.index(form) * len(chains) + chains.index(atoms) for form, atoms in columns]
    chosen = torch.tensor(places, device="cpu")

    def logit(values: Tensor) -> Tensor:
        raw = torch.cat([values, values.cos(), values.sin()], 1).index_select(1, chosen)
        return committor.logit_of_features(raw)

    assert committor.features is not None
    seen = dict(zip(columns, committor.features(states).unbind(1), strict=True))
    examples = [
        seen["value", chain]
        if ("value", chain) in seen
        else torch.atan2(seen["sin", chain], seen["cos", chain])
        for chain in chains
    ]
    return Arguments(names, lines, torch.stack(examples, 1), logit)


def _positions(atoms: int, has_box: bool) -> tuple[list[str], list[str]]:
    numbers = range(1, atoms + 1)
    names = [f"p{atom}.{axis}" for atom in numbers for axis in "xyz"]
    lines = [
        "# Lengths are in nm, which is PLUMED's default: do not change its UNITS.",
        "# These are raw positions. If your program wraps atoms, put WHOLEMOLECULES above them.",
        *(f"p{atom}: POSITION ATOM={atom} NOPBC" for atom in numbers),
    ]
    if has_box:
        names += [f"cell.{edge}{axis}" for edge in "abc" for axis in "xyz"]
        lines.append("cell: CELL")
    return names, lines
