"""The mean time from A to B on a frozen coordinate: walk, shoot both ways, and add up the flux."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrare.errors import Caveat, NoEquilibrium
from torchrare.methods.equilibrium import census, reactive_paths, shadow_work, stays
from torchrare.methods.equilibrium.census import Bins, Size
from torchrare.methods.equilibrium.crossings import Crossings, Gun
from torchrare.methods.equilibrium.mixing import REMEDY, Pilot
from torchrare.methods.equilibrium.shadow_work import Descents
from torchrare.methods.equilibrium.stays import Stays
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walks import Itinerary, sample_in
from torchrare.methods.reactive import Reactive
from torchrare.results.caveats import start_beyond_barrier
from torchrare.results.estimates import Estimate, with_warnings
from torchrare.results.formulas import from_terms
from torchrare.storage.codec import stored_as

_BINS = 64
_FEWEST_PILOT_SHOTS, _PILOT_SHOTS, _MOST_PILOT_SHOTS = 512, 2048, 8192
_PILOT_DESCENTS, _FEWEST_DESCENTS = 64, 8
_MINOR_SHARE = 1 / 16  # Of the variance, for each of two terms that are usually cheap to measure.
_IF_IN_DOUBT = 4  # Precision is worth only so many times the pilots, if the time may be wrong.
_FEWEST_STARTS, _FEWEST_TESTERS, _MOST_TESTERS = 4, 256, 4096
_SAMPLED_BOUNCES, _SPARSEST = 0.15, 6  # Where few stays bounce, following some adds little noise.
_SPARE_SHOTS = 1.5  # Times those that were planned.
_FEWEST_PATHS = 50  # The effective number of reactive shots below which errors are unreliable.


@stored_as("equilibrium.Plan")
@dataclass(frozen=True, eq=False)
class FluxPlan:
    """What a pilot has fixed of the final runs.

    Attributes:
        steps: Those that the walkers need for the precision that was asked for.
        shots_per_step, steps_per_shot: How many shots to fire, and what each costs.
        ages: From which the stays in A, and in B, count; and that of the paths from the start.
        every: One reactive path in so many is followed to those ages.
        starts: How many of those the precision needs.
        descents, descent: How many paths measure the shadow work, and their steps.
        longest: The steps of the longest reactive half of a shot.
        shots_land: Whether all that matter reached a set.
        doubts: Why the time may be wrong.
    """

    steps: float
    shots_per_step: float
    steps_per_shot: float
    ages: list[int]
    every: int
    starts: int
    descents: int
    descent: int
    longest: int
    shots_land: bool
    doubts: list[Caveat]

    @property
    def cost(self) -> float:
        """All the steps of the final runs."""
        shots = self.shots_per_step * self.steps_per_shot
        minor = self.starts * self.ages[2] + 4 * self.descents * self.descent
        return self.steps * (1 + shots) + minor

    def within(self, cost: float) -> "FluxPlan":
        """The same, scaled down to `cost` if it is dearer."""
        share = max(cost, 0.0) / self.cost if self.cost > max(cost, 0.0) else 1.0
        starts, descents = (math.ceil(share * count) for count in (self.starts, self.descents))
        return replace(self, steps=share * self.steps, starts=starts, descents=descents)


def make_plan(gun: Gun, descents: Descents, pilot: Pilot, rel_error: float) -> FluxPlan:
    """Shoot from the pilot's frames, and size the final runs. None of this enters the answer."""
    context, frames, dt = gun.context, pilot.sample.flat(), gun.context.dynamics.dt
    gun.aim(pilot.bias, frames)
    if pilot.sample["leaps"].any():
        raise NoEquilibrium(
            "A and B overlap, or lie within one step of each other, so a transition has no state "
            "between them to shoot from. Leave a gap between the sets."
        )
    count = min(_MOST_PILOT_SHOTS, max(_PILOT_SHOTS, int(80 / rel_error)))
    count = context.few(count)
    if not context.affords(count * pilot.bias.length * context.pace):
        count = context.few(_FEWEST_PILOT_SHOTS)
    rows, chance = gun.choose(frames, count)
    crossings = gun.shoot(frames[rows], chance)
    if not crossings.flux.any():
        raise NoEquilibrium(
            f"None of {len(rows):,} shots from the barrier ran from one set to the other. {REMEDY} "
            "If a deep well lies between the sets, add it to one of them, or raise max_steps."
        )
    flux, tolerance = crossings.flux[crossings.reactive], rel_error / 4
    on_a = (pilot.sample.weights * (gun.guess(pilot.sample) < 0)).sum(1)
    masses = [float(on_a.sum()), float(pilot.sample.weights.sum() - on_a.sum())]
    sides = [stays.settle(gun, crossings, 2 * i - 1, masses[i], tolerance) for i in range(2)]
    followed, ages = [side.stays for side in sides], [side.age for side in sides]
    kept, spent = followed[0].terms(flux, ages[0], dt)
    stay = (masses[0] - float(spent.sum())) / float(kept.sum())

    # The variance is a / (steps of walkers) + b / shots, which fixes the best mixture.
    terms = torch.zeros_like(crossings.flux).masked_scatter_(crossings.reactive, kept)
    a, b = _variances(gun, pilot, rows, count, terms, on_a)
    bounces = max(float(stay.ended.double().mean()) for stay in followed)
    every = int(min(max(_SAMPLED_BOUNCES / (bounces + 1e-9), 1), _SPARSEST))
    cost = (float(crossings.steps.sum()) + len(flux) * sum(ages) / every) / len(rows)
    densest, busy = float(gun.density(frames).quantile(0.98)), _busy_share(pilot)
    shots_per_step = min(math.sqrt(b / (a * cost / busy)), 24 / (densest * pilot.bias.length))
    steps = busy * census.margin(context) * (a + b / shots_per_step) / rel_error**2

    descent = min(math.ceil(2 * stays.relaxation(gun, crossings)), context.max_steps)
    works, _ = descents.works(crossings, -1, context.few(_PILOT_DESCENTS), descent)
    minor = [stays.start_variance(gun, sides[0].oldest, stay), float(works.var())]
    starts, falls = (math.ceil(part / (_MINOR_SHARE * rel_error**2)) for part in minor)
    halves = torch.maximum(crossings.forward.steps, crossings.backward.steps)
    trapped = _trapped(crossings, rel_error)
    doubts = list(pilot.doubts)
    if pilot.mixes:
        spare = 0.015 * steps * pilot.crossing_rate
        fewest = max(context.share**2 * _FEWEST_TESTERS, 16)
        testers = 16 * int(min(_MOST_TESTERS, max(fewest, spare)) / 16)
        if context.affords(3 * testers / pilot.crossing_rate):
            doubts += stays.basin_doubts(gun, pilot, crossings, stay, testers)
        elif not doubts:
            doubts.append(context.untested())
        doubts = doubts or [*sides[0].doubts, *sides[1].doubts]
    return FluxPlan(
        steps=steps,
        shots_per_step=shots_per_step / busy,
        steps_per_shot=cost,
        ages=[*ages, sides[0].oldest],
        every=every,
        starts=starts,
        descents=falls,
        descent=descent,
        longest=int(halves[crossings.reactive].max()),
        shots_land=not trapped,
        doubts=doubts + trapped,
    )


def _variances(
    gun: Gun, pilot: Pilot, rows: Tensor, count: int, flux: Tensor, on_a: Tensor
) -> tuple[float, float]:
    """The relative variance of the time from one step of a walker, and that from one shot.

    Args:
        rows, flux: The frames of the pilot that were shot from, of `count` wanted, and their flux.
        on_a: The mass that each walker found on A's side.
    """
    by_walker = torch.zeros_like(on_a).index_add_(0, rows // pilot.sample.weights.shape[1], flux)
    variance = float((by_walker / by_walker.mean() - on_a / on_a.mean()).var()) / len(on_a)
    squares = (flux / flux.sum()).square()
    of_walkers = max(variance - float(squares.sum()) + 1 / len(rows), 0.25 * variance)
    # A frame gave one shot at most. The final runs have frames enough for the whole density.
    wanted = count / pilot.sample.weights.numel() * gun.density(pilot.sample.flat()[rows])
    of_shots = float((squares / wanted.clamp(min=1)).sum()) - 1 / count
    return of_walkers * pilot.steps, min(max(of_shots, 0.1 * variance), variance) * count


def _busy_share(pilot: Pilot) -> float:
    """The share of the pilot's steps in which the final walkers do as much on A's side."""
    rise = pilot.bias.sparing_b().table - pilot.bias.table
    return float((-rise[pilot.bias.cells(pilot.sample["value"])]).exp().mean())


def sample_flux(
    gun: Gun,
    descents: Descents,
    pilot: Pilot,
    plan: FluxPlan,
    reactive: Reactive,
    asked: dict[str, Any],
) -> tuple[Estimate, Crossings]:
    """The estimate, from fresh walkers and shots, and those shots.

    Args:
        asked: The "runs", or else the "rel_error", that the user asked for.
    """
    context, bias, frames = gun.context, pilot.bias, pilot.sample.flat()
    gun.aim(bias, frames)
    needed, plan = plan.steps, plan.within(left := context.steps_left())
    afforded = left / (1 + plan.shots_per_step * plan.steps_per_shot)
    if plan.doubts:
        plan = plan.within(_IF_IN_DOUBT * context.steps)
    size = Size.of(gun.walkers, pilot, plan.steps, asked["runs"], afforded)
    bins = Bins.along(bias.axes[0], _BINS, frames["value"][:, 0])
    densest = float(gun.density(frames).quantile(0.98))
    # The gun's density has a mean of 1 under the pilot's bias, and more under that of these runs.
    rate = plan.shots_per_step * _busy_share(pilot)
    if context.share < 1 and asked["runs"] is None:  # The shortest walks may be more than enough.
        rate *= min(1, _SPARE_SHOTS * needed / size.total)
    stride = max(1, int(min(bias.length / 8, 1 / (rate * densest))))

    def count_block(block: Snapshots) -> dict[str, Tensor]:
        on_a = (block.weights * (gun.guess(block) < 0)).sum(1)
        on_b = (block.weights * (gun.guess(block) > 0)).sum(1)
        sums = census.count_frames(bias, [bins], block["value"], block)
        return sums | {"mass_a": on_a, "mass_b": on_b}

    def chance(block: Snapshots) -> Tensor:
        return (rate * stride * gun.density(block)).clamp(max=1)

    lengths = (-(-size.warm_up // stride), -(-size.steps // stride))
    itinerary = Itinerary(stride, *lengths, census=count_block, chance=chance)
    table = census.run_final(gun.walkers, replace(pilot, bias=bias.sparing_b()), size, itinerary)
    chosen = sample_in(table, "kept")
    crossings = gun.shoot(chosen, table["kept/chance"])
    sums = _add_shots(gun, plan, table, crossings)

    scale = sums["mass"].sum() / size.runs
    terms = {name: census.by_run(column, size.runs) / scale for name, column in sums.items()}
    histogram = census.by_run(table["sum/histogram"], size.runs) / scale
    terms |= census.profile_terms(histogram, [bins])
    count = max(context.few(_FEWEST_STARTS), -(-plan.starts // size.runs))
    started = stays.from_start(gun, count, size.runs, plan.ages[2])
    terms["start_kept"] = (started.side == 0).double().view(size.runs, -1).mean(1)
    terms["start_spent"] = context.dynamics.dt * started.steps.double().view(size.runs, -1).mean(1)
    count = size.runs * max(context.few(_FEWEST_DESCENTS), -(-plan.descents // size.runs))
    (works, doubt), (works_back, _) = (
        descents.works(crossings, side, count, plan.descent) for side in (-1, 1)
    )
    for name, own in (("a", works), ("b", works_back)):
        for term in (f"kept_{name}", f"spent_{name}"):
            terms[term] = terms[term] * shadow_work.factors(own, size.runs)
    work = float(works.mean())
    open_a, open_b = census.walled_in(table, [float(sums[f"mass_{s}"].sum()) for s in "ab"])
    if open_b:  # B has no equilibrium of its own, so there is no time back.
        terms["kept_b"] = terms["kept_b"] * math.nan

    run = table["kept/walker"] // size.replicas
    diagnostics = census.diagnostics(pilot, size, table) | _shot_diagnostics(crossings)
    result = from_terms(
        "reactive_flux",
        terms,
        method="reactive_flux",
        backend=gun.walkers.engine.name,
        settings={"runs": size.runs},
        diagnostics=diagnostics | {"shadow_work": work},
        **reactive_paths.describe(gun, crossings, run, size.runs, reactive),
    )
    if reactive.thin is not None:
        paths = reactive_paths.film(gun, chosen, table["kept/chance"], run, plan.longest, reactive)
        result = replace(result, paths=paths)

    if not started.steps.any() and started.side.all():
        return with_warnings(result, stays.started_in_b()), crossings
    doubts: list[Caveat] = list(plan.doubts)
    doubts += [start_beyond_barrier()] * bool(started.side.all())
    if not pilot.doubts:
        doubts += census.equilibrium_doubts(
            size, table["sum/signatures"], sums["mass_a"], sums["flux"]
        )
    doubts += [census.unbounded("A")] * open_a + _few_paths(result)
    doubts += shadow_work.coarse_step(work, doubt, result.rel_error)
    if plan.shots_land:
        doubts += _trapped(crossings, result.rel_error)
    if not doubts or size.runs == 1:
        doubts += context.precision_doubts(result.rel_error, asked)
    return with_warnings(result, *doubts), crossings


def _add_shots(
    gun: Gun, plan: FluxPlan, table: dict[str, Tensor], crossings: Crossings
) -> dict[str, Tensor]:
    """The terms of `time_from_flux` that walkers and shots give, each (walkers, halves)."""
    dt, reacts = gun.context.dynamics.dt, crossings.reactive
    place = 2 * table["kept/walker"] + table["kept/half"]

    def total(column: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        sums = torch.zeros_like(table["sum/mass"])
        return sums.flatten().index_add_(0, place[rows], column.double()).view_as(sums)

    # Each half of a shot is a draw of the set last visited, which corrects the guess from the side.
    sides = torch.where(crossings.sides == 0, crossings.guess[:, None], crossings.sides)
    to_b = total(crossings.weights * (sides.double().mean(1) - crossings.guess) / 2)
    sums = {
        "mass": table["sum/mass"],
        "mass_a": table["sum/mass_a"] - to_b,
        "mass_b": table["sum/mass_b"] + to_b,
        "flux": total(crossings.flux),
        "duration": total(crossings.flux * crossings.steps * dt),
        "shots": total(torch.ones_like(reacts)),
        "reactive": total(reacts),
    }
    for name, side, age in zip("ab", (-1, 1), plan.ages, strict=False):
        followed = Stays.of(gun, crossings, side, age, plan.every)
        kept, spent = followed.terms(crossings.flux[reacts], age, dt)
        sums |= {f"kept_{name}": total(kept, reacts), f"spent_{name}": total(spent, reacts)}
    return sums


def _shot_diagnostics(crossings: Crossings) -> dict[str, float]:
    flux = crossings.flux / crossings.flux.sum()
    return {
        "shots": float(len(flux)),
        "effective_paths": float((1 / flux.square().sum()).nan_to_num(0)),
    }


def _few_paths(result: Estimate) -> list[Caveat]:
    effective = result.diagnostics["effective_paths"]
    if effective >= _FEWEST_PATHS and not abs(result.error_law.skew) >= 0.6:
        return []
    return [
        Caveat(
            "few-reactive-shots",
            f"The error bar should not be trusted: a few shots or runs carry the flux (the shots "
            f"are worth {effective:.0f} equal ones). Ask for more precision. {REMEDY}",
        )
    ]


def _trapped(crossings: Crossings, rel_error: float) -> list[Caveat]:
    """Warn if the shots that were cut short could change the flux by a good part of its error."""
    if not crossings.bound.sum() > 0.5 * rel_error * crossings.flux.sum():
        return []
    stuck = crossings.bound > 0
    return [
        Caveat(
            "trapped-shots",
            f"{int(stuck.sum()):,} shots were still in neither set after "
            f"{int(crossings.steps[stuck].max()):,} steps, and count as not reactive, so the time "
            "may be too long. They are in a deep well: add it to A or to B.",
        )
    ]
