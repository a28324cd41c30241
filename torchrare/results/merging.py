"""One estimate from the results of separate jobs on one problem."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import (
    Estimate,
    announce,
    conditional_mean,
    from_hits,
    from_log_runs,
    from_runs,
    load,
)
from torchrare.results.formulas import from_terms, has_formula, terms_of, without_terms
from torchrare.results.paths import Paths
from torchrare.results.uncertainty import ErrorLaw
from torchrare.results.units import TIME_POWERS
from torchrare.storage.differences import differences

Stored = Estimate | str | os.PathLike[str]

_ESTIMATE_FIELDS = ("value", "std_error", "log_value", "rel_error", "error_law", "pooling")
_POSITIVE = ("probability", *TIME_POWERS)
_BEFORE = "Before merging: "
_UNVERIFIED = Caveat(
    "unverified-dynamics",
    "Different releases computed these results, with steps that have the same parameters but other "
    "operations. If you edited the potential or the step in between, do not merge them.",
)
_NEAR_AIM = 4
_DISAGREEMENT = 0.01  # A bound on the chance of a false warning, if the intervals are right.


def merge(*results: Stored | Iterable[Stored], same_problem: bool = False) -> Estimate:
    """Combine independent results for one problem, such as those of a job array over seeds.

    Runs of one method and size are pooled, as if one job had made them all. Results of one method
    with different sizes are weighted by their size, which is unbiased too. Different methods that
    each came near the `rel_error` asked of them are weighted by those aims. Any others are weighted
    by their precision, which favours an error bar that is too small by chance.

    Args:
        results: Estimates, or the paths of saved ones; or one list of them.
        same_problem: Merge although the fingerprints of the problems differ, as they do when a
            function has been rewritten without changing its values.

    Returns:
        The value, its error, the observables and the paths come from all the results. Curves and
        samples in `arrays` are those of the result with the largest weight.
    """
    parts = [part if isinstance(part, Estimate) else load(part) for part in _flatten(results)]
    if not parts:
        raise TorchrareError("There is nothing to merge. Give results, or paths of saved ones.")
    if len(parts) == 1:
        return parts[0]
    doubts = _check(parts, same_problem)
    merged, weights = _combine(parts)
    largest = parts[int(weights.argmax())]
    settings = {
        name: value
        for name, value in largest.settings.items()
        if all(repr(part.settings.get(name)) == repr(value) for part in parts)
    }
    settings |= {name: largest.settings[name] for name in {"variables"} & largest.settings.keys()}
    for name in ("runs", "paths"):
        if all(isinstance(part.settings.get(name), int) for part in parts):
            settings[name] = sum(part.settings[name] for part in parts)
    notes = [
        Caveat(Caveat.of(text).code, _BEFORE + text.removeprefix(_BEFORE))
        for part in parts
        for text in part.warnings
        if Caveat.of(text).code != "no-error-bar" or math.isnan(merged.std_error)
    ]
    result = replace(
        largest,
        **{name: getattr(merged, name) for name in _ESTIMATE_FIELDS},
        method=_common(part.method for part in parts),
        backend=_common(part.backend for part in parts),
        per_run=torch.cat([part.per_run for part in parts]),
        log_per_run=torch.cat([part.log_per_run for part in parts]),
        steps=sum(part.steps for part in parts),
        seconds=sum(part.seconds for part in parts),
        warnings=list(dict.fromkeys(doubts + _disagreement(parts) + notes)),
        settings=settings,
        diagnostics={"merged": sum(part.diagnostics.get("merged", 1.0) for part in parts)},
        arrays=without_terms(largest.arrays) | merged.arrays,
        observables={
            name: replace(part, time_unit=largest.observables.get(name, part).time_unit)
            for name, part in _observables(parts, weights, merged).items()
        },
        paths=_paths(parts, weights),
        provenance=largest.provenance | {"sources": [s for p in parts for s in _sources(p)]},
    )
    return announce(result)


def _flatten(results: Sequence[Any]) -> list[Any]:
    several = len(results) == 1 and isinstance(results[0], Iterable)
    parts = list(results[0] if several and not isinstance(results[0], str) else results)
    for part in parts:
        if not isinstance(part, Estimate | str | os.PathLike):
            raise TorchrareError(
                f"merge takes results, or the paths of saved ones, but got a {type(part).__name__}."
            )
    return parts


def _check(parts: list[Estimate], same_problem: bool) -> list[str]:
    """Refuse what cannot be merged, and return warnings of what cannot be checked."""
    doubts: list[str] = []
    for number, second in enumerate(parts[1:], 2):
        first, pair = parts[0], f"Results 1 and {number}"
        if first.quantity != second.quantity:
            raise TorchrareError(
                f"{pair} are a {first.quantity} and a {second.quantity}. Merge one quantity."
            )
        problems = [part.provenance.get("problem", {}) for part in (first, second)]
        releases = {
            part.provenance.get("versions", {}).get("torchrare") for part in (first, second)
        }
        if len(releases) > 1 and all(problems) and not same_problem:
            # A release may rewrite an integrator, whose parameters and test steps must still agree.
            steps = [{"dynamics": problem.get("dynamics", "")} for problem in problems]
            problems[1] = problems[1] | steps[0]
            doubts += [_UNVERIFIED] * bool(differences(*steps))
        notes = differences(*problems) if all(problems) else ["one has no fingerprint"]
        if notes and not same_problem:
            raise TorchrareError(
                f"{pair} are for different problems: {'; '.join(notes)}. If you know them to be "
                "the same, pass same_problem=True."
            )
    owners: dict[tuple[str, int], int] = {}
    for number, part in enumerate(parts, 1):
        for method, seed in _sources(part):
            if owners.setdefault((method, seed), number) != number:
                raise TorchrareError(
                    f"Results {owners[method, seed]} and {number} hold the same runs: both come "
                    f"from {method} with seed {seed}. Give each job a seed of its own."
                )
    return doubts


def _sources(part: Estimate) -> list[list[Any]]:
    return part.provenance.get("sources") or [[part.method, part.settings.get("seed")]]


def _combine(parts: list[Estimate]) -> tuple[Estimate, Tensor]:
    """The merged value and error, and the weight of each part in it."""
    methods = list(dict.fromkeys(part.method for part in parts))
    if len(methods) > 1:
        return _across_methods(parts, methods)
    runs = _shares([len(part.per_run) for part in parts])
    shared: dict[str, Any] = {"method": methods[0], "backend": parts[0].backend}
    pooling = parts[0].pooling if len({part.pooling for part in parts}) == 1 else "runs"
    if pooling != "runs" and has_formula(parts[0]):
        return from_terms(pooling, _on_one_variable(parts, int(runs.argmax())), **shared), runs
    if pooling == "hits":
        hits, trials = ([getattr(p.error_law, n) for p in parts] for n in ("hits", "trials"))
        return from_hits(sum(hits), sum(trials), **shared), _shares(trials)
    alike = len({_run_size(part) for part in parts}) == 1
    if all(map(_is_mean_of_runs, parts)) and (alike or any(len(p.per_run) < 2 for p in parts)):
        values = torch.cat([part.per_run for part in parts])
        shared["pooling"] = pooling
        if parts[0].quantity == "probability" and (values >= 0).all():
            return from_log_runs(torch.cat([part.log_per_run for part in parts]), **shared), runs
        return from_runs(values, **shared), runs
    _require_errors(parts)
    weights = _shares(_efforts(parts))
    return replace(_weighted_mean(parts, weights), pooling=pooling), weights


def _on_one_variable(parts: list[Estimate], chosen: int) -> dict[str, Tensor]:
    """The terms of all `parts`, less any profile along another variable than the `chosen` one's."""

    def variables(part: Estimate) -> dict[str, str]:
        functions = part.provenance.get("functions", {})
        own = {key: text for key, text in functions.items() if not key.startswith("observables")}
        return own | {"labels": str(part.settings.get("variables"))}

    terms, own = terms_of(*parts), variables(parts[chosen])
    if "density" not in terms:
        return terms
    rows = torch.arange(len(terms["density"]), device="cpu").split([len(p.per_run) for p in parts])
    for number, part in enumerate(parts):
        is_learned = part.settings.get("learn") or parts[chosen].settings.get("learn")
        is_other = own.keys() != variables(part).keys() or differences(own, variables(part))
        if number != chosen and (is_learned or is_other):  # Each job learns a logit of its own.
            terms["density"][rows[number]] = math.nan
            for name in {"points", "second_points"} & terms.keys():
                terms[name][rows[number]] = terms[name][rows[chosen][0]].clone()
    return terms


def _across_methods(parts: list[Estimate], methods: list[str]) -> tuple[Estimate, Tensor]:
    members = [[i for i, part in enumerate(parts) if part.method == name] for name in methods]
    groups, inner = [], torch.ones(len(parts), dtype=torch.float64, device="cpu")
    for indices in members:
        group = parts[indices[0]]
        if len(indices) > 1:
            group, inner[indices] = _combine([parts[index] for index in indices])
        groups.append(group)
    _require_errors(groups)
    # A rare event's error grows with its estimate, so absolute errors would favour low ones.
    relative = parts[0].quantity in _POSITIVE
    errors = inner.new_tensor([g.rel_error if relative else g.std_error for g in groups])
    if all(map(_has_met_its_aim, parts)):
        # A sample's own error is large when it has met what is rare, so weights by that run low.
        aims = [p.diagnostics.get("merged", 1) / p.settings["rel_error"] ** 2 for p in parts]
        errors = inner.new_tensor([sum(aims[i] for i in indices) ** -0.5 for indices in members])
    outer = torch.softmax(-2 * errors.clamp(1e-150, 1e150).log(), 0)
    for indices, weight in zip(members, outer, strict=True):
        inner[indices] *= weight
    return _weighted_mean(groups, outer), inner


def _has_met_its_aim(part: Estimate) -> bool:
    """Whether it is about as precise as was asked for, which `runs` or a budget may overrule."""
    aim = part.settings.get("rel_error") or math.nan
    return aim / _NEAR_AIM < part.rel_error < aim * _NEAR_AIM


def _require_errors(parts: list[Estimate]) -> None:
    for part in parts:
        if math.isnan(part.std_error):
            raise TorchrareError(
                f"The result of {part.method} has no error bar, so it cannot be weighed against "
                "the others. Leave it out."
            )


def _shares(sizes: Sequence[float]) -> Tensor:
    return torch.tensor(sizes, dtype=torch.float64, device="cpu") / (sum(sizes) or 1)


def _run_size(part: Estimate) -> tuple[Any, ...]:
    paths = (part.settings.get("paths") or 0) / max(1, len(part.per_run))
    return part.settings.get("replicas"), part.settings.get("samples"), paths


def _efforts(parts: list[Estimate]) -> list[float]:
    """Sizes that were fixed beforehand, if the parts have one in common, and otherwise costs."""
    for name in ("paths", "replicas", "samples"):
        if all(part.settings.get(name) for part in parts):
            per_run = name == "replicas" or all(part.pooling == "populations" for part in parts)
            return [p.settings[name] * (max(1, len(p.per_run)) if per_run else 1) for p in parts]
    return [max(1, part.steps) for part in parts]


def _is_mean_of_runs(part: Estimate) -> bool:
    if not len(part.per_run):
        return False
    return math.isclose(float(part.per_run.mean()), part.value, rel_tol=1e-9, abs_tol=1e-300)


def _weighted_mean(parts: list[Estimate], weights: Tensor) -> Estimate:
    """Σ w × value, with Satterthwaite's degrees of freedom. It survives below 1e-300."""
    values = weights.new_tensor([part.value for part in parts])
    errors = weights.new_tensor([part.std_error for part in parts])
    offset = max(part.log_value for part in parts) if (values >= 0).all() else 0.0
    if -math.inf < offset < -600:
        values = (weights.new_tensor([part.log_value for part in parts]) - offset).exp()
        errors = (values * weights.new_tensor([part.rel_error for part in parts])).nan_to_num(0)
    else:
        offset = 0.0
    value, spreads = float(weights @ values), weights * errors
    error = math.hypot(*spreads.tolist())
    law = ErrorLaw()
    if error > 0:
        laws, share = [part.error_law for part in parts], spreads / error
        law = ErrorLaw(
            dof=float(1 / (share**4 / weights.new_tensor([one.dof for one in laws])).sum()),
            skew=float(share**3 @ weights.new_tensor([one.skew for one in laws])),
        )
    return Estimate(
        method=parts[0].method,
        quantity=parts[0].quantity,
        backend=parts[0].backend,
        value=value * math.exp(offset),
        std_error=error * math.exp(offset),
        log_value=offset + math.log(value) if value > 0 else math.nan,
        rel_error=error / abs(value) if value else math.inf,
        error_law=law,
    )


def _observables(parts: list[Estimate], weights: Tensor, merged: Estimate) -> dict[str, Estimate]:
    """Those that every part with a hit has. A mean over paths weighs parts by their probability."""
    chances = [p if p.quantity == "probability" else p.observables.get("p", p) for p in parts]
    hit = [i for i, chance in enumerate(chances) if chance.log_value != -math.inf]
    observables = dict(merged.observables)
    for name in parts[hit[0]].observables if hit else ():
        if name in observables or not all(name in parts[i].observables for i in hit):
            continue
        key = f"observables.{name}"
        codes = [parts[i].provenance.get("functions", {}) for i in hit]
        own = [{k: v for k, v in c.items() if f"{k}.".startswith(f"{key}.")} for c in codes]
        if any(differences(own[0], other) for other in own):
            continue  # One name for two functions.
        each = [parts[i].observables[name] for i in hit]
        if all(
            0 < len(e.per_run) == len(chances[i].per_run) for e, i in zip(each, hit, strict=True)
        ):
            logs = [
                chances[i].log_per_run + (weights[i] / len(chances[i].per_run)).log() for i in hit
            ]
            observables[name] = conditional_mean(
                torch.cat(logs),
                torch.cat([one.per_run for one in each]),
                **{field: getattr(each[0], field) for field in ("method", "quantity", "backend")},
            )
        else:
            observables[name] = _weighted_mean(each, weights[hit] / weights[hit].sum())
    return observables


def _paths(parts: list[Estimate], weights: Tensor) -> Paths | None:
    """The paths of the parts that kept theirs, with their runs numbered on."""
    total, first_run, kept = sum(len(part.per_run) for part in parts), 0, []
    for part, weight in zip(parts, weights, strict=True):
        if (paths := part.paths) is not None:
            boost = (weight * total / len(part.per_run)).log()
            kept.append(
                replace(paths, log_weights=paths.log_weights + boost, runs=paths.runs + first_run)
            )
        first_run += len(part.per_run)
    if not kept:
        return None
    names = ("states", "steps", "lengths", "log_weights", "runs")
    columns: Any = {name: torch.cat([getattr(paths, name) for paths in kept]) for name in names}
    return replace(kept[0], **columns)


def _disagreement(parts: list[Estimate]) -> list[str]:
    """A warning if two parts lie further apart than their intervals allow."""
    level = 1 - _DISAGREEMENT / len(parts)
    ends = [(part.interval(level), n) for n, part in enumerate(parts, 1) if part.std_error > 0]
    if not ends:
        return []
    (_, high), lowest = min(ends, key=lambda end: end[0][1])
    (low, _), highest = max(ends, key=lambda end: end[0][0])
    if low <= high:
        return []
    return [
        Caveat(
            "results-disagree",
            f"Results {lowest} and {highest} disagree beyond their errors, so at least one error "
            "bar is too small, and the merged one may be too. Suspect the lower result first.",
        )
    ]


def _common(names: Iterable[str]) -> str:
    return "+".join(dict.fromkeys(part for name in names for part in name.split("+")))
