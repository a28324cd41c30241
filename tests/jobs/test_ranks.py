"""Ranks, with gloo on the loopback interface."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import warnings
from unittest import mock

import pytest
import torch
from chains import brownian, position
from job_tools import (
    assert_identical,
    assert_same_numbers,
    exit_status,
    splitting,
    start,
    stop_after,
)
from scipy import stats
from test_resuming import METHODS, counting_problem

import torchrare as tr
from torchrare.jobs import open_job
from torchrare.jobs.ranks import current
from torchrare.storage import container

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def launch(size, target, folder, *arguments, **env):
    """Start the ranks as torchrun would, and return their exit statuses and their output."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        env |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    env |= LOOPBACK | {"WORLD_SIZE": str(size)}
    logs = [folder / f"rank{rank}.log" for rank in range(size)]
    processes = []
    for rank, log in enumerate(logs):
        own = {"RANK": str(rank), "LOCAL_RANK": str(rank), "LOG": str(log)}
        processes.append(start(target, rank, folder, *arguments, env=env | own))
    return [exit_status(process) for process in processes], [log.read_text() for log in logs]


SHARED = ["ams", "monte_carlo", "fixed_splitting", "tuned ips", "transition_time"]


def subset():
    """Six batches of one run."""
    event = tr.static.Event(position, [stats.norm()], above=3.0)
    with mock.patch("torchrare.static.subset_simulation._BATCH_NUMBERS", 1):
        return tr.static.subset(event, samples=100, runs=6, unbiased=True)


def share(rank, folder):
    subset().save(folder / "subset")
    for name in SHARED:
        result = METHODS[name](backend="fused", progress=lambda text, done: print(text))
        result.save(folder / name)
        assert_same_numbers(tr.load(folder / name), result)
    calls = []
    result = splitting(problem=counting_problem(calls), seed=None, checkpoint=folder / "counted")
    splitting(runs=1).save(folder / "one run")
    with open_job("clock", None, {}, {}, seed=0, progress=None) as job:
        assert job.remember("choice", lambda: rank + 7) == 7
        workers = job.map(12, lambda run: time.sleep(0.3 * rank) or (run, rank))
        assert [run for run, _ in workers] == list(range(12))
        assert 1 <= sum(worker for _, worker in workers) < 6  # The slow rank is relieved.
    with tr.single_rank():
        splitting(beta=1, seed=rank).save(folder / f"own{rank}")
        result.save(folder / f"counted{rank}")
    (folder / f"calls{rank}").write_text(str(sum(calls)))


def test_ranks_share_the_runs_and_all_get_the_result_of_one_process(tmp_path):
    statuses, outputs = launch(2, share, tmp_path)
    assert statuses == [0, 0], outputs
    assert "ams" in outputs[0] and outputs[1] == ""
    for name in SHARED:
        assert_same_numbers(tr.load(tmp_path / name), METHODS[name](backend="fused"))
    assert_same_numbers(tr.load(tmp_path / "subset"), subset())
    assert_same_numbers(tr.load(tmp_path / "one run"), splitting(runs=1))
    assert_same_numbers(tr.load(tmp_path / "own1"), splitting(beta=1, seed=1))
    first, second = (tr.load(tmp_path / f"counted{rank}") for rank in range(2))
    calls = []
    alone = splitting(problem=counting_problem(calls), seed=first.settings["seed"])
    assert torch.equal(first.per_run, alone.per_run) and torch.equal(second.per_run, alone.per_run)
    assert all(int((tmp_path / f"calls{rank}").read_text()) < 0.8 * sum(calls) for rank in range(2))


def slowly(rank, folder, victim, number):
    """Rank `victim` gets the signal `number` a little way into the job."""
    calls = []
    problem = counting_problem(calls)

    def xi(x):
        if len(x) > 13:  # Not while the function is being checked.
            time.sleep(0.03)
            calls.append("block")
            if rank == victim and calls.count("block") == 8:
                os.kill(os.getpid(), number)
        return x[:, 0]

    splitting(problem=problem, xi=xi, checkpoint=folder / "job")


def finish(rank, folder):
    splitting(problem=counting_problem([]), checkpoint=folder / "job")


def test_a_signal_to_one_rank_stops_all_and_other_numbers_of_ranks_resume(tmp_path):
    statuses, outputs = launch(3, slowly, tmp_path, 2, signal.SIGTERM)
    assert statuses == [143] * 3 and "again to resume" in outputs[0] and outputs[1:] == ["", ""]
    with pytest.raises(tr.Interrupted):
        splitting(problem=counting_problem([]), checkpoint=tmp_path / "job", progress=stop_after(2))
    assert launch(2, finish, tmp_path)[0] == [0, 0]
    assert_same_numbers(tr.load(tmp_path / "job"), splitting(problem=counting_problem([])))


@pytest.mark.parametrize("victim", [0, 1])
def test_a_rank_that_dies_ends_the_job_with_its_checkpoint_whole(victim, tmp_path):
    every_slice = {"TORCHRARE_CHECKPOINT_SECONDS": "0"}
    statuses, outputs = launch(2, slowly, tmp_path, victim, signal.SIGKILL, **every_slice)
    assert (statuses[victim], statuses[1 - victim]) == (-signal.SIGKILL, 1)
    assert "Another rank has died" in outputs[1 - victim]
    assert (tmp_path / "job" / "checkpoint.safetensors").exists()
    finish(0, tmp_path)
    assert_same_numbers(tr.load(tmp_path / "job"), splitting(problem=counting_problem([])))


def fail(rank, folder):
    with pytest.raises(tr.TorchrareError, match=r"rank 1, dynamics\.beta was 1 and is now 2"):
        splitting(beta=1 + rank)
    with pytest.raises(tr.TorchrareError, match="xi is NaN"):
        splitting(xi=lambda x: x[:, 0] * (torch.nan if rank and len(x) > 13 else 1.0))
    with pytest.raises(tr.TorchrareError, match="is a file"):
        splitting(checkpoint=folder / "rank0.log")
    assert splitting(beta=1).value > 0


def test_an_error_on_one_rank_is_raised_on_all_and_they_can_go_on(tmp_path):
    statuses, outputs = launch(2, fail, tmp_path)
    assert statuses == [0, 0], outputs


def learning(folder, **arguments):
    """A network of the user's own is trained by DDP, here for only a few steps."""
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    sizes = {"network": network, "rounds": 2, "states": 64, "backend": "tensor"}
    with mock.patch("torchrare.policy.ADAM_STEPS", 2):
        return tr.learn_committor(brownian(), position, checkpoint=folder, **sizes | arguments)


def signal_in_a_fit(rank, folder):
    """Rank 1 gets SIGTERM a few steps into a fit of hundreds. Both ranks must soon stop."""
    steps = []

    def count(network, inputs):
        if torch.is_grad_enabled():
            steps.append(len(inputs[0]))
            if rank == 1 and len(steps) == 4:
                signal.raise_signal(signal.SIGTERM)

    torch.manual_seed(0)
    network = torch.nn.Linear(1, 1)
    network.register_forward_pre_hook(count)
    sizes = {"network": network, "states": 64, "backend": "tensor"}
    with pytest.raises(tr.Interrupted, match="SIGTERM") as stop:
        tr.learn_committor(brownian(), position, checkpoint=folder, **sizes)
    assert stop.value.exit_status == 143 and 4 <= len(steps) < 12
    assert (folder / "checkpoint.safetensors").exists()


def learn(rank, folder):
    """The process group is the user's own, as with `torch.multiprocessing.spawn`."""
    del os.environ["LOCAL_RANK"]
    torch.distributed.init_process_group("gloo")
    assert current().size == 2 and os.environ["LOCAL_RANK"] == str(rank)
    signal_in_a_fit(rank, folder / "fit")

    def progress(description, fraction):
        if "round 2" in description:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(tr.Interrupted):
        learning(folder / "job", progress=progress)
    if rank == 0:
        shutil.copytree(folder / "job", folder / "copy")
    committor = learning(folder / "job")
    assert_identical(committor, learning(None))
    with tr.single_rank():
        committor.save(folder / f"committor{rank}")


def test_ranks_learn_one_committor_and_resume_together_or_alone(tmp_path):
    statuses, outputs = launch(2, learn, tmp_path)
    assert statuses == [0, 0] and outputs[1] == "", outputs
    first, second = (container.read(tmp_path / f"committor{r}", "committor", 1) for r in range(2))
    assert_identical(first, second)
    with torch.random.fork_rng():
        alone = learning(tmp_path / "copy")
    assert alone.history["residual"][0] == first["history"]["residual"][0]
    assert len(alone.history["residual"]) == 2


def test_the_command_under_torchrun_prints_one_answer_with_the_runs_of_one_process(tmp_path):
    torchrun = "torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d"
    loopback = "--rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
    command = "torchrare run drifted-brownian --method ams --replicas 50 --runs 5 --json"
    done = subprocess.run(
        [sys.executable, *f"-m {torchrun} {loopback} -m {command}".split()],
        cwd=tmp_path,
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    study = tr.systems.drifted_brownian()
    assert (
        json.loads(done.stdout)["value"]
        == tr.ams(study.problem, study.xi, replicas=50, runs=5).value
    )


def upgraded(rank, folder):
    with mock.patch("torchrare.jobs.releases.code_stamp", return_value="later"):
        for name in ("finished", "stopped"):
            with warnings.catch_warnings(record=True) as issued:
                warnings.simplefilter("always")
                result = splitting(runs=1, checkpoint=folder / name)
            print(result.value, result.warning_codes, [each.message.code for each in issued])


def test_ranks_take_up_the_folders_of_another_release_and_only_the_first_warns(tmp_path):
    expected = splitting(runs=1, checkpoint=tmp_path / "finished")
    with pytest.raises(tr.Interrupted):
        splitting(runs=1, checkpoint=tmp_path / "stopped", progress=stop_after(2))
    statuses, (first, second) = launch(2, upgraded, tmp_path)
    assert statuses == [0, 0], first
    assert second.splitlines() == [f"{expected.value} {expected.warning_codes} []"] * 2
    assert (
        first.count("checkpoint-of-another-release") == 1 and first.count(f"{expected.value}") == 2
    )
