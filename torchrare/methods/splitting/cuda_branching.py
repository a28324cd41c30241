"""AMS iterations on a GPU: the rule of `ams.iterate`, and its draws, with a thread for each row."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor

from torchrare.compiler import ptx
from torchrare.compiler.routine import F64, I8, I32, I64, Register
from torchrare.compiler.thread_routine import ThreadRoutine
from torchrare.engine.base import Engine
from torchrare.engine.cuda import CudaEngine
from torchrare.engine.cuda.driver import Gpu, Loaded
from torchrare.engine.fused.layout import Layout
from torchrare.engine.process import MISSED, RUNNING
from torchrare.engine.replicas import Replicas
from torchrare.engine.tensor.maxima import MaximaLog
from torchrare.errors import Unfusable
from torchrare.methods.splitting.native_cloning import Cloning, population_arguments
from torchrare.methods.splitting.population import Population

_CONFIRMED: set[Loaded] = set()


class CudaBranching:
    """Raises unless its kernels load, and agree on this device with the iteration `reference`."""

    def __init__(self, engine: Engine, reference: Callable[[Population, Tensor], int]) -> None:
        assert isinstance(engine, CudaEngine)
        self._engine = engine
        self._mark, self._reweight, self._clone = _kernels(engine.layout, engine.gpu)
        if self._clone not in _CONFIRMED:
            own, other = (_trial(engine, new) for new in (engine.new_maxima, MaximaLog.of_starts))
            self.iterate(own)
            reference(other, torch.arange(len(other.key), device=engine.device))
            outcomes = [
                (p.replicas.state, p.replicas.key, p.log_weight, p.steps) for p in (own, other)
            ]
            if not all(map(torch.allclose, *outcomes)):
                raise Unfusable("a disagreement between the compiled selection and eager torch")
            _CONFIRMED.add(self._clone)

    def advance(self, p: Population, floor: Tensor) -> bool:
        """Move the paths for a moment, and `iterate`."""
        self._engine.advance_recording(p.replicas, p.maxima, floor)
        return self.iterate(p)

    def iterate(self, p: Population) -> bool:
        """Make an iteration of each run that has decided it. Return whether every run has ended."""
        rows, runs = len(p.replicas), len(p.key)
        shared = population_arguments(p) | {"log_shares": _log_shares(p.size, p.key.device)}
        # Find the level, and mark all at or below it. If one of those still runs, wait for it.
        shared["z"] = p.replicas.level.view(runs, -1).kthvalue(p.kill, dim=1).values
        shared["killed"] = killed = torch.empty_like(p.replicas.status)
        shared["waits"] = torch.zeros_like(p.done)
        self._mark.launch(rows, shared)
        shared["deaths"] = killed.view(runs, -1).cumsum(1, dtype=torch.int32)
        shared["news"] = news = p.clones.new_zeros(2)
        self._reweight.launch(runs, shared)
        self._clone.launch(rows, shared)
        ended, p.most_clones = news.tolist()
        return ended == runs


@lru_cache(16)
def _log_shares(size: int, device: torch.device) -> Tensor:
    return torch.log(torch.arange(size + 1, dtype=torch.float64, device=device) / size)


def _trial(engine: Engine, new_maxima: Callable[[Replicas], Any]) -> Population:
    """Two runs of stopped replicas, whose levels have ties."""
    rows = torch.arange(18, dtype=torch.int32, device=engine.device)
    state = rows.to(engine.dtype)[:, None].repeat(1, engine.shape.numel()).view(-1, *engine.shape)
    tally = rows.new_zeros((len(rows), engine.process.tallies), dtype=torch.float64)
    level, status = (rows * 5 % 7).to(engine.dtype), torch.full_like(rows, MISSED, dtype=torch.int8)
    key, frame = torch.stack([rows, rows], 1), torch.full_like(rows, -1)
    replicas = Replicas(state, tally, rows.clone(), level, status, key, rows // 9, rows, frame)
    return Population.of(replicas, new_maxima(replicas), key[:2].clone(), kill=3, stride=1)


class _Stages(Cloning):
    """`deaths` counts the killed rows of a run up to and with each row."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(r := ThreadRoutine(), layout)
        self.own = r.thread()
        self.z, self.killed = r.array("z", layout.real), r.array("killed", I8)
        self.waits, self.done = r.array("waits", I8), r.array("done", I8)
        self.deaths, self.clones = r.array("deaths", I32), r.array("clones", I64)

    def mark(self) -> None:
        r, row, run = self.r, self.own, self.own // self.size
        with r.when(row < r.argument("rows")):
            is_killed = self.rows.level[row] <= self.z[run]
            self.killed[row] = is_killed.integer()
            with r.when(is_killed & (self.rows.status[row] == RUNNING)):
                self.waits[run] = 1

    def reweight(self) -> None:
        r, run, news = self.r, self.own, self.r.array("news", I64)
        with r.when(run < r.argument("runs")):
            deaths = self._deaths_in(run)
            with r.when((self.waits[run] == 0) & (deaths == self.size)):
                self.done[run] = 1
            with r.when(self._goes_on(run)):
                log_weight, iterations = r.array("log_weight", F64), r.array("iterations", I64)
                log_weight[run] = log_weight[run] + r.array("log_shares", F64)[self.size - deaths]
                r.array("run_level", F64)[run] = self.z[run]
                iterations[run], self.clones[run] = iterations[run] + 1, self.clones[run] + deaths
            news.fetch_add(0, self.done[run])
            news.fetch_max(1, self.clones[run])

    def clone_killed(self) -> None:
        r, row, run = self.r, self.own, self.own // self.size
        with r.when(row < r.argument("rows")), r.when((self.killed[row] != 0) & self._goes_on(run)):
            first, deaths, before = run * self.size, self._deaths_in(run), self.rows.clock[row]
            number = self.clones[run] - deaths + self.deaths[row] - 1
            rank = self.draw_parent(run, row, number, self.size - deaths)
            parent = r.first_where(self.size, lambda k: k - self.deaths[first + k] >= rank)
            # Clones of one parent all move the head of its list to the same node.
            self.clone(first + parent, row, self.z[run])
            r.array("steps", I64).fetch_add(run, before - self.rows.clock[row])
            with r.when(number % r.argument("stride") == 0):
                self.store_milestone(run, number // r.argument("stride"), row, self.z[run])

    def _deaths_in(self, run: Register) -> Register:
        return self.deaths[(run + 1) * self.size - 1]

    def _goes_on(self, run: Register) -> Register:
        return (self.waits[run] == 0) & (self.done[run] == 0)


def sources(layout: Layout) -> list[ptx.Source]:
    found = []
    for stage in (_Stages.mark, _Stages.reweight, _Stages.clone_killed):
        stage(stages := _Stages(layout))
        assert isinstance(stages.r, ThreadRoutine)
        found.append(ptx.source_of(stages.r))
    return found


@cache
def _kernels(layout: Layout, gpu: Gpu) -> list[Loaded]:
    return [Loaded(source, gpu) for source in sources(layout)]
