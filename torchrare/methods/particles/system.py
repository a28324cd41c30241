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
from torchrare.engine.backends import tensor_engine_instead
from torchrare.engine.base import Engine
from torchrare.engine.process import HIT
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Table
from torchrare.methods.particles import resampling, tails
from torchrare.methods.particles.ancestry import sum_by_family
from torchrare.methods.particles.generation import Generation
from torchrare.methods.particles.potentials import SelectionPotential, final_scores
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


def select(generation: Generation, scheme: str, threshold: float) -> None:
    """Resample each run whose effective sample size is below `threshold` times its size.

    The host does not wait for the device. The native versions have the same rule and draws.
    """
    size = generation.size
    # Weigh: W is the product of the potentials since the last selection.
    logs = (generation.replicas.tally[:, 0] - generation.selected).view(-1, size)
    largest = logs.amax(1)
    sound = generation.check_weights(logs.amin(1), largest)
    weights = torch.where(sound[:, None], logs - largest[:, None], 0).exp_()
    # Decide, by the effective sample size. These sums round alike whatever the other runs are.
    total, squares = weights.cumsum(1)[:, -1], (weights**2).cumsum(1)[:, -1]
    due = sound & (total**2 < threshold * size * squares)
    if due.device.type == "cpu" and not due.numpy().any():
        return
    # Resample in proportion to W, and multiply the run's normalising constant by mean(W).
    children = weights * (size / total)[:, None]
    generation.inherit(resampling.parents(children, generation.key, generation.step, scheme), due)
    generation.log_norm += torch.where(due, largest + (total / size).log(), 0)
    generation.selections += due


@dataclass(eq=False)
class ParticleSystem:
    """A `Simulation` of runs of `replicas` particles.

    Attributes:
        reactive: None if neither paths nor observables are wanted.
    """

    engine: Engine
    problem: FinalTime
    potential: SelectionPotential
    selection: Selection
    reactive: Reactive | None
    replicas: int
    seed: int
    _keys: tuple[range, Tensor] | None = field(default=None, init=False)
    _block: int = field(default=1, init=False)  # The steps in one call of `advance`.

    def __post_init__(self) -> None:
        self.bytes_per_run = self.replicas * (2 * self.engine.replica_bytes + 100)
        self._native = None
        self._select: Callable[[Generation, str, float], None] = select
        # These modules load LLVM, so they wait until they are used.
        if self.engine.name == "fused" and self.engine.device.type == "cpu":
            from torchrare.methods.particles.native_selection import NativeSelection

            self._native = NativeSelection(self.engine)
            self._select = self._native.select
        elif self.engine.name == "fused":
            from torchrare.methods.particles.cuda_selection import CudaSelection

            try:
                self._select = CudaSelection(self.engine, self.selection.scheme, select).select
            except Exception as error:  # As for the step's own kernel.
                self.engine = tensor_engine_instead(self.engine, error)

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
        if self._native is None or threads == 1:
            yield
            return
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)

    def start(self, runs: range) -> Generation:
        with self._between_kernels():
            return self._start(runs)

    def _start(self, runs: range) -> Generation:
        engine, reactive = self.engine, self.reactive
        key = self._run_keys(runs)
        starts = draw_starts(self.problem.start, self.replicas, self.seed, runs, engine.device)
        if reactive is not None:
            reactive.check_ends(starts[:2])
        state = starts.to(engine.dtype, memory_format=torch.contiguous_format, copy=True)
        thin = None if reactive is None else reactive.thin
        generation = Generation.of(state, engine.process.tallies, runs, key, self._row_key, thin)
        self.potential.begin(generation.replicas.tally, state)
        return generation

    def advance(self, state: Generation) -> float:
        """Mutate up to the next chance of selection, select, and so on for a moment."""
        began, last, chances = time.perf_counter(), self.problem.steps, self.selection.steps
        end = min(last, state.step + self._block)
        while state.step < end:
            due = chances[bisect_right(chances, state.step) : bisect_right(chances, end)]
            if not due:
                self.mutate(state, end)
            elif not self._cycle_natively(state, due):
                self.mutate(state, due[0])
                self.select(state)
        if state.step == last and self.potential.is_given and last - 1 not in chances:
            self._select(state, self.selection.scheme, 0.0)  # Only to check the last weights.
        with self._between_kernels():
            raise_fault(state)
        self._pace(began)
        return state.step / last

    def _cycle_natively(self, state: Generation, due: Sequence[int]) -> bool:
        """Go through all the chances that are `due` in one native call, if they allow it."""
        selection, spacing = self.selection, self.selection.steps[0]
        regular = isinstance(due, range) and due[0] - state.step == spacing
        if not (self._native and regular) or selection.twist or state.replicas.frames:
            return False
        return self._native.cycle(state, len(due), spacing, selection.scheme, selection.threshold)

    def _pace(self, began: float) -> None:
        if time.perf_counter() - began < _SLICE_SECONDS / 2 and not self.problem.dynamics.black_box:
            self._block = min(2 * self._block, self.problem.steps)

    def mutate_in_slices(self, generation: Generation, until: int) -> None:
        """`mutate`, returning from native code often enough for Ctrl-C to be seen."""
        while generation.step < until:
            began, end = time.perf_counter(), generation.step + self._block
            self.mutate(generation, min(until, end))
            if end <= until:
                if self.engine.device.type != "cpu":  # Or else only the queuing would be timed.
                    raise_fault(generation)
                self._pace(began)

    def mutate(self, generation: Generation, until: int) -> None:
        """Move every particle by the unbiased dynamics, up to the step `until`."""
        replicas, frames = generation.replicas, generation.replicas.frames
        while generation.step < until:
            stop = (
                min(until, (generation.step // frames.thin + 1) * frames.thin) if frames else until
            )
            self.engine.march(replicas, stop - generation.step)
            generation.step = stop
            if frames and stop % frames.thin == 0:
                if not frames.has_room(len(replicas)):
                    frames.make_room(2 * len(replicas), replicas.frame)
                frames.append(replicas.state, replicas.frame)
                new = frames.used - len(replicas), frames.used
                replicas.frame = torch.arange(*new, dtype=torch.int32, device=self.engine.device)

    def select(self, generation: Generation) -> None:
        """Resample the runs whose weights are uneven enough."""
        replicas, selection = generation.replicas, self.selection
        if selection.twist is not None:
            scores = final_scores(self.problem, replicas.state)
            replicas.tally[:, 0] = selection.twist(generation.step, scores)
        self._select(generation, selection.scheme, selection.threshold)

    def log_weights(self, generation: Generation, runs: range) -> Tensor:
        """The final log weights, (runs, replicas). A path with a potential of zero has none."""
        logs, totals = generation.log_weights(), generation.replicas.tally[:, 0].view(len(runs), -1)
        return (
            logs.masked_fill_(totals == -math.inf, -math.inf)
            if generation.discarded.any()
            else logs
        )

    def finish(self, state: Generation, runs: range) -> Table:
        with self._between_kernels():
            return self._finish(state, runs)

    def _finish(self, state: Generation, runs: range) -> Table:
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
        columns |= tails.summarise(scores.cpu().numpy(), log_weights, self.problem.above)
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


def raise_fault(generation: Generation) -> None:
    """Raise if a state or a weight has failed. The host waits for the device once."""
    replicas = generation.replicas
    if not max(torch.stack([replicas.status.max().int(), generation.fault.max()]).tolist()):
        return
    replicas.raise_fault()
    run = int(generation.fault.nonzero()[0])
    raise TorchrareError(
        f"The weight of a particle of run {int(replicas.run[run * generation.size])} is NaN or "
        f"infinite by step {int(generation.fault[run])}. Make log_potential (or score, if you gave "
        "no potential) a number wherever particles go. It may be -inf, which discards the particle."
    )


def checked_scores(problem: FinalTime, generation: Generation) -> Tensor:
    """The scores of all the particles. NaN is an error."""
    scores = final_scores(problem, generation.replicas.state)
    if scores.max().isnan():
        row = int(scores.isnan().nonzero()[0])
        values = ", ".join(
            f"{v:.6g}" for v in generation.replicas.state[row].flatten()[:8].tolist()
        )
        raise TorchrareError(
            f"score is NaN at step {generation.step}, in a state that begins [{values}]. "
            "Make it a number wherever particles go."
        )
    return scores
