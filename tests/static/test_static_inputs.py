"""Laws, their maps to normals, and the ways in which f may be written."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import assert_agrees
from torch import distributions as td

from torchrare import TorchrareError, static
from torchrare.static import Event, Expectation, Inputs

NORMAL = stats.norm()


def column(values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


class Logistic(stats.rv_continuous):
    """A user's law with no quantile function."""

    def _cdf(self, x):
        return special.expit(x)

    def _sf(self, x):
        return special.expit(-x)


CONTINUOUS = [
    *[(law, law) for law in (stats.norm(3, 2), stats.lognorm(0.5, scale=2), stats.expon(scale=3))],
    *[(law, law) for law in (stats.weibull_min(1.5), stats.gumbel_r(1, 2), stats.gamma(2.5))],
    *[(law, law) for law in (stats.t(3), stats.laplace(), stats.f(4, 9), stats.cauchy())],
    (Logistic()(), stats.logistic()),
    (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
    (td.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
    (td.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=math.e)),
    (td.Weibull(2.0, 3.0), stats.weibull_min(3, scale=2)),
    (td.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    (td.StudentT(4.0, 1.0, 2.0), stats.t(4, 1, 2)),
    (td.TransformedDistribution(td.Gumbel(0.0, 1.0), td.AffineTransform(0, -1)), stats.gumbel_l()),
    (
        td.MixtureSameFamily(td.Categorical(torch.ones(2)), td.Normal(torch.ones(2), 2.0)),
        stats.norm(1, 2),
    ),
]


@pytest.mark.parametrize(("law", "truth"), CONTINUOUS)
def test_the_map_is_accurate_in_both_tails(law, truth):
    z = np.array([-20, -8.3, -5.01, -0.4, 0.013, 1.7, 6.02, 8.4, 20])
    inputs = Inputs([law])
    x = inputs.from_normal(column(z))
    tails = np.where(z < 0, truth.cdf(x[:, 0]), truth.sf(x[:, 0]))
    assert np.allclose(tails, special.ndtr(-abs(z)), rtol=1e-6, atol=0)
    assert np.allclose(inputs.to_normal(x)[:, 0], z, atol=1e-6)
    if not isinstance(getattr(law, "dist", None), Logistic):
        assert np.allclose(inputs.log_prob(x), truth.logpdf(x[:, 0]), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (stats.poisson(4), stats.poisson(4)),
        (stats.binom(100, 0.1), stats.binom(100, 0.1)),
        (td.Poisson(4.0), stats.poisson(4)),
        (td.Geometric(0.25), stats.geom(0.25, loc=-1)),
        (td.NegativeBinomial(3, 0.25), stats.nbinom(3, 0.75)),
    ],
)
def test_discrete_maps_reach_far_tails(law, truth):
    z = np.array([-1.0, 0.3, 3, 9, 15])
    k = Inputs([law]).from_normal(column(z))[:, 0].numpy()
    assert (truth.sf(k) <= special.ndtr(-z)).all() and (truth.sf(k - 1) > special.ndtr(-z)).all()


def test_bounded_and_listed_laws_stay_in_their_support():
    laws = [
        stats.beta(0.5, 3),
        stats.truncnorm(-1, 2),
        stats.triang(0.3),
        td.Kumaraswamy(2.0, 3.0),
        stats.rv_discrete(values=([0.5, 2.5], [0.25, 0.75])),
        td.Categorical(torch.tensor([0.5, 0.0, 0.5])),
    ]
    x = Inputs(laws).from_normal(column([-50.0, 50.0]).expand(2, 6))
    assert np.allclose(x, [[0, -1, 0, 0, 0.5, 0], [1, 2, 1, 1, 2.5, 2]], atol=1e-9)


def test_vector_laws_and_multivariate_normals():
    assert Inputs(td.Independent(td.Normal(torch.zeros(3), 1.0), 1)).dim == 3
    assert Inputs([stats.norm([0, 1], 2), stats.expon]).dim == 3
    mean, covariance = [1.0, 2.0], [[4.0, -1.0], [-1.0, 1.0]]
    truth, x = stats.multivariate_normal(mean, covariance), [[0.0, 0.0], [9.0, 4.0]]
    for law in (truth, td.MultivariateNormal(torch.tensor(mean), torch.tensor(covariance))):
        assert np.allclose(Inputs(law).log_prob(x), truth.logpdf(x))


def test_a_copula_gives_its_rank_correlation():
    inputs = Inputs([stats.uniform()] * 2, correlation=[[1, 0.6], [0.6, 1]])
    product = Expectation(lambda x: 12 * (x - 0.5).prod(1), inputs)
    assert_agrees(static.monte_carlo(product), 6 / math.pi * math.asin(0.3), precision=0.01)


def in_place(x):
    x -= 1
    return x.sum(1) + 2


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum(x, axis=1),
        lambda x: np.add(x[:, 0], x[:, 1]),
        lambda x: np.asarray(x) @ np.ones(2),
        lambda x: [math.fsum(row) for row in x.tolist()],
        lambda x: x.sum(1, keepdim=True),
        lambda x: x @ torch.ones(2),
        lambda x: x.max(1) + x.min(1),
        in_place,
    ],
)
@pytest.mark.filterwarnings("error")
def test_any_spelling_of_f_gives_the_same_answer(f):
    event, plain = (Event(g, [NORMAL] * 2, above=3.0) for g in (f, lambda x: x.sum(1)))
    assert static.form(event).diagnostics["beta"] == pytest.approx(3 / math.sqrt(2), abs=1e-4)
    assert (
        static.monte_carlo(event, samples=2000).value
        == static.monte_carlo(plain, samples=2000).value
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Event(torch.sum, [NORMAL]), "exactly one"),
        (lambda: Event(torch.sum, [NORMAL], below=math.inf), "finite"),
        (lambda: Event(3, [NORMAL], below=0), "must be a function"),
        (lambda: Inputs([]), "empty"),
        (lambda: Inputs([1.0]), "not a law"),
        (lambda: Inputs([stats.gamma]), "needs its parameters"),
        (lambda: Inputs([stats.norm(0, -1)]), "invalid parameters"),
        (lambda: Inputs([td.Dirichlet(torch.ones(2))]), "several coordinates"),
        (lambda: Inputs([NORMAL] * 2, [[1, 1], [1, 1]]), "positive definite"),
        (lambda: Inputs([NORMAL] * 2, [[4, 1], [1, 1]]), "ones on its diagonal"),
        (lambda: Inputs([NORMAL] * 2, [[1]]), r"shape \(2, 2\)"),
        (lambda: static.subset(Event(lambda x: x[0], [NORMAL] * 2, below=0)), "one value per"),
        (lambda: static.subset(Event(lambda x: x[:, 5], [NORMAL], below=0)), "numpy=True"),
        (lambda: static.subset(Expectation(torch.exp, [NORMAL])), "needs a torchrare.static.Event"),
        (lambda: static.subset(Event(torch.exp, [NORMAL], below=1), samples=3), "samples"),
        (lambda: static.monte_carlo(Expectation(torch.exp, [NORMAL]), runs=4), "set samples"),
        (lambda: static.monte_carlo(Expectation(torch.exp, [NORMAL]), control=abs), "control_mean"),
        (lambda: static.taylor(Expectation(torch.exp, [stats.cauchy()])), "no finite variance"),
        (
            lambda: Event(abs, [NORMAL], below=0) | Event(abs, [stats.expon()], below=0),
            "same inputs",
        ),
    ],
)
def test_bad_input_names_its_cause(build, words):
    with pytest.raises(TorchrareError, match=words):
        build()


def test_discrete_laws_too_wide_for_a_table():
    z = np.array([1.0, 4.0, 7.0])
    k = Inputs([stats.zipf(1.5)]).from_normal(column(z))[:, 0].numpy()
    assert np.allclose(
        special.zeta(1.5, k) / special.zeta(1.5), special.ndtr(-z), rtol=[0.03, 1e-4, 1e-4]
    )
    wide = stats.randint(0, 10**9)
    assert np.array_equal(Inputs([wide]).from_normal(column(-z))[:, 0], wide.ppf(special.ndtr(-z)))
