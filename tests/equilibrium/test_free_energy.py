"""Free energies, against the potential itself and against quadrature."""

import math
from functools import cache

import pytest
import torch
from landscapes import assert_profile, disguised_well, inertial, quartic, two_valleys, well, x, y
from support import assert_close

import torchrare as tr

GRID = torch.linspace(-3, 3, 6001, dtype=torch.float64)


def difference(energies):
    return float((-energies[GRID < -0.8]).logsumexp(0) - (-energies[GRID > 0.8]).logsumexp(0))


@cache
def tilted(seed=0):
    return tr.free_energy(well(tilt=1.0), x, seed=seed)


@pytest.mark.parametrize(("barrier", "dt"), [(2, 0.04), (15, 0.02), (40, 0.01)])
def test_barriers_of_any_height(barrier, dt):
    result = tr.free_energy(well(barrier, tilt=1.0, dt=dt), x)
    assert (result.backend, result.warnings) == ("fused", [])
    assert_profile(result, lambda q: barrier * quartic(q) + q, precision=0.05)
    truth = difference(barrier * quartic(GRID) + GRID)
    assert_close(result.value, result.std_error, truth, precision=0.05)
    points = result.arrays["points"]
    assert points[0] < -1.2 and points[-1] > 1.2
    assert result.arrays["free_energy"][points.abs() < 1.1].isfinite().all()


def test_on_the_tensor_back_end_with_no_time_to_spare():
    """The flux's test on this back end runs the pilots that the budget leaves out here."""
    result = tr.free_energy(well(3, tilt=1.0, dt=0.08), x, backend="tensor", bins=32, seconds=1e-3)
    assert (result.backend, result.warning_codes) == ("tensor", ["time-budget"])
    assert_profile(result, lambda q: 3 * quartic(q) + q, precision=0.05)


def test_overdamped_in_float64_has_no_error_of_order_dt():
    dynamics = tr.Overdamped(lambda q: 8 * quartic(q[:, 0]), beta=1, dt=0.002)
    start = torch.tensor([-1.0], dtype=torch.float64)
    problem = tr.Transition(dynamics, start, lambda q: q[:, 0] < -0.8, lambda q: q[:, 0] > 0.8)
    result = tr.free_energy(problem, lambda q: q[:, 0], error=0.02)
    assert_profile(result, lambda q: 8 * quartic(q), precision=0.02)


def test_a_variable_of_very_uneven_speed():
    result = tr.free_energy(well(), lambda s: torch.exp(4 * x(s)))
    assert result.warnings == []
    assert_profile(result, lambda v: 8 * quartic(v.log() / 4) + v.log(), precision=0.05)


def test_an_angle_is_recognised_by_its_jump():
    def angle(states):
        return torch.atan2(y(states), x(states))

    def potential(q):
        radius = q.norm(dim=1)
        return 50 * (radius - 1) ** 2 + 9 * (q[:, 1] / radius) ** 2 + q[:, 1] / radius

    result = tr.free_energy(inertial(potential, [-1.0, 0.0]), angle)
    assert result.settings["periods"] == [2 * math.pi] and result.warnings == []
    assert result.arrays["free_energy"].isfinite().all()
    assert_profile(result, lambda a: 9 * a.sin() ** 2 + a.sin(), precision=0.05)


def test_a_surface():
    def energy(first, second):
        return 6 * quartic(first) + 6 * (second - first**2) ** 2

    problem = inertial(lambda q: energy(*q.unbind(1)), [-1.0, 1.0])
    result = tr.free_energy(problem, {"x": x, "y": y})
    assert result.arrays["free_energy"].shape == (40, 40) and result.warnings == []
    assert result.settings["variables"] == ["x", "y"]
    assert_profile(result, energy, precision=0.1)


def test_a_variable_that_hides_the_barrier_is_helped_across():
    def energy(first, second):
        return 10 * quartic(first) + first + 4 * (second - 0.3 * first) ** 2

    result = tr.free_energy(inertial(lambda q: energy(*q.unbind(1)), [-1.0, 0.0]), y)
    assert result.warnings == []
    assert_profile(result, lambda v: -(-energy(GRID, v[:, None])).logsumexp(1), precision=0.05)


def test_along_a_committor_that_reads_the_momenta():
    problem = well(4)
    committor = tr.Committor(torch.randn(64, 2, 1, generator=torch.manual_seed(0)), hidden=())
    slopes = torch.tensor([3.0, 0.5])
    with torch.no_grad():
        committor.center.zero_(), committor.scale.fill_(1), committor.network.biases[0].zero_()
        committor.network.weights[0].copy_(slopes)

    def truth(logit):
        return -(-4 * quartic(GRID) - ((logit[:, None] - 3 * GRID) / 0.5) ** 2 / 2).logsumexp(1)

    assert_profile(tr.free_energy(problem, committor), truth, precision=0.05)


def test_jobs_with_different_grids_merge(tmp_path):
    merged = tr.merge(tilted(0).save(tmp_path), tilted(1))
    assert not torch.equal(tilted(0).arrays["points"], tilted(1).arrays["points"])
    assert_profile(merged, lambda q: 8 * quartic(q) + q, precision=0.035)
    assert merged.std_error < 0.85 * max(tilted(0).std_error, tilted(1).std_error)


def test_a_basin_that_only_heat_finds_is_warned_of():
    result = tr.free_energy(two_valleys(lambda q: 16), x, runs=8)
    assert result.warning_codes == ["hidden-basin"]


def test_a_set_with_no_bottom_is_warned_of():
    problem = inertial(lambda q: 6 * torch.exp(-4 * q[:, 0] ** 2) - q[:, 0].abs(), [-1.0], dt=0.05)
    assert "unbounded-basin" in tr.free_energy(problem, x, runs=8).warning_codes


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"variable": lambda s: x(s).round()}, "no gradient"),
        ({"variable": lambda s: s[:, 1, 0]}, "no gradient in the positions"),
        ({"variable": lambda s: x(s) + 3 * x(s).detach()}, "does not match"),
        ({"variable": lambda s: s[:, 0]}, "one value per state"),
        ({"variable": lambda s: x(s) - x(s).mean()}, "mixes the replicas"),
        ({"variable": lambda s: x(s) + (x(s) > 0)}, "jumps by"),
        ({"variable": [x, x, x]}, "one function of the states, or two"),
        ({"runs": 8, "error": 0.1}, "not both"),
        ({"period": [1, 2]}, "for each variable"),
        ({"period": 360}, "varies by only .* period of 360"),
        ({"variable": lambda s: 57 * x(s), "period": 6.28}, "moves by .* period of 6.28"),
        ({"variable": lambda s: x(s) + (x(s) > 0), "period": 6}, "even with a period of 6"),
        ({"problem": tr.systems.gaussian_walk().problem}, "needs a Transition"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        tr.free_energy(**{"problem": well(), "variable": x} | arguments)


def test_two_variables_that_both_hide_the_barrier():
    pair = [lambda s: x(s) + y(s) / 10, lambda s: s[:, 0, 2]]
    potential = disguised_well().dynamics.potential
    problem = inertial(lambda q: potential(q) + 8 * q[:, 2] ** 2, [0.0, -1.0, 0.0], dt=0.05, of=y)
    assert "hidden-barrier" in tr.free_energy(problem, pair, runs=8).warning_codes


def test_profiles_along_different_variables_are_not_pooled():
    problem = well(tilt=1.0)
    first = tr.free_energy(problem, x, runs=16)
    merged = tr.merge(first, tr.free_energy(problem, lambda s: x(s) + 1, runs=8, seed=1))
    assert len(merged.per_run) == 24 and merged.settings["variables"] == ["variable"]
    for name in ("points", "free_energy"):
        torch.testing.assert_close(merged.arrays[name], first.arrays[name], equal_nan=True)
