"""From the flux to a first-passage time: how long paths stay in a set, once they arrive.

P(last in A) / flux is the mean stay in A's basin. At low friction many stays are mere bounces, and
over a low barrier the first moments count. So the time is taken from the stays that outlast a short
age, by when they have forgotten how they came. Plain paths cover the same age from the start.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrare.engine.starts import draw_starts
from torchrare.errors import Caveat
from torchrare.methods.equilibrium.crossings import Crossings, Gun
from torchrare.methods.equilibrium.mixing import SIGNIFICANT, Pilot
from torchrare.methods.equilibrium.shots import ONLY_A, ONLY_B, Landings
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walks import Itinerary

_OLDEST = 3.0  # In durations of a reactive path, or in times 1 / friction.
_AFFORDABLE_AGE, _MOST_DOUBLINGS = 2000, 7
_AGES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
_FEWEST_KEPT, _LEAST_MASS_LEFT = 0.05, 0.3
_PILOT_STARTS = 256
_FIRST_REST, _LONGEST_REST = 12, 800  # In units of `Bias.length`.
_FRAMES, _ENOUGH_REST = 96, 0.02  # A basin must be at equilibrium in this share of the time.


@dataclass(frozen=True, eq=False)
class Stays:
    """The first steps of the stay that each reactive path begins, on one side."""

    steps: Tensor
    ended: Tensor
    weights: Tensor

    @staticmethod
    def of(gun: Gun, crossings: Crossings, side: int, age: int, every: int = 1) -> "Stays":
        """Follow the ends on `side` for `age` steps, or until they reach the other set.

        Args:
            every: One end in so many is followed, and stands for them all.
        """
        ends = crossings.ends(side)
        steps = torch.zeros(len(ends), dtype=torch.int64, device="cpu")
        stays = Stays(steps, steps > 0, torch.zeros_like(steps))
        if age:
            first = int(torch.randint(every, (), generator=gun.context.generator(), device="cpu"))
            rows = slice(first, None, every)
            landings = gun.shots.fire(ends[rows], ONLY_B if side < 0 else ONLY_A, age)
            stays.steps[rows], stays.ended[rows] = landings.steps, landings.side != 0
            stays.weights[rows] = every
        return stays

    def terms(self, flux: Tensor, age: int, dt: float) -> tuple[Tensor, Tensor]:
        """The flux that outlasts `age`, and the mass before that age, for each reactive path."""
        ended = self.ended & (self.steps <= age)
        unspent = self.weights * ended * (age - self.steps)
        return flux * (1 - self.weights * ended), flux * dt * (age - unspent)


@dataclass(frozen=True, eq=False)
class Settling:
    """How the stays on one side forget their arrival.

    Attributes:
        stays: Followed to the age `oldest`.
        age: The least beyond which the remaining time changes by less than a tolerance.
        doubts: A warning if it was still changing at the end.
    """

    stays: Stays
    oldest: int
    age: int
    doubts: list[Caveat]


def settle(gun: Gun, crossings: Crossings, side: int, mass: float, tolerance: float) -> Settling:
    """Follow the stays on `side` for ever longer, until their remaining time stops growing.

    Args:
        mass: Of the basin, in the units of the flux.
    """
    flux, dt = crossings.flux[crossings.reactive], gun.context.dynamics.dt
    oldest = _first_age(gun, crossings, mass, tolerance)
    for doubling in range(_MOST_DOUBLINGS + 1):
        stays = Stays.of(gun, crossings, side, oldest)
        ages, times, drift, error = _remaining_times(stays, flux, mass, oldest, dt)
        is_last = doubling == _MOST_DOUBLINGS or 2 * oldest > gun.context.max_steps
        if is_last or ages[-1] < oldest or drift <= max(tolerance, 2 * error):
            break
        if not gun.context.affords(2 * int(stays.steps.sum())):
            break
        oldest *= 2
    settled = [abs(time / times[-1] - 1) <= tolerance for time in times]
    age = next(age for i, age in enumerate(ages) if all(settled[i:]))
    # A rise that earlier ages have shown too needs less evidence, if it is that of the answer.
    sigmas = 2 if doubling and side < 0 else SIGNIFICANT
    if drift <= max(4 * tolerance, sigmas * error):
        return Settling(stays, oldest, age, [])
    name, which = ("A", "time") if side < 0 else ("B", "time back")
    text = (
        f"Paths that arrived in {name} {ages[-1]:,} steps ago still remember it, and leave early. "
        f"The basin mixes too slowly for the flux, so the {which} may be too short by {drift:.0%} "
        "or more. Use estimate_time with the route 'brute-force' or 'splitting'."
    )
    return Settling(stays, oldest, age, [Caveat("basin-not-at-equilibrium", text)])


def relaxation(gun: Gun, crossings: Crossings) -> float:
    """The steps in which a path from the barrier usually settles in a basin."""
    dynamics = gun.context.dynamics
    duration = float(crossings.flux @ crossings.steps.double() / crossings.flux.sum())
    return _OLDEST * max(duration, dynamics.inertia_time / dynamics.dt)


def _first_age(gun: Gun, crossings: Crossings, mass: float, tolerance: float) -> int:
    """A start that relaxes slowly adds that much to the time, so a short time is followed far."""
    age = relaxation(gun, crossings)
    stay = mass / float(crossings.flux.sum()) / gun.context.dynamics.dt
    if tolerance * stay < _AFFORDABLE_AGE:
        age = max(age, min(_AFFORDABLE_AGE, stay / 2))
    return min(math.ceil(age), gun.context.max_steps)


def _remaining_times(
    stays: Stays, flux: Tensor, mass: float, oldest: int, dt: float
) -> tuple[list[int], list[float], float, float]:
    """Ages that enough stays reach, the time left at each, and its last rise, with an error."""
    ages, times, before = [0], [mass / float(flux.sum())], flux
    drift = error = 0.0
    for age in (math.ceil(share * oldest) for share in _AGES):
        kept, spent = stays.terms(flux, age, dt)
        left = mass - float(spent.sum())
        if kept.sum() > _FEWEST_KEPT * flux.sum() and left > _LEAST_MASS_LEFT * mass:
            ages, times = [*ages, age], [*times, left / float(kept.sum())]
            drift, ended = times[-1] / times[-2] - 1, (before - kept).norm() / kept.sum()
            # The mass that is spent carries the noise of the flux.
            spread = (mass / left - 1) * flux.norm() / flux.sum()
            error, before = math.hypot(ended, spread), kept
    return ages, times, drift, error


def from_start(gun: Gun, count: int, runs: int, age: int) -> Landings:
    """`count` plain paths from the start for each run, until B or `age`."""
    context = gun.context
    device = context.example.device
    starts = draw_starts(context.problem.start, count, context.seed(), range(runs), device)
    return gun.shots.fire(starts, ONLY_B, age)


def start_variance(gun: Gun, age: int, stay: float) -> float:
    """The relative variance of the time, from one plain path that is followed to `age`.

    Args:
        stay: The time that is left to a path which outlasts that age.
    """
    started = from_start(gun, gun.context.few(_PILOT_STARTS), 1, age)
    times = gun.context.dynamics.dt * started.steps.double() + stay * (started.side == 0)
    return float((times.var() / times.mean() ** 2).nan_to_num(0))


def started_in_b() -> Caveat:
    return Caveat("no-step-taken", "Every start lies in B, so the time is 0. Start in or near A.")


def basin_doubts(
    gun: Gun, pilot: Pilot, crossings: Crossings, time: float, count: int
) -> list[Caveat]:
    """Test that the start leaves A as readily as paths do that arrive there from B.

    Walkers of both kinds rest with no bias, and then feel it until they reach B. The Boltzmann
    weight that they gather on the way is in proportion to their true time.
    """
    context, bias = gun.context, pilot.bias
    flux = crossings.flux[crossings.reactive]
    picks = torch.multinomial(flux, count, True, generator=context.generator())
    arrivals = context.with_momenta(crossings.ends(-1)[picks])
    states = torch.cat([context.starts(count), arrivals])
    stride = math.ceil(min(1.5 / pilot.crossing_rate, pilot.steps / len(pilot.homes)) / _FRAMES)

    def steer(now: Snapshots, first: Snapshots, done: float) -> None:
        now["strength"][:] = float(done == 1)

    def count_block(block: Snapshots) -> dict[str, Tensor]:
        waiting = (block["crossings"] == 0) & (block["side"] <= 0)
        return {"weight": (block.weights * waiting).sum(1), "frames": waiting.sum(1)}

    rest = _FIRST_REST * bias.length
    while True:
        itinerary = Itinerary(
            stride,
            math.ceil(rest / stride) + 1,
            _FRAMES,
            steer,
            count_block,
            lambda block: torch.zeros_like(block.weights),
        )
        table = gun.walkers.run(bias, states, itinerary, strength=0.0)
        weight, frames = (table[f"sum/{name}"].sum(1).view(2, -1) for name in ("weight", "frames"))
        left = ((frames > 0) & (frames < _FRAMES)).double()
        if not frames.any(1).all():  # The start is on B's side.
            return []
        events, exposure = left.sum(1) + 0.5, weight.sum(1)
        variances = (left / events[:, None] - weight / exposure[:, None]).square().sum(1)
        error = float(torch.maximum(variances, 0.25 / events).sum().sqrt())
        ratio = float(exposure[0] / events[0] / (exposure[1] / events[1]))
        if abs(math.log(ratio)) < SIGNIFICANT * error:
            return []
        if (
            4 * rest > _LONGEST_REST * bias.length
            or rest * context.pace * context.dynamics.dt > _ENOUGH_REST * time
            or not context.affords(4 * len(states) * itinerary.steps)
        ):
            break
        rest *= 4
    return [
        Caveat(
            "basin-not-at-equilibrium",
            f"After {rest:,.0f} steps in A's basin, paths from the start still take about "
            f"{ratio:.2g} times as long to leave it as paths that came from B. The basin has parts "
            "that mix slowly, and this time is an average over them, which is that from the start "
            "only if they mix before it is left. Make A one of them, or use transition_time.",
        )
    ]
