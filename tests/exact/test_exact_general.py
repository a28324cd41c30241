"""The exact solver on other chains: against closed forms, symmetries and sampling."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats
from support import assert_agrees

import torchrare as tr
from torchrare import systems

pytestmark = pytest.mark.filterwarnings("error:The mesh does not resolve")

WALK = tr.MarkovChain(lambda x, noise: x + noise)
BROWNIAN = systems.drifted_brownian().problem


def line(dynamics, start, low, high, **options):
    in_a = None if low is None else (lambda x: x[:, 0] <= low)
    return tr.Transition(dynamics, start, in_a, lambda x: x[:, 0] >= high, **options)


def test_both_tails_of_the_committor_keep_their_digits():
    solution = tr.exact.solve(systems.double_well(beta=40).problem)
    x = torch.linspace(-0.999, 0.999, 41, dtype=torch.float64)[:, None]
    assert solution.log_q(x).min() < math.log(1e-18)
    torch.testing.assert_close(solution.log_q(x), solution.log_1mq(-x), rtol=1e-5, atol=0)
    assert solution.committor([[-1.0], [0.0], [7.0]]).tolist() == pytest.approx([0, 0.5, 1])
    assert solution.log_q(x[:0]).shape == (0,)
    # Kramers' law holds to O(1 / beta), and needs 1e20 steps to survive rounding.
    kramers = 2 * math.pi / math.sqrt(32) * math.exp(40)
    assert solution.passage_time == pytest.approx(kramers, rel=0.1)


def test_a_start_beside_b_still_resolves_the_way_to_a():
    problem = replace(systems.double_well(beta=20).problem, start=[0.9])
    miss = float(tr.exact.solve(problem).log_1mq([[0.9]]).exp())
    assert miss == pytest.approx(9.92723e-10, rel=1e-5, abs=0)
    never = replace(problem, in_a=lambda x: x[:, 0] < -1e9)
    assert tr.exact.solve(never).probability == pytest.approx(1)


def test_a_deep_trap_between_the_sets_loses_nothing():
    dynamics = tr.Overdamped(lambda x: -torch.cos(math.pi * x[:, 0]), beta=25, dt=0.002)
    solution = tr.exact.solve(line(dynamics, [0.0], -1.5, 1.5))
    assert solution.reactive_duration > 1e20
    assert solution.probability == pytest.approx(0.5, rel=1e-5)
    with pytest.raises(tr.TorchrareError, match="too many to list"):
        solution.duration_distribution()


def test_a_fair_walk_overshoots_by_siegmunds_constant():
    overshoot = 0.5825971579  # -zeta(1/2) / sqrt(2 pi).
    problem = tr.Transition(tr.MarkovChain(torch.add), 7.0, lambda x: x < 0, lambda x: x > 30)
    truth = (7 + overshoot) / (30 + 2 * overshoot)
    assert tr.exact.solve(problem).probability == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("level", [1.0, 9.0])
def test_a_horizon_of_one_step_is_a_gaussian_tail(level):
    solution = tr.exact.solve(line(WALK, [0.0], None, level, horizon=1))
    assert solution.probability == pytest.approx(stats.norm.sf(level), rel=1e-5, abs=0)


def test_a_horizon_follows_the_sparre_andersen_law():
    problem = tr.Transition(WALK, [0.0], in_b=lambda x: x[:, 0] > 0, horizon=20)
    solution = tr.exact.solve(problem)
    survival = torch.tensor([math.comb(2 * n, n) / 4**n for n in range(21)], dtype=torch.float64)
    assert solution.probability == pytest.approx(1 - float(survival[-1]), rel=1e-5)
    assert float(solution.log_1mq([[0.0]]).exp()) == pytest.approx(float(survival[-1]), rel=1e-5)
    times, shares = solution.duration_distribution()
    torch.testing.assert_close(shares, -survival.diff() / (1 - survival[-1]), rtol=1e-5, atol=0)
    assert solution.reactive_duration == pytest.approx(float(times @ shares))


def test_the_distribution_of_durations_has_the_mean_duration():
    solution = tr.exact.solve(systems.double_well(beta=5, dt=0.01).problem)
    times, shares = solution.duration_distribution()
    assert float(shares.sum()) == pytest.approx(1, abs=2e-6)
    assert float(times @ shares) == pytest.approx(solution.reactive_duration, rel=2e-5)


@pytest.mark.parametrize("angle", [0.0, 0.6])
def test_a_turned_plane_with_correlated_noise_reduces_to_the_line(angle):
    c, s = math.cos(angle), math.sin(angle)
    turn = torch.tensor([[c, s], [-s, c]], dtype=torch.float64)

    def drift(x):
        across = x @ turn[1]
        return torch.stack([-torch.ones_like(across), -4 * across], 1) @ turn

    sigma = turn.T @ torch.tensor([[0.5, 0.0], [0.2, 0.6]], dtype=torch.float64)
    in_a, in_b = tr.half_space(-turn[0], -0.1), tr.half_space(turn[0], 1.9)
    solution = tr.exact.solve(tr.Transition(tr.Diffusion(drift, sigma, 0.1), turn[0], in_a, in_b))
    assert solution.probability == pytest.approx(3.59659e-4, rel=1e-4)


def test_state_dependent_noise_agrees_with_sampling():
    problem = line(tr.Diffusion(lambda x: -0.2 * x, lambda x: 0.5 * x, dt=0.05), [1.0], 0.5, 2.5)
    solution, result = tr.exact.solve(problem), tr.monte_carlo(problem, paths=10**6)
    assert_agrees(result, solution.probability, precision=0.005)
    assert_agrees(result.observables["duration"], solution.reactive_duration, precision=0.005)


def test_an_underdamped_particle_agrees_with_sampling():
    problem = systems.underdamped_double_well(beta=2, dt=0.1).problem
    solution, result = tr.exact.solve(problem, resolution=0.7), tr.monte_carlo(problem, paths=10**6)
    assert_agrees(result, solution.probability, precision=0.006)
    assert_agrees(result.observables["duration"], solution.reactive_duration, precision=0.005)


def unresolved(ask):
    with pytest.warns(tr.TorchrareWarning) as issued:
        ask()
    return [each.message.code for each in issued if "resolution=1.4" in str(each.message)]


def test_a_tail_that_is_too_steep_for_the_mesh_warns():
    """Sampling gives 5.2e-18. Interpolation across the paths that graze A gives 1e-12."""
    dynamics = tr.Underdamped(lambda q: (q**4 - 2 * q**2).sum(1), 1 / 0.07, dt=0.025, friction=0.3)
    in_a, in_b = (lambda x: x[:, 0, 0] < -0.9), (lambda x: x[:, 0, 0] > 1)
    solution = tr.exact.solve(tr.Transition(dynamics, [[-0.89], [0.3]], in_a, in_b))
    assert unresolved(lambda: solution.probability) == ["unresolved-solution"]
    assert unresolved(lambda: solution.reactive_duration)
    assert unresolved(lambda: solution.log_q([[[-0.89], [1.0]]]))
    assert float(solution.committor([[[0.0], [0.0]]])) == pytest.approx(0.5, abs=0.1)  # No warning.


def test_a_leap_beyond_the_quadrature_of_the_noise_warns():
    solution = tr.exact.solve(line(WALK, [0.0], None, 3.0, horizon=1), box=(-30, 3))
    assert float(solution.log_q([[-4.0]])) == pytest.approx(stats.norm.logsf(7), rel=1e-5)
    assert unresolved(lambda: solution.log_q([[-20.0]]))


def test_coordinates_that_evolve_alone_can_be_picked():
    dynamics = tr.Overdamped(lambda x: x[:, 1] + x[:, 0] ** 2 + x[:, 2] ** 4, beta=8, dt=0.1)
    problem = tr.Transition(dynamics, [0, 1, 0], lambda x: x[:, 1] < 0.1, lambda x: x[:, 1] > 1.9)
    solution = tr.exact.solve(problem, coordinates=[1])
    assert float(solution.committor([[5.0, 1.0, -2.0]])) == pytest.approx(3.59659e-4, rel=1e-5)
    with pytest.raises(tr.TorchrareError, match="depend on the other coordinates"):
        tr.exact.solve(problem, coordinates=[0, 2])


def test_a_float32_network_is_a_potential():
    slope = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Flatten(0))
    torch.nn.init.ones_(slope[0].weight)
    problem = replace(BROWNIAN, dynamics=tr.Overdamped(slope, beta=8, dt=0.1))
    assert tr.exact.solve(problem).probability == pytest.approx(3.59659e-4, rel=1e-4)


def test_a_box_gives_the_same_answer_and_holds_far_states():
    solution = tr.exact.solve(BROWNIAN, box=(0.1, 1.9), resolution=1.3)
    assert solution.probability == pytest.approx(3.59659e-4, rel=1e-5)
    walled = tr.exact.solve(replace(BROWNIAN, in_a=lambda x: x[:, 0] < -1e9), box=(0.5, 1.9))
    with pytest.warns(tr.TorchrareWarning, match="1 of the states lie beyond"):
        assert walled.committor([[1.0], [-50.0]]).tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(("start", "p"), [(0.0, 0.0), (2.0, 1.0)])
def test_a_start_inside_a_set_is_decided_at_once(start, p):
    solution = tr.exact.solve(replace(BROWNIAN, start=[start]))
    assert solution.probability == p
    assert float(solution.committor([[1.0]])) == pytest.approx(3.59659e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (systems.gaussian_walk().problem, {}, "takes a Transition"),
        (systems.muller_brown().problem, {}, r"coordinates=\(0, 1\)"),
        (systems.muller_brown().problem, {"coordinates": (0, 10)}, "indices below 10"),
        (replace(BROWNIAN, start=lambda n: torch.ones(n, 1)), {}, "not a sampler"),
        (replace(BROWNIAN, in_a=lambda x: (x[:, 0] - 1).abs() > 0.5), {}, "overlap"),
        (replace(BROWNIAN, in_b=lambda x: x[:, 0] > 1e9), {}, "no bounded region"),
        (replace(BROWNIAN, in_b=lambda x: x[:, 0]), {}, "must return booleans"),
        (line(tr.MarkovChain(lambda x, g: x + g.tanh()), [0.0], -3, 3), {}, "not affine"),
        (line(tr.MarkovChain(lambda x, g: x + 1), [0.0], -3, 3), {}, "needs Gaussian steps"),
        (
            line(tr.MarkovChain(lambda x, g, i: x + g + i[:, None]), [0.0], -3, 3),
            {},
            "depends on time",
        ),
        (line(WALK, [0.0], -1e9, 1e9), {"box": (-1e9, 1e9)}, "too large a mesh"),
        (line(WALK, [0.0], -3, 300), {"box": (-3, 3)}, "cannot be reached within box"),
        (BROWNIAN, {"box": (1.5, 2)}, "hold the start"),
        (BROWNIAN, {"resolution": 0}, "resolution must be a positive"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_its_cause(problem, options, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        _ = tr.exact.solve(problem, **options).probability


def test_an_infinite_passage_time_and_a_lone_state_are_refused():
    with pytest.raises(tr.TorchrareError, match="passage time is then infinite"):
        _ = tr.exact.solve(BROWNIAN).passage_time
    with pytest.raises(tr.TorchrareError, match=r"state\[None\]"):
        tr.exact.solve(BROWNIAN).log_q([1.0])
