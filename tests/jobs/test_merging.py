"""Results of separate jobs merge into one estimate."""

import math
from dataclasses import replace

import pytest
import torch
from chains import BROWNIAN_P, brownian, position
from job_tools import assert_identical, splitting
from scipy import stats
from support import assert_agrees
from test_resuming import METHODS

import torchrare as tr


def job(seed, beta=1, **changes):
    return splitting(beta, seed=seed, **{"backend": "fused"} | changes)


def test_runs_are_pooled_with_their_observables_and_paths(tmp_path):
    parts = [job(seed, runs=runs, keep_paths=True) for seed, runs in ((1, 5), (2, 1), (3, 9))]
    merged = tr.merge(parts[0], parts[1].save(tmp_path / "b"), parts[2])
    runs = torch.cat([part.per_run for part in parts])
    assert torch.equal(merged.per_run, runs) and merged.settings["runs"] == 15
    assert merged.value == pytest.approx(float(runs.mean()), rel=1e-12)
    assert merged.std_error == pytest.approx(float(runs.std()) / math.sqrt(15), rel=1e-12)
    assert merged.steps == sum(part.steps for part in parts)
    paths = merged.paths
    assert len(paths) == sum(len(part.paths) for part in parts) and paths.runs.max() == 14
    duration = float(paths.weights @ paths.durations)
    assert merged.observables["duration"].value == pytest.approx(duration, rel=1e-12)
    assert tr.merge([tr.merge(parts[:2]), parts[2]]).value == pytest.approx(merged.value, rel=1e-12)
    assert_identical(tr.load(merged.save(tmp_path / "merged")), merged)


def test_sizes_and_methods_are_weighted_and_the_error_shrinks():
    small, large = job(1, runs=40, keep_paths=True), job(2, replicas=600, runs=40, keep_paths=True)
    by_size = tr.merge(small, large)
    assert by_size.value == pytest.approx((small.value + 10 * large.value) / 11, rel=1e-12)
    duration = float(by_size.paths.weights @ by_size.paths.durations)
    assert by_size.observables["duration"].value == pytest.approx(duration, rel=1e-12)
    naive = tr.monte_carlo(brownian(), paths=50_000)
    merged = tr.merge(small, naive, large)
    assert merged.method == "ams+monte_carlo"
    assert merged.rel_error**-2 == pytest.approx(by_size.rel_error**-2 + naive.rel_error**-2, 0.05)
    assert_agrees(merged, BROWNIAN_P[1], precision=0.01)


def test_counts_keep_their_exact_interval():
    parts = [tr.monte_carlo(brownian(24), paths=n, seed=n) for n in (1000, 3000)]
    assert tr.merge(parts).interval() == pytest.approx((0, 1 - 0.025 ** (1 / 4000)))


def test_times_pool_their_terms():
    parts = [METHODS["transition_time"](seed=seed) for seed in (1, 2)]
    merged = tr.merge(parts)
    p, loop, last = (merged.observables[name].value for name in ("p", "T1+T2", "T1+T3"))
    assert p == pytest.approx(sum(part.observables["p"].value for part in parts) / 2)
    assert merged.value == pytest.approx((1 / p - 1) * loop + last)
    assert len(merged.arrays["terms/loops"]) == 6 and "duration" in merged.observables


def test_probabilities_below_the_smallest_float_merge():
    def tiny(seed, replicas):
        result = job(seed, replicas=replicas)
        logs = {"log_value": result.log_value - 900, "log_per_run": result.log_per_run - 900}
        return result, replace(result, value=0.0, std_error=0.0, per_run=0 * result.per_run, **logs)

    for replicas in (60, 120):
        plain, shifted = map(tr.merge, zip(tiny(1, 60), tiny(2, replicas), strict=True))
        assert shifted.log_value == pytest.approx(plain.log_value - 900, abs=1e-9)
        assert shifted.rel_error == pytest.approx(plain.rel_error)


def test_static_results_merge():
    def event(above=2.0):
        return tr.static.Event(position, [stats.norm()], above=above)

    for method, size in ((tr.static.subset, 200), (tr.static.importance_sampling, 4000)):
        parts = [method(event(), samples=size, seed=seed) for seed in range(3)]
        merged = tr.merge(parts)
        assert merged.value == pytest.approx(sum(part.value for part in parts) / 3)
        assert_agrees(merged, stats.norm.sf(2), precision=0.05)
    with pytest.raises(tr.TorchrareError, match=r"different problems: .* was .*2.* now .*3"):
        tr.merge(merged, tr.static.monte_carlo(event(3.0), samples=100))
    with pytest.raises(tr.TorchrareError, match="no error bar"):
        tr.merge(merged, tr.static.form(event()))


def test_the_same_runs_and_different_problems_are_refused():
    first, second = job(1), job(2)
    for other in (first, job(1, runs=9), tr.merge(first, second)):
        with pytest.raises(tr.TorchrareError, match="same runs: both come from ams with seed 1"):
            tr.merge(first, other)
    with pytest.raises(tr.TorchrareError, match=r"different problems: dynamics\.beta was 1"):
        tr.merge(first, job(2, beta=2))
    with pytest.raises(tr.TorchrareError, match="probability and a duration"):
        tr.merge(first, second.observables["duration"])
    for nothing in ((), ([],), (first, 3)):
        with pytest.raises(tr.TorchrareError, match="merge"):
            tr.merge(*nothing)
    assert len(tr.merge(first, job(2, xi=lambda x: x[:, 0] ** 3)).per_run) == 12


def test_results_that_disagree_are_flagged():
    with pytest.warns(tr.TorchrareWarning, match="disagree"):
        tr.merge(job(1, runs=32), job(2, beta=4, runs=32), same_problem=True)
    assert not any("disagree" in text for text in tr.merge(job(1), job(2)).warnings)


def test_an_observable_or_an_array_cannot_change_how_results_are_pooled():
    plain = [job(seed, observables={"end": position}) for seed in (1, 2)]
    misleading = [
        replace(part, arrays=part.arrays | {"terms/log_probability": part.log_per_run})
        for part in (job(seed, observables={"p": position}) for seed in (1, 2))
    ]
    expected, merged = tr.merge(plain), tr.merge(misleading)
    assert merged.value == expected.value
    assert merged.observables["p"].value == expected.observables["end"].value


def test_methods_that_pilots_chose_are_weighted_by_their_aims_and_not_by_their_errors():
    def chosen(method, value, error, aim):
        settings = {"rel_error": aim, "seed": 0}
        return tr.Estimate(method=method, value=value, std_error=error, settings=settings)

    lucky, other = chosen("guided", 0.12, 0.02, 0.05), chosen("ams", 0.1, 0.004, 0.1)
    assert tr.merge(lucky, other, same_problem=True).value == pytest.approx(0.8 * 0.12 + 0.2 * 0.1)


def test_single_runs_have_an_error_bar_once_merged():
    study = tr.systems.drifted_brownian()
    parts = [tr.ams(study.problem, study.xi, replicas=50, runs=1, seed=seed) for seed in range(2)]
    assert "no-error-bar" in parts[0].warning_codes
    assert "no-error-bar" not in tr.merge(parts).warning_codes
