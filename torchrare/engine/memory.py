"""How much memory there is, so that a job that cannot fit fails before it starts."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrare.errors import TorchrareError

NEGLIGIBLE = 2**26  # Bytes that are not worth asking the system about.


def available(device: torch.device) -> float:
    """The bytes that can still be allocated on `device`; infinite if that cannot be known."""
    if hasattr(gpu := torch.get_device_module(device), "mem_get_info"):
        cached = gpu.memory_reserved(device) - gpu.memory_allocated(device)
        return gpu.mem_get_info(device)[0] + cached
    try:
        line = Path("/proc/meminfo").read_text().partition("MemAvailable:")[2]
        free = int(line.split()[0]) * 1024
    except (OSError, IndexError):
        try:
            return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        except (AttributeError, OSError, ValueError):
            return float("inf")
    try:  # A container's limit.
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def require(size: float, device: torch.device, what: str, remedy: str) -> None:
    """Refuse to allocate `size` bytes for `what` if they are not there."""
    if size > NEGLIGIBLE and size > (free := available(device)):
        raise TorchrareError(
            f"{what} would need {size / 1e9:,.1f} GB of memory on {device}, but "
            f"{free / 1e9:,.1f} GB is free. {remedy}"
        )


class Guard(TorchFunctionMode):
    """Stops code whose tensors are about to exhaust the memory, before the system kills it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.numel() > 2**24 and result.is_contiguous():
            # The next operation makes another such tensor, and the backward pass a few more.
            require(
                4 * result.nbytes,
                result.device,
                f"Going on from a tensor of shape {tuple(result.shape)} in your functions",
                "For pairs of particles, torchrare.pair_sum needs no such matrix.",
            )
        return result


def rows_at_once(width: int) -> int:
    """How many states of `width` numbers to give a user's function, which may make all pairs."""
    return max(1, min(2**20 // width, 2**27 // width**2))


def row_bytes(column: Tensor) -> int:
    """The size of one row of `column`."""
    return column.shape[1:].numel() * column.element_size()


def resized(column: Tensor, rows: int, used: int) -> Tensor:
    """A new column of `rows` rows that begins with the first `used` of `column`."""
    larger = column.new_empty((rows, *column.shape[1:]))
    larger[:used] = column[:used]
    return larger
