"""Inputs for a committor network that do not change when a molecule turns or moves."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules.geometry import Chains, torsion_parts
from torchrare.molecules.molecule import Molecule, check_molecule
from torchrare.molecules.tables import Tables, norm

_LAG = 0.001  # Rates are differences over this time, in ps.
_MOST_DISTANCES = 5000
_LETTERS = {"C-N-CA-C": "φ", "N-CA-C-N": "ψ", "CA-C-N-CA": "ω", "O-C-N-CA": "θ", "N-CA-CB-CG": "χ1"}


class InternalCoordinates:
    """Features for `learn_committor`: call it on states for (n, features).

    They are the cosine and sine of every dihedral along the bonds between the selected atoms,
    then distances in nm, then the rate of each dihedral and distance, per ps.

    Args:
        molecule: The molecule.
        selection: The atoms. By default, all but hydrogens and water.
        distances: Whether to add the distances between all pairs of those atoms. By default they
            are used only when there is no dihedral.
        rates: Whether to add the rates. At low friction the committor depends much on them.

    Attributes:
        names: The meaning of each feature.
        columns: Its form and its atoms, for an export to PLUMED. None if there are rates.
    """

    def __init__(
        self,
        molecule: Molecule,
        selection: Any = "not water and not element H",
        *,
        distances: bool | None = None,
        rates: bool = True,
    ) -> None:
        check_molecule(molecule)
        atoms = sorted(set(molecule.select(selection)))
        torsions = _torsions(molecule.topology, set(atoms))
        if distances is None:
            distances = not torsions
        if distances and len(atoms) * (len(atoms) - 1) // 2 > _MOST_DISTANCES:
            raise TorchrareError(
                f"{len(atoms)} atoms have too many distances to be features. Select at most 100."
            )
        pairs = list(combinations(atoms, 2)) if distances else []
        if not torsions and not pairs:
            raise TorchrareError(
                f"The selection {selection!r} has no dihedral and no distance. Select more atoms."
            )
        self._molecule, self._rates = molecule, rates
        self._torsions = Chains(torsions, molecule) if torsions else None
        self._pairs = Chains(pairs, molecule) if pairs else None
        mass = molecule.masses[:, None]
        self._tables = Tables(drift=torch.where(mass > 0, _LAG / mass, 0).numpy())
        turns, spans = (
            ["-".join(molecule.labels[atom] for atom in chain) for chain in chains]
            for chains in (torsions, pairs)
        )
        kinds = [("cos", turns), ("sin", turns), ("distance", spans)]
        kinds += [("rate", turns + spans)] * rates
        self.names = [f"{kind} {chain}" for kind, chains in kinds for chain in chains]
        self.columns = None if rates else _columns(torsions, pairs)

    def __call__(self, states: Tensor) -> Tensor:
        positions, box = self._molecule.split(states)
        cos, sin, lengths = self._measure(positions, box)
        features = [cos, sin, lengths]
        if self._rates:
            if states.dim() != 4:
                raise TorchrareError("Rates need momenta. Give whole states, or set rates=False.")
            drift = self._tables.like(states).drift * states[:, 1, : self._molecule.atoms]
            next_cos, next_sin, next_lengths = self._measure(positions + drift, box)
            changes = [cos * next_sin - sin * next_cos, next_lengths - lengths]
            features += [change * (1 / _LAG) for change in changes]
        return torch.cat(features).T

    def _measure(self, positions: Tensor, box: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        cos = sin = lengths = positions.new_zeros(0, positions.shape[0])
        if self._torsions is not None:
            cos, sin = torsion_parts(*self._torsions.links(positions, box))
            scale = torch.rsqrt(cos * cos + sin * sin)
            cos, sin = cos * scale, sin * scale
        if self._pairs is not None:
            lengths = norm(*self._pairs.links(positions, box))
        return cos, sin, lengths


class Conformation(InternalCoordinates):
    """Those of the positions of heavy atoms and polar hydrogens, with a peptide's usual names.

    A hydrogen on nitrogen shows how far an amide is from flat, which decides its rotation.
    """

    def __init__(self, molecule: Molecule) -> None:
        heavy = set(molecule.select("not water and not element H"))
        bonds = [pair for a, b in molecule.topology.bonds() for pair in ((a, b), (b, a))]
        polar = {
            b.index for a, b in bonds if a.index in heavy and a.element and a.element.symbol != "C"
        }
        super().__init__(molecule, sorted(heavy | polar), rates=False)
        atoms = [atom.name for atom in molecule.topology.atoms()]

        def letter(chain: tuple[int, ...]) -> str:
            names = ["CA" if atoms[atom] == "CH3" else atoms[atom] for atom in chain]
            return _LETTERS.get("-".join(names)) or _LETTERS.get("-".join(names[::-1]), "")

        # Of features that say the same, a ranking names the first.
        chains = sorted(_torsions(molecule.topology, heavy | polar), key=lambda c: not letter(c))
        if chains:
            self._torsions = Chains(chains, molecule)
            turns = ["-".join(molecule.labels[atom] for atom in chain) for chain in chains]
            turns = [f"{letter(c)} {turn}".strip() for c, turn in zip(chains, turns, strict=True)]
            self.names = [f"{kind} {turn}" for kind in ("cos", "sin") for turn in turns]
            self.columns = _columns(chains, [])


def _columns(
    torsions: Sequence[tuple[int, ...]], pairs: Sequence[tuple[int, ...]]
) -> list[tuple[str, tuple[int, ...]]]:
    forms = (("cos", torsions), ("sin", torsions), ("value", pairs))
    return [(form, chain) for form, chains in forms for chain in chains]


def _torsions(topology: Any, atoms: set[int]) -> list[tuple[int, ...]]:
    bonds = sorted({(min(a.index, b.index), max(a.index, b.index)) for a, b in topology.bonds()})
    bonds = [bond for bond in bonds if atoms.issuperset(bond)]
    neighbours = defaultdict(list)
    for j, k in bonds:
        neighbours[j].append(k)
        neighbours[k].append(j)
    chains = [(i, j, k, m) for j, k in bonds for i, m in product(neighbours[j], neighbours[k])]
    return [chain for chain in chains if len(set(chain)) == 4]
