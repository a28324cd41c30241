"""What a job and its stages have done so far, and when that is saved."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchrare.errors import Interrupted, TorchrareError
from torchrare.jobs import ranks as ranks_module
from torchrare.jobs import releases
from torchrare.jobs.fingerprints import Fingerprints
from torchrare.jobs.identity import (
    TRUST_VARIABLE,
    Identity,
    changes,
    changes_across_releases,
    has_same_step,
    identify,
)
from torchrare.jobs.locks import locked
from torchrare.jobs.ranks import Ranks
from torchrare.jobs.stopping import Watch, interruption
from torchrare.results.caveats import Caveat, warn
from torchrare.results.estimates import Estimate, load, with_warnings
from torchrare.storage import container, results
from torchrare.storage.codec import Packed, pack
from torchrare.storage.differences import OtherCode, differences
from torchrare.storage.files import remove_drafts
from torchrare.storage.structure import Entries

_VERSION = 2
_INHERITED = "inherited/"  # Begins the key of a network that another release trained.
_INTERVAL_VARIABLE = "TORCHRARE_CHECKPOINT_SECONDS"
_SHORTEST_INTERVAL = 2.0
_LONGEST_INTERVAL = 1800.0  # The most work that a crash may lose, however slow the disk is.
_WORK_PER_WRITE = 50  # Work this many times as long as a write takes, so that writes cost 2%.
_BYTES_PER_SECOND = 2.5e8  # A guess, until a write has been timed.


class Checkpointer:
    """The steps of a job by key. A resumed job starts again, and finds its old steps here.

    Every rank has one, and must call the same methods in the same order. Only rank 0 writes.

    Attributes:
        folder: Where it is saved. Without one, nothing is kept.
        began: When the job would have begun, on `time.perf_counter`, had it never been stopped.
    """

    def __init__(
        self, ranks: Ranks, folder: Path | None, identity: Identity, fingerprints: Fingerprints
    ) -> None:
        self.ranks, self.folder, self.identity = ranks, folder, identity
        self.began = self._saved_at = time.perf_counter()
        # A rank that left by itself would strand the others.
        self.watch = Watch(always_defer=ranks.size > 1)
        self._fingerprints = fingerprints
        self._steps: dict[str, Packed] = {}
        self._networks: dict[str, Entries] = {}  # For a step that holds one, the sets it is for.
        self._unsaved = False
        self._seconds: float | None = None  # Of the whole job, once it has finished.
        self._chosen_interval = _chosen_interval() if folder else None
        # The quicker of the last two writes sets the interval, so that one stall delays nothing.
        self._last_write = self._usual_write = 0.0

    def get(self, key: str) -> Packed | None:
        return self._steps.get(key)

    def put(self, key: str, value: Callable[[], Packed]) -> None:
        """Record a step, and forget the steps inside it."""
        if self.folder is not None:
            outside = {k: step for k, step in self._steps.items() if not k.startswith(f"{key}/")}
            self._steps, self._unsaved = outside | {key: value()}, True

    def mark_network(self, key: str, sets: Entries) -> None:
        """Say that a step holds a network for these sets, which a later release may use."""
        self._networks[key] = sets

    def inherited_networks(self, sets: Entries) -> list[Packed]:
        """The steps in which another release trained a network for these sets."""
        return [
            self._steps[key]
            for key, known in self._networks.items()
            if key.startswith(_INHERITED) and not differences(known, sets)
        ]

    def drop(self, key: str) -> None:
        """Leave a step out of any later write."""
        self._steps.pop(key, None)

    def expect(self, size: float) -> None:
        """Put off a write of about `size` bytes until it is worth its cost."""
        self._usual_write = max(self._usual_write, size / _BYTES_PER_SECOND)
        self._last_write = max(self._last_write, self._usual_write)

    def is_due(self) -> bool:
        """Whether this rank wants the checkpoint saved."""
        interval = self._chosen_interval
        if interval is None:
            earned = _WORK_PER_WRITE * self._usual_write
            interval = min(max(earned, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)
        waited = time.perf_counter() - self._saved_at
        return self.folder is not None and self.ranks.rank == 0 and waited >= interval

    def pause(self) -> None:
        """Between two steps: save if it is time, and stop if any rank was asked to."""
        rows = self.ranks.exchange([self.watch.status(), self.is_due()])
        stop, due = (int(max(column)) for column in zip(*rows, strict=True))
        if stop or due:
            self.save(stop=stop)

    def save(self, collect: Callable[[], object] = lambda: None, stop: int = 0) -> None:
        """Save, after `collect` has put the work in hand. Then stop with status `stop`, if set."""
        if self.folder is not None:
            began = time.perf_counter()
            with self.watch.deferring():
                collect()
                self.ranks.lead(self._write)
            self._saved_at = time.perf_counter()
            took = self._saved_at - began
            self._usual_write, self._last_write = min(took, self._last_write), took
        if stop:
            raise interruption(stop, self.folder, announce=self.ranks.rank == 0)

    def finish(self, result: Estimate) -> Estimate:
        """Give `result` the time and provenance of the whole job, and store it."""
        with self.watch.deferring():
            if self._seconds is None:
                own: dict[str, Any] = {"seconds": time.perf_counter() - self.began}
                own |= {"provenance": self._fingerprints.provenance()}
                agreed = self.agreed(own) if self.ranks.size > 1 else own
                self._seconds, self.identity["provenance"] = agreed["seconds"], agreed["provenance"]
                self._unsaved = True
            assert self._seconds is not None
            provenance = result.provenance | self.identity["provenance"]
            result = replace(result, seconds=self._seconds, provenance=provenance)
            if self.folder is not None:
                self.ranks.lead(lambda: self._write_result(result))
        return result

    def agreed(self, value: Any) -> Any:
        """A copy of rank 0's `value`, on the CPU."""
        if self.ranks.size == 1:
            return pack(value).unpack()
        return container.from_bytes(self.ranks.lead(lambda: container.to_bytes(value)))

    def resume(self, any_seed: bool) -> None:
        """Take up the folder's checkpoint, if it has one and it is this job's."""
        if self.folder is None or not (data := self.ranks.lead(self._read)):
            return
        path = self.folder / results.CHECKPOINT_FILE
        stored = container.from_bytes(data, "checkpoint", _VERSION, str(path))
        stored = releases.as_present_version(stored)
        old = stored["job"]
        if any_seed:
            self.identity["seed"] = old["seed"]
        if stored["finished"]:
            self._seconds = stored["seconds"]
        if old["code"] != self.identity["code"]:
            self.refuse_if(changes_across_releases(old, self.identity))
            self._inherit(stored)
            return
        self.refuse_if(changes(old, self.identity))
        self._steps, self._networks = stored["steps"], stored["networks"]
        self.began -= stored["seconds"]
        if stored["finished"]:
            self.identity["provenance"] = old["provenance"]

    def _inherit(self, stored: dict[str, Any]) -> None:
        """Keep what `releases` allows of a checkpoint that other code wrote for this job."""
        assert self.folder is not None
        same_step = has_same_step(stored["job"], self.identity)
        if stored["finished"] and (data := self.ranks.lead(self._read_result)):
            doubt = Caveat(
                "unverified-dynamics",
                f"Another release computed the result in {self.folder}, with a step that has the "
                "same parameters but other operations. If you have edited the potential or the "
                "step since then, the result is for the old one: choose another folder.",
            )
            result = container.from_bytes(data)
            raise releases.Finished(
                self.folder, result if same_step else with_warnings(result, doubt)
            )
        self._seconds, kept = None, "any trained committor"
        if same_step and stored["revision"] == releases.REVISIONS.get(stored["job"]["method"], 0):
            self._steps, kept = releases.ended_steps(stored["steps"]), "the runs that had ended"
            self.began -= stored["seconds"]
        for number, (key, sets) in enumerate(stored["networks"].items()):
            name = f"{_INHERITED}{number}"
            self._steps[name], self._networks[name] = stored["steps"][key], sets
        warn(
            Caveat(
                "checkpoint-of-another-release",
                f"Another release of torchrare wrote the checkpoint in {self.folder}. The job "
                f"keeps {kept}, and starts the rest again from its seed.",
            )
        )

    def _read_result(self) -> bytes | None:
        assert self.folder is not None
        exists = (self.folder / results.RESULT_FILE).exists()
        return container.to_bytes(load(self.folder)) if exists else None

    def refuse_if(self, notes: list[str]) -> None:
        """Refuse to resume if there are `notes` of what has changed."""
        if not notes:
            return
        held = "the checkpoint" if self._seconds is None else "the result"
        advice = (
            f" If the edit cannot change any number, set {TRUST_VARIABLE}=1."
            if any(isinstance(note, OtherCode) for note in notes)
            else ""
        )
        raise TorchrareError(
            f"{self.folder} holds {held} of a different job: {'; '.join(notes)}. Nothing in it was "
            f"changed. Go back to that job's arguments, or choose another folder.{advice}"
        )

    def _read(self) -> bytes | None:
        assert self.folder is not None
        checkpoint, result = (
            self.folder / results.CHECKPOINT_FILE,
            self.folder / results.RESULT_FILE,
        )
        remove_drafts(checkpoint)
        remove_drafts(result)
        if checkpoint.exists():
            # An empty file is a damaged checkpoint, not a missing one.
            return container.read_bytes(checkpoint) or b"\0"
        if result.exists():
            raise TorchrareError(
                f"{self.folder} holds a result already, which is never overwritten. Read it with "
                "torchrare.load, or choose another folder."
            )
        return None

    def _write(self) -> None:
        if self.folder is None or not self._unsaved:
            return
        finished = self._seconds is not None
        if not finished:
            self.identity["provenance"] = self._fingerprints.provenance()
        content = {
            "job": self.identity,
            "finished": finished,
            "seconds": self._seconds if finished else time.perf_counter() - self.began,
            "steps": self._steps,
            "revision": releases.REVISIONS.get(self.identity["method"]),
            "networks": {key: sets for key, sets in self._networks.items() if key in self._steps},
        }
        path = self.folder / results.CHECKPOINT_FILE
        container.write(path, "checkpoint", _VERSION, content, overwrite=True)
        self._unsaved = False

    def _write_result(self, result: Estimate) -> None:
        assert self.folder is not None
        first_time = self._unsaved
        self._write()
        if first_time or not (self.folder / results.RESULT_FILE).exists():
            results.save(result, self.folder)

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Turn signals into `Interrupted`, and save what is unsaved as the job ends."""
        with self.watch.handling_signals():
            try:
                yield
                with self.watch.deferring():
                    stop = max(row[0] for row in self.ranks.exchange([self.watch.signalled]))
                    self.save(stop=int(stop))
            except (Interrupted, Exception):
                raise
            except BaseException:  # `Signalled`, or what a library such as Lightning made of it.
                if not self.watch.signalled:
                    raise
                if self.ranks.rank == 0:
                    self._write()
                raise interruption(
                    self.watch.signalled, self.folder, self.ranks.rank == 0
                ) from None


@contextmanager
def open_checkpointer(
    method: str,
    problem: Any,
    functions: dict[str, Any],
    settings: dict[str, Any],
    *,
    seed: int,
    any_seed: bool,
    checkpoint: str | os.PathLike[str] | None,
) -> Iterator[Checkpointer]:
    """That of an outermost job. With `any_seed`, rank 0's or the checkpoint's seed wins."""
    ranks = ranks_module.current()
    with ExitStack() as stack:
        folder = None if checkpoint is None else stack.enter_context(locked(checkpoint))
        fingerprints = Fingerprints(problem, functions)
        chosen = releases.chosen_among([*settings, *functions])
        identity = identify(method, seed, settings, fingerprints.provenance(settled=False), chosen)
        if folder is not None or ranks.size > 1:
            identity["code"] = releases.code_stamp()
        checkpointer = Checkpointer(ranks, folder, identity, fingerprints)
        if ranks.size > 1:
            _match_ranks(checkpointer, any_seed)
        checkpointer.resume(any_seed)
        if folder is not None:
            stack.enter_context(checkpointer.guarding())
        yield checkpointer


def _match_ranks(checkpointer: Checkpointer, any_seed: bool) -> None:
    messages = checkpointer.ranks.gather(container.to_bytes(checkpointer.identity), everywhere=True)
    first, *others = map(container.from_bytes, messages)
    for rank, other in enumerate(others, 1):
        if other["code"] != first["code"]:
            raise TorchrareError(
                f"Ranks 0 and {rank} run different code of torchrare. Install the same everywhere."
            )
        if notes := changes(first, other | ({"seed": first["seed"]} if any_seed else {})):
            raise TorchrareError(
                f"The ranks share one job, but from rank 0 to rank {rank}, {'; '.join(notes)}. "
                "Give them the same arguments, and seed networks before building them. For a job "
                "on each rank, call the method inside `with torchrare.single_rank():`."
            )
    checkpointer.identity["seed"] = first["seed"]


def _chosen_interval() -> float | None:
    text = os.environ.get(_INTERVAL_VARIABLE)
    try:
        return float(text) if text else None
    except ValueError:
        raise TorchrareError(
            f"{_INTERVAL_VARIABLE} must be a number of seconds, but it is {text!r}."
        ) from None
