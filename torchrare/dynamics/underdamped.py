"""Langevin dynamics with momenta, by the BAOAB splitting of Leimkuhler and Matthews."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import policy
from torchrare.constants import like
from torchrare.dynamics.forces import check_conservative, check_potential, force_at
from torchrare.dynamics.reversible import Reversible
from torchrare.errors import TorchrareError
from torchrare.problems import StateFunction


@dataclass(frozen=True, eq=False)
class Underdamped(Reversible):
    """dq = p/m dt, dp = -grad V(q) dt - friction p dt + sqrt(2 friction m / beta) dW.

    A state has shape (2, *shape): `state[:, 0]` is q and `state[:, 1]` is p. Weak order 2.

    Args:
        potential: V, a function or `nn.Module` from positions, (n, *shape), to (n,).
        beta: The inverse temperature.
        dt: The time step.
        friction: The collision rate, per unit time.
        mass: One number, or an array that broadcasts against one position.
        force: -grad V, from (n, *shape) to (n, *shape). By default it comes from autograd.
    """

    potential: StateFunction | None
    beta: float
    dt: float = field()  # Required, although the base class has a default.
    friction: float
    mass: Any = 1.0
    _: KW_ONLY
    force: StateFunction | None = None

    def __post_init__(self) -> None:
        check_potential(self.potential, self.force)
        for name in ("beta", "dt", "friction"):
            object.__setattr__(self, name, check.positive(name, getattr(self, name)))
        mass = check.numbers_tensor("mass", self.mass)
        if (mass <= 0).any():
            raise TorchrareError(f"mass must be positive, but it is {self.mass!r}.")
        object.__setattr__(self, "mass", mass if mass.dim() else mass.item())

    @property
    def inertia_time(self) -> float:  # type: ignore[override]
        """1 / friction."""
        return 1 / self.friction

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        if state_shape[:1] != (2,):
            raise TorchrareError(
                f"An underdamped state stacks q and p, with shape (2, ...), but the start has "
                f"shape {state_shape}. Give start=[q, p], such as [[-0.9], [0.0]]."
            )
        position, mass = state_shape[1:], tuple(getattr(self.mass, "shape", ()))
        pairs = zip(reversed(mass), reversed(position), strict=False)
        if len(mass) > len(position) or any(m not in (1, size) for m, size in pairs):
            raise TorchrareError(
                f"mass has shape {mass}, which does not broadcast against a position of shape "
                f"{position}. For one mass per particle, give it shape (particles, 1)."
            )
        return position

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        return self._baoab(state, noise, self.force_on, self.force_on)

    def plotted_energy(self) -> StateFunction | None:
        potential = self.potential
        return None if potential is None else lambda state: potential(state[:, 0])

    def force_on(self, q: Tensor) -> Tensor:
        """The force at the positions `q`."""
        return force_at(q, self.potential, self.force)

    def step_between(
        self, state: Tensor, noise: Tensor, first_force: Tensor, last_force: StateFunction
    ) -> Tensor:
        """`step`, for a caller that knows the force at `state` and supplies the one at the end."""
        return self._baoab(state, noise, lambda _: first_force, last_force)

    def _baoab(
        self, state: Tensor, noise: Tensor, first_force: StateFunction, last_force: StateFunction
    ) -> Tensor:
        # Stored results know the dynamics by these operations, in this order.
        q, p = state[:, 0], state[:, 1]
        mass = like(self.mass, state) if isinstance(self.mass, Tensor) else self.mass
        half, decay = self.dt / 2, math.exp(-self.friction * self.dt)
        spread = (-math.expm1(-2 * self.friction * self.dt) * mass / self.beta) ** 0.5
        p = p + half * first_force(q)
        q = q + half / mass * p
        p = decay * p + spread * noise
        q = q + half / mass * p
        p = p + half * last_force(q)
        return torch.stack([q, p], 1)

    def distance_from_rest(self, typical: Tensor) -> StateFunction | None:
        """The largest energy, in kT, of the normal modes that oscillate; None if none does.

        In mass-weighted coordinates, β E[F Fᵀ] is the mean Hessian, and a mode of frequency ω
        holds the energy (p² + F² / ω²) / 2. That needs no potential, and is 0 at the bottom of
        every well, whatever its depth. Unlike the total, the largest does not let one hot mode
        hide among many cold ones.
        """
        forces = self._mass_weighted(typical)[0].double().cpu()
        modes = None
        if 1 < forces.shape[1] <= policy.MOST_COUPLED:
            modes = torch.linalg.eigh(forces.T @ forces).eigenvectors
            forces = forces @ modes
        frequencies = (self.beta * forces.square().mean(0)).sqrt()
        oscillates = 2 * frequencies > self.friction
        if not oscillates.any():
            return None
        kinetic = self.beta / 2 * oscillates.double()
        elastic = torch.where(oscillates, kinetic / frequencies**2, 0)
        potential = self.potential
        highest = math.inf if potential is None else float(potential(typical[:, 0]).max())

        def largest_energy(states: Tensor) -> Tensor:
            force, p = self._mass_weighted(states)
            if modes is not None:
                force, p = force @ like(modes, states), p @ like(modes, states)
            energy = (like(elastic, states) * force**2 + like(kinetic, states) * p**2).amax(1)
            if potential is None:
                return energy
            # The force vanishes on a saddle too.
            return torch.where(potential(states[:, 0]) <= highest, energy, math.inf)

        return largest_energy

    def _mass_weighted(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The forces and the momenta over the root of the mass, each (n, coordinates)."""
        mass = like(self.mass, states) if isinstance(self.mass, Tensor) else self.mass
        force = force_at(states[:, 0], self.potential, self.force)
        force, p = ((x * mass**-0.5).reshape(len(states), -1) for x in (force, states[:, 1]))
        return force, p

    def reverse(self, states: Tensor) -> Tensor:
        return torch.stack([states[:, 0], -states[:, 1]], 1)

    def check_equilibrium(self, states: Tensor) -> None:
        check_conservative(self.force, states[:, 0])

    def with_damping(self, damping: float) -> Reversible:
        return replace(self, friction=damping / self.dt)
