"""The coordinate that `reactive_flux` learns."""

from dataclasses import replace
from functools import cache
from unittest import mock

import pytest
import torch
from landscapes import disguised_well, exact_time, inertial, mostly_x, quartic, well, x, y
from support import assert_agrees

import torchrare as tr
from torchrare.committor import validate_by_shooting
from torchrare.committor.coordinate import refinement


@cache
def repaired():
    return tr.reactive_flux(disguised_well(), mostly_x, features={"idle": x, "slow": y})


def test_a_hidden_slow_variable_is_found_and_named():
    result = repaired()
    assert result.warnings == []
    assert_agrees(result, exact_time(), precision=0.055)
    assert list(result.ranking) == ["slow"]
    assert result.diagnostics["training_steps"] == result.committor.steps > 0


def test_the_committor_is_right_on_the_transition_states():
    result, problem = repaired(), disguised_well()
    positions = result.arrays["transition_states"][:16, 0].repeat(64, 1)
    momenta = torch.randn(positions.shape, generator=torch.manual_seed(0))
    states = torch.stack([positions, momenta], 1)
    assert torch.equal(
        result.committor(states), result.committor(states * torch.tensor([[1], [0]]))
    )
    shooting = validate_by_shooting(problem, result.committor, states, shots=4)
    observed, predicted = (q.view(64, 16).mean(0) for q in (shooting.observed, shooting.predicted))
    assert ((predicted - 0.5).abs() < 0.21).all()
    assert (observed - predicted).square().mean().sqrt() < 0.1  # The noise is 0.055.


def test_the_committor_is_stored_and_used_as_it_is(tmp_path):
    file, problem, features = tmp_path / "q.safetensors", disguised_well(), {"idle": x, "slow": y}
    repaired().committor.save(file)
    with pytest.raises(tr.TorchrareError, match="the same features="):
        tr.Committor.load(file, problem)
    committor = tr.Committor.load(file, problem, features=features)
    result = tr.reactive_flux(problem, committor, seed=1)
    assert (result.diagnostics["training_steps"], result.warnings) == (0, [])
    assert_agrees(result, exact_time(), precision=0.055)


def test_a_missed_channel_is_found():
    """B lies on both sides of A, and the coordinate leads to one of them."""
    dynamics = tr.Underdamped(lambda q: (8 * q**2 * (q**2 - 4) ** 2 / 9.48).sum(1), 1, 0.02, 2)
    problem = tr.Transition(
        dynamics, [[0.0], [0.0]], lambda s: x(s).abs() < 0.2, lambda s: x(s).abs() > 1.85
    )
    result = tr.reactive_flux(problem, x)
    assert_agrees(result, tr.exact.solve(problem).passage_time, precision=0.055)


def test_only_part_of_a_fit_with_a_cliff_is_taken():
    def fit_with_a_cliff(committor, *arguments):
        fit(committor, *arguments)
        committor.network.weights[0].mul_(100 if len(cliffs) == 1 else 1)
        cliffs.append(committor)

    fit, cliffs = refinement.fit, []
    with mock.patch.object(refinement, "fit", fit_with_a_cliff):
        result = tr.reactive_flux(well(), x)
    assert cliffs and result.committor.history["crossing_rate"].all()
    assert_agrees(result, exact_time(), precision=0.055)


def test_it_starts_from_the_sets_alone(tmp_path):
    result = tr.reactive_flux(well())
    assert_agrees(result, exact_time(), precision=0.055)
    states = result.arrays["states"]
    assert torch.equal(tr.load(result.save(tmp_path)).committor(states), result.committor(states))


def test_it_starts_from_earlier_splitting_runs():
    def unreadable(states):
        return torch.relu(x(states) - 0.8).bool()

    problem = replace(well(), in_b=unreadable)
    with pytest.raises(tr.TorchrareError, match="Give a smooth function"):
        tr.reactive_flux(problem)
    earlier = tr.ams(replace(problem, start=[[-0.75], [1.0]]), x, replicas=200, runs=8)
    assert_agrees(tr.reactive_flux(problem, earlier, rel_error=0.02), exact_time(), precision=0.022)


def test_with_many_raw_positions_it_also_reads_the_rough_coordinate(tmp_path):
    problem = inertial(lambda q: 8 * quartic(q[:, 0]) + (5 * q[:, 1:] ** 2).sum(1), [-1] + [0] * 7)
    result = tr.reactive_flux(problem, x, rel_error=0.1)
    assert_agrees(result, exact_time(), precision=0.1)
    result.committor.save(tmp_path / "q")
    with pytest.raises(tr.TorchrareError, match="xi="):
        tr.Committor.load(tmp_path / "q", problem)
    states, loaded = result.arrays["states"], tr.Committor.load(tmp_path / "q", problem, xi=x)
    assert torch.equal(loaded(states), result.committor(states))
