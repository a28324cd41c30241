"""The finite Markov chain that a mesh stands for, and its linear equations."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse, spatial

from torchrare.exact.chain import Array, Chain
from torchrare.exact.elimination import Elimination
from torchrare.exact.meshes import Mesh, Step

_STRANDED = 1e-3  # A point with a smaller chance of staying on the mesh is off it.


class FiniteChain:
    """`chain` on the nodes of `mesh`. A step off them is drawn again if `reflect`, or is lost."""

    def __init__(self, chain: Chain, mesh: Mesh, *, reflect: bool) -> None:
        self.chain, self.mesh, self._reflect = chain, mesh, reflect
        self.step = self._normalised(mesh.nodes)
        self.first = self._normalised(chain.origin[None])

    @cached_property
    def outcomes(self) -> Array:
        """The chances of a hit and of a miss, (nodes, 2), for a path that has taken one step."""
        transitions, to_a, to_b, lost = self.step
        stops = np.stack([to_b, to_a + lost], 1)
        if self.chain.horizon is None:
            return self.elimination.backward(stops)
        values = np.tile([0.0, 1.0], (len(stops), 1))
        for _ in range(self.chain.horizon - 1):
            values = stops + transitions @ values
        return values

    @cached_property
    def probability(self) -> float:
        """The chance of a hit, given that the start itself is not tested."""
        return float(self.first.to_b[0] + self._entry @ self.outcomes[:, 0])

    @cached_property
    def rarest(self) -> float:
        """The smaller of the chances of ending in B and in A: the region must resolve both."""
        if self.chain.in_a is None or self.chain.horizon is not None:
            return self.probability
        return min(self.probability, float(self.first.to_a[0] + self.visits @ self.step.to_a))

    @cached_property
    def visits(self) -> Array:
        """The expected number of visits to each node, after the start."""
        if self.chain.horizon is None:
            return self.elimination.forward(self._entry)
        return sum(islice(self._laws(), self.chain.horizon), np.zeros(len(self._entry)))

    @cached_property
    def reactive_steps(self) -> float:
        """The mean number of steps of the paths that hit."""
        if self.chain.horizon is None:
            return 1 + float(self.visits @ self.outcomes[:, 0]) / self.probability
        return sum(step * hit for step, hit in enumerate(self.hits(), 1)) / self.probability

    @cached_property
    def elimination(self) -> Elimination:
        transitions, to_a, to_b, lost = self.step
        return Elimination(transitions, to_a + to_b + lost, self.mesh.nodes)

    def hits(self) -> Iterator[float]:
        """The chance of a hit at the first step, at the second, and so on."""
        yield float(self.first.to_b[0])
        for law in islice(self._laws(), self.chain.horizon and self.chain.horizon - 1):
            yield float(law @ self.step.to_b)

    def expect(self, points: Array, values: Array, on_a: Array, on_b: Array) -> tuple[Array, Array]:
        """The mean after one step from `points` of a function with `values`, (nodes, k).

        A point off the mesh takes the value at the nearest node. Also returns which those are.
        """
        means = np.empty((len(points), values.shape[1]))
        outside = np.zeros(len(points), bool)
        order = np.argsort(points[:, 0])  # Batches of neighbours share their targets.
        for first in range(0, len(points), 1 << 14):
            batch = order[first : first + (1 << 14)]
            transitions, to_a, to_b, lost = self._normalised(points[batch])
            means[batch] = transitions @ values + np.outer(to_a, on_a) + np.outer(to_b, on_b)
            if len(off := batch[lost > 0]):
                means[off] = values[self._tree.query(points[off] / self.mesh.spacing)[1]]
                outside[off] = True
        return means, outside

    @cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(self.mesh.nodes / self.mesh.spacing)

    @cached_property
    def _entry(self) -> Array:
        return self.first.transitions.toarray()[0]

    def _laws(self) -> Iterator[Array]:
        """The law of the running paths after one step, after two, and so on."""
        law, transpose = self._entry, self.step.transitions.T.tocsr()
        while True:
            yield law
            law = transpose @ law

    def _normalised(self, points: Array) -> Step:
        transitions, to_a, to_b, lost = self.mesh.step(points)
        kept = transitions.sum(1) + to_a + to_b
        if self._reflect:
            lost = (kept < _STRANDED).astype(float)
        factor = 1 / (kept + lost)
        transitions = sparse.csr_array(
            (
                transitions.data * np.repeat(factor, np.diff(transitions.indptr)),
                transitions.indices,
                transitions.indptr,
            ),
            transitions.shape,
        )
        return Step(transitions, factor * to_a, factor * to_b, factor * lost)
