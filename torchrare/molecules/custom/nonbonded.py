"""Custom forces between all pairs of atoms, and custom generalised Born models."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules import long_range
from torchrare.molecules.box import Box
from torchrare.molecules.custom.expression import Expression
from torchrare.molecules.custom.parameters import parameter_columns
from torchrare.molecules.openmm_access import check_atoms, listed
from torchrare.molecules.pairs import Pairs, Reach, Values
from torchrare.molecules.tables import Tables

_MOST_KINDS = 300  # Of atoms, among which symmetry is checked.


class CustomPairs:
    """A `CustomNonbondedForce`."""

    def __init__(self, force: Any, atoms: int, box: Box | None) -> None:
        given = _particles(force)
        tensors = {name: torch.from_numpy(value) for name, value in given.items()}
        computed = {}
        for name, text in listed(force, "ComputedValues", "ComputedValueParameters"):
            like = torch.from_numpy(np.zeros((atoms, 1)))
            computed[name] = Expression(force, text, given, ())(tensors, like).numpy()
        parameters = given | computed
        groups = listed(force, "InteractionGroups", "InteractionGroupParameters")
        check_atoms(force, (members for group in groups for members in group), atoms)
        self._reach = reach = Reach.of(force, box)
        self._pairs = Pairs(atoms, reach, _exclusions(force), groups)
        self._function = function = _OfPair(force, force.getEnergyFunction(), parameters, ())
        parameters = function.reads(parameters)
        has_tail = box is not None and force.getUseLongRangeCorrection()
        if has_tail or not groups:  # A group says which atom is the first, but not for the tail.
            function.check_symmetric(parameters, reach)
        self._parameters = Tables(parameters)
        self._tail = 0.0
        if has_tail:
            self._tail = long_range.correction(function, parameters, reach, atoms, groups)

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""
        return self._pairs.total(x, self._faded, vars(self._parameters.like(x))) + self._tail

    def _faded(self, squared: Tensor, one: Values, other: Values) -> Tensor:
        energy = self._function(squared, one, other)
        if self._reach.switch is None:
            return energy
        return energy * self._reach.fading(squared.sqrt())[0]


class CustomSolvent:
    """A `CustomGBForce`: values computed for each atom in turn, then energies that read them."""

    def __init__(self, force: Any, atoms: int, box: Box | None) -> None:
        parameters, reach = _particles(force), Reach.of(force, box)
        computed = listed(force, "ComputedValues", "ComputedValueParameters")
        terms = listed(force, "EnergyTerms", "EnergyTermParameters")
        excluded = {force.ParticlePair: _exclusions(force), force.ParticlePairNoExclusions: []}
        kinds = {row[-1] for row in computed + terms} - {force.SingleParticle}
        pairs = {kind: Pairs(atoms, reach, excluded[kind]) for kind in kinds}
        names: list[str] = []

        def stage(text: str, kind: int) -> tuple[Any, Pairs | None]:
            if kind == force.SingleParticle:
                return Expression(force, text, parameters, ["x", "y", "z", *names]), None
            return _OfPair(force, text, parameters, names), pairs[kind]

        self._values = []
        for name, text, kind in computed:
            self._values.append((name, *stage(text, kind)))
            names.append(name)
        self._terms = [stage(text, kind) for text, kind in terms]
        for function, among in self._terms:
            if among is not None:
                function.check_symmetric(parameters, reach)
        self._parameters = Tables(parameters)

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""
        values = dict(vars(self._parameters.like(x)))
        axes = dict(zip("xyz", x.unbind(1), strict=True))
        for name, function, pairs in self._values:
            if pairs is None:
                values[name] = function(axes | values, axes["x"])
            else:
                values[name] = pairs.per_atom(x, function, function.reads(values))
        energy = x.new_zeros(x.shape[2])
        for function, pairs in self._terms:
            if pairs is None:
                energy = energy + function(axes | values, axes["x"]).sum(0)
            else:
                energy = energy + pairs.total(x, function, function.reads(values))
        return energy


class _OfPair:
    """An expression in r, and in names of the two atoms' values that end in 1 and 2."""

    def __init__(
        self, force: Any, text: str, fixed: Collection[str], moving: Collection[str]
    ) -> None:
        def twice(names: Collection[str]) -> list[str]:
            return [name + end for name in names for end in "12"]

        self._expression = Expression(force, text, twice(fixed), ["r", *twice(moving)])
        self._read = sorted({name[:-1] for name in self._expression.variables if name != "r"})
        self._title = f"{text[:200]!r} of {type(force).__name__}"

    def __call__(self, squared: Tensor, one: Values, other: Values) -> Tensor:
        variables = {f"{name}1": value for name, value in one.items()}
        variables |= {f"{name}2": value for name, value in other.items()}
        r = variables["r"] = squared.sqrt()
        return self._expression(variables, r)

    def reads(self, values: dict[str, Any]) -> dict[str, Any]:
        """Those of `values` that it needs."""
        return {name: values[name] for name in self._read}

    def check_symmetric(self, parameters: dict[str, np.ndarray], reach: Reach) -> None:
        """Refuse an energy that depends on which atom is the first: OpenMM leaves that open."""
        fixed = [name for name in self._read if name in parameters]
        kinds = np.zeros((2, 0))
        if fixed:
            kinds = np.unique(np.hstack([parameters[name] for name in fixed]), axis=0)
            kinds = np.tile(kinds[:: math.ceil(len(kinds) / _MOST_KINDS)], (2, 1))
        # Computed values are not known yet, so plausible Born radii stand in for them.
        values = dict.fromkeys(self._read, np.linspace(0.15, 0.3, len(kinds)))
        values |= dict(zip(fixed, kinds.T, strict=True))
        one, other = (
            {name: torch.from_numpy(value[side.ravel(), None]) for name, value in values.items()}
            for side in np.indices((len(kinds),) * 2)
        )
        r = np.array([0.11, 0.31, 0.83]) * (reach.cutoff or 1.0)
        squared = torch.from_numpy(r**2).expand(len(kinds) ** 2, -1)
        forth, back = self(squared, one, other), self(squared, other, one)
        # NaN passes: the two atoms may be an excluded pair.
        if ((forth - back).abs() > 1e-9 * (1 + forth.abs())).any():
            raise TorchrareError(
                f"The energy {self._title} changes when its two atoms are swapped, so OpenMM's "
                "platforms do not agree on it. Make it symmetric, tables included."
            )


def _particles(force: Any) -> dict[str, np.ndarray]:
    return parameter_columns(force, "Particle", listed(force, "Particles", "ParticleParameters"))


def _exclusions(force: Any) -> list[Any]:
    rows = listed(force, "Exclusions", "ExclusionParticles")
    check_atoms(force, rows, force.getNumParticles())
    return rows
