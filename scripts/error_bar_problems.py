"""Cheap problems with known answers, each with three ξ that range from good to bad.

The warnings of splitting are tuned on `TUNING` alone. Whoever changes them after seeing the
figures of `HELD_OUT` should move those problems to `TUNING`, and write new ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

import torchrare as tr

Function = Callable[[Tensor], Tensor]
MODELS = Path(__file__).parent.parent / "models"


@dataclass(frozen=True)
class Case:
    """A problem, its named ξ, and a function that gives its true probability."""

    problem: tr.Transition
    xis: dict[str, Function]
    truth: Callable[[], float]


def solved(problem: object, xis: dict[str, Function], plane: object = None) -> Case:
    """A case for the exact solver. `plane` is the same problem without its idle coordinates."""
    assert isinstance(problem, tr.Transition)
    small = plane if isinstance(plane, tr.Transition) else problem
    return Case(problem, xis, lambda: tr.exact.solve(small).probability)


def walk(
    moves: dict[tuple[int, int], float], in_b: Function, size: int, xis: dict[str, Function]
) -> Case:
    """Two queues from (1, 0), until both are empty or `in_b`. A move below 0 is not made."""
    chances = np.array(list(moves.values())) / sum(moves.values())
    bounds = special.ndtri(chances.cumsum()[:-1]).tolist()

    def step(x: Tensor, noise: Tensor) -> Tensor:
        first, second = x[:, 0], x[:, 1]
        for (one, other), low, high in zip(moves, [-99, *bounds], [*bounds, 99], strict=True):
            made = (low <= noise[:, 0]) & (noise[:, 0] < high)
            made = made & (x[:, 0] + one >= 0) & (x[:, 1] + other >= 0)
            first = torch.where(made, first + one, first)
            second = torch.where(made, second + other, second)
        return torch.stack([first, second], 1)

    def truth() -> float:
        states = [(i, j) for i in range(size + 1) for j in range(size + 1)]
        place = {state: n for n, state in enumerate(states)}
        hits = in_b(torch.tensor(states, dtype=torch.float64)).numpy()
        matrix = np.eye(len(states))
        for n, (i, j) in enumerate(states):
            for (one, other), chance in zip(moves, chances, strict=True):
                if n and not hits[n]:
                    matrix[n, place.get((i + one, j + other), n)] -= chance
        return float(np.linalg.solve(matrix, hits.astype(float))[place[1, 0]])

    chain = tr.MarkovChain(step, noise_shape=1)
    return Case(tr.Transition(chain, [1.0, 0.0], lambda x: x.sum(1) < 0.5, in_b), xis, truth)


def bump(x: Tensor, y: Tensor, at: tuple[float, float], width: float) -> Tensor:
    return torch.exp(-((x - at[0]) ** 2 + (y - at[1]) ** 2) / (2 * width**2))


def between_ends(dynamics: tr.Dynamics, start: list[float]) -> tr.Transition:
    """From x <= -1 to x >= 1."""
    return tr.Transition(dynamics, start, lambda x: x[:, 0] <= -1, lambda x: x[:, 0] >= 1)


def three_hole() -> Case:
    """Two channels of equal weight. The upper one climbs where x hardly changes."""
    return solved(
        tr.systems.three_hole().problem,
        {
            "learned": tr.Committor.load(MODELS / "three-hole.safetensors"),
            "distance from A": lambda x: (x[:, 0] + 1) ** 2 + x[:, 1] ** 2,
            "x": lambda x: x[:, 0],
        },
    )


def maier_stein() -> Case:
    """A drift that is no gradient, with two channels that mirror each other."""

    def drift(x: Tensor) -> Tensor:
        u, v = x[:, 0], x[:, 1]
        return torch.stack([u - u**3 - 10 * u * v**2, -(1 + u**2) * v], 1)

    dynamics = tr.Diffusion(drift, math.sqrt(0.02), dt=0.02)
    return solved(
        tr.Transition(dynamics, [-0.75, 0], tr.ball([-1, 0], 0.2), tr.ball([1, 0], 0.2)),
        {
            "u + 3v²": lambda x: x[:, 0] + 3 * x[:, 1] ** 2,
            "u": lambda x: x[:, 0],
            "u + v": lambda x: x[:, 0] + x[:, 1],
        },
    )


def muller_brown() -> Case:
    """One bent channel through an intermediate well."""
    return solved(
        tr.systems.muller_brown(beta=0.15, dt=2e-4, dimension=2, ruggedness=0).problem,
        {
            "−y": lambda x: -x[:, 1],
            "along A to B": lambda x: 1.18 * x[:, 0] - 1.41 * x[:, 1],
            "x − y / 2": lambda x: x[:, 0] - x[:, 1] / 2,
        },
    )


def tandem_queue() -> Case:
    """Arrivals at rate 1 pass two servers of rate 3, until 20 are waiting."""
    return walk(
        {(1, 0): 1, (-1, 1): 3, (0, -1): 3},
        lambda x: x.sum(1) > 19.5,
        20,
        {
            "total": lambda x: x.sum(1),
            "2 first + second": lambda x: 2 * x[:, 0] + x[:, 1],
            "second": lambda x: x[:, 1],
        },
    )


def inertia() -> Case:
    """The double well with a momentum."""
    return solved(
        tr.systems.underdamped_double_well(dt=0.1).problem,
        {
            "q + p / 3": lambda x: x[:, 0, 0] + x[:, 1, 0] / 3,
            "q": lambda x: x[:, 0, 0],
            "q − p / 5": lambda x: x[:, 0, 0] - x[:, 1, 0] / 5,
        },
    )


def ring() -> Case:
    """Two arcs: a narrow one with an early barrier, and a wide one with a late, higher barrier."""

    def energy(state: Tensor) -> Tensor:
        x, y = state[:, 0], state[:, 1]
        wall = (4 + 2 * torch.tanh(2 * y)) * ((x**2 + y**2 + 1e-6).sqrt() - 1) ** 2
        barriers = bump(x, y, (-0.4, 0.9), 0.45) + 1.05 * bump(x, y, (0.1, -1), 0.45)
        return wall + 0.5 * y**2 + barriers + 3 * bump(x, y, (0, 0), 0.4)

    dynamics = tr.Overdamped(energy, beta=12, dt=0.02)
    return solved(
        tr.Transition(dynamics, [-1, -0.3], tr.ball([-1, 0], 0.25), tr.ball([1, 0], 0.25)),
        {
            "x + y / 2": lambda x: x[:, 0] + x[:, 1] / 2,
            "x": lambda x: x[:, 0],
            "x − y / 2": lambda x: x[:, 0] - x[:, 1] / 2,
        },
    )


def idle_coordinates() -> Case:
    """A double well beside seven harmonic coordinates, which only disturb ξ."""

    def energy(x: Tensor) -> Tensor:
        return x[:, 0] ** 4 - 2 * x[:, 0] ** 2 + 4 * (x[:, 1:] ** 2).sum(1)

    dynamics = tr.Overdamped(energy, beta=14, dt=0.01)
    return solved(
        between_ends(dynamics, [-0.9] + [0.0] * 7),
        {
            "x": lambda x: x[:, 0],
            "x + Σy / 5": lambda x: x[:, 0] + x[:, 1:].sum(1) / 5,
            "x + 2Σy²": lambda x: x[:, 0] + 2 * (x[:, 1:] ** 2).sum(1),
        },
        plane=between_ends(dynamics, [-0.9]),
    )


def sphere() -> Case:
    """Twelve autoregressive coordinates leave a ball, in any direction. |x|² is a chain itself."""
    size, keep, inner, start, outer = 12, 0.9, 60.0, 80.0, 360.0

    def truth() -> float:
        nodes, weights = special.roots_legendre(300)
        nodes, weights = inner + (outer - inner) * (nodes + 1) / 2, weights * (outer - inner) / 2
        law = stats.ncx2(size, keep**2 * np.append(nodes, start)[:, None])
        kernel, leaves = law.pdf(nodes) * weights, law.sf(outer)[:, 0]
        committor = np.linalg.solve(np.eye(len(nodes)) - kernel[:-1], leaves[:-1])
        return float(kernel[-1] @ committor + leaves[-1])

    problem = tr.Transition(
        tr.MarkovChain(lambda x, noise: keep * x + noise),
        [math.sqrt(start / size)] * size,
        lambda x: (x**2).sum(1) <= inner,
        lambda x: (x**2).sum(1) >= outer,
    )
    xis: dict[str, Function] = {
        "Σx²": lambda x: (x**2).sum(1),
        "Σ|x|": lambda x: x.abs().sum(1),
        "Σx⁴": lambda x: (x**4).sum(1),
    }
    return Case(problem, xis, truth)


def three_passes() -> Case:
    """A slanting ridge with three passes of about equal energy."""

    def energy(state: Tensor) -> Tensor:
        x, y = state[:, 0], state[:, 1]
        height = 1 + 0.4 * torch.exp(-5 * y**2) + 0.6 * torch.sin(math.pi * y) ** 2
        ridge = height * torch.exp(-8 * (x - 0.4 * y) ** 2)
        return ridge + 0.4 * y**2 + 0.2 * (x**2 - 1) ** 2

    dynamics = tr.Overdamped(energy, beta=11, dt=0.02)
    return solved(
        tr.Transition(dynamics, [-0.65, 0], tr.ball([-1, 0], 0.3), tr.ball([1, 0], 0.3)),
        {
            "x − 2y / 5": lambda x: x[:, 0] - 0.4 * x[:, 1],
            "x": lambda x: x[:, 0],
            "nearness to B": lambda x: -((x[:, 0] - 1) ** 2) - x[:, 1] ** 2,
        },
    )


def toggle_switch() -> Case:
    """Two genes repress each other. The drift is no gradient, and the noise varies."""

    def made(x: Tensor) -> Tensor:
        return 4 / (1 + x.flip(1) ** 2)

    dynamics = tr.Diffusion(
        lambda x: made(x) - x, lambda x: (0.02 * (made(x) + (x**2 + 0.01).sqrt())).sqrt(), dt=0.1
    )
    lead = tr.half_space([1, -1], 3), tr.half_space([-1, 1], 3)
    return Case(
        tr.Transition(dynamics, [3.2, 0.4], *lead),
        {
            "y − x": lambda x: x[:, 1] - x[:, 0],
            "y": lambda x: x[:, 1],
            "−x": lambda x: -x[:, 0],
        },
        truth=lambda: 3.2675e-7,  # From `tr.exact.solve`, which takes 90 CPU-seconds here.
    )


def two_buffers() -> Case:
    """Two queues side by side, either of which may overflow: a long slow one, or a short one."""
    return walk(
        {(1, 0): 1, (-1, 0): 2.5, (0, 1): 1, (0, -1): 4.6},
        lambda x: (x[:, 0] > 19.5) | (x[:, 1] > 11.5),
        20,
        {
            "fuller share": lambda x: torch.maximum(x[:, 0] / 20, x[:, 1] / 12),
            "sum of shares": lambda x: x[:, 0] / 20 + x[:, 1] / 12,
            "total": lambda x: x.sum(1),
        },
    )


def serpent() -> Case:
    """One S-shaped valley, with a shallow well halfway."""

    def energy(state: Tensor) -> Tensor:
        x, y = state[:, 0], state[:, 1]
        along = (x**2 - 1) ** 2 - 0.35 * torch.exp(-12 * x**2)
        return along + 2 * (y - 0.5 * torch.sin(math.pi * x)) ** 2

    return solved(
        between_ends(tr.Overdamped(energy, beta=16, dt=0.01), [-0.9, -0.15]),
        {
            "x": lambda x: x[:, 0],
            "x + y / 3": lambda x: x[:, 0] + x[:, 1] / 3,
            "distance from A": lambda x: (x[:, 0] + 1) ** 2 + x[:, 1] ** 2,
        },
    )


def washboard() -> Case:
    """A particle with inertia climbs a slope over two ripples."""

    def energy(q: Tensor) -> Tensor:
        return 0.5 * q[:, 0] - 0.12 * torch.cos(2 * math.pi * q[:, 0])

    problem = tr.Transition(
        tr.Underdamped(energy, beta=10, dt=0.1, friction=3),
        [[-0.9], [0.0]],
        lambda x: x[:, 0, 0] <= -1,
        lambda x: x[:, 0, 0] >= 1,
    )
    return solved(
        problem,
        {
            "q + p / 4": lambda x: x[:, 0, 0] + x[:, 1, 0] / 4,
            "q + p": lambda x: x[:, 0, 0] + x[:, 1, 0],
            "q": lambda x: x[:, 0, 0],
        },
    )


def fork() -> Case:
    """Two lanes, with an early and a late barrier, in a slanting plane of ten dimensions."""

    def mirrored(x: Tensor) -> Tensor:
        return x - 2 * x.mean(1, keepdim=True)

    def lanes(u: Tensor) -> Tensor:
        x, y = u[:, 0], u[:, 1]
        barriers = bump(x, y, (-0.35, 0.7), 0.3) + bump(x, y, (0.35, -0.7), 0.3)
        return 4 * (y**2 - 0.5 * (1 - x**2)) ** 2 + 1.2 * barriers + 2 * bump(x, y, (0, 0), 0.3)

    def energy(x: Tensor) -> Tensor:
        return lanes(mirrored(x)) + 2 * (mirrored(x)[:, 2:] ** 2).sum(1)

    def transition(potential: Function, start: list[float], turn: Function) -> tr.Transition:
        dynamics = tr.Overdamped(potential, beta=14, dt=0.01)
        state = turn(torch.tensor([start]))[0]
        return tr.Transition(
            dynamics, state, lambda x: turn(x)[:, 0] <= -0.9, lambda x: turn(x)[:, 0] >= 0.9
        )

    return solved(
        transition(energy, [-0.8] + [0.0] * 9, mirrored),
        {
            "x + y / 2": lambda x: mirrored(x)[:, 0] + mirrored(x)[:, 1] / 2,
            "x": lambda x: mirrored(x)[:, 0],
            "x + Σz²": lambda x: mirrored(x)[:, 0] + (mirrored(x)[:, 2:] ** 2).sum(1),
        },
        plane=transition(lanes, [-0.8, 0.0], lambda x: x),
    )


TUNING = (
    three_hole,
    maier_stein,
    muller_brown,
    tandem_queue,
    inertia,
    ring,
    idle_coordinates,
    sphere,
)
HELD_OUT = (three_passes, toggle_switch, two_buffers, serpent, washboard, fork)
