"""Kill jobs with SIGKILL at random moments, and check that each resumes to the same bits.

A job is started and killed again and again, until it finishes. Checkpoints are written as often
as they can be, and every third kill waits for a write to be under way. Needs fork.
"""

import argparse
import itertools
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchrare as tr
from torchrare.storage.container import metadata_of, to_bytes

Job = Callable[..., tr.Estimate]


def jobs() -> dict[str, Job]:
    holes, well = tr.systems.three_hole(beta=3), tr.systems.double_well(beta=4, dt=0.02)
    kept = {"keep_paths": True, "thin": 8}

    def on(study: Any, method: Job, **arguments: Any) -> Job:
        return partial(method, study.problem, study.xi, **arguments)

    return {
        "ams, fused": on(holes, tr.ams, replicas=200, runs=16, **kept),
        "ams, tensor": on(well, tr.ams, replicas=50, runs=4, backend="tensor", **kept),
        "fixed_effort": on(well, tr.fixed_effort, levels=[-0.6, -0.3, 0.0], runs=64),
        "ips": partial(tr.ips, tr.systems.gaussian_walk().problem, replicas=4000, runs=16),
        "transition_time": on(well, tr.transition_time, replicas=500),
        "estimate": on(well, tr.estimate, rel_error=0.02),
    }


def undisturbed(job: Job) -> tuple[tr.Estimate, float]:
    """The result, and the seconds from the first progress to the end."""
    moments = []
    result = job(progress=lambda text, fraction: moments.append(time.perf_counter()))
    return result, time.perf_counter() - moments[0]


def digest(result: tr.Estimate) -> tuple[str, str]:
    """All of a result but its wall time: its JSON, and the checksum that covers its tensors."""
    metadata = metadata_of(to_bytes(replace(result, seconds=0.0)), "")
    return metadata["content"], metadata["crc32"]


def kill_once(job: Job, folder: Path, delay: float, mid_write: bool) -> bool:
    """Start or resume `job`, and kill it `delay` after it gets going. False if it ended first."""
    context = multiprocessing.get_context("fork")
    going, going_sender = context.Pipe(duplex=False)
    told: list[bool] = []

    def progress(description: str, fraction: float) -> None:
        if not told:
            told.append(True)
            going_sender.send_bytes(b"")

    child = context.Process(target=job, kwargs={"checkpoint": folder, "progress": progress})
    child.start()
    going_sender.close()
    going.poll(None)
    child.join(delay)
    while mid_write and child.is_alive() and not any(folder.glob(".*.partial")):
        time.sleep(1e-4)
    child.kill()
    child.join()
    if child.exitcode not in (0, -signal.SIGKILL):
        sys.exit(f"A resumed job failed with status {child.exitcode}.")
    return child.exitcode != 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="for the moments of the kills")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tr.TorchrareWarning)  # The jobs are small on purpose.
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
    os.environ["TORCHRARE_CHECKPOINT_SECONDS"] = "0"
    chance, made, kills, wrong = random.Random(options.seed), jobs(), 0, 0
    print("| job | kills | during a write | result |\n|---|---|---|---|")
    for seed, (name, unseeded) in enumerate(itertools.cycle(made.items())):
        job = partial(unseeded, seed=seed)
        expected, span = undisturbed(job)
        share = min(options.kills - kills, -(-options.kills // len(made)))
        with tempfile.TemporaryDirectory() as temporary:
            folder, own, torn = Path(temporary), 0, 0
            while own < share:
                if not kill_once(job, folder, chance.uniform(0, 2 * span / share), own % 3 == 2):
                    break
                own, torn = own + 1, torn + any(folder.glob(".*.partial"))
            job(checkpoint=folder)
            same = digest(tr.load(folder)) == digest(expected)
        kills, wrong = kills + own, wrong + (not same)
        print(f"| {name} | {own} | {torn} | {'identical' if same else 'DIFFERENT'} |", flush=True)
        if kills >= options.kills:
            break
    print(f"\n{kills} kills, {wrong} results changed.")
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main()
