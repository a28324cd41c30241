"""OpenMM as a black box, on small periodic systems, against brute force in OpenMM itself."""

import itertools
import math
from dataclasses import replace
from functools import cache

import numpy as np
import openmm
import pytest
import torch
from molecule_fixtures import dipeptide, normal, positions_of, reference, waters

import torchrare as tr
from torchrare import molecules

STRIDE, DT, FRICTION = 10, 0.01, 10.0
NEAR, FAR = 0.36, 0.52


@cache
def dimer():
    """Two argon atoms on a soft spring, among six others in a periodic box."""
    system, pairs, spring = openmm.System(), openmm.NonbondedForce(), openmm.HarmonicBondForce()
    system.setDefaultPeriodicBoxVectors(*(1.2 * np.eye(3)))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.5)
    pairs.setUseDispersionCorrection(False)
    for _ in range(8):
        system.addParticle(40.0)
        pairs.addParticle(0.0, 0.34, 1.0)
    pairs.addException(0, 1, 0.0, 1.0, 0.0)
    spring.addBond(0, 1, 0.35, 500.0)
    system.addForce(pairs), system.addForce(spring)
    return molecules.Molecule(system, 0.4 * np.array(list(itertools.product((0, 1), repeat=3))))


@cache
def study():
    dynamics = molecules.OpenMMDynamics(dimer(), 300, dt=DT, friction=FRICTION, stride=STRIDE)
    length = molecules.distance(dimer(), 0, 1)
    start = dynamics.state(dtype=torch.float64)
    start[1] = 0
    sets = molecules.region((length, None, NEAR)), molecules.region((length, FAR, None))
    return tr.Transition(dynamics, start, *sets), length


def brute_force(paths, outcome):
    """The mean and error of `outcome`, a function of the lengths at successive readings."""
    integrator = openmm.LangevinMiddleIntegrator(300, FRICTION, DT)
    integrator.setRandomNumberSeed(1)
    context = reference(dimer(), integrator)

    def lengths():
        context.setPositions(dimer().positions.numpy())
        context.setVelocities(np.zeros((8, 3)))
        while True:
            integrator.step(STRIDE)
            q = positions_of(context).numpy()
            yield math.dist(q[0], q[1])

    p = sum(outcome(lengths()) for _ in range(paths)) / paths
    return p, math.sqrt(p * (1 - p) / paths)


@cache
def hitting_probability():
    return brute_force(5000, lambda lengths: next(r >= FAR for r in lengths if not NEAR < r < FAR))


def assert_agree(result, truth, truth_error, precision):
    error = math.hypot(result.std_error, truth_error)
    assert error < precision * truth
    assert abs(result.value - truth) < 4 * error


def test_ams_agrees_with_brute_force():
    problem, length = study()
    result = tr.ams(problem, length, replicas=30, kill=12, runs=16, keep_paths=True)
    assert result.backend == "tensor" and result.paths.dt == pytest.approx(STRIDE * DT)
    assert_agree(result, *hitting_probability(), precision=0.13)


def test_particles_agree_with_brute_force():
    problem, length = study()
    final = tr.FinalTime(problem.dynamics, problem.start, steps=3, score=length, above=0.44)
    result = tr.ips(final, lambda a, b: 10 * (length(b) - length(a)), replicas=70, runs=16)
    truth = brute_force(2000, lambda lengths: next(itertools.islice(lengths, 2, None)) >= 0.44)
    assert_agree(result, *truth, precision=0.13)


def test_a_committor_is_learned_without_gradients():
    problem, length = study()
    problem = replace(problem, in_b=molecules.region((length, 0.44, None)))
    committor = tr.learn_committor(
        problem, length, states=64, rounds=1, hidden=[4], features=lambda x: length(x)[:, None]
    )
    truth, _ = brute_force(
        500, lambda lengths: next(r > 0.4 for r in lengths if not NEAR < r < 0.44)
    )
    assert committor.q(problem.start[None]).item() == pytest.approx(truth, rel=0.5)


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
@pytest.mark.parametrize("reseed", [True, False])
def test_clones_diverge(platform, reseed):
    dynamics = molecules.OpenMMDynamics(dipeptide(), stride=5, platform=platform, reseed=reseed)
    clones = dynamics.state().expand(3, -1, -1, -1)
    moved = dynamics.step(clones, normal(3, 2))
    assert moved.dtype == clones.dtype
    assert torch.pdist(moved[:, 0].flatten(1)).min() > 1e-3


def test_noise_alone_fixes_a_step_whatever_other_contexts_do():
    problem, _ = study()
    states, noise = problem.start.expand(3, -1, -1, -1), normal(3, 2)
    together = problem.dynamics.step(states, noise)
    other = molecules.OpenMMDynamics(dipeptide(), reseed=False)
    other.step(other.state()[None], noise[:1])
    assert torch.equal(problem.dynamics.step(states[2:], noise[2:]), together[2:])


def test_the_box_is_part_of_the_state():
    molecule = waters(8, "tip4pew.xml", box=1.2)  # With PME, rigid water and virtual sites.
    molecule.system.addForce(openmm.MonteCarloBarostat(1000, 300, 1))
    dynamics = molecules.OpenMMDynamics(molecule, stride=6)
    states, noise = dynamics.state(dtype=torch.float64).repeat(2, 1, 1, 1), normal(1, 2)
    assert states.shape == (2, 2, molecule.atoms + 3, 3)
    states[1, 0, -3:] *= 1.2
    moved = dynamics.step(states, noise.expand(2, 2))
    change = (moved[:, 0, -1, 2] / states[:, 0, -1, 2] - 1).abs()
    assert ((change > 1e-5) & (change < 0.05)).all()
    assert torch.equal(dynamics.step(states[:1], noise), moved[:1])


def test_without_friction_it_is_the_batched_dynamics():
    box = molecules.OpenMMDynamics(dipeptide(), friction=1e-20, stride=5)
    batched = molecules.Langevin(dipeptide(), friction=1e-20)
    state = start = batched.state(dtype=torch.float64)[None]
    for _ in range(5):
        state = batched.step(state, normal(1, 22, 3))
    torch.testing.assert_close(box.step(start, normal(1, 2)), state, rtol=0, atol=0.01)


def test_bad_input():
    molecule = waters(8, box=1.2)
    molecule.system.addForce(openmm.MonteCarloBarostat(1, 300, 25))
    cases = {
        "multiple of 25": {"stride": 10},
        "set to 300 K": {"temperature": 350},
        "platform must be one of": {"platform": "Abacus"},
        "could not set up": {"platform": "CPU", "properties": {"Colour": "red"}},
    }
    for message, options in cases.items():
        with pytest.raises(tr.TorchrareError, match=message):
            molecules.OpenMMDynamics(molecule, **options)
    with pytest.raises(tr.TorchrareError, match="black-box"):
        tr.monte_carlo(study()[0], paths=10, backend="fused")


def test_it_has_a_core_unless_momenta_are_forgotten_between_readings():
    assert study()[0].dynamics.at_rest is None
    dynamics = molecules.OpenMMDynamics(dimer(), 300, dt=DT, friction=1, stride=STRIDE)
    share = float(dynamics.at_rest(dynamics.sampler()(2000, torch.Generator())).double().mean())
    assert share == pytest.approx(0.05, abs=4 * math.sqrt(0.05 * 0.95 / 2000))
