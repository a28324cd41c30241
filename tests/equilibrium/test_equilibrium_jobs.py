"""The equilibrium methods as jobs: checkpoints, ranks, progress and kernels that are reused."""

import itertools
from unittest import mock

import pytest
import torch
from job_tools import assert_same_numbers, stop_after
from landscapes import well, x
from support import BACKENDS
from test_ranks import launch

import torchrare as tr
from torchrare.engine import noise
from torchrare.engine.backends import open_engine
from torchrare.engine.fused import engine as fused
from torchrare.engine.process import Process

JOBS = {
    "free_energy": lambda **k: tr.free_energy(well(5.0, dt=0.04), x, runs=8, **k),
    "estimate_time": lambda **k: tr.estimate_time(
        well(5.0, dt=0.04), runs=8, route="flux", keep_paths=True, thin=8, **k
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_job_that_is_stopped_again_and_again_gives_the_same_bits(name, tmp_path):
    heard = []
    whole = JOBS[name](progress=lambda text, done: heard.append(text))
    assert "placing the bias" in heard
    for stops in itertools.count():
        try:
            resumed = JOBS[name](checkpoint=tmp_path, progress=stop_after(len(heard) // 4))
            break
        except tr.Interrupted:
            assert stops < 12
    assert stops >= 2
    assert_same_numbers(resumed, whole)
    assert_same_numbers(JOBS[name](checkpoint=tmp_path), whole)


def share(rank, folder):
    for name, job in JOBS.items():
        job().save(folder / name)


def test_two_ranks_give_the_bits_of_one(tmp_path):
    statuses, logs = launch(2, share, tmp_path)
    assert statuses == [0, 0], logs
    for name, job in JOBS.items():
        assert_same_numbers(tr.load(tmp_path / name), job())


@BACKENDS
@pytest.mark.parametrize(("derived", "traces"), [(False, 0), (True, 1)])
def test_a_changed_parameter_is_seen_without_a_new_trace(backend, derived, traces):
    shift = torch.nn.Parameter(torch.tensor([1.0, 2.0]), requires_grad=False)
    chain = tr.MarkovChain(lambda s, g: s + (2 * shift / 2 if derived else shift))
    engine = open_engine(Process(chain), torch.zeros(2), backend=backend)
    walkers = engine.spawn(torch.zeros(3, 2), noise.run_keys(0, range(3), "cpu"), torch.zeros(3))
    engine.march(walkers, 1)
    shift.mul_(10)
    with mock.patch.object(fused, "compile_step", wraps=fused.compile_step) as compile_step:
        engine.refresh()
    engine.march(walkers, 1)
    assert walkers.state.tolist() == [[11.0, 22.0]] * 3
    assert compile_step.call_count == traces * (backend == "fused")
