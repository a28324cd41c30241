import math

import pytest
import torch
from scipy import stats
from support import assert_agrees
from walks import position, tail, walk

import torchrare as tr


def autoregression(rho, steps):
    spread = math.sqrt((1 - rho ** (2 * steps)) / (1 - rho**2))
    chain = tr.MarkovChain(lambda x, noise: rho * x + noise)
    return tr.FinalTime(chain, [0.0], steps, position, above=5 * spread), stats.norm.sf(5)


COIN = tr.MarkovChain(lambda x, noise: x + (noise > 0))
CASES = {
    "walk": (walk(15, 20.0), tail(15, 20.0)),
    "tiny scale": (walk(15, -1e-8, score=lambda x: 1e-9 * x[:, 0] - 3e-8), tail(15, 20.0)),
    "lognormal": (walk(15, math.exp(20), score=lambda x: x[:, 0].exp()), tail(15, 20.0)),
    "chi square": (
        walk(15, 450.0, start=[0.0] * 3, score=lambda x: (x**2).sum(1)),
        stats.chi2.sf(30, 3),
    ),
    "coin": (tr.FinalTime(COIN, [0.0], 40, position, 37.0), stats.binom.sf(36, 40, 0.5)),
    "forgetful": autoregression(0.93, 60),
    "oscillating": autoregression(-0.95, 30),
}


@pytest.mark.parametrize("name", CASES)
def test_the_default_potential_reaches_events_that_naive_sampling_cannot(name):
    final, truth = CASES[name]
    result = tr.ips(final, replicas=10_000, runs=60)
    assert truth * result.steps / final.steps < 1
    assert_agrees(result, truth, precision=0.025)
    assert result.steps == 10_000 * 60 * final.steps + result.diagnostics["pilot_steps"]


def test_the_tuned_strengths_are_those_of_the_increment_potential():
    result = tr.ips(walk(), replicas=4096, runs=2)
    # exp(x) is exp(√p z) at step p; the mean of X_15 given the event is 15.9.
    ideal = 15.9 / 15 * result.arrays["selection_steps"].sqrt()
    assert (result.arrays["strengths"] - ideal).abs().max() < 0.3


def test_selection_keeps_to_multiples_of_every():
    result = tr.ips(walk(), replicas=10_000, runs=64, every=4, backend="tensor")
    assert result.arrays["selection_steps"].tolist() == [4, 8, 12]
    assert_agrees(result, tail(), precision=0.025)


def test_an_impossible_event_ends_with_warnings():
    result = tr.ips(walk(5, 2.0, score=lambda x: x[:, 0].tanh()), replicas=100, runs=4)
    assert result.value == 0
    assert "No particle" in result.warnings[0] and "short of 2" in result.warnings[1]


@pytest.mark.parametrize("steps", [1, 3])
def test_a_constant_score(steps):
    result = tr.ips(walk(steps, 0.0, score=lambda x: 0 * x[:, 0]), replicas=500, runs=2)
    assert result.value == pytest.approx(1)
    assert torch.equal(result.arrays["levels"], torch.zeros(1).double())
