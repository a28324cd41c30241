"""The keyword arguments that the methods with dynamics share. `ams` describes them."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from torchrare import checks as check
from torchrare.engine.backends import BACKENDS, device_threads, open_engine
from torchrare.engine.base import Engine
from torchrare.engine.process import DEFAULT_MAX_STEPS, Process
from torchrare.jobs import Checkpoint, Job, open_job
from torchrare.methods.reactive import Observables, Reactive
from torchrare.progress import Progress


@dataclass(frozen=True, eq=False)
class Options:
    """One call's problem and shared keywords, and the job and engines that follow from them."""

    problem: Any
    seed: int | None
    device: Any
    backend: str
    compile: bool
    progress: Progress
    checkpoint: Checkpoint = None
    max_steps: int = DEFAULT_MAX_STEPS
    observables: Observables = None
    keep_paths: bool = False
    thin: int = 1

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Options":
        """From the `locals()` of a public method, whose signature spells the keywords out."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    @property
    def placement(self) -> dict[str, Any]:
        """The keywords that say where to run, with the start's device if none was given."""
        home = self.problem.start.device if isinstance(self.problem.start, Tensor) else None
        return {
            "device": check.device(home if self.device is None else self.device),
            "backend": check.choice("backend", self.backend, BACKENDS),
            "compile": self.compile,
        }

    def reactive(self, runs: int) -> Reactive:
        """What to report of the paths that reach B."""
        return Reactive(self.observables, self.keep_paths, self.thin, runs)

    def engine(self, process: Process) -> Engine:
        return open_engine(process, self.problem.start, **self.placement)

    def job(
        self, method: str, functions: dict[str, Any], settings: dict[str, Any]
    ) -> AbstractContextManager[Job]:
        """`open_job`, given the method's own `functions` and `settings`."""
        return open_job(
            method,
            self.problem,
            functions | {"observables": self.observables},
            settings | {"thin": self.reactive(1).thin},
            seed=self.seed,
            progress=self.progress,
            checkpoint=self.checkpoint,
        )


def to_fill(job: Job, device: Any, size: int, most: int, paths_each: int = 1) -> int:
    """`size`, or up to `most` times that if so many paths are needed to fill a GPU."""
    if not (threads := device_threads(device)):
        return size
    # Remembered, so that other ranks and a resumed job agree whatever GPUs they have.
    return job.remember("size", lambda: min(most * size, max(size, threads // paths_each)))
