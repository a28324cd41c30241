"""Any OpenMM system as a dynamics: solvated, periodic, or with forces that torchrare lacks."""

import copy
import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import NoEquilibrium, TorchrareError
from torchrare.molecules.langevin import Langevin
from torchrare.molecules.molecule import Molecule, check_molecule, new_context
from torchrare.molecules.openmm_access import check_has_forces, need, plain, positive, turn
from torchrare.molecules.stepwise import ContextPotential, Stepwise
from torchrare.molecules.thermal import ThermalDynamics
from torchrare.problems import Dynamics


class OpenMMDynamics(ThermalDynamics):
    """One step of this chain is `stride` steps of OpenMM's LangevinMiddleIntegrator.

    The sets and xi are read once per step of the chain, and `dt` on this object is the time
    between two readings. Replicas take turns on one Context. A state has shape (2, atoms, 3), as
    for `Langevin`. A periodic system has three more rows, and `state[:, 0, -3:]` is its box.

    `free_energy` and `reactive_flux` take only the forces from OpenMM, and read the sets after
    every time step, whatever `stride` is. They need a fixed box.

    A replica is restored from its positions, momenta and box, never from an OpenMM checkpoint,
    which would also restore the random stream and keep clones together.

    Args:
        molecule: Its System is copied. It may hold any force, and a barostat.
        temperature: In K.
        dt: OpenMM's time step, in ps.
        friction: In 1/ps.
        stride: OpenMM's steps between two readings.
        platform: The name of an OpenMM platform. By default, "Reference" up to 200 atoms, and
            OpenMM's own choice above.
        properties: The properties of the named platform, such as {"Threads": "1"}.
        reseed: Whether to rebuild the Context for each step, with seeds taken from `noise`, so
            that `seed=` fixes the result. Otherwise OpenMM's stream runs on from replica to
            replica, which is as correct and is faster, but never repeats. By default it is on
            for the Reference and CPU platforms; on a GPU, rebuilding recompiles the kernels.
    """

    black_box = True

    def __init__(
        self,
        molecule: Molecule,
        temperature: Any = 300.0,
        *,
        dt: Any = 0.002,
        friction: Any = 1.0,
        stride: int = 50,
        platform: str | None = None,
        properties: Mapping[str, str] | None = None,
        reseed: bool | None = None,
    ) -> None:
        check_molecule(molecule)
        check_has_forces(molecule, "OpenMMDynamics")
        super().__init__(molecule, temperature, extra_rows=0 if molecule.box is None else 3)
        self.stride = check.count("stride", stride)
        self.friction = positive("friction", friction, "1/ps")
        time_step = positive("dt", dt, "ps")
        self.dt = self.stride * time_step
        if self.friction * self.dt >= 1:  # Momenta are forgotten between two readings.
            self.at_rest = None  # type: ignore[method-assign,assignment]
        if properties and platform is None:
            raise TorchrareError("properties belong to a platform. Give platform= too.")
        system = copy.deepcopy(self.molecule.system)
        self._check_forces(system)
        integrator = need("openmm").LangevinMiddleIntegrator(
            self.temperature, self.friction, time_step
        )
        self._seeded = [
            part
            for part in (integrator, *system.getForces())
            if hasattr(part, "setRandomNumberSeed")
        ]
        for part in self._seeded:
            part.setRandomNumberSeed(0)  # OpenMM then draws its own.
        with turn("set up this system"):
            self._context = new_context(system, integrator, platform, properties)
        self.platform: str = self._context.getPlatform().getName()
        self.reseed = self.platform in ("Reference", "CPU") if reseed is None else bool(reseed)
        self._properties = dict(properties or {})
        self._mass = molecule.masses.numpy()[:, None]

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        self._check_shape(state_shape)
        return (2,)

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        self._check_shape(tuple(state.shape[1:]))
        states = state.detach().to("cpu", torch.float64, copy=True).numpy()
        for one, draws in zip(states, noise.detach().cpu().numpy(), strict=True):
            with turn("advance a replica"):
                if self.reseed:
                    self._reseed(draws)
                self._restore(one)
                self._context.getIntegrator().step(self.stride)
                self._read_into(one)
        return torch.from_numpy(states).to(state)

    def reversible_form(self) -> Dynamics:
        return self._stepwise if type(self).step is OpenMMDynamics.step else self

    @cached_property
    def _stepwise(self) -> Stepwise:
        system, dt = copy.deepcopy(self._context.getSystem()), self.dt / self.stride
        for kind in (type(force).__name__ for force in system.getForces()):
            if "Barostat" in kind or "Thermostat" in kind:
                raise NoEquilibrium(
                    f"the System's {kind} makes moves that a bias cannot join (remove it, and "
                    "start from a box at the mean volume)"
                )
        with turn("set up this system"):
            integrator = need("openmm").VerletIntegrator(dt)
            context = new_context(system, integrator, self.platform, self._properties)
        potential = ContextPotential(self.molecule, context)
        try:
            scheme = Langevin(
                self.molecule, self.temperature, dt=dt, friction=self.friction, potential=potential
            )
        except TorchrareError as error:
            raise NoEquilibrium(f"it cannot be taken one step at a time ({error})") from error
        return Stepwise(scheme, potential)

    def _reseed(self, draws: np.ndarray) -> None:
        """OpenMM reads seeds only when it builds a Context. They have 31 bits, and 0 is taken."""
        words = hashlib.shake_128(draws.tobytes()).digest(4 * len(self._seeded))
        for part, word in zip(self._seeded, np.frombuffer(words, "<u4").tolist(), strict=True):
            part.setRandomNumberSeed(1 + word % (2**31 - 1))
        self._context.reinitialize()

    def _restore(self, state: np.ndarray) -> None:
        atoms = self.molecule.atoms
        if self.molecule.box is not None:
            self._context.setPeriodicBoxVectors(*state[0, atoms:])
        self._context.setPositions(state[0, :atoms])
        self._context.computeVirtualSites()
        self._context.setVelocities(state[1, :atoms] * self._inverse_mass[:, None])

    def _read_into(self, state: np.ndarray) -> None:
        atoms = self.molecule.atoms
        reached = self._context.getState(getPositions=True, getVelocities=True)
        state[0, :atoms] = plain(reached.getPositions(asNumpy=True))
        state[1, :atoms] = plain(reached.getVelocities(asNumpy=True)) * self._mass
        if self.molecule.box is not None:
            state[0, atoms:] = plain(reached.getPeriodicBoxVectors(asNumpy=True))

    def _constrained(self, q: Tensor, p: Tensor) -> Tensor:
        atoms, states = self.molecule.atoms, np.zeros((len(p), *self.state_shape))
        states[:, 0, :atoms], states[:, 1, :atoms] = q.numpy(), p.numpy()
        if self.molecule.box is not None:
            states[:, 0, atoms:] = self.molecule.box.numpy()
        for one in states:
            with turn("constrain the start"):
                self._restore(one)
                self._context.applyConstraints(1e-8)
                self._context.applyVelocityConstraints(1e-8)
                self._read_into(one)
        return torch.from_numpy(states)

    def _check_forces(self, system: Any) -> None:
        """Refuse what would make the chain sample something other than what the user means."""
        for force in system.getForces():
            kind = type(force).__name__
            if kind == "DrudeForce":
                raise TorchrareError(
                    "DrudeForce needs a second, cold thermostat, which OpenMMDynamics lacks."
                )
            if hasattr(force, "getDefaultTemperature"):
                own = plain(force.getDefaultTemperature())
                if abs(own - self.temperature) > 1e-6 * own:
                    raise TorchrareError(
                        f"The System's {kind} is set to {own:g} K, but temperature is "
                        f"{self.temperature:g} K. Make them equal."
                    )
            # A barostat counts steps, and its count is no part of a state.
            period = force.getFrequency() if "Barostat" in kind else 0
            if period and self.stride % period:
                raise TorchrareError(
                    f"The System's {kind} acts every {period} steps, so stride must be a multiple "
                    f"of {period}, but it is {self.stride}."
                )
