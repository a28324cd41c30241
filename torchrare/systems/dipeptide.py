"""Alanine dipeptide in vacuum, the smallest molecule with a slow change of conformation."""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrare import molecules
from torchrare.molecules.openmm_access import need
from torchrare.problems import Transition
from torchrare.systems.study import Study, View

_PHI = ("ACE:C", "ALA:N", "ALA:CA", "ALA:C")
_PSI = ("ALA:N", "ALA:CA", "ALA:C", "NME:N")
_A, _B = (-2.8, -1.1), (0.8, 1.4)
_START = -1.0


def alanine_dipeptide(
    *, temperature: float = 300.0, dt: float = 0.002, friction: float = 1.0
) -> Study:
    """The flip from C7eq and C5, -2.8 <= φ <= -1.1, to C7ax, 0.8 <= φ <= 1.4.

    The force field is amber99sbildn.xml, with bonds to hydrogen constrained and no cut-off.
    Replicas start at the lowest energy with φ = -1, just outside A, with thermal momenta.
    ξ is φ on the direct way from A to B. It is mirrored about the centre of B, so that it has no
    jump at ±π and also rises along the way round the back.

    Args:
        temperature: In K.
        dt: The time step, in ps.
        friction: In 1/ps.
    """
    molecule = molecules.polyalanine(1).minimized()
    dynamics = molecules.Langevin(molecule, temperature, dt=dt, friction=friction)
    phi, psi = molecules.dihedral(molecule, *_PHI), molecules.dihedral(molecule, *_PSI)
    centre = sum(_B) / 2

    def xi(states: Tensor) -> Tensor:
        away = (phi(states) - centre).abs()
        return centre - torch.minimum(away, 2 * math.pi - away)

    problem = Transition(
        dynamics,
        dynamics.sampler(_relaxed_at(molecule, _START)),
        in_a=molecules.region((phi, *_A)),
        in_b=molecules.region((phi, *_B)),
    )
    view = View(variables={"φ": phi, "ψ": psi}, time_unit="ps")
    return Study(problem, xi, view=view, defaults={"quantity": "time"})


def _relaxed_at(molecule: molecules.Molecule, phi: float) -> Tensor:
    """The positions of lowest energy, with φ held by a stiff spring."""
    spring = need("openmm").CustomTorsionForce(f"10000 * (1 - cos(theta - ({phi})))")
    spring.addTorsion(*molecule.select(_PHI))
    system = copy.deepcopy(molecule.system)
    system.addForce(spring)
    return replace(molecule, system=system).minimized().positions
