"""Compares what the methods give on a device with exact values, in bounded time."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from scipy import stats
from torch import Tensor

import torchrare
from torchrare.committor.learning.scales import first_xi
from torchrare.errors import Caveat, TorchrareError, TorchrareWarning
from torchrare.problems import Transition, dynamics_of
from torchrare.results.estimates import Estimate
from torchrare.systems import Study

AGREES, DISAGREES, UNDECIDED = "agrees", "disagrees", "undecided"
REFERENCE = "drifted-brownian"
SECONDS = 12.0  # The most for each solution and each estimate.
AIM = 0.01  # The relative error at which an estimate is good enough.
_VAGUE = 0.15  # With a larger one, agreement says little.
_SIGMAS = 5.0
_SOLVER_ERROR = 0.005  # Relative. The solver warns before its error is much larger.
_RUNS, _FEWEST_REPLICAS, _MOST_REPLICAS = 32, 64, 2**16


@dataclass(frozen=True)
class Comparison:
    """An estimate beside its exact value. `reason` says why there is no verdict, if so."""

    name: str
    method: str
    verdict: str
    reason: str | None = None
    exact: float | None = None
    value: float | None = None
    std_error: float | None = None


class _OutOfTime(BaseException):
    """Not an `Exception`, which would be blamed on the user's function."""


def compare_references(study: Study, device: torch.device, backend: str) -> Iterator[Comparison]:
    """Built-in problems of the study's kind, on which the methods are known to be right."""
    if dynamics_of(study.problem) is None:
        tail = torchrare.static.Event(lambda x: x[:, 0], [stats.norm()], above=2.0)

        def sample(replicas: int, **options: Any) -> Estimate:
            return torchrare.static.monte_carlo(tail, samples=_RUNS * replicas, **options)

        yield _compare("normal-tail", "monte_carlo", sample, stats.norm.sf(2.0), device=device)
        return
    options: dict[str, Any] = {"runs": _RUNS, "device": device, "backend": backend}
    brownian = torchrare.systems.build(REFERENCE).problem
    exact = torchrare.exact.solve(brownian).probability
    splitting = partial(torchrare.ams, brownian, lambda x: x[:, 0])
    yield _compare(REFERENCE, "ams", splitting, exact, **options)
    walk = torchrare.systems.gaussian_walk(steps=16, above=12.0)
    particles = partial(torchrare.ips, walk.problem, walk.log_potential)
    yield _compare("gaussian-walk", "ips", particles, stats.norm.sf(12 / 16**0.5), **options)


def compare_study(name: str, study: Study, device: torch.device, backend: str) -> Comparison:
    """Splitting on the study's own ξ, if the exact solver can treat it."""
    problem, undecided = study.problem, partial(Comparison, name, "ams", UNDECIDED)
    if not isinstance(problem, Transition):
        return undecided("Only a Transition has an exact solver.")
    try:
        with held_warnings() as doubts:
            exact = _solve(problem)
        xi = first_xi(problem, study.xi)
    except TorchrareError as error:
        return undecided(f"{str(error).split('. ')[0].rstrip('.')}.")  # The rest is for scripts.
    except _OutOfTime:
        return undecided(f"The exact solver needs more than {SECONDS:g} s.")
    if doubts:
        return undecided(str(doubts[0].message))
    options: dict[str, Any] = {"runs": _RUNS, "device": device, "backend": backend}
    splitting = partial(torchrare.ams, problem, xi)
    return _compare(name, "ams", splitting, exact, may_be_poor=True, **options)


@contextmanager
def held_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the library's warnings, which are about these small runs and not the user's."""
    with warnings.catch_warnings(record=True) as held:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", TorchrareWarning)
        yield held


def _solve(problem: Transition) -> float:
    stop_if_late = _timer()

    def in_b(states: Tensor) -> Tensor:  # The solver asks this for every batch of nodes.
        stop_if_late()
        return problem.in_b(states)

    return torchrare.exact.solve(replace(problem, in_b=in_b)).probability


def _timer() -> Callable[..., None]:
    end = time.perf_counter() + SECONDS

    def stop_if_late(*progress: Any) -> None:
        if time.perf_counter() > end:
            raise _OutOfTime

    return stop_if_late


def _compare(
    name: str,
    method: str,
    estimate: Callable[..., Estimate],
    exact: float,
    may_be_poor: bool = False,
    **options: Any,
) -> Comparison:
    """With `may_be_poor`, a miss of which the method itself warns is put down to the study's ξ."""
    found = Comparison(name, method, UNDECIDED, exact=float(exact))
    if (result := _best_in_time(partial(estimate, **options))) is None:
        return replace(found, reason=f"The smallest run needs more than {SECONDS:g} s.")
    found = replace(found, value=result.value, std_error=result.std_error)
    error = math.hypot(result.std_error, _SOLVER_ERROR * exact)
    doubts = [text for text in result.warnings if Caveat.of(text).code != "tensor-fallback"]
    if not abs(result.value - exact) <= _SIGMAS * error:
        if may_be_poor and doubts:
            return replace(found, reason=doubts[0])
        return replace(found, verdict=DISAGREES)
    if error > _VAGUE * exact:
        return replace(found, reason="The estimate is too noisy to tell.")
    return replace(found, verdict=AGREES)


def _best_in_time(estimate: Callable[..., Estimate]) -> Estimate | None:
    """The largest of ever larger runs that ends in time."""
    result, replicas = None, _FEWEST_REPLICAS
    end, stop_if_late = time.perf_counter() + SECONDS, _timer()
    with suppress(_OutOfTime), held_warnings():
        while replicas <= _MOST_REPLICAS:
            result = estimate(replicas=replicas, progress=stop_if_late)
            if result.rel_error <= AIM or time.perf_counter() + 2 * result.seconds > end:
                break
            replicas *= 4
    return result
