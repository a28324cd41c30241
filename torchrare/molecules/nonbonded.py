"""Coulomb and Lennard-Jones terms between all pairs of atoms, without a cut-off."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.molecules.openmm_access import plain
from torchrare.molecules.tables import Tables, dot, pick

COULOMB = 138.93545764438198  # 1 / (4 pi epsilon_0), in kJ nm / (mol e^2).


class Nonbonded:
    """E = sum over pairs of qi qj / (4 pi eps0 r) + 4 epsilon ((sigma/r)^12 - (sigma/r)^6).

    Pairs follow the Lorentz-Berthelot rules, unless the `NonbondedForce` lists an exception.
    """

    def __init__(self, force: Any) -> None:
        particles, exceptions = _parameters(force)
        charge, sigma, epsilon = particles.T
        table = np.stack(
            [
                np.outer(charge, charge),
                (sigma[:, None] + sigma) / 2,
                np.sqrt(np.outer(epsilon, epsilon)),
            ]
        )
        i, j = exceptions[:, :2].astype(np.int64).T
        table[:, i, j] = table[:, j, i] = exceptions[:, 2:].T
        first, second = np.nonzero(np.triu((table[0] != 0) | (table[2] != 0), 1))
        charges, sigmas, depths = table[:, first, second, None]
        repulsion, dispersion = 4 * depths * sigmas**12, 4 * depths * sigmas**6
        self._tables = Tables(
            first=first,
            second=second,
            charges=COULOMB * charges,
            repulsion=repulsion,
            dispersion=dispersion,
            repulsion_slope=12 * repulsion,
            dispersion_slope=6 * dispersion,
        )

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""
        t = self._tables.like(x)
        apart = pick(x, t.first) - pick(x, t.second)
        inverse = torch.rsqrt(dot(apart, apart))
        sixth = (inverse * inverse) ** 3
        return ((t.repulsion * sixth - t.dispersion) * sixth + t.charges * inverse).sum(0)

    def add_force(self, x: Tensor, force: Tensor) -> Tensor:
        """`force` plus that of the pairs. They dominate the cost, so autograd is not used."""
        t = self._tables.like(x)
        apart = pick(x, t.first) - pick(x, t.second)
        inverse = torch.rsqrt(dot(apart, apart))
        second = inverse * inverse
        sixth = second * second * second
        virial = (t.repulsion_slope * sixth - t.dispersion_slope) * sixth + t.charges * inverse
        push = apart * (virial * second)[:, None]
        return force.index_add(0, t.first, push).index_add(0, t.second, push, alpha=-1)


def _parameters(force: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rows (q, sigma, epsilon) and (i, j, qq, sigma, epsilon), at the default global values."""
    particles = np.array(
        [plain(force.getParticleParameters(i)) for i in range(force.getNumParticles())]
    )
    exceptions = np.array(
        [plain(force.getExceptionParameters(i)) for i in range(force.getNumExceptions())]
    ).reshape(-1, 5)
    defaults = {
        force.getGlobalParameterName(i): force.getGlobalParameterDefaultValue(i)
        for i in range(force.getNumGlobalParameters())
    }
    for i in range(force.getNumParticleParameterOffsets()):
        name, row, *scales = force.getParticleParameterOffset(i)
        particles[row] += defaults[name] * np.array(scales)
    for i in range(force.getNumExceptionParameterOffsets()):
        name, row, *scales = force.getExceptionParameterOffset(i)
        exceptions[row, 2:] += defaults[name] * np.array(scales)
    return particles, exceptions
