"""Small reversible problems whose answers are known. Energies are in kT."""

from functools import cache

import numpy as np
import torch

import torchrare as tr


def x(states):
    return states[:, 0, 0]


def y(states):
    return states[:, 0, 1]


def quartic(q):
    return (q**2 - 1) ** 2


def inertial(potential, start, friction=2.0, dt=0.025, of=x):
    """From `of` < -0.8 to `of` > 0.8."""
    dynamics = tr.Underdamped(potential, beta=1, dt=dt, friction=friction)
    state = [start, [0.0] * len(start)]
    return tr.Transition(dynamics, state, lambda s: of(s) < -0.8, lambda s: of(s) > 0.8)


def well(barrier=8.0, tilt=0.0, start=-1.0, **dynamics):
    return inertial(lambda q: barrier * quartic(q[:, 0]) + tilt * q[:, 0], [start], **dynamics)


@cache
def exact_time(**parameters):
    """That of `well`, from the integral equation of its chain."""
    return tr.exact.solve(well(**parameters)).passage_time


def disguised_well():
    """`well` along y. The coordinate x + y / 10 mostly measures an idle spring."""
    return inertial(lambda q: 8 * quartic(q[:, 1]) + 8 * q[:, 0] ** 2, [0.0, -1.0], of=y)


def mostly_x(states):
    return x(states) + y(states) / 10


def two_valleys(ridge):
    """The barrier along x is 9 at y = -1, where the start is, and 6 at y = 1."""

    def potential(q):
        across = (7.5 - 1.5 * torch.tanh(3 * q[:, 1])) * quartic(q[:, 0])
        return across + ridge(q[:, 0]) * quartic(q[:, 1])

    return inertial(potential, [-1.0, -1.0])


def assert_profile(result, truth, precision):
    """The profile matches `truth(points)` within errors that are small enough to show a fault."""
    arrays = result.arrays
    names = [name for name in ("points", "second_points") if name in arrays]
    expected = np.asarray(truth(*torch.meshgrid([arrays[name] for name in names], indexing="ij")))
    found, errors = arrays["free_energy"].numpy(), arrays["free_energy_errors"].numpy()
    known = np.isfinite(found)
    assert np.median(errors[known]) < precision
    gaps, errors = (found - expected)[known], errors[known]
    # The constant is free, and is fitted. Sparse points have skewed errors, so a few may stray.
    scores = (gaps - np.average(gaps, weights=errors**-2)) / errors
    assert np.quantile(np.abs(scores), 0.98) < 4 and np.sqrt(np.mean(scores**2)) < 2


def sluggish(mass):
    """A heavy y lingers where x crossed, so that x crosses back long after it arrived."""

    def potential(q):
        return 3 * quartic(q[:, 0]) + q[:, 0] + 6 * (q[:, 1] - q[:, 0] ** 2 / 2) ** 2

    dynamics = tr.Underdamped(potential, 1, 0.05, friction=1.7, mass=torch.tensor([1.0, mass]))
    start = [[-1.0, 0.5], [0.0, 0.0]]
    return tr.Transition(dynamics, start, lambda s: x(s) < -0.7, lambda s: x(s) > 0.7)
