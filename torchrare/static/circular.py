"""The law of von Mises, whose samplers wrap their draws into one turn while its cdf does not."""

import math
from typing import Any

import numpy as np
from scipy import special

from torchrare.static.marginals import Elementwise, Law

_NODES, _WEIGHTS = special.roots_legendre(32)
_NEGLIGIBLE = 45.0  # The density is integrated until it has fallen by e to this power.


def von_mises(concentration: float, centre: float) -> Law:
    """On [-pi, pi], where the samplers of torch and of SciPy put it whatever its centre."""
    log_scale = math.log(2 * math.pi * special.i0e(concentration))

    def log_density(angle: np.ndarray) -> np.ndarray:
        return -2 * concentration * np.sin(angle / 2) ** 2 - log_scale

    def slope(near: Any, far: Any) -> np.ndarray:
        """The mass between two distances from the centre, from 0 to pi, to relative precision."""
        fallen = np.sin(near / 2) ** 2 + _NEGLIGIBLE / (2 * max(concentration, 1e-300))
        half = (np.minimum(far, 2 * np.arcsin(np.sqrt(fallen.clip(max=1)))) - near) / 2
        angles = near[..., None] + half[..., None] * (1 + _NODES)
        return half * (np.exp(log_density(angles)) @ _WEIGHTS)

    middle = math.remainder(centre, 2 * math.pi)

    def arc(low: Any, high: Any) -> np.ndarray:
        """A sum over the stretches on which the density is monotone, so that nothing cancels."""
        shape, low, high = np.broadcast(low, high).shape, *np.atleast_1d(low, high)
        total = np.zeros(np.broadcast(low, high).shape)
        for turn, side in ((-1, 1), (0, -1), (0, 1), (1, -1)):
            peak = middle + 2 * math.pi * turn
            ends = [np.clip(side * (end - peak), 0, math.pi) for end in (low, high)]
            near, far = np.minimum(*ends), np.maximum(*ends)
            total[near < far] += slope(near[near < far], far[near < far])
        return total.reshape(shape)

    def cdf(x: np.ndarray) -> np.ndarray:
        return arc(-math.pi, np.clip(x, -math.pi, math.pi))

    def sf(x: np.ndarray) -> np.ndarray:
        return arc(np.clip(x, -math.pi, math.pi), math.pi)

    ppf = _inverse(cdf, lambda x: log_density(x - middle))
    mirrored = _inverse(lambda x: sf(-x), lambda x: log_density(x + middle))
    return Law(
        cdf,
        sf,
        lambda x: np.where(np.abs(x) <= math.pi, log_density(x - middle), -math.inf),
        ppf,
        lambda mass: -mirrored(mass),
        low=-math.pi,
        high=math.pi,
    )


def _inverse(cdf: Elementwise, log_density: Elementwise) -> Elementwise:
    """Newton's method on log cdf, from a table that brackets the root.

    Each value of the cdf is a quadrature, so this is far cheaper than bisection. `Law` still falls
    back on that where this gives NaN.
    """
    grid = np.linspace(-math.pi, math.pi, 257)
    table = np.maximum.accumulate(cdf(grid))

    def ppf(mass: np.ndarray) -> np.ndarray:
        cell = np.searchsorted(table, mass).clip(1, len(grid) - 1)
        low, high, x = grid[cell - 1], grid[cell], np.interp(mass, table, grid)
        roots, rows = np.full_like(mass, math.nan), np.arange(len(mass))
        for _ in range(40):
            found = cdf(x)
            excess = np.log(found / mass[rows])
            step = excess * np.exp(np.log(found) - log_density(x))
            low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
            done = (np.abs(excess) < 1e-14) | (np.abs(step) < 1e-15) | (high - low < 1e-15)
            roots[rows[done]] = x[done]
            x = np.where((low < x - step) & (x - step < high), x - step, (low + high) / 2)
            x, low, high, rows = x[~done], low[~done], high[~done], rows[~done]
            if not len(rows):
                break
        return roots

    return ppf
