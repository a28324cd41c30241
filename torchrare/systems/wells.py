"""Particles that cross from one well of a potential to another."""

import math

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.dynamics import Overdamped, Underdamped
from torchrare.problems import Transition
from torchrare.sets import ball
from torchrare.systems.study import Study, View

# Each term is D exp(a dx² + b dx dy + c dy²) about (X, Y). The columns are D, a, b, c, X, Y.
_MULLER_BROWN_TERMS = (
    (-200.0, -1.0, 0.0, -10.0, 1.0, 0.0),
    (-100.0, -1.0, 0.0, -10.0, 0.0, 0.5),
    (-170.0, -6.5, 11.0, -6.5, -0.5, 1.5),
    (15.0, 0.7, 0.6, 0.7, -1.0, 1.0),
)


def double_well(*, beta: float = 10.0, dt: float = 0.001) -> Study:
    """V = x⁴ - 2x², overdamped, from -0.9. A is x <= -1, B is x >= 1, and xi is x."""
    problem = Transition(
        Overdamped(_double_well_energy, beta=beta, dt=dt),
        start=[-0.9],
        in_a=lambda x: x[:, 0] <= -1,
        in_b=lambda x: x[:, 0] >= 1,
    )
    return Study(problem, xi=_x, view=View(variables={"x": _x}, landscape=_double_well_energy))


def underdamped_double_well(
    *, beta: float = 10.0, dt: float = 0.05, friction: float = 2.0
) -> Study:
    """The double well with a momentum and unit mass, from rest at -0.9. A state is [[q], [p]].

    A is q <= -1 and B is q >= 1. xi is q, which is rough, because it ignores the momentum.
    """

    def position(state: Tensor) -> Tensor:
        return state[:, 0, 0]

    def total_energy(points: Tensor) -> Tensor:
        return _double_well_energy(points) + points[:, 1] ** 2 / 2

    problem = Transition(
        Underdamped(_double_well_energy, beta=beta, dt=dt, friction=friction),
        start=[[-0.9], [0.0]],
        in_a=lambda state: position(state) <= -1,
        in_b=lambda state: position(state) >= 1,
    )
    view = View(
        variables={"q": position, "p": lambda state: state[:, 1, 0]}, landscape=total_energy
    )
    return Study(problem, xi=position, view=view)


def three_hole(*, beta: float = 6.67, dt: float = 0.01) -> Study:
    """Two deep wells joined by a direct channel and by a detour through a shallow well.

    A and B are the discs of radius 0.05 at (-1, 0) and (1, 0), and the start is (-0.9, 0).
    xi is x, which is poor at low temperature, where most reactive paths take the detour.
    """
    problem = Transition(
        Overdamped(_three_hole_energy, beta=beta, dt=dt),
        start=[-0.9, 0.0],
        in_a=ball([-1.0, 0.0], 0.05),
        in_b=ball([1.0, 0.0], 0.05),
    )
    view = View(variables={"x": _x, "y": _y}, landscape=_three_hole_energy)
    return Study(problem, xi=_x, view=view)


def muller_brown(
    *, beta: float = 0.1, dt: float = 1e-5, dimension: int = 10, ruggedness: float = 9.0
) -> Study:
    """The rugged Müller-Brown potential of Li, Lin and Ren, with stiff harmonic extra coordinates.

    A and B are the discs of radius 0.1 in (x, y) at (-0.558, 1.441) and (0.623, 0.028). The start
    is (-0.65, 1.35, 0, ...), on the floor of the valley 0.03 outside A. xi is -y, which grows
    along the whole valley but does not follow its bend.
    """
    extra = check.count("dimension", dimension, least=2) - 2
    amplitude = check.real("ruggedness", ruggedness)

    def surface(points: Tensor) -> Tensor:
        x, y = points[:, 0], points[:, 1]
        total = amplitude * torch.sin(10 * math.pi * x) * torch.sin(10 * math.pi * y)
        for depth, a, b, c, x0, y0 in _MULLER_BROWN_TERMS:
            dx, dy = x - x0, y - y0
            total = total + depth * torch.exp(a * dx**2 + b * dx * dy + c * dy**2)
        return total

    def energy(state: Tensor) -> Tensor:
        return surface(state) + (state[:, 2:] ** 2).sum(1) / (2 * 0.05**2)

    def plane(state: Tensor) -> Tensor:
        return state[:, :2]

    problem = Transition(
        Overdamped(energy if extra else surface, beta=beta, dt=dt),
        start=[-0.65, 1.35] + [0.0] * extra,
        in_a=ball([-0.558, 1.441], 0.1, of=plane),
        in_b=ball([0.623, 0.028], 0.1, of=plane),
    )
    view = View(variables={"x": _x, "y": _y}, landscape=surface)
    return Study(problem, xi=lambda state: -state[:, 1], view=view)


def _double_well_energy(state: Tensor) -> Tensor:
    x = state[:, 0]
    return x**4 - 2 * x**2


def _three_hole_energy(state: Tensor) -> Tensor:
    x, y = state[:, 0], state[:, 1]
    return (
        3 * torch.exp(-(x**2) - (y - 1 / 3) ** 2)
        - 3 * torch.exp(-(x**2) - (y - 5 / 3) ** 2)
        - 5 * torch.exp(-((x - 1) ** 2) - y**2)
        - 5 * torch.exp(-((x + 1) ** 2) - y**2)
        + 0.2 * x**4
        + 0.2 * (y - 1 / 3) ** 4
    )


def _x(state: Tensor) -> Tensor:
    return state[:, 0]


def _y(state: Tensor) -> Tensor:
    return state[:, 1]
