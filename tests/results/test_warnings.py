"""Each warning of the sampling and static methods, from a call that deserves it."""

import itertools
import math
from dataclasses import replace

import pytest
import torch
from chains import brownian, position
from scipy import stats

import torchrare as tr
from torchrare import static

LINE, PLANE = [stats.norm()], [stats.norm()] * 2
TAIL = static.Event(position, PLANE, above=3.0)
IMPOSSIBLE = static.Event(lambda x: x[:, 0].tanh(), PLANE, above=2.0)
SQUARE = static.Expectation(torch.square, LINE)
CONSTANT = static.Expectation(lambda x: 0 * x[:, 0] + 1, LINE)
SMALL = {"replicas": 20, "runs": 2}


def walk(above=15.0, score=position):
    return tr.FinalTime(tr.MarkovChain(lambda x, g: x + g), [0.0], 15, score, above)


def climb(strength):
    return lambda previous, x: strength * (x - previous)[:, 0]


def with_step(step):
    return replace(brownian(), dynamics=tr.MarkovChain(step))


def beyond_the_box():
    problem = replace(brownian(), in_a=lambda x: x[:, 0] < -1e9)
    tr.exact.solve(problem, box=(0.5, 1.9)).committor([[-50.0]])


def own_randomness():
    with torch.random.fork_rng():
        problem = with_step(lambda x, g: x + torch.randn_like(x))
        return tr.monte_carlo(problem, paths=10, backend="tensor")


def disagreement():
    parts = [tr.monte_carlo(brownian(beta), paths=5000, seed=beta) for beta in (1, 2)]
    return tr.merge(parts, same_problem=True)


def restless():
    """An f whose values sink with every call, so that hardly a move keeps its level."""
    calls = itertools.count()
    return static.Event(lambda x: x[:, 0] - next(calls), PLANE, above=3.0)


CASES = [
    ("adaptive-bias", lambda: static.subset(TAIL, samples=100, runs=600)),
    (
        "approximation-fails-check",
        lambda: static.form(static.Event(lambda x: (x[:, 0] - 3).abs(), PLANE, below=1e-3)),
    ),
    ("collapsed-ancestry", lambda: tr.ips(walk(), climb(4.0), replicas=1000, runs=8)),
    (
        "corner-design-point",
        lambda: static.form(TAIL & static.Event(lambda x: x[:, 1], PLANE, above=1.0)),
    ),
    (
        "curvature-left-out",
        lambda: static.sorm(static.Event(lambda x: x.square().sum(1), PLANE, above=16.0)),
    ),
    (
        "discarded-paths",
        lambda: tr.ips(walk(3.0), lambda x: (x[:, 0] > -1).float().log(), replicas=100, runs=2),
    ),
    ("discrete-inputs", lambda: static.form(static.Event(position, [stats.poisson(9)], above=20))),
    ("event-not-reached", lambda: static.subset(IMPOSSIBLE, samples=200, runs=2)),
    ("event-not-reached", lambda: static.cross_entropy(IMPOSSIBLE, samples=200)),
    ("event-not-reached", lambda: tr.ips(walk(2.0, lambda x: x[:, 0].tanh()), **SMALL)),
    (
        "few-effective-samples",
        lambda: static.monte_carlo(
            static.Expectation(lambda x: 1.0 * (x[:, 0] > 3), LINE), samples=5000
        ),
    ),
    ("few-effective-samples", lambda: tr.guided(brownian(), lambda x: 0 * x[:, 0], paths=100)),
    ("few-particles", lambda: static.subset(TAIL, samples=50, runs=4)),
    ("few-runs-dominate", lambda: tr.ams(brownian(24), position, replicas=30)),
    (
        "few-runs-dominate",
        lambda: static.subset(static.Event(position, PLANE, above=6.0), samples=50, runs=64),
    ),
    ("heavy-tails", lambda: static.importance_sampling(SQUARE, [stats.norm(0, 0.5)])),
    ("heavy-tails", lambda: tr.guided(brownian(), lambda x: 20 * x[:, 0] - 60, paths=5000)),
    ("member-left-out", lambda: static.form(TAIL | IMPOSSIBLE)),
    ("missed-region", lambda: static.importance_sampling(SQUARE, [stats.expon()])),
    ("missing-channel", lambda: tr.ams(tr.systems.three_hole().problem, position, runs=4)),
    ("no-error-bar", lambda: tr.ams(brownian(), position, replicas=50, runs=1)),
    (
        "no-error-bar",
        lambda: tr.ips(walk(), climb(1), replicas=500, runs=1, resampling="systematic"),
    ),
    ("no-error-bar", lambda: static.subset(TAIL, runs=1)),
    ("no-error-bar", lambda: static.stratified(CONSTANT)),
    ("no-error-bar", lambda: static.multilevel([CONSTANT, CONSTANT], samples=2000)),
    ("no-hits", lambda: tr.monte_carlo(brownian(24), paths=100)),
    ("no-hits", lambda: tr.ams(brownian(24), lambda x: -x[:, 0], **SMALL)),
    ("no-hits", lambda: tr.guided(brownian(24), lambda x: -x[:, 0], paths=100)),
    ("no-hits", lambda: tr.ips(walk(99.0), climb(0.1), **SMALL)),
    ("no-hits", lambda: static.monte_carlo(IMPOSSIBLE, samples=100)),
    ("no-hits", lambda: static.importance_sampling(IMPOSSIBLE, PLANE, samples=100)),
    ("no-step-taken", lambda: tr.monte_carlo(brownian(start=[0.0]), paths=10)),
    ("origin-in-event", lambda: static.form(static.Event(position, PLANE, above=-1.0))),
    ("outside-solved-region", beyond_the_box),
    ("own-randomness", own_randomness),
    ("poor-mixing", lambda: static.subset(restless(), samples=500, runs=2)),
    ("precision-missed", lambda: static.monte_carlo(SQUARE, samples=5000, rel_error=1e-4)),
    ("results-disagree", disagreement),
    ("rough-integrand", lambda: static.quadrature(TAIL)),
    (
        "rounded-levels",
        lambda: tr.ams(brownian(), lambda x: (x[:, 0].double() - 200).exp(), **SMALL),
    ),
    (
        "search-not-converged",
        lambda: static.form(static.Event(lambda x: x.amin(1), PLANE, above=2.0, numpy=False)),
    ),
    (
        "several-design-points",
        lambda: static.form(static.Event(lambda x: x[:, 0].abs(), PLANE, above=3.0)),
    ),
    (
        "some-runs-failed",
        lambda: static.subset(
            static.Event(lambda x: x[:, 0].floor(), PLANE, above=3.0), samples=20
        ),
    ),
    (
        "tensor-fallback",
        lambda: tr.monte_carlo(with_step(lambda x, g: torch.from_numpy((x + g).numpy())), paths=10),
    ),
    (
        "uncoupled-levels",
        lambda: static.multilevel(
            [SQUARE, static.Expectation(lambda x: 9 * x[:, 0], LINE)], samples=2000
        ),
    ),
    (
        "undefined-observable",
        lambda: tr.monte_carlo(
            brownian(), paths=50, observables={"x": lambda x: x[:, 0] * math.nan}
        ),
    ),
    (
        "undefined-values",
        lambda: static.cross_entropy(
            static.Event(lambda x: x[:, 0] + 0 * (x[:, 1] + 7).sqrt(), PLANE, above=4.0)
        ),
    ),
    ("zero-gradient", lambda: static.taylor(CONSTANT)),
]


@pytest.mark.parametrize(("code", "call"), CASES, ids=[code for code, _ in CASES])
def test_the_warning_is_issued_and_is_in_the_result(code, call):
    with pytest.warns(tr.TorchrareWarning) as issued:
        result = call()
    codes = [each.message.code for each in issued if each.category is tr.TorchrareWarning]
    assert code in codes and "unclassified" not in codes
    assert result is None or result.warning_codes == codes
