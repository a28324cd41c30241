"""Runs a native routine on several threads at once."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchrare.compiler.routine import Native


def run_together(routine: Native, arguments: Sequence[dict[str, Tensor | int]]) -> list[int]:
    """Call `routine` once for each set of arguments, the first on the calling thread."""
    futures = []
    try:
        for own in arguments[1:]:
            futures.append(_pool(os.getpid()).submit(routine, own))
        return [routine(arguments[0]), *(future.result() for future in futures)]
    finally:
        wait(futures)  # Even after Ctrl-C, their memory and machine code must outlive them.


def aligned_bytes(size: int) -> Tensor:
    """Zeroed bytes that share no cache line with another thread's."""
    block = torch.from_numpy(np.zeros(size + 256, np.uint8))  # Pages cost nothing until written.
    return block[-block.data_ptr() % 128 :][:size]


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork. It grows on demand."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="torchrare")
