"""The exact solver against values from a separate, dense quadrature of the same chains."""

import pytest
import torch

import torchrare as tr
from torchrare import systems

pytestmark = pytest.mark.filterwarnings("error:The mesh does not resolve")


def near(value, tolerance=1e-4):
    return pytest.approx(value, rel=tolerance, abs=0)


@pytest.mark.parametrize(("beta", "p"), [(1, 0.238728), (8, 3.59659e-4), (24, 1.20315e-10)])
def test_drifted_brownian_motion(beta, p):
    assert tr.exact.solve(systems.drifted_brownian(beta=beta).problem).probability == near(p, 2e-5)


@pytest.mark.parametrize(
    ("beta", "p", "duration", "time"),
    [
        (1, 3.45949e-2, 0.53175, None),
        (5, 1.34517e-3, 1.27971, 182.27),
        (10, 1.36285e-5, 1.56209, 25_501),
        (40, 3.92844e-18, 2.04846, None),
    ],
)
def test_double_well(beta, p, duration, time):
    solution = tr.exact.solve(systems.double_well(beta=beta).problem)
    assert solution.probability == near(p, 1e-5)
    assert solution.reactive_duration == near(duration, 2e-5)
    if time is not None:
        assert solution.passage_times([[-1.0], [1.0]]).tolist() == near([time, 0.0], 3e-5)


@pytest.mark.parametrize(
    ("beta", "dt", "p", "duration", "time"),
    [(6.67, 0.01, 4.35799e-8, 12.748, 5.2965e6), (8.67, 0.05, 1.67393e-9, 42.932, 4.4188e8)],
)
def test_three_hole(beta, dt, p, duration, time):
    solution = tr.exact.solve(systems.three_hole(beta=beta, dt=dt).problem)
    assert solution.probability == near(p)
    assert solution.reactive_duration == near(duration)
    assert solution.passage_time == near(time)

    # The problem is its own mirror image, with A and B swapped.
    states, _ = solution.reactive_states()
    states = states[systems.three_hole().problem.dynamics.potential(states) < -1.2][::10]
    states = states[solution.log_q(states) < -1] + 0.003
    mirrored = states * torch.tensor([-1, 1])
    torch.testing.assert_close(
        solution.log_q(states), solution.log_1mq(mirrored), rtol=0, atol=1e-3
    )


def test_hot_three_hole_paths_take_the_lower_channel():
    solution = tr.exact.solve(systems.three_hole(beta=1.67).problem)
    assert solution.probability == near(2.45336e-2)
    # The shares are those of the continuous-time flux, by finite volumes.
    upper = solution.channel_share(lambda x: x[:, 0], lambda x: x[:, 1] > 0.75)
    lower = solution.channel_share(lambda x: -x[:, 0], lambda x: x[:, 1] < 0.25)
    assert (upper, lower) == pytest.approx((0.30, 0.59), abs=0.02)
    with pytest.raises(tr.TorchrareError, match="between the start and B"):
        solution.channel_share(lambda x: x[:, 1] - 1, lambda x: x[:, 0] > 0)
