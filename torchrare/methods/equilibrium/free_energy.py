"""The free energy along one variable or two."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.closeness import closeness
from torchrare.engine.probe import blaming
from torchrare.errors import TorchrareError
from torchrare.jobs import Checkpoint, resumable
from torchrare.methods.equilibrium import census
from torchrare.methods.equilibrium.census import Bins, Size
from torchrare.methods.equilibrium.mixing import PILOT_WALKERS, Pilot, alternately, equilibrate
from torchrare.methods.equilibrium.placement import NotJoined, place_from_start
from torchrare.methods.equilibrium.variables import (
    UnusableVariable,
    check_problem,
    check_variable,
    declared_period,
    typical_states,
)
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walkers import WalkerContext, Walkers
from torchrare.methods.equilibrium.walks import Itinerary
from torchrare.methods.options import Options
from torchrare.problems import StateFunction, Transition
from torchrare.progress import Progress
from torchrare.results.estimates import Estimate, with_warnings
from torchrare.results.formulas import from_terms

Variables = StateFunction | Sequence[StateFunction] | Mapping[str, StateFunction]

_BINS, _ERROR = {1: 96, 2: 40}, {1: 0.05, 2: 0.1}  # By the number of variables.
_LEAST_SHOWN = 0.9  # Of the Boltzmann mass.
_TYPICAL = 0.8  # The share of the points whose error must meet the target.
_FRAMES_PER_FLIGHT, _PILOT_RUNS = 24, 16


@resumable
def free_energy(
    problem: Transition,
    variable: Variables,
    *,
    period: float | Sequence[float | None] | None = None,
    bins: int | None = None,
    depth: float | None = None,
    error: float | None = None,
    runs: int | None = None,
    seconds: float | None = None,
    seed: int | None = 0,
    device: Any = None,
    backend: str = "auto",
    compile: bool = False,
    progress: Progress = False,
    checkpoint: Checkpoint = None,
) -> Estimate:
    """Estimate the free energy, -log of the Boltzmann density, along one variable or two.

    Umbrella windows place a bias that flattens it. Walkers from A and from B then run under that
    fixed bias, and their frames are reweighted. If one variable does not carry them between the
    sets, the closeness to B is biased too.

    Args:
        problem: A transition whose dynamics is `Reversible`.
        variable: A differentiable function from states to (n,), such as a dihedral or a committor;
            or two, as a pair, a dict by name, or one function that returns (n, 2).
        period: That of each variable. By default its `period` attribute, or the size of its jump.
        bins: The number of points along each variable: by default 96, or 40 for two.
        depth: How far above its lowest point to go, in kT: by default 12. The pass between A and B
            is covered in any case.
        error, runs: Give one at most. A pilot sizes the job so that most points have this standard
            error in kT: by default 0.05, or 0.1 for two variables.
        seconds: A budget of wall time for the final runs and all before them.

    The other arguments are those of `ams`.

    Returns:
        F(B) - F(A) of the two sets, in kT. Its `arrays` hold the "points", the "second_points" of a
        surface, the "free_energy" at them, which is 0 at its lowest and NaN where too few runs
        went, and the "free_energy_errors".
    """
    check_problem(problem, "free_energy")
    if runs is not None and error is not None:
        raise TorchrareError("Give runs or error, not both: each decides the other.")
    settings: dict[str, Any] = {
        "bins": None if bins is None else check.count("bins", bins, least=4),
        "depth": None if depth is None else check.positive("depth", depth),
        "error": None if error is None else check.positive("error", error),
        "runs": None if runs is None else check.count("runs", runs, least=2),
        "seconds": None if seconds is None else check.positive("seconds", seconds),
        "period": period,
    }
    options = Options.of(locals())
    named = _named(variable, WalkerContext.example_of(problem, options.placement))
    periods = _periods(period, list(named.values()))
    with options.job("free_energy", {"variable": dict(enumerate(named.values()))}, settings) as job:
        context = WalkerContext(
            job, problem, options.placement, options.max_steps, settings["seconds"]
        )
        result = _sample(context, named, periods, settings)
        return job.finish(replace(result, settings=result.settings | {"variables": list(named)}))


def _named(variable: Any, example: Tensor) -> dict[str, StateFunction]:
    """One or two functions to (n,), by their labels."""
    if callable(variable) and check.required_arguments(variable) < 2:
        with blaming("variable", example):
            shape = getattr(variable(torch.cat([example] * 3)), "shape", None)
        whole = variable
        if shape == (3, 2):
            variable = [lambda x: whole(x)[:, 0], lambda x: whole(x)[:, 1]]
    if isinstance(variable, Mapping):
        named = {str(name): function for name, function in variable.items()}
    else:
        functions = list(variable) if isinstance(variable, list | tuple) else [variable]
        plain = ["variable"] if len(functions) == 1 else ["first variable", "second variable"]
        labels = [str(getattr(function, "name", "")) for function in functions]
        labels = labels if all(labels) and len(set(labels)) == len(labels) else plain
        named = dict(zip(labels, functions, strict=False)) if len(functions) < 3 else {}
    if len(named) not in (1, 2):
        raise TorchrareError("variable must be one function of the states, or two.")
    for name, function in named.items():
        check.function(name, function)
    return named


def _periods(period: Any, variables: list[StateFunction]) -> list[float]:
    given = list(period) if isinstance(period, list | tuple) else [period] * len(variables)
    if len(given) != len(variables):
        raise TorchrareError("period must be one number, or one (or None) for each variable.")
    return [
        declared_period(variable) if one is None else check.positive("period", one)
        for one, variable in zip(given, variables, strict=True)
    ]


def _sample(
    context: WalkerContext,
    named: dict[str, StateFunction],
    periods: list[float],
    asked: dict[str, Any],
) -> Estimate:
    variables, dims = list(named.values()), len(named)
    typical, target = typical_states(context), asked["error"] or _ERROR[dims]
    context.economise(target / dims)
    moving = [check_variable(context, f"The variable {k!r}", f, typical) for k, f in named.items()]
    walkers, pilot = _equilibrate(Walkers(context, variables, periods), typical, asked["depth"])

    def values(block: Snapshots) -> Tensor:
        """A variable that reads the momenta was biased at rest, and is now read as it is."""
        if not any(moving):
            return block["value"][..., :dims]
        states = context.own_states(block.flat().states)
        columns = torch.stack([variable(states) for variable in variables], 1)
        return columns.cpu().view(len(block), -1, dims)

    seen, count = values(pilot.sample).flatten(0, 1), asked["bins"] or _BINS[dims]
    interior, inner = _range_to_show(pilot, dims)
    bins = [
        Bins.even(float(seen[:, i].min()), float(seen[:, i].max()), count)
        if moving[i] and not axis.period
        else Bins.along(axis, count, seen[inner, i])
        for i, axis in enumerate(pilot.bias.axes[:dims])
    ]

    def count_block(block: Snapshots) -> dict[str, Tensor]:
        return census.count_frames(pilot.bias, bins, values(block), block)

    cells = [axis.cell(one.points) for axis, one in zip(pilot.bias.axes, bins, strict=False)]
    shown = interior[torch.meshgrid(cells, indexing="ij")]
    summarise = partial(_summarise, bins, shown | any(moving), walkers.engine.name)
    sums = count_block(pilot.sample)
    first = summarise(
        {name: x[:, None] for name, x in sums.items()}, min(_PILOT_RUNS, len(pilot.homes) // 2)
    )
    steps = census.margin(context) * pilot.steps * (_typical_error(first) / target) ** 2
    size = Size.of(walkers, pilot, steps, asked["runs"], context.steps_left())
    stride = max(1, min(pilot.stride, int(pilot.bias.length / _FRAMES_PER_FLIGHT * dims)))
    itinerary = Itinerary(
        stride,
        -(-size.warm_up // stride),
        -(-size.steps // stride),
        census=count_block,
        chance=lambda block: torch.zeros_like(block.weights),
    )
    table = census.run_final(walkers, pilot, size, itinerary)
    sums = {k.removeprefix("sum/"): x for k, x in table.items() if k.startswith("sum/")}
    result = summarise(sums, size.runs)

    doubts = pilot.doubts or census.equilibrium_doubts(
        size, sums["signatures"], sums["in_a"], sums["in_b"]
    )
    walled = census.walled_in(table, [float(sums["mass"].sum())] * 2)
    doubts += [census.unbounded(name) for name, leans in zip("AB", walled, strict=True) if leans]
    doubts = doubts or context.precision_doubts(
        _typical_error(result), asked | {"rel_error": target}
    )
    return replace(
        with_warnings(result, *doubts),
        steps=context.steps,
        settings={"runs": size.runs, "periods": walkers.periods[:dims]},
        diagnostics=census.diagnostics(pilot, size, table),
    )


def _range_to_show(pilot: Pilot, dims: int) -> tuple[Tensor, Tensor]:
    """The cells of the user's variables that the profile covers, and the pilot's frames in them."""
    frames, bias = pilot.sample.flat(), pilot.bias
    cells = tuple(axis.cell(frames["value"][:, i]) for i, axis in enumerate(bias.axes[:dims]))
    interior = bias.interior(dims)
    # Two variables that move together fill a thin ribbon, of which the margin leaves little.
    if frames.weights[interior[cells]].sum() < _LEAST_SHOWN * frames.weights.sum():
        interior = bias.interior(dims, margin=False)
    inner = interior[cells]
    return interior, inner if inner.any() else ~inner


def _equilibrate(walkers: Walkers, typical: Tensor, depth: float | None) -> tuple[Walkers, Pilot]:
    """Walkers that mix: on the variables alone, or failing that with the closeness to B."""
    context = walkers.context

    def attempt(own: Walkers, patient: bool) -> tuple[Walkers, Pilot]:
        own, placement = place_from_start(own, whole=True, depth=depth)
        homes = alternately(placement.in_a, placement.in_b, context.few(PILOT_WALKERS))
        return own, context.remember(
            "pilot", lambda: equilibrate(own, placement.bias, homes, patient=patient)
        )

    if len(walkers.variables) == 2:
        return attempt(walkers, True)
    alone: tuple[Walkers, Pilot] | NotJoined
    try:
        alone = attempt(walkers, False)
        if alone[1].mixes or not context.affords(context.steps):
            return alone
        walkers = alone[0]
    except NotJoined as failure:
        alone = failure
    towards_b: Callable[[Tensor], Tensor] = closeness(context.problem.in_b)
    try:
        check_variable(context, "The closeness to B", towards_b, typical)
        both = attempt(
            Walkers(context, [*walkers.variables, towards_b], [*walkers.periods, 0]), True
        )
        if both[1].mixes or isinstance(alone, NotJoined):
            return both
    except UnusableVariable:
        pass
    if isinstance(alone, NotJoined):
        raise alone
    return alone


def _summarise(
    bins: list[Bins], shown: Tensor, backend: str, sums: dict[str, Tensor], runs: int
) -> Estimate:
    scale = sums["mass"].sum() / runs
    terms = {name: census.by_run(sums[name], runs) / scale for name in ("mass", "in_a", "in_b")}
    terms |= census.profile_terms(census.by_run(sums["histogram"], runs) / scale, bins)
    terms["density"] = terms["density"].masked_fill(~shown, math.nan)
    return from_terms("free_energy", terms, method="free_energy", backend=backend)


def _typical_error(result: Estimate) -> float:
    errors = result.arrays["free_energy_errors"]
    known = errors[errors.isfinite()]
    return float(known.quantile(_TYPICAL)) if len(known) else math.inf
