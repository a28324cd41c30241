"""Constants and vector algebra for arrays laid out as (items, 3, replicas).

With the replicas last, picking atoms copies whole rows and all arithmetic is contiguous.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

TINY = 1e-20  # A floor for squared lengths, whose power -3/2 still fits in float32.


class Tables:
    """Named arrays, served on the device and in the precision of the states that they meet."""

    def __init__(self, named: Mapping[str, Any] | None = None, /, **arrays: Any) -> None:
        arrays = {**(named or {}), **arrays}
        self._arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
        self._copies: dict[tuple[torch.device, torch.dtype], SimpleNamespace] = {}
        # Made now, so that a tracer finds them as constants.
        for dtype in (torch.float32, torch.float64):
            self.like(torch.empty(0, dtype=dtype, device="cpu"))

    def like(self, x: Tensor) -> SimpleNamespace:
        """The arrays as attributes. Indices stay int64."""
        key = (x.device, x.dtype)
        if key not in self._copies:
            with torch.inference_mode(False):  # Or else no later gradient could use them.
                tensors = {
                    name: torch.as_tensor(
                        array, dtype=x.dtype if array.dtype.kind == "f" else None, device=x.device
                    )
                    for name, array in self._arrays.items()
                }
            self._copies[key] = SimpleNamespace(**tensors)
        return self._copies[key]


def indices(values: Any) -> np.ndarray:
    """An int64 array, even when it is empty."""
    return np.array(list(values), dtype=np.int64)


def column(values: Any) -> np.ndarray:
    """One number per item, shaped (items, 1) to broadcast over replicas."""
    return np.array(list(values), dtype=np.float64).reshape(-1, 1)


def pick(x: Tensor, items: Tensor) -> Tensor:
    """x[items]. Its gradient is an index_add, which is faster than that of plain indexing."""
    return x.index_select(0, items)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Scalar products, (items, replicas)."""
    return (a * b).sum(1)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """Vector products, (items, 3, replicas)."""
    (ax, ay, az), (bx, by, bz) = a.unbind(1), b.unbind(1)
    return torch.stack([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx], 1)


def norm(a: Tensor) -> Tensor:
    """Lengths, whose gradient at the zero vector is zero."""
    return dot(a, a).clamp_min(TINY).sqrt()
