"""`estimate` from scratch with its defaults, against exact answers. Each row is the worst seed."""

import time
from dataclasses import dataclass
from typing import Any

import torch

import torchrare as tr
from torchrare.exact import Solution
from torchrare.systems import Study

from ._baseline import run_c
from .common import Row

# Steps × relative variance of AMS with ξ = x. Rare runs carry it, so a short job cannot measure
# it: after 500 runs of 10,000 replicas the relative error of baseline.c is still above 20%.
_COST_WITH_X = 5e8


@dataclass(frozen=True)
class _Outcome:
    result: tr.Estimate
    cpu_seconds: float


def run(seeds: int = 10) -> list[Row]:
    return [
        *three_hole(seeds),
        *_two_percent("three-hole, β = 8.67", tr.systems.three_hole(beta=8.67, dt=0.05), seeds),
        *_two_percent("underdamped double well", tr.systems.underdamped_double_well(), seeds),
        *_two_percent("muller-brown", tr.systems.muller_brown(), seeds, coordinates=(0, 1)),
    ]


def three_hole(seeds: int) -> list[Row]:
    study = tr.systems.three_hole()
    exact = tr.exact.solve(study.problem)
    outcomes = _estimates(study, 0.01, seeds)
    errors, variances = [], []
    for seed, outcome in enumerate(outcomes):
        committor = outcome.result.committor
        splitting = tr.ams(study.problem, committor, replicas=250, runs=100, seed=seed)
        states = splitting.arrays["states"]
        states = states[~study.problem.in_b(states)]
        errors.append(float((committor.log_q(states) - exact.log_q(states)).square().mean().sqrt()))
        variances.append(splitting.diagnostics["normalised_variance"] / -splitting.log_value)
    seconds = max(outcome.result.seconds for outcome in outcomes)
    steps = max(outcome.result.steps for outcome in outcomes)
    peer = _COST_WITH_X / 0.01**2 / run_c(10_000, 1000, 2).rate
    return [
        *_accuracy("three-hole", outcomes, exact, 0.01),
        Row("three-hole: RMS error of log q", "splitting states", "exact", max(errors), 0.1, True),
        Row("three-hole: replicas × rel. variance", "AMS", "-log p", max(variances), 4, True),
        Row("three-hole: steps to 1%", f"{steps:.2g}", "5e8", steps / 5e8, 1, True),
        Row("three-hole: time to 1%", f"{seconds:.0f} s", f"C, {peer:.2g} s", peer / seconds, 2000),
    ]


def _two_percent(name: str, study: Study, seeds: int, **solver: Any) -> list[Row]:
    exact = tr.exact.solve(study.problem, **solver)
    outcomes = _estimates(study, 0.02, seeds)
    rows = _accuracy(name, outcomes, exact, 0.02)
    if name == "muller-brown":
        error = max(_reactive_error(study, outcome.result, exact) for outcome in outcomes)
        rows.append(Row(f"{name}: RMS error of q", "reactive paths", "exact", error, 0.02, True))
    return rows


def _estimates(study: Study, rel_error: float, seeds: int) -> list[_Outcome]:
    outcomes = []
    for seed in range(seeds):
        began = time.process_time()
        result = tr.estimate(study.problem, study.xi, rel_error=rel_error, seed=seed)
        outcomes.append(_Outcome(result, time.process_time() - began))
    return outcomes


def _accuracy(name: str, outcomes: list[_Outcome], exact: Solution, target: float) -> list[Row]:
    results = [outcome.result for outcome in outcomes]
    cpu_seconds = max(outcome.cpu_seconds for outcome in outcomes)
    cost = f"{cpu_seconds:.0f} CPU s, {max(result.steps for result in results):.2g} steps"
    guided = sum(result.method == "guided" for result in results)
    choices = f"{guided} guided, {sum(bool(result.warnings) for result in results)} warned"
    percent = 100 * max(result.rel_error for result in results)
    misses = [abs(result.value - exact.probability) / result.std_error for result in results]
    return [
        Row(f"{name}: relative error, %", cost, "", percent, 100 * target, True),
        Row(f"{name}: standard errors off", choices, "exact", max(misses), 3.5, True),
    ]


def _reactive_error(study: Study, result: tr.Estimate, exact: Solution) -> float:
    """The RMS error of q over the time that reactive paths spend."""
    committor = result.committor
    paths = tr.ams(study.problem, committor, replicas=64, runs=16, keep_paths=True, thin=200).paths
    assert paths is not None
    weights = torch.repeat_interleave(paths.weights, paths.lengths)
    squares = (committor.q(paths.states) - exact.committor(paths.states)) ** 2
    return float((weights @ squares / weights.sum()).sqrt())
