"""What is kept of a checkpoint that another release wrote.

A step is known only by its place in a method, so it may mean something else in other code. The
rule is therefore to keep nothing but what is known to be safe:

- the result of a finished job, which `resumable` hands back without running the method;
- the steps that have ended, of a method whose revision in `REVISIONS` is unchanged;
- a trained committor, for a stage that learns on the same sets.
"""

import functools
import inspect
from collections.abc import Callable, Collection
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from torchrare import __version__
from torchrare.errors import TorchrareError
from torchrare.jobs.fingerprints import select_sets
from torchrare.results.estimates import Estimate, announce
from torchrare.storage.codec import Packed, pack
from torchrare.storage.traces import digest

# Raise a method's number when its steps, the columns of its tables or its random streams change.
# Methods that plan their own stages are left out, and always start again.
REVISIONS = {
    "ams": 1,
    "fixed_effort": 1,
    "fixed_splitting": 1,
    "guided": 1,
    "ips": 1,
    "monte_carlo": 1,
    "static.subset": 1,
}
# Version 1 did not record which settings were left at their defaults. These were, besides None.
_FIRST_DEFAULTS = {
    "estimate": {"rel_error": ["0.01"]},
    "learn_committor": {"hidden": ["[16, 16, 16]"], "rounds": ["20"], "tolerance": ["0.05"]},
    "transition_time": {
        "replicas": ["1000"],
        "kill": ["100"],
        "runs": ["32"],
        "rel_error": ["0", "0.02"],
        "learn": ["True", "False"],
    },
}

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_given: ContextVar[Collection[str] | None] = ContextVar("given", default=None)


class Finished(TorchrareError):
    """Carries the result of a job that another release finished, past the method's own code."""

    def __init__(self, folder: Path, result: Estimate) -> None:
        super().__init__(f"Another release finished the job in {folder}. Read it with load.")
        self.result = result


def resumable(method: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Lets a public method that takes `checkpoint=` take up the folders of other releases."""
    placed = list(inspect.signature(method).parameters)

    @functools.wraps(method)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        values = dict(zip(placed, args, strict=False)) | kwargs
        given = {name for name, value in values.items() if value is not None}
        token = _given.set(given | {"thin"} if "keep_paths" in given else given)
        try:
            return method(*args, **kwargs)
        except Finished as finished:
            result = finished.result
            if result.committor is not None:
                result = replace(result, committor=result.committor.with_code(values))
            return announce(result)
        finally:
            _given.reset(token)

    return call


def chosen_among(names: Collection[str]) -> list[str]:
    """Those of `names` that the caller of the method gave; all, if that is not known."""
    given = _given.get()
    return [name for name in names if given is None or name in given]


@functools.cache
def code_stamp() -> str:
    """Changes with any edit of the library, so that nobody need remember to change it."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return f"{__version__} {digest(*(source.read_bytes() for source in sources))}"


def as_present_version(stored: dict[str, Any]) -> dict[str, Any]:
    """The content of a checkpoint, with what version 1 lacks."""
    job = stored["job"]
    if "code" in job:
        return stored
    defaults, functions = _FIRST_DEFAULTS.get(job["method"], {}), job["provenance"]["functions"]
    chosen = {
        key.partition(".")[0]
        for key, text in (job["settings"] | functions).items()
        if text not in ("None", *defaults.get(key, ()))
    }
    sets = select_sets(job["provenance"]["problem"])
    if "core" in functions:  # Learning then saw a part of A.
        sets.pop("in_a", None)
    # The dynamics may have supplied these two.
    job = job | {"chosen": sorted(chosen - {"core", "features"}), "code": "version 1"}
    networks = {key: sets for key in stored["steps"] if key.endswith("learn_committor/1 committor")}
    return stored | {"job": job, "revision": 1, "networks": networks}


def ended_steps(steps: dict[str, Packed]) -> dict[str, Packed]:
    """`steps`, in which the runs that were in flight wait to start again from their seeds."""
    kept = dict(steps)
    for key in (key for key in steps if key.endswith(" runs")):
        record = steps[key].unpack()
        shares = [replace(share, state=None) for share in record["shares"]]
        kept[key] = pack(record | {"shares": shares, "ranks": 0})
    return kept
