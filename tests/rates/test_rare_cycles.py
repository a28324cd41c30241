"""Parts of a transition time that plain cycles hardly ever meet."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from chains import position
from support import assert_agrees

import torchrare as tr

pytestmark = pytest.mark.usefixtures("quick_learning")


def ladder(ups, start):
    """A walk up to len(ups), which goes up from i with the chance ups[i], and its exact time."""
    thresholds, top = torch.special.ndtri(torch.tensor([*ups, 0.5])), len(ups)

    def step(x, g):
        return (x + torch.where(g < thresholds[x.long()], 1.0, -1.0)).clamp(min=0)

    rungs = [0.0]
    for up in ups:
        rungs.append((1 + (1 - up) * rungs[-1]) / up)
    sets = (lambda x: x[:, 0] <= 0, lambda x: x[:, 0] >= top)
    return tr.Transition(tr.MarkovChain(step), [float(start)], *sets), np.sum(rungs[start + 1 :])


def test_a_start_from_which_half_of_the_paths_go_straight_to_b():
    problem, truth = ladder([0.25] * 15 + [0.8] * 3 + [0.2] * 3 + [0.8] * 2, start=18)
    parts = [tr.transition_time(problem, position, seed=seed) for seed in range(2)]
    for result in (parts[0], tr.merge(parts)):
        assert_agrees(result, truth, precision=0.04)
        p, loop, last = (result.observables[name].value for name in ("p", "T1+T2", "T1+T3"))
        assert result.value == pytest.approx((1 / p - 1) * loop + last) and not result.warnings
    assert_agrees(tr.estimate_time(problem), truth, precision=0.05)


@pytest.mark.parametrize("route", ["brute-force", "splitting"])
def test_a_start_from_which_no_path_is_seen_to_fall_back(route):
    problem, _ = ladder([0.2] * 20 + [0.9] * 10, start=27)
    assert "start-beyond-barrier" in tr.estimate_time(problem, route=route).warning_codes


def test_waits_in_a_well_that_cycles_seldom_enter():
    """Cycles that stay out of the well last 2.65 steps, and all cycles 3.2."""
    ups = [0.999999] + [0.2] * 7 + [0.8] * 6 + [0.2] * 7 + [0.8] * 2
    problem, truth = ladder(ups, start=0)
    few = tr.transition_time(problem, position, replicas=100, runs=8)
    assert "long-cycles-unseen" in few.warning_codes

    result = tr.estimate_time(problem, position, rel_error=0.1, route="splitting")
    assert_agrees(result, truth, precision=0.1)
    odds = np.cumprod([1.0] + [(1 - up) / up for up in ups[1:]])
    p, last = 1 / odds.sum(), result.observables["T1+T3"].value
    assert_agrees(result.observables["T1+T2"], (truth - last) / (1 / p - 1), precision=0.02)


def test_a_start_from_which_few_paths_fall_back():
    problem, truth = ladder([0.25] * 12 + [0.8] * 8, start=13)
    assert_agrees(
        tr.transition_time(problem, position, replicas=100, runs=64), truth, precision=0.1
    )


def test_a_start_that_takes_long_to_reach_a():
    problem, truth = ladder([0.2] * 5 + [0.8] * 5 + [0.9999999] + [0.2] * 5 + [0.8] * 2, start=0)
    problem = replace(problem, in_a=lambda x: x[:, 0] == 10)
    assert_agrees(tr.transition_time(problem, position), truth, precision=0.03)
