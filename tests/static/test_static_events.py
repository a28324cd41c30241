"""Rare events: the reliability problems, and what the methods promise of their results."""

import json
import math
import signal

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import assert_agrees, assert_close
from torch import distributions as td

import torchrare as tr
from torchrare import static
from torchrare.static import Event, Expectation, Inputs

NORMAL = stats.norm()
LINEAR = Event(lambda x: x.sum(1), [NORMAL] * 4, above=8.0)


@pytest.fixture(scope="module")
def reliability(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(request.config.rootpath / "scripts")
        from benchmarks._reliability import problems
    return problems()


@pytest.mark.parametrize(
    "name", ["RP8", "RP22", "RP28", "RP54", "RP55", "RP63", "RP107", "RP111", "four-branch"]
)
@pytest.mark.parametrize(
    ("method", "precision"), [(static.subset, 0.07), (static.cross_entropy, 0.02)]
)
def test_reliability_problems_with_default_settings(reliability, name, method, precision):
    event, truth = reliability[name]
    result = method(event)
    assert_agrees(result, truth, precision=precision)
    assert not result.warnings


@pytest.mark.parametrize(
    ("name", "regions"), [("RP22", 1), ("RP28", 2), ("RP111", 4), ("four-branch", 4)]
)
def test_sampling_around_every_design_point(reliability, name, regions):
    event, truth = reliability[name]
    found = static.form(event)
    assert len(found.arrays["design_points"]) == regions
    result = static.importance_sampling(event, found, samples=20_000)
    assert_agrees(result, truth, precision=0.03)
    assert not result.warnings


@pytest.mark.parametrize("numpy", [False, True])
def test_form_is_exact_for_a_product_of_lognormals(numpy):
    laws = [stats.lognorm(0.3), td.LogNormal(0.0, 0.4)]
    result = static.form(Event(lambda x: x[:, 0] * x[:, 1], laws, above=math.e**2, numpy=numpy))
    assert result.value == pytest.approx(special.ndtr(-4), rel=1e-5)
    assert np.allclose(result.arrays["importance_factors"], [0.36, 0.64], atol=1e-4)
    assert np.allclose(result.arrays["design_point"].log(), [0.72, 1.28], atol=1e-4)
    assert math.isnan(result.std_error) and not result.warnings


def test_sorm_is_breitungs_formula(reliability):
    result = static.sorm(reliability["RP22"][0])
    assert result.arrays["curvatures"].item() == pytest.approx(0.4, rel=1e-4)
    assert result.value == pytest.approx(special.ndtr(-2.5) / math.sqrt(2), rel=1e-4)


def test_subset_gives_conditioned_samples_and_the_tail_curve():
    result = static.subset(LINEAR)
    z = result.arrays["samples"].sum(1) / 2
    assert z.min() >= 4 and z.mean() == pytest.approx(NORMAL.pdf(4) / NORMAL.sf(4), abs=0.02)
    levels, logs = result.arrays["levels"], result.arrays["log_probabilities"]
    assert levels[-1] == 8 and logs[-1] == result.log_value
    assert np.allclose(logs, NORMAL.logsf(levels / 2), atol=4 * result.rel_error)
    assert 0.3 < result.diagnostics["acceptance"] < 0.5


def test_two_passes_are_unbiased_even_with_few_particles():
    result = static.subset(LINEAR, samples=60, survival=0.5, runs=3000, unbiased=True)
    assert_agrees(result, special.ndtr(-4), precision=0.05)


def test_subset_warns_when_its_bias_may_show():
    assert "bias" in static.subset(LINEAR, samples=200, runs=400).warnings[-1]


def test_a_run_does_not_depend_on_the_number_of_runs():
    few, many = (static.subset(LINEAR, samples=500, runs=runs, seed=3) for runs in (2, 5))
    assert torch.equal(few.per_run, many.per_run[:2])


@pytest.mark.parametrize(
    "method", [static.subset, static.cross_entropy, static.importance_sampling]
)
def test_a_target_error(method):
    result = method(LINEAR, rel_error=0.02)
    assert_agrees(result, special.ndtr(-4), precision=0.025)
    assert result.rel_error > 0.01


@pytest.mark.parametrize(
    ("event", "truth"),
    [
        (Event(lambda x: x.sum(1), [td.Bernoulli(0.1)] * 8, above=6), stats.binom(8, 0.1).sf(5)),
        (Event(lambda x: x.sum(1), [stats.poisson(2)] * 3, above=22), stats.poisson(6).sf(21)),
        (Event(lambda x: x.floor(), [NORMAL], above=4), special.ndtr(-4)),
        (Event(lambda x: x.sum(1), [td.Uniform(0.0, 1.0)] * 3, below=0.01), 1e-6 / 6),
        (Event(lambda x: x.sum(1), [stats.gamma(1.5)] * 2, above=25), stats.gamma(3).sf(25)),
        (
            Event(lambda x: (x - 2).abs().amax(1), [NORMAL] * 2, below=0.01),
            (0.02 * NORMAL.pdf(2)) ** 2,
        ),
        (Event(lambda x: (12 * x).exp(), [NORMAL], above=math.exp(72)), special.ndtr(-6)),
    ],
)
@pytest.mark.parametrize("method", [static.subset, static.cross_entropy])
def test_ties_bounds_narrow_sets_and_huge_thresholds(event, truth, method):
    assert_agrees(method(event), truth, precision=0.08)


def test_far_tails():
    event = Event(lambda x: x, [NORMAL], below=-15.0)
    for method, precision in [(static.subset, 0.3), (static.cross_entropy, 0.02)]:
        result = method(event)
        assert_close(result.value, result.std_error, special.ndtr(-15), precision=precision)


METHODS = {
    static.subset: {"samples": 500, "runs": 4},
    static.cross_entropy: {"samples": 1000},
    static.importance_sampling: {"samples": 1000},
    static.monte_carlo: {"samples": 1000},
    static.stratified: {"samples": 1000},
    static.form: {},
    static.sorm: {},
}


@pytest.mark.parametrize("method", METHODS)
def test_results_count_calls_repeat_and_leave_global_state_alone(method):
    rows, fractions = [], []

    def f(x):
        assert x.dtype == torch.float64 and x.shape[1] == 2
        rows.append(len(x))
        return x.sum(1)

    event, options = Event(f, [NORMAL, stats.gamma(2)], above=7.0), METHODS[method]
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    result = method(event, progress=lambda text, share: fractions.append(share), **options)
    assert result.calls == sum(rows) and result.method == f"static.{method.__name__}"
    assert fractions and 0 <= min(fractions) <= max(fractions) <= 1
    assert json.loads(json.dumps(result.settings))["seed"] == 0
    assert (
        torch.equal(states[0], torch.get_rng_state())
        and (states[1] == np.random.get_state()[1]).all()
    )
    # A tensor made without an explicit device would land on "meta", and fail.
    with torch.device("meta"):
        assert method(event, device="cpu", **options).value == result.value


def test_deterministic_methods_name_their_device():
    problem = Expectation(lambda x: x.sum(1), Inputs([NORMAL, stats.expon()], [[1, 0.3], [0.3, 1]]))
    with torch.device("meta"):
        assert static.quadrature(problem).value == pytest.approx(1)
        assert static.taylor(problem, order=2).value == pytest.approx(1)


def test_results_are_saved_reused_and_merged(tmp_path):
    first, second = (static.cross_entropy(LINEAR, samples=4000, seed=seed) for seed in (0, 1))
    first.save(tmp_path / "result")
    again = static.importance_sampling(LINEAR, tr.load(tmp_path / "result"), samples=4000)
    assert_agrees(again, special.ndtr(-4), precision=0.04)
    assert tr.merge(first, second).value == pytest.approx((first.value + second.value) / 2)
    other = Event(LINEAR.f, [stats.norm(0, 1.1)] * 4, above=8.0)
    with pytest.raises(tr.TorchrareError, match="inputs"):
        tr.merge(first, static.cross_entropy(other, samples=4000, seed=1))


def test_an_interrupted_subset_resumes_from_its_checkpoint(tmp_path):
    event, options = (
        Event(lambda x: x.mean(1), [NORMAL] * 300, above=0.1),
        {"runs": 3, "unbiased": True},
    )
    shares = []

    def interrupt(text, share):
        if 0.35 < share < 0.6:  # Within the second batch of three.
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        static.subset(event, checkpoint=tmp_path / "job", progress=interrupt, **options)
    resumed = static.subset(
        event,
        checkpoint=tmp_path / "job",
        progress=lambda text, share: shares.append(share),
        **options,
    )
    whole = static.subset(event, **options)
    assert min(shares) > 0.3 and resumed.calls == whole.calls
    assert torch.equal(resumed.per_run, whole.per_run)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("method", "size", "fixed"),
    [
        (static.monte_carlo, "samples", {}),
        (static.cross_entropy, "samples", {}),
        (static.importance_sampling, "samples", {}),
        (static.subset, "runs", {"samples": 100}),
    ],
)
def test_a_target_error_only_sets_the_size_of_a_sample_that_is_drawn_once(
    method, size, fixed, seed
):
    """Redrawing a sample for its own error would bias it, and a pilot's points would as well."""
    event = static.Event(lambda x: x[:, 0], [stats.norm()], above=2.5)
    aimed = method(event, rel_error=0.05, seed=seed, **fixed)
    plain = method(event, **{size: aimed.settings[size]}, seed=seed, **fixed)
    assert aimed.value == plain.value and aimed.calls > plain.calls
