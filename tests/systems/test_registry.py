import subprocess
import sys

import pytest
import torch
from scipy import stats
from support import assert_agrees

import torchrare as tr
from torchrare import systems
from torchrare.engine.starts import draw_starts

WITHOUT_EXTRAS = [name for name in systems.descriptions() if name != "alanine-dipeptide"]


@pytest.mark.parametrize("name", WITHOUT_EXTRAS)
@pytest.mark.parametrize(("device", "dtype"), [("cpu", torch.float64), ("meta", torch.float32)])
def test_every_function_of_a_system_follows_its_states(name, device, dtype):
    # A large fluid searches for its pairs, and meta tensors hold no positions to search.
    small = {"particles": 27} if (name, device) == ("wca-dimer", "meta") else {}
    study = systems.build(name, **small)
    problem, view = study.problem, study.view
    start = draw_starts(problem.start, 3, 0, range(1), torch.device("cpu")).to(device, dtype)
    shape = problem.dynamics.noise_shape_for(tuple(start.shape[1:]))
    x = problem.dynamics.step(start, start.new_ones(3, *shape))
    assert (x.shape, x.dtype, x.device.type) == (start.shape, dtype, device)
    functions = [getattr(problem, key, None) for key in ("in_a", "in_b", "score")]
    for function in filter(None, [*functions, study.xi, *view.variables.values()]):
        assert (function(x).shape, function(x).device.type) == ((3,), device)
    if view.landscape is not None:
        assert view.landscape(torch.stack([f(x) for f in view.variables.values()], 1)).shape == (3,)
    if isinstance(problem, tr.Transition) and device == "cpu":
        assert not (problem.in_a(start) | problem.in_b(start)).any()


def test_settings_are_converted_by_the_type_of_their_default():
    problem = systems.build("gaussian-walk", steps="1e2", above="2.5").problem
    assert (problem.steps, problem.above) == (100, 2.5)
    assert systems.build("three_hole", beta="3", dt=0.02).problem.dynamics.beta == 3.0
    assert systems.parameters("three-hole") == {"beta": 6.67, "dt": 0.01}


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("three-holes", {}, "Did you mean 'three-hole'"),
        ("three-hole", {"gamma": "1"}, "no parameter 'gamma'. It has: beta=6.67, dt=0.01"),
        ("three-hole", {"beta": "cold"}, "beta must be a number"),
        ("three-hole", {"beta": "-1"}, "beta must be a positive"),
        ("gaussian-walk", {"steps": "2.5"}, "steps must be a whole number"),
        ("muller-brown", {"dimension": "1"}, "dimension must be a whole number of at least 2"),
        ("allen-cahn", {"points": "1e6"}, "points must be at most"),
        ("allen-cahn", {"dt": "1"}, "for a stable step"),
        ("nucleation", {"size": "2"}, "size must be a whole number of at least 3"),
        ("nucleation", {"dt": "0.2"}, "for a stable step"),
        ("wca-dimer", {"particles": "20"}, "at least 26 particles"),
        ("wca-dimer", {"particles": "1e5"}, "particles must be at most"),
        ("wca-dimer", {"dimension": "4"}, "dimension must be 2 or 3"),
        ("optical-fibre", {"score": "height"}, "score must be one of 'width', 'delay'"),
        ("optical-fibre", {"sigma": "-1"}, "sigma must be zero or a positive"),
    ],
)
def test_bad_settings_name_their_cause(name, settings, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        systems.build(name, **settings)


def test_listing_the_systems_does_not_load_torch():
    code = "import sys, torchrare.systems as s; s.descriptions(); sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_study_accepts_short_views_and_refuses_others():
    problem = systems.double_well().problem
    assert systems.Study(problem, view="field").view.profile(torch.ones(4, 2, 3)).shape == (4, 6)
    assert list(systems.Study(problem, view={"sum": torch.sum}).view.variables) == ["sum"]
    for hints, cause in [({"view": "plane"}, "view must be"), ({"xi": 1.0}, "xi must be")]:
        with pytest.raises(tr.TorchrareError, match=cause):
            systems.Study(problem, **hints)


def test_the_gaussian_walks_potential_reaches_its_tail():
    study = systems.gaussian_walk(above=20)
    result = tr.ips(study.problem, study.log_potential, replicas=2000, runs=32)
    assert_agrees(result, stats.norm.sf(20 / 15**0.5), precision=0.06)


def test_the_smooth_muller_brown_surface_has_its_published_minima():
    energy = systems.muller_brown(ruggedness=0).problem.dynamics.potential
    minima = torch.zeros(3, 10)
    minima[:, :2] = torch.tensor([[-0.558, 1.442], [0.623, 0.028], [-0.050, 0.467]])
    assert energy(minima).tolist() == pytest.approx([-146.70, -108.17, -80.77], abs=0.01)
