"""What every path method reports of the paths that reach B: weights, observables and frames."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.engine import memory
from torchrare.engine.probe import blaming
from torchrare.engine.process import HIT, Process
from torchrare.engine.replicas import Replicas
from torchrare.errors import TorchrareError
from torchrare.jobs import Table
from torchrare.problems import Transition
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, conditional_mean, from_log_runs
from torchrare.results.paths import Paths

_SAMPLED_DURATIONS = 2**16  # Over all runs: enough for a histogram.


@dataclass(frozen=True)
class PathSum:
    """An observable that adds `term` over the steps of a path.

    `term(x)` sees the states after each step, and `term(previous, x)` both ends of the step.
    Multiply by dt for a time integral.
    """

    term: Callable[..., Tensor]

    def __post_init__(self) -> None:
        check.function("The term of a PathSum", self.term)


# A plain function is read at the last state of the path.
Observables = Mapping[str, Callable[[Tensor], Tensor] | PathSum] | None


class Reactive:
    """The requests `observables`, `keep_paths` and `thin` of one call of a path method.

    Attributes:
        thin: The spacing of stored frames, or None if paths are not kept.
    """

    def __init__(self, observables: Observables, keep_paths: bool, thin: int, runs: int) -> None:
        if not isinstance(observables, Mapping | None):
            raise TorchrareError("observables must be a dict from names to functions or PathSums.")
        self._sums: dict[str, tuple[Callable[..., Tensor], bool]] = {}
        self._at_end: dict[str, Callable[[Tensor], Tensor]] = {}
        for name, observable in (observables or {}).items():
            if name == "duration":
                raise TorchrareError("The observable 'duration' is built in. Use another name.")
            if isinstance(observable, PathSum):
                self._sums[name] = (observable.term, check.required_arguments(observable.term) > 1)
            else:
                check.function(f"The observable {name!r}", observable)
                self._at_end[name] = observable
        thin = check.step_count("thin", thin)
        self.thin = thin if keep_paths else None
        self._sampled = max(1, _SAMPLED_DURATIONS // runs)
        self._of_starts: dict[str, Tensor] = {}

    def carrying(self, name: str, values: Tensor) -> "Reactive":
        """The same, and a column `name`: the mean over hits of their starts' (runs, n) `values`."""
        other = copy.copy(self)
        other._of_starts = self._of_starts | {name: values}
        return other

    def watching(self, process: Process) -> Process:
        """`process`, with the path sums added after its own tallies."""
        if not self._sums:
            return process
        own = process.tallies

        def move(
            state: Tensor, tally: Tensor, noise: Tensor, index: Tensor
        ) -> tuple[Tensor, Tensor]:
            moved, kept = process.step(state, tally[:, :own], noise, index)
            terms = [
                check.per_state(
                    f"The observable {name!r}", term(state, moved) if both else term(moved), state
                ).double()
                for name, (term, both) in self._sums.items()
            ]
            return moved, torch.cat([kept, tally[:, own:] + torch.stack(terms, 1)], 1)

        return replace(process, move=move, tallies=own + len(self._sums))

    def check_ends(self, states: Tensor) -> dict[str, Tensor]:
        """The end-state observables at `states`. Call it on the starts, to fail before the run."""
        values = {}
        for name, function in self._at_end.items():
            label = f"The observable {name!r}"
            with blaming(label, states):
                parts = states.split(memory.rows_at_once(states.shape[1:].numel()))
                values[name] = torch.cat([check.per_state(label, function(x), x) for x in parts])
        return values

    def table(self, replicas: Replicas, log_weight: Tensor, runs: range, dt: float) -> Table:
        """Sum up the replicas that are in B. A run's estimate is the sum of their weights.

        Args:
            log_weight: float64, for every row of `replicas`.
        """
        rows = ((replicas.status == HIT) & (log_weight > -math.inf)).nonzero()[:, 0]
        hits = replicas.take(rows)
        values = {"duration": hits.clock.double() * dt}
        first_sum = hits.tally.shape[1] - len(self._sums)
        values |= dict(zip(self._sums, hits.tally[:, first_sum:].unbind(1), strict=True))
        values |= self.check_ends(hits.state) if len(rows) else dict.fromkeys(self._at_end, rows)

        # Sums are made on the CPU, where their order is fixed.
        run, logs = hits.run.cpu().long() - runs.start, log_weight[rows].cpu()
        log_value = log_sum_by_run(logs, run, len(runs))
        share = (logs - log_value[run]).exp()
        count = torch.bincount(run, minlength=len(runs))
        table = {"log_value": log_value, "hits": count}
        columns = {f"mean/{name}": value for name, value in values.items()}
        for name, of_starts in self._of_starts.items():
            columns[name] = of_starts[runs.start : runs.stop].flatten()[hits.origin.cpu()]
        for name, value in columns.items():
            weighted = share * value.to("cpu", torch.float64)
            table[name] = torch.zeros_like(log_value).index_add_(0, run, weighted)

        place = torch.arange(len(run), device="cpu") - (count.cumsum(0) - count)[run]
        # Evenly spaced hits stand for all of their run.
        sample = place % (-(-count // self._sampled)).clamp(min=1)[run] == 0
        missing = log_value - log_sum_by_run(logs[sample], run[sample], len(runs))
        table["sample/duration"] = values["duration"].cpu()[sample]
        table["sample/log_weight"] = (logs + missing[run])[sample]

        if hits.frames is not None:
            kept = hits.frames.paths(hits.frame, hits.state, hits.clock)
            for name, column in zip(("states", "steps", "lengths"), kept, strict=True):
                table[f"paths/{name}"] = column.cpu()
            table |= {"paths/log_weights": logs, "paths/runs": run + runs.start}
        return table


def transition_process(problem: Any, method: str, max_steps: int, **fields: Any) -> Process:
    """The process of a `Transition`, with further `fields` of `Process`."""
    if not isinstance(problem, Transition):
        raise TorchrareError(
            f"{method} needs a Transition as its problem, but got a {type(problem).__name__}. "
            "A FinalTime goes to ips, and a static event to torchrare.static."
        )
    return Process(
        problem.dynamics,
        problem.in_a,
        problem.in_b,
        horizon=problem.horizon,
        max_steps=check.step_count("max_steps", max_steps),
        **fields,
    )


def log_sum_by_run(logs: Tensor, run: Tensor, runs: int) -> Tensor:
    """log Σ exp(logs) within each run; -inf for a run with no entry."""
    largest = logs.new_full((runs,), -math.inf).scatter_reduce_(0, run, logs, "amax")
    total = torch.zeros_like(largest).index_add_(0, run, (logs - largest[run]).exp())
    return largest + total.log()


def summarise(table: Table, method: str, backend: str, dt: float) -> Estimate:
    """The estimate from the columns of `Reactive.table`, and a column "steps"."""
    shared: dict[str, Any] = {"method": method, "backend": backend}
    result = from_log_runs(table["log_value"], steps=int(table["steps"].sum()), **shared)
    paths = None
    if "paths/states" in table:
        names = ("states", "steps", "lengths", "log_weights", "runs")
        paths = Paths(**{name: table[f"paths/{name}"] for name in names}, dt=dt)
    if result.log_value == -math.inf:
        return replace(result, paths=paths)
    observables = {
        name: conditional_mean(table["log_value"], column, quantity=name, **shared)
        for key, column in table.items()
        if (name := key.removeprefix("mean/")) != key
    }
    arrays = {
        "durations": table["sample/duration"],
        "duration_weights": torch.softmax(table["sample/log_weight"], 0),
    }
    notes: list[str] = [
        Caveat(
            "undefined-observable",
            f"The observable {name!r} is NaN or infinite on some paths, so it has no mean.",
        )
        for name, observable in observables.items()
        if not math.isfinite(observable.value)
    ]
    return replace(result, observables=observables, arrays=arrays, paths=paths, warnings=notes)


def start_warnings(table: Table) -> list[str]:
    """Say so if no path moved at all."""
    if table["steps"].any():
        return []
    return [
        Caveat(
            "no-step-taken",
            "Every start lies in A or in B, so no step was taken: a start in A is a miss, and a "
            "start in B is a hit. For a probability, start just outside A. For the mean time from "
            "A to B and its paths, use estimate_time, transition_time or --quantity time.",
        )
    ]
