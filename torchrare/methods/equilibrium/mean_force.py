"""A rough free energy from the mean pull of each umbrella window.

The mean force of a spring is the slope, in its centre, of the free energy blurred over the window.
That is smooth even where the true one has a spike or an edge. It needs no overlap between windows,
and no passage across the barrier, so a high barrier is no harder than a low one.
"""

import torch
from torch import Tensor

from torchrare.methods.equilibrium.axes import wrapped
from torchrare.methods.equilibrium.bias import Bias, padded, stencil
from torchrare.methods.equilibrium.walker import Snapshots

_NOISE, _BEND = 0.4, 0.7  # Expected, in kT: of a mean force per cell, and of a second difference.


def fit_free_energy(grid: Bias, windows: Snapshots) -> Tensor:
    """The free energy at the centre of each cell, from the frames of windows, (walkers, frames)."""
    axes, cells, size = grid.axes, grid.axes[0].cells, grid.table.numel()
    own = padded(torch.arange(size, device="cpu").view_as(grid.table), axes).flatten()
    centres, places = windows["centre"][:, -1].double(), grid.places(windows["value"])
    stiffness = float(windows["spring"][0, 0] / windows["heat"][0, 0])
    rows, pulls = [], []
    for dim, axis in enumerate(axes):
        period = cells if axis.period else 0
        at = [c % cells if a.period else c for c, a in zip(centres.unbind(1), axes, strict=True)]
        # The table is level beyond its ends, but the free energy is not.
        at[dim] = at[dim] if period else at[dim].clamp(1, cells - 1)
        indices, weights = stencil(at, cells, derivative=dim)
        rows.append(centres.new_zeros(len(centres), size).scatter_add_(1, own[indices], weights))
        pulls.append(stiffness * wrapped(centres[:, None, dim] - places[..., dim], period).mean(1))
    matrix = torch.cat(rows)
    normal = matrix.T @ matrix + (_NOISE / _BEND) ** 2 * _smoothness(grid)
    blurred = torch.linalg.solve(normal, matrix.T @ torch.cat(pulls)).view_as(grid.table)

    # Blurring lowers a slope g by g² / (2 stiffness).
    inner = (slice(1, -1),) * len(axes)
    slopes = [slope[inner] for slope in torch.gradient(padded(blurred, axes))]
    return blurred + sum(slope**2 for slope in slopes) / (2 * stiffness)


def _smoothness(grid: Bias) -> Tensor:
    """The quadratic form of second differences, with a trace of the values themselves."""
    identity = torch.eye(grid.axes[0].cells, dtype=torch.float64, device="cpu")
    form = 1e-8 * torch.eye(grid.table.numel(), dtype=torch.float64, device="cpu")
    for dim, axis in enumerate(grid.axes):
        bends = (torch.cat([identity, identity[:2]]) if axis.period else identity).diff(2, 0)
        own = bends.T @ bends
        if len(grid.axes) == 2:
            own = torch.kron(identity, own) if dim else torch.kron(own, identity)
        form = form + own
    return form
