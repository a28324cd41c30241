"""E[T] = (1/p - 1) E[T1 + T2] + E[T1 + T3], and its error, from the terms of each run."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrare.methods.reactive import conditional_mean
from torchrare.results.estimates import Estimate, from_log_runs
from torchrare.results.uncertainty import error_of_mean


def mean_time(terms: dict[str, Tensor], **fields: Any) -> Estimate:
    """The mean time, with its three terms and the rate as observables.

    Args:
        terms: For each run: "log_probability"; "loops", the number of cycles that came back to A,
            and "loop_time", their mean duration; and "reactive_time", that of the cycles to B.
    """
    logs, loops = terms["log_probability"], terms["loops"].double()
    shared = {"method": fields["method"], "backend": fields["backend"]}
    p = from_log_runs(logs, **shared)
    if p.log_value == -math.inf:
        return Estimate(
            quantity="time", value=math.inf, std_error=math.nan, observables={"p": p}, **fields
        )
    log_loops = loops.log() if loops.any() else loops
    loop = conditional_mean(log_loops, terms["loop_time"], quantity="time", **shared)
    last = conditional_mean(logs, terms["reactive_time"], quantity="time", **shared)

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
    rate = of(-log_time, quantity="rate", error_law=law, **shared)
    return of(
        log_time,
        quantity="time",
        per_run=per_run,
        error_law=replace(law, reciprocal=True),
        observables={"rate": rate, "p": p, "T1+T2": loop, "T1+T3": last},
        **fields,
    )
