"""What can be counted of CUDA without a GPU: registers, instructions, launches and waits.

Kernels are assembled by `ptxas`. Jobs run on the tests' simulated device, with as many threads as
108 multiprocessors hold of a kernel that takes all the registers. No time is measured.
"""

import importlib
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import torchrare as tr
from torchrare.engine import cuda
from torchrare.engine.process import Process
from torchrare.engine.starts import draw_starts
from torchrare.methods import options

from .common import Row

ARCHITECTURES = ("sm_75", "sm_80", "sm_90")
MULTIPROCESSORS = 108


def assembled(text: str, architecture: str) -> tuple[int, int, int]:
    """The instructions, the registers, and the bytes that are spilled."""
    find = importlib.import_module("cuda.pathfinder").find_nvidia_binary_utility
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(text)
        command = [find("ptxas"), "-v", f"-arch={architecture}", source, "-o", binary]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    instructions = len(re.findall(r"^\s+(?:@\S+\s+)?[a-z][\w.]+\s.*;$", text, re.MULTILINE))
    registers = max(map(int, re.findall(r"Used (\d+) registers", report)))
    return instructions, registers, sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))


def guided_process(problem: tr.Transition, starts: torch.Tensor) -> Process:
    """The step of `guided` under a network of the default size."""
    noise = torch.randn(starts.shape, generator=torch.Generator().manual_seed(0))
    committor = tr.Committor(starts + 0.01 * noise, features=problem.dynamics.features)
    with (
        mock.patch.object(options, "open_engine", side_effect=InterruptedError) as opening,
        suppress(InterruptedError),
    ):
        tr.guided(problem, committor.requires_grad_(False))
    return opening.call_args.args[0]


def kernels() -> list[Row]:
    rows = []
    for name in tr.systems.descriptions():
        study = tr.systems.build(name)
        problem = study.problem
        starts = draw_starts(problem.start, 13, 0, range(1), torch.device("cpu")).contiguous()
        processes = {"plain": Process(problem.dynamics)}
        if isinstance(problem, tr.Transition):
            plain = Process(problem.dynamics, problem.in_a, problem.in_b, study.xi)
            processes = {"plain": plain, "guided": guided_process(problem, starts)}
        for kind, process in processes.items():
            try:
                text = cuda.ptx_of(process, starts)["step"]
            except tr.TorchrareError as error:
                print(f"{name}, {kind}: {error}", file=sys.stderr)
                continue
            counts = [assembled(text, architecture) for architecture in ARCHITECTURES]
            instructions, registers, spilled = map(max, zip(*counts, strict=True))
            product = f"{instructions:,} PTX instructions, {registers} registers"
            rows.append(Row(f"{name}, {kind}: bytes spilled", product, "", spilled))
    return rows


def launches(name: str, job: Callable[[Any], tr.Estimate], target: int) -> Row:
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    simulated_cuda = importlib.import_module("simulated_driver").simulated_cuda
    with (
        simulated_cuda(MULTIPROCESSORS) as (gpu, _),
        # A slice is bounded in seconds, and the host runs the threads nearly one after another.
        mock.patch.object(cuda.engine, "_SLICE_SECONDS", 0.1 * 1000),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", tr.TorchrareWarning)
        result = job(gpu.device)
    count, own = gpu.launches.total(), gpu.launches["kernel"]
    product = f"{own:,} fused, {gpu.waits.total():,} waits, {gpu.uploads.total():,} uploads"
    answer = f"{result.value:.3g} ± {result.rel_error:.1%}, {result.backend}"
    return Row(f"three-hole, {name}: launches", product, answer, count, target, True)


def jobs() -> list[Row]:
    study = tr.systems.three_hole()
    return [
        launches("ams", lambda device: tr.ams(study.problem, study.xi, device=device), 20_000),
        launches(
            "estimate", lambda device: tr.estimate(study.problem, study.xi, device=device), 200_000
        ),
    ]


def run() -> list[Row]:
    return [*kernels(), *jobs()]
