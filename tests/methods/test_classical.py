import pytest
import torch
from chains import BROWNIAN_P, brownian, lattice, position
from support import BACKENDS, assert_agrees, assert_close

import torchrare as tr


def ladder(stages, p):
    """Each rung is passed with probability p, independently: the ideal levels of the formulas."""
    threshold = float(torch.special.ndtri(torch.tensor(p)))
    climb = tr.MarkovChain(lambda x, g: torch.where(g < threshold, x + 1, -1.0))
    return tr.Transition(climb, [0], lambda x: x[:, 0] < 0, lambda x: x[:, 0] >= stages)


@BACKENDS
@pytest.mark.parametrize("xi", [position, lambda x: 2 - x[:, 0], lambda x: 0 * x[:, 0]])
@pytest.mark.parametrize(("replicas", "runs"), [(1, 30_000), (7, 5000), (1000, 40)])
def test_unbiased(backend, xi, replicas, runs):
    sizes = {"replicas": replicas, "runs": runs, "backend": backend}
    levels = [1.1, 1.15, 1.5]  # One step often crosses two of them.
    assert_agrees(tr.fixed_effort(brownian(), xi, levels, **sizes), BROWNIAN_P[1], precision=0.02)
    split = tr.fixed_splitting(brownian(), xi, levels, [1.7, 0.8, 2.5], **sizes)
    assert_agrees(split, BROWNIAN_P[1], precision=0.02)


@pytest.mark.parametrize("method", ["effort", "splitting"])
def test_variance_formulas(method):
    m, p, n, runs = 6, 0.25, 30, 20_000
    sizes = {"replicas": n, "runs": runs}
    if method == "effort":
        result = tr.fixed_effort(ladder(m, p), position, range(1, m), **sizes)
        variance = (p**2 + p * (1 - p) / n) ** m - p ** (2 * m)
    else:
        result = tr.fixed_splitting(ladder(m, p), position, range(1, m), 1 / p, **sizes)
        variance = m * (1 - p) * p ** (2 * m - 1) / n
    assert_agrees(result, p**m, precision=0.01)
    squares = (result.per_run - p**m) ** 2
    assert_close(squares.mean(), squares.std() / runs**0.5, variance, precision=0.03)
    assert result.arrays["level_probabilities"].tolist() == pytest.approx([p] * m, rel=0.02)


@pytest.mark.parametrize("method", [tr.fixed_effort, tr.fixed_splitting])
def test_a_pilot_proposes_levels_and_factors(method):
    study = tr.systems.double_well(beta=10)
    result = method(study.problem, study.xi, replicas=500)
    assert_agrees(result, 1.36285e-5, precision=0.08)
    passed = result.arrays["level_probabilities"]
    assert len(passed) == len(result.settings["levels"]) + 1
    assert ((passed > 0.1) & (passed < 0.4)).all()

    problem, truth = lattice()
    assert_agrees(method(problem, position), truth, precision=0.05)


def test_a_snowball_is_stopped():
    with pytest.raises(tr.TorchrareError, match="snowballs"):
        tr.fixed_splitting(ladder(30, 0.5), position, range(1, 30), 50)


@pytest.mark.parametrize(
    ("levels", "factors", "cause"),
    [([1.5, 1.2], 2, "increasing"), ([1.2], [2, 2, 2], "3 factors"), ([1.2], -1, "positive")],
)
def test_bad_levels_and_factors(levels, factors, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        tr.fixed_splitting(brownian(), position, levels, factors)


@BACKENDS
def test_extinction(backend):
    result = tr.fixed_effort(brownian(24), position, [1.8, 1.85], replicas=5, backend=backend)
    assert result.value == 0
    assert result.warnings
