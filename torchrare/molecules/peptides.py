"""Capped alanine chains, built from standard bond lengths and angles."""

import math
from typing import Any

import numpy as np

from torchrare import checks as check
from torchrare.molecules.molecule import Molecule
from torchrare.molecules.openmm_access import in_unit, need

_TETRAHEDRAL = 109.5


def polyalanine(residues: int = 1, *, phi: Any = -1.4, psi: Any = 1.0) -> Molecule:
    """Ace-(L-Ala)n-NMe in vacuum, under amber99sbildn.xml, with bonds to hydrogen constrained.

    One residue is alanine dipeptide; the default angles, in radians, are those of its C7eq
    conformation. The chain has 12 + 10 n atoms, and its energy is not minimised.
    """
    app = need("openmm.app")
    phi = math.degrees(check.real("phi", in_unit("phi", phi, "rad")))
    psi = math.degrees(check.real("psi", in_unit("psi", psi, "rad")))
    chain = _Builder()
    chain.begin("ACE")
    alpha = chain.put("CH3", (0.0, 0.0, 0.0))
    carbon = chain.put("C", (0.152, 0.0, 0.0))
    before, turn = np.array([0.0, 0.1, 0.0]), 180.0
    chain.methyl("H", before, carbon, alpha)
    for name in ["ALA"] * check.count("residues", residues) + ["NME"]:
        chain.grow("O", (before, alpha, carbon), 0.123, 120.5, turn + 180)
        chain.begin(name)
        nitrogen = chain.grow("N", (before, alpha, carbon), 0.1335, 116.6, turn)
        chain.grow("H", (alpha, carbon, nitrogen), 0.101, 119.8, 0)
        label = "CA" if name == "ALA" else "C"
        alpha = chain.grow(label, (alpha, carbon, nitrogen), 0.145, 121.9, 180)
        stem = (carbon, nitrogen, alpha)
        if name == "NME":
            chain.methyl("H", *stem)
            break
        chain.grow("HA", stem, 0.109, _TETRAHEDRAL, phi + 118)
        side = chain.grow("CB", stem, 0.153, _TETRAHEDRAL, phi - 122)
        chain.methyl("HB", nitrogen, alpha, side)
        carbon = chain.grow("C", stem, 0.152, 111.0, phi)
        before, turn = nitrogen, psi
    chain.topology.createStandardBonds()
    system = app.ForceField("amber99sbildn.xml").createSystem(
        chain.topology, nonbondedMethod=app.NoCutoff, constraints=app.HBonds
    )
    positions = np.array(chain.positions)
    return Molecule(system, positions - positions.mean(0), chain.topology)


class _Builder:
    """A topology and its positions, atom by atom. Lengths are in nm and angles in degrees."""

    def __init__(self) -> None:
        self.topology = need("openmm.app").Topology()
        self.positions: list[np.ndarray] = []
        self._chain = self.topology.addChain()

    def begin(self, name: str) -> None:
        self._residue = self.topology.addResidue(name, self._chain)

    def put(self, name: str, position: Any) -> np.ndarray:
        self.topology.addAtom(name, need("openmm.app").Element.getBySymbol(name[0]), self._residue)
        self.positions.append(np.array(position))
        return self.positions[-1]

    def grow(self, name: str, stem: Any, length: float, bend: float, twist: float) -> np.ndarray:
        """Bond an atom to the last of the three points in `stem`."""
        a, b, c = stem
        axis = (c - b) / np.linalg.norm(c - b)
        normal = np.cross(b - a, axis)
        normal /= np.linalg.norm(normal)
        bend, twist = math.radians(bend), math.radians(twist)
        sideways = math.cos(twist) * np.cross(normal, axis) + math.sin(twist) * normal
        return self.put(name, c + length * (math.sin(bend) * sideways - math.cos(bend) * axis))

    def methyl(self, prefix: str, *stem: np.ndarray) -> None:
        for number, twist in enumerate((60, 180, 300), 1):
            self.grow(f"{prefix}{number}", stem, 0.109, _TETRAHEDRAL, twist)
