"""The generalised Born solvent of Onufriev, Bashford and Case (Proteins 55, 383, 2004)."""

import math
import re
from dataclasses import KW_ONLY, dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.molecules.nonbonded import COULOMB
from torchrare.molecules.openmm_access import need, plain
from torchrare.molecules.tables import Tables, dot, pick

_OFFSET = 0.009  # Between an atom's radius and the one that the Born integral uses, in nm.
_PROBE = 0.14  # The radius of a water molecule, in nm.
_RESCALING = {"GBSAOBC1Force": (0.8, 0.0, 2.909125), "GBSAOBC2Force": (1.0, 0.8, 4.85)}


@dataclass(eq=False)
class ImplicitSolvent:
    """E = -1/2 sum_ij qi qj (1/solute - exp(-kappa f)/solvent) / (4 pi eps0 f) + a surface term.

    Here f^2 = r^2 + Bi Bj exp(-r^2 / (4 Bi Bj)), and B are the Born radii.

    Args:
        charge, radius, screen: For each atom, its charge, radius and scaled offset radius.
        solute, solvent: Dielectric constants.
        tension: 4 pi times the energy of the surface per unit area.
        kappa: The inverse Debye length.
        rescaling: The model's alpha, beta and gamma.
        coulomb: 1 / (4 pi eps0), which OpenMM's two forms of the model round differently.
        engulfing: Whether to correct for an atom that lies wholly inside another, as only
            OpenMM's built-in form does.
    """

    charge: np.ndarray
    radius: np.ndarray
    screen: np.ndarray
    _: KW_ONLY
    solute: float
    solvent: float
    tension: float
    kappa: float = 0.0
    rescaling: tuple[float, float, float] = _RESCALING["GBSAOBC2Force"]
    coulomb: float = COULOMB
    engulfing: bool = True

    def __post_init__(self) -> None:
        first, second = np.triu_indices(len(self.charge), 1)
        own, other = np.concatenate([first, second]), np.concatenate([second, first])
        core = (self.radius - _OFFSET)[:, None]
        self._tables = Tables(
            first=first,
            second=second,
            own=own,
            own_core=core[own],
            other_screen=self.screen[other, None],
            core=core,
            radius=self.radius[:, None],
            surface=self.tension * (self.radius[:, None] + _PROBE) ** 2,
            self_charges=-self.coulomb / 2 * self.charge[:, None] ** 2,
            pair_charges=-self.coulomb * (self.charge[first] * self.charge[second])[:, None],
        )

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""
        t = self._tables.like(x)
        apart = pick(x, t.first) - pick(x, t.second)
        squared = dot(apart, apart)
        inverse_born = self._inverse_born_radii(squared, x)
        born = inverse_born.reciprocal()
        sizes = pick(born, t.first) * pick(born, t.second)
        overlap = squared * pick(inverse_born, t.first) * pick(inverse_born, t.second)
        inverse_f = torch.rsqrt(squared + sizes * torch.exp(-0.25 * overlap))
        atoms = t.self_charges * self._screened(inverse_born)
        atoms = atoms + t.surface * ((t.radius * inverse_born) ** 2) ** 3
        return atoms.sum(0) + (t.pair_charges * self._screened(inverse_f)).sum(0)

    def _screened(self, inverse: Tensor) -> Tensor:
        if self.kappa == 0:
            return (1 / self.solute - 1 / self.solvent) * inverse
        return (1 / self.solute - torch.exp(-self.kappa / inverse) / self.solvent) * inverse

    def _inverse_born_radii(self, squared: Tensor, x: Tensor) -> Tensor:
        t = self._tables.like(x)
        inverse = torch.rsqrt(squared)
        r, inverse = torch.cat([squared * inverse] * 2), torch.cat([inverse] * 2)
        # The integral over the other atom runs from 1/near to 1/far; it is 0 when they meet.
        outer = torch.maximum(r + t.other_screen, t.own_core)
        near = torch.maximum((r - t.other_screen).abs(), t.own_core).reciprocal()
        far = outer.reciprocal()
        lens = 0.25 * (r - t.other_screen**2 * inverse) * (far * far - near * near)
        terms = near - far + lens - 0.5 * inverse * torch.log(outer * near)
        if self.engulfing:
            terms = terms + torch.where(
                t.other_screen - r > t.own_core, 2 / t.own_core - 2 * near, 0
            )
        psi = 0.5 * t.core * torch.zeros_like(x[:, 0]).index_add(0, t.own, terms)
        alpha, beta, gamma = self.rescaling
        return 1 / t.core - torch.tanh(psi * (alpha + psi * (gamma * psi - beta))) / t.radius


def from_builtin(force: Any) -> ImplicitSolvent:
    """The model that a `GBSAOBCForce` describes."""
    charge, radius, scale = _particles(force)
    screen = scale * (radius - _OFFSET)
    return ImplicitSolvent(
        charge,
        radius,
        screen,
        solute=force.getSoluteDielectric(),
        solvent=force.getSolventDielectric(),
        tension=4 * math.pi * plain(force.getSurfaceAreaEnergy()),
        engulfing=bool(screen.max() > radius.min() - _OFFSET),
    )


def from_custom(force: Any) -> ImplicitSolvent | None:
    """The model in a `CustomGBForce`, if its formulas are exactly those of OpenMM's OBC1 or OBC2.

    The files implicit/obc1.xml and implicit/obc2.xml, and Amber files with salt, give this form.
    """
    formulas = _formulas(force)
    number = r"([-+.\de]+)"
    found = re.search(
        f"solventDielectric={number}; soluteDielectric={number}; kappa={number}", str(formulas)
    )
    if found is None:
        return None
    solvent, solute, kappa = map(float, found.groups())
    models = need("openmm.app.internal.customgbforces")
    for name, surface in product(_RESCALING, ("ACE", None)):
        if _formulas(getattr(models, name)(solvent, solute, surface, None, kappa)) == formulas:
            charge, core, screen = _particles(force)
            return ImplicitSolvent(
                charge,
                core + _OFFSET,
                screen,
                solute=solute,
                solvent=solvent,
                tension=28.3919551 if surface else 0.0,
                kappa=kappa,
                rescaling=_RESCALING[name],
                coulomb=138.935485,
                engulfing=False,
            )
    return None


def _particles(force: Any) -> np.ndarray:
    rows = [plain(list(force.getParticleParameters(i))) for i in range(force.getNumParticles())]
    return np.array(rows).T


def _formulas(force: Any) -> list[Any]:
    return [
        *(force.getPerParticleParameterName(i) for i in range(force.getNumPerParticleParameters())),
        *(force.getComputedValueParameters(i) for i in range(force.getNumComputedValues())),
        *(force.getEnergyTermParameters(i) for i in range(force.getNumEnergyTerms())),
    ]
