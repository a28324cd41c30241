"""Which process of a distributed launch this is, found without waiting for the others."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch.distributed as dist

_alone: ContextVar[bool] = ContextVar("alone", default=False)


def own_rank() -> int:
    """The rank of this process: 0 without a launch, and inside `single_rank`."""
    if is_alone():
        return 0
    if dist.is_initialized():
        return dist.get_rank()
    return int(os.environ["RANK"]) if is_launched() else 0


@contextmanager
def single_rank() -> Iterator[None]:
    """Inside this block, methods ignore the other ranks: each process has a job of its own."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def is_launched() -> bool:
    """Whether the environment is that of one rank among several."""
    named = all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))
    return named and int(os.environ["WORLD_SIZE"]) > 1


def is_alone() -> bool:
    """Whether this process must ignore any other ranks."""
    return _alone.get() or not dist.is_available()
