"""Carries the runs of a `Simulation` through: in waves, on every rank, saving as it goes."""

import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torchrare.engine import memory
from torchrare.engine.rounding import RoundingWatch
from torchrare.errors import TorchrareError
from torchrare.jobs.checkpointer import Checkpointer
from torchrare.jobs.ranks import ByRank, Exchange
from torchrare.jobs.shares import Share, deal, in_order, level_out, next_wave
from torchrare.jobs.simulation import Simulation, Table
from torchrare.storage import container
from torchrare.storage.codec import pack
from torchrare.storage.differences import differences

_TALK_SECONDS = 0.05  # Between exchanges of news, while a rank has work.


class Waves:
    """One step of a job. Call `complete` on every rank."""

    def __init__(
        self,
        simulation: Simulation,
        runs: int,
        checkpointer: Checkpointer,
        key: str,
        rounding: RoundingWatch,
    ) -> None:
        self._rounding = rounding
        self._simulation, self._runs, self._checkpointer, self._key = (
            simulation,
            runs,
            checkpointer,
            key,
        )
        self._ranks, engine = checkpointer.ranks, simulation.engine
        self._place = {"the back end": engine.name, "the device": engine.device.type}
        stored = checkpointer.get(key)
        record: Any = stored.unpack() if stored else {"shares": [Share(range(runs))], "ranks": 0}
        checkpointer.refuse_if(differences(record.get("place", {}), self._place))
        shares = record["shares"]
        self._had_ended = all(share.table is not None for share in shares)
        self._largest = 0 if self._had_ended else self._largest_wave(record.get("largest"))
        checkpointer.expect(simulation.bytes_per_run * min(runs, self._largest * self._ranks.size))
        if record["ranks"] != self._ranks.size:
            shares = deal(shares, self._ranks.size)
        own = [share for share in shares if share.rank == self._ranks.rank or self._had_ended]
        self._ended = [share for share in own if share.table is not None]
        self._ended_runs = sum(len(share.runs) for share in self._ended)
        self._waiting = deque(share for share in own if share.table is None)
        self._wave, self._fraction = range(0), 0.0
        self._state: Any = None
        self._failure: Exception | None = None
        self._exchange: Exchange | None = None
        self._talked_at = 0.0

    def complete(self, report: Callable[[float], None]) -> Table:
        """The table of all runs. `report` is given the fraction done."""
        if not self._had_ended:
            with self._checkpointer.watch.deferring():
                try:
                    self._work(report)
                except Exception:
                    self._checkpointer.drop(
                        self._key
                    )  # It shares memory with a state that has moved on.
                    raise
                self._ended = self._collect(everywhere=True)
                self._checkpointer.pause()
        (whole,) = in_order(self._ended)
        assert whole.table is not None
        return whole.table

    def _work(self, report: Callable[[float], None]) -> None:
        while True:
            try:
                if self._is_busy():
                    self._advance()
            except Exception as error:
                if self._ranks.size == 1:
                    raise
                self._failure = error  # The others must hear of it before this rank leaves.
            if (rows := self._news()) is None:
                continue
            stop, due, failed, busy, queued, done = zip(*rows, strict=True)
            if any(failed):
                self._raise_failure()
            if not any(busy):
                return
            if any(stop) or any(due):
                self._checkpointer.save(lambda: self._collect(everywhere=False), int(max(stop)))
            if any(queued) and not all(busy):
                self._level_out()
            report(sum(done) / self._runs)

    def _is_busy(self) -> bool:
        return bool(self._wave or self._waiting) and self._failure is None

    def _advance(self) -> None:
        simulation = self._simulation
        if not self._wave:
            share = self._waiting.popleft()
            if share.state is not None:
                self._wave, self._state = share.runs, share.state.unpack(simulation.engine.device)
            else:
                self._wave = next_wave(share.runs, self._largest)
                if rest := share.runs[len(self._wave) :]:
                    self._waiting.appendleft(Share(rest, share.rank))
                self._state = simulation.start(self._wave)
        self._fraction = simulation.advance(self._state)
        if self._fraction >= 1:
            self._rounding.note(self._state)
            table = simulation.finish(self._state, self._wave)
            self._ended.append(Share(self._wave, self._ranks.rank, table))
            self._ended_runs += len(self._wave)
            self._wave, self._state = range(0), None

    def _news(self) -> ByRank | None:
        """How every rank stands, which all hear alike; or None while that is on its way."""
        checkpointer, busy = self._checkpointer, self._is_busy()
        done = self._ended_runs + self._fraction * len(self._wave)
        queued = any(share.state is None for share in self._waiting)
        failed = self._failure is not None
        row = [checkpointer.watch.status(), checkpointer.is_due(), failed, busy, queued, done]
        if self._ranks.size == 1:
            return [row]
        pressed = not busy or row[0]
        if self._exchange is None:
            if not pressed and time.monotonic() < self._talked_at + _TALK_SECONDS:
                return None
            self._exchange = Exchange(self._ranks, row)
        if not (pressed or self._exchange.ready()):
            return None
        rows, self._exchange, self._talked_at = self._exchange.wait(), None, time.monotonic()
        return rows

    def _level_out(self) -> None:
        """Share out afresh the runs that have not begun, since a rank has nothing to do."""
        begun = [share for share in self._waiting if share.state is not None]
        load = (1 - self._fraction) * len(self._wave) + sum(len(share.runs) for share in begun)
        own = (load, [share.runs for share in self._waiting if share.state is None])
        messages = self._ranks.gather(container.to_bytes(own), everywhere=True)
        loads, queues = zip(*map(container.from_bytes, messages), strict=True)
        shares = level_out([runs for queue in queues for runs in queue], list(loads), self._largest)
        self._waiting = deque(begun + [share for share in shares if share.rank == self._ranks.rank])

    def _collect(self, everywhere: bool) -> list[Share]:
        """Bring the ranks' shares together, and put them in the checkpointer."""
        self._ended = in_order(self._ended)
        shares = [*self._ended, *self._waiting]
        if self._wave:
            shares.append(Share(self._wave, self._ranks.rank, state=pack(self._state)))
        if self._ranks.size > 1:
            messages = self._ranks.gather(container.to_bytes(shares), everywhere=everywhere)
            shares = [share for message in messages for share in container.from_bytes(message)]
        shares = in_order(shares)
        record = {"place": self._place, "ranks": self._ranks.size, "largest": self._largest}
        packed = partial(pack, record | {"shares": shares})
        # Work in hand is written at once. The final table outlives this step, so it is copied.
        self._checkpointer.put(self._key, (lambda: packed().frozen()) if everywhere else packed)
        return shares

    def _raise_failure(self) -> None:
        own = self._failure
        kind = "" if isinstance(own, TorchrareError) else f"{type(own).__name__}: "
        messages = self._ranks.gather(f"{kind}{own}".encode() if own else b"", everywhere=True)
        rank = next(rank for rank, message in enumerate(messages) if message)
        raise own or TorchrareError(f"On rank {rank}: {messages[rank].decode()}")

    def _largest_wave(self, before: int | None) -> int:
        simulation, device = self._simulation, self._simulation.engine.device
        memory.require(
            simulation.bytes_per_run,
            device,
            f"One run of {simulation.replicas:,} replicas",
            "Use fewer replicas and more runs: runs go in waves that fit.",
        )
        memory.require(
            200 * self._runs, torch.device("cpu"), f"{self._runs:,} runs", "Use fewer runs."
        )
        sharers = self._ranks.local_size if device.type == "cpu" else 1
        fitting = memory.available(device) / sharers / simulation.bytes_per_run
        largest = min(fitting / 4, simulation.engine.batch / simulation.replicas)
        if before is not None and before <= fitting / 2:
            largest = before  # The tensor back end may round differently in other batches.
        return max(1, int(min(row[0] for row in self._ranks.exchange([largest]))))
