"""Sums of powers of a substochastic matrix K, accurate in every component however small.

I - K is nearly singular for a metastable chain, and a general solver loses the small components.
Here states are removed block by block, in nested-dissection order, and each diagonal is rebuilt
as the sum of the ways out (Grassmann, Taksar and Heyman), so that nothing is ever subtracted.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from torchrare.exact.chain import Array

_LEAF = 192
_SHORT_STAY = 1e5  # A block that is left within this many steps loses few digits to LAPACK.


@dataclass(frozen=True)
class _Front:
    own: Array  # The states that are removed here.
    border: Array  # The remaining states that they lead to or come from.
    visits: Array  # (I - K[own, own])^-1.
    exits: Array  # visits @ K[own, border].
    entries: Array  # K[border, own].


class Elimination:
    """(I - K)^-1, given K, the probability `leak` of stopping in each row, and the positions."""

    def __init__(self, transitions: sparse.csr_array, leak: Array, positions: Array) -> None:
        self._transitions, self._transpose = transitions, transitions.T.tocsr()
        self._leak = np.maximum(leak, 1e-300)  # A state with no way out must not divide by zero.
        self._positions = positions
        self._farthest = np.maximum(
            _farthest(transitions, positions), _farthest(self._transpose, positions)
        )
        self._remaining = np.ones(len(leak), bool)
        self._slot = np.zeros(len(leak), np.intp)
        self._fronts: list[_Front] = []
        self._remove(np.arange(len(leak)))

    def backward(self, reward: Array) -> Array:
        """Sum K^t reward over t: the reward that is expected from each state until the stop."""
        values = reward.copy()
        for front in self._fronts:
            values[front.own] = front.visits @ values[front.own]
            values[front.border] += front.entries @ values[front.own]
        for front in reversed(self._fronts):
            values[front.own] += front.exits @ values[front.border]
        return values

    def forward(self, law: Array) -> Array:
        """Sum law K^t over t: the expected number of visits to each state."""
        values = law.copy()
        for front in self._fronts:
            values[front.border] += values[front.own] @ front.exits
        for front in reversed(self._fronts):
            arrivals = values[front.own] + values[front.border] @ front.entries
            values[front.own] = arrivals @ front.visits
        return values

    def _remove(self, states: Array) -> tuple[Array, Array]:
        """Remove `states`. Return their border, and the transitions that this adds within it."""
        own, halves = self._dissect(states)
        updates = [self._remove(half) for half in halves if len(half)]
        outgoing, incoming = self._transitions[own].tocoo(), self._transpose[own].tocoo()
        touched = np.zeros_like(self._remaining)
        for neighbours in (outgoing.col, incoming.col, *(border for border, _ in updates)):
            touched[neighbours] = True
        touched[own] = False
        border, size = np.flatnonzero(touched & self._remaining), len(own)

        slot = self._slot
        slot[own], slot[border] = np.arange(size), size + np.arange(len(border))
        block = np.zeros((size + len(border),) * 2)
        live = self._remaining[outgoing.col]
        block[outgoing.row[live], slot[outgoing.col[live]]] = outgoing.data[live]
        self._remaining[own] = False
        live = self._remaining[incoming.col]
        block[slot[incoming.col[live]], incoming.row[live]] = incoming.data[live]
        for among, update in updates:
            block[np.ix_(slot[among], slot[among])] += update

        leaving, entries = block[:size, size:], block[size:, :size].copy()
        visits = _visits(block[:size, :size], self._leak[own] + leaving.sum(1))
        exits = visits @ leaving
        self._leak[border] += entries @ (visits @ self._leak[own])
        self._fronts.append(_Front(own, border, visits, exits, entries))
        return border, block[size:, size:] + entries @ exits

    def _dissect(self, states: Array) -> tuple[Array, list[Array]]:
        """A separator, and two halves with no transition between them."""
        if len(states) <= _LEAF:
            return states, []
        cuts = [self._cut(states, axis) for axis in range(self._positions.shape[1])]
        return min(cuts, key=lambda cut: len(cut[0]))

    def _cut(self, states: Array, axis: int) -> tuple[Array, list[Array]]:
        low, high = np.array_split(states[np.argsort(self._positions[states, axis])], 2)
        linked = self._farthest[low, axis] >= self._positions[high[0], axis]
        return low[linked], [low[~linked], high]


def _farthest(transitions: sparse.csr_array, positions: Array) -> Array:
    """Along each axis, the highest position that each row leads to."""
    farthest, rows = positions.copy(), np.flatnonzero(np.diff(transitions.indptr))
    for axis in range(positions.shape[1]):
        reached = positions[:, axis][transitions.indices]
        farthest[rows, axis] = np.maximum.reduceat(reached, transitions.indptr[rows])
    return farthest


def _visits(block: Array, leak: Array) -> Array:
    """(I - block)^-1, where the diagonal of `block` is whatever makes each row sum to 1 - leak."""
    size = len(leak)
    if size <= 1:
        return (1 / leak).reshape(size, size)
    matrix = -block
    np.fill_diagonal(matrix, 0.0)
    np.fill_diagonal(matrix, leak - matrix.sum(1))
    # The transpose is dominant by columns, so LAPACK does not pivot, which would mix the scales.
    factors, pivots, singular = linalg.lapack.dgetrf(matrix.T)
    if not singular:
        visits = linalg.lapack.dgetri(factors, pivots, lwork=64 * size)[0].T
        if np.abs(visits).sum(1).max() < _SHORT_STAY:
            return visits
    a, b = slice(size // 2), slice(size // 2, None)
    first = _visits(block[a, a], leak[a] + block[a, b].sum(1))
    exits, entries = first @ block[a, b], block[b, a] @ first
    second = _visits(block[b, b] + block[b, a] @ exits, leak[b] + entries @ leak[a])
    across = exits @ second
    return np.block([[first + across @ entries, across], [second @ entries, second]])
