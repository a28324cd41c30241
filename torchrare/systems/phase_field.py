"""The stochastic Allen-Cahn equation: a field that flips between two phases."""

import math

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from torchrare import checks as check
from torchrare.constants import like
from torchrare.dynamics import MarkovChain
from torchrare.errors import TorchrareError
from torchrare.problems import Transition
from torchrare.systems.study import Study, View

_MAX_POINTS = 4096  # A step multiplies by a dense matrix.
_MAX_DT = 0.25  # The reaction is explicit, so it needs dt (3u² - 1) < 2, here up to |u| = 1.7.


def allen_cahn(
    *, gamma: float = 1.0, epsilon: float = 0.05, points: int = 32, dt: float = 0.01
) -> Study:
    """du = (gamma u_xx + u - u³) dt + sqrt(2 epsilon) dW on (-1, 1), with Neumann boundaries.

    W is white in space and time. A state is u at the centres of `points` equal cells. xi is the
    mean of u: A is xi <= -0.9, B is xi >= 0.9, and the start is u = -0.8. Above gamma = 4 / pi²
    the field flips as a whole; below, a front enters from one end.

    The Laplacian is exact on the cosine modes of the grid, and is stepped by Crank-Nicolson. That
    is stable on any grid, and unlike an implicit Euler step it keeps the variance of fast modes.
    """
    gamma, epsilon = check.positive("gamma", gamma), check.positive("epsilon", epsilon)
    points, dt = check.count("points", points, least=2), check.positive("dt", dt)
    if points > _MAX_POINTS:
        raise TorchrareError(f"points must be at most {_MAX_POINTS}, but it is {points}.")
    if dt > _MAX_DT:
        raise TorchrareError(f"dt must be at most {_MAX_DT} for a stable step, but it is {dt}.")

    modes = fft.dct(np.eye(points), axis=0, norm="ortho")
    rates = gamma * (math.pi / 2 * np.arange(points)) ** 2
    resolvent = torch.from_numpy(modes.T @ (modes / (1 + dt / 2 * rates[:, None])))
    kick = math.sqrt(2 * epsilon * dt / (2 / points))  # White noise, averaged over a cell.

    def step(u: Tensor, noise: Tensor) -> Tensor:
        # With R = (1 - L dt/2)^-1, Crank-Nicolson's R (1 + L dt/2) is 2 R - 1: one product.
        return (2 * u + dt * (u - u**3) + kick * noise) @ like(resolvent, u) - u

    problem = Transition(
        MarkovChain(step, dt=dt),
        start=[-0.8] * points,
        in_a=lambda u: _mean(u) <= -0.9,
        in_b=lambda u: _mean(u) >= 0.9,
    )
    view = View(variables={"mean of u": _mean}, profile=lambda u: u, extent=(-1.0, 1.0))
    return Study(problem, xi=_mean, view=view, defaults={"method": "ams"})


def _mean(u: Tensor) -> Tensor:
    return u.mean(1)
