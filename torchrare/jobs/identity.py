"""Whether a checkpoint, or another rank, has the same job."""

import os
from collections.abc import Collection
from typing import Any

from torchrare.storage.differences import differences
from torchrare.storage.structure import Entries, describe

# "method", "seed", "settings" and "provenance"; "chosen", the names of the settings and functions
# that the caller gave; and "code", which tells one state of the library from another.
Identity = dict[str, Any]

TRUST_VARIABLE = "TORCHRARE_SAME_PROBLEM"
# A method that took over the command, and so the folders, of an earlier one.
_PREDECESSORS = {"estimate_time": "transition_time"}


def identify(
    method: str, seed: int, settings: dict[str, Any], provenance: Any, chosen: Collection[str]
) -> Identity:
    described: Entries = {}
    for name, value in settings.items():
        described |= describe(name, value)
    job = {"method": method, "seed": seed, "settings": described, "provenance": provenance}
    return job | {"chosen": sorted(chosen)}


def changes(old: Identity, new: Identity) -> list[str]:
    """What differs between two jobs of the same code, in words."""
    if old["method"] != new["method"]:
        return [f"the method was {old['method']} and is now {new['method']}"]
    names = [*old["settings"], *new["settings"]]
    before, now = (
        dict.fromkeys(names, "not given") | job["settings"] | {"seed": str(job["seed"])}
        for job in (old, new)
    )
    notes = differences(before, now)
    if not _is_trusted():
        before, now = (
            p["problem"] | p["functions"] for p in (old["provenance"], new["provenance"])
        )
        notes += differences(before, now)
    return notes


def changes_across_releases(old: Identity, new: Identity) -> list[str]:
    """`changes`, less what a release may alter by itself: its defaults, and how it takes a step."""
    names = {*old["chosen"], *new["chosen"]}
    if old["code"] == "version 1" and "core" not in old["provenance"]["functions"]:
        # It ran without a core, and did not record whether core=False had asked for that.
        new = new | {"settings": {k: text for k, text in new["settings"].items() if k != "core"}}
    if _PREDECESSORS.get(new["method"]) == old["method"]:
        names -= {_root(key) for key in old["settings"].keys() ^ new["settings"].keys()}
        old = old | {"method": new["method"]}

    def comparable(job: Identity) -> Identity:
        functions, settings = (
            {key: text for key, text in entries.items() if _root(key) in names}
            for entries in (job["provenance"]["functions"], job["settings"])
        )
        problem = {k: text for k, text in job["provenance"]["problem"].items() if k != "dynamics"}
        provenance = {"problem": problem, "functions": functions}
        return job | {"settings": settings, "provenance": provenance}

    return changes(comparable(old), comparable(new))


def has_same_step(old: Identity, new: Identity) -> bool:
    """Whether the dynamics is known to perform the same operations."""
    before, now = (job["provenance"]["problem"].get("dynamics") for job in (old, new))
    return before == now or _is_trusted()


def _is_trusted() -> bool:
    return os.environ.get(TRUST_VARIABLE) == "1"


def _root(key: str) -> str:
    return key.partition(".")[0]
