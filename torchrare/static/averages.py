"""The sampling loop behind Monte Carlo and importance sampling: average terms over a design."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate
from torchrare.static.context import Context
from torchrare.static.designs import DESIGNS, REPLICATED, normal_chunks
from torchrare.static.functions import Function
from torchrare.static.marginals import to_device, to_host
from torchrare.static.moments import Extremes, Moments

SAMPLES, _RUNS, _PILOT, _MOST_SAMPLES = 100_000, 32, 2048, 10**8
Report = Callable[[str, float], None]


@dataclass(frozen=True)
class Budget:
    """How to sample, as the user asked."""

    design: str
    samples: int | None
    runs: int
    rel_error: float | None

    @staticmethod
    def checked(design: Any, samples: Any, runs: Any, rel_error: Any) -> "Budget":
        check.choice("design", design, DESIGNS)
        if runs is not None and design not in REPLICATED:
            raise TorchrareError(
                f"runs is for the designs {', '.join(REPLICATED)}. With design={design!r} the "
                "error bar comes from the samples themselves: set samples instead."
            )
        return Budget(
            design,
            None if samples is None else check.count("samples", samples, 2),
            check.count("runs", _RUNS if runs is None else runs) if design in REPLICATED else 1,
            None if rel_error is None else check.positive("rel_error", rel_error),
        )

    def per_run(self, samples: int) -> int:
        """`samples` shared among the runs, and rounded up to what the design needs."""
        size = math.ceil(samples / self.runs)
        if self.design == "sobol":
            return 2 ** (size - 1).bit_length()
        return size + size % 2 if self.design == "antithetic" else size


class Controls:
    """Control variates: functions of x with known means, and their coefficients if given."""

    def __init__(self, control: Any, mean: Any, coefficient: Any, numpy: bool | None) -> None:
        if (control is None) != (mean is None) or (control is None and coefficient is not None):
            raise TorchrareError(
                "control and control_mean go together. If the control's mean is unknown, use "
                "multilevel, which estimates it."
            )
        listed = [] if control is None else control if isinstance(control, Sequence) else [control]
        self.functions = [Function("control", fn, numpy or None) for fn in listed]
        self.means = self._one_each("control_mean", [] if mean is None else mean)
        self.given = None if coefficient is None else self._one_each("coefficient", coefficient)

    def _one_each(self, name: str, value: Any) -> np.ndarray:
        numbers = to_host(check.numbers_tensor(name, value).double()).ravel()
        if len(numbers) != len(self.functions):
            raise TorchrareError(
                f"{name} needs one number for each of the {len(self.functions)} controls, but it "
                f"has {len(numbers)}."
            )
        return numbers

    def values(self, x: Tensor) -> list[Tensor]:
        return [function(x) for function in self.functions]

    def linearise(self, moments: Moments) -> "Linear":
        """mean(f) − b · (mean(controls) − their known means)."""
        fit = self.given is None and bool(self.functions)
        slope = moments.regression() if fit else np.empty(0) if self.given is None else self.given
        mean = moments.mean
        value = float(mean[0] - slope @ (mean[1:] - self.means))
        return Linear(value, np.append(1, -slope), len(slope) if fit else 0)


@dataclass(frozen=True)
class Linear:
    """An estimator near the observed means: its value and gradient, and what it fitted."""

    value: float
    gradient: np.ndarray
    fitted: int = 0


@dataclass
class Average:
    """Independent rows of terms, and the estimator that `linearise` makes of their means."""

    linearise: Callable[[Moments], Linear]
    moments: Moments = field(default_factory=Moments)
    extremes: Extremes = field(default_factory=Extremes)
    run_means: list[np.ndarray] = field(default_factory=list)
    running: list[tuple[float, float, float]] = field(default_factory=list)
    samples: int = 0

    def add(self, rows: np.ndarray, samples_per_row: int) -> None:
        """Take in rows, noting the running estimate whenever their number has grown by 30%."""
        while len(rows):
            noted = round(self.running[-1][0] / samples_per_row) if self.running else 0
            due = max(2 if samples_per_row > 2 else 32, math.ceil(1.3 * noted))
            head, rows = np.split(rows, [due - self.moments.size])
            self.moments.add(head)
            self.samples += len(head) * samples_per_row
            if self.moments.size == due:
                self.running.append(self._point())

    def _point(self) -> tuple[float, float, float]:
        linear = self.linearise(self.moments)
        return self.samples, linear.value, self.moments.error(linear.gradient, linear.fitted)[0]

    def estimate(self) -> Estimate:
        linear, cpu = self.linearise(self.moments), torch.device("cpu")
        std_error, law = self.moments.error(linear.gradient, linear.fitted)
        points = [point for point in self.running if point[0] < self.samples] + [self._point()]
        names = ("running_size", "running_value", "running_error")
        arrays = dict(zip(names, to_device(np.array(points).T, cpu).unbind(), strict=True))
        offsets = [(mean - self.moments.mean) @ linear.gradient for mean in self.run_means]
        return Estimate(
            method="",
            value=linear.value,
            std_error=std_error,
            error_law=law,
            per_run=to_device(linear.value + np.array(offsets), cpu),
            arrays={name: array.clone() for name, array in arrays.items()},
            diagnostics={"variance": std_error * std_error * self.samples},
        )


@dataclass(frozen=True)
class Averager:
    """Averages `terms`, a map from standard normals, (n, dim), to columns, (n, k)."""

    context: Context
    terms: Callable[[Tensor], Tensor]
    dim: int
    linearise: Callable[[Moments], Linear]
    budget: Budget
    report: Report

    def size(self) -> int:
        """The number of samples. For a target error it comes from a pilot, which is discarded.

        Stopping on the estimate's own running error would bias it.
        """
        target, most = self.budget.rel_error, self.budget.samples or _MOST_SAMPLES
        if target is None:
            return self.budget.samples or SAMPLES
        size = min(most, max(_PILOT, 256 * self.budget.runs))
        while True:
            pilot = self.average(size, f"pilot {size}")
            result = pilot.estimate()
            if result.rel_error < 0.2 and pilot.extremes.effective_size >= 25:
                # The margin covers the pilot's own noise, which is larger from a few runs.
                margin = 2 if self.budget.design in REPLICATED else 1.3
                needed = margin * pilot.samples * (result.rel_error / target) ** 2
                # Better than 1/√n is likely on a low-discrepancy design: look again, nearer.
                if self.budget.design not in REPLICATED or min(most, needed) <= 16 * size:
                    return min(most, max(_PILOT, math.ceil(needed)))
            if 8 * size >= most:
                return most
            size *= 8

    def average(self, samples: int, purpose: str = "sampling") -> Average:
        design, runs, size = self.budget.design, self.budget.runs, self.budget.per_run(samples)
        average, done = Average(self.linearise), 0
        for run in range(runs):
            total: Any = 0.0
            for u in normal_chunks(self.context, design, size, self.dim, purpose, run):
                rows = to_host(self.terms(u))
                if not np.isfinite(rows).all():
                    raise TorchrareError(
                        "A weight or a control variate is not finite. Check that the controls are "
                        "finite, and that the proposal has a density wherever it samples."
                    )
                average.extremes.add(rows[:, 0])
                if design == "random":
                    average.add(rows, 1)
                elif design == "antithetic":
                    average.add(rows.reshape(2, len(rows) // 2, -1).mean(0), 2)
                else:
                    total = total + rows.sum(0) / size
                done += len(rows)
                self.report(purpose, done / (runs * size))
            if design in REPLICATED:
                average.run_means.append(total)
                average.add(total[None], size)
        return average

    def settings(self, average: Average) -> dict[str, Any]:
        budget = self.budget
        runs = {"runs": budget.runs} if budget.design in REPLICATED else {}
        return {
            "samples": average.samples,
            "design": budget.design,
            "rel_error": budget.rel_error,
        } | runs


def with_controls(result: Estimate, controls: Controls, average: Average) -> Estimate:
    """Add the coefficients that were used, and what the controls cost."""
    if not controls.functions:
        return result
    slope = to_device(-average.linearise(average.moments).gradient[1:], torch.device("cpu"))
    calls = float(sum(function.calls for function in controls.functions))
    return replace(
        result,
        arrays=result.arrays | {"coefficients": slope},
        diagnostics=result.diagnostics | {"control_calls": calls},
    )


def tail_doubts(extremes: Extremes, samples: int, terms: str, remedy: str) -> list[str]:
    """Warnings for an average that rests on its few largest terms."""
    if extremes.heavy:
        return [
            Caveat(
                "heavy-tails",
                f"The {terms} suggest an infinite variance (tail index {extremes.tail_index:.2f}, "
                f"above 0.5), so the error bar is unreliable. {remedy}",
            )
        ]
    if 0 < extremes.effective_size < min(20, samples / 10):
        return [
            Caveat(
                "few-effective-samples",
                f"The {terms} have an effective sample size of {extremes.effective_size:.1f} in "
                f"{samples:,}, so the error bar is unreliable. {remedy}",
            )
        ]
    return []


def missed_target(result: Estimate, rel_error: float | None, size: str) -> list[str]:
    """A warning if the error is clearly above the one that was asked for."""
    if rel_error is None or not result.value or not result.rel_error > 1.25 * rel_error:
        return []
    return [
        Caveat(
            "precision-missed",
            f"The relative error is {result.rel_error:.2g}, above the {rel_error:.2g} asked for: "
            f"the pilot was too hopeful, or the limit on {size} was reached. Set {size} yourself.",
        )
    ]
