"""The built-in alanine dipeptide. `scripts/validate_molecules.py` compares it with brute force."""

import math
from pathlib import Path

import pytest
import torch
from support import assert_agrees

import torchrare as tr
from torchrare import molecules

MODELS = Path(__file__).parents[2] / "models"


def test_its_settings_sets_and_coordinate():
    study = tr.systems.build("alanine-dipeptide", temperature="310")
    problem, dynamics = study.problem, study.problem.dynamics
    assert (dynamics.temperature, dynamics.dt, dynamics.friction) == (310, 0.002, 1)
    assert dynamics.molecule.system.getNumConstraints() == 12
    starts = problem.start(3, torch.Generator())
    assert not (problem.in_a(starts) | problem.in_b(starts)).any()

    angles = [-2.0, -1.0, 0.0, 1.0, math.pi - 1e-4, 1e-4 - math.pi]
    positions = torch.stack([molecules.polyalanine(phi=phi).positions for phi in angles])
    assert problem.in_a(positions).tolist() == [True] + [False] * 5
    assert problem.in_b(positions).tolist() == [False] * 3 + [True] + [False] * 2
    *direct, before, after = study.xi(positions).tolist()
    assert direct == pytest.approx(angles[:4], abs=1e-6)
    assert before == pytest.approx(after, abs=1e-3)


def test_the_stored_committor_gives_the_time_at_room_temperature():
    """The truth is from 1e8 steps of flat-histogram sampling along φ, and shots from a window."""
    problem = tr.systems.alanine_dipeptide().problem
    committor = tr.Committor.load(MODELS / "alanine-dipeptide.safetensors", problem)
    result = tr.estimate_time(problem, committor, rel_error=0.06)
    assert result.warnings == [] and result.diagnostics["training_steps"] == 0
    assert_agrees(result, 1.387e6, precision=0.06)
    assert result.summary().startswith("time: 1.") and " µs" in result.summary()
    assert [name[0] for name in result.ranking][:2] == ["φ", "θ"]


def test_the_reverse_of_a_path_is_a_path():
    """With no friction, stepping on from the reverse of a state retraces the positions."""
    dynamics = molecules.Langevin(molecules.polyalanine(1).minimized(), friction=1e-12)
    start = dynamics.state(dtype=torch.float64)[None]
    still = torch.zeros_like(start[:, 0])
    state = start
    for _ in range(2):
        for _ in range(20):
            state = dynamics.step(state, still)
        state = dynamics.reverse(state)
    torch.testing.assert_close(state[:, 0], start[:, 0], rtol=0, atol=1e-6)
