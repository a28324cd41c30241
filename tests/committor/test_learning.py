"""What `learn_committor` learns, on several kinds of dynamics, and what it leaves alone."""

import math

import numpy as np
import pytest
import torch
from chains import BROWNIAN_P, brownian, lattice
from committor_tools import QUICK, exact, grid, learned, position, rms, well
from support import assert_agrees

import torchrare as tr
from torchrare.closeness import closeness
from torchrare.committor import validate_by_shooting

ONE_ROUND = QUICK | {"rounds": 1}


def test_log_q_and_log_1mq_are_accurate():
    assert rms(learned().log_q(grid()) - exact().log_q(grid())) < 0.1
    assert rms(learned().log_1mq(grid()) - exact().log_1mq(grid())) < 0.2
    assert not learned().warnings and len(learned().history["residual"]) < 20
    assert learned().history["steps"][-1] == learned().steps


def test_splitting_on_it_is_fused_and_nearly_ideal():
    assert (learned()(grid(size=2000)).diff() > 0).all()
    result = tr.ams(well(), learned(), replicas=200, runs=100, backend="fused")
    assert_agrees(result, exact().probability, precision=0.04)
    assert result.diagnostics["normalised_variance"] < 4 * -result.log_value


def test_shooting_accepts_it_and_rejects_a_shifted_one():
    good = validate_by_shooting(well(), learned(), 16, shots=1000)
    assert good.predicted.min() < 0.1 and good.predicted.max() > 0.9
    assert ((good.observed - exact().committor(good.states)).abs() < 4 * good.std_error).all()
    assert good.rms_error < 0.03
    bad = validate_by_shooting(well(), lambda x: learned()(x) + 1, good.states, shots=1000)
    low, _ = bad.interval()
    assert bad.rms_error > 0.1 and (low < bad.observed).all()


def test_shooting_picks_no_state_inside_a_set():
    shooting = validate_by_shooting(brownian(8), lambda x: 8 * (x[:, 0] - 2), shots=2)
    assert not brownian().in_b(shooting.states).any()


def test_rescaled_float64_coordinates_from_a_sampler_without_xi():
    def plain(x):
        return (x[:, 0] - 1e4) * 1e3

    dynamics = tr.Overdamped(lambda x: plain(x) ** 4 - 2 * plain(x) ** 2, beta=5, dt=1e-8)
    problem = tr.Transition(
        dynamics,
        lambda n: 1e4 + 1e-3 * (-0.9 + 0.05 * torch.rand(n, 1, dtype=torch.float64)),
        lambda x: plain(x) <= -1,
        lambda x: plain(x) >= 1,
    )
    committor = tr.learn_committor(problem, **QUICK)
    assert rms(committor.log_q(1e4 + 1e-3 * grid().double()) - exact().log_q(grid())) < 0.15


def test_momenta_are_used():
    problem = tr.systems.underdamped_double_well(beta=5).problem
    committor = tr.learn_committor(problem, **QUICK)
    forwards, backwards = committor.q(torch.tensor([[[0.0], [0.5]], [[0.0], [-0.5]]]))
    assert forwards > 0.6 and backwards < 0.4
    assert validate_by_shooting(problem, committor).rms_error < 0.05


def test_a_lattice_has_no_gradient():
    problem, truth = lattice(top=12)
    committor = tr.learn_committor(problem, **QUICK)
    assert float(committor.log_q(torch.ones(1, 1))) == pytest.approx(math.log(truth), abs=0.3)


def test_a_black_box_is_never_differentiated():
    class Box(tr.Dynamics):
        black_box = True

        def step(self, state, noise):
            return torch.from_numpy(state.numpy() - 0.1 + np.float32(0.2**0.5) * noise.numpy())

    line = brownian()
    problem = tr.Transition(Box(), [1.0], line.in_a, line.in_b)
    committor = tr.learn_committor(problem, states=64, hidden=(8,), rounds=1)
    assert float(committor.q(torch.ones(1, 1))) == pytest.approx(BROWNIAN_P[1], abs=0.08)
    with pytest.raises(tr.TorchrareError, match="black-box"):
        tr.guided(problem, committor)


def test_with_a_horizon_it_depends_on_time():
    problem = tr.Transition(well().dynamics, [-1.0], None, well().in_b, horizon=100)
    committor = tr.learn_committor(problem, **QUICK)
    assert committor.timed
    assert committor.log_q(grid()[20:21], 70) < committor.log_q(grid()[20:21], 0) - 1
    result = tr.guided(problem, committor, paths=10_000)
    assert_agrees(result, tr.exact.solve(problem).probability, precision=0.03)


def test_a_step_that_reads_its_index_makes_it_depend_on_time():
    """The drift is downwards for ten steps, and upwards after them."""
    walk = tr.MarkovChain(lambda x, g, index: x + 0.3 * g + 0.01 * (index - 10))
    problem = tr.Transition(walk, 1.0, lambda x: x < 0, lambda x: x > 2)
    committor = tr.learn_committor(problem, **QUICK | {"rounds": 2})
    early, late = committor.q(torch.ones(2), torch.tensor([0, 15])).tolist()
    assert early == pytest.approx(tr.monte_carlo(problem).value, abs=0.05) and late > early + 0.2


def test_a_certain_event_and_a_set_written_outside_torch():
    def in_b(x):
        return torch.from_numpy(x.numpy()[:, 0] > 1.9)

    rising = tr.MarkovChain(lambda x, g: x + 0.1 + 0.1 * g.abs())
    problem = tr.Transition(rising, [1.0], brownian().in_a, in_b)
    committor = tr.learn_committor(problem, **QUICK | {"rounds": 2})
    assert committor.q(torch.ones(1, 1)) > 0.9
    assert tr.estimate(problem, committor=committor).value == pytest.approx(1)


def test_own_features_and_network(tmp_path):
    def features(x):
        return torch.cat([x, x**3], 1)

    def make():
        return torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))

    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = make()
    before = network[0].weight.clone()
    committor = tr.learn_committor(
        well(), position, features=features, network=network, states=256, rounds=3
    )
    assert rms(committor.log_q(grid()) - exact().log_q(grid())) < 0.3
    assert torch.equal(network[0].weight, before)

    committor.save(path := tmp_path / "own.safetensors")
    with pytest.raises(tr.TorchrareError, match="your own features"):
        tr.Committor.load(path)
    loaded = tr.Committor.load(path, features=features, network=make())
    assert torch.equal(loaded(grid()), committor(grid()))
    bare = tr.Committor.from_stored(committor.to_stored())
    with pytest.raises(tr.TorchrareError, match="without its features"):
        bare(grid())


def test_it_is_reproducible_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    state = torch.get_rng_state()
    first, again = (tr.learn_committor(brownian(8), **ONE_ROUND) for _ in range(2))
    assert torch.equal(first(grid()), again(grid())) and first.steps == again.steps
    assert torch.equal(state, torch.get_rng_state())
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")


def test_a_stopped_job_resumes_to_the_same_network(tmp_path):
    class Stop(Exception):
        pass

    def stop(text, _):
        if "round 2" in text:
            raise Stop

    sizes = QUICK | {"rounds": 2}
    whole = tr.learn_committor(brownian(8), position, **sizes)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stop):
        patch.setenv("TORCHRARE_CHECKPOINT_SECONDS", "0")
        tr.learn_committor(brownian(8), position, **sizes, checkpoint=tmp_path, progress=stop)
    resumed = tr.learn_committor(brownian(8), position, **sizes, checkpoint=tmp_path)
    assert torch.equal(whole(grid()), resumed(grid()))


@pytest.mark.parametrize(
    ("inside", "far", "near"),
    [
        (tr.ball([1.0, 0.0], 0.1), [0.0, 0.5], [0.5, 0.2]),
        (tr.half_space([1.0, 1.0], 3.0), [0.0, 0.0], [0.0, 1.0]),
        (tr.interval(position, 1.0, 1.5, period=6.0), [-1.0, 0.0], [0.5, 0.0]),
        (lambda x: (x[:, 0] > 2) & (x[:, 1] > 1), [0.0, 0.0], [0.0, 0.5]),
        (lambda x: (x[:, 0] > 2) | (x[:, 1] < -2), [0.0, 0.0], [0.0, -1.0]),
        (lambda x: ~(x.abs() < 3).all(dim=1), [0.0, 1.0], [-2.0, 0.0]),
        (lambda x: (x == 5)[:, 1], [5.0, 1.0], [0.0, 4.0]),
        (lambda x: torch.where(x[:, 0] > 0, x[:, 1], -x[:, 1]) >= 4, [1.0, 0.0], [-1.0, -2.0]),
    ],
)
def test_closeness_rises_towards_a_set(inside, far, near):
    low, high = closeness(inside)(torch.tensor([far, near]))
    assert low < high < 0


def test_clear_errors():
    line = brownian()
    with pytest.raises(tr.TorchrareError, match="Start just outside A"):
        tr.learn_committor(brownian(start=[0.0]))
    falling = tr.MarkovChain(lambda x, g: x - 0.3)
    with pytest.raises(tr.TorchrareError, match="No splitting run reached B"):
        tr.learn_committor(tr.Transition(falling, [1.0], line.in_a, line.in_b))
    with pytest.raises(tr.TorchrareError, match="features or network raised"):
        tr.learn_committor(line, network=torch.nn.Linear(7, 1))
    with pytest.raises(tr.TorchrareError, match="needs a Transition"):
        tr.learn_committor(tr.systems.gaussian_walk().problem)
