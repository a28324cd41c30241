"""Transition times at low friction, where splitting has to start from a core of A."""

import math
from dataclasses import replace

import pytest
import torch
from support import assert_agrees, assert_close

import torchrare as tr

# The well of PyRETIS's tutorial. Quadrature and shots in both directions of time give 3.897e6
# between arrivals at equilibrium. Of those, 1.8% bounce straight back, unlike a start at rest.
PYRETIS_TIME = 3.897e6 / (1 - 0.0181)


def quartic(q):
    return q[:, 0] ** 4 - 2 * q[:, 0] ** 2


def position(x):
    return x[:, 0, 0]


def well(beta=1 / 0.07, friction=0.3, edge=-0.9, start=-1.0):
    dynamics = tr.Underdamped(quartic, beta=beta, dt=0.025, friction=friction)
    in_a, in_b = (lambda x: position(x) < edge), (lambda x: position(x) > 1)
    return tr.Transition(dynamics, [[start], [0.0]], in_a, in_b)


def ahead(x):
    return position(x) + 0.3 * x[:, 1, 0]


def codes(result):
    return {warning.code for warning in result.warnings}


def assert_as_brute_force(result, problem, paths, precision):
    plain = replace(problem, in_a=None, horizon=10**7)
    brute = tr.monte_carlo(plain, paths=paths).observables["duration"]
    error = math.hypot(result.std_error, brute.std_error)
    assert_close(result.value, error, brute.value, precision=precision)


def test_a_xi_that_ignores_the_momenta_is_a_first_guess():
    result = tr.transition_time(well(), position, replicas=500)
    assert isinstance(result.committor, tr.Committor) and not result.warnings
    assert_agrees(result, PYRETIS_TIME, precision=0.045)


def test_forces_alone_with_masses_and_a_stiff_mode_across_the_axes():
    """Along u, this is the same well with 4 times the mass, so all its times are doubled."""
    root_mass = torch.tensor([1.0, 3.0])
    axes = torch.tensor([[0.8, 0.6], [-0.6, 0.8]])

    def modes(q):
        return (q * root_mass) @ axes.T / 2

    def force(q):
        u, v = modes(q).unbind(1)
        return torch.stack([4 * u - 4 * u**3, -200 * v], 1) @ axes * root_mass / 2

    def u(x):
        return modes(x[:, 0])[:, 0]

    def energy(x):
        p = (x[:, 1] / root_mass) @ axes[0]
        return quartic(u(x).clamp(max=0)[:, None]) + p**2 / 2 + u(x).clamp(min=0)

    dynamics = tr.Underdamped(None, 1 / 0.07, 0.05, 0.15, mass=root_mass**2, force=force)
    start = torch.stack([-2 * axes[0] / root_mass, torch.zeros(2)])
    problem = tr.Transition(dynamics, start, lambda x: u(x) < -0.9, lambda x: u(x) > 1)
    result = tr.transition_time(problem, energy, runs=48)
    assert result.committor is None
    assert_agrees(result, 2 * PYRETIS_TIME, precision=0.06)


@pytest.mark.parametrize(("edge", "start"), [(-1.25, -1.3), (-0.9, -0.5)])
def test_an_a_without_the_minimum_and_a_start_outside_a(edge, start):
    problem = well(beta=4, edge=edge, start=start)
    result = tr.transition_time(problem, ahead, runs=16)
    assert_as_brute_force(result, problem, 3000, precision=0.035)


def two_wells_in_a(inner):
    """Wells at -2, 0 and 2. The barrier to B is 5 kT, and the one within A is `inner` kT."""

    def potential(q):
        x = q[:, 0].clamp(min=-3)
        height = torch.where(x < 0, inner, 5.0)
        return height * torch.sin(math.pi * x / 2) ** 2 + 20 * (q[:, 0] + 2.5).clamp(max=0) ** 2

    dynamics = tr.Underdamped(potential, beta=1, dt=0.05, friction=1)
    in_a, in_b = (lambda x: position(x) < 0.1), (lambda x: position(x) > 2)
    return tr.Transition(dynamics, [[-2.0], [0.0]], in_a, in_b)


def test_burn_in_carries_walkers_between_the_wells_of_a():
    problem = two_wells_in_a(3.0)
    result = tr.transition_time(problem, ahead, runs=16)
    assert result.settings["burn_in"] >= 64 and "long-stay-in-a" not in codes(result)
    assert_as_brute_force(result, problem, 2000, precision=0.06)


def test_wells_of_a_that_do_not_mix_give_a_warning():
    result = tr.transition_time(two_wells_in_a(12.0), ahead, replicas=32, runs=2)
    assert "long-stay-in-a" in codes(result)


def test_high_friction_needs_no_core():
    problem = well(beta=5, friction=15)
    default, whole = (tr.transition_time(problem, position, runs=8, core=c) for c in (True, False))
    assert default.value == whole.value and default.committor is None
    assert default.steps < 1.01 * whole.steps


def test_the_dynamics_own_core_gives_way_to_a_if_it_is_never_reached(monkeypatch):
    monkeypatch.setattr("torchrare.policy.CORE_SEARCH", 2**10)
    problem, sizes = well(), {"replicas": 32, "runs": 2}
    whole = tr.transition_time(problem, ahead, core=False, **sizes)
    never = staticmethod(lambda x: position(x) < -5)
    monkeypatch.setattr(tr.Underdamped, "at_rest", never, raising=False)
    result = tr.transition_time(problem, ahead, **sizes)
    assert "core-not-reached" in codes(result)
    assert torch.equal(result.arrays["states"], whole.arrays["states"])


@pytest.mark.parametrize("where", ["far from A", "only at the start"])
def test_a_core_that_is_never_reached_is_an_error(where, monkeypatch):
    monkeypatch.setattr("torchrare.policy.CORE_SEARCH", 2**10)
    problem = well()
    problem = tr.Transition(problem.dynamics, [[-1.0], [0.0]], problem.in_a, problem.in_b)

    def core(x):
        return position(x) < -5 if where == "far from A" else (x == problem.start).flatten(1).all(1)

    with pytest.raises(tr.TorchrareError, match="0 reached the core"):
        tr.transition_time(problem, ahead, core=core, replicas=32, runs=2)


def test_one_hot_mode_does_not_hide_among_many():
    """The same well, beside 19 harmonic coordinates that take no part."""

    def energy(x):
        q, p = x[:, 0, :1], x[:, 1, 0]
        return quartic(q.clamp(max=0)) + p**2 / 2 + q[:, 0].clamp(min=0)

    dynamics = tr.Underdamped(lambda q: quartic(q) + (q[:, 1:] ** 2).sum(1), 1 / 0.07, 0.025, 0.3)
    start = torch.zeros(2, 20)
    start[0, 0] = -1
    problem = replace(well(), dynamics=dynamics, start=start)
    result = tr.transition_time(problem, energy, runs=16)
    assert_agrees(result, PYRETIS_TIME, precision=0.07)


def test_a_level_of_xi_keeps_that_xi():
    result = tr.transition_time(well(beta=4), position, surface=-0.8, replicas=32, runs=2)
    assert result.committor is None and result.settings["learn"] is False
