import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from chains import brownian, position
from support import assert_agrees, assert_close

import torchrare as tr


def double_well(beta):
    return replace(tr.systems.double_well(beta=beta).problem, start=[-1.0])


def reflected_walk(top, up, start):
    """A walk on 0..top that stays put rather than go below 0, and its exact time to the top."""
    threshold = float(torch.special.ndtri(torch.tensor(up)))
    walk = tr.MarkovChain(lambda x, g: (x + torch.where(g < threshold, 1.0, -1.0)).clamp(min=0))
    moves = up * np.eye(top, k=1) + (1 - up) * np.eye(top, k=-1)
    moves[0, 0] = 1 - up
    times = np.linalg.solve(np.eye(top) - moves, np.ones(top))
    problem = tr.Transition(walk, [start], lambda x: x[:, 0] <= 1, lambda x: x[:, 0] >= top)
    return problem, times[start]


@pytest.mark.parametrize(("beta", "truth"), [(5, 182.27), (10, 25_501)])
def test_double_well(beta, truth):
    result = tr.transition_time(double_well(beta), position)
    assert_agrees(result, truth, precision=0.04)
    p, loop, last = (result.observables[name].value for name in ("p", "T1+T2", "T1+T3"))
    assert result.value == pytest.approx((1 / p - 1) * loop + last)
    assert result.observables["rate"].value == pytest.approx(1 / result.value)
    low, high = result.interval()
    assert low < result.value < high


@pytest.mark.parametrize(
    ("backend", "surface"), [("tensor", None), ("fused", 3.0), ("fused", lambda x: x[:, 0] >= 4)]
)
@pytest.mark.parametrize(("top", "up", "start"), [(6, 0.5, 0), (6, 0.5, 3), (12, 0.35, 0)])
def test_exact_for_the_chain_even_when_not_rare(backend, surface, top, up, start):
    problem, truth = reflected_walk(top, up, start)
    result = tr.transition_time(problem, position, surface=surface, backend=backend)
    assert_agrees(result, truth, precision=0.025)


def test_the_error_bar_matches_the_spread_of_seeds():
    problem, truth = reflected_walk(10, 0.4, 0)
    sizes = {"replicas": 64, "runs": 24, "surface": 2.0, "burn_in": 2}
    results = [tr.transition_time(problem, position, seed=s, **sizes) for s in range(24)]
    squares = np.array([((r.value - truth) / r.std_error) ** 2 for r in results])
    assert_close(squares.mean(), math.sqrt(2.4 / 24), 23 / 21, precision=0.3, sigmas=3)


def test_with_momenta_against_brute_force():
    dynamics = tr.Underdamped(lambda q: (q**4 - 2 * q**2).sum(1), beta=4, dt=0.05, friction=0.3)
    in_a, in_b = (lambda x: x[:, 0, 0] <= -1), (lambda x: x[:, 0, 0] >= 1)
    problem = tr.Transition(dynamics, [[-1.0], [0.0]], in_a, in_b)
    result = tr.transition_time(problem, lambda x: x[:, 0, 0] + 0.3 * x[:, 1, 0], runs=128)
    nowhere = replace(problem, in_a=lambda x: x[:, 0, 0] < -99)
    brute = tr.monte_carlo(nowhere, paths=10_000).observables["duration"]
    error = math.hypot(result.std_error, brute.std_error)
    assert_close(result.value, error, brute.value, precision=0.03)


def test_a_relative_error_sizes_the_job():
    problem, truth = reflected_walk(12, 0.35, 0)
    assert_agrees(tr.transition_time(problem, position, rel_error=0.01), truth, precision=0.01)


def test_by_default_it_learns_the_committor(quick_learning):
    problem = replace(tr.systems.double_well(beta=5, dt=0.01).problem, start=[-1.0])
    result = tr.transition_time(problem, rel_error=0.04)
    assert isinstance(result.committor, tr.Committor)
    assert_agrees(result, tr.exact.solve(problem).passage_time, precision=0.04)


def test_no_hit_gives_an_infinite_time_and_a_warning():
    problem, _ = reflected_walk(60, 0.2, 0)
    result = tr.transition_time(problem, lambda x: 0 * x[:, 0], replicas=16, runs=4)
    assert result.value == math.inf
    assert result.warnings
    assert "inf" in result.summary()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"runs": 4, "rel_error": 0.1}, "not both"),
        ({"xi": None, "learn": False}, "Give xi"),
        ({"surface": position}, "surface must return booleans"),
        ({"problem": replace(brownian(), horizon=5)}, "horizon"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        tr.transition_time(**{"problem": brownian(), "xi": position} | arguments)


def test_a_scan_gives_the_arrhenius_slope():
    results = tr.scan(
        tr.transition_time, double_well(1), "beta", [5, 10], xi=position, replicas=300
    )
    assert [result.settings["beta"] for result in results] == [5, 10]
    slope = (results[1].log_value - results[0].log_value) / 5
    error = math.hypot(*(result.rel_error for result in results)) / 5
    assert_close(slope, error, math.log(25_501 / 182.27) / 5, precision=0.02)


def test_time_step_error():
    problem = brownian(8)
    halved = replace(problem, dynamics=replace(problem.dynamics, dt=0.05))
    change = tr.exact.solve(halved).probability / tr.exact.solve(problem).probability - 1
    with pytest.warns(tr.TorchrareWarning, match="Halving dt"):
        result = tr.time_step_error(tr.ams, problem, xi=position, replicas=5000)
    assert_agrees(result, change, precision=0.1)
    assert "time-step-matters" in result.warning_codes
    with pytest.raises(tr.TorchrareError, match="no parameter 'dt'"):
        tr.time_step_error(tr.monte_carlo, reflected_walk(4, 0.5, 2)[0])


def test_a_core_changes_the_terms_but_not_the_time():
    problem, truth = reflected_walk(top=10, up=0.35, start=0)
    whole = tr.transition_time(problem, position)
    part = tr.transition_time(problem, position, core=lambda x: x[:, 0] == 0)
    assert_agrees(part, truth, precision=0.03)
    assert part.observables["duration"].value > whole.observables["duration"].value
    with pytest.raises(tr.TorchrareError, match="core must return booleans"):
        tr.transition_time(problem, position, core=position)


def codes(result):
    return {warning.code for warning in result.warnings}


def test_a_precision_out_of_reach_gives_a_warning():
    problem, _ = reflected_walk(4, 0.4, 0)
    result = tr.transition_time(problem, position, replicas=4, burn_in=0, rel_error=1e-4)
    assert "precision-out-of-reach" in codes(result)


def test_too_few_runs_for_the_precision_give_a_warning(monkeypatch):
    monkeypatch.setattr("torchrare.policy.TIME_MARGIN", 0.1)  # As after a far too lucky pilot.
    result = tr.transition_time(reflected_walk(9, 0.3, 0)[0], position, replicas=64, rel_error=0.01)
    assert result.rel_error > 0.02 and "precision-missed" in codes(result)


def test_exits_that_never_settle_give_a_warning():
    """The second coordinate counts steps, and makes the walk ever more eager to climb."""

    def step(x, g):
        up = g[:, 0] < -1 + x[:, 1] / 4000
        return torch.stack([(x[:, 0] + torch.where(up, 1.0, -1.0)).clamp(min=0), x[:, 1] + 1], 1)

    in_a, in_b = (lambda x: x[:, 0] <= 0), (lambda x: x[:, 0] >= 30)
    problem = tr.Transition(tr.MarkovChain(step), [0.0, 0.0], in_a, in_b)
    result = tr.transition_time(problem, lambda x: x[:, 1], surface=0.0, replicas=16, runs=2)
    assert "exits-drifting" in codes(result)
