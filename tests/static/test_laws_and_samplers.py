"""A law agrees with its own sampler, as an input and as a start, or it is refused."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch import distributions as td

import torchrare as tr
from torchrare import static
from torchrare.engine.starts import draw_starts
from torchrare.static.circular import von_mises

SIZE = 4000
LIMIT = math.sqrt(math.log(2e6) / SIZE)  # Two samples of one law differ so once in a million.

LAWS = {
    "VonMises": lambda: td.VonMises(3.0, 2.0),
    "vonmises": lambda: stats.vonmises(2, loc=3),
    "vonmises_line": lambda: stats.vonmises_line(2, loc=-9),
    "poisson_binom": lambda: stats.poisson_binom([0.1, 0.6, 0.7], loc=2),
    "hypergeom": lambda: stats.hypergeom(30, 12, 6),
    "Normal": lambda: stats.Normal(mu=1, sigma=2),
    "Binomial": lambda: stats.Binomial(n=10, p=0.3),
    "Mixture": lambda: stats.Mixture([stats.Normal(), stats.Uniform(a=3, b=4)], weights=[0.3, 0.7]),
    "Kumaraswamy": lambda: td.Kumaraswamy(2.0, 3.0),
}


def own_draws(law):
    if isinstance(law, td.Distribution):
        torch.manual_seed(1)
        return law.sample((SIZE,)).numpy()
    return law.rvs(size=SIZE, random_state=1) if hasattr(law, "rvs") else law.sample(SIZE, rng=1)


def as_start(law, size):
    problem = tr.FinalTime(tr.MarkovChain(lambda x, noise: x), law, 1, lambda x: x, 0)
    return draw_starts(problem.start, size, 0, range(1), torch.device("cpu"))


@pytest.mark.parametrize("name", LAWS)
def test_a_law_agrees_with_its_own_sampler(name):
    law = LAWS[name]()
    u = torch.randn(SIZE, 1, generator=torch.Generator().manual_seed(0))
    for draws in (static.Inputs([law]).from_normal(u)[:, 0], as_start(law, SIZE)):
        assert stats.ks_2samp(draws.numpy(), own_draws(law), method="asymp").statistic < LIMIT


@pytest.mark.parametrize(("centre", "concentration", "x"), [(3, 2, 0), (0.5, 200, -0.1)])
def test_von_mises_is_wrapped_and_keeps_its_tails(centre, concentration, x):
    def density(angle):
        return math.exp(concentration * (math.cos(angle - centre) - 1))

    mass = integrate.quad(density, -math.pi, x, epsabs=0, epsrel=1e-11)[0]
    truth = mass / (2 * math.pi * special.i0e(concentration))
    assert truth < 1e-15 or truth == pytest.approx(0.4288, abs=1e-4)
    inputs = static.Inputs([td.VonMises(float(centre), float(concentration))])
    assert float(inputs.to_normal([[x]])) == pytest.approx(special.ndtri(truth), abs=1e-6)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (stats.wrapcauchy(0.3, loc=2), "disagrees with its cdf"),
        (stats.vonmises(2, loc=3, scale=2), "disagrees with its cdf"),
        (td.TransformedDistribution(td.Normal(0.0, 1.0), td.AbsTransform()), "monotone"),
        (
            td.TransformedDistribution(td.Normal(4.0, 1.0), td.PowerTransform(torch.tensor(2.0))),
            "monotone",
        ),
        (stats.Normal, "Call it with its parameters"),
    ],
)
def test_an_input_that_would_be_misread_is_refused(law, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        static.Inputs([law])


@pytest.mark.parametrize("size", [2, 5])
def test_arrays_of_parameters_give_the_shape_of_a_start(size):
    for law in (stats.norm([0, 100], 1), stats.Normal(mu=[0, 100], sigma=1)):
        np.testing.assert_allclose(as_start(law, size), [[0, 100]] * size, atol=6)
    with pytest.raises(tr.TorchrareError, match="Call it with its parameters"):
        as_start(stats.gamma, size)


@pytest.mark.parametrize("seed", range(3))
def test_sorm_warns_where_it_is_several_times_too_large(seed):
    event = static.Event(lambda x: x.sum(1), [stats.expon()] * 20, below=8.951)
    result = static.sorm(event, seed=seed)
    assert result.value / stats.gamma(20).cdf(8.951) == pytest.approx(3.59, abs=0.02)
    assert result.warning_codes == ["approximation-fails-check"]


@pytest.mark.parametrize(("concentration", "centre"), [(2, 3), (1e4, -3)])
def test_von_mises_quantiles_need_no_bisection(concentration, centre):
    law, mass = von_mises(concentration, centre), np.array([1e-6, 0.01, 0.3, 0.5])
    assert law.cdf(law.ppf(mass)) == pytest.approx(mass, rel=1e-7)
    assert law.sf(law.isf(mass)) == pytest.approx(mass, rel=1e-7)
