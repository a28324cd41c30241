"""The formulas of the equilibrium route: ratios of sums over runs, with jackknife errors.

Every sum is in Boltzmann's measure, scaled so that a run's "mass" is 1 on average within its job.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrare.results.estimates import Estimate
from torchrare.results.uncertainty import ErrorLaw, error_of_mean

Terms = dict[str, Tensor]

_FEWEST_VISITS = 0.5  # A point of a profile must have been visited by this share of the runs.


def time_from_flux(terms: Terms, **fields: Any) -> Estimate:
    """The mean time from the start to B, with the time back and the other observables.

    Args:
        terms: For each run: "mass_a" and "mass_b", by the set last visited; the "flux" from A to B,
            and its product with the "duration"; the numbers of "shots" and of "reactive" ones; and
            a profile. Of the stays in A that the flux begins, "kept_a" is the flux of those that
            outlast a short age, and "spent_a" the mass before that age; likewise for B, unless
            they are NaN. Of plain paths from the start, "start_kept" outlast such an age, and
            "start_spent" is their mean time before it.
    """

    def stay(means: Terms, side: str) -> Tensor:
        return (means[f"mass_{side}"] - means[f"spent_{side}"]) / means[f"kept_{side}"]

    def time(means: Terms) -> Tensor:
        return means["start_spent"] + means["start_kept"] * stay(means, "a")

    def of(formula: Callable[[Terms], Tensor], quantity: str) -> Estimate:
        return _jackknife(formula, terms, quantity=quantity, **fields)

    if not terms["kept_a"].any():
        return Estimate(quantity="time", value=math.inf, std_error=math.nan, **fields)
    observables = {"rate": of(lambda means: 1 / time(means), "rate")}
    if (terms["kept_b"] > 0).any() and terms["kept_b"].isfinite().all():
        observables["time back"] = _reciprocal(of(lambda means: 1 / stay(means, "b"), "rate"))
        observables["free-energy difference"] = of(
            lambda means: (means["mass_a"] / means["mass_b"]).log(), "free energy"
        )
    observables |= {
        "reactive share": of(lambda means: means["reactive"] / means["shots"], "probability"),
        "duration": of(lambda means: means["duration"] / means["flux"], "duration"),
    }
    result = _reciprocal(observables["rate"])
    return replace(result, per_run=time(terms), observables=observables, arrays=profile(terms))


def free_energy_difference(terms: Terms, **fields: Any) -> Estimate:
    """F(B) - F(A) in kT, from each run's mass "in_a" and "in_b", with the profile as arrays."""

    def difference(means: Terms) -> Tensor:
        return (means["in_a"] / means["in_b"]).log()

    result = _jackknife(difference, terms, quantity="free-energy difference", **fields)
    return replace(result, per_run=difference(terms), arrays=profile(terms))


def profile(terms: Terms) -> dict[str, Tensor]:
    """The free energy, from each run's "mass", and its "density" at "points" and "second_points".

    It is 0 at its lowest, and its errors are those of the logarithm of the normalised density.
    Runs with other points than the first are interpolated.
    """
    names = [name for name in ("points", "second_points") if name in terms]
    grids, job = torch.cat([terms[name] for name in names], 1).unique(dim=0, return_inverse=True)
    density = terms["density"].clone()
    for other in set(range(len(grids))) - {int(job[0])}:
        rows = (job == other).nonzero()[:, 0]
        for dim, name in enumerate(names, 1):
            density[rows] = _interpolated(density[rows], dim, terms[name][rows[0]], terms[name][0])
    known = density.isfinite()
    mass = terms["mass"].view(-1, *[1] * len(names)) * known
    density, runs = density.nan_to_num(0), known.sum(0).double()
    mean = density.sum(0) / mass.sum(0)
    scatter = ((density / mean - mass).square().sum(0) * runs / (runs - 1)).sqrt() / mass.sum(0)
    seen = ((density > 0).sum(0) >= _FEWEST_VISITS * runs) & (mean > 0)
    energy = torch.where(seen, -mean.log(), math.nan)
    return {name: terms[name][0].clone() for name in names} | {
        "free_energy": energy - energy.nan_to_num(math.inf).min(),
        "free_energy_errors": torch.where(seen, scatter, math.nan),
    }


def _interpolated(density: Tensor, dim: int, points: Tensor, wanted: Tensor) -> Tensor:
    """Each run's density at other points: a parabola through the logarithms of their mean."""
    density = density.movedim(dim, -1)
    mean = density.mean(0)
    nearest = (wanted[:, None] - points).abs().argmin(1)
    three = nearest.clamp(1, len(points) - 2)[:, None] + torch.arange(-1, 2, device="cpu")
    nodes = points[three]
    before, after = nodes.roll(1, 1), nodes.roll(-1, 1)
    at = wanted[:, None]
    lagrange = (at - before) * (at - after) / ((nodes - before) * (nodes - after))
    moved = density[..., nearest] * (mean.log()[..., three] * lagrange).sum(-1).exp()
    within = (wanted >= points[0]) & (wanted <= points[-1])
    return torch.where(within, moved / mean[..., nearest], math.nan).movedim(-1, dim)


def _jackknife(formula: Callable[[Terms], Tensor], terms: Terms, **fields: Any) -> Estimate:
    """`formula` of the means of the terms, and its error from leaving out each run in turn."""
    columns = {name: column.double() for name, column in terms.items() if column.dim() == 1}
    runs = len(terms["mass"])
    value = float(formula({name: column.mean() for name, column in columns.items()}))
    others = formula({name: (x.sum() - x) / max(1, runs - 1) for name, x in columns.items()})
    error, law = math.nan, ErrorLaw()
    if others.isfinite().all():
        error, law = error_of_mean((1 - runs) * others)
    return Estimate(value=value, std_error=error, error_law=law, **fields)


def _reciprocal(rate: Estimate) -> Estimate:
    """The time of `rate`. Its interval is the rate's, inverted."""
    value = 1 / rate.value if rate.value else math.inf
    return Estimate(
        method=rate.method,
        backend=rate.backend,
        quantity="time",
        value=value,
        std_error=value * rate.rel_error,
        error_law=replace(rate.error_law, reciprocal=True),
    )
