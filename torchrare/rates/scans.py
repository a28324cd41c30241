"""The same estimate at several values of a parameter of the dynamics."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from torchrare import checks as check
from torchrare.engine.noise import derive_seed
from torchrare.errors import TorchrareError
from torchrare.problems import Dynamics, FinalTime, Transition, dynamics_of
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, announce

Method = Callable[..., Estimate]


@runtime_checkable
class Rebuildable(Protocol):
    """A dynamics that is no dataclass, but can be made again with other arguments."""

    def arguments(self) -> dict[str, Any]:
        """Those that it was made with."""

    def rebuilt(self, start: Any, **changes: Any) -> tuple[Dynamics, Any]:
        """The changed dynamics, and what `start` becomes under it."""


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
    a horizon or a number of steps changes with it, so that it spans the same time. A molecule's
    `dynamics.sampler()` draws its momenta at each temperature of the scan.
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
    dt = _arguments(dynamics).get("dt", dt)  # A step of a black box spans several of these.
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


def _arguments(dynamics: Any) -> dict[str, Any]:
    if isinstance(dynamics, Rebuildable):
        return dynamics.arguments()
    fields = dataclasses.fields(dynamics) if dataclasses.is_dataclass(dynamics) else ()
    return {field.name: getattr(dynamics, field.name) for field in fields if field.init}


def _changed(problem: Any, parameter: str, value: float) -> Transition | FinalTime:
    dynamics: Any = dynamics_of(problem)
    if parameter not in (known := _arguments(dynamics)):
        choice = f"Choose among {', '.join(known)}, or build" if known else "Build"
        raise TorchrareError(
            f"{type(dynamics).__name__} has no parameter {parameter!r} that can be changed from "
            f"outside. {choice} a problem for each value yourself, and call the method on each."
        )
    if isinstance(dynamics, Rebuildable):
        other, start = dynamics.rebuilt(problem.start, **{parameter: value})
    else:
        other, start = replace(dynamics, **{parameter: value}), problem.start
    changes = {"dynamics": other, "start": start}
    for name in ("horizon", "steps"):
        if getattr(problem, name, None) is not None:
            changes[name] = max(1, round(getattr(problem, name) * problem.dynamics.dt / other.dt))
    return replace(problem, **changes)
