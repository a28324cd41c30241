"""What the benchmarks share."""

import resource
import sys
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Row:
    """One comparison, with the product and its peer measured in the same run.

    `ratio` is above 1 when torchrare is ahead, unless `at_most` makes the target a ceiling.
    """

    work: str
    product: str
    peer: str
    ratio: float
    target: float | None = None
    at_most: bool = False

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        met = self.ratio <= self.target if self.at_most else self.ratio >= self.target
        return f"{'≤' if self.at_most else '≥'} {self.target:g}: {'met' if met else 'MISSED'}"


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # There, ru_maxrss begins at the parent's.
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
