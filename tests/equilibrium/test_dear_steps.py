"""Where steps are dear, the equilibrium route spends less, and must still be right."""

import pytest
import torch
from landscapes import exact_time, inertial, quartic, x
from support import assert_agrees

import torchrare as tr
from torchrare.methods.equilibrium.stepper import ForceKeeper, stiffness_along


def crowded_well(idle=319):
    """The double well beside many oscillators, which leave its time as it is."""
    stiffness = torch.linspace(1, 4, idle)
    return inertial(
        lambda q: 8 * quartic(q[:, 0]) + (stiffness * q[:, 1:] ** 2).sum(1),
        [-1] + [0] * idle,
        dt=0.005,
    )


def test_a_sound_coordinate_is_used_as_it_is(tmp_path):
    problem = crowded_well()
    result = tr.reactive_flux(problem, x, rel_error=0.1)
    assert result.warnings == [] and result.diagnostics["training_steps"] == 0
    assert result.diagnostics["walker_step"] > 1
    assert_agrees(result, exact_time(), precision=0.1)
    assert next(iter(result.ranking)) in ("q[0]", "ξ")

    states = torch.zeros(3, 2, 320)
    states[:, 0, 0] = torch.tensor([-0.6, 0.0, 0.6])
    low, middle, high = result.committor(states).sigmoid()
    assert low < 0.05 and 0.3 < middle < 0.7 and high > 0.95
    result.committor.save(tmp_path / "q")
    loaded = tr.Committor.load(tmp_path / "q", problem, xi=x)
    assert torch.equal(loaded(states), result.committor(states))


def test_a_budget_that_buys_no_answer_is_refused():
    with pytest.raises(tr.TorchrareError, match="too few for even a rough answer"):
        tr.free_energy(crowded_well(), x, seconds=0.01)


def test_a_kept_force_leaves_the_steps_as_they_are():
    dynamics, generator = crowded_well(19).dynamics, torch.manual_seed(0)
    stepper = ForceKeeper(dynamics, (20,))
    plain = states = torch.randn(3, 2, 20, generator=generator)
    kept = stepper.first(states)
    for noise in torch.randn(4, 3, 20, generator=generator):
        states, (kept,) = stepper.step(states, kept, noise)
        plain = dynamics.step(plain, noise)
    assert torch.equal(states, plain)


def test_a_narrow_barrier_keeps_the_walkers_step_short():
    """The wells allow a step four times as long, which would make the time 10% too short."""

    def potential(q):
        bump = torch.exp(-200 * q[:, 0] ** 2)
        return 0.5 * ((q[:, 0] ** 2 - 1) ** 2 + bump + q[:, 1:].square().sum(1))

    start = torch.zeros(2, 160).index_put_((torch.tensor(0), torch.tensor(0)), torch.tensor(-1.0))
    dynamics = tr.Underdamped(potential, beta=10, dt=0.02, friction=1.0)
    problem = tr.Transition(dynamics, start, lambda s: x(s) < -0.9, lambda s: x(s) > 0.9)
    result = tr.reactive_flux(problem, x, learn=False, rel_error=0.3)
    assert result.diagnostics["walker_step"] == 1
    states = start.repeat(512, 1, 1)
    states[:, 0, 0] = torch.linspace(-1, 1, 512)
    at_the_top = 202 * 0.02**2
    assert 0.8 * at_the_top < stiffness_along(dynamics, x, states) < at_the_top
