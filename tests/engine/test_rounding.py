"""States so far from 0 that float32 rounds a part of the step away."""

import pytest
import torch
from scipy import stats

import torchrare as tr

FALLING = tr.Diffusion(lambda x: 0 * x - 1, 0.3, 0.001)


def codes(dynamics, start, steps=3, method=tr.monte_carlo, **sizes):
    problem = tr.FinalTime(dynamics, start, steps, lambda x: x[:, 0], 0.0)
    return method(problem, backend="tensor", **(sizes or {"paths": 64})).warning_codes


@pytest.mark.parametrize(
    ("start", "lost"), [(0.0, False), (3.0, False), (1013.25, True), (101325.0, True)]
)
def test_an_offset_that_swallows_the_drift_is_named(start, lost):
    assert ("rounded-states" in codes(FALLING, [start])) == lost


def test_float64_gives_the_right_value_in_silence():
    start = torch.tensor([101325.0], dtype=torch.float64)
    problem = tr.FinalTime(FALLING, start, 1000, lambda x: x[:, 0] - 101325, -0.4)
    result = tr.monte_carlo(problem, paths=20_000)
    assert result.warnings == [] and result.rel_error < 0.06
    assert result.value == pytest.approx(stats.norm.sf(2), abs=4 * result.std_error)


def test_a_state_that_drifts_there_is_named():
    climb = tr.Diffusion(lambda x: (1e5 - x).clamp(min=0) * 500 - 1, 0.3, 0.001)
    assert "rounded-states" in codes(climb, [0.0], steps=40)
    assert "rounded-states" in codes(climb, [0.0], 40, tr.ips, replicas=32, runs=2)


def test_splitting_names_it_too():
    problem = tr.Transition(
        FALLING, [5000.0], lambda x: x[:, 0] < 4999.98, lambda x: x[:, 0] > 5000.03
    )
    result = tr.ams(problem, lambda x: x[:, 0], replicas=16, runs=2, backend="tensor")
    assert "rounded-states" in result.warning_codes


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("threshold", [0, 4])
def test_counts_beyond_float32_are_named(black_box, threshold):
    births = tr.MarkovChain(lambda x, noise: x + (noise > threshold))
    object.__setattr__(births, "black_box", black_box)
    assert "rounded-states" in codes(births, [2**24 + 2], paths=8)
    assert "rounded-states" not in codes(births, [2**23], paths=8)


def test_what_float32_serves_well_is_left_in_peace():
    growth = tr.Diffusion(lambda x: 0.05 * x, lambda x: 0.2 * x, 0.01)
    settling = tr.Diffusion(lambda x: 500 * (1 - x), [0.3, 0.0], 0.001)
    gliding = tr.Underdamped(lambda q: (q - 3).square().sum(1), beta=1, dt=1e-4, friction=0.01)
    assert "rounded-states" not in codes(growth, [1e12])
    assert "rounded-states" not in codes(settling, [0.0, 0.0], steps=40)
    at_rest = tr.FinalTime(gliding, [[3.0], [0.0]], 2000, lambda x: x[:, 0, 0], 3.0)
    assert "rounded-states" not in tr.monte_carlo(at_rest, paths=64).warning_codes
