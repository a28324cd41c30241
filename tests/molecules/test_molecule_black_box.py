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
from support import assert_close

import torchrare as tr
from torchrare import molecules

STRIDE, DT, FRICTION = 10, 0.01, 10.0
NEAR, FAR = 0.36, 0.46


@cache
def dimer(atoms=8):
    """Two argon atoms on a soft spring, among others in a periodic box."""
    system, pairs, spring = openmm.System(), openmm.NonbondedForce(), openmm.HarmonicBondForce()
    system.setDefaultPeriodicBoxVectors(*(1.2 * np.eye(3)))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.5)
    pairs.setUseDispersionCorrection(False)
    for _ in range(atoms):
        system.addParticle(40.0)
        pairs.addParticle(0.0, 0.34, 1.0)
    pairs.addException(0, 1, 0.0, 1.0, 0.0)
    spring.addBond(0, 1, 0.35, 500.0)
    system.addForce(pairs), system.addForce(spring)
    corners = np.array(list(itertools.product((0, 1), repeat=3)))
    return molecules.Molecule(system, 0.4 * corners[:atoms])


@cache
def study(atoms=8, friction=FRICTION):
    dynamics = molecules.OpenMMDynamics(dimer(atoms), 300, dt=DT, friction=friction, stride=STRIDE)
    length = molecules.distance(dimer(atoms), 0, 1)
    start = dynamics.state(dtype=torch.float64)
    start[1] = 0
    sets = molecules.region((length, None, NEAR)), molecules.region((length, FAR, None))
    return tr.Transition(dynamics, start, *sets), length


def brute_force(paths, outcome, atoms=8, friction=FRICTION):
    """The mean and error of `outcome`, a function of the lengths at successive readings."""
    integrator = openmm.LangevinMiddleIntegrator(300, friction, DT)
    integrator.setRandomNumberSeed(1)
    context = reference(dimer(atoms), integrator)

    def lengths():
        context.setPositions(dimer(atoms).positions.numpy())
        context.setVelocities(np.zeros((atoms, 3)))
        while True:
            integrator.step(STRIDE)
            q = positions_of(context).numpy()
            yield math.dist(q[0], q[1])

    p = sum(outcome(lengths()) for _ in range(paths)) / paths
    return p, math.sqrt(p * (1 - p) / paths)


def hitting_probability(far=FAR, **system):
    return brute_force(5000, lambda rs: next(r >= far for r in rs if not NEAR < r < far), **system)


def assert_agree(result, truth, truth_error, precision):
    error = math.hypot(result.std_error, truth_error)
    assert error < precision * truth
    assert abs(result.value - truth) < 4 * error


def test_ams_agrees_with_brute_force():
    problem, length = study()
    result = tr.ams(problem, length, replicas=80, kill=32, runs=20, keep_paths=True)
    assert result.backend == "tensor" and result.paths.dt == pytest.approx(STRIDE * DT)
    assert_agree(result, *hitting_probability(), precision=0.055)


def test_particles_agree_with_brute_force():
    problem, length = study()
    final = tr.FinalTime(problem.dynamics, problem.start, steps=3, score=length, above=0.41)
    result = tr.ips(final, lambda a, b: 10 * (length(b) - length(a)), replicas=100, runs=24)
    truth = brute_force(5000, lambda lengths: next(itertools.islice(lengths, 2, None)) >= 0.41)
    assert_agree(result, *truth, precision=0.045)


def test_a_committor_is_learned_without_gradients():
    lone = {"atoms": 2, "friction": 50.0}  # Alone and overdamped, the length decides the outcome.
    problem, length = study(**lone)
    problem = replace(problem, in_b=molecules.region((length, 0.415, None)))
    committor = tr.learn_committor(
        problem, length, states=128, rounds=1, hidden=[4], features=lambda x: length(x)[:, None]
    )
    truth, error = hitting_probability(0.415, **lone)
    # The fit has about as much evidence as one outcome for each of its 8 × 128 bursts.
    error = math.hypot(error, math.sqrt(truth * (1 - truth) / 1024))
    assert_close(committor.q(problem.start[None]).item(), error, truth, precision=0.03)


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
