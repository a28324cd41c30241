"""`estimate` reaches its precision, chooses soundly, and says when it falls short."""

import math

import pytest
import torch
from chains import brownian, lattice
from committor_tools import exact, grid, learned, position, well
from support import assert_agrees, assert_close

import torchrare as tr


def codes(result):
    return {warning.code for warning in result.warnings}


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
    result = tr.estimate(problem, lambda x: x[:, 0].abs(), committor=one_sided, rel_error=0.02)
    assert_agrees(result, truth, precision=0.02)


def test_a_lattice_goes_to_splitting():
    problem, truth = lattice(top=12)
    result = tr.estimate(problem, committor=position, rel_error=0.02)
    assert result.method == "ams"
    assert_agrees(result, truth, precision=0.02)


def test_a_time_budget_stops_it_short():
    with pytest.warns(tr.TorchrareWarning, match="time budget"):
        result = tr.estimate(well(), committor=learned(), rel_error=1e-6, seconds=0.5)
    assert "time-budget" in codes(result)
    assert_agrees(result, exact().probability, precision=0.03)


def test_a_time_budget_leaves_only_a_sketch_of_the_committor():
    result = tr.estimate(brownian(24), rel_error=1e-6, seconds=0.01)
    assert not len(result.arrays["history/residual"]) and "time-budget" in codes(result)
    with pytest.warns(tr.TorchrareWarning) as issued:
        assert (result.committor(torch.tensor([[1.0], [1.4], [1.8]])).diff() > 0).all()
    assert [one.message.code for one in issued] == ["committor-not-learned"]


def test_a_common_event_still_has_a_learned_committor():
    problem, states = tr.systems.double_well(beta=3).problem, torch.tensor([[-0.5], [0.0], [0.5]])
    result = tr.estimate(problem, rel_error=0.05)
    expected = torch.as_tensor(tr.exact.solve(problem).committor(states)).float()
    torch.testing.assert_close(result.committor.q(states), expected, atol=0.03, rtol=0)
    assert len(result.arrays["history/residual"])


def test_a_sample_with_a_poor_error_bar_is_kept():
    """A sample holds about one path that went down, whose weight ruins its error bar.

    To draw again in that case would put the mean 1% low, which is 4 standard errors here.
    """
    walk = tr.MarkovChain(lambda x, g: x + g)
    problem = tr.Transition(walk, 0.0, None, lambda x: (x > 2) | (x < -3.2), horizon=1)
    options = {"committor": lambda x: 1.1 * x - 20, "rel_error": 0.012, "backend": "tensor"}
    results = [tr.estimate(problem, seed=seed, **options) for seed in range(100)]
    values = torch.tensor([result.value for result in results])
    truth = torch.special.ndtr(torch.tensor([-2, -3.2])).sum()
    assert_close(values.mean(), values.std() / 10, truth, precision=0.003, sigmas=3)
    missed = [result.rel_error > 0.012 for result in results]
    assert sum(missed) > 25
    assert missed == ["precision-missed" in codes(result) for result in results]


def test_a_pilot_above_the_answer_gives_a_warning():
    """The step gets weaker once sampling begins, as if the method had lost a channel."""
    spread = torch.ones(())

    def weaken(text, _):
        if text.startswith("sampling"):
            spread.fill_(0.8)

    walk = tr.MarkovChain(lambda x, g: x + spread * g)
    problem = tr.Transition(walk, 0.0, None, lambda x: x > 2, horizon=1)
    options = {"rel_error": 0.002, "backend": "tensor", "progress": weaken}
    assert "pilot-disagrees" in codes(tr.estimate(problem, committor=lambda x: x - 20, **options))


def test_low_friction_against_brute_force():
    """From just outside A, a path has to gain the whole barrier before it swings back."""
    dynamics = tr.Underdamped(lambda q: (q**4 - 2 * q**2).sum(1), beta=2.5, dt=0.025, friction=0.3)
    in_a, in_b = (lambda x: x[:, 0, 0] < -0.9), (lambda x: x[:, 0, 0] > 1)
    problem = tr.Transition(dynamics, [[-0.89], [0.3]], in_a, in_b)
    result, brute = tr.estimate(problem), tr.monte_carlo(problem, paths=5_000_000)
    assert result.rel_error < 0.01 and not result.warnings
    error = math.hypot(result.std_error, brute.std_error)
    assert_close(result.value, error, brute.value, precision=0.035)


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


def test_learning_that_is_cut_short_says_so():
    with pytest.warns(tr.TorchrareWarning) as issued:
        tr.learn_committor(brownian(24), rounds=1, tolerance=1e-4)
    assert "learning-unfinished" in [one.message.code for one in issued]
