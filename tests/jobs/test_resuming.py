"""A job that is stopped and resumed gives the result of one that never was."""

import os
import shutil
from dataclasses import replace

import pytest
import torch
from chains import brownian, position
from job_tools import assert_identical, assert_same_numbers, splitting, stop_after, stop_early
from support import BACKENDS

import torchrare as tr
from torchrare.engine import memory
from torchrare.engine.frames import Frames
from torchrare.jobs import open_job
from torchrare.jobs.shares import Share, deal, next_wave
from torchrare.storage.codec import pack

PATHS = {"keep_paths": True, "observables": {"sum": tr.PathSum(position), "end": position}}
LEVELS = [1.2, 1.4, 1.6]


def walk():
    return tr.FinalTime(tr.MarkovChain(lambda x, g: x + g), [0.0], 8, position, 9.0)


def well():
    return tr.systems.double_well(beta=3, dt=0.05).problem


METHODS = {
    "ams": lambda **k: splitting(**PATHS, **k),
    "monte_carlo": lambda **k: tr.monte_carlo(well(), paths=300, **PATHS, **k),
    "fixed_effort": lambda **k: tr.fixed_effort(
        brownian(4), position, LEVELS, replicas=50, runs=4, **PATHS, **k
    ),
    "fixed_splitting": lambda **k: tr.fixed_splitting(
        brownian(4), position, LEVELS, replicas=50, runs=4, **k
    ),
    "ips": lambda **k: tr.ips(
        walk(), lambda a, b: (b - a)[:, 0], replicas=99, runs=4, **PATHS, **k
    ),
    "tuned ips": lambda **k: tr.ips(walk(), replicas=99, runs=4, **k),
    "guided": lambda **k: tr.guided(well(), lambda x: 4 * x[:, 0], paths=200, **k),
    "transition_time": lambda **k: tr.transition_time(
        well(), position, replicas=32, kill=16, runs=3, burn_in=1, **k
    ),
}


def resumed(job, folder, stops=4, **arguments):
    """The result of `job` after up to `stops` evenly spread SIGTERMs, and how many there were."""
    calls = []
    expected = job(progress=lambda *news: calls.append(news), **arguments)
    for stopped in range(stops + 1):
        progress = stop_after(1 + len(calls) // (stops + 1)) if stopped < stops else None
        try:
            return expected, job(checkpoint=folder, progress=progress, **arguments), stopped
        except tr.Interrupted:
            continue


@BACKENDS
@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_bit_for_bit(method, backend, tmp_path):
    assert stop_early(METHODS[method], tmp_path, backend=backend) is None
    expected, result, _ = resumed(METHODS[method], tmp_path, stops=3, backend=backend)
    assert expected.value > 0
    assert_same_numbers(result, expected)
    assert_identical(tr.load(tmp_path), result)


def learning(**arguments):
    return tr.learn_committor(brownian(4), position, rounds=2, states=64, hidden=[4], **arguments)


@BACKENDS
def test_learning_resumes_bit_for_bit(backend, tmp_path):
    assert stop_early(learning, tmp_path, backend=backend) is None
    expected, committor, stops = resumed(learning, tmp_path, backend=backend)
    assert stops >= 3
    assert_identical(committor, expected)


def test_estimate_resumes_bit_for_bit_and_its_committor_is_stored(tmp_path, quick_learning):
    def estimate(**arguments):
        return tr.estimate(brownian(4), position, rel_error=0.1, **arguments)

    expected, result, stops = resumed(estimate, tmp_path, stops=3)
    assert stops >= 2
    assert_same_numbers(result, expected)
    states = torch.linspace(0.2, 1.8, 5)[:, None]
    assert torch.equal(tr.load(tmp_path).committor.log_q(states), expected.committor.log_q(states))


def test_a_network_resumes_bit_for_bit_although_it_rounds_by_batch(tmp_path):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = torch.nn.Sequential(torch.nn.Linear(1, 37), torch.nn.SiLU(), torch.nn.Linear(37, 1))
    problem = replace(
        brownian(), dynamics=tr.MarkovChain(lambda x, g: x - 0.1 + 0.2 * g + 0.01 * net(x))
    )
    expected, result, stops = resumed(splitting, tmp_path, problem=problem, keep_paths=True)
    assert stops >= 3
    assert_same_numbers(result, expected)


@BACKENDS
def test_runs_that_do_not_fit_go_in_waves_with_the_same_results(backend, tmp_path, monkeypatch):
    whole = splitting(backend=backend, **PATHS)
    asked = []
    monkeypatch.setattr(memory, "available", lambda device: asked.append(device) or 3e5)
    in_waves, result, stops = resumed(splitting, tmp_path, backend=backend, **PATHS)
    assert asked and stops >= 3
    assert_same_numbers(in_waves, whole)
    assert_same_numbers(result, whole)


def counting_problem(calls):
    def step(x, noise):
        calls.append(len(x))
        return x - 0.1 + 0.2 * noise

    return replace(brownian(), dynamics=tr.MarkovChain(step))


@pytest.mark.parametrize("name", ["job", "job.safetensors", "deep/er/beta=6.67"])
def test_a_finished_job_is_not_recomputed_even_after_a_move(name, tmp_path):
    calls = []
    first = splitting(problem=counting_problem(calls), checkpoint=str(tmp_path / name))
    moved = shutil.move(tmp_path / name, tmp_path / "moved")
    files = {path: path.stat().st_mtime_ns for path in moved.glob("*.safetensors")}
    assert sum(calls) > first.steps
    calls.clear()
    assert_identical(splitting(problem=counting_problem(calls), checkpoint=moved), first)
    assert sum(calls) < 200  # Only the checks of the function.
    assert len(files) == 2 and files == {path: path.stat().st_mtime_ns for path in files}


def test_a_drawn_seed_is_kept_by_the_checkpoint(tmp_path):
    assert stop_early(splitting, tmp_path, seed=None) is None
    result = splitting(seed=None, checkpoint=tmp_path)
    assert_same_numbers(result, splitting(seed=result.settings["seed"]))


def test_remembered_steps_and_stages_run_once(tmp_path):
    calls = []

    def training(job, number):
        calls.append(number)
        job.warnings.append(f"round {number}")
        return {"stage": splitting(beta=1, seed=number), "draw": torch.tensor(os.urandom(1)[0])}

    def composite(checkpoint):
        with open_job("rounds", None, {}, {}, seed=0, progress=None, checkpoint=checkpoint) as job:
            rounds = [job.remember("round", lambda n=n: training(job, n)) for n in range(2)]
            assert job.map(3, lambda run: (run, calls.append(f"run {run}"))) == [
                (run, None) for run in range(3)
            ]
            return job.finish(rounds[1]["stage"]), rounds

    while (outcome := stop_early(composite, tmp_path)) is None:
        pass
    assert calls.count("run 1") == 1 and calls == sorted(calls, key=str)
    assert outcome[0].warnings[-2:] == ["round 0", "round 1"]
    assert torch.equal(outcome[0].per_run, splitting(beta=1, seed=1).per_run)
    calls.clear()
    again = composite(tmp_path)
    assert not calls and all(map(lambda a, b: a["draw"] == b["draw"], outcome[1], again[1]))


def test_only_the_used_rows_of_a_pool_are_saved_and_shared_objects_stay_shared():
    frames = Frames(torch.ones(1000, 2), torch.zeros(1000, dtype=torch.int32), used=3, thin=1)
    first, second = pack([frames, frames]).unpack()
    assert first is second and first.used == len(first.state) == len(first.previous) == 3


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 40])
def test_what_is_left_is_dealt_once_and_evenly(ranks):
    ended, begun = Share(range(4), table={"x": torch.ones(4)}), Share(range(4, 6), state=pack(0))
    shares = deal([ended, begun, Share(range(6, 11)), Share(range(11, 25), rank=1)], ranks)
    assert [run for share in shares for run in share.runs] == list(range(25))
    assert shares[0].table and shares[1].runs == begun.runs and shares[1].state
    loads = [sum(len(s.runs) for s in shares[1:] if s.rank == rank) for rank in range(ranks)]
    assert sum(loads) == 21 and max(loads) == max(2, -(-21 // ranks))


def test_waves_are_equal_and_fit():
    waiting, sizes = range(3, 26), []
    while waiting:
        sizes.append(len(next_wave(waiting, 10)))
        waiting = waiting[sizes[-1] :]
    assert sizes == [8, 8, 7]
