import math

import pytest
import torch

import torchrare as tr

PLANE = torch.tensor([[1.0, 0.0], [1.5, 0.0], [1.4, 0.4], [-1.0, 2.0], [math.nan, 0.0]])


def first(x):
    return x[:, 0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("inside", "expected"),
    [
        (tr.ball([1, 0], 0.5), [1, 1, 0, 0, 0]),
        (tr.ball(1.5, 0.25, of=first), [0, 1, 1, 0, 0]),
        (tr.ball(0.9, 0.2, of=lambda x: (x[:, 1] > 1).long()), [0, 0, 0, 1, 0]),
        (tr.half_space([2, 2], 3), [0, 1, 1, 0, 0]),
        (tr.half_space(-1, -1, of=lambda x: x[:, :1]), [1, 0, 0, 1, 0]),
        (tr.interval(first, 1, 1.45), [1, 0, 1, 0, 0]),
        (tr.interval(first, high=1), [1, 0, 0, 1, 0]),
        (tr.interval(first, 1.5), [0, 1, 0, 0, 0]),
    ],
)
def test_sets_are_closed_and_hold_no_nan(inside, expected, dtype):
    assert inside(PLANE.to(dtype)).tolist() == [bool(value) for value in expected]
    assert inside(PLANE[:0]).shape == (0,)
    assert inside(PLANE.to("meta")).device.type == "meta"


def test_states_may_be_scalars_or_arrays():
    assert tr.ball(2, 1)(torch.tensor([0.0, 1.5])).tolist() == [False, True]
    states = torch.stack([torch.eye(2), torch.ones(2, 2)])
    assert tr.ball(torch.eye(2), 1)(states).tolist() == [True, False]
    assert tr.half_space([[0, 1], [1, 0]], 1)(states).tolist() == [False, True]


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (-10, 10, [1, 0, 0, 0]),
        (170, -170, [0, 0, 1, 1]),
        (170, 190, [0, 0, 1, 1]),
        (0, 360, [1] * 4),
    ],
)
@pytest.mark.parametrize("turns", [-2, 0, 1])
def test_a_periodic_interval_is_the_arc_up_from_low(low, high, expected, turns):
    angles = torch.tensor([[5.0], [90.0], [175.0], [-170.0]]) + 360 * turns
    assert tr.interval(first, low, high, period=360)(angles).int().tolist() == expected


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tr.ball([0, 0], 0), "radius must be a positive"),
        (lambda: tr.ball([0, math.nan], 1), "center holds a NaN"),
        (lambda: tr.ball([0, 0, 0], 1), "center has 3 coordinates, but a state has 2"),
        (lambda: tr.ball([0, 0], 1, of=[0, 1]), "of must be a function"),
        (lambda: tr.ball([0, 0], 1, of=lambda x: x[0]), "one row of coordinates per state"),
        (lambda: tr.half_space([0, 0], 1), "normal is zero"),
        (lambda: tr.interval(0, 1), "variable must be a function"),
        (lambda: tr.interval(first, 2, 1), "give period="),
        (lambda: tr.interval(first, 2, period=6), "needs both low and high"),
        (lambda: tr.interval(lambda x: x, 0, 1), "one value per state"),
    ],
)
def test_bad_sets_name_their_cause(make, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        make()(PLANE)
