"""A periodic box of fixed shape."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules.tables import Tables


class Box:
    """Three vectors as rows, in nm, in OpenMM's reduced form: lower triangular and little skewed.

    Attributes:
        vectors: The rows, (3, 3).
        widths: Their diagonal. Images are exact up to half the smallest.
        volume: In nm^3.
    """

    def __init__(self, vectors: Any) -> None:
        self.vectors = np.array(vectors, dtype=np.float64)
        self.widths = np.diag(self.vectors)
        self.volume = float(self.widths.prod())
        skew = np.abs(np.tril(self.vectors, -1))
        reduced = (2 * skew <= (1 + 1e-6) * self.widths).all() and (self.widths > 0).all()
        if not reduced or np.triu(self.vectors, 1).any():
            raise TorchrareError(
                f"The box {self.vectors.tolist()} is not in OpenMM's reduced form: the first "
                "vector along x, the second in the xy plane, and each leaning by at most half a "
                "width. Convert it with openmm.app.internal.unitcell.reducePeriodicBoxVectors."
            )
        self._rectangular = not skew.any()
        self._tables = Tables(
            vectors=self.vectors[:, :, None],
            widths=self.widths[:, None],
            inverse_widths=1 / self.widths[:, None],
        )

    def nearest(self, apart: Tensor) -> Tensor:
        """The nearest image of each vector in (items, 3, replicas)."""
        t = self._tables.like(apart)
        if self._rectangular:
            return apart - t.widths * torch.round(apart.detach() * t.inverse_widths)
        for axis in (2, 1, 0):
            turns = torch.round(apart.detach()[:, axis, None] * t.inverse_widths[axis])
            apart = apart - t.vectors[axis] * turns
        return apart


def nearest(apart: Tensor, box: Box | None) -> Tensor:
    """The nearest images of vectors, or the vectors themselves where there is no box."""
    return apart if box is None else box.nearest(apart)


def links(points: Sequence[Tensor], box: Box | None) -> list[Tensor]:
    """The vector from each point to the nearest image of the next."""
    return [nearest(head - tail, box) for tail, head in pairwise(points)]
