"""Estimates that are functions of the terms of each run, and not the mean of the runs.

A formula takes named columns with a row for each run, and the fields "method" and "backend". It
returns the value, its error and `per_run`, with any `arrays` and `observables` that follow from the
same terms. Merging joins the columns and applies it again. Results store its name in `FORMULAS`,
so a name and its columns never change.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.results.equilibrium import free_energy_difference, time_from_flux
from torchrare.results.estimates import Estimate, conditional_mean, from_log_runs
from torchrare.results.uncertainty import error_of_mean

Terms = dict[str, Tensor]

_PREFIX = "terms/"


def from_terms(formula: str, terms: Terms, *, method: str, backend: str, **fields: Any) -> Estimate:
    """The estimate that `formula` makes of `terms`, which it keeps so that it can be pooled.

    Args:
        fields: Further fields of the result. `arrays` and `observables` join the formula's own.
    """
    if formula not in FORMULAS:
        raise TorchrareError(
            f"This result is pooled by the formula {formula!r}, which is newer than this "
            "torchrare. Upgrade torchrare."
        )
    result = FORMULAS[formula](terms, method=method, backend=backend)
    kept = {_PREFIX + name: column for name, column in terms.items()}
    fields["arrays"] = fields.get("arrays", {}) | result.arrays | kept
    fields["observables"] = result.observables | fields.get("observables", {})
    return replace(result, pooling=formula, **fields)


def has_formula(result: Estimate) -> bool:
    """Whether `result` declares that it comes from `from_terms`."""
    return result.pooling not in ("runs", "populations", "hits")


def terms_of(*results: Estimate) -> Terms:
    """The columns that `from_terms` kept, with the runs of one result after those of another."""
    shapes = [
        {key: array.shape[1:] for key, array in part.arrays.items() if key.startswith(_PREFIX)}
        for part in results
    ]
    if any(shape != shapes[0] for shape in shapes):
        raise TorchrareError(
            f"These results of {results[0].method} hold terms of different shapes, so their runs "
            "cannot be pooled. Give the jobs the same settings, apart from the seed and the runs."
        )
    return {
        key.removeprefix(_PREFIX): torch.cat([part.arrays[key] for part in results])
        for key in shapes[0]
    }


def without_terms(arrays: dict[str, Tensor]) -> dict[str, Tensor]:
    """`arrays`, apart from the columns that `from_terms` kept."""
    return {key: array for key, array in arrays.items() if not key.startswith(_PREFIX)}


def mean_time(terms: Terms, **fields: Any) -> Estimate:
    """E[T] = (1/p - 1) E[T1 + T2] + E[T1 + T3], with its three terms and the rate as observables.

    Args:
        terms: For each run: "log_probability"; "loops", the number of cycles that came back to A,
            and "loop_time", their mean duration; and "reactive_time", that of the cycles to B.
    """
    logs, loops = terms["log_probability"], terms["loops"].double()
    p = from_log_runs(logs, **fields)
    if p.log_value == -math.inf:
        return Estimate(
            quantity="time", value=math.inf, std_error=math.nan, observables={"p": p}, **fields
        )
    log_loops = loops.log() if loops.any() else loops
    loop = conditional_mean(log_loops, terms["loop_time"], quantity="time", **fields)
    last = conditional_mean(logs, terms["reactive_time"], quantity="time", **fields)

    # p E[T], the mean duration of a cycle, stays finite however small p is.
    cycle = (1 - p.value) * loop.value + p.value * last.value
    share, loop_share = (len(logs) * torch.softmax(w, 0) for w in (logs, log_loops))
    influence = (  # Of each run on the logarithm of the rate.
        loop.value * (share - 1)
        - (1 - p.value) * loop_share * (terms["loop_time"] - loop.value)
        - p.value * share * (terms["reactive_time"] - last.value)
    ) / (cycle or math.nan)
    relative, law = error_of_mean(influence)
    log_time = math.log(cycle) - p.log_value if cycle else -math.inf

    def of(log_value: float, **own: Any) -> Estimate:
        value = float(logs.new_tensor(log_value).exp())
        return Estimate(
            value=value, std_error=value * relative, log_value=log_value, rel_error=relative, **own
        )

    per_run = torch.expm1(-logs) * terms["loop_time"] + terms["reactive_time"]
    rate = of(-log_time, quantity="rate", error_law=law, **fields)
    return of(
        log_time,
        quantity="time",
        per_run=per_run,
        error_law=replace(law, reciprocal=True),
        observables={"rate": rate, "p": p, "T1+T2": loop, "T1+T3": last},
        **fields,
    )


def mean_time_from_start(terms: Terms, **fields: Any) -> Estimate:
    """The first passage from the start, plus `mean_time` from A for the paths that enter it.

    The observables count that passage as one more cycle, so they keep to the same formula.

    Args:
        terms: Also, of each run's plain paths from the start: the share "start_kept" that enter A
            first; and "start_to_a" and "start_to_b", the two parts of their mean duration.
    """
    from_a = mean_time(terms, **fields)
    kept, to_a, to_b = (float(terms[f"start_{name}"].mean()) for name in ("kept", "to_a", "to_b"))
    if from_a.value == math.inf:
        return from_a
    times = terms["start_to_a"] + terms["start_to_b"]
    value = to_a + to_b + kept * from_a.value
    of_start, _ = error_of_mean(times + terms["start_kept"] * from_a.value)
    relative = math.hypot(kept * from_a.std_error, of_start) / value

    def moved(old: Estimate, new: float, share: float | None = None) -> Estimate:
        share = old.rel_error if share is None else share
        log = math.log(new) if new > 0 else -math.inf
        return replace(old, value=new, std_error=new * share, log_value=log, rel_error=share)

    rate, p, loop, last = (from_a.observables[name] for name in ("rate", "p", "T1+T2", "T1+T3"))
    observables = {
        "rate": moved(rate, 1 / value, relative),
        "p": moved(p, p.value / (p.value + kept), relative),
        "T1+T2": moved(loop, p.value * to_a / (kept or 1) + (1 - p.value) * loop.value),
        "T1+T3": moved(last, to_b + kept * last.value),
    }
    per_run = times + terms["start_kept"] * from_a.per_run
    return replace(moved(from_a, value, relative), per_run=per_run, observables=observables)


FORMULAS: dict[str, Callable[..., Estimate]] = {
    "mean_time": mean_time,
    "mean_time_from_start": mean_time_from_start,
    "reactive_flux": time_from_flux,
    "free_energy": free_energy_difference,
}
