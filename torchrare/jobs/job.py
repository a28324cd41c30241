"""One call of a public method: its seed, its clock, its progress bar and its runs."""

import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from .. import _checks as check
from ..engine import memory
from ..engine.noise import derive_seed
from ..errors import TorchrareError
from ..estimates import Estimate, announce, with_warnings
from ..progress import Progress, reporting
from .simulation import Simulation, Table, join

Checkpoint = str | os.PathLike[str] | None

_current: ContextVar["Job | None"] = ContextVar("job", default=None)


@dataclass(eq=False)
class Job:
    """See `open_job`.

    Attributes:
        report: Shows a description and the fraction done.
        warnings: Added to the result by `finish`.
    """

    method: str
    seed: int
    settings: dict[str, Any]
    report: Callable[[str, float], None]
    outer: "Job | None"
    began: float = field(default_factory=time.perf_counter)
    warnings: list[str] = field(default_factory=list)

    def seed_for(self, *labels: object) -> int:
        """An independent seed for one stage of the job."""
        return derive_seed(self.seed, self.method, *labels)

    def run(self, simulation: Simulation, runs: int) -> Table:
        """The outcome of `runs` runs, which go in waves that fit in memory."""
        engine = simulation.engine
        self.warnings += engine.warnings
        memory.require(
            simulation.bytes_per_run,
            engine.device,
            f"One run of {simulation.replicas:,} replicas",
            "Use fewer replicas and more runs: runs go in waves that fit.",
        )
        memory.require(200 * runs, torch.device("cpu"), f"{runs:,} runs", "Use fewer runs.")
        fitting = memory.available(engine.device) / 4 / simulation.bytes_per_run
        largest = max(1, int(min(fitting, engine.batch / simulation.replicas)))
        waves = -(-runs // largest)
        tables = []
        for index in range(waves):
            wave = range(runs * index // waves, runs * (index + 1) // waves)
            state = simulation.start(wave)
            while (fraction := simulation.advance(state)) < 1:
                self.report(self.method, (wave.start + fraction * len(wave)) / runs)
            tables.append(simulation.finish(state, wave))
            del state  # Before the next wave takes its own memory.
        return join(tables)

    def finish(self, result: Estimate) -> Estimate:
        """Complete `result` with the job's settings, time and warnings, and issue those."""
        result = replace(
            with_warnings(result, *self.warnings),
            seconds=time.perf_counter() - self.began,
            settings={**self.settings, "seed": self.seed, **result.settings},
        )
        return result if self.outer else announce(result)


@contextmanager
def open_job(
    method: str,
    problem: Any,
    functions: dict[str, Any],
    settings: dict[str, Any],
    *,
    seed: int | None,
    progress: Progress,
    checkpoint: Checkpoint = None,
) -> Iterator[Job]:
    """Begin a public method. Gradients are off inside, unless a step turns them on.

    A method that is called inside another's job is a stage of it: it shares the progress bar,
    and leaves it to the outer method to pass its warnings on.

    Args:
        problem, functions, settings: All that decides the result, apart from the seed: the
            user's other functions and networks (such as xi), and JSON-able arguments.
        seed: None draws a fresh one, which the result records.
    """
    seed = secrets.randbits(32) if seed is None else check.count("seed", seed, least=0)
    if checkpoint is not None:
        raise TorchrareError("checkpoint= is not available yet.")
    outer = _current.get()
    if outer is not None and not progress:
        progress = outer.report
    with reporting(progress) as report, torch.inference_mode(False), torch.no_grad():
        job = Job(method, seed, settings, report, outer)
        token = _current.set(job)
        try:
            yield job
        finally:
            _current.reset(token)
