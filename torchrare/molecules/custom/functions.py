"""What an expression may call: Lepton's functions, geometry, and a force's tables."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules import splines
from torchrare.molecules.box import Box, links
from torchrare.molecules.geometry import bend_angle, torsion_angle
from torchrare.molecules.openmm_access import listed
from torchrare.molecules.tables import Tables, norm


class Pointwise(NamedTuple):
    """A pointwise function of tensors of shape (items, replicas), or that broadcast to it."""

    arity: int
    apply: Callable[..., Tensor]


# Unlike functions, these take a Python number on either side.
OPERATORS = {
    "+": Pointwise(2, operator.add),
    "-": Pointwise(2, operator.sub),
    "*": Pointwise(2, operator.mul),
    "/": Pointwise(2, operator.truediv),
    "^": Pointwise(2, operator.pow),
}
_AS_IN_TORCH = "sqrt exp log sin cos tan asin acos atan sinh cosh tanh erf erfc abs square"
STANDARD = {
    **{name: Pointwise(1, getattr(torch, name)) for name in _AS_IN_TORCH.split()},
    "sec": Pointwise(1, lambda x: 1 / x.cos()),
    "csc": Pointwise(1, lambda x: 1 / x.sin()),
    "cot": Pointwise(1, lambda x: 1 / x.tan()),
    "cube": Pointwise(1, lambda x: x**3),
    "recip": Pointwise(1, torch.reciprocal),
    "floor": Pointwise(1, lambda x: x.detach().floor()),
    "ceil": Pointwise(1, lambda x: x.detach().ceil()),
    "step": Pointwise(1, lambda x: (x >= 0).to(x.dtype)),
    "delta": Pointwise(1, lambda x: (x == 0).to(x.dtype)),
    "atan2": Pointwise(2, torch.atan2),
    "min": Pointwise(2, torch.minimum),
    "max": Pointwise(2, torch.maximum),
    "select": Pointwise(3, lambda test, yes, no: torch.where(test != 0, yes, no)),
}
# Each takes the links along a chain of this many points.
MEASURES: dict[str, tuple[int, Callable[..., Tensor]]] = {
    "distance": (2, norm),
    "angle": (3, bend_angle),
    "dihedral": (4, torsion_angle),
}


def of_points(measure: str, box: Box | None) -> Pointwise:
    """One of `MEASURES`, as a function of x, y and z of each point in turn."""
    count, of_links = MEASURES[measure]

    def apply(*coordinates: Tensor) -> Tensor:
        # Constants may have no axes yet.
        full = [torch.atleast_2d(part) for part in torch.broadcast_tensors(*coordinates)]
        points = [torch.stack(full[3 * k : 3 * k + 3], 1) for k in range(count)]
        return of_links(*links(points, box))

    return Pointwise(3 * count, apply)


def tabulated(force: Any) -> dict[str, Pointwise]:
    """The tabulated functions of a force, by name."""
    if not hasattr(force, "getNumTabulatedFunctions"):
        return {}
    names = listed(force, "TabulatedFunctions", "TabulatedFunctionName")
    return {name: _table(force.getTabulatedFunction(i)) for i, name in enumerate(names)}


def _table(function: Any) -> Pointwise:
    kind, parameters = type(function).__name__, function.getFunctionParameters()
    if kind == "Discrete1DFunction":
        return _discrete(np.array(parameters))
    if kind == "Continuous1DFunction":
        return _continuous(np.array(parameters[0]), parameters[1:], function.getPeriodic())
    for axes in (2, 3):
        if kind in (f"Discrete{axes}DFunction", f"Continuous{axes}DFunction"):
            values = np.reshape(parameters[axes], parameters[:axes], order="F")
            if kind.startswith("Discrete"):
                return _discrete(values)
            return _continuous(values, parameters[axes + 1 :], function.getPeriodic())
    raise TorchrareError(f"The batched potential does not support the table {kind}.")


def _discrete(values: np.ndarray) -> Pointwise:
    """The entry at the rounded arguments. Outside the table it is NaN, which stops a run."""
    tables = Tables(values=np.append(values.ravel(), math.nan))
    shape, last = values.shape, values.size

    def apply(*arguments: Tensor) -> Tensor:
        index: Any = 0
        inside: Any = True
        for argument, size in zip(arguments, shape, strict=True):
            place = (argument.detach() + 0.5).floor()
            index, inside = index * size + place.long(), (place >= 0) & (place < size) & inside
        return tables.like(arguments[0]).values[torch.where(inside, index, last)]

    return Pointwise(values.ndim, apply)


def _continuous(values: np.ndarray, bounds: Any, periodic: bool) -> Pointwise:
    """The spline through `values`, between each axis's two `bounds`. It is 0 outside them."""
    tables = Tables(patches=splines.patches(values, periodic))
    axes = list(zip(bounds[::2], bounds[1::2], [size - 1 for size in values.shape], strict=True))

    def apply(*arguments: Tensor) -> Tensor:
        index: Any = 0
        outside: Any = False
        fractions = []
        for argument, (low, high, cells) in zip(arguments, axes, strict=True):
            place = (argument - low) * (cells / (high - low))
            if periodic:
                place = place - cells * (place.detach() / cells).floor()
            else:
                outside = (argument < low) | (argument > high) | outside
            cell = place.detach().floor().clamp(0, cells - 1)
            index = index * cells + cell.long()
            fractions.append((place - cell).clamp(-1, 2))  # Far outside, powers would overflow.
        value = splines.evaluate(tables.like(arguments[0]).patches, index, fractions)
        return value if periodic else torch.where(outside, 0, value)

    return Pointwise(values.ndim, apply)
