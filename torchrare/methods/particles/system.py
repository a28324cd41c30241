"""Runs of particles on a `FinalTime`, with or without selection, and what they report."""

import math
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchrare.engine import noise
from torchrare.engine.base import Engine
from torchrare.engine.process import HIT
from torchrare.engine.starts import draw_starts
from torchrare.engine.swarm import Swarm
from torchrare.errors import TorchrareError
from torchrare.jobs import Table
from torchrare.methods.particles import tails
from torchrare.methods.particles.ancestry import sum_by_family
from torchrare.methods.particles.potentials import Potential, final_scores
from torchrare.methods.reactive import Reactive, summarise
from torchrare.problems import FinalTime
from torchrare.results.estimates import Estimate, from_log_runs

_SLICE_SECONDS = 0.1


@dataclass(frozen=True)
class Selection:
    """When and how particles are selected. By default, never.

    Attributes:
        steps: The increasing steps after which a run may select. A range starts at its stride.
        threshold: It does if its effective sample size is below this share of its particles.
        twist: Replaces the sum of the log potentials by a function of the step and the scores.
    """

    steps: Sequence[int] = ()
    scheme: str = "multinomial"
    threshold: float = math.inf
    twist: Callable[[int, Tensor], Tensor] | None = None


@dataclass(eq=False)
class Particles:
    """A `Simulation` of runs of `replicas` particles.

    Attributes:
        reactive: None if neither paths nor observables are wanted.
    """

    engine: Engine
    problem: FinalTime
    potential: Potential
    selection: Selection
    reactive: Reactive | None
    replicas: int
    seed: int
    _keys: tuple[range, Tensor] | None = field(default=None, init=False)
    _block: int = field(default=1, init=False)  # The steps in one call of `advance`.

    def __post_init__(self) -> None:
        self.bytes_per_run = self.replicas * (2 * self.engine.replica_bytes + 100)

    @cached_property
    def _row_key(self) -> Tensor:
        seed = noise.derive_seed(self.seed, "rows")
        rows, batch = range(self.replicas), self.engine.batch
        parts = (rows[first : first + batch] for first in rows[::batch])  # Each stays in cache.
        return torch.cat([noise.run_keys(seed, part, self.engine.device) for part in parts])

    def _run_keys(self, runs: range) -> Tensor:
        """Derived ahead for many waves at once, since a wave can be as brief as the derivation."""
        known, keys = self._keys or (range(0), None)
        if keys is None or runs.start < known.start or runs.stop > known.stop:
            known = range(runs.start, runs.stop + 1024)
            self._keys = known, keys = known, noise.run_keys(self.seed, known, self.engine.device)
        return keys[runs.start - known.start :][: len(runs)].clone()

    @contextmanager
    def _between_kernels(self) -> Iterator[None]:
        """Keep torch to one thread: its workers spin after a task, on the cores of the kernels."""
        threads = torch.get_num_threads()
        if self.engine.name != "fused" or threads == 1:
            yield
            return
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)

    def start(self, runs: range) -> Swarm:
        with self._between_kernels():
            return self._start(runs)

    def _start(self, runs: range) -> Swarm:
        engine, reactive = self.engine, self.reactive
        key = self._run_keys(runs)
        starts = draw_starts(self.problem.start, self.replicas, self.seed, runs, engine.device)
        if reactive is not None:
            reactive.check_ends(starts[:2])
        state = starts.to(engine.dtype, memory_format=torch.contiguous_format, copy=True)
        thin = None if reactive is None else reactive.thin
        swarm = Swarm.of(state, engine.process.tallies, runs, key, self._row_key, thin)
        self.potential.begin(swarm.replicas.tally, state)
        return swarm

    def advance(self, state: Swarm) -> float:
        began, last, selection = time.perf_counter(), self.problem.steps, self.selection
        end, chances = min(last, state.step + self._block), selection.steps
        regular = isinstance(chances, range) and not (selection.twist or state.replicas.frames)
        while state.step < end:
            due = chances[bisect_right(chances, state.step) : bisect_right(chances, end)]
            if regular and due and due[0] - state.step == chances[0]:
                self.engine.cycle(
                    state, len(due), chances[0], selection.scheme, selection.threshold
                )
            else:
                self.mutate(state, due[0] if due else end)
                if due:
                    self.select(state)
        if state.step == last and self.potential.is_given and last - 1 not in chances:
            self.engine.select(state, selection.scheme, 0.0)  # Only to check the last weights.
        with self._between_kernels():
            raise_fault(state)
        self._pace(began)
        return state.step / last

    def _pace(self, began: float) -> None:
        if time.perf_counter() - began < _SLICE_SECONDS / 2 and not self.problem.dynamics.black_box:
            self._block = min(2 * self._block, self.problem.steps)

    def mutate_in_slices(self, swarm: Swarm, until: int) -> None:
        """`mutate`, returning from native code often enough for Ctrl-C to be seen."""
        while swarm.step < until:
            began, end = time.perf_counter(), swarm.step + self._block
            self.mutate(swarm, min(until, end))
            if end <= until:
                self._pace(began)

    def mutate(self, swarm: Swarm, until: int) -> None:
        """Move every particle by the unbiased dynamics, up to the step `until`."""
        replicas, frames = swarm.replicas, swarm.replicas.frames
        while swarm.step < until:
            stop = min(until, (swarm.step // frames.thin + 1) * frames.thin) if frames else until
            self.engine.march(replicas, stop - swarm.step)
            swarm.step = stop
            if frames and stop % frames.thin == 0:
                if not frames.has_room(len(replicas)):
                    frames.make_room(2 * len(replicas), replicas.frame)
                frames.append(replicas.state, replicas.frame)
                new = frames.used - len(replicas), frames.used
                replicas.frame = torch.arange(*new, dtype=torch.int32, device=self.engine.device)

    def select(self, swarm: Swarm) -> None:
        """Resample the runs whose weights are uneven enough."""
        replicas, selection = swarm.replicas, self.selection
        if selection.twist is not None:
            scores = final_scores(self.problem, replicas.state)
            replicas.tally[:, 0] = selection.twist(swarm.step, scores)
        self.engine.select(swarm, selection.scheme, selection.threshold)

    def log_weights(self, swarm: Swarm, runs: range) -> Tensor:
        """The final log weights, (runs, replicas). A path with a potential of zero has none."""
        logs, totals = swarm.log_weights(), swarm.replicas.tally[:, 0].view(len(runs), -1)
        return logs.masked_fill_(totals == -math.inf, -math.inf) if swarm.discarded.any() else logs

    def finish(self, state: Swarm, runs: range) -> Table:
        with self._between_kernels():
            return self._finish(state, runs)

    def _finish(self, state: Swarm, runs: range) -> Table:
        replicas, shape = state.replicas, (len(runs), self.replicas)
        scores = checked_scores(self.problem, state).view(shape)
        hit, logs = scores >= self.problem.above, self.log_weights(state, runs)
        table = {}
        if self.reactive is not None:
            replicas.status.masked_fill_(hit.flatten(), HIT)
            table = self.reactive.table(replicas, logs.flatten(), runs, self.problem.dynamics.dt)

        # Sums are made on the host, where their order is fixed.
        log_weights, origin = logs.cpu().numpy(), replicas.origin.cpu().numpy()
        columns = sum_by_family(hit.cpu().numpy(), log_weights, origin)
        columns |= tails.sketch(scores.cpu().numpy(), log_weights, self.problem.above)
        columns["steps"] = np.full(len(runs), self.replicas * state.step)
        table |= {name: torch.from_numpy(column) for name, column in columns.items()}
        return table | {"selections": state.selections.cpu(), "discarded": state.discarded.cpu()}

    def summarise(self, table: Table, method: str) -> Estimate:
        """The estimate, with its curves, observables and paths."""
        backend, arrays = self.engine.name, tails.curves(table)
        if self.reactive is None:
            steps = int(table["steps"].sum())
            fields = {"method": method, "backend": backend, "steps": steps, "arrays": arrays}
            return from_log_runs(table["log_value"], **fields)
        result = summarise(table, method, backend, self.problem.dynamics.dt)
        observables = {name: v for name, v in result.observables.items() if name != "duration"}
        return replace(result, arrays=arrays, observables=observables)


def raise_fault(swarm: Swarm) -> None:
    """Raise if a state or a weight has failed. The host waits for the device once."""
    replicas = swarm.replicas
    if not max(torch.stack([replicas.status.max().int(), swarm.fault.max()]).tolist()):
        return
    replicas.raise_fault()
    run = int(swarm.fault.nonzero()[0])
    raise TorchrareError(
        f"The weight of a particle of run {int(replicas.run[run * swarm.size])} is NaN or "
        f"infinite by step {int(swarm.fault[run])}. Make log_potential (or score, if you gave no "
        "potential) a number wherever particles go. It may be -inf, which discards the particle."
    )


def checked_scores(problem: FinalTime, swarm: Swarm) -> Tensor:
    """The scores of all the particles. NaN is an error."""
    scores = final_scores(problem, swarm.replicas.state)
    if scores.max().isnan():
        row = int(scores.isnan().nonzero()[0])
        values = ", ".join(f"{v:.6g}" for v in swarm.replicas.state[row].flatten()[:8].tolist())
        raise TorchrareError(
            f"score is NaN at step {swarm.step}, in a state that begins [{values}]. "
            "Make it a number wherever particles go."
        )
    return scores
