import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import BACKENDS, assert_agrees, assert_close
from walks import SCHEMES, increment, position, tail, walk

import torchrare as tr


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("alpha", [0.75, 0.0, -0.4], ids=["good", "flat", "harmful"])
@pytest.mark.parametrize("ess_threshold", [1, 0.8])
def test_four_particles_are_unbiased(scheme, alpha, ess_threshold):
    settings = {"resampling": scheme, "ess_threshold": ess_threshold}
    result = tr.ips(walk(4, 3.0), increment(alpha), replicas=4, runs=40_000, **settings)
    assert_agrees(result, tail(4, 3.0), precision=0.025)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_three_particles_are_unbiased_on_the_tensor_back_end(scheme):
    settings = {"resampling": scheme, "ess_threshold": 0.8, "backend": "tensor"}
    result = tr.ips(walk(4, 3.0), increment(0.75), replicas=3, runs=40_000, **settings)
    assert_agrees(result, tail(4, 3.0), precision=0.015)


@pytest.mark.parametrize(
    ("above", "truth"), [(15, 5.37556e-5), (20, 1.20878e-7), (25, 5.41194e-11)]
)
def test_gaussian_walk(above, truth):
    result = tr.ips(walk(15, above), increment(above / 15), replicas=20_000, runs=50)
    assert_agrees(result, truth, precision=0.035)
    assert result.steps == 15 * 20_000 * 50
    assert not result.warnings


def test_logarithms_survive_where_the_probability_underflows():
    result = tr.ips(walk(1600, 1600.0), increment(), replicas=2000, runs=8, resampling="systematic")
    # A run's logarithm is about normal, so the spread of the runs bounds the error of their mean.
    assert result.value == 0
    assert abs(result.log_value - stats.norm.logsf(40)) < 4 * float(result.log_per_run.std()) < 8


def central_limit_variance(steps, above, coefficients):
    """n Var / P² for the walk, if the first p log potentials sum to coefficients(p) @ noise."""
    total = 0.0
    for p in range(steps):
        # Under the tilt exp(-c @ noise), X at step p + 1 is normal, with mean -Σc.
        c, left = coefficients(p), steps - p - 1
        law = stats.norm(-c.sum(), math.sqrt(p + 1))
        x = np.linspace(-4 * above, 4 * above, 8001)
        chances = stats.norm.sf((above - x) / math.sqrt(max(left, 1)))
        second = integrate.trapezoid(law.pdf(x) * chances**2, x) if left else law.sf(above)
        total += math.exp(c @ c) * second / tail(steps, above) ** 2 - 1
    return total


def normalised_variance(result, replicas, truth):
    squares = replicas * (result.per_run / truth - 1) ** 2
    return float(squares.mean()), float(squares.std()) / math.sqrt(len(squares))


def test_variances_follow_the_central_limit_theorem_and_increments_beat_states():
    steps, above, replicas = 8, 8.0, 1000
    beta = 2 * above / (steps * (steps - 1))
    potentials = {
        "increment": (increment(), np.ones),
        "state": (lambda x: beta * x[:, 0], lambda p: beta * np.arange(p, 0, -1.0)),
    }
    found = {}
    for name, (potential, coefficients) in potentials.items():
        result = tr.ips(
            walk(steps, above), potential, replicas=replicas, runs=1500, ess_threshold=1
        )
        theory = central_limit_variance(steps, above, coefficients)
        found[name] = normalised_variance(result, replicas, tail(steps, above))
        assert_close(*found[name], theory, precision=0.1)
    (good, good_error), (poor, poor_error) = found.values()
    assert poor - good > 4 * math.hypot(good_error, poor_error)


@pytest.mark.parametrize(
    ("replicas", "runs", "ess"), [(5, 60_000, 1), (5, 60_000, 0.7), (500, 2000, 1)]
)
def test_a_runs_own_variance_is_unbiased(replicas, runs, ess):
    result = tr.ips(walk(4, 3.0), increment(0.75), replicas=replicas, runs=runs, ess_threshold=ess)
    own = result.per_run**2 * result.arrays["run_rel_variances"]
    squares = (result.per_run - tail(4, 3.0)) ** 2
    error = float((own - squares).std()) / math.sqrt(runs)
    assert_close(float(own.mean()), error, float(squares.mean()), precision=0.04)


def test_one_run_has_an_error_bar_under_multinomial_resampling_only():
    result = tr.ips(walk(), increment(), replicas=100_000, runs=1)
    assert_agrees(result, tail(), precision=0.03)
    theory = central_limit_variance(15, 15.0, np.ones)
    assert 100_000 * result.rel_error**2 == pytest.approx(theory, rel=0.25)
    assert not result.warnings

    result = tr.ips(walk(), increment(), replicas=5000, runs=1, resampling="systematic")
    assert math.isnan(result.std_error)
    assert "run_rel_variances" not in result.arrays
    assert "multinomial" in result.warnings[0]


def test_a_collapsed_ancestry_is_announced():
    with pytest.warns(tr.TorchrareWarning, match="ancestry has collapsed"):
        tr.ips(walk(), increment(4.0), replicas=1000, runs=8)


def test_tail_curve_and_density():
    result = tr.ips(walk(), increment(), replicas=20_000, runs=60)
    arrays, law = result.arrays, stats.norm(0, math.sqrt(15))
    levels = arrays["levels"]
    assert float(arrays["log_probabilities"][levels == 15]) == pytest.approx(result.log_value)
    assert float(arrays["log_probability_errors"][levels == 15]) == pytest.approx(result.rel_error)
    width = float(levels[1] - levels[0])
    for level in (8, 12, 18, 22):
        at = int(torch.searchsorted(levels, level))
        truths = {"log_probabilities": law.sf(level)}
        truths["log_density"] = (law.sf(level) - law.sf(level + width)) / width
        errors = ("log_probability_errors", "log_density_errors")
        for (name, truth), error in zip(truths.items(), errors, strict=True):
            value = math.exp(arrays[name][at])
            assert_close(value, value * float(arrays[error][at]), truth, precision=0.06)


def test_scores_that_span_orders_of_magnitude_get_a_geometric_grid():
    final = walk(above=math.exp(15), score=lambda x: x[:, 0].exp())
    result = tr.ips(final, increment(), replicas=200, runs=1000)
    levels, logs = result.arrays["levels"].log(), result.arrays["log_probabilities"]
    assert torch.allclose(levels.diff(), levels.diff()[0])
    at = int(torch.searchsorted(levels, 18))
    value, error = math.exp(logs[at]), float(result.arrays["log_probability_errors"][at])
    assert_close(value, value * error, tail(15, float(levels[at])), precision=0.03)


@BACKENDS
def test_conditioned_paths_and_observables(backend):
    observables = {"end": position, "sum": tr.PathSum(position)}
    settings = {"keep_paths": True, "thin": 2, "every": 3, "backend": backend}
    result = tr.ips(
        walk(9, 7.0), increment(7 / 9), replicas=4000, observables=observables, **settings
    )
    end = 3 * stats.norm.pdf(7 / 3) / tail(9, 7.0)
    assert_agrees(result, tail(9, 7.0), precision=0.03)
    assert_agrees(result.observables["end"], end, precision=0.005)
    assert_agrees(result.observables["sum"], 5 * end, precision=0.01)  # Means rise linearly.

    paths = result.paths
    assert paths.steps[:6].tolist() == [0, 2, 4, 6, 8, 9]
    states = paths.states.view(-1, 6).double()
    assert (states[:, 0] == 0).all() and (states[:, -1] >= 7).all()
    for frame, step in ((1, 2), (3, 6)):
        sums = torch.bincount(paths.runs, paths.weights * (states[:, frame] - step / 9 * end))
        error = float(sums.std()) * math.sqrt(len(sums))
        assert_close(float(paths.weights @ states[:, frame]), error, step / 9 * end, precision=0.02)


@BACKENDS
def test_steps_and_potentials_may_depend_on_time(backend):
    chain = tr.MarkovChain(lambda x, noise, index: x + (index[:, None] + 1) * noise)
    final = tr.FinalTime(chain, [0.0], steps=10, score=position, above=4 * math.sqrt(385))

    def potential(previous, x, index):  # NaN at the last step, which no selection follows.
        return 0.2 * (x[:, 0] - previous[:, 0]) * (10 - index) / (10 - index)

    result = tr.ips(final, potential, replicas=5000, backend=backend)
    assert_agrees(result, stats.norm.sf(4), precision=0.1)


@BACKENDS
def test_a_potential_of_a_running_statistic(backend):
    # The statistic counts the steps and follows the maximum; its increments drive selection.
    statistic = tr.PathStatistic(
        lambda s, x: torch.stack([s[:, 0] + 1, torch.maximum(s[:, 1], x[:, 0])], 1),
        start=lambda x: torch.cat([0 * x, x], 1),
    )

    def potential(previous, x, index, before, after):
        return torch.where(after[:, 0] == index, after[:, 1] - before[:, 1], math.nan)

    final = walk(above=17.0, start=[2.0])
    result = tr.ips(final, potential, statistic=statistic, replicas=3000, backend=backend)
    assert_agrees(result, tail(), precision=0.04)


def test_a_random_start_in_float64():
    start = torch.distributions.Normal(torch.zeros(1).double(), 1.0)
    result = tr.ips(walk(8, 9.0, start=start), increment(), replicas=3000)
    assert_agrees(result, tail(9, 9.0), precision=0.03)


@BACKENDS
def test_naive_monte_carlo_at_a_final_time(backend):
    result = tr.monte_carlo(walk(15, 8.0), paths=100_001, backend=backend)
    assert_agrees(result, tail(15, 8.0), precision=0.03)
    assert result.steps == 15 * 100_001
    assert float(result.per_run.mean()) == pytest.approx(result.value)
    assert float(result.arrays["log_probabilities"][0]) == pytest.approx(0, abs=1e-9)
    certain = tr.monte_carlo(walk(15, -100.0), paths=101, keep_paths=True, backend=backend)
    assert certain.value == 1 and len(certain.paths) == 101
