"""Energies and forces that other code computes, which is neither traced nor differentiated."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchrare.errors import Caveat, TorchrareError
from torchrare.molecules.molecule import Molecule
from torchrare.results.caveats import warn

# In nm: off a minimum, where forces vanish; and far enough along them for a float32 energy.
_JOLT, _NUDGE = 0.004, 0.001
_SLACK, _OTHER_UNIT = 1.1, 3.0  # Factors between a force and the slope of its energy.
_ROUNDING = 0.1  # In kJ/(mol nm), or 1e-4 eV/Å: a smaller force may be nothing but rounding.


class ExternalPotential(ABC):
    """Call it on positions in nm, (n, atoms, 3), for energies in kJ/mol, (n,).

    Attributes:
        rows: How many replicas it is worth giving at once.
        is_conservative: False once the forces were found not to be the energy's gradient.
        places_virtual_sites: Whether it passes the forces on virtual sites to their atoms.
    """

    rows = 64
    is_conservative = True
    places_virtual_sites = False

    def __call__(self, positions: Tensor) -> Tensor:
        return self._where_finite(positions, energy=True)

    def force(self, positions: Tensor) -> Tensor:
        """In kJ/(mol nm), (n, atoms, 3)."""
        return self._where_finite(positions, energy=False)

    @abstractmethod
    def evaluate(self, positions: Tensor, energy: bool) -> Tensor:
        """The energies or else the forces at finite `positions`, on any device."""

    def check_gradient(self, molecule: Molecule, name: str) -> None:
        """Compare the forces near the molecule's positions with the slope of the energy."""
        generator, moves = torch.Generator("cpu").manual_seed(0), (molecule.masses > 0)[:, None]
        shape = (1, *molecule.positions.shape)
        jolt = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        q = molecule.positions + _JOLT * moves * jolt
        force = moves * self.force(q)
        if not force.isfinite().all():
            raise TorchrareError(f"{name} gives forces that are not finite at the start.")
        if not (size := float(force.norm())):
            return
        nudge = _NUDGE / size * force
        uphill, downhill = self(torch.cat([q - nudge, q + nudge])).tolist()
        slope = (uphill - downhill) / (2 * _NUDGE)
        if size < _ROUNDING and abs(slope) < _ROUNDING:  # As for the one atom of a primitive cell.
            return
        ratio = slope / size
        if math.isnan(ratio) or 1 / _SLACK < ratio < _SLACK:  # NaN: it gives no energy.
            return
        found = f"The slope of the energy of {name} is {ratio:.3g} times its force"
        if not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
            raise TorchrareError(
                f"{found}. It must take Å, and give energies in eV and forces, not gradients, in "
                "eV/Å. If it does, its energy is too noisy: tighten it, or use float64."
            )
        self.is_conservative = False
        text = (
            f"{found}, so the dynamics may heat up and has no Boltzmann law. Use forces that are "
            "the energy's gradient, and converge them well."
        )
        warn(Caveat("forces-not-a-gradient", text))

    def _where_finite(self, positions: Tensor, energy: bool) -> Tensor:
        """A replica that has blown up gets NaN, since other code may hang or crash on it."""
        finite = positions.isfinite().flatten(1).all(1)
        values = positions.new_full(positions.shape[: 1 if energy else 3], math.nan)
        if finite.any():
            values[finite] = self.evaluate(positions.detach()[finite], energy).to(values)
        return values
