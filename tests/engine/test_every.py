"""ξ that is read only every few steps."""

import math
import pickle

import pytest
import torch
from chains import brownian, lattice, position
from simulated_driver import simulated_cuda
from support import BACKENDS, assert_agrees

import torchrare as tr
from torchrare.engine import noise
from torchrare.engine.backends import open_engine
from torchrare.engine.fused import engine as fused
from torchrare.engine.process import CROSSED, Process

pytestmark = pytest.mark.filterwarnings("ignore::torchrare.TorchrareWarning")


@pytest.mark.parametrize("method", [tr.ams, tr.fixed_effort, tr.fixed_splitting])
def test_splitting_stays_unbiased(method):
    problem, truth = lattice(12)
    assert_agrees(method(problem, tr.Every(3, position), runs=200), truth, precision=0.02)


def test_back_ends_make_the_same_decisions():
    def xi(x, index):
        return x[:, 0] + index / 64

    sizes = {"replicas": 200, "runs": 4, "keep_paths": True, "thin": 2}
    job = lattice()[0], tr.Every(5, xi)
    first, *others = (tr.ams(*job, backend=b, **sizes) for b in ("fused", "tensor"))
    with simulated_cuda() as (gpu, _):
        others.append(tr.ams(*job, backend="fused", device=gpu.device, **sizes))
        for other in others:
            assert other.steps == first.steps
            assert torch.equal(other.paths.states.cpu(), first.paths.states)


def inertial(width):
    dynamics = tr.Underdamped(lambda q: (q**2).sum(1) / 2, beta=1, dt=0.2, friction=1)
    xi = tr.Every(4, lambda x: x[:, 0].mean(1) * width**0.5)
    process = Process(dynamics, lambda x: x[:, 0, 0] < -1.5, xi=xi, horizon=60)
    return process, torch.zeros(2, width, dtype=torch.float64)


def walked(engine, start, pauses):
    key = noise.run_keys(0, range(1), engine.device)
    replicas = engine.spawn_runs(start.expand(50, *start.shape), key, range(1))
    replicas.clock += torch.arange(50, dtype=torch.int32) % 7
    for until in pauses:
        engine.rejudge(replicas, 1.2, until)
        engine.complete(replicas, 1.2, until)
    return replicas


@pytest.mark.parametrize("width", [1, 150])  # The wide one has loops, and keeps its force.
def test_any_clocks_and_slices_give_the_same_paths(width, monkeypatch):
    process, start = inertial(width)
    engine = open_engine(process, start, backend="fused")
    whole = walked(engine, start, [99])
    crossed = whole.status == CROSSED
    assert 5 < crossed.sum() < 45 and not (whole.clock[crossed] % 4).any()
    monkeypatch.setattr(fused, "_SLICE_SECONDS", 0)
    monkeypatch.setattr(fused, "_FEWEST_CALLS", 2)
    sliced = walked(engine, start, [9, 10, 23, 99])
    eager = walked(open_engine(process, start, backend="tensor"), start, [17, 99])
    assert torch.equal(sliced.state, whole.state)
    for other in (sliced, eager):
        assert torch.equal(other.clock, whole.clock) and torch.equal(other.status, whole.status)
        torch.testing.assert_close(other.level, whole.level)


def test_the_tensor_back_end_gives_xi_only_the_states_that_are_due():
    seen = []

    def xi(x, index):
        seen.append(index)
        return x[:, 0]

    process = Process(brownian().dynamics, xi=tr.Every(4, xi))
    engine = open_engine(process, torch.zeros(1), backend="tensor")
    seen.clear()
    key = noise.run_keys(0, range(1), engine.device)
    engine.complete(engine.spawn_runs(torch.zeros(3, 1), key, range(1)), until=12)
    assert torch.cat(seen).tolist() == [step for step in (0, 4, 8, 12) for _ in range(3)]


@BACKENDS
def test_a_nan_level_is_an_error_where_it_is_read(backend):
    def nan_at(step):
        return tr.Every(4, lambda x, index: torch.where(index == step, math.nan, x[:, 0]))

    assert tr.ams(brownian(), nan_at(7), replicas=50, backend=backend).value > 0
    with pytest.raises(tr.TorchrareError, match=r"xi is NaN .* at step 8"):
        tr.ams(brownian(), nan_at(8), replicas=50, backend=backend)


def test_the_kernel_of_xi_is_checked_against_eager_torch():
    with pytest.raises(tr.TorchrareError, match="disagreement"):
        tr.ams(brownian(), tr.Every(4, lambda x: x[:, 0] + (len(x) > 20)), backend="fused")


def test_a_checkpoint_knows_the_steps(tmp_path):
    def job(steps):
        return tr.ams(brownian(), tr.Every(steps, position), replicas=50, checkpoint=tmp_path)

    assert job(2).value == job(2).value
    with pytest.raises(tr.TorchrareError, match="every"):
        job(3)


def test_it_acts_as_its_function_and_checks_its_arguments():
    every = pickle.loads(pickle.dumps(tr.Every(2, position)))
    assert every(torch.ones(3, 1)).tolist() == [1, 1, 1]
    with pytest.raises(tr.TorchrareError, match="whole number of at least 1"):
        tr.Every(0, position)
    with pytest.raises(tr.TorchrareError, match="steps of Every"):
        tr.Every(position, 2)


def test_a_large_state_is_probed_on_starts_outside_the_sets():
    def starts(n):
        return (torch.arange(n) >= 6).float()[:, None].expand(n, 600)

    process = Process(tr.MarkovChain(lambda x, g: x + g), lambda x: x[:, 0] < 0.5)
    assert open_engine(process, starts, backend="tensor").example.all()
