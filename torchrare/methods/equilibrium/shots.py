"""Paths of the true dynamics, fired from chosen states until they enter a set."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.engine.backends import open_engine
from torchrare.engine.base import Engine
from torchrare.engine.process import HIT, MISSED, Process
from torchrare.engine.replicas import Replicas
from torchrare.jobs import Table
from torchrare.methods.equilibrium.stepper import ForceKeeper
from torchrare.methods.equilibrium.walkers import WalkerContext
from torchrare.methods.equilibrium.walks import spawn_rows
from torchrare.methods.reactive import PathSum
from torchrare.problems import Dynamics

EITHER, ONLY_A, ONLY_B = 0, -1, 1  # The sets at which a shot stops.
# A number for each step, from the states before and after it, and their forces if those are kept.
Term = Callable[[Tensor, Tensor, list[Tensor]], Tensor]
_RUN_SIZE = 512
_SPARE_STEPS, _SPARE_FACTOR = 2e7, 8  # What the slowest shots may cost, beyond the first attempt.


@dataclass(frozen=True, eq=False)
class Landings:
    """Where shots ended. Tensors are on the CPU, with a row for each shot.

    Attributes:
        side: -1 in A, 1 in B, and 0 for a shot that was cut short.
        total: The sum of the `Term` of each step.
        sums: Each `PathSum` along the path, and along its reverse, (shots, 2, sums).
    """

    states: Tensor
    side: Tensor
    steps: Tensor
    total: Tensor
    sums: Tensor


class _Aimed(Dynamics):
    """Steps rows that hold a state, what a `ForceKeeper` keeps, and the sets at which to stop."""

    def __init__(self, context: WalkerContext, term: Term, sums: list[PathSum]) -> None:
        self.true, self.term, self.sums = context.dynamics, term, sums
        self.black_box, self.black_box_rows = self.true.black_box, self.true.black_box_rows
        self.sets = Process(self.true, context.problem.in_a, context.problem.in_b).sets
        self.shape = context.example.shape[1:]
        self.size, self.keeper = self.shape.numel(), ForceKeeper(self.true, self.shape[1:])

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.true.noise_shape_for(tuple(self.shape))

    def states(self, rows: Tensor) -> Tensor:
        return rows[:, : self.size].reshape(len(rows), *self.shape)

    def rows(self, states: Tensor, aim: Tensor) -> Tensor:
        kept = self.keeper.first(states)
        return torch.cat([states.reshape(len(states), self.size), kept, aim[:, None]], 1)

    def in_a(self, rows: Tensor) -> Tensor:
        return self.sets(self.states(rows))[0] & (rows[:, -1] != ONLY_B)

    def in_b(self, rows: Tensor) -> Tensor:
        return self.sets(self.states(rows))[1] & (rows[:, -1] != ONLY_A)

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        moved, kept = self.keeper.step(self.states(state), state[:, self.size : -1], noise)
        return torch.cat([moved.reshape(len(state), self.size), *kept, state[:, -1:]], 1)

    def move(self, rows: Tensor, tally: Tensor, draws: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        moved = self.step(rows, draws)
        before, after = self.states(rows), self.states(moved)
        forces = [one[:, self.size : -1] for one in (rows, moved) if self.keeper.width]
        terms = [self.term(before, after, forces)]
        if self.sums:
            terms += [_term(part, before, after) for part in self.sums]
            before, after = self.true.reverse(after), self.true.reverse(before)
            terms += [_term(part, before, after) for part in self.sums]
        return moved, tally + torch.stack(terms, 1)


def _term(part: PathSum, before: Tensor, after: Tensor) -> Tensor:
    both = check.required_arguments(part.term) > 1
    value = part.term(before, after) if both else part.term(after)
    return check.per_state("An observable", value, after).double()


@dataclass(eq=False)
class _Flights:
    """The `Simulation` of one path from each of `rows`, for at most `until` steps."""

    engine: Engine
    rows: Tensor
    until: int
    thin: int | None
    seed: int
    replicas: int = _RUN_SIZE

    def __post_init__(self) -> None:
        self.bytes_per_run = 3 * self.replicas * self.engine.replica_bytes

    def start(self, runs: range) -> Replicas:
        return spawn_rows(self.engine, self.rows, runs, self.replicas, self.seed, self.thin)

    def advance(self, state: Replicas) -> float:
        return 1 - self.engine.advance(state, until=self.until) / len(state)

    def finish(self, state: Replicas, runs: range) -> Table:
        table = {name: getattr(state, name).cpu() for name in ("state", "tally", "clock", "status")}
        if state.frames is not None:
            columns = state.frames.paths(state.frame, state.state, state.clock)
            for name, column in zip(("frames", "steps", "lengths"), columns, strict=True):
                table[name] = column.cpu()
        return table


class Shots:
    """Fires shots, and adds up `term` and the `PathSum`s among `observables` along them."""

    def __init__(
        self,
        context: WalkerContext,
        term: Term,
        observables: Mapping[str, Callable[[Tensor], Tensor] | PathSum] | None,
    ) -> None:
        self.context = context
        self.sums = {k: v for k, v in (observables or {}).items() if isinstance(v, PathSum)}
        self._aimed = _Aimed(context, term, list(self.sums.values()))

    @cached_property
    def engine(self) -> Engine:
        aimed, example = self._aimed, self.context.example
        process = Process(
            aimed,
            aimed.in_a,
            aimed.in_b,
            move=aimed.move,
            tallies=1 + 2 * len(self.sums),
            max_steps=2**31 - 2**10,
        )
        start = aimed.rows(example, example.new_zeros(1))[0]
        return open_engine(process, start, **self.context.options)

    def fire(self, states: Tensor, aim: int, until: int) -> Landings:
        """One path from each of the problem's `states`, of at most `until` steps."""
        if not len(states):
            none = torch.zeros(0, dtype=torch.int64, device="cpu")
            sums = none.double().view(0, 2, len(self.sums))
            return Landings(states.cpu(), none, none, none.double(), sums)
        return self._landings(self._fly(states, aim, until, None))

    def land(self, states: Tensor, usual: int, unfinished: float = 0.0) -> Landings:
        """Paths to either set. The slowest go on while that is affordable.

        Args:
            usual: The steps of the first attempt.
            unfinished: The share that may be cut short in any case.
        """
        most = self.context.max_steps
        total = min(usual, most)
        found = self.fire(states, EITHER, total)
        budget = _SPARE_STEPS * self.context.share**2 + _SPARE_FACTOR * int(found.steps.sum())
        while len(rows := (found.side == 0).nonzero()[:, 0]) > unfinished * len(states):
            # A few slow shots take as long as a full register of them.
            further = min(2 * total, most - total, math.floor(budget / max(len(rows), 16)))
            if further < usual or not self.context.affords(len(rows) * usual, 1.0):
                break
            more = self.fire(found.states[rows], EITHER, further)
            found.states[rows], found.side[rows] = more.states, more.side
            for name in ("steps", "total", "sums"):
                getattr(found, name)[rows] += getattr(more, name)
            total, budget = total + further, budget - max(int(more.steps.sum()), 16 * further)
        return found

    def film(
        self, states: Tensor, until: int, thin: int
    ) -> tuple[Landings, list[Tensor], list[Tensor]]:
        """`fire` at either set, with the frames of each path and the step of each frame."""
        table = self._fly(states, EITHER, until, thin)
        lengths = table["lengths"].tolist()
        frames = self._aimed.states(table["frames"]).split(lengths)
        return self._landings(table), list(frames), list(table["steps"].split(lengths))

    def _fly(self, states: Tensor, aim: int, until: int, thin: int | None) -> Table:
        self.context.reserve(len(states))
        context, engine = self.context, self.engine
        engine.refresh()
        rows = self._aimed.rows(states, states.new_full((len(states),), aim))
        flights = _Flights(engine, rows, until, thin, context.seed())
        table = context.job.run(flights, -(-len(rows) // _RUN_SIZE))
        context.steps += int(table["clock"].sum())
        return table

    def _landings(self, table: Table) -> Landings:
        status, tally = table["status"], table["tally"]
        return Landings(
            self._aimed.states(table["state"]).clone(),
            (status == HIT).long() - (status == MISSED).long(),
            table["clock"].long(),
            tally[:, 0].clone(),
            tally[:, 1:].reshape(len(tally), 2, len(self.sums)).clone(),
        )
