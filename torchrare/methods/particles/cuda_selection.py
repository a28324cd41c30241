"""Selection on a GPU: the rule and the draws of `system.select`, with a thread for each particle.

Three kernels do the work on single particles, and torch takes the running sums between them.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchrare.compiler import ptx, trace
from torchrare.compiler.emitter import Program, emit
from torchrare.compiler.routine import F64, I8, I32, I64, Array, Register
from torchrare.compiler.thread_routine import ThreadRoutine
from torchrare.engine.base import Engine
from torchrare.engine.cuda import CudaEngine
from torchrare.engine.cuda.driver import Gpu, Loaded
from torchrare.errors import Unfusable
from torchrare.methods.particles import resampling
from torchrare.methods.particles.generation import Generation

_CONFIRMED: set[tuple[str, Gpu]] = set()


class CudaSelection:
    """Raises unless its kernels load, and agree on this device with the selection `reference`."""

    def __init__(self, engine: Engine, scheme: str, reference: Callable[..., None]) -> None:
        assert isinstance(engine, CudaEngine)
        self._gpu = engine.gpu
        if (scheme, engine.gpu) not in _CONFIRMED:
            outcomes = []
            for select in (self.select, reference):
                select(trial := _trial(engine.device), scheme, math.inf)
                outcomes.append((trial.replicas.state, trial.selected, trial.log_norm))
            if not all(map(torch.allclose, *outcomes)):
                raise Unfusable("a disagreement between the compiled selection and eager torch")
            _CONFIRMED.add((scheme, engine.gpu))

    def select(self, generation: Generation, scheme: str, threshold: float) -> None:
        """See `system.select`. The host does not wait."""
        replicas, runs, size = generation.replicas, len(generation.key), generation.size
        weigh, measure, choose = _kernels(scheme, self._gpu)
        logs = (replicas.tally[:, 0] - generation.selected).view(runs, size)
        names = ("size", "step", "selected", "log_norm", "selections", "discarded", "fault", "key")
        shared: dict[str, Any] = {name: getattr(generation, name) for name in names}
        shared |= {
            "runs": runs,
            "logs": logs,
            "largest": logs.amax(1),
            "threshold": float(threshold),
        }
        shared |= {"worst": replicas.status.view(runs, size).amax(1), "tally": replicas.tally}
        shared |= {"tallies": replicas.tally.shape[1], "ticks": resampling.ticks_per_child(size)}
        threads = runs * (size + 1)  # The spacings of n points are n + 1.
        shared["reals"] = reals = logs.new_empty((3, runs, size + 1))
        weigh.launch(threads, shared)
        shared["sums"] = reals.cumsum(2)
        shared["lengths"] = lengths = logs.new_empty((2, runs, size + 1), dtype=torch.int64)
        measure.launch(threads, shared)
        shared["ends"] = lengths.cumsum(2)
        shared["parents"] = parents = lengths.new_empty(runs * size)
        choose.launch(threads, shared)
        for name, column in generation.inherited().items():
            setattr(replicas, name, column.index_select(0, parents))


def _trial(device: torch.device) -> Generation:
    """Two runs of particles with uneven weights."""
    rows = torch.arange(18, dtype=torch.int32, device=device)
    keys = torch.stack([rows, rows], 1)
    trial = Generation.of(rows.double(), 1, range(2), keys[:2], keys[:9], thin=None)
    trial.replicas.tally[:, 0] = rows.double().sin()
    return trial


class _Stages:
    """`reals` has weights, their squares and draws; `lengths` has ticks and certain children."""

    def __init__(self, scheme: str) -> None:
        self.r = r = ThreadRoutine()
        self.scheme, self.size = scheme, r.argument("size")
        self.run, self.i = r.thread() // (self.size + 1), r.thread() % (self.size + 1)
        self.row = self.run * self.size + self.i
        self.program: Program | None = None

    def table(self, name: str, part: int, element: Any = F64) -> Array:
        """One part of a table, for this thread's run."""
        first = (self.r.argument("runs") * part + self.run) * (self.size + 1)
        return Array(self.r.argument(name) + first * 8, element)

    def weigh(self) -> None:
        r, run, i = self.r, self.run, self.i
        log, largest = r.array("logs", F64)[self.row - (i == self.size).integer()], self._largest()
        key = r.array("key", I32)
        integers = [key[run * 2], key[run * 2 + 1], r.argument("step"), i >> 1]
        weight, even, odd = self._evaluate(partial(_weigh, self.scheme), log - largest, integers)
        weight = r.where(i < self.size, r.where(self._is_sound(), weight, 1.0), 0.0)
        self.table("reals", 0)[i], self.table("reals", 1)[i] = weight, weight * weight
        self.table("reals", 2)[i] = r.where((i & 1) == 0, even, odd)
        with r.when(log == -math.inf):
            r.array("discarded", I8)[run] = 1
        fault = r.array("fault", I32)
        with r.when((i == 0) & ~(largest < math.inf) & (fault[run] == 0)):
            fault[run] = r.argument("step")

    def measure(self) -> None:
        expected = self.table("reals", 0)[self.i] * (self.size.real() / self._total(0))
        whole = expected.integer() * int(self.scheme == "residual")
        ticks = (expected - whole.real()) * self.r.argument("ticks").real()
        self.table("lengths", 0, I64)[self.i] = ticks.integer()
        self.table("lengths", 1, I64)[self.i] = whole

    def choose(self) -> None:
        r, run, size, total = self.r, self.run, self.size, self._total(0)
        limit = r.real_argument("threshold") * size.real() * self._total(1)
        is_due = self._is_sound() & (total * total < limit)
        with r.when(self.i < size):
            r.array("parents", I64)[self.row] = self.row
            with r.when(is_due):
                parent = r.array("parents", I64)[self.row] = run * size + self._parent()
                tally = r.array("tally", F64)[parent * r.argument("tallies")]
                r.array("selected", F64)[self.row] = tally
        with r.when(is_due & (self.i == size)):
            (log_mean,) = self._evaluate(lambda x, _: (x.log(),), total / size.real(), [size])
            log_norm, selections = r.array("log_norm", F64), r.array("selections", I64)
            log_norm[run] = log_norm[run] + (self._largest() + log_mean)
            selections[run] = selections[run] + 1

    def _parent(self) -> Register:
        r, i, size = self.r, self.i, self.size
        ends, wholes = (self.table("ends", part, I64) for part in range(2))
        certain, parent = wholes[size], r.variable(0)
        with r.when(i < certain):
            parent.set(r.first_where(size, lambda k: wholes[k] > i))
        with r.when(i >= certain):
            if self.scheme in resampling.EVENLY_SPACED:
                offset = self.table("reals", 2)[0 if self.scheme == "systematic" else i]
                point, span = i.real() + offset, size.real()
            else:
                point, span = (self.table("sums", 2)[k - certain] for k in (i, size))
            tick = r.minimum((point * (ends[size].real() / span)).integer(), ends[size] - 1)
            parent.set(r.first_where(size, lambda k: ends[k] > tick))
        return parent.now()

    def _total(self, part: int) -> Register:
        return self.table("sums", part)[self.size]

    def _largest(self) -> Register:
        return self.r.array("largest", F64)[self.run]

    def _is_sound(self) -> Register:
        is_finite = (self._largest() < math.inf) & (self._largest() > -math.inf)
        return is_finite & (self.r.array("worst", I8)[self.run] == 0)

    def _evaluate(
        self, function: Callable[..., Any], real: Register, integers: list[Register]
    ) -> list[Register]:
        """The float64 results of torch code, compiled into this kernel."""
        examples = (
            torch.ones(1, dtype=torch.float64, device="cpu"),
            torch.ones((1, len(integers)), dtype=torch.int32, device="cpu"),
        )
        self.program = program = emit(trace(function, *examples), 0, ptx.gpu())
        frame = self.r.stack(program.frame_bytes)
        Array(frame + program.input_offsets[0], F64)[0] = real
        for k, integer in enumerate(integers):
            Array(frame + program.input_offsets[1], I32)[k] = integer
        self.r.run_body(frame, frame)
        return [Array(frame + offset, F64)[0] for offset in program.output_offsets]


def _weigh(scheme: str, log: Tensor, integers: Tensor) -> tuple[Tensor, ...]:
    draws = resampling.draw(integers[:, :2], integers[:, 2], integers[:, 3], scheme)
    return log.exp(), *draws.unbind(1)


def sources(scheme: str) -> list[ptx.Source]:
    found = []
    for stage in (_Stages.weigh, _Stages.measure, _Stages.choose):
        stages = _Stages(scheme)
        with stages.r.when(stages.run < stages.r.argument("runs")):
            stage(stages)
        found.append(ptx.source_of(stages.r, stages.program))
    return found


@cache
def _kernels(scheme: str, gpu: Gpu) -> list[Loaded]:
    return [Loaded(source, gpu) for source in sources(scheme)]
