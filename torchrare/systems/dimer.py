"""A bond with two lengths, in a periodic fluid of soft spheres."""

import math

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.dynamics import Underdamped
from torchrare.dynamics.forces import gradient
from torchrare.errors import TorchrareError
from torchrare.pairs.sums import pair_sum
from torchrare.problems import StateFunction, Transition
from torchrare.systems.study import Study, View

_RANGE = 2 ** (1 / 6)  # Of the repulsion, and also the dimer's compact length.
_A, _START, _B = 1.1 * _RANGE, 1.15 * _RANGE, 1.9 * _RANGE
_NARROWEST = 3.0  # In a narrower box the stretched dimer runs into its own image.
_MOST_PARTICLES = 32768
_RELAXING_STEPS = 60


def wca_dimer(
    *,
    particles: int = 216,
    barrier: float = 5.0,
    beta: float = 1 / 0.824,
    density: float = 0.96,
    dimension: int = 3,
    dt: float = 0.002,
    friction: float = 1.0,
) -> Study:
    """The dimer stretches from its compact length to twice that, against the fluid around it.

    Particles of unit mass repel with 4 (r^-12 - r^-6) + 1 up to r0 = 2^(1/6), the potential of
    Weeks, Chandler and Andersen. The first two have instead h (1 - (2 r / r0 - 3)²)², with wells
    at r0 and 2 r0. xi is their distance r: A is r <= 1.1 r0, and B is r >= 1.9 r0. Replicas start
    at r = 1.15 r0 in one relaxed, disordered fluid, each with its own thermal momenta.

    A state is (2, particles, dimension): positions, never wrapped into the box, and momenta.

    Args:
        particles: How many, the dimer's two included.
        barrier: h, in units of kT. The fluid adds to it.
        beta: The inverse temperature.
        density: Particles per unit volume, which sets the side of the box.
        dimension: 2 or 3.
        dt: The time step.
        friction: The collision rate of the thermostat.
    """
    particles, beta = check.count("particles", particles, least=3), check.positive("beta", beta)
    height = check.positive("barrier", barrier) / beta
    if check.count("dimension", dimension) not in (2, 3):
        raise TorchrareError(f"dimension must be 2 or 3, but it is {dimension}.")
    if particles > _MOST_PARTICLES:
        raise TorchrareError(f"particles must be at most {_MOST_PARTICLES}, but it is {particles}.")
    side = (particles / check.positive("density", density)) ** (1 / dimension)
    if side < _NARROWEST:
        raise TorchrareError(
            f"The box is {side:.3g} wide, and the stretched dimer needs {_NARROWEST:g}. Use at "
            f"least {math.ceil(density * _NARROWEST**dimension)} particles, or a lower density."
        )

    def energy(q: Tensor) -> Tensor:
        bond = height * (1 - (2 / _RANGE * _length(q) - 3) ** 2) ** 2
        return bond + pair_sum(_repulsion, q, _RANGE, box=side)

    def length(state: Tensor) -> Tensor:
        return _length(state[:, 0])

    dynamics = Underdamped(energy, beta=beta, dt=dt, friction=friction)
    fluid = _relaxed_fluid(energy, particles, dimension, side).to(torch.get_default_dtype())

    def start(n: int, generator: torch.Generator) -> Tensor:
        shape, device = (n, *fluid.shape), generator.device
        noise = torch.randn(shape, generator=generator, dtype=fluid.dtype, device=device)
        return torch.stack([fluid.to(device).expand(shape), noise / math.sqrt(beta)], 1)

    problem = Transition(
        dynamics, start, in_a=lambda s: length(s) <= _A, in_b=lambda s: length(s) >= _B
    )
    view = View(
        variables={"length of the dimer": length},
        particles=lambda state: state[:, 0],
        box=side,
        marked=(0, 1),
    )
    return Study(problem, xi=length, view=view, defaults={"quantity": "time"})


def _repulsion(r: Tensor, i: Tensor, j: Tensor) -> Tensor:
    sixth = r**-6
    return torch.where(i + j > 1, 4 * (sixth * sixth - sixth) + 1, 0)  # Not within the dimer.


def _length(q: Tensor) -> Tensor:
    return (q[:, 0] - q[:, 1]).norm(dim=1)


def _relaxed_fluid(energy: StateFunction, particles: int, dimension: int, side: float) -> Tensor:
    """A shaken lattice after some steepest descent, with the dimer held at its starting length.

    A bare lattice would melt and overheat the first paths. Dynamics would mend that too, but it
    is chaotic, and so would give another start on each machine.
    """
    generator = torch.Generator("cpu").manual_seed(0)
    cells = math.ceil(particles ** (1 / dimension) - 1e-9)
    line = torch.arange(cells, dtype=torch.float64, device="cpu") * side / cells
    sites = torch.cartesian_prod(*[line] * dimension)
    chosen = 2 + torch.randperm(len(sites) - 2, generator=generator, device="cpu")[: particles - 2]
    shakes = torch.rand(
        (len(chosen), dimension), generator=generator, dtype=line.dtype, device="cpu"
    )
    dimer = sites[:2].mean(0) + (sites[:2] - sites[:2].mean(0)) * _START * cells / side
    solvent = sites[chosen] + 0.5 * (shakes - 0.5)
    for _ in range(_RELAXING_STEPS):
        move = -1e-3 * gradient(energy, torch.cat([dimer, solvent])[None], "potential")[0, 2:]
        solvent = solvent + move / (move.norm(dim=1, keepdim=True) / 0.03).clamp(min=1)
    return torch.cat([dimer, solvent])
