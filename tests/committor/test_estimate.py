"""`estimate` reaches its precision, chooses soundly, and says when it falls short."""

import pytest
import torch
from chains import BROWNIAN_P, brownian, lattice
from committor_tools import exact, grid, learned, position, well
from support import assert_agrees

import torchrare as tr


def test_three_hole_from_scratch(tmp_path):
    study = tr.systems.three_hole()
    result = tr.estimate(study.problem, study.xi)
    assert_agrees(result, 4.35799e-8, precision=0.01)
    assert_agrees(result.observables["duration"], 12.748, precision=0.02)
    assert result.method == "guided" and not result.warnings
    assert result.diagnostics["training_steps"] == result.committor.steps < result.steps < 5e8
    assert {"history/residual", "levels", "states"} <= set(result.arrays)
    states = result.arrays["states"]
    assert torch.equal(tr.load(result.save(tmp_path)).committor(states), result.committor(states))


def test_a_given_committor_is_used_as_it_is():
    end = {"end": position}
    result = tr.estimate(well(), committor=learned(), observables=end, keep_paths=True, thin=50)
    assert_agrees(result, exact().probability, precision=0.01)
    assert result.diagnostics["training_steps"] == 0 and result.committor is learned()
    assert result.observables["end"].value > 1 and well().in_b(result.paths[0][-1:]).all()


def test_guiding_with_heavy_tails_is_passed_over():
    result = tr.estimate(well(), committor=lambda x: 4 * learned()(x), rel_error=0.03)
    assert result.method == "ams"
    assert_agrees(result, exact().probability, precision=0.03)


def test_guiding_that_misses_a_channel_is_passed_over():
    """B is on both sides. The logit sees one: its weights are even, and its answer is half."""
    dynamics = tr.Diffusion(lambda x: 0 * x, 1.0, dt=0.01)
    problem = tr.Transition(dynamics, [0.0], None, lambda x: x[:, 0].abs() > 2.6, horizon=100)

    def one_sided(x, index):
        left = (101 - index).to(x.dtype) * 0.01
        q = torch.special.ndtr((x[:, 0] - 2.6) / left.sqrt()).clamp(1e-30, 0.5)
        return q.log()

    truth = tr.exact.solve(problem).probability
    assert tr.guided(problem, one_sided, paths=4000).value < 0.7 * truth
    result = tr.estimate(problem, lambda x: x[:, 0].abs(), committor=one_sided, rel_error=0.05)
    assert_agrees(result, truth, precision=0.05)


def test_a_lattice_goes_to_splitting():
    problem, truth = lattice(top=12)
    result = tr.estimate(problem, committor=position, rel_error=0.03)
    assert result.method == "ams"
    assert_agrees(result, truth, precision=0.03)


def test_a_time_budget_stops_it_short():
    with pytest.warns(tr.TorchrareWarning, match="time budget"):
        result = tr.estimate(brownian(8), rel_error=1e-6, seconds=1)
    assert_agrees(result, BROWNIAN_P[8], precision=0.2)


def test_a_start_inside_a_set_needs_no_learning():
    result = tr.estimate(brownian(start=[2.0]))
    assert result.value == 1 and "Every start lies" in result.warnings[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rel_error": 0}, "rel_error"),
        ({"seconds": -1}, "seconds"),
        ({"committor": 3}, "committor"),
        ({"committor": tr.Committor(grid()), "features": position}, "for learning"),
        ({"observables": {"bad": lambda x: x}}, "observable"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(tr.TorchrareError, match=message):
        tr.estimate(well(), **arguments)
