"""What the tests of jobs share: comparing results, stopping jobs, and cheap child processes."""

import dataclasses
import math
import multiprocessing
import os
import sys

import torch
from chains import brownian, position

import torchrare as tr

# Children are forked from a server that has done the imports, and has never run torch.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["pytest", "torchrare.api", "torchrare.engine.fused"])


def assert_identical(first, second, ignore=(), path="result"):
    """Two results, or parts of them, are equal bit for bit. NaN equals NaN."""
    if hasattr(first, "to_stored"):
        first, second = first.to_stored(), second.to_stored()
    elif dataclasses.is_dataclass(first):
        assert type(first) is type(second), path
        first, second = vars(first), vars(second)
    if isinstance(first, dict):
        assert list(first) == list(second), path
        for key in first.keys() - set(ignore):
            assert_identical(first[key], second[key], ignore, f"{path}.{key}")
    elif isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True, msg=path)
    else:
        both_nan = isinstance(first, float) and math.isnan(first) and math.isnan(second)
        assert both_nan or first == second, path


def assert_same_numbers(first, second):
    assert_identical(first, second, ignore=["seconds"])


def splitting(beta=8, **changes):
    """A job of about forty slices."""
    arguments = {"xi": position, "replicas": 60, "kill": 12, "runs": 6, "backend": "tensor"}
    return tr.ams(changes.pop("problem", None) or brownian(beta), **arguments | changes)


def stop_early(job, folder, **arguments):
    """Make one slice of progress. Returns the result if that was the last, or else None."""
    try:
        with tr.time_limit(1e-9):
            return job(checkpoint=folder, **arguments)
    except tr.Interrupted:
        return None


def stop_after(calls):
    """A `progress` that has the job sent SIGTERM when it has been called `calls` times."""
    left = iter(range(calls - 1, -1, -1))

    def progress(description, fraction):
        if next(left, None) == 0:
            os.kill(os.getpid(), 15)

    return progress


def start(target, *arguments, env=None):
    """Run `target(*arguments)` in a new process, with `env` added to its environment."""
    process = _CONTEXT.Process(target=_child, args=(target, arguments, env or {}), daemon=True)
    process.start()
    return process


def exit_status(process, seconds=120):
    process.join(seconds)
    if process.is_alive():
        process.kill()
        raise AssertionError("The process hangs.")
    return process.exitcode


def _child(target, arguments, env):
    os.environ.update(env)
    torch.set_num_threads(1)
    if log := env.get("LOG"):
        sys.stdout = sys.stderr = open(log, "w", buffering=1)  # noqa: SIM115
    target(*arguments)
