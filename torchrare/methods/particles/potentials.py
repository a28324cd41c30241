"""The process of a `FinalTime`: its dynamics, with a user's potential summed along each path."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import devices
from torchrare.engine import memory, noise
from torchrare.engine.backends import open_engine
from torchrare.engine.base import Engine
from torchrare.engine.probe import PROBE_ROWS, blaming, check_independence
from torchrare.engine.process import NEVER, Process
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.methods.reactive import Reactive
from torchrare.problems import FinalTime, StateFunction


@dataclass(frozen=True)
class PathStatistic:
    """Numbers that sum up a particle's past, such as a running maximum, for a potential to use.

    Args:
        update: `update(statistic, x)` or `update(statistic, previous, x)` returns the statistic
            after the step from `previous` to `x`. It is float64, of shape (n,) or (n, k).
        start: Its value at step 0: a number, or a function of the starting states.
    """

    update: Callable[..., Tensor]
    start: float | StateFunction = 0.0

    def __post_init__(self) -> None:
        check.function("The update of a PathStatistic", self.update)
        if not callable(self.start):
            check.real("The start of a PathStatistic", self.start)


class SelectionPotential:
    """A `log_potential` and its `statistic`, either of which may be None, tried on a few states.

    The first tally of a particle is the sum of its log potentials, and the next are its statistic.
    """

    def __init__(
        self,
        problem: FinalTime,
        log_potential: Callable[..., Tensor] | None,
        statistic: PathStatistic | None,
        device: Any,
    ) -> None:
        self._problem, self._function, self._statistic = problem, log_potential, statistic
        self.is_given = log_potential is not None
        self._arguments = _count_arguments(log_potential, statistic)
        self._updates_from_both = bool(statistic and check.required_arguments(statistic.update) > 2)
        self._shape: tuple[int, ...] = (0,)  # Of one particle's statistic.
        self._tallies = 1
        with devices.borrowed_generators([check.device(device)]):
            self.warnings = self._probe(device)

    def engine(self, reactive: Reactive, **options: Any) -> Engine:
        """An engine whose steps keep the tallies. `options` are those of `open_engine`."""
        problem, move = self._problem, self._move if self.is_given else None
        process = Process(problem.dynamics, move=move, tallies=self._tallies, max_steps=NEVER)
        engine = open_engine(reactive.watching(process), problem.start, **options)
        if engine.name == "fused" and engine.device.type == "cpu":
            # A thread works on one run at a time, so a whole wave need not fit in its cache.
            engine.batch *= 4
        return engine

    def begin(self, tally: Tensor, starts: Tensor) -> None:
        """Write the statistic of `starts` into their tallies."""
        if self._statistic is not None:
            tally[:, 1 : self._tallies] = self._first(starts).reshape(len(starts), -1)

    def _move(
        self, state: Tensor, tally: Tensor, draws: Tensor, index: Tensor
    ) -> tuple[Tensor, Tensor]:
        moved = self._problem.dynamics.step_at(state, draws, index).to(state.dtype)
        before = tally[:, 1:].reshape(state.shape[:1] + self._shape)
        after = self._update(before, state, moved)
        log_g = self._evaluate(state, moved, index + 1, before, after)
        # No selection follows the last step, so its potential need not even be defined.
        total = tally[:, 0] + torch.where(index + 1 < self._problem.steps, log_g.double(), 0)
        if self._statistic is None:
            return moved, total[:, None]
        return moved, torch.cat([total[:, None], after.reshape(state.shape[0], -1)], 1)

    def _first(self, starts: Tensor) -> Tensor:
        assert self._statistic is not None
        start = self._statistic.start
        if not callable(start):
            return starts.new_full((len(starts),), start, dtype=torch.float64)
        value = start(starts)
        shape = (len(starts), *getattr(value, "shape", ())[1:])
        return check.shaped("The start of the statistic", value, shape, "a row per state").double()

    def _update(self, before: Tensor, previous: Tensor, x: Tensor) -> Tensor:
        if self._statistic is None:
            return before
        states = (previous, x) if self._updates_from_both else (x,)
        after = self._statistic.update(before.clone(), *states)
        meaning = "values of the shape of its start"
        return check.shaped("The update of the statistic", after, before.shape, meaning).double()

    def _evaluate(
        self, previous: Tensor, x: Tensor, index: Tensor, before: Tensor, after: Tensor
    ) -> Tensor:
        assert self._function is not None
        arguments = {
            1: (x,),
            2: (previous, x),
            3: (previous, x, index),
            4: (previous, x, index, after),
            5: (previous, x, index, before, after),
        }
        return check.per_state("log_potential", self._function(*arguments[self._arguments]), x)

    def _probe(self, device: Any) -> list[str]:
        problem, plain = self._problem, Process(self._problem.dynamics)
        engine = open_engine(plain, problem.start, backend="tensor", device=device)
        previous = draw_starts(problem.start, PROBE_ROWS, 0, range(1), engine.device).contiguous()
        x, index = previous.clone(), previous.new_ones(PROBE_ROWS, dtype=torch.int64)
        if not problem.dynamics.black_box:
            key = noise.run_keys(0, range(PROBE_ROWS), engine.device)
            replicas = engine.spawn(previous, key, index)
            engine.march(replicas, 1)
            x = replicas.state
        with blaming("score", x):
            warnings = check_independence("score", lambda x: final_scores(problem, x), x)
        before = after = x
        if self._statistic is not None:
            with blaming("The statistic", x):
                before = self._first(previous)
                after = self._update(before, previous, x)
            self._shape, self._tallies = tuple(before.shape[1:]), 1 + before[0].numel()

        def potential(x: Tensor) -> Tensor:
            rows = slice(len(x))
            return self._evaluate(previous[rows], x, index[rows], before[rows], after[rows])

        if self.is_given:
            with blaming("log_potential", x):
                warnings += check_independence("log_potential", potential, x)
        return warnings


def final_scores(problem: FinalTime, states: Tensor) -> Tensor:
    """The score of each state, as a floating tensor. Large batches go in parts."""
    with blaming("score", states):
        parts = states.split(memory.rows_at_once(states[0].numel()))
        scores = torch.cat([check.per_state("score", problem.score(x), x) for x in parts])
    return scores if scores.is_floating_point() else scores.double()


def _count_arguments(log_potential: Any, statistic: Any) -> int:
    if not isinstance(statistic, PathStatistic | None):
        raise TorchrareError(
            f"statistic must be a PathStatistic, but it is a {type(statistic).__name__}. "
            "Write PathStatistic(update, start)."
        )
    count = 0
    if log_potential is not None:
        check.function("log_potential", log_potential)
        count = check.required_arguments(log_potential) or 2
    if count > 5 or (count > 3) != (statistic is not None):
        raise TorchrareError(
            "log_potential must take (x), (previous, x) or (previous, x, index). With "
            "statistic=, and only then, it must take (previous, x, index, statistic) or "
            "(previous, x, index, previous_statistic, statistic)."
        )
    return count
