"""The law of von Mises, whose samplers wrap their draws into one turn while its cdf does not."""

import math
from typing import Any

import numpy as np
from scipy import special

from torchrare.static.marginals import Law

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

    return Law(
        lambda x: arc(-math.pi, np.clip(x, -math.pi, math.pi)),
        lambda x: arc(np.clip(x, -math.pi, math.pi), math.pi),
        lambda x: np.where(np.abs(x) <= math.pi, log_density(x - middle), -math.inf),
        low=-math.pi,
        high=math.pi,
    )
