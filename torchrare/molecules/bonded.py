"""Harmonic bonds, harmonic angles, and periodic and Ryckaert-Bellemans torsions."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchrare.molecules.box import Box, nearest
from torchrare.molecules.tables import TINY, Tables, column, cross, dot, indices, norm, pick


class Bonded:
    """E = sum k/2 (r - r0)^2 + sum k/2 (theta - theta0)^2 + sum k (1 + cos(n phi - phase)).

    The terms share their geometry. An arm is the vector between two atoms, and a corner is two
    arms with their normal. All torsions on the same four atoms become P(cos phi) + sin phi
    Q(cos phi), with Chebyshev polynomials, so that they need no trigonometric function.

    Args:
        bonds: Rows (i, j, r0, k).
        angles: Rows (i, j, k, theta0, k).
        torsions: Rows (i, j, k, l, n, phase, k).
        polynomials: Rows (i, j, k, l, c0, ..., c5), for Ryckaert and Bellemans' sum of
            c_n cos(phi - pi)^n.
        box: The box, if arms reach to the nearest image.
    """

    def __init__(
        self,
        bonds: Sequence[Any] = (),
        angles: Sequence[Any] = (),
        torsions: Sequence[Any] = (),
        polynomials: Sequence[Any] = (),
        box: Box | None = None,
    ) -> None:
        self._box = box
        self._arms: dict[tuple[int, int], int] = {}
        self._corners: dict[tuple[int, int], int] = {}
        series = _series(torsions, polynomials)
        odd = [atoms for atoms, (_, sines) in series.items() if sines.any()]
        bends = [self._corner(*row[:3]) for row in angles]
        near = {atoms: self._corner(*atoms[:3]) for atoms in series}
        far = {atoms: self._corner(*atoms[1:]) for atoms in series}
        position = {atoms: index for index, atoms in enumerate(series)}
        self._has = (bool(bonds), bool(angles), bool(series), bool(odd))
        self._tables = Tables(
            bond=indices(self._arm(*row[:2])[0] for row in bonds),
            rest_length=column(row[2] for row in bonds),
            bond_k=column(row[3] / 2 for row in bonds),
            bend=indices(corner for corner, _, _ in bends),
            bend_sign=column(-sign for _, sign, _ in bends),
            rest_angle=column(row[3] for row in angles),
            bend_k=column(row[4] / 2 for row in angles),
            near=indices(near[atoms][0] for atoms in series),
            far=indices(far[atoms][0] for atoms in series),
            cos_sign=column(near[atoms][2] * far[atoms][2] for atoms in series),
            even_terms=_stacked([cosines for cosines, _ in series.values()]),
            odd=indices(position[atoms] for atoms in odd),
            odd_near=indices(near[atoms][0] for atoms in odd),
            odd_far=indices(far[atoms][0] for atoms in odd),
            odd_lever=indices(self._arm(*atoms[:2])[0] for atoms in odd),
            odd_axis=indices(self._arm(*atoms[1:3])[0] for atoms in odd),
            odd_terms=_stacked(
                [series[atoms][1] * self._arm(*atoms[:2])[1] * far[atoms][2] for atoms in odd]
            ),
            tail=indices(tail for tail, _ in self._arms),
            head=indices(head for _, head in self._arms),
            left=indices(left for left, _ in self._corners),
            right=indices(right for _, right in self._corners),
        )

    def energy(self, x: Tensor) -> Tensor:
        """From positions, (atoms, 3, n), to energies, (n,)."""
        t = self._tables.like(x)
        has_bonds, has_angles, has_torsions, has_sines = self._has
        arms = nearest(pick(x, t.head) - pick(x, t.tail), self._box)
        energy = x.new_zeros(x.shape[2])
        if has_bonds:
            energy = energy + (t.bond_k * (norm(pick(arms, t.bond)) - t.rest_length) ** 2).sum(0)
        if not self._corners:
            return energy
        left, right = pick(arms, t.left), pick(arms, t.right)
        normals = cross(left, right)
        areas = dot(normals, normals).clamp_min(TINY).sqrt()
        if has_angles:
            cosines = t.bend_sign * pick(dot(left, right), t.bend)
            angles = torch.atan2(pick(areas, t.bend), cosines)
            energy = energy + (t.bend_k * (angles - t.rest_angle) ** 2).sum(0)
        if has_torsions:
            inverse = areas.reciprocal()
            normals = normals * inverse[:, None]
            cos = t.cos_sign * dot(pick(normals, t.near), pick(normals, t.far))
            energy = energy + _horner(t.even_terms, cos).sum(0)
            if has_sines:
                height = dot(pick(arms, t.odd_lever), pick(normals, t.odd_far))
                sin = height * norm(pick(arms, t.odd_axis)) * pick(inverse, t.odd_near)
                energy = energy + (sin * _horner(t.odd_terms, pick(cos, t.odd))).sum(0)
        return energy

    def _arm(self, i: int, j: int) -> tuple[int, int]:
        """The stored arm between two atoms, and the sign that makes it point from i to j."""
        return self._arms.setdefault((min(i, j), max(i, j)), len(self._arms)), 1 if i < j else -1

    def _corner(self, i: int, j: int, k: int) -> tuple[int, int, int]:
        """The stored corner, and the signs that turn its products into those of i->j and j->k."""
        (a, sign_a), (b, sign_b) = self._arm(i, j), self._arm(j, k)
        corner = self._corners.setdefault((min(a, b), max(a, b)), len(self._corners))
        return corner, sign_a * sign_b, sign_a * sign_b * (1 if a < b else -1)


def _series(
    torsions: Sequence[Any], polynomials: Sequence[Any]
) -> dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]]:
    """The coefficients of P and Q for each set of four atoms, lowest power first."""
    size = 1 + max([5, *(abs(row[4]) for row in torsions if row[6])])
    series: dict[Any, Any] = defaultdict(lambda: (np.zeros(size), np.zeros(size)))
    for *atoms, n, phase, k in torsions:
        if k == 0:
            continue
        cosines, sines = series[min(tuple(atoms), tuple(reversed(atoms)))]
        multiple = chebyshev.cheb2poly([0] * abs(n) + [1])  # cos(n phi), in powers of cos phi.
        cosines[0] += k
        cosines[: len(multiple)] += k * np.cos(phase) * multiple
        if n and abs(np.sin(phase)) > 1e-10:  # Below this, the phase is 0 or pi to rounding.
            sines[: abs(n)] += k * np.sin(phase) / n * (multiple * np.arange(len(multiple)))[1:]
    for row in polynomials:
        if any(row[4:]):
            cosines, _ = series[min(tuple(row[:4]), tuple(reversed(row[:4])))]
            cosines[:6] += np.array(row[4:]) * (-1) ** np.arange(6)
    return series


def _stacked(polynomials: list[np.ndarray]) -> np.ndarray:
    """Coefficients as (powers, items, 1), without the highest powers that none of them uses."""
    if not polynomials:
        return np.zeros((1, 0, 1))
    terms = np.stack(polynomials, 1)
    return terms[: 1 + max(np.flatnonzero(terms.any(1)), default=0), :, None]


def _horner(terms: Tensor, x: Tensor) -> Tensor:
    *lower, value = terms.unbind(0)
    for term in reversed(lower):
        value = value * x + term
    return value.expand_as(x)
