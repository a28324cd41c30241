"""The built-in alanine dipeptide."""

import math
from dataclasses import replace

import pytest
import torch
from support import assert_close

import torchrare as tr
from torchrare import molecules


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


def test_the_transition_time_agrees_with_brute_force_when_hot():
    study = tr.systems.alanine_dipeptide(temperature=1200)
    result = tr.transition_time(study.problem, study.xi, replicas=240, kill=160, runs=32)
    assert result.backend == "fused"
    plain = replace(study.problem, in_a=None, horizon=10**6)
    truth = tr.monte_carlo(plain, paths=300).observables["duration"]
    error = math.hypot(result.std_error, truth.std_error)
    assert_close(result.value, error, truth.value, precision=0.17)
