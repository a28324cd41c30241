"""The route that `estimate_time` takes, and what every route returns."""

from dataclasses import replace
from unittest import mock

import pytest
from landscapes import exact_time, well, x
from support import assert_agrees

import torchrare as tr
from torchrare import policy


def assert_has_terms(result):
    p, loop, last = (result.observables[name].value for name in ("p", "T1+T2", "T1+T3"))
    assert result.value == pytest.approx((1 / p - 1) * loop + last)
    assert last > result.observables["duration"].value
    assert result.observables["rate"].value == pytest.approx(1 / result.value)


@pytest.mark.parametrize(
    ("barrier", "route", "method"),
    [(3.0, "brute-force", "brute_force"), (12.0, "flux", "reactive_flux")],
)
def test_inertia(barrier, route, method):
    result = tr.estimate_time(well(barrier, dt=0.02))
    assert (result.settings["route"], result.method, result.warnings) == (route, method, [])
    assert "was chosen because" in result.notes[0] and result.notes[0] in result.summary()
    assert_agrees(result, exact_time(barrier=barrier, dt=0.02), precision=0.05)
    assert_has_terms(result)


def test_overdamped_dynamics_is_split():
    problem = replace(tr.systems.double_well(beta=10, dt=0.01).problem, start=[-1.0])
    result = tr.estimate_time(problem, lambda q: q[:, 0])
    assert result.settings["route"] == "splitting" and "only to order dt" in result.notes[0]
    assert_agrees(result, tr.exact.solve(problem).passage_time, precision=0.05)
    assert_has_terms(result)


def test_the_cycles_are_those_of_splitting_through_the_edge_of_a():
    problem = well(6.0)
    flux = tr.estimate_time(problem, x, route="flux")
    edge = {"core": False, "surface": lambda s: x(s) >= -0.8}
    split = tr.transition_time(problem, lambda s: x(s) + 0.1 * s[:, 1, 0], **edge)
    assert_agrees(flux.observables["T1+T2"], split.observables["T1+T2"].value, precision=0.02)


def test_it_splits_when_the_flux_route_does_not_apply():
    problem = replace(well(5.0, dt=0.05), in_b=lambda s: (x(s) - 0.8).relu().bool())
    result = tr.estimate_time(
        problem, lambda s: x(s).mul(20).floor(), 0.1, None, 3, keep_paths=True
    )
    assert result.settings["route"] == "splitting" and "no gradient" in result.notes[0]
    assert_agrees(result, exact_time(barrier=5.0, dt=0.05), precision=0.1)
    assert result.settings["seed"] == 3 and len(result.paths)


@pytest.mark.parametrize("route", ["brute-force", "splitting", "flux"])
def test_a_budget_stops_every_route_short(route):
    result = tr.estimate_time(well(4.0), x, rel_error=0.002, seconds=0.5, route=route)
    assert "time-budget" in result.warning_codes
    assert_agrees(result, exact_time(barrier=4.0), precision=0.2)


def test_a_budget_ends_a_brute_force_that_cannot_finish():
    with pytest.raises(tr.TorchrareError, match="brute force cannot answer in"):
        tr.estimate_time(well(20.0), seconds=0.1, route="brute-force")


def test_the_pilots_of_the_flux_cost_a_fraction_of_brute_force():
    with mock.patch.object(policy, "BRUTE_FORCE_STEPS", 1e6):
        result = tr.estimate_time(well(7.0), rel_error=0.08)
    assert result.method == "brute_force" and "costing too much" in result.notes[0]
    assert_agrees(result, exact_time(barrier=7.0), precision=0.09)
    assert result.steps < 2 * result.settings["paths"] * result.value / 0.025


def test_brute_force_merges():
    results = [tr.estimate_time(well(3.0, dt=0.02), runs=20, seed=seed) for seed in range(2)]
    merged = tr.merge(results)
    assert len(merged.per_run) == 40 and "p" in merged.observables
    assert_agrees(merged, exact_time(barrier=3.0, dt=0.02), precision=0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"route": "best"}, "must be one of"),
        ({"route": "brute-force", "keep_paths": True}, "keeps no paths"),
        ({"runs": 8, "rel_error": 0.1}, "not both"),
        ({"seconds": -1}, "positive"),
        ({"problem": replace(well(), horizon=9)}, "horizon"),
        ({"problem": replace(well(), dynamics=tr.MarkovChain(max)), "route": "flux"}, "reversible"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        tr.estimate_time(**{"problem": well()} | arguments)
