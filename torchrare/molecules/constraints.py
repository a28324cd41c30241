"""Distance constraints, solved in a fixed sequence of operations.

Both projections solve A lambda = b, where A = J M^-1 J^T and the rows of J are the constrained
vectors. A is sparse and positive definite, and its pattern never changes. So its LDL^T
factorisation is planned once, for any graph: bonds to hydrogen, rigid water, all bonds, rings.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.molecules.tables import Tables, column, dot, indices, pick

_CHEAP_DEGREE = 4  # Eliminating a constraint with this few neighbours adds little fill.


class Constraints:
    """Fixed distances between atoms. Arrays are (atoms, 3, replicas).

    Args:
        rows: One (i, j, length) for each constraint.
        inverse_mass: One for each atom; 0 holds it still.
    """

    def __init__(self, rows: Sequence[Any], inverse_mass: np.ndarray) -> None:
        touching = defaultdict(list)
        for index, (i, j, _) in enumerate(rows):
            touching[i].append((index, 1.0))
            touching[j].append((index, -1.0))
        coupling = {(c, c): inverse_mass[i] + inverse_mass[j] for c, (i, j, _) in enumerate(rows)}
        for atom, members in touching.items():
            for (c, sign_c), (d, sign_d) in combinations(members, 2):
                coupling[c, d] = coupling.get((c, d), 0.0) + sign_c * sign_d * inverse_mass[atom]
        entries = {pair: index for index, pair in enumerate(coupling)}
        self.rounds = _plan_elimination(len(rows), entries)  # This adds the fill to `entries`.
        self.tables = Tables(
            first=indices(row[0] for row in rows),
            second=indices(row[1] for row in rows),
            squared_length=column(row[2] ** 2 for row in rows),
            first_share=column(inverse_mass[row[0]] for row in rows)[:, None],
            second_share=column(-inverse_mass[row[1]] for row in rows)[:, None],
            row=indices(c for c, _ in entries),
            col=indices(d for _, d in entries),
            coupling=column(coupling.get(pair, 0.0) for pair in entries),
        )

    def vectors(self, x: Tensor) -> Tensor:
        """The difference of `x` across each constraint."""
        t = self.tables.like(x)
        return pick(x, t.first) - pick(x, t.second)

    def error(self, x: Tensor) -> float:
        """The largest relative error of a constrained length."""
        vectors = self.vectors(x)
        ratio = dot(vectors, vectors) / self.tables.like(x).squared_length
        return float((ratio.sqrt() - 1).abs().max())


class Projector:
    """The constraints linearised at the positions `x`, with their matrix factorised."""

    def __init__(self, constraints: Constraints, x: Tensor) -> None:
        self._constraints = constraints
        self._tables = t = constraints.tables.like(x)
        self._vectors = vectors = constraints.vectors(x)
        self._moves = (t.first_share * vectors, t.second_share * vectors)
        matrix = t.coupling * dot(pick(vectors, t.row), pick(vectors, t.col))
        self._factors = []
        for tables in constraints.rounds:
            step = tables.like(x)
            below = pick(matrix, step.entry)
            factor = below / pick(matrix, step.pivot)
            update = pick(factor, step.left) * pick(below, step.right)
            matrix = matrix.index_add(0, step.target, -update)
            self._factors.append((step, -factor))
        self._inverse_diagonal = matrix[: len(vectors)].reciprocal()

    def velocities(self, v: Tensor) -> Tensor:
        """Remove from `v` all motion along the constraints. This is exact."""
        return self._corrected(v, -dot(self._vectors, self._constraints.vectors(v)))

    def displacements(self, move: Tensor, sweeps: int) -> Tensor:
        """Correct `move` so that x + move meets the constraints, by quasi-Newton sweeps.

        Each sweep multiplies the error by about the angle through which a bond turns in a step.
        """
        for _ in range(sweeps):
            moved = self._vectors + self._constraints.vectors(move)
            move = self._corrected(move, 0.5 * (self._tables.squared_length - dot(moved, moved)))
        return move

    def _corrected(self, field: Tensor, b: Tensor) -> Tensor:
        """field + M^-1 J^T A^-1 b."""
        for step, factor in self._factors:
            b = b.index_add(0, step.neighbour, factor * pick(b, step.pivot))
        b = b * self._inverse_diagonal
        for step, factor in reversed(self._factors):
            b = b.index_add(0, step.pivot, factor * pick(b, step.neighbour))
        field = field.index_add(0, self._tables.first, b[:, None] * self._moves[0])
        return field.index_add(0, self._tables.second, b[:, None] * self._moves[1])


def settled(constraints: Constraints, x: Tensor) -> Tensor:
    """Nearby positions that meet the constraints, by Newton's method."""
    for _ in range(12):
        x = x + Projector(constraints, x).displacements(torch.zeros_like(x), 1)
    return x


def _plan_elimination(size: int, entries: dict[tuple[int, int], int]) -> list[Tables]:
    """Group the pivots into rounds. Those of a round are not coupled, so they go together."""
    neighbours: dict[int, set[int]] = {c: set() for c in range(size)}
    for c, d in entries:
        if c != d:
            neighbours[c].add(d)
            neighbours[d].add(c)
    rounds = []
    while neighbours := {c: others for c, others in neighbours.items() if others}:
        order = sorted(neighbours, key=lambda c: len(neighbours[c]))
        limit = max(_CHEAP_DEGREE, len(neighbours[order[0]]))
        blocked: set[int] = set()
        plan: dict[str, list[int]] = defaultdict(list)
        for pivot in order:
            others = sorted(neighbours[pivot])
            if pivot in blocked or len(others) > limit:
                continue
            blocked.update(others)
            slots = enumerate(others, len(plan["entry"]))
            for (left, c), (right, d) in combinations_with_replacement(slots, 2):
                plan["left"].append(left)
                plan["right"].append(right)
                plan["target"].append(entries.setdefault((c, d), len(entries)))
            for other in others:
                plan["entry"].append(entries[min(pivot, other), max(pivot, other)])
                plan["pivot"].append(pivot)
                plan["neighbour"].append(other)
                neighbours[other] = (neighbours[other] | set(others)) - {other, pivot}
            neighbours[pivot] = set()
        rounds.append(Tables(**{name: indices(values) for name, values in plan.items()}))
    return rounds
