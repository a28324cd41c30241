"""An OpenMM System as a batched torch energy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrare.dynamics.forces import gradient
from torchrare.errors import TorchrareError
from torchrare.molecules import implicit_solvent
from torchrare.molecules.bonded import Bonded
from torchrare.molecules.nonbonded import Nonbonded
from torchrare.molecules.openmm_access import check_system, need, plain

USE_OPENMM = "Run this system through OpenMM itself, with torchrare.molecules.OpenMMDynamics."

# Pairs times replicas in one block: a CPU's block stays in cache, a GPU's stays in memory.
_CPU_BLOCK, _GPU_BLOCK = 2**19, 2**25


class Potential:
    """The energy of an OpenMM System: call it on positions, (n, atoms, 3) in nm, for kJ/mol.

    It works in the precision and on the device of its input, and autograd differentiates it.
    """

    def __init__(self, system: Any) -> None:
        check_system(system)
        self.atoms: int = system.getNumParticles()
        self._pairs: list[Nonbonded] = []
        self._others: list[Bonded | implicit_solvent.ImplicitSolvent] = []
        bonded: dict[str, list[Any]] = {"Bond": [], "Angle": [], "Torsion": []}
        refused = [why for force in system.getForces() if (why := self._add(force, bonded))]
        if any(system.isVirtualSite(i) for i in range(self.atoms)):
            refused.append("virtual sites")
        if refused:
            raise TorchrareError(
                f"The batched potential does not support {', '.join(dict.fromkeys(refused))}. "
                "It covers harmonic bonds and angles, periodic torsions, NonbondedForce with "
                f"NoCutoff, and OBC implicit solvent. {USE_OPENMM}"
            )
        if any(bonded.values()):
            self._others.append(Bonded(*bonded.values()))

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
        energies = [term.energy(x) for term in self._others] or [0 * x[0, 0]]
        return sum(energies[1:], energies[0])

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

    def _add(self, force: Any, bonded: dict[str, list[Any]]) -> str | None:
        """Take in one force, or return the name under which it is refused."""
        openmm, kind = need("openmm"), type(force).__name__
        if isinstance(force, openmm.CMMotionRemover):  # It has no energy.
            return None
        if kind in ("HarmonicBondForce", "HarmonicAngleForce", "PeriodicTorsionForce"):
            if force.usesPeriodicBoundaryConditions():
                return f"{kind} with periodic boundaries"
            term = next(name for name in bonded if name in kind)
            row, rows = getattr(force, f"get{term}Parameters"), getattr(force, f"getNum{term}s")()
            bonded[term] += [plain(row(i)) for i in range(rows)]
            return None
        if kind not in ("NonbondedForce", "GBSAOBCForce", "CustomGBForce"):
            return kind if force.getName() == kind else f"{kind} ({force.getName()!r})"
        if force.getNumParticles() != self.atoms:
            return f"{kind} with {force.getNumParticles()} particles in a System of {self.atoms}"
        if force.getNonbondedMethod() != force.NoCutoff:
            methods = ("CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME")
            return f"{kind} with {methods[force.getNonbondedMethod() - 1]}"
        if kind == "NonbondedForce":
            if not force.getIncludeDirectSpace():
                return f"{kind} without its direct-space part"
            self._pairs.append(Nonbonded(force))
        elif kind == "GBSAOBCForce":
            self._others.append(implicit_solvent.from_builtin(force))
        elif solvent := implicit_solvent.from_custom(force):
            self._others.append(solvent)
        else:
            return f"{kind} other than OBC1 and OBC2"
        return None


def potential(system: Any) -> Potential:
    """The energy of an OpenMM `System`, or of a `Molecule`: (n, atoms, 3) in nm -> (n,) in kJ/mol.

    It covers harmonic bonds and angles, periodic torsions, non-bonded terms with exceptions and
    no cut-off, and OBC implicit solvent. Any other force is refused by name. The parameters are
    copied, so later changes to the System have no effect.
    """
    return Potential(getattr(system, "system", system))
