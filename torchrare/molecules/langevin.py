"""Langevin dynamics of a batch of molecules, with masses and constraints."""

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.dynamics.forces import force_at
from torchrare.dynamics.reversible import Reversible
from torchrare.errors import NoEquilibrium, TorchrareError
from torchrare.molecules.constraints import Constraints, Projector, settled
from torchrare.molecules.energy import Potential
from torchrare.molecules.external import ExternalPotential
from torchrare.molecules.force_sources import chosen_potential
from torchrare.molecules.molecule import Molecule
from torchrare.molecules.openmm_access import plain, positive
from torchrare.molecules.tables import Tables
from torchrare.molecules.terms import USE_OPENMM
from torchrare.molecules.thermal import ThermalDynamics
from torchrare.problems import StateFunction

_MOST_SWEEPS = 30
_HOTTEST = 600.0  # In K. Above it, peptide bonds begin to turn within a search.
_HIGHEST_BARRIER = 50  # In kT.


class Langevin(ThermalDynamics, Reversible):  # type: ignore[override]
    """The leapfrog "middle" scheme of Zhang et al. (2019), as in OpenMM's LangevinMiddleIntegrator.

        v <- v + dt F(q)/m, less its part along the constraints
        v' = a v + sqrt((1 - a^2) kT/m) G, with a = exp(-friction dt)
        q <- q + dt (v + v')/2, then constrained, and v' takes the correction divided by dt

    A state has shape (2, atoms, 3): positions in nm, and momenta in dalton nm/ps, half a step
    behind. If the System has a `CMMotionRemover`, each step first removes the total momentum.
    A periodic molecule keeps its box, and its atoms are never wrapped into it.

    Args:
        molecule: Its System gives the masses, the constraints and the force field.
        temperature: In K.
        dt: The time step, in ps.
        friction: In 1/ps.
        potential: An energy to use instead of the force field, such as a learned one: any
            function or `nn.Module` from (n, atoms, 3) in nm to (n,) in kJ/mol.
        calculator: The same from other code, in Å and eV: an ASE calculator, which is copied for
            each evaluation; a function that makes one; or an `nn.Module` in the style of torch-sim.
            By default, the one that was attached to the `Atoms` of `from_ase`.
        workers: The processes that share an ASE calculator's work. They do not change a result.
        batch: The most replicas in one call of such a module. By default, 1,024 atoms on the CPU,
            and as many as fit on a GPU.
        constraint_tolerance: The relative error allowed in constrained lengths. It fixes the
            number of sweeps of the solver, from trial steps at four times the temperature.
    """

    def __init__(
        self,
        molecule: Molecule,
        temperature: Any = 300.0,
        *,
        dt: Any = 0.002,
        friction: Any = 1.0,
        potential: StateFunction | None = None,
        calculator: Any = None,
        workers: int = 1,
        batch: int | None = None,
        constraint_tolerance: float = 1e-6,
    ) -> None:
        super().__init__(molecule, temperature)
        self.dt = positive("dt", dt, "ps")
        self.heat_limit = max(1.0, _HOTTEST / self.temperature)
        tolerance = check.positive("constraint_tolerance", constraint_tolerance)
        potential = chosen_potential(self.molecule, potential, calculator, workers, batch)
        _check_replaceable(molecule.system, potential)
        self.potential = Potential(molecule) if potential is None else potential
        own = self.potential
        self._force = own.force if isinstance(own, Potential | ExternalPotential) else None
        if isinstance(own, ExternalPotential):
            self.black_box, self.black_box_rows = True, own.rows

        self._set_friction(positive("friction", friction, "1/ps"))
        inverse_mass = self._inverse_mass
        system = molecule.system
        rows = [plain(system.getConstraintParameters(i)) for i in range(system.getNumConstraints())]
        rows = [row for row in rows if inverse_mass[row[0]] or inverse_mass[row[1]]]
        self._constraints = Constraints(rows, inverse_mass) if rows else None
        self._sweeps = self._sweeps_for(tolerance)

    def plotted_energy(self) -> StateFunction | None:
        return None if self.black_box else lambda states: self.potential(states[:, 0])

    @cached_property
    def features(self) -> StateFunction | None:  # type: ignore[override]
        """Internal coordinates and, under a force field, the total energy in units of kT.

        At low friction the energy is the slowest variable: a molecule heats up before it flips.
        """
        coordinates, potential = super().features, self.potential
        if coordinates is None or not isinstance(potential, Potential):
            return coordinates
        origin = self.beta * float(potential(self.molecule.positions[None]))
        half = self.degrees_of_freedom / 2

        def with_energy(states: Tensor) -> Tensor:
            kinetic = half / self.temperature * self.kinetic_temperature(states)
            energy = self.beta * potential(states[:, 0]) + kinetic - origin
            # A collision in an overheated run must not set the scale of this input.
            bounded = energy.clamp(max=2 * half + _HIGHEST_BARRIER)
            return torch.cat([coordinates(states), bounded[:, None]], 1)

        return with_energy

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        self._check_shape(state_shape)
        self._warn_if_stale()
        return state_shape[1:]

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        t = self._tables.like(state)
        q, p = state.permute(1, 2, 3, 0).contiguous().unbind(0)
        if self._removes_drift:
            p = p - t.share * p.sum(0)
        if self._force is None:  # The user's own code may need contiguous memory.
            force = force_at(state[:, 0].contiguous(), self.potential, None)
        else:
            force = self._force(q.permute(2, 0, 1))
        v = (p + self.dt * force.permute(1, 2, 0)) * t.inverse_mass
        projector = self._constraints and Projector(self._constraints, q)
        if projector:
            v = projector.velocities(v)
        heated = self._decay * v + t.spread * noise.permute(1, 2, 0)
        move = self.dt / 2 * (v + heated)
        if projector:
            free, move = move, projector.displacements(move, self._sweeps)
            heated = heated + (move - free) * (1 / self.dt)
        return torch.stack([q + move, t.mass * heated]).permute(3, 0, 1, 2).contiguous()

    def reverse(self, states: Tensor) -> Tensor:
        """The momenta are half a step behind, so their reverse is -(p + dt F)."""
        q, p = states[:, 0].contiguous(), states[:, 1]
        force = force_at(q, self.potential, None) if self._force is None else self._force(q)
        return torch.stack([q, -(p + self.dt * force)], 1)

    def with_damping(self, damping: float) -> "Langevin":
        other = copy.copy(self)
        other._set_friction(damping / self.dt)
        return other

    def check_equilibrium(self, states: Tensor) -> None:
        if isinstance(self.potential, ExternalPotential) and not self.potential.is_conservative:
            raise NoEquilibrium(
                "The calculator's forces are not the gradient of its energy, so there is no "
                "Boltzmann law. Use transition_time."
            )

    def _set_friction(self, friction: float) -> None:
        self.friction = friction
        mass, inverse_mass = self.molecule.masses, self._inverse_mass
        self._decay = math.exp(-self.friction * self.dt)
        kick = -math.expm1(-2 * self.friction * self.dt) / self.beta
        self._tables = Tables(
            mass=mass.numpy()[:, None, None],
            share=(mass / mass.sum()).numpy()[:, None, None],
            inverse_mass=inverse_mass[:, None, None],
            spread=(kick * inverse_mass[:, None, None]) ** 0.5,
        )

    def _constrained(self, q: Tensor, p: Tensor) -> Tensor:
        if self._constraints is not None:
            t = self._tables.like(q)
            x = self._settled(q)
            v = Projector(self._constraints, x).velocities(p.permute(1, 2, 0) * t.inverse_mass)
            q, p = x[..., 0], (t.mass * v).permute(2, 0, 1)
        return torch.stack([q.expand_as(p), p], 1)

    def _settled(self, q: Tensor) -> Tensor:
        """The positions, moved onto the constraints, as (atoms, 3, 1)."""
        assert self._constraints is not None
        x = settled(self._constraints, q[..., None])
        if not self._constraints.error(x) < 1e-9 or float((x[..., 0] - q).abs().max()) > 0.1:
            raise TorchrareError(
                "The constraints cannot be met near these positions: a constrained length is off "
                f"by {100 * self._constraints.error(q[..., None]):.3g}%. Check that the positions "
                "are in nm and belong to this System, and that no constraint is redundant."
            )
        return x

    def _sweeps_for(self, tolerance: float) -> int:
        if self._constraints is None:
            return 0
        x = self._settled(self.molecule.positions)
        t, projector = self._tables.like(x), Projector(self._constraints, x)
        generator = torch.Generator("cpu").manual_seed(0)
        noise = torch.randn((2, len(x), 3, 64), generator=generator, dtype=x.dtype, device="cpu")
        v = projector.velocities(2 * (t.inverse_mass / self.beta).sqrt() * noise[0])
        move = self.dt * (v + t.spread * noise[1])
        for sweeps in range(1, _MOST_SWEEPS + 1):
            move = projector.displacements(move, 1)
            if self._constraints.error(x + move) < tolerance:
                return sweeps
        raise TorchrareError(
            f"The constraints do not converge to {tolerance:g} with dt = {self.dt:g} ps at "
            f"{self.temperature:g} K. Use a shorter step (2 fs is dt=0.002), and check that no "
            "constraint is redundant."
        )


def _check_replaceable(system: Any, potential: StateFunction | None) -> None:
    """Another potential stands in for the energy, but not for what else a System may do."""
    kinds = {type(force).__name__ for force in system.getForces()}
    if potential is None:
        if not kinds - {"CMMotionRemover"}:
            raise TorchrareError(
                "The System has no forces. Give a force field, potential= or calculator=."
            )
        return
    check.function("potential", potential)
    refused = sorted(kind for kind in kinds if "Barostat" in kind or "Thermostat" in kind)
    is_placed = isinstance(potential, ExternalPotential) and potential.places_virtual_sites
    if not is_placed and any(system.isVirtualSite(i) for i in range(system.getNumParticles())):
        refused.append("virtual sites")
    if refused:
        raise TorchrareError(f"Langevin does not support {', '.join(refused)}. {USE_OPENMM}")
