"""An OpenMM System as a batched torch energy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrare.dynamics.forces import gradient
from torchrare.errors import TorchrareError
from torchrare.molecules.implicit_solvent import ImplicitSolvent
from torchrare.molecules.molecule import Molecule
from torchrare.molecules.nonbonded import Nonbonded
from torchrare.molecules.openmm_access import check_has_forces, check_system
from torchrare.molecules.terms import terms_of

# Pairs times replicas in one block: a CPU's block stays in cache, a GPU's stays in memory.
_CPU_BLOCK, _GPU_BLOCK = 2**19, 2**25


class Potential:
    """The energy of an OpenMM System: call it on positions, (n, atoms, 3) in nm, for kJ/mol.

    It works in the precision and on the device of its input, and autograd differentiates it.
    """

    def __init__(self, source: Any) -> None:
        system = getattr(source, "system", source)
        check_system(system)
        check_has_forces(source, "molecules.potential")
        self.atoms: int = system.getNumParticles()
        terms = terms_of(system, source.box if isinstance(source, Molecule) else None)
        self._pairs = [term for term in terms if isinstance(term, Nonbonded)]
        self._others = [term for term in terms if not isinstance(term, Nonbonded)]

    def __call__(self, positions: Tensor) -> Tensor:
        terms = [*self._pairs, *self._others]
        return self._in_blocks(
            lambda x: sum((term.energy(x) for term in terms), 0 * x[0, 0]), positions
        )

    def force(self, positions: Tensor) -> Tensor:
        """Minus the gradient, (n, atoms, 3) in kJ/(mol nm). Faster than autograd; not linked."""
        return self._in_blocks(self._force, positions).permute(2, 0, 1)

    def _force(self, x: Tensor) -> Tensor:
        x = x.detach()
        force = -gradient(self._other_energy, x.permute(2, 0, 1), "potential").permute(1, 2, 0)
        for pairs in self._pairs:
            force = pairs.add_force(x, force.contiguous())
        return force

    def _other_energy(self, positions: Tensor) -> Tensor:
        x = positions.permute(1, 2, 0)
        energies = [
            term.energy(x, for_force=True) if isinstance(term, ImplicitSolvent) else term.energy(x)
            for term in self._others
        ] or [0 * x[0, 0]]
        total = sum(energies[1:], energies[0])
        return total if total.requires_grad else total + 0 * x[0, 0]  # All terms may be flat.

    def _in_blocks(self, fn: Callable[[Tensor], Tensor], positions: Tensor) -> Tensor:
        """Apply `fn` to (atoms, 3, replicas), a few replicas at a time to bound the memory."""
        if not (
            isinstance(positions, Tensor)
            and positions.is_floating_point()
            and positions.shape[1:] == (self.atoms, 3)
        ):
            found = tuple(getattr(positions, "shape", ()))
            raise TorchrareError(
                f"The potential takes a floating tensor of positions, (n, {self.atoms}, 3) in nm, "
                f"but it got a {type(positions).__name__} of shape {found}. For one structure use "
                "positions[None]; for states of a dynamics, state[:, 0]."
            )
        x = positions.permute(1, 2, 0)
        budget = _CPU_BLOCK if x.device.type == "cpu" else _GPU_BLOCK
        block = max(16 if self.atoms < 1000 else 1, 2 * budget // self.atoms**2)
        if torch.compiler.is_compiling() or x.shape[2] <= block:
            return fn(x.contiguous())
        return torch.cat([fn(part.contiguous()) for part in x.split(block, 2)], -1)


def potential(system: Any) -> Potential:
    """The energy of an OpenMM `System`, or of a `Molecule`: (n, atoms, 3) in nm -> (n,) in kJ/mol.

    It covers the bonded terms of the usual force fields, non-bonded terms and implicit solvent
    with or without a cut-off, and custom forces. PME and any other force are refused by name. The
    box is that of the Molecule, or the System's default, and global parameters have their default
    values. All are copied, so later changes to the System have no effect.
    """
    return Potential(system)
