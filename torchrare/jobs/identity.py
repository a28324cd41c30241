"""Whether a checkpoint, or another rank, has the same job."""

import os
from typing import Any

from torchrare.storage.fingerprints import differences
from torchrare.storage.structure import describe

Identity = dict[str, Any]  # "method", "seed", "settings" and "provenance".

TRUST_VARIABLE = "TORCHRARE_SAME_PROBLEM"


def identify(method: str, seed: int, settings: dict[str, Any], provenance: Any) -> Identity:
    described: dict[str, str] = {}
    for name, value in settings.items():
        described |= describe(name, value)
    return {"method": method, "seed": seed, "settings": described, "provenance": provenance}


def changes(old: Identity, new: Identity) -> list[str]:
    """What differs, in words."""
    if old["method"] != new["method"]:
        return [f"the method was {old['method']} and is now {new['method']}"]
    names = [*old["settings"], *new["settings"]]
    before, now = (
        dict.fromkeys(names, "not given") | job["settings"] | {"seed": str(job["seed"])}
        for job in (old, new)
    )
    notes = differences(before, now)
    if os.environ.get(TRUST_VARIABLE) != "1":
        before, now = (
            {"the version of torchrare": p["versions"]["torchrare"]} | p["problem"] | p["functions"]
            for p in (old["provenance"], new["provenance"])
        )
        notes += differences(before, now)
    return notes
