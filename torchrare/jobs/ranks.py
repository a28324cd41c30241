"""The processes that share a job under `torchrun`, and how they talk. Nothing is pickled."""

import atexit
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from torchrare.devices import select_own_gpu
from torchrare.errors import TorchrareError
from torchrare.launch import is_alone, is_launched

_LONGEST_SILENCE = timedelta(hours=1)  # A rank that dies is noticed at once.

ByRank = list[list[float]]  # One for each rank.


@dataclass(frozen=True, eq=False)
class Ranks:
    """Every rank must make the same calls in the same order. With one rank they cost nothing.

    Attributes:
        local_size: The number of ranks on this machine.
    """

    rank: int = 0
    size: int = 1
    local_size: int = 1
    group: Any = None

    def exchange(self, row: Sequence[float]) -> ByRank:
        """Every rank's `row`."""
        return [list(row)] if self.size == 1 else Exchange(self, row).wait()

    def gather(self, data: bytes, *, everywhere: bool) -> list[bytes]:
        """Every rank's `data`. Unless `everywhere`, ranks other than 0 get only their own."""
        parts = []
        for source, (size,) in enumerate(self.exchange([len(data)])):
            own = source == self.rank
            if not (own or everywhere or self.rank == 0):
                continue
            buffer = np.frombuffer(data, np.uint8).copy() if own else np.empty(int(size), np.uint8)
            if size and self.size > 1:
                with _talking():
                    if everywhere:
                        dist.broadcast(torch.from_numpy(buffer), source, self.group)
                    elif source and own:
                        dist.send(torch.from_numpy(buffer), 0, self.group)
                    elif source:
                        dist.recv(torch.from_numpy(buffer), source, self.group)
            parts.append(data if own else buffer.tobytes())
        return parts

    def lead(self, action: Callable[[], bytes | None]) -> bytes:
        """Run `action` on rank 0 alone. All ranks return its bytes, or raise its error."""
        if self.size == 1:
            return action() or b""
        try:
            reply = b"+" + (action() or b"") if self.rank == 0 else b""
        except TorchrareError as error:
            self.gather(b"-" + str(error).encode(), everywhere=True)
            raise
        reply = self.gather(reply, everywhere=True)[0]
        if reply.startswith(b"-"):
            raise TorchrareError(reply[1:].decode())
        return reply[1:]


class Exchange:
    """`Ranks.exchange` in the background, so that no rank stops working to wait for another."""

    def __init__(self, ranks: Ranks, row: Sequence[float]) -> None:
        self._rows = torch.zeros((ranks.size, len(row)), dtype=torch.float64, device="cpu")
        self._rows[ranks.rank] = self._rows.new_tensor(row)
        with _talking():
            self._work: Any = dist.all_reduce(self._rows, group=ranks.group, async_op=True)

    def ready(self) -> bool:
        return self._work.is_completed()

    def wait(self) -> ByRank:
        with _talking():
            self._work.wait()
        return self._rows.tolist()


def current() -> Ranks:
    """The ranks of this launch. The first call joins them, and selects this rank's GPU."""
    if is_alone():
        return Ranks()
    if not dist.is_initialized() and is_launched():
        _join()
    if not dist.is_initialized() or dist.get_world_size() == 1:
        return Ranks()
    return _ranks_of(dist.group.WORLD)


def _join() -> None:
    backend = "gloo"
    if torch.cuda.is_available():
        select_own_gpu()
        backend = "cpu:gloo,cuda:nccl" if dist.is_nccl_available() else backend
    with _talking():
        dist.init_process_group(backend, timeout=_LONGEST_SILENCE)
    atexit.register(_leave)


def _leave() -> None:
    _ranks_of.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


@cache
def _ranks_of(world: Any) -> Ranks:
    """A group of our own carries CPU tensors whatever the world's back end is."""
    with _talking():
        group = dist.new_group(backend="gloo", timeout=_LONGEST_SILENCE)
    local_size = int(os.environ.get("LOCAL_WORLD_SIZE", world.size()))
    # Without it, Lightning would take this for the only process, and launch the script again.
    os.environ.setdefault("LOCAL_RANK", str(world.rank() % local_size))
    return Ranks(world.rank(), world.size(), local_size, group)


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        # Its first sentence, without gloo's file and line.
        cause = re.split(r"\. |\n", re.sub(r"^\[.*?\] ", "", str(error).strip()))[0][:200]
        raise TorchrareError(
            f"Another rank has died or cannot be reached ({cause}). Any checkpoint is whole: run "
            "the same command again to resume, with any number of ranks."
        ) from error
