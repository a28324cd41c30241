"""Statistics of a stream of samples, in bounded memory."""

import math

import numpy as np

from torchrare.results.uncertainty import ErrorLaw

_KEPT_EXTREMES = 1000


class Moments:
    """The first three joint moments of rows of k numbers.

    Sums are taken about the first rows' mean and in units of each column's largest value, so
    that neither a large offset nor squares of 1e-200 lose them.
    """

    def __init__(self) -> None:
        self.size = 0

    def add(self, rows: np.ndarray) -> None:
        """Take in rows, (n, k)."""
        columns = np.ascontiguousarray(rows.T)
        largest = np.abs(columns).max(1).clip(min=1e-305)
        if not self.size:
            k = len(columns)
            self._origin, self._unit = columns.mean(1), largest
            self._sums = (np.zeros(k), np.zeros((k, k)), np.zeros((k, k, k)))
        unit = np.maximum(self._unit, largest)
        shrink, centred = self._unit / unit, (columns - self._origin[:, None]) / unit[:, None]
        pairs, (first, second, third) = np.outer(shrink, shrink), self._sums
        self._sums = (
            first * shrink + centred.sum(1),
            second * pairs + centred @ centred.T,
            third * pairs * shrink[:, None, None] + (centred[:, None] * centred) @ centred.T,
        )
        self.size, self._unit = self.size + len(rows), unit

    @property
    def mean(self) -> np.ndarray:
        return self._origin + self._unit * self._sums[0] / self.size

    def regression(self) -> np.ndarray:
        """The least-squares coefficients of the first column on the others."""
        first, second, _ = self._sums
        scatter = second - np.outer(first, first) / self.size
        norms = np.sqrt(scatter.diagonal()[1:].clip(min=0))
        norms[norms < 1e-13 * math.sqrt(self.size)] = math.inf  # A constant explains nothing.
        system, right = scatter[1:, 1:] / np.outer(norms, norms), scatter[1:, 0] / norms
        fitted = np.linalg.lstsq(system, right, rcond=1e-12)[0] / norms
        return fitted * self._unit[0] / self._unit[1:]

    def error(self, weights: np.ndarray, fitted: int = 0) -> tuple[float, ErrorLaw]:
        """The standard error of `weights · mean` and its law, after `fitted` coefficients."""
        size, dof = self.size, self.size - 1 - fitted
        if dof < 1:
            return math.nan, ErrorLaw()
        unit = float(np.abs(weights * self._unit).max())
        direction = weights * self._unit / unit
        first, second, third = self._sums
        mean, square = first @ direction / size, second @ direction @ direction / size
        variance = square - mean**2
        if variance <= 0:
            return 0.0, ErrorLaw(dof=dof)
        cube = third @ direction @ direction @ direction / size - 3 * mean * square + 2 * mean**3
        skew = float(np.clip(cube / variance**1.5 / math.sqrt(size), -1, 1))
        return unit * math.sqrt(variance / dof), ErrorLaw(dof=dof, skew=skew)


class Extremes:
    """How much of a sum, and of its variance, rests on its largest terms."""

    def __init__(self) -> None:
        self.nonzero, self.largest = 0, 0.0
        self._top, self._sum, self._squares = np.empty(0), 0.0, 0.0

    def add(self, terms: np.ndarray) -> None:
        sizes = np.abs(terms[terms != 0])
        if not len(sizes):
            return
        largest = max(self.largest, float(sizes.max()))
        shrink, scaled = self.largest / largest, sizes / largest
        self._sum = self._sum * shrink + float(scaled.sum())
        self._squares = self._squares * shrink**2 + float(scaled @ scaled)
        self.nonzero, self.largest = self.nonzero + len(sizes), largest
        top = np.concatenate([self._top, sizes])
        first = max(0, len(top) - _KEPT_EXTREMES)
        self._top = np.sort(np.partition(top, first)[first:])

    @property
    def effective_size(self) -> float:
        """(Σ|t|)² / Σt²."""
        return self._sum**2 / self._squares if self.nonzero else 0.0

    @property
    def tail_index(self) -> float:
        """Hill's estimate of k in P(|t| > s) ~ s^(−1/k). The variance is infinite for k ≥ 1/2."""
        used = min(self.nonzero // 5, int(3 * math.sqrt(self.nonzero)), _KEPT_EXTREMES - 1)
        if used < 10:
            return 0.0
        logs = np.log(self._top[-used - 1 :])
        return float(logs[1:].mean() - logs[0])

    @property
    def heavy(self) -> bool:
        """A tail that looks too heavy for a variance, which ten terms do in fact dominate."""
        if self.tail_index <= 0.5:
            return False
        return float(np.square(self._top[-10:] / self.largest).sum()) > 0.2 * self._squares
