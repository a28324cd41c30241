"""The generalised Born solvent of Onufriev, Bashford and Case (Proteins 55, 383, 2004)."""

import math
import re
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.molecules.box import Box
from torchrare.molecules.nonbonded import COULOMB
from torchrare.molecules.openmm_access import need, plain
from torchrare.molecules.pairs import Pairs, Reach, Values
from torchrare.molecules.tables import Tables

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
        reach: The cut-off and the box. With a cut-off, 1/f of a pair is less 1/cutoff.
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
    reach: Reach = field(default_factory=Reach)

    def __post_init__(self) -> None:
        self._pairs = Pairs(len(self.charge), self.reach)
        self._tables = Tables(
            core=self.radius[:, None] - _OFFSET,
            screen=self.screen[:, None],
            radius=self.radius[:, None],
            surface=self.tension * (self.radius[:, None] + _PROBE) ** 2,
            charge=math.sqrt(self.coulomb) * self.charge[:, None],
            self_charges=-self.coulomb / 2 * self.charge[:, None] ** 2,
        )

    def energy(self, x: Tensor, for_force: bool = False) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,).

        `for_force` makes the gradient cheaper, and second derivatives wrong.
        """
        t = self._tables.like(x)
        covered = self._pairs.per_atom(
            x, partial(self._covered, for_force), {"core": t.core, "screen": t.screen}
        )
        psi, (alpha, beta, gamma) = 0.5 * t.core * covered, self.rescaling
        inverse = 1 / t.core - torch.tanh(psi * (alpha + psi * (gamma * psi - beta))) / t.radius
        atoms = t.self_charges * self._screened(inverse)
        atoms = atoms + t.surface * ((t.radius * inverse) ** 2) ** 3
        values = {"charge": t.charge, "born": inverse.reciprocal(), "inverse_born": inverse}
        return atoms.sum(0) + self._pairs.total(x, self._pair_energy, values)

    def _screened(self, inverse: Tensor) -> Tensor:
        if self.kappa == 0:
            return (1 / self.solute - 1 / self.solvent) * inverse
        return (1 / self.solute - torch.exp(-self.kappa / inverse) / self.solvent) * inverse

    def _pair_energy(self, squared: Tensor, one: Values, other: Values) -> Tensor:
        overlap = squared * one["inverse_born"] * other["inverse_born"]
        inverse = torch.rsqrt(squared + one["born"] * other["born"] * torch.exp(-0.25 * overlap))
        if self.reach.cutoff is not None:  # Only the built-in form comes here, and it has no salt.
            inverse = inverse - 1 / self.reach.cutoff
        return -one["charge"] * other["charge"] * self._screened(inverse)

    def _covered(self, for_force: bool, squared: Tensor, own: Values, other: Values) -> Tensor:
        """Twice the integral of 1 / (4 pi r^4) over the other atom, outside the own core."""
        core, screen = own["core"], other["screen"]
        inverse = torch.rsqrt(squared)
        r = squared * inverse
        # The integral runs from 1/near to 1/far; it is 0 when they meet.
        # It is stationary in both limits, so that a force can hold them still.
        held = r.detach() if for_force else r
        outer, inner = (
            torch.maximum(held + screen, core),
            torch.maximum((held - screen).abs(), core),
        )
        both = (outer * inner).reciprocal()
        near, far = both * outer, both * inner
        lens = 0.25 * (r - screen**2 * inverse) * (far * far - near * near)
        terms = near - far + lens - 0.5 * inverse * torch.log(outer * near)
        if self.screen.max() <= self.radius.min() - _OFFSET:
            return terms
        # Within the other atom, it is stationary only with the correction.
        if self.engulfing:
            return terms + torch.where(screen - held > core, 2 / core - 2 * near, 0)
        if for_force:
            return terms + torch.where(screen - held > core, 2 * near * near * (r - held), 0)
        return terms


def from_builtin(force: Any, box: Box | None) -> ImplicitSolvent:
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
        reach=Reach.of(force, box),
    )


def from_custom(force: Any) -> ImplicitSolvent | None:
    """The model in a `CustomGBForce`, if its formulas are exactly those of OpenMM's OBC1 or OBC2.

    The files implicit/obc1.xml and implicit/obc2.xml, and Amber files with salt, give this form.
    """
    if force.getNonbondedMethod() != force.NoCutoff:
        return None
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
