"""One call of a public method: its seed, its clock, its progress bar and its steps."""

import os
import secrets
import time
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch

from torchrare import checks as check
from torchrare.engine.noise import derive_seed
from torchrare.engine.rounding import RoundingWatch
from torchrare.jobs.calls import Calls
from torchrare.jobs.checkpointer import Checkpointer, open_checkpointer
from torchrare.jobs.fingerprints import sets_of
from torchrare.jobs.ranks import Ranks
from torchrare.jobs.simulation import Simulation, Table
from torchrare.jobs.waves import Waves
from torchrare.launch import single_rank
from torchrare.problems import Transition, dynamics_of
from torchrare.progress import Progress, reporting
from torchrare.results.estimates import Estimate, announce, with_time_unit, with_warnings
from torchrare.storage.codec import pack

Checkpoint = str | os.PathLike[str] | None
Outcome = TypeVar("Outcome")

_current: ContextVar["Job | None"] = ContextVar("job", default=None)


@dataclass
class _Scope:
    """Names steps by their order, which a resumed job repeats."""

    prefix: str
    steps: int = 0

    def next_key(self, name: str) -> str:
        self.steps += 1
        return f"{self.prefix}/{self.steps} {name}"


@dataclass(eq=False)
class Job:
    """See `open_job`. Its steps are `run`, `map`, `remember`, and the methods called inside it.

    A resumed job runs its method again from the top, and each step that had ended returns its
    stored value. So what lies between steps must be cheap, and the same every time on every rank.

    Attributes:
        report: Shows a description and the fraction done.
        began: On `time.perf_counter`, moved back by the time spent before a resumption.
        warnings: Added to the result by `finish`.
    """

    method: str
    seed: int
    settings: dict[str, Any]
    report: Callable[[str, float], None]
    outer: "Job | None"
    began: float
    _checkpointer: Checkpointer
    _scope: _Scope
    _custom: Container[str]  # The names of the user's observables, whose units are unknown.
    time_unit: str
    _rounding: RoundingWatch
    warnings: list[str] = field(default_factory=list)

    @property
    def ranks(self) -> Ranks:
        """The processes that share this job."""
        return self._checkpointer.ranks

    def seed_for(self, *labels: object) -> int:
        """An independent seed for one stage of the job."""
        return derive_seed(self.seed, self.method, *labels)

    def run(self, simulation: Simulation, runs: int) -> Table:
        """The outcome of `runs` runs, which are shared among the ranks and go in waves."""
        engine, label = simulation.engine, self.method
        self.warnings += engine.warnings
        if engine.warnings and engine.name == "tensor":  # The warning comes only with the result.
            label += " (tensor back end)"
        key = self._scope.next_key("runs")
        waves = Waves(simulation, runs, self._checkpointer, key, self._rounding)
        # A method that the user's own functions call is no stage: only one rank gets there.
        with _inside(None), single_rank():
            return waves.complete(lambda fraction: self.report(label, fraction))

    def map(self, runs: int, function: Callable[[int], Outcome]) -> list[Outcome]:
        """`function(i)` for each run, shared among the ranks. Values are as for `remember`."""
        return Calls.values(self.run(Calls(function), runs)) if runs else []

    def remember(self, name: str, function: Callable[[], Outcome]) -> Outcome:
        """Call `function` once, on every rank, and return a copy of rank 0's value on the CPU.

        It may take steps of its own. A resumed job skips it, so all that it achieves must be in
        its value: numbers, text, tensors, containers, and classes that are `stored_as`.
        """
        checkpointer, key = self._checkpointer, self._scope.next_key(name)
        if (stored := checkpointer.get(key)) is not None:
            value, notes = stored.unpack()
            self.warnings += notes
            return value
        scope, self._scope, known = self._scope, _Scope(key), len(self.warnings)
        try:
            value = function()
        finally:
            self._scope = scope
        with checkpointer.watch.deferring():
            value, self.warnings[known:] = outcome = checkpointer.agreed(
                (value, self.warnings[known:])
            )
            checkpointer.put(key, lambda: pack(outcome).frozen())
            checkpointer.pause()
        return value

    def has_network(self, problem: Transition) -> bool:
        """Whether another release left a committor of `problem` in the checkpoint."""
        checkpointer = self._checkpointer
        return checkpointer.folder is not None and bool(
            checkpointer.inherited_networks(sets_of(problem))
        )

    def remember_network(
        self, problem: Transition, train: Callable[[], Outcome], fits: Callable[[Outcome], bool]
    ) -> Outcome:
        """`remember` a committor of `problem`. That of another release serves, if it `fits`."""
        checkpointer = self._checkpointer
        if checkpointer.folder is None:
            return self.remember("committor", train)
        sets = sets_of(problem)

        def inherit_or_train() -> Outcome:
            checkpointer.mark_network(self._scope.prefix, sets)
            inherited = (step.unpack()[0] for step in checkpointer.inherited_networks(sets))
            return next(filter(fits, inherited), None) or train()

        return self.remember("committor", inherit_or_train)

    def finish(self, result: Estimate) -> Estimate:
        """Complete `result` with the job's settings, time, unit and warnings, and issue those."""
        self.warnings += self._rounding.warnings()
        # Two results that share a source share their noise, and must not be merged.
        own, sources = [self.method, self.seed], result.provenance.get("sources", [])
        result = replace(
            with_time_unit(with_warnings(result, *self.warnings), self.time_unit, self._custom),
            seconds=time.perf_counter() - self.began,
            settings={**self.settings, **result.settings, "seed": self.seed},
            provenance=result.provenance | {"sources": [own, *(s for s in sources if s != own)]},
        )
        if self.outer:
            return result
        result = self._checkpointer.finish(result)
        return announce(result)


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

    A method that is called inside another's job is a stage of it: it shares the progress bar, the
    ranks and the checkpoint, and leaves it to the outer method to pass its warnings on.

    Args:
        problem, functions, settings: All that decides the result, apart from the seed: the
            user's other functions and networks (such as xi), and JSON-able arguments.
        seed: None draws a fresh one, which the result and the checkpoint record.
    """
    seed = None if seed is None else check.count("seed", seed, least=0)
    outer, began = _current.get(), time.perf_counter()
    with ExitStack() as stack, torch.inference_mode(False), torch.no_grad():
        if outer is None:
            checkpointer = stack.enter_context(
                open_checkpointer(
                    method,
                    problem,
                    functions,
                    settings,
                    seed=secrets.randbits(32) if seed is None else seed,
                    any_seed=seed is None,
                    checkpoint=checkpoint,
                )
            )
            seed, began, key = checkpointer.identity["seed"], checkpointer.began, method
        else:
            checkpointer, key = outer._checkpointer, outer._scope.next_key(method)
            seed = outer.seed_for(key) if seed is None else seed
            progress = progress or outer.report
        with reporting(None if checkpointer.ranks.rank else progress) as report:
            custom = functions.get("observables") or ()
            unit = "" if (dynamics := dynamics_of(problem)) is None else dynamics.time_unit
            job = Job(
                method,
                seed,
                settings,
                report,
                outer,
                began,
                checkpointer,
                _Scope(key),
                custom,
                unit,
                RoundingWatch(problem),
            )
            with _inside(job):
                yield job


def stop_if_signalled() -> None:
    """In a long step that all ranks take together: save and stop if any of them has a signal.

    The time limit is left to the end of the step, so that a job always makes progress.
    """
    if (job := _current.get()) is not None:
        checkpointer = job._checkpointer
        if stop := max(row[0] for row in job.ranks.exchange([checkpointer.watch.signalled])):
            checkpointer.save(stop=int(stop))


@contextmanager
def _inside(job: Job | None) -> Iterator[None]:
    token = _current.set(job)
    try:
        yield
    finally:
        _current.reset(token)
