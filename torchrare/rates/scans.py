"""The same estimate at several values of a parameter of the dynamics."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchrare import checks as check
from torchrare.engine.noise import derive_seed
from torchrare.errors import TorchrareError
from torchrare.problems import FinalTime, Transition, dynamics_of
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, announce

Method = Callable[..., Estimate]


def scan(
    method: Method,
    problem: Transition | FinalTime,
    parameter: str,
    values: Iterable[float],
    **arguments: Any,
) -> list[Estimate]:
    """Call `method(problem, **arguments)` at each value of a parameter of the dynamics.

    `scan(transition_time, problem, "beta", [3, 4, 5])` gives the points of an Arrhenius plot.
    The results are independent, and each has its value in `settings[parameter]`. When dt changes,
    a horizon or a number of steps changes with it, so that it spans the same time.
    """
    check.function("method", method)
    numbers = [check.real(parameter, value) for value in values]
    problems = [_changed(problem, parameter, number) for number in numbers]
    seed, folder = arguments.pop("seed", 0), arguments.pop("checkpoint", None)
    results = []
    for number, changed in zip(numbers, problems, strict=True):
        own: dict[str, Any] = {
            "seed": seed if seed is None else derive_seed(seed, parameter, number)
        }
        if folder is not None:
            own["checkpoint"] = Path(folder) / f"{parameter}={number!r}"
        result = method(changed, **arguments, **own)
        results.append(replace(result, settings=result.settings | {parameter: number}))
    return results


def time_step_error(method: Method, problem: Transition | FinalTime, **arguments: Any) -> Estimate:
    """The relative change of `method(problem, **arguments)` when dt is halved.

    Estimates are exact for the discrete chain, not for the continuous process. Their distance
    from its value is about 2 times this change if the error is of order dt, and 3.4 times if it
    is of order sqrt(dt), as it is when a start lies close to A. The two estimates are the
    observables "dt" and "dt/2", and a significant change is a warning.
    """
    dt = 1.0 if (dynamics := dynamics_of(problem)) is None else dynamics.dt
    coarse, fine = scan(method, problem, "dt", [dt, dt / 2], **arguments)
    if not (math.isfinite(coarse.log_value) and math.isfinite(fine.log_value)):
        raise TorchrareError("An estimate is 0 or infinite, so it cannot be compared. Sample more.")
    ratio = math.exp(fine.log_value - coarse.log_value)
    error = ratio * math.hypot(coarse.rel_error, fine.rel_error)
    notes: list[str] = []
    if abs(ratio - 1) > 2 * error:
        notes.append(
            Caveat(
                "time-step-matters",
                f"Halving dt changes the {coarse.quantity} by {ratio - 1:+.1%} ± {error:.1%}, "
                "which is more than the noise. Lower dt if the continuous process is what you "
                "are after.",
            )
        )
    result = Estimate(
        method=coarse.method,
        quantity="relative change",
        value=ratio - 1,
        std_error=error,
        steps=coarse.steps + fine.steps,
        seconds=coarse.seconds + fine.seconds,
        backend=coarse.backend,
        warnings=notes,
        observables={"dt": coarse, "dt/2": fine},
    )
    return announce(result)


def _changed(problem: Any, parameter: str, value: float) -> Transition | FinalTime:
    dynamics: Any = dynamics_of(problem)
    fields = dataclasses.fields(dynamics) if dataclasses.is_dataclass(dynamics) else ()
    if parameter not in [field.name for field in fields]:
        raise TorchrareError(
            f"{type(dynamics).__name__} has no parameter {parameter!r} that can be changed from "
            "outside. Build a problem for each value yourself, and call the method on each."
        )
    changes = {"dynamics": replace(dynamics, **{parameter: value})}
    for name in ("horizon", "steps"):
        if parameter == "dt" and getattr(problem, name, None) is not None:
            changes[name] = max(1, round(getattr(problem, name) * dynamics.dt / value))
    return replace(problem, **changes)
