"""What comes back: one result type for every method."""

import html
import math
import os
import sys
from collections.abc import Container
from dataclasses import dataclass, field, replace
from dataclasses import fields as fields_of
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.results.caveats import Caveat, warn
from torchrare.results.paths import Paths
from torchrare.results.uncertainty import ErrorLaw, error_of_mean
from torchrare.results.units import TIME_POWERS, legible, readable
from torchrare.storage import results as result_files
from torchrare.storage.codec import stored_as


def _no_runs() -> Tensor:
    return torch.empty(0, dtype=torch.float64, device="cpu")


@stored_as("Estimate")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """An estimate, its error, its cost and how far to trust it. All tensors are on the CPU.

    Attributes:
        method: The name of the method.
        quantity: What `value` is: "probability", "time", "expectation", or an observable's name.
        value: The estimate.
        std_error: Its standard error. NaN means that the method has no error control.
        log_value, rel_error: log(value) and std_error / |value|. They survive below 1e-300.
        per_run, log_per_run: The estimate of each independent run, float64, and its logarithm.
        steps: The cost: steps of the dynamics that the algorithm needed, or calls to a static f.
        seconds: The wall time.
        backend: "fused" or "tensor".
        warnings: Why the result should be read with care. Each is also issued as a warning, and
            is a string with a stable `code`. `warning_codes` lists those.
        settings: The arguments of the method, including the seed.
        diagnostics: Named numbers that describe the quality of the result.
        arrays: Named tensors, such as curves and samples. Each method lists its own.
        observables: Further estimates from the same runs, such as "duration".
        paths: The weighted paths, if they were asked for.
        committor: The `Committor` that the method learned or was given, if it did.
        provenance: Library versions, and fingerprints of the problem.
        error_law: What `interval` knows of the error, beyond its size.
        time_unit: The unit of the dynamics' dt, such as "ps". Times and rates are held in it, and
            are printed in whichever unit suits their size.
        pooling: How `merge` pools results of this method: "runs"; "populations", runs of `samples`
            each; "hits", a count; or the name of a formula in the `arrays` under "terms/".
        notes: What a method chose and why, and what it assumes. They are no cause for doubt.
        ranking: Named features in the order in which they explain the outcomes of shots, each with
            the share of those outcomes' entropy that it removes, given the ones before it.
    """

    method: str
    quantity: str = "probability"
    value: float
    std_error: float
    log_value: float = math.nan
    rel_error: float = math.nan
    per_run: Tensor = field(default_factory=_no_runs)
    log_per_run: Tensor = field(default_factory=_no_runs)
    steps: int = 0
    seconds: float = 0.0
    backend: str = "tensor"
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, float] = field(default_factory=dict)
    arrays: dict[str, Tensor] = field(default_factory=dict)
    observables: dict[str, "Estimate"] = field(default_factory=dict)
    paths: Paths | None = None
    committor: Any = None
    provenance: dict[str, Any] = field(default_factory=dict)
    error_law: ErrorLaw = field(default_factory=ErrorLaw)
    time_unit: str = ""
    pooling: str = "runs"
    notes: list[str] = field(default_factory=list)
    ranking: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", list(map(Caveat.of, self.warnings)))
        if math.isnan(self.log_value) and self.value >= 0:
            logarithm = math.log(self.value) if self.value else -math.inf
            object.__setattr__(self, "log_value", logarithm)
        if math.isnan(self.rel_error):
            relative = self.std_error / abs(self.value) if self.value else math.inf
            object.__setattr__(self, "rel_error", relative)
        if len(self.per_run) and not len(self.log_per_run):
            object.__setattr__(self, "log_per_run", self.per_run.log())

    @property
    def calls(self) -> int:
        """The number of points at which a static method evaluated f: another name for `steps`."""
        return self.steps

    @property
    def warning_codes(self) -> list[str]:
        """The code of each of `warnings`."""
        return [Caveat.of(text).code for text in self.warnings]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval that allows for skew and few runs. NaN without error control."""
        level = _confidence(level)
        if self.error_law.trials is not None:
            return self.error_law.binomial_interval(level)
        below, above = self.error_law.margins(level)
        if self.error_law.reciprocal:
            least = 1 - below * self.rel_error
            high = math.inf if least <= 0 else self.value / least
            return self.value / (1 + above * self.rel_error), high
        low, high = self.value - below * self.std_error, self.value + above * self.std_error
        if self.quantity in ("probability", *TIME_POWERS):
            low = max(low, 0.0)
        if self.quantity == "probability":
            high = min(high, max(1.0, self.value))
        return low, high

    def log_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The logarithms of the ends of `interval`, which survive below 1e-300."""
        if self.value > 1e-290 or not math.isfinite(self.log_value):
            ends, offset = self.interval(level), 0.0
        else:
            below, above = self.error_law.margins(_confidence(level))
            ends, offset = (1 - below * self.rel_error, 1 + above * self.rel_error), self.log_value
        low, high = (-math.inf if end <= 0 else offset + math.log(end) for end in ends)
        return low, high

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Store the whole result for `torchrare.load`, and return the file that holds it.

        A name with an extension, such as "p.safetensors", is that file. Any other is a folder,
        which gets a "result.safetensors". Another result there is kept, unless `overwrite`.
        """
        return result_files.save(self, path, overwrite=overwrite)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Estimate":
        """The result with these fields. Unknown ones are ignored, and missing ones get defaults."""
        known = {part.name: stored[part.name] for part in fields_of(cls) if part.name in stored}
        result = cls(**known)
        return result if "pooling" in stored else replace(result, pooling=_first_pooling(result))

    def summary(self) -> str:
        """A few lines for a person to read."""
        lines = [f"{self.quantity}: {self._figure()}"]
        if not math.isnan(self.std_error):
            lines.append(f"95% interval: {self._interval_text()}")
        lines += [f"{name}: {part._figure()}" for name, part in self.observables.items()]
        runs = f", {len(self.per_run):,} runs" if len(self.per_run) > 1 else ""
        unit = "calls" if self.method.startswith("static") else "steps"
        lines.append(
            f"method: {self.method}{runs}, {self.steps:.3g} {unit}, {self.seconds:.3g} s, "
            f"{self.backend} back end"
        )
        if self.ranking:
            shares = (f"{name} ({share:.0%})" for name, share in self.ranking.items())
            lines.append(f"decided by: {', then '.join(shares)}")
        lines += [f"note: {text}" for text in self.notes]
        return "\n".join(lines + [f"warning: {text}" for text in self.warnings])

    def __str__(self) -> str:
        return legible(self.summary(), sys.stdout)

    def __repr__(self) -> str:
        notes = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        text = f"Estimate({self.quantity} {self._figure()}, by {self.method}{notes})"
        return legible(text, sys.stdout)

    def _repr_html_(self) -> str:
        """The summary as a table for notebooks, with the warnings first."""
        note = '<p style="border-left: 4px solid #d9661f; padding-left: .6em">Warning: {}</p>'
        row = '<tr><th style="text-align: left">{}</th><td style="text-align: left">{}</td></tr>'
        lines = replace(self, warnings=[]).summary().splitlines()
        rows = [row.format(*map(_as_html, line.rpartition(": ")[::2])) for line in lines]
        notes = [note.format(_as_html(text)) for text in self.warnings]
        return f"<div>{''.join(notes)}<table>{''.join(rows)}</table></div>"

    def _interval_text(self) -> str:
        factor, unit = self._unit()
        if self._underflows():
            low, high = (_from_log(end) for end in self.log_interval())
        else:
            low, high = (f"{factor * end:.{self._digits()}g}" for end in self.interval())
        return f"[{low}, {high}]{unit}"

    def _unit(self) -> tuple[float, str]:
        """What a printed figure is multiplied by, and the text that follows it."""
        if not self.time_unit or self.quantity not in TIME_POWERS:
            return 1.0, ""
        size = 0.0 if self._underflows() else self.value
        factor, unit = readable(size, self.time_unit, TIME_POWERS[self.quantity])
        return factor, f" {unit}"

    def _underflows(self) -> bool:
        return -math.inf < self.log_value < math.log(1e-290)

    def _digits(self) -> int:
        """Enough significant digits to show the error."""
        known = 0 < self.rel_error < math.inf
        return min(12, max(4, 2 - math.floor(math.log10(self.rel_error)))) if known else 6

    def _figure(self) -> str:
        factor, unit = self._unit()
        value = f"{factor * self.value:.{self._digits()}g}{unit}"
        if self._underflows():
            value = _from_log(self.log_value) + unit
        if math.isnan(self.std_error):
            return f"{value} (no error control)"
        if self._underflows():
            return f"{value} ± {100 * self.rel_error:.3g}%"
        share = f" ({100 * self.rel_error:.3g}%)" if self.rel_error < 10 else ""
        error = f"{factor * self.std_error:.2g}"
        # Beside a value of a few hundred in its unit, 120 reads better than 1.2e+02.
        return f"{value} ± {f'{float(error):g}' if unit else error}{unit}{share}"


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read a result: a file or folder that `Estimate.save` wrote, or a finished job's folder.

    Its tensors are on the CPU, wherever it was computed. Nothing is unpickled.
    """
    if not isinstance(result := result_files.read(path), Estimate):
        raise TorchrareError(f"{path} is damaged: it holds no estimate. Run its job again.")
    return result


def _first_pooling(result: Estimate) -> str:
    """The `pooling` of a result from the first release, whose files did not say."""
    if "terms/log_probability" in result.arrays:
        return "mean_time"
    if result.method in ("monte_carlo", "static.monte_carlo") and result.error_law.trials:
        return "hits"
    return "populations" if result.method == "static.subset" else "runs"


def from_runs(per_run: Tensor, **fields: Any) -> Estimate:
    """The mean of independent, identically distributed runs."""
    values = per_run.detach().to("cpu", torch.float64)
    std_error, law = error_of_mean(values)
    return Estimate(
        value=float(values.mean()), std_error=std_error, per_run=values, error_law=law, **fields
    )


def from_log_runs(log_per_run: Tensor, **fields: Any) -> Estimate:
    """As `from_runs`, for probabilities given by their logarithms."""
    logs = log_per_run.detach().to("cpu", torch.float64)
    largest = float(logs.max())
    if largest == -math.inf:
        # A run's estimate is at most 1, so it is non-zero with probability p or more.
        law = ErrorLaw(hits=0, trials=len(logs))
        return Estimate(value=0.0, std_error=0.0, per_run=logs.exp(), error_law=law, **fields)
    scaled = (logs - largest).exp()
    mean = float(scaled.mean())
    std_error, law = error_of_mean(scaled)
    scale = float(logs.max().exp())
    return Estimate(
        value=mean * scale,
        std_error=std_error * scale,
        log_value=largest + math.log(mean),
        rel_error=std_error / mean,
        per_run=logs.exp(),
        log_per_run=logs,
        error_law=law,
        **fields,
    )


def from_hits(hits: int, trials: int, **fields: Any) -> Estimate:
    """The frequency of an event, with an exact interval that is informative even at 0 hits."""
    value = hits / trials
    std_error = math.sqrt(value * (1 - value) / trials)
    law = ErrorLaw(hits=hits, trials=trials)
    return Estimate(value=value, std_error=std_error, error_law=law, pooling="hits", **fields)


def conditional_mean(log_per_run: Tensor, means: Tensor, **fields: Any) -> Estimate:
    """Pool the runs' means over reactive paths, each weighted by its run's probability.

    The ratio of two unbiased estimates; its error is that of the linearised ratio.
    """
    weights = torch.softmax(log_per_run, 0)
    value = float((weights * means).sum())
    std_error, law = error_of_mean(len(means) * weights * (means - value))
    if float(weights.max()) > 0.95:  # One run alone says nothing of the spread.
        std_error = math.nan
    return Estimate(value=value, std_error=std_error, error_law=law, per_run=means, **fields)


def with_time_unit(result: Estimate, unit: str, custom: Container[str] = ()) -> Estimate:
    """`result` and its observables in `unit`, apart from the user's own, named in `custom`."""
    observables = {
        name: part if name in custom else with_time_unit(part, unit, custom)
        for name, part in result.observables.items()
    }
    return replace(result, time_unit=unit or result.time_unit, observables=observables)


def with_warnings(result: Estimate, *texts: str) -> Estimate:
    """A copy of `result` that also carries `texts`."""
    return replace(result, warnings=list(dict.fromkeys([*result.warnings, *texts])))


def announce(result: Estimate) -> Estimate:
    """Issue the warnings of `result`. A public method calls this once, as it returns."""
    for text in result.warnings:
        warn(text)
    return result


def _confidence(level: Any) -> float:
    if not 0 < check.real("level", level) < 1:
        raise TorchrareError(f"level must lie between 0 and 1, such as 0.95, but it is {level!r}.")
    return float(level)


def _as_html(text: str) -> str:
    # In a span of its own, a dollar sign does not start a formula in a notebook.
    return html.escape(text).replace("$", "<span>$</span>")


def _from_log(logarithm: float) -> str:
    if logarithm == -math.inf:
        return "0"
    exponent, fraction = divmod(logarithm / math.log(10), 1)
    return f"{10**fraction:.3f}e{int(exponent)}"
