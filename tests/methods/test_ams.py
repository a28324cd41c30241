import math

import numpy as np
import pytest
import torch
from chains import BROWNIAN_P, brownian, ideal, lattice, position
from scipy import stats
from support import BACKENDS, assert_agrees, assert_close

import torchrare as tr
from torchrare.engine.tensor.maxima import MaximaLog


def random_network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1), torch.nn.Flatten(0)
        network = torch.nn.Sequential(*layers)
        torch.nn.init.normal_(network[0].weight, std=3)
    return network


IMPORTANCE = {
    "good": position,
    "constant": lambda x: torch.zeros(len(x)),
    "reversed": lambda x: -x[:, 0],
    "quantised": lambda x: (3 * x[:, 0]).floor(),
    "discontinuous": lambda x: torch.remainder(2.5 * x[:, 0], 1),
    "infinite": lambda x: torch.where(x[:, 0] > 1.5, math.inf, -math.inf),
    "network": random_network(),
}


@BACKENDS
@pytest.mark.parametrize("xi", IMPORTANCE)
@pytest.mark.parametrize(
    ("replicas", "kill", "runs"), [(2, 1, 15000), (10, 3, 3000), (1000, 100, 40)]
)
def test_unbiased_whatever_xi(backend, xi, replicas, kill, runs):
    result = tr.ams(
        brownian(), IMPORTANCE[xi], replicas=replicas, kill=kill, runs=runs, backend=backend, seed=1
    )
    assert_agrees(result, BROWNIAN_P[1], precision=0.02)


@BACKENDS
@pytest.mark.parametrize(
    ("replicas", "kill", "runs"), [(2, 1, 150_000), (10, 1, 8000), (10, 9, 20_000), (1000, 100, 30)]
)
def test_unbiased_when_ties_are_the_rule(backend, replicas, kill, runs):
    problem, truth = lattice(top=5)
    result = tr.ams(problem, position, replicas=replicas, kill=kill, runs=runs, backend=backend)
    assert_agrees(result, truth, precision=0.03)


def brehier(replicas, kill, backend):
    runs = 400_000 // replicas
    result = tr.ams(brownian(), position, replicas=replicas, kill=kill, runs=runs, backend=backend)
    assert result.rel_error < 0.004
    return result


@pytest.mark.parametrize(("replicas", "kill"), [(10, 1), (20, 1), (20, 5), (50, 1), (50, 10)])
def test_brehier_table(replicas, kill):
    assert_agrees(brehier(replicas, kill, "fused"), BROWNIAN_P[1], precision=0.004)


def test_the_same_test_rejects_branching_at_the_level(monkeypatch):
    first_above = MaximaLog.first_above

    def first_at_or_above(self, rows, level, total):
        return first_above(self, rows, torch.nextafter(level, level - 1), total)

    monkeypatch.setattr(MaximaLog, "first_above", first_at_or_above)
    monkeypatch.setattr(MaximaLog, "prune", lambda *_: None)
    result = brehier(10, 1, "tensor")
    with pytest.raises(AssertionError, match="against"):
        assert_agrees(result, BROWNIAN_P[1], precision=0.004)
    assert result.value < 0.225


@pytest.mark.parametrize(("beta", "precision"), [(8, 0.015), (24, 0.08)])
def test_rare_events(beta, precision):
    result = tr.ams(brownian(beta), position, replicas=5000, runs=64)
    assert_agrees(result, BROWNIAN_P[beta], precision=precision)


def test_ideal_laws():
    depth, replicas, runs = 1.5, 10, 1500
    result = tr.ams(ideal(depth), position, replicas=replicas, kill=1, runs=runs)
    p, mean = math.exp(-depth), replicas * depth
    assert_agrees(result, p, precision=0.012)

    iterations = result.arrays["iterations"].numpy()
    edges = stats.poisson.ppf(np.linspace(0, 1, 9)[1:-1], mean)
    expected = runs * np.diff([0, *stats.poisson.cdf(edges, mean), 1])
    observed = np.bincount(np.searchsorted(edges, iterations), minlength=8)
    assert stats.chisquare(observed, expected).pvalue > 1e-3

    squares = (result.per_run - p) ** 2
    variance = p**2 * math.expm1(depth / replicas)  # It tends to -p² log p / n.
    assert_close(squares.mean(), squares.std() / runs**0.5, variance, precision=0.07)


def test_normal_limit():
    depth, replicas, runs, kill = 0.5, 200, 200, 2
    result = tr.ams(ideal(depth), position, replicas=replicas, kill=kill, runs=runs)
    scaled = (result.per_run * math.exp(depth) - 1) / math.sqrt(depth / replicas)
    assert stats.kstest(scaled, "norm").pvalue > 1e-3
    iterations = result.arrays["iterations"].double()
    assert abs(iterations.mean() - replicas * depth / kill) < 1.5  # Ends round up to one iteration.


@BACKENDS
def test_extinction_gives_zero_and_an_honest_bound(backend):
    result = tr.ams(brownian(24), IMPORTANCE["constant"], replicas=10, runs=20, backend=backend)
    assert result.value == 0
    assert result.log_value == -math.inf
    assert result.interval()[1] > BROWNIAN_P[24]
    assert result.warnings


def test_probabilities_below_1e_300():
    climb = tr.MarkovChain(lambda x, g: torch.where(g > 0.8416212335729143, x + 1, -1.0))
    problem = tr.Transition(climb, [0], lambda x: x[:, 0] < 0, lambda x: x[:, 0] >= 450)
    result = tr.ams(problem, position, replicas=2000, runs=24)
    truth = 450 * math.log(0.2)
    assert_close(math.exp(result.log_value - truth), result.rel_error, 1, precision=0.3)
    low, high = result.log_interval(0.999)
    assert low < truth < high
    assert "e-31" in result.summary()


@BACKENDS
@pytest.mark.parametrize(("start", "value"), [([0.0], 0), ([2.0], 1)])
def test_a_start_inside_a_set_has_already_stopped(backend, start, value):
    problem = brownian(start=start)
    for result in (
        tr.ams(problem, position, replicas=10, backend=backend),
        tr.monte_carlo(problem, paths=101, backend=backend),
    ):
        assert result.value == pytest.approx(value)
        assert result.steps == 0
        assert any("start" in text for text in result.warnings)


@pytest.mark.parametrize(
    "sampler",
    [
        lambda n: torch.randint(0, 6, (n, 1)),
        lambda n, generator: torch.randint(0, 6, (n, 1), generator=generator),
        torch.distributions.Categorical(torch.ones(1, 6)),
    ],
)
def test_starts_from_a_sampler(sampler):
    problem, _ = lattice(top=5)
    truth = np.mean([((7 / 3) ** k - 1) / ((7 / 3) ** 5 - 1) for k in range(6)])
    problem = tr.Transition(problem.dynamics, sampler, problem.in_a, problem.in_b)
    assert_agrees(tr.ams(problem, position, runs=100), truth, precision=0.01)


@BACKENDS
def test_monte_carlo(backend):
    result = tr.monte_carlo(brownian(), paths=100_003, backend=backend)
    assert_agrees(result, BROWNIAN_P[1], precision=0.01)
    assert result.value == result.diagnostics["hits"] / 100_003
    assert float(result.per_run.mean()) == pytest.approx(result.value)


def test_monte_carlo_bounds_what_it_never_saw():
    with pytest.warns(tr.TorchrareWarning, match="p < 0.00368"):
        result = tr.monte_carlo(brownian(24), paths=1000)
    assert result.value == 0
    assert result.interval() == pytest.approx((0, 1 - 0.025 ** (1 / 1000)))
