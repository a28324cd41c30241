"""Sums over the non-bonded pairs of atoms. No other module knows how those pairs are found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules.box import Box, nearest
from torchrare.molecules.openmm_access import plain
from torchrare.molecules.tables import Tables, dot, indices, pick

# Numbers for each atom: (atoms, 1) for a parameter, (atoms, replicas) if it follows the state.
Values = Mapping[str, Tensor]
# A pointwise function of the squared distance, and of the values of one atom and of the other.
PairFunction = Callable[[Tensor, Values, Values], Tensor]
_MOST_PAIRS = 2**24  # About 5,800 atoms. Eager torch then needs gigabytes for a single replica.


@dataclass(frozen=True)
class Reach:
    """How far a force acts: up to `cutoff`, fading from `switch`, between images in `box`."""

    cutoff: float | None = None
    switch: float | None = None
    box: Box | None = None

    @classmethod
    def of(cls, force: Any, box: Box | None) -> "Reach":
        """That of an OpenMM force. `box` is None unless the force is periodic."""
        if force.getNonbondedMethod() == force.NoCutoff:
            return cls()
        kind, cutoff = type(force).__name__, plain(force.getCutoffDistance())
        if not cutoff > 0:
            raise TorchrareError(f"The cut-off of {kind} must be positive, but it is {cutoff:g}.")
        if box is not None and cutoff > box.widths.min() / 2:
            raise TorchrareError(
                f"The cut-off of {kind}, {cutoff:g} nm, is more than half the width of the box, "
                f"{box.widths.min():g} nm. Use a shorter nonbondedCutoff, or a larger box."
            )
        if not (hasattr(force, "getUseSwitchingFunction") and force.getUseSwitchingFunction()):
            return cls(cutoff, None, box)
        switch = plain(force.getSwitchingDistance())
        if not 0 <= switch < cutoff:
            raise TorchrareError(
                f"The switching distance of {kind}, {switch:g} nm, must lie between 0 and its "
                f"cut-off, {cutoff:g} nm. Change it, or turn switching off."
            )
        return cls(cutoff, switch, box)

    def fading(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """The quintic that falls from 1 at `switch` to 0 at `cutoff`, and its derivative."""
        assert self.cutoff is not None and self.switch is not None
        rate = 1 / (self.cutoff - self.switch)
        t = ((r - self.switch) * rate).clamp_min(0)
        return 1 - t**3 * (10 + t * (6 * t - 15)), -30 * rate * (t * (1 - t)) ** 2


class Pairs:
    """The pairs of atoms within a cut-off. Positions are (atoms, 3, replicas).

    Args:
        atoms: How many there are.
        reach: The cut-off and the box.
        excluded: Rows (i, j) that are left out.
        groups: Pairs of sets of atoms. If there are any, only pairs with an atom in each set
            count, once for each group.
    """

    def __init__(
        self, atoms: int, reach: Reach, excluded: Any = (), groups: Sequence[Any] = ()
    ) -> None:
        self._reach = reach
        count = sum(len(first) * len(second) for first, second in groups) or atoms**2 // 2
        if count > _MOST_PAIRS:
            raise TorchrareError(
                f"The batched potential takes every pair of atoms, and {count:,} are too many. Run "
                "this system through OpenMM itself, with torchrare.molecules.OpenMMDynamics."
            )
        listed = [between(*group) for group in groups] or [np.triu_indices(atoms, 1)]
        first, second = np.concatenate(listed, 1)
        i, j = indices(excluded).reshape(-1, 2).T
        kept = ~np.isin(first * atoms + second, [i * atoms + j, j * atoms + i])
        self._tables = Tables(first=first[kept], second=second[kept])

    def total(self, x: Tensor, function: PairFunction, values: Values) -> Tensor:
        """The sum of a symmetric function over the pairs, (replicas,)."""
        _, squared, one, other = self._gather(x, values)
        return self._within(function, squared, one, other).sum(0)

    def per_atom(self, x: Tensor, function: PairFunction, values: Values) -> Tensor:
        """For each atom, the sum over its partners, (atoms, replicas). It is `function`'s first."""
        t = self._tables.like(x)
        _, squared, one, other = self._gather(x, values)
        sums = torch.zeros_like(x[:, 0])
        sums = sums.index_add(0, t.first, self._within(function, squared, one, other))
        return sums.index_add(0, t.second, self._within(function, squared, other, one))

    def add_force(self, x: Tensor, force: Tensor, push: PairFunction, values: Values) -> Tensor:
        """`force` plus that of a pair energy E(r), of which `push` gives -E'(r) / r."""
        t = self._tables.like(x)
        apart, squared, one, other = self._gather(x, values)
        pushes = apart * self._within(push, squared, one, other)[:, None]
        return force.index_add(0, t.first, pushes).index_add(0, t.second, pushes, alpha=-1)

    def _gather(self, x: Tensor, values: Values) -> tuple[Tensor, Tensor, Values, Values]:
        t = self._tables.like(x)
        apart = nearest(pick(x, t.first) - pick(x, t.second), self._reach.box)
        one, other = (
            {name: pick(value, atoms) for name, value in values.items()}
            for atoms in (t.first, t.second)
        )
        return apart, dot(apart, apart), one, other

    def _within(
        self, function: PairFunction, squared: Tensor, one: Values, other: Values
    ) -> Tensor:
        if self._reach.cutoff is None:
            return function(squared, one, other)
        limit = self._reach.cutoff**2
        beyond = squared >= limit  # False for NaN, which must not pass for a distant pair.
        # The function need not be defined out there, and its NaN would spoil the gradient.
        return torch.where(beyond, 0, function(torch.where(beyond, limit, squared), one, other))


def between(firsts: Any, seconds: Any) -> tuple[np.ndarray, np.ndarray]:
    """The pairs with an atom in each set. Two atoms that are both in both make one pair."""
    first, second = (a.ravel() for a in np.meshgrid(indices(firsts), indices(seconds)))
    both = np.intersect1d(first, second)
    repeated = (first >= second) & np.isin(first, both) & np.isin(second, both)
    return first[~repeated], second[~repeated]
