"""AMS iterations on a GPU: the rule of `ams.iterate`, and its draws, with a thread for each row."""

from functools import cache

import torch

from torchrare.compiler import ptx
from torchrare.compiler.routine import F64, I8, I32, I64, Register
from torchrare.compiler.thread_routine import ThreadRoutine
from torchrare.engine.base import Engine
from torchrare.engine.cuda import CudaEngine
from torchrare.engine.cuda.driver import Gpu, Loaded
from torchrare.engine.fused.layout import Layout
from torchrare.engine.process import RUNNING
from torchrare.methods.splitting.native_cloning import Cloning, population_arguments
from torchrare.methods.splitting.population import Population


class CudaBranching:
    """For runs of `size` replicas."""

    def __init__(self, engine: Engine, size: int) -> None:
        assert isinstance(engine, CudaEngine)
        self._mark, self._reweight, self._clone = _kernels(engine.layout, engine.gpu)
        survivors = torch.arange(size + 1, dtype=torch.float64, device=engine.device)
        self._log_shares = torch.log(survivors / size)

    def iterate(self, p: Population) -> bool:
        """Make an iteration of each run that has decided it. Return whether every run has ended."""
        rows, runs = len(p.replicas), len(p.key)
        shared = population_arguments(p) | {"log_shares": self._log_shares}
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
