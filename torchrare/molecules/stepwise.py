"""An OpenMM system one time step at a time, as the equilibrium route needs it.

A bias acts between two steps, hot walkers need louder noise, and a reactive path must not slip
between two readings. So OpenMM gives only the forces, to the same scheme in `Langevin`.
"""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.dynamics.reversible import Reversible
from torchrare.errors import NoEquilibrium, TorchrareError
from torchrare.molecules.external import ExternalPotential
from torchrare.molecules.langevin import Langevin
from torchrare.molecules.molecule import Molecule
from torchrare.molecules.openmm_access import need, plain, turn


class ContextPotential(ExternalPotential):
    """The energy and forces of an OpenMM Context, in the molecule's box."""

    rows, places_virtual_sites = 1024, True

    def __init__(self, molecule: Molecule, context: Any) -> None:
        self._context = context
        if molecule.box is not None:
            context.setPeriodicBoxVectors(*molecule.box.numpy())
        self.sites = [i for i in range(molecule.atoms) if molecule.system.isVirtualSite(i)]

    def evaluate(self, positions: Tensor, energy: bool) -> Tensor:
        given = positions.to("cpu", torch.float64).contiguous().numpy()
        found = np.empty(len(given) if energy else given.shape)
        context, kind = self._context, need("openmm").State
        with turn("compute forces"):
            for row, q in enumerate(given):
                self._place(q)
                if energy:
                    found[row] = plain(context.getState(getEnergy=True).getPotentialEnergy())
                else:  # On a small system, the units of getForces cost more than the forces.
                    context.getState(getForces=True)._getVectorAsNumpy(kind.Forces, found[row])
        if not energy:
            found[:, self.sites] = 0  # They have been passed on to the atoms.
        return torch.from_numpy(found)

    def with_sites(self, positions: Tensor) -> Tensor:
        """The positions, with each virtual site where its atoms put it."""
        placed = positions.to("cpu", torch.float64, copy=True).contiguous().numpy()
        with turn("place the virtual sites"):
            for q in placed:
                self._place(q)
                q[:] = plain(self._context.getState(getPositions=True).getPositions(asNumpy=True))
        return torch.from_numpy(placed).to(positions)

    def _place(self, positions: np.ndarray) -> None:
        self._context.setPositions(positions)
        if self.sites:
            self._context.computeVirtualSites()


class Stepwise(Reversible):
    """`langevin`, with its forces from `potential`, on the states of `OpenMMDynamics`."""

    black_box, time_unit = True, "ps"

    def __init__(self, langevin: Langevin, potential: ContextPotential) -> None:
        self.langevin, self.potential, self.molecule = langevin, potential, langevin.molecule
        self.dt, self.beta, self.heat_limit = langevin.dt, langevin.beta, langevin.heat_limit
        self.position_features, self.black_box_rows = langevin.position_features, potential.rows
        self._atoms = self.molecule.atoms

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (self._atoms, 3)

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        moved = self.langevin.step(state[:, :, : self._atoms], noise)
        if sites := self.potential.sites:
            if state[:, 1, sites].nan_to_num(0).any():
                raise NoEquilibrium(
                    "The variable reads a virtual site, on which a bias cannot act. Use its atoms."
                )
            moved[:, 0] = self.potential.with_sites(moved[:, 0])
        return self._with_box(moved, state)

    def reverse(self, states: Tensor) -> Tensor:
        return self._with_box(self.langevin.reverse(states[:, :, : self._atoms]), states)

    def with_damping(self, damping: float) -> Reversible:
        other = copy.copy(self)
        other.langevin = self.langevin.with_damping(damping)
        return other

    def check_equilibrium(self, states: Tensor) -> None:
        boxes, own = self.molecule.split(states)[1], self.molecule.box
        if boxes is not None and not torch.allclose(boxes, own.to(boxes), rtol=0, atol=1e-5):
            raise TorchrareError(
                "The box of the start is not the molecule's, and the equilibrium route keeps one "
                "box. Make the dynamics from Molecule(system, positions, topology, box=that box)."
            )

    def _with_box(self, atoms: Tensor, states: Tensor) -> Tensor:
        return torch.cat([atoms, self.at_positions(states[:, 0, self._atoms :])], 2)
