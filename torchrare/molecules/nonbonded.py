"""Coulomb and Lennard-Jones terms between pairs of atoms."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules import long_range
from torchrare.molecules.box import Box, nearest
from torchrare.molecules.openmm_access import check_atoms, global_parameters, plain
from torchrare.molecules.pairs import Pairs, Reach, Values
from torchrare.molecules.tables import Tables, dot, pick

COULOMB = 138.93545764438198  # 1 / (4 pi epsilon_0), in kJ nm / (mol e^2).


class Nonbonded:
    """E = sum over pairs of qi qj / (4 pi eps0 r) + 4 epsilon ((sigma/r)^12 - (sigma/r)^6).

    Pairs follow the Lorentz-Berthelot rules, unless the `NonbondedForce` lists an exception. With
    a cut-off, 1/r becomes the reaction field 1/r + k r^2 - c, and a switch fades the
    Lennard-Jones part alone. Exceptions know of neither, and have no cut-off.
    """

    def __init__(self, force: Any, box: Box | None) -> None:
        particles, exceptions = _parameters(force)
        charge, sigma, epsilon = particles.T
        self._reach = reach = Reach.of(force, box)
        self._pairs = Pairs(len(charge), reach, exceptions[:, :2])
        self._charged = bool(charge.any())
        spheres = {"radius": sigma[:, None] / 2, "strength": 2 * np.sqrt(epsilon[:, None])}
        self._atoms = Tables(spheres, charge=math.sqrt(COULOMB) * charge[:, None])
        self._field = self._shift = self._tail = 0.0
        if reach.cutoff is not None:
            dielectric = force.getReactionFieldDielectric()
            self._field = (dielectric - 1) / (2 * dielectric + 1) / reach.cutoff**3
            self._shift = 1 / reach.cutoff + self._field * reach.cutoff**2
        if box is not None and force.getUseDispersionCorrection():
            self._tail = long_range.correction(_lennard_jones, spheres, reach, len(charge))
        acting = exceptions[(exceptions[:, 2] != 0) | (exceptions[:, 4] != 0)]
        their_box = box if force.getExceptionsUsePeriodicBoundaryConditions() else None
        self._exceptions = _Exceptions(acting, their_box) if len(acting) else None

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""
        energy = self._pairs.total(x, self._pair_energy, vars(self._atoms.like(x))) + self._tail
        return energy if self._exceptions is None else energy + self._exceptions.energy(x)

    def add_force(self, x: Tensor, force: Tensor) -> Tensor:
        """`force` plus that of the pairs. They dominate the cost, so autograd is not used."""
        force = self._pairs.add_force(x, force, self._push, vars(self._atoms.like(x)))
        return force if self._exceptions is None else self._exceptions.add_force(x, force)

    def _pair_energy(self, squared: Tensor, one: Values, other: Values) -> Tensor:
        inverse, energy = torch.rsqrt(squared), _lennard_jones(squared, one, other)
        if self._reach.switch is not None:
            energy = energy * self._reach.fading(squared * inverse)[0]
        if not self._charged:
            return energy
        if self._reach.cutoff is not None:
            inverse = inverse + (self._field * squared - self._shift)
        return energy + one["charge"] * other["charge"] * inverse

    def _push(self, squared: Tensor, one: Values, other: Values) -> Tensor:
        inverse = torch.rsqrt(squared)
        repulsion, dispersion = _mixed(one, other)
        second = inverse * inverse
        sixth = second * second * second
        virial = (12 * repulsion * sixth - 6 * dispersion) * sixth
        if self._reach.switch is not None:
            r = squared * inverse
            share, slope = self._reach.fading(r)
            virial = virial * share - (repulsion * sixth - dispersion) * sixth * slope * r
        if self._charged:
            screened = inverse - 2 * self._field * squared if self._field else inverse
            virial = virial + one["charge"] * other["charge"] * screened
        return virial * second


class _Exceptions:
    """Pairs with parameters of their own, from rows (i, j, qq, sigma, epsilon)."""

    def __init__(self, rows: np.ndarray, box: Box | None) -> None:
        charges, sigma, epsilon = rows[:, 2:].T[:, :, None]
        self._box = box
        self._tables = Tables(
            first=rows[:, 0].astype(np.int64),
            second=rows[:, 1].astype(np.int64),
            charges=COULOMB * charges,
            repulsion=4 * epsilon * sigma**12,
            dispersion=4 * epsilon * sigma**6,
            repulsion_slope=48 * epsilon * sigma**12,
            dispersion_slope=24 * epsilon * sigma**6,
        )

    def energy(self, x: Tensor) -> Tensor:
        t = self._tables.like(x)
        apart = nearest(pick(x, t.first) - pick(x, t.second), self._box)
        inverse = torch.rsqrt(dot(apart, apart))
        sixth = (inverse * inverse) ** 3
        return ((t.repulsion * sixth - t.dispersion) * sixth + t.charges * inverse).sum(0)

    def add_force(self, x: Tensor, force: Tensor) -> Tensor:
        t = self._tables.like(x)
        apart = nearest(pick(x, t.first) - pick(x, t.second), self._box)
        inverse = torch.rsqrt(dot(apart, apart))
        second = inverse * inverse
        sixth = second * second * second
        virial = (t.repulsion_slope * sixth - t.dispersion_slope) * sixth + t.charges * inverse
        push = apart * (virial * second)[:, None]
        return force.index_add(0, t.first, push).index_add(0, t.second, push, alpha=-1)


def _mixed(one: Values, other: Values) -> tuple[Tensor, Tensor]:
    """The coefficients of r^-12 and of -r^-6."""
    size = ((one["radius"] + other["radius"]) ** 2) ** 3
    dispersion = one["strength"] * other["strength"] * size
    return dispersion * size, dispersion


def _lennard_jones(squared: Tensor, one: Values, other: Values) -> Tensor:
    repulsion, dispersion = _mixed(one, other)
    sixth = (torch.rsqrt(squared) ** 2) ** 3
    return (repulsion * sixth - dispersion) * sixth


def _parameters(force: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rows (q, sigma, epsilon) and (i, j, qq, sigma, epsilon), at the default global values."""
    particles = np.array(
        [plain(force.getParticleParameters(i)) for i in range(force.getNumParticles())]
    )
    exceptions = np.array(
        [plain(force.getExceptionParameters(i)) for i in range(force.getNumExceptions())]
    ).reshape(-1, 5)
    check_atoms(force, exceptions[:, :2], len(particles))
    if len(np.unique(np.sort(exceptions[:, :2]), axis=0)) < len(exceptions):
        raise TorchrareError(
            "NonbondedForce has two exceptions for one pair of atoms. Give replace=True to "
            "addException."
        )
    defaults = global_parameters(force)
    for i in range(force.getNumParticleParameterOffsets()):
        name, row, *scales = force.getParticleParameterOffset(i)
        particles[row] += defaults[name] * np.array(scales)
    for i in range(force.getNumExceptionParameterOffsets()):
        name, row, *scales = force.getExceptionParameterOffset(i)
        exceptions[row, 2:] += defaults[name] * np.array(scales)
    if (particles[:, 2] < 0).any():
        raise TorchrareError("NonbondedForce has an atom with a negative epsilon. Make it 0.")
    return particles, exceptions
