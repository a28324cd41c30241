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
from torchrare.methods.equilibrium.walker import Sample
from torchrare.methods.equilibrium.walks import Itinerary

_OLDEST = 3.0  # In durations of a reactive path, or in times 1 / friction.
_AGES = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
_FEWEST_KEPT = 0.05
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


def oldest_age(gun: Gun, crossings: Crossings) -> int:
    """An age, in steps, by which a stay has surely settled."""
    dynamics = gun.context.dynamics
    duration = float(crossings.flux @ crossings.steps.double() / crossings.flux.sum())
    age = _OLDEST * max(duration, dynamics.inertia_time / dynamics.dt)
    return min(math.ceil(age), gun.context.max_steps)


def settled_age(
    stays: Stays, flux: Tensor, mass: float, oldest: int, dt: float, tolerance: float
) -> int:
    """The least age beyond which the remaining time changes by less than `tolerance`."""
    ages: list[int] = []
    times: list[float] = []
    for age in (math.ceil(share * oldest) for share in _AGES):
        kept, spent = (float(term.sum()) for term in stays.terms(flux, age, dt))
        if kept > _FEWEST_KEPT * float(flux.sum()) and mass > 2 * spent:
            ages, times = [*ages, age], [*times, (mass - spent) / kept]
    pairs = zip(ages, times, strict=True)
    return next((age for age, time in pairs if abs(time / times[-1] - 1) <= tolerance), 0)


def from_start(gun: Gun, count: int, runs: int, age: int) -> Landings:
    """`count` plain paths from the start for each run, until B or `age`."""
    context = gun.context
    device = context.example.device
    starts = draw_starts(context.problem.start, count, context.seed(), range(runs), device)
    return gun.shots.fire(starts, ONLY_B, age)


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

    def steer(now: Sample, first: Sample, done: float) -> None:
        now["strength"][:] = float(done == 1)

    def count_block(block: Sample) -> dict[str, Tensor]:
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
            or rest * context.dynamics.dt > _ENOUGH_REST * time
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
