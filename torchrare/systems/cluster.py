"""Seven Lennard-Jones discs in the plane, the smallest cluster with several shapes."""

import math

import torch
from torch import Tensor

from torchrare.constants import beside, like
from torchrare.dynamics import Overdamped
from torchrare.problems import Transition
from torchrare.sets import ball
from torchrare.systems.study import Study, View

_FIRST, _SECOND = torch.triu_indices(7, 7, 1, device="cpu")
# Row k has a 1 for each of the two discs of pair k.
_MEMBERS = torch.eye(7, device="cpu")[_FIRST] + torch.eye(7, device="cpu")[_SECOND]
_HEXAGON, _TRAPEZOID = (0.7472, 1.3184), (0.5917, -0.1168)  # Their moments.
_SPACING, _PULLED_OUT = 1.1185, 1.33


def lj7(*, beta: float = 9.0, dt: float = 5e-4) -> Study:
    """From the hexagon to the trapezoid, overdamped, after Cameron's group. A state is (7, 2).

    Pairs have the energy 4 (r^-12 - r^-6). A disc at a distance d > 2 from the centre of mass has
    50 (d - 2)² more, so that none evaporates. With the coordination numbers
    c_i = sum_j 1 / (1 + (r_ij / 1.5)^8), and their central moments μ₂ and μ₃, A and B are the discs
    of radius 0.1 about each shape's (μ₂, μ₃). xi is minus the distance to the centre of B in that
    plane. The start is a hexagon with one corner pulled out, just outside A.
    """
    turns = [k * math.pi / 3 for k in range(1, 6)]
    corners = [[_SPACING * math.cos(turn), _SPACING * math.sin(turn)] for turn in turns]
    problem = Transition(
        Overdamped(_energy, beta=beta, dt=dt),
        start=[[0.0, 0.0], [_PULLED_OUT, 0.0], *corners],
        in_a=ball(_HEXAGON, 0.1, of=_moments),
        in_b=ball(_TRAPEZOID, 0.1, of=_moments),
    )
    variables = {"μ₃": lambda x: _moments(x)[:, 1], "μ₂": lambda x: _moments(x)[:, 0]}
    view = View(variables=variables, particles=lambda x: x)
    return Study(problem, xi=_nearness, view=view, defaults={"rel_error": 0.1})


def _squared_distances(x: Tensor) -> Tensor:
    return (x[:, beside(_FIRST, x)] - x[:, beside(_SECOND, x)]).square().sum(2)


def _energy(x: Tensor) -> Tensor:
    sixth = _squared_distances(x) ** -3
    # The clamp comes first, since the central disc may sit where the root has no gradient.
    away = (x - x.mean(1, keepdim=True)).square().sum(2).clamp(min=4).sqrt()
    return 4 * (sixth * sixth - sixth).sum(1) + 50 * (away - 2).square().sum(1)


def _moments(x: Tensor) -> Tensor:
    """(μ₂, μ₃), which no rotation, translation or exchange of discs changes."""
    coordination = 1 / (1 + (_squared_distances(x) / 1.5**2) ** 4) @ like(_MEMBERS, x)
    excess = coordination - coordination.mean(1, keepdim=True)
    return torch.stack([(excess**2).mean(1), (excess**3).mean(1)], 1)


def _nearness(x: Tensor) -> Tensor:
    second, third = _moments(x).unbind(1)
    return -((second - _TRAPEZOID[0]) ** 2 + (third - _TRAPEZOID[1]) ** 2).sqrt()
