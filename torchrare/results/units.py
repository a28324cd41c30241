"""Figures as a person reads them."""

import math
from typing import TextIO

_SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0}
_PLAIN = {"±": "+/-", "µ": "u"}

# The power of time in each quantity that has a unit.
TIME_POWERS = {"time": 1, "duration": 1, "rate": -1, "flux": -1}


def readable(value: float, unit: str, power: int = 1) -> tuple[float, str]:
    """A factor that brings `value`, in unit ** power, between 1 and 1000, and the unit after it.

    A unit that is not one of fs to s stays as it is.
    """
    factor, own = 1.0, _SECONDS.get("µs" if unit == "us" else unit)
    if own is not None and 0 < abs(value) < math.inf:
        factors = sorted(((own / size) ** power, name) for name, size in _SECONDS.items())
        factor, unit = next((pair for pair in factors if abs(value) * pair[0] >= 1), factors[-1])
    return factor, unit if power > 0 else f"/{unit}"


def legible(text: str, stream: TextIO | None) -> str:
    """`text`, with plain spellings of the signs that the encoding of `stream` lacks."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    for sign, plain in _PLAIN.items():
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, plain)
    return text
