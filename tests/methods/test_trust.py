import math
from pathlib import Path

import numpy as np
import pytest
import torch
from chains import brownian, position

import torchrare as tr
from torchrare.engine.backends import open_engine
from torchrare.engine.process import Process
from torchrare.methods.committors import has_validated_xi
from torchrare.results.estimates import from_runs

THREE_HOLE_P = 4.35799e-8
THREE_HOLE_MODEL = Path(__file__).parents[2] / "models/three-hole.safetensors"


@pytest.mark.parametrize("seed", range(5))
def test_a_poor_xi_covers_the_truth_or_warns(seed):
    result = tr.ams(tr.systems.three_hole().problem, position, replicas=1000, runs=16, seed=seed)
    low, high = result.interval()
    assert low <= THREE_HOLE_P <= high or "missing-channel" in result.warning_codes
    assert result.diagnostics["lineage_loss"] > 2


def well_with_idle_coordinate(step=lambda move, x, noise: move(x, noise)):
    """A double well beside a coordinate that decides nothing. `step` may wrap its step."""
    well = tr.Overdamped(
        lambda x: x[:, 0] ** 4 - 2 * x[:, 0] ** 2 + 4 * x[:, 1] ** 2, beta=14, dt=0.01
    )
    chain = tr.MarkovChain(lambda x, noise: step(well.step, x, noise))
    return tr.Transition(chain, [-0.9, 0], lambda x: x[:, 0] <= -1, lambda x: x[:, 0] >= 1)


def slanted(x):
    return x[:, 0] + 0.6 * x[:, 1]


@pytest.mark.parametrize("method", [tr.ams, tr.fixed_effort])
def test_the_search_tells_a_missed_channel_from_a_rough_xi(method):
    rough = method(well_with_idle_coordinate(), slanted, replicas=1000, runs=16)
    truth = tr.exact.solve(tr.systems.double_well(beta=14, dt=0.01).problem).probability
    assert abs(rough.value / truth - 1) < 3 * rough.rel_error < 0.4
    assert rough.diagnostics["lineage_loss"] > 2
    assert 0 < rough.diagnostics["search_steps"] < rough.steps / 2
    assert not rough.warnings

    poor = method(tr.systems.three_hole().problem, position, replicas=500, runs=16)
    assert poor.diagnostics["largest_gain"] > rough.diagnostics["largest_gain"] + 3
    assert "louder noise" in poor.warnings[poor.warning_codes.index("missing-channel")]


def test_paths_that_heat_breaks_are_dropped():
    def fragile(move, x, noise):  # True noise never gets this far.
        return torch.where(noise.abs() > 6.8, math.nan, move(x, noise))

    result = tr.ams(well_with_idle_coordinate(fragile), slanted, replicas=500, runs=8)
    assert 2 < result.diagnostics["largest_gain"] < 6
    assert not result.warnings


def test_lineages_decide_where_the_search_fails():
    def strict(move, x, noise):
        if noise.abs().max() > 6.8:
            raise ValueError("beyond the table")
        return move(x, noise)

    problem = well_with_idle_coordinate(strict)
    result = tr.fixed_effort(
        problem, slanted, np.linspace(-0.8, 0, 9), replicas=500, runs=8, backend="tensor"
    )
    assert "largest_gain" not in result.diagnostics
    assert "lineages" in result.warnings[result.warning_codes.index("missing-channel")]


def test_a_perfect_xi_in_two_dimensions_is_near_the_ideal_and_does_not_warn():
    well = tr.Overdamped(
        lambda x: x[:, 0] ** 4 - 2 * x[:, 0] ** 2 + x[:, 1] ** 2, beta=10, dt=0.002
    )
    problem = tr.Transition(well, [-0.9, 0], lambda x: x[:, 0] <= -1, lambda x: x[:, 0] >= 1)
    result = tr.ams(problem, position, replicas=300)
    found = result.diagnostics
    assert not result.warnings
    assert found["ideal_variance"] == -result.log_value
    # A variance from 32 runs has a relative error of sqrt(2 / 31).
    assert abs(found["normalised_variance"] / found["ideal_variance"] - 1) < 3 * math.sqrt(2 / 31)
    assert 0.5 < found["lineage_loss"] < 1.5
    assert found["extinct_runs"] == 0
    assert found["ancestors"] > 10
    assert 1 / 32 < found["largest_run_share"] < 2 / 32


def test_few_runs_carrying_the_estimate_warn():
    with pytest.warns(tr.TorchrareWarning, match="a few runs carry"):
        tr.ams(brownian(24), position, replicas=30)


def test_one_run_has_no_error_bar():
    with pytest.warns(tr.TorchrareWarning, match="One run"):
        result = tr.ams(brownian(), position, runs=1)
    assert math.isnan(result.std_error)
    assert "no error control" in result.summary()


def test_intervals_allow_for_skew_and_few_runs():
    samples = np.random.default_rng(0).lognormal(0, 1, (2000, 16))
    truth, covered, student = math.exp(0.5), 0, 0
    for sample in samples:
        result = from_runs(torch.from_numpy(sample), method="test", quantity="expectation")
        low, high = result.interval()
        covered += low <= truth <= high
        student += abs(result.value - truth) <= 2.131 * result.std_error
    error = math.sqrt(0.05 * 0.95 / 2000)
    assert student / 2000 < 0.95 - 8 * error
    # The correction is asymptotic: from 16 runs this skewed, it makes up half of the shortfall.
    assert 0.95 - covered / 2000 < (0.95 - student / 2000) / 2
    assert covered / 2000 < 0.95 + 4 * error


@pytest.mark.parametrize("method", [tr.ams, tr.fixed_effort])
def test_a_committor_gets_the_same_warnings_however_it_is_wrapped(method):
    problem = tr.systems.three_hole(dt=0.05).problem  # Coarse steps overshoot the levels.
    committor = tr.Committor.load(THREE_HOLE_MODEL)

    def is_doubted(xi):
        result = method(problem, xi, replicas=1000, runs=4)
        assert 2.4 < result.diagnostics["lineage_loss"] < 8  # Where being validated decides.
        return "missing-channel" in result.warning_codes

    wrapped = [lambda x: committor(x), lambda x: 2 * committor.logit(x), committor.log_q]
    assert committor.is_validated
    assert not any(map(is_doubted, [committor, *wrapped]))
    committor.steps = 0
    assert all(map(is_doubted, [committor, *wrapped]))


def test_a_function_that_only_holds_a_committor_is_not_vouched_for():
    problem = tr.systems.three_hole().problem
    committor = tr.Committor.load(THREE_HOLE_MODEL)
    for xi, vouched in (
        (lambda x: committor(x) + 1, True),
        (lambda x: committor(x) + 50 * x[:, 1], False),
        (tr.Every(4, committor), True),
        (tr.Every(4, lambda x: committor(x) + 1), True),
        (position, False),
    ):
        engine = open_engine(Process(problem.dynamics, xi=xi), problem.start, backend="tensor")
        assert has_validated_xi(engine, lambda runs: problem.start.expand(32, -1)) == vouched
