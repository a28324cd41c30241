"""The lecture examples: each value, and each variance, against its analytic figure."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import assert_agrees, assert_close

from torchrare import TorchrareError, static
from torchrare.static import Event, Expectation, Inputs

E, NORMAL, UNIFORM = math.e, stats.norm(), stats.uniform()
EXP_U, EXP_X = Expectation(torch.exp, [UNIFORM]), Expectation(torch.exp, [NORMAL])
TAIL = Event(lambda x: x[:, 0], [NORMAL], above=4.0)
BUMP = Expectation(lambda x: x.sin() ** 2 * torch.exp(-5 * (x - 5) ** 2), [NORMAL])
VARIANCE = (E * E - 1) / 2 - (E - 1) ** 2


def assert_variance(result, truth, share=0.05):
    assert result.diagnostics["variance"] == pytest.approx(truth, rel=share)


def test_monte_carlo_with_both_intervals_and_the_running_estimate():
    result = static.monte_carlo(EXP_U)
    assert_agrees(result, E - 1, precision=0.001)
    assert_variance(result, VARIANCE)
    low, high = static.conservative_interval(result, E)
    assert high - low == pytest.approx(2 * 1.959964 * E / math.sqrt(100_000))
    assert low < result.interval()[0] < result.interval()[1] < high
    sizes, values, errors = (
        result.arrays[f"running_{name}"] for name in ("size", "value", "error")
    )
    assert (sizes[-1], values[-1], errors[-1]) == (result.calls, result.value, result.std_error)
    assert np.allclose(errors, (VARIANCE / sizes).sqrt(), rtol=0.3)
    with pytest.raises(TorchrareError, match="reached"):
        static.conservative_interval(result, 2.0)


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1.0), (0.0, 1e-200), (0.0, 1e200)])
def test_the_error_survives_offsets_and_extreme_scales(offset, scale):
    result = static.monte_carlo(Expectation(lambda x: offset + scale * x.exp(), [UNIFORM]))
    assert result.std_error / scale == pytest.approx(static.monte_carlo(EXP_U).std_error, rel=1e-6)


def test_f_sees_chunks_of_bounded_size():
    sizes = []

    def f(x):
        sizes.append(x.numel())
        return x[:, 0]

    result = static.monte_carlo(Expectation(f, [NORMAL] * 100), samples=20_000)
    assert max(sizes) <= 2**19 and sum(sizes) == 100 * result.calls == 2_000_000


def test_importance_sampling():
    shifted = static.importance_sampling(TAIL, [stats.norm(4, 1)])
    assert_agrees(shifted, 3.16712e-5, precision=0.01)
    assert_variance(shifted, 4.525e-9)
    perfect = static.importance_sampling(EXP_X, [stats.norm(1, 1)], samples=1000)
    assert perfect.value == pytest.approx(math.sqrt(E), rel=1e-12) and perfect.std_error < 1e-12
    student = static.importance_sampling(BUMP, [stats.t(3, 4.5)], samples=20_000)
    assert_agrees(student, 3.12901e-6, precision=0.02)
    assert not shifted.warnings + perfect.warnings + student.warnings


def test_self_normalised_sampling_of_an_unnormalised_target():
    square = Expectation(torch.square, [stats.norm(0, 2)])
    result = static.importance_sampling(square, log_target=lambda x: -5000 - (x - 1) ** 2 / 2)
    assert_agrees(result, 2.0, precision=0.005)
    second_moment = 4 / math.sqrt(7) * math.exp(1 / 7)  # Of N(1, 1) / N(0, 4), under N(0, 4).
    size = result.diagnostics["effective_sample_size"]
    assert size == pytest.approx(100_000 / second_moment, rel=0.02)


@pytest.mark.parametrize("normalise", [False, True])
def test_a_narrow_proposal_warns_of_infinite_variance(normalise):
    square = Expectation(torch.square, [NORMAL])
    result = static.importance_sampling(square, [stats.norm(0, 0.5)], normalise=normalise)
    assert "infinite variance" in result.warnings[0]


def test_plain_monte_carlo_warns_when_a_few_samples_carry_it():
    assert "unreliable" in static.monte_carlo(BUMP, samples=50_000).warnings[0]


def test_control_variates():
    known = {"control": lambda x: 1 + x, "control_mean": 1.5}
    given = static.monte_carlo(EXP_U, coefficient=1, **known)
    assert_agrees(given, E - 1, precision=5e-4)
    assert_variance(given, 0.04365)
    best, covariance = static.monte_carlo(EXP_U, **known), (3 - E) / 2
    assert_agrees(best, E - 1, precision=2e-4)
    assert_variance(best, VARIANCE - 12 * covariance**2)
    assert best.arrays["coefficients"].item() == pytest.approx(12 * covariance, rel=0.002)
    both = static.monte_carlo(EXP_U, control=[abs, torch.square], control_mean=[1 / 2, 1 / 3])
    assert_agrees(both, E - 1, precision=2e-5)
    p = 1 - math.log(2.7)
    useless = static.monte_carlo(Event(torch.exp, [UNIFORM], above=2.7), **known)
    assert_agrees(useless, p, precision=0.05)
    assert_variance(useless, p * (1 - p), share=0.15)


def test_antithetic_pairs():
    result = static.monte_carlo(EXP_U, design="antithetic")
    assert_agrees(result, E - 1, precision=2e-4)
    assert_variance(result, VARIANCE + E - (E - 1) ** 2)


@pytest.mark.parametrize(
    ("design", "precision"), [("sobol", 1e-4), ("halton", 5e-4), ("latin", 1e-3)]
)
def test_randomised_designs_beat_random_points(design, precision):
    product = Expectation(lambda x: x.sum(1).exp(), [UNIFORM] * 3)
    result = static.monte_carlo(product, design=design, samples=2**15)
    assert_agrees(result, (E - 1) ** 3, precision=precision)  # Random points give 3e-3.
    assert len(result.per_run) == 32 and result.per_run.mean() == pytest.approx(result.value)


def test_designs_in_order_of_discrepancy():
    inputs = [NORMAL, stats.expon()]
    designs = ("optimised_latin", "latin", "random")
    points = [static.sample(inputs, 32, design=design) for design in designs]
    found = [static.discrepancy(x, inputs) for x in points]
    assert found == sorted(found)
    assert sorted((32 * NORMAL.cdf(points[0][:, 0])).astype(int)) == list(range(32))
    assert static.discrepancy([[0.5]], kind="L2-star") == pytest.approx(math.sqrt(1 / 12))


def test_conditional_monte_carlo_alone_and_on_sobol_points():
    problem = static.conditional(lambda x: x.sum(1), [NORMAL] * 2, above=stats.norm(4, 1))
    p = special.ndtr(-4 / math.sqrt(3))
    plain = static.monte_carlo(problem, samples=2**16)
    sobol = static.monte_carlo(problem, samples=2**16, design="sobol")
    assert_agrees(plain, p, precision=0.025)  # The indicator gives 0.038.
    assert_agrees(sobol, p, precision=plain.rel_error / 3)
    assert sobol.quantity == "probability"
    ties = static.conditional(lambda x: x, [stats.bernoulli(0.5)], below=stats.bernoulli(0.5))
    assert static.quadrature(ties).value == pytest.approx(0.75)


def test_stratification():
    edges = np.linspace(0, 1, 5)
    means = 4 * np.diff(np.exp(4 * edges)) / 4
    deviations = np.sqrt(4 * np.diff(np.exp(8 * edges)) / 8 - means**2)
    problem = Expectation(lambda x: (4 * x[:, 1]).exp(), [NORMAL, UNIFORM])
    best = deviations.mean() ** 2
    for options, variance in [
        ({}, (deviations**2).mean()),
        ({"allocation": "optimal", "deviations": deviations}, best),
        ({"allocation": "optimal"}, best / 0.9),
        ({"allocation": "adaptive"}, best * 1.04),
    ]:
        result = static.stratified(problem, strata=4, along=1, **options)
        assert_agrees(result, means.mean(), precision=0.0015)
        assert_variance(result, variance)
        assert result.calls == result.arrays["sizes"].sum() == 100_000


def test_strata_on_a_grid_and_across_a_design_point():
    inputs = Inputs([NORMAL] * 2, [[1, 0.5], [0.5, 1]])
    grid = static.stratified(Expectation(lambda x: x.prod(1), inputs), along=(1, 0))
    assert_agrees(grid, 0.5, precision=0.003)
    event = Event(lambda x: x.sum(1), inputs, above=7.0)
    across = static.stratified(
        event, along=static.form(event), strata=[0.9999], allocation="adaptive"
    )
    assert_agrees(across, special.ndtr(-7 / math.sqrt(3)), precision=0.01)


def euler(x):
    """Euler's scheme for dS = S dt + S dW / 2 up to time 1, whose mean is (1 + 1/n)ⁿ."""
    return (1 + 1 / x.shape[1] + 0.5 * x / math.sqrt(x.shape[1])).prod(1)


def pairs(x):
    return (x[:, ::2] + x[:, 1::2]) / math.sqrt(2)


def test_multilevel_on_a_discretised_sde():
    levels = [Expectation(euler, [NORMAL] * 2**level) for level in range(8)]
    result = static.multilevel(levels, coarsen=pairs)
    assert_agrees(result, (1 + 1 / 128) ** 128, precision=0.003)
    assert result.diagnostics["cost"] <= 10_000
    assert result.std_error < static.monte_carlo(levels[-1], samples=10_000).std_error / 2
    aimed = static.multilevel(levels[:4], coarsen=pairs, rel_error=0.005)
    assert_agrees(aimed, (9 / 8) ** 8, precision=0.006)
    assert aimed.rel_error > 0.003


def test_statistical_romberg_allocates_optimally():
    reduced = Expectation(lambda x: 1 + x, [UNIFORM])
    result = static.multilevel([reduced, EXP_U], costs=[1, 100], samples=100_000)
    assert_agrees(result, E - 1, precision=5e-4)
    assert_variance(result, (math.sqrt(0.01 / 12) + math.sqrt(1.01 * 0.04365)) ** 2)


def test_a_reduced_model_as_the_source_of_a_proposal():
    reduced = Event(lambda x: x.sum(1), [NORMAL] * 2, above=6.0)
    full = Event(
        lambda x: x.sum(1) - 0.1 * math.sqrt(2) * (x[:, 0] - x[:, 1]) ** 2, [NORMAL] * 2, above=6.0
    )
    truth = NORMAL.expect(lambda v: special.ndtr(-6 / math.sqrt(2) - 0.2 * v * v))
    for source in (static.form(reduced), static.cross_entropy(reduced, samples=2000)):
        result = static.importance_sampling(full, source, samples=2**14, design="sobol")
        assert_agrees(result, truth, precision=0.02)


def test_cross_entropy_for_an_expectation():
    result = static.cross_entropy(BUMP, samples=10_000)
    assert_agrees(result, 3.12901e-6, precision=0.01)
    assert not result.warnings


@pytest.mark.parametrize(
    "law", [stats.norm(1, 2), UNIFORM, stats.gamma(2), stats.beta(2, 5), stats.poisson(3)]
)
def test_gauss_rules_are_exact_to_degree_2n_minus_1(law):
    result = static.quadrature(Expectation(lambda x: x**5, [law]), order=3)
    assert result.value == pytest.approx(law.moment(5), rel=1e-8) and result.calls == 3
    assert math.isnan(result.std_error) and "no error control" in str(result)


def test_sparse_correlated_and_heavy_tailed_quadrature():
    quartic = Expectation(lambda x: x.sum(1) ** 4, [NORMAL] * 20)
    sparse = static.quadrature(quartic, order=3)
    assert sparse.value == pytest.approx(3 * 20**2) and sparse.calls == 841
    smooth = Expectation(lambda x: x.mean(1).exp(), [UNIFORM] * 8)
    assert static.quadrature(smooth, order=4).value == pytest.approx(
        (8 * math.expm1(1 / 8)) ** 8, 1e-8
    )
    for correlation, truth in [(None, E), ([[1, 0.5], [0.5, 1]], E**1.5)]:
        product = Expectation(lambda x: x.prod(1), Inputs([stats.lognorm(1)] * 2, correlation))
        assert static.quadrature(product).value == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("numpy", [False, True])
def test_taylor_moments(numpy):
    inputs = Inputs([stats.lognorm(0.1), stats.norm(3, 0.2)], [[1, 0.5], [0.5, 1]])
    mean, variance, covariance = math.exp(0.005), stats.lognorm(0.1).var(), 0.01 * math.exp(0.005)
    problem = Expectation(lambda x: x[:, 0] * x[:, 1], inputs, numpy=numpy)
    first = static.taylor(problem)
    assert first.value == pytest.approx(3 * mean) and math.isnan(first.std_error)
    spread = 9 * variance + 0.04 * mean**2 + 6 * mean * covariance
    assert first.observables["variance"].value == pytest.approx(spread)
    assert static.taylor(problem, order=2).value == pytest.approx(3 * mean + covariance)


@pytest.mark.parametrize("design", ["random", "sobol"])
def test_a_target_error_sets_the_size(design):
    result = static.monte_carlo(EXP_X, rel_error=0.003, design=design)
    assert_close(result.value, result.std_error, math.sqrt(E), precision=0.0036)
    assert result.calls < 500_000
    capped = static.monte_carlo(EXP_X, rel_error=1e-6, samples=5000, design=design)
    assert "above the 1e-06 asked for" in capped.warnings[-1]
