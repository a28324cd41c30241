"""Awkward events: each gives the right value, or an error or warning that names the cause."""

import math

import pytest
import torch
from scipy import special, stats
from support import assert_agrees

from torchrare import TorchrareError, TorchrareWarning, static
from torchrare.static import Event, Expectation, Inputs

NORMAL = stats.norm()
PLANE = Inputs([NORMAL] * 2)
SAMPLERS = pytest.mark.parametrize("method", [static.subset, static.cross_entropy])


def tail(beta):
    return special.ndtr(-beta)


def first(x):
    return x[:, 0]


def radius(x):
    return x.square().sum(1)


@pytest.mark.parametrize("method", [static.subset, static.cross_entropy, static.monte_carlo])
def test_a_sure_event(method):
    result = method(Event(radius, PLANE, above=-1.0))
    assert result.value == pytest.approx(1, abs=1e-12) and not result.warnings


@pytest.mark.parametrize(
    "event",
    [
        Event(radius, PLANE, below=-1.0),
        Event(first, [stats.uniform()], above=2.0),
        Event(lambda x: 0 * x[:, 0], PLANE, above=1.0),
    ],
)
def test_an_impossible_event(event):
    with pytest.warns(TorchrareWarning, match="may be impossible"):
        result = static.subset(event, runs=4)
    assert result.value == 0 and result.interval()[1] > 0
    with pytest.warns(TorchrareWarning, match="may be impossible"):
        result = static.cross_entropy(event, samples=2000)
    assert result.value == 0 and math.isnan(result.std_error)
    with pytest.warns(TorchrareWarning, match="None of 100,000"):
        assert static.monte_carlo(event).interval() == (0, pytest.approx(3.7e-5, rel=0.01))
    with pytest.raises(TorchrareError, match=r"did not converge.*may be 0"):
        static.form(event)


def test_form_on_a_sure_event():
    with pytest.raises(TorchrareError, match="may be 1"):
        static.form(Event(radius, PLANE, above=-1.0))


@SAMPLERS
def test_an_input_that_f_ignores(method):
    event = Event(first, [NORMAL, stats.cauchy(), stats.expon()], above=4.0)
    assert_agrees(method(event), tail(4), precision=0.05)
    factors = static.sorm(event).arrays["importance_factors"]
    assert factors.tolist() == pytest.approx([1, 0, 0], abs=1e-8)


def test_a_search_that_starts_on_a_zero_gradient():
    result = static.form(Event(lambda x: x[:, 0] ** 3, PLANE, above=27.0))
    assert result.value == pytest.approx(tail(3), rel=1e-4)
    with pytest.raises(TorchrareError, match="zero gradient"):
        static.form(Event(lambda x: x[:, 0] ** 3, PLANE, above=27.0), starts=1)


def test_a_search_that_cannot_converge():
    with pytest.raises(TorchrareError, match="did not converge"):
        static.form(Event(lambda x: x[:, 0].floor(), PLANE, above=3.5))
    kink = static.form(Event(lambda x: x.amin(1), PLANE, above=2.0, numpy=False))
    assert kink.diagnostics["beta"] == pytest.approx(math.sqrt(8), rel=0.02)
    assert any("did not converge" in text for text in kink.warnings)


def test_a_sphere_has_no_single_design_point():
    result = static.sorm(Event(radius, PLANE, above=16.0))
    assert result.diagnostics["beta"] == pytest.approx(4)
    assert "Breitung" in result.warnings[0] and "design points" in " ".join(result.warnings)


def test_an_origin_inside_the_event():
    event = Event(first, PLANE, above=-1.0)
    for method in (static.form, static.sorm):
        result = method(event)
        assert result.value == pytest.approx(tail(-1)) and "inside the event" in result.warnings[0]
        assert result.diagnostics["beta"] == pytest.approx(-1)
    for method in (static.subset, static.cross_entropy, static.importance_sampling):
        assert_agrees(method(event), tail(-1), precision=0.002)
    assert static.form(Event(first, PLANE, above=0.0)).value == pytest.approx(0.5)


# Members in very different units, one of which gives no sign of failing until late.
A = Event(lambda x: 1e6 * x[:, 0], PLANE, above=4e6)
B = Event(lambda x: (3 * x[:, 1]).exp(), PLANE, above=math.exp(3 * 3.8))
C = Event(lambda x: -x[:, 1], PLANE, below=-1.0, numpy=True)


@pytest.mark.parametrize(
    "method", [static.subset, static.cross_entropy, static.importance_sampling]
)
@pytest.mark.parametrize(
    ("event", "truth"),
    [
        (A | B, tail(4) + tail(3.8) - tail(4) * tail(3.8)),
        (A & C, tail(4) * tail(1)),
        (A | (A & C), tail(4)),
        ((A | B) & C, tail(3.8) + tail(4) * (tail(1) - tail(3.8))),
    ],
)
def test_unions_and_intersections(method, event, truth):
    assert_agrees(method(event), truth, precision=0.05)


def test_form_on_unions_and_intersections():
    wide = Event(first, PLANE, above=1.0) | C
    assert static.form(wide).value == pytest.approx(1 - tail(-1) ** 2, rel=1e-3)
    assert_agrees(static.monte_carlo(wide), 1 - tail(-1) ** 2, precision=0.01)
    corner = static.form(A & C)
    assert corner.arrays["design_point"].tolist() == pytest.approx([4, 1], abs=1e-4)
    assert "corner" in corner.warnings[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_correlation_of_0_999(sign):
    inputs = Inputs([stats.lognorm(1)] * 2, [[1, 0.999], [0.999, 1]])
    spread = math.sqrt(2 + sign * 2 * 0.999)
    event = Event(lambda x: x[:, 0] * x[:, 1] ** sign, inputs, above=math.exp(4 * spread))
    result = static.form(event)
    assert result.value == pytest.approx(tail(4), rel=1e-4)
    assert result.arrays["importance_factors"].tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    for method in (static.subset, static.cross_entropy):
        assert_agrees(method(event), tail(4), precision=0.05)


@pytest.mark.parametrize(
    "method",
    [static.subset, static.cross_entropy, static.monte_carlo, static.stratified, static.form],
)
def test_nan_from_f(method):
    with pytest.raises(TorchrareError, match=r"f returned NaN at .* such as x = \["):
        method(Event(lambda x: (x[:, 0] - 0.1).log(), PLANE, above=1.0))


def test_nan_only_far_from_the_inputs():
    event = Event(lambda x: x[:, 0] + 0 * (x[:, 1] + 7).sqrt(), PLANE, above=4.0)
    result = static.cross_entropy(event)
    assert_agrees(result, tail(4), precision=0.01)
    assert "NaN" in result.warnings[0]
    with pytest.raises(TorchrareError, match="NaN"):
        static.cross_entropy(
            Event(lambda x: x[:, 0] + 0 * (4.5 - x[:, 0]).sqrt(), PLANE, above=4.0)
        )


def test_an_infinite_f_suits_an_event_but_not_an_expectation():
    def f(x):
        return torch.where(x[:, 0] > 3, math.inf, x[:, 0])

    assert_agrees(static.subset(Event(f, PLANE, above=10.0)), tail(3), precision=0.03)
    with pytest.raises(TorchrareError, match="an infinity"):
        static.monte_carlo(Expectation(f, PLANE))


def test_a_proposal_that_misses_a_region():
    event = Event(lambda x: x[:, 0].abs(), [NORMAL] * 10, above=4.0)
    with pytest.warns(TorchrareWarning, match=r"misses a region, near x = \[-4"):
        result = static.importance_sampling(event, [stats.norm(4, 1)] + [NORMAL] * 9)
    assert_agrees(result, tail(4), precision=0.01)
    square = Expectation(torch.square, [NORMAL])
    assert "misses a region" in static.importance_sampling(square, [stats.expon()]).warnings[0]


def test_cross_entropy_finds_a_region_that_f_hides():
    event = Event(lambda x: torch.maximum(x[:, 0] - 5, 20 * (x[:, 1] - 4)), PLANE, above=0.0)
    assert_agrees(static.cross_entropy(event), tail(4) + tail(5), precision=0.02)


def test_form_on_discrete_inputs_says_that_it_is_rough():
    result = static.form(Event(lambda x: x.sum(1), [stats.poisson(20)] * 2, above=70))
    assert 0.5 < result.value / stats.poisson(40).sf(69) < 2 and "Discrete" in result.warnings[0]


def test_form_notices_a_gross_error():
    band = Event(lambda x: (x[:, 0] - 3).abs(), PLANE, below=1e-3)
    assert "too large" in static.form(band).warnings[0]
    total = Event(lambda x: x.sum(1), [stats.expon()] * 8, above=35.0)
    assert "too small" in static.form(total).warnings[-1]


def test_cross_entropy_with_a_region_for_each_of_ten_inputs():
    result = static.cross_entropy(Event(lambda x: x.amax(1), [NORMAL] * 10, above=5.0))
    assert_agrees(result, 10 * tail(5), precision=0.03)
