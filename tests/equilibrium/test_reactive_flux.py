"""Times from the reactive flux, against the integral equation of the chain and brute force."""

import math
from dataclasses import replace
from functools import cache

import pytest
import torch
from landscapes import assert_profile, exact_time, inertial, quartic, well, x
from support import assert_agrees, assert_close

import torchrare as tr

OBSERVABLES = {
    "distance": tr.PathSum(lambda before, after: x(after) - x(before)),
    "impulse": tr.PathSum(lambda state: 0.025 * state[:, 1, 0]),
    "arrival": lambda state: state[:, 1, 0],
}


@cache
def tilted(seed=0):
    arguments = {"observables": OBSERVABLES, "keep_paths": True, "thin": 3, "rel_error": 0.02}
    return tr.reactive_flux(well(tilt=1.0), x, learn=False, seed=seed, **arguments)


@pytest.mark.parametrize(
    "parameters",
    [
        {"friction": 20.0},
        {"friction": 0.4, "barrier": 6.0},  # A third of the arrivals in A bounce back.
        {"barrier": 2.0},
        {"start": -0.1},  # A quarter of the paths from here go straight to B.
    ],
    ids=str,
)
def test_the_time_is_that_of_the_chain(parameters):
    result = tr.reactive_flux(well(**parameters), x, learn=False, rel_error=0.02)
    assert (result.backend, result.warnings) == ("fused", [])
    assert_agrees(result, exact_time(**parameters), precision=0.025)


def test_on_the_tensor_back_end():
    parameters = {"barrier": 3.0, "dt": 0.08}
    result = tr.reactive_flux(well(**parameters), x, learn=False, backend="tensor")
    assert result.backend == "tensor"
    assert_agrees(result, exact_time(**parameters), precision=0.05)
    assert_profile(result, lambda q: 3 * quartic(q), precision=0.05)


def test_a_long_step_gives_the_time_of_the_chain_and_not_that_of_boltzmanns_law():
    """The two differ by 6.5%. The mass and the temperature only change the units."""
    dynamics = tr.Underdamped(lambda q: (4 * quartic(q) + q / 2).sum(1), 2, 0.1, 1, mass=2.0)
    result = tr.reactive_flux(replace(well(), dynamics=dynamics), x, learn=False, rel_error=0.01)
    assert_agrees(result, 2 * exact_time(tilt=1.0, dt=0.05), precision=0.01)
    assert_agrees(result.observables["time back"], 2 * exact_time(tilt=-1, dt=0.05), precision=0.02)
    assert result.warning_codes == ["coarse-time-step"]


@pytest.mark.parametrize(
    ("potential", "dt"),
    [
        (lambda q: 6 * (q[:, 0].abs() - 1) ** 2 + q[:, 1] ** 2, 0.07),
        (
            lambda q: (
                7 * quartic(q[:, 0]) + 242 * (1 - 0.97 * (-4 * q[:, 0] ** 2).exp()) * q[:, 1] ** 2
            ),
            0.05,
        ),
    ],
    ids=["cusp", "a stiff mode that softens on the pass"],
)
def test_what_the_correction_cannot_mend_is_warned_of(potential, dt):
    problem = replace(inertial(potential, [-1, 0]), dynamics=tr.Underdamped(potential, 1, dt, 2))
    result = tr.reactive_flux(problem, x, learn=False, rel_error=0.04)
    assert "coarse-time-step" in result.warning_codes


def test_the_steady_heating_of_idle_modes_is_no_part_of_the_correction():
    def potential(q):
        return 8 * quartic(q[:, 0]) + (4000 * q[:, 1:] ** 4).sum(1)

    result = tr.reactive_flux(inertial(potential, [-1] + [0] * 40), x, learn=False, rel_error=0.03)
    assert_agrees(result, exact_time(), precision=0.035)
    assert "coarse-time-step" not in result.warning_codes


def test_the_time_back_and_the_free_energy():
    result, grid = tilted(), torch.linspace(-3, 3, 6001, dtype=torch.float64)
    assert_agrees(result, exact_time(tilt=1.0), precision=0.025)
    assert_agrees(result.observables["time back"], exact_time(tilt=-1.0), precision=0.03)
    logs = -8 * quartic(grid) - grid
    truth = float(logs[grid < 0].logsumexp(0) - logs[grid > 0].logsumexp(0))
    assert_agrees(result.observables["free-energy difference"], truth, precision=0.02)
    assert 0.2 < result.observables["reactive share"].value < 0.8
    assert result.observables["rate"].value == pytest.approx(1 / result.value)


def test_reactive_paths_match_those_of_brute_force():
    problem = well(3.0)
    arguments = {"observables": OBSERVABLES, "rel_error": 0.02}
    found = tr.reactive_flux(problem, x, learn=False, **arguments)
    plain = tr.estimate_time(problem, route="brute-force", **arguments)
    for name in ("duration", *OBSERVABLES):
        one, other = found.observables[name], plain.observables[name]
        error = math.hypot(one.std_error, other.std_error)
        assert_close(one.value, error, other.value, precision=0.015)


def test_kept_paths_run_from_a_to_b():
    result, problem = tilted(), well()
    paths = result.paths
    firsts, lasts = (torch.stack([path[end] for path in paths]) for end in (0, -1))
    assert problem.in_a(firsts).all() and problem.in_b(lasts).all()
    assert (firsts[:, 1] > 0).double().mean() > 0.95  # They are turned to run forwards.
    assert all((paths.times(i).diff() > 0).all() for i in range(20))
    mean = float(paths.weights @ paths.durations)
    error = float((paths.weights * (paths.durations - mean)).norm())
    assert_close(mean, error, result.observables["duration"].value, precision=0.01)
    weights = result.arrays["transition_state_weights"]
    assert abs(float(weights @ x(result.arrays["transition_states"]).double())) < 0.1


def test_jobs_merge_and_are_stored_whole(tmp_path):
    stored = tr.load(tilted(0).save(tmp_path))
    assert stored.ranking == tilted(0).ranking != {}
    merged = tr.merge(stored, tilted(1))
    assert_agrees(merged, exact_time(tilt=1.0), precision=0.016)
    assert_agrees(merged.observables["time back"], exact_time(tilt=-1.0), precision=0.02)
    assert merged.observables["distance"].value == pytest.approx(1.66, abs=0.05)


def overdamped(dt):
    return replace(tr.systems.double_well(beta=10, dt=dt).problem, start=[-1.0])


def test_overdamped_states_its_error_of_order_dt():
    result = tr.reactive_flux(overdamped(0.001), lambda q: q[:, 0], learn=False, rel_error=0.03)
    assert_agrees(result, 25_501, precision=0.035)
    assert result.warnings == [] and "only to order dt" in result.notes[0]


def test_a_long_overdamped_step_is_warned_of():
    result = tr.reactive_flux(overdamped(0.03), lambda q: q[:, 0], learn=False, rel_error=0.02)
    assert result.warning_codes == ["first-order-equilibrium"]


class Obabo(tr.Reversible):
    beta, dt = 1.0, 0.025

    def noise_shape_for(self, state_shape):
        return state_shape

    def step(self, state, noise):
        decay = math.exp(-self.dt)
        q, p = state.unbind(1)
        p = decay * p + math.sqrt(1 - decay**2) * noise[:, 0] - self.dt * 16 * q * (q * q - 1)
        q = q + self.dt * p
        p = decay * (p - self.dt * 16 * q * (q * q - 1)) + math.sqrt(1 - decay**2) * noise[:, 1]
        return torch.stack([q, p], 1)

    def reverse(self, states):
        return states * states.new_tensor([[1.0], [-1.0]])


def test_a_dynamics_of_the_users_own():
    result = tr.reactive_flux(replace(well(), dynamics=Obabo()), x, learn=False, rel_error=0.04)
    assert_agrees(result, exact_time(), precision=0.045)


class Pushed(tr.Underdamped):
    def step(self, state, noise):
        return super().step(state, noise + 0.1)


def swirling(q):
    return torch.stack([q[:, 0] - q[:, 0] ** 3 - q[:, 1], q[:, 0] - q[:, 1]], 1)


@pytest.mark.parametrize(
    ("dynamics", "start", "cause"),
    [
        (tr.MarkovChain(lambda s, g: s + g), [[-1.0], [0.0]], "does not declare"),
        (tr.Diffusion(lambda s: -s, 1.0, 0.01), [[-1.0], [0.0]], "does not declare"),
        (Pushed(lambda q: q.sum(1), 1, 0.01, 1), [[-1.0], [0.0]], "no reverse"),
        (tr.Underdamped(None, 5, 0.01, 1, force=swirling), [[-1, 0], [0, 0]], "closed loops"),
    ],
)
def test_a_dynamics_that_is_not_reversible_is_refused(dynamics, start, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        tr.reactive_flux(replace(well(), dynamics=dynamics, start=start), x)


def test_a_conservative_force_needs_no_potential():
    def force(q):
        return torch.stack([-32 * q[:, 0] * (q[:, 0] ** 2 - 1), -9 * q[:, 1]], 1)

    dynamics = tr.Underdamped(None, 1, 0.025, 2, force=force)
    problem = replace(well(), dynamics=dynamics, start=[[-1, 0], [0, 0]])
    assert_agrees(tr.reactive_flux(problem, x, learn=False), exact_time(), precision=0.055)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"coordinate": None}, "Give a coordinate"),
        ({"coordinate": 3}, "must be a function"),
        ({"coordinate": lambda s, t: x(s)}, "not of time"),
        ({"runs": 4, "rel_error": 0.1}, "not both"),
        ({"rel_error": 5}, "between 0 and 1"),
        ({"features": {"x": 1}}, "feature 'x'"),
        ({"problem": replace(well(), horizon=10)}, "no horizon"),
        ({"problem": replace(well(), in_b=lambda s: x(s) > 9)}, "No umbrella window reached B"),
        ({"problem": replace(well(2), in_b=lambda s: x(s) >= -0.8)}, "gap between the sets"),
        ({"problem": well(dt=0.5)}, "Lower dt"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        tr.reactive_flux(**{"problem": well(), "coordinate": x, "learn": False} | arguments)


def test_profiles_along_learned_coordinates_are_not_pooled():
    first, second = (tr.reactive_flux(well(), x, runs=8, seed=seed) for seed in range(2))
    profiles = (one.arrays["free_energy"] for one in (tr.merge(first, second), first))
    torch.testing.assert_close(*profiles, equal_nan=True)


def test_a_start_from_which_no_path_falls_back_is_warned_of():
    problem = replace(well(), start=[[0.6], [2.0]])
    result = tr.reactive_flux(problem, x, learn=False, runs=8)
    assert "start-beyond-barrier" in result.warning_codes
