"""Nucleation: a droplet of the stable phase grows in a metastable field."""

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.dynamics import Overdamped
from torchrare.errors import TorchrareError
from torchrare.problems import Transition
from torchrare.systems.study import Study, View

_MAX_SIZE = 1024
_MAX_DT = 0.125  # Euler's step needs dt (8 + 3f² - 1) < 2, here up to |f| = 1.7.


def nucleation(*, size: int = 24, beta: float = 4.0, tilt: float = 0.15, dt: float = 0.05) -> Study:
    """An overdamped field f on a periodic square lattice. A state is (size, size).

    The energy is the sum over sites of |∇f|² / 2 + (f² - 1)² / 4 - tilt f, with differences
    between neighbours for ∇. The start is f = -0.7. A is a mean of f below -0.8, and B one above
    0.5. xi is a smooth count of the sites in the new phase: the sum of ((1 + g) / 2)⁴, where g is
    the mean of f over 3 × 3 sites. Scattered noise adds little to it, and a nucleus its area.
    """
    size, tilt = check.count("size", size, least=3), check.real("tilt", tilt)
    if size > _MAX_SIZE:
        raise TorchrareError(f"size must be at most {_MAX_SIZE}, but it is {size}.")
    if check.positive("dt", dt) > _MAX_DT:
        raise TorchrareError(f"dt must be at most {_MAX_DT} for a stable step, but it is {dt}.")

    def energy(f: Tensor) -> Tensor:
        slopes = (f.roll(1, 1) - f) ** 2 + (f.roll(1, 2) - f) ** 2
        return (slopes / 2 + (f**2 - 1) ** 2 / 4 - tilt * f).sum((1, 2))

    problem = Transition(
        Overdamped(energy, beta=beta, dt=dt),
        start=torch.full((size, size), -0.7),
        in_a=lambda f: _mean(f) < -0.8,
        in_b=lambda f: _mean(f) > 0.5,
    )
    view = View(variables={"size of the nucleus": _nucleus, "mean of f": _mean}, image=lambda f: f)
    return Study(problem, xi=_nucleus, view=view, defaults={"rel_error": 0.1})


def _mean(f: Tensor) -> Tensor:
    return f.mean((1, 2))


def _nucleus(f: Tensor) -> Tensor:
    for axis in (1, 2):
        f = f.roll(1, axis) + f + f.roll(-1, axis)
    return ((0.5 + f / 18) ** 4).sum((1, 2))
