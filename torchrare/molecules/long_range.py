"""The energy that a cut-off and a switch leave out of a uniform fluid. It exerts no force."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss

from torchrare.errors import TorchrareError
from torchrare.molecules.pairs import PairFunction, Reach, between

_FARTHEST = 1e12  # In cut-offs.
_PANELS, _NODES = 64, 8


def correction(
    energy: PairFunction,
    values: Mapping[str, np.ndarray],
    reach: Reach,
    atoms: int,
    groups: Sequence[Any] = (),
) -> float:
    """2 pi N^2 / V times the mean over pairs of the integral of r^2 `energy`, where it is omitted.

    As in OpenMM, the mean is over N (N + 1) / 2 pairs, and knows nothing of exclusions. Without
    `groups` it includes each atom with itself. `values` holds parameters, (atoms, 1) each.
    """
    assert reach.box is not None
    rows = np.hstack([np.zeros((atoms, 1)), *values.values()])
    kinds, kind_of, sizes = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    counts = (
        np.zeros((len(kinds),) * 2)
        if groups
        else np.triu(np.outer(sizes, sizes), 1) + np.diag(sizes * (sizes + 1) / 2)
    )
    for group in groups:
        np.add.at(counts, tuple(kind_of.ravel()[side] for side in between(*group)), 1)
    r, weights = _quadrature(reach)
    columns = dict(zip(values, torch.from_numpy(kinds.T[1:, :, None]), strict=True))
    parts = np.zeros(len(r))
    for kind, row in enumerate(counts):
        partners = np.flatnonzero(row)
        one = {name: column[kind, None] for name, column in columns.items()}
        other = {name: column[torch.from_numpy(partners)] for name, column in columns.items()}
        squared = torch.from_numpy(r**2).expand(len(partners), -1)
        parts += weights * r**2 * (row[partners] @ energy(squared, one, other).numpy())
    if not np.abs(parts[-_NODES:]).sum() <= 1e-8 * np.abs(parts).sum() < math.inf:
        raise TorchrareError(
            "The long-range correction does not converge: beyond the cut-off, the energy must be "
            "finite and fall like r^-4 or faster. Call setUseLongRangeCorrection(False)."
        )
    return 4 * math.pi * atoms / (atoms + 1) * float(parts.sum()) / reach.box.volume


def _quadrature(reach: Reach) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes on ever wider panels, weighted by the share that is omitted there."""
    assert reach.cutoff is not None
    edges = reach.cutoff * _FARTHEST ** (np.linspace(0, 1, _PANELS + 1) ** 2)
    if reach.switch is not None:
        edges = np.concatenate([np.linspace(reach.switch, reach.cutoff, 16, endpoint=False), edges])
    nodes, weights = leggauss(_NODES)
    half = np.diff(edges)[:, None] / 2
    r, weights = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
    if reach.switch is not None:
        weights *= 1 - reach.fading(torch.from_numpy(r.clip(max=reach.cutoff)))[0].numpy()
    return r, weights
