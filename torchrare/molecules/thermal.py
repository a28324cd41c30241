"""What the two molecular dynamics share: a temperature, and starting states drawn at it."""

import hashlib
import inspect
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from scipy import special
from torch import Tensor

from torchrare import checks as check
from torchrare import policy
from torchrare.errors import Caveat, TorchrareError
from torchrare.molecules.features import Conformation, InternalCoordinates
from torchrare.molecules.frames import read_frames
from torchrare.molecules.molecule import Molecule, check_molecule
from torchrare.molecules.openmm_access import BOLTZMANN, in_unit, need, positive
from torchrare.molecules.tables import Tables
from torchrare.problems import Dynamics, StateFunction
from torchrare.results.caveats import warn

_REST_SHARE = 0.05


class ThermalDynamics(Dynamics):
    """A dynamics of a molecule in a heat bath. `state[:, 0]` is q and `state[:, 1]` is p.

    Attributes:
        molecule: A copy of the molecule, as it was when the dynamics was made.
        temperature, beta: In K, and 1/kT in mol/kJ.
        state_shape, box_rows: The shape of one state, and how many of its last rows are the box.
        degrees_of_freedom: Those left by frozen atoms, constraints and a `CMMotionRemover`.
        time_unit: The unit of `dt`, and so of durations and transition times.
    """

    time_unit = "ps"
    has_momenta = True

    _made_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> "ThermalDynamics":
        dynamics = super().__new__(cls)
        dynamics._made_with = arguments, keywords  # For `rebuilt`, whatever a subclass takes.
        return dynamics

    def __init__(self, molecule: Molecule, temperature: Any, extra_rows: int = 0) -> None:
        check_molecule(molecule)
        self._source = molecule.system
        self._source_digest = _digest(molecule.system)
        self.molecule = molecule = molecule.snapshot()
        self.temperature = positive("temperature", temperature, "K")
        self.beta = 1 / (BOLTZMANN * self.temperature)
        self.state_shape = (2, molecule.atoms + extra_rows, 3)
        self.box_rows = extra_rows
        remover = need("openmm").CMMotionRemover
        self._removes_drift = any(isinstance(f, remover) for f in molecule.system.getForces())
        moving = molecule.masses > 0
        self._inverse_mass = torch.where(moving, 1 / molecule.masses, 0).numpy()
        self._masses = Tables(inverse=self._inverse_mass[:, None])
        self.degrees_of_freedom = dof = _freedom(molecule, self._removes_drift)
        self._cold = self.temperature * float(special.chdtri(dof, 1 - _REST_SHARE)) / dof
        if dof > policy.MOST_FREEDOM_FOR_REST:
            self.at_rest = None  # type: ignore[method-assign,assignment]

    def at_rest(self, states: Tensor) -> Tensor:
        """Whether the kinetic energy is in its lowest 5%: the core for `transition_time`."""
        return self.kinetic_temperature(states) < self._cold

    @cached_property
    def features(self) -> StateFunction | None:  # type: ignore[override]
        """What `learn_committor` feeds its network by default, if the solute has a geometry."""
        try:
            return InternalCoordinates(self.molecule)
        except TorchrareError:
            return None

    @cached_property
    def position_features(self) -> StateFunction | None:
        """The dihedrals along heavy atoms and polar hydrogens, if the solute has a geometry."""
        try:
            return Conformation(self.molecule)
        except TorchrareError:
            return None

    def read_frames(self, source: Any) -> Tensor:
        """`molecules.read_frames`, with the rows of this dynamics' positions."""
        frames = read_frames(self.molecule, source)
        positions, boxes = self.molecule.split(frames)
        if self.box_rows and boxes is not None:
            return torch.cat([positions, boxes], 1)
        if frames.shape != positions.shape:
            raise TorchrareError(
                "The trajectory's box is not the molecule's, which this dynamics keeps. Use a "
                "problem with OpenMMDynamics, or its sets alone and molecules.read_frames."
            )
        return positions

    def state(
        self, positions: Any = None, *, seed: int = 0, dtype: torch.dtype | None = None
    ) -> Tensor:
        """One state that meets the constraints, with momenta drawn at the temperature.

        Args:
            positions: (atoms, 3). By default, the molecule's own.
            seed: The seed of the momenta.
            dtype: The precision in which the dynamics will run. By default, torch's.
        """
        generator = torch.Generator("cpu").manual_seed(check.count("seed", seed, least=0))
        return self.sampler(positions, dtype=dtype)(1, generator)[0]

    def sampler(
        self, positions: Any = None, *, dtype: torch.dtype | None = None
    ) -> Callable[[int, torch.Generator], Tensor]:
        """A `start` that gives every replica the same positions and its own momenta."""
        self._warn_if_stale()
        molecule = self.molecule
        q = molecule.positions if positions is None else molecule.as_positions(positions)
        spread = (molecule.masses[:, None] / self.beta).sqrt()

        def sample(n: int, generator: torch.Generator) -> Tensor:
            noise = torch.randn(
                (n, *q.shape), generator=generator, dtype=torch.float64, device=generator.device
            )
            p = spread * noise.cpu()
            if self._removes_drift:
                p = p - molecule.masses[:, None] * p.sum(1, keepdim=True) / molecule.masses.sum()
            return self._constrained(q, p).to(dtype or torch.get_default_dtype())

        vars(sample)["thermal_start"] = {"positions": q, "dtype": dtype}  # For `rebuilt`.
        return sample

    def arguments(self) -> dict[str, Any]:
        """What this dynamics was made with, defaults included, and `dt` as a number in ps."""
        given = inspect.signature(type(self).__init__).bind(
            self, *self._made_with[0], **self._made_with[1]
        )
        given.apply_defaults()
        _, *named = given.arguments.items()
        return {name: in_unit(name, v, "ps") if name == "dt" else v for name, v in named}

    def rebuilt(self, start: Any, **changes: Any) -> tuple[Dynamics, Any]:
        """This dynamics with other arguments, and `start` at its temperature if it is a sampler."""
        molecule = self.molecule.snapshot()
        for force in molecule.system.getForces():
            if "temperature" in changes and hasattr(force, "setDefaultTemperature"):
                force.setDefaultTemperature(changes["temperature"])
        arguments: dict[str, Any] = self.arguments() | {"molecule": molecule} | changes
        other = type(self)(**arguments)
        thermal = getattr(start, "thermal_start", None)
        return other, start if thermal is None else other.sampler(**thermal)

    def kinetic_temperature(self, states: Tensor) -> Tensor:
        """Twice the kinetic energy per degree of freedom, in K, (n,)."""
        self._check_shape(tuple(states.shape[1:]))
        momenta = states[:, 1, : self.molecule.atoms]
        twice = (momenta**2 * self._masses.like(states).inverse).sum((1, 2))
        return twice / (BOLTZMANN * self.degrees_of_freedom)

    @abstractmethod
    def _constrained(self, q: Tensor, p: Tensor) -> Tensor:
        """States that meet the constraints, from positions, (atoms, 3), and (n, atoms, 3)."""

    def _warn_if_stale(self) -> None:
        if _digest(self._source) != self._source_digest:
            warn(
                Caveat(
                    "system-changed",
                    "The System has changed since this dynamics was made, which goes on with the "
                    "masses and forces that it copied then. Make a new dynamics to use the change.",
                )
            )

    def _check_shape(self, state_shape: tuple[int, ...]) -> None:
        if tuple(state_shape) != self.state_shape:
            raise TorchrareError(
                f"A state of this dynamics has shape {self.state_shape}, but this one has shape "
                f"{tuple(state_shape)}. Make it with dynamics.state(positions)."
            )


def _freedom(molecule: Molecule, removes_drift: bool) -> int:
    """The degrees of freedom. A constraint between two frozen atoms takes none."""
    system, moving = molecule.system, (molecule.masses > 0).tolist()
    if not any(moving):
        raise TorchrareError("Every atom has mass 0, so nothing can move. Give some atoms a mass.")
    pairs = (system.getConstraintParameters(i)[:2] for i in range(system.getNumConstraints()))
    held = sum(moving[i] or moving[j] for i, j in pairs)
    if removes_drift and not all(free or system.isVirtualSite(i) for i, free in enumerate(moving)):
        warn(
            Caveat(
                "pinned-centre-of-mass",
                "The System has frozen atoms and a CMMotionRemover, which holds the centre of mass "
                "of the other atoms still, so that they miss Boltzmann's law. Load it with "
                "removeCMMotion=False, or remove that force.",
            )
        )
    return max(1, 3 * sum(moving) - held - 3 * removes_drift)


def _digest(system: Any) -> bytes:
    return hashlib.sha256(need("openmm").XmlSerializer.serialize(system).encode()).digest()
