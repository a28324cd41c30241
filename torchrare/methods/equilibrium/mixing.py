"""Measures how fast walkers forget their start under a bias, and tests that they do.

Half of the walkers begin in A and half in B, so a barrier that the variables hide keeps the two
kinds apart. Others are heated first, and so find basins that no cold walker would.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrare.errors import Caveat
from torchrare.methods.equilibrium.bias import Bias
from torchrare.methods.equilibrium.variables import check_continuity
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walkers import Walkers, blown_up
from torchrare.methods.equilibrium.walks import Itinerary
from torchrare.storage.codec import stored_as

PILOT_WALKERS, PILOT_FRAMES = 128, 192
SIGNIFICANT = 4.0  # In standard errors. A job makes about thirty such tests.
FIRST_FLIGHTS, _MOST_FLIGHTS = 32, 600  # The length of a pilot, in units of `Bias.length`.
_MEMORIES = 14  # A pilot must last this many correlation times.
_MOST_UNSATURATIONS = 4  # So few iterations also bound the factor, at about 3.
_ROUGH, _MOST_CORRECTIONS = 0.5, 4  # The RMS excess of visits, in kT, that calls for a correction.
_MOST_HEATING, _MOST_SMOOTHINGS = 0.007, 3  # So much heating changes a time by about 1%.
_LEAST_OVERLAP = 0.03  # Walkers that mix have 0.5.
_COOLEST, _HOT_BARRIER = 2.0, 2.5  # The hottest walkers see the barrier as this many kT.

REMEDY = "Give a coordinate that follows the slow motion, or features= from which to learn one."


@stored_as("equilibrium.Pilot")
@dataclass(frozen=True, eq=False)
class Pilot:
    """Walkers that have run under `bias`.

    Attributes:
        sample: Their frames, (walkers, frames). Even ones began in A, and odd ones in B.
        homes: A state of each in the set in which it began.
        stride: The steps between frames.
        memory: Their longest correlation time, in steps.
        heating: The share by which the bias, in finite steps, raises their temperature at least.
        doubts: Why they may not be at equilibrium.
    """

    bias: Bias
    sample: Snapshots
    homes: Tensor
    stride: int
    memory: float
    heating: float
    doubts: list[Caveat]

    @property
    def steps(self) -> int:
        """Those in `sample`."""
        return self.sample["side"].numel() * self.stride

    @property
    def crossing_rate(self) -> float:
        """Passages between A and B in each step."""
        crossings = self.sample["crossings"]
        return float((crossings[:, -1] - crossings[:, 0]).sum()) / self.steps

    @property
    def is_faithful(self) -> bool:
        """Whether the bias is smooth enough for the time step."""
        return self.heating < _MOST_HEATING

    @property
    def mixes(self) -> bool:
        """Whether the walkers went to and fro, and forgot their start."""
        return self.lasts(_MEMORIES)

    def lasts(self, memories: float) -> bool:
        """Whether the walkers went to and fro, and ran for so many correlation times."""
        length = self.stride * self.sample["side"].shape[1]
        return self.crossing_rate * length >= 1 and length >= memories * self.memory


def alternately(in_a: Tensor, in_b: Tensor, count: int) -> Tensor:
    """`count` states, from the two stocks by turns."""
    index = torch.arange(count // 2, device="cpu")
    return torch.stack([in_a[index % len(in_a)], in_b[index % len(in_b)]], 1).flatten(0, 1)


def run_pilot(walkers: Walkers, bias: Bias, homes: Tensor, flights: float) -> Pilot:
    """Walk from `homes` for some multiple of the bias's length."""
    stride = math.ceil(flights * bias.length / PILOT_FRAMES)
    sample = walkers.sample(bias, homes, Itinerary(stride, PILOT_FRAMES // 4, PILOT_FRAMES))
    return _measured(walkers, bias, sample, homes, stride)


def _doubled(walkers: Walkers, pilot: Pilot) -> Pilot:
    """The same walkers, after as many steps again."""
    earlier, stride = pilot.sample[:, 1::2], 2 * pilot.stride
    last = earlier[:, -1]
    counts = {name: last[name] for name in ("side", "crossings", "leaps", "work", "jump")}
    itinerary = Itinerary(stride, 0, PILOT_FRAMES // 2)
    later = walkers.sample(pilot.bias, last.states, itinerary, **counts)
    columns = ((earlier.states, later.states), (earlier.readings, later.readings))
    sample = Snapshots(*(torch.cat(pair, 1) for pair in columns))
    return _measured(walkers, pilot.bias, sample, pilot.homes, stride)


def _measured(walkers: Walkers, bias: Bias, sample: Snapshots, homes: Tensor, stride: int) -> Pilot:
    faults = sample["fault"][:, -1] != 0
    if faults.any():
        # A network that levels off in one channel puts a spike in the bias, which is too sharp for
        # the walkers of another. The rest still give states for the next fit, which removes it.
        pairs = torch.arange(len(sample), device="cpu").view(-1, 2)[~faults.view(-1, 2).any(1)]
        if not walkers.learned or 8 * len(pairs) < len(sample):
            raise blown_up(int(faults.sum()), len(sample))
        sample = sample[alternately(pairs[:, 0], pairs[:, 1], len(sample))]
    if not walkers.learned:
        check_continuity(sample.flat(), sample[:, -1])
    signs = signatures(bias, sample)
    ratios = signs.mean(1).var(0) / signs.flatten(0, 1).var(0)
    memory = max(0.5, float(ratios.nan_to_num(0).max()) * PILOT_FRAMES / 2) * stride

    home = 4 * (torch.arange(len(sample), device="cpu") % 2) - 2
    frame = torch.arange(1, PILOT_FRAMES + 1, device="cpu")
    latest = ((sample["side"] == home[:, None]) * frame).amax(1)
    found = sample.states[torch.arange(len(sample), device="cpu"), latest - 1]
    homes = torch.where((latest > 0).view(-1, *[1] * (homes.dim() - 1)), found, homes)
    work = (sample["work"][:, -1] - sample["work"][:, 0]).double()
    surely = float(work.mean().abs() - 2 * work.std() / math.sqrt(len(work)))
    heating = max(0.0, surely) / (stride * PILOT_FRAMES * walkers.context.damping)
    return Pilot(bias, sample, homes, stride, memory, max(heating, float(faults.any())), [])


def is_rough(pilot: Pilot, share: float = 1.0) -> bool:
    """Whether the walkers spread so unevenly that the bias is worth correcting."""
    excess = pilot.bias.excess(pilot.sample.flat()["value"])[pilot.bias.flattened]
    limit = share * _ROUGH * len(pilot.bias.axes)
    return bool(excess.square().mean().sqrt() > limit or excess.max() > 2.5 * limit)


def equilibrate(walkers: Walkers, bias: Bias, homes: Tensor, *, patient: bool = True) -> Pilot:
    """Correct the bias and lengthen the pilots until the walkers mix, or it is clear they do not.

    Args:
        patient: Whether to go on while no walker crosses at all.
    """
    context, flights = walkers.context, float(FIRST_FLIGHTS)
    corrections, smoothings, heated = 0, 0, None
    while True:
        context.job.report("testing the equilibrium", 0.0)
        pilot = run_pilot(walkers, bias, homes, flights)
        # Walkers that have half forgotten their start are slow, but no barrier holds them.
        while _is_halfway(pilot) and flights <= _MOST_FLIGHTS and context.affords(2 * pilot.steps):
            pilot, flights = _doubled(walkers, pilot), 2 * flights
        homes = pilot.homes
        # What remains is at least one more walk like this: a pilot, or the heated walkers.
        if not context.affords(pilot.steps):
            return replace(pilot, doubts=[context.untested(), *_doubts(pilot, False)])
        if not pilot.is_faithful and smoothings < _MOST_SMOOTHINGS:
            smoothings += 1
            bias, corrections = bias.smoothed(2.0 * 1.6**smoothings), _MOST_CORRECTIONS
            continue
        # The first correction is made more readily, since the final runs are long; unless it
        # would throw away a long pilot that mixed. Where steps are dear, few are worth that.
        readily = not corrections and (flights == FIRST_FLIGHTS or not pilot.mixes)
        limit = 0.4 if readily else 2.0 if pilot.mixes and context.share < 1 else 1.0
        if is_rough(pilot, limit) and corrections < _MOST_CORRECTIONS:
            bias, corrections = bias.corrected(pilot.sample.flat()["value"]), corrections + 1
            if pilot.mixes or (corrections < 2 and flights == FIRST_FLIGHTS):
                continue
        elif pilot.mixes:
            heated = _heated(walkers, pilot, heated)
            if heated is None or not differ(*(_summary(bias, s) for s in (pilot.sample, heated))):
                return replace(pilot, doubts=_doubts(pilot, False))
        hopeless = not pilot.crossing_rate and (flights >= 4 * FIRST_FLIGHTS or not patient)
        if hopeless or 2 * flights > _MOST_FLIGHTS:
            return replace(pilot, doubts=_doubts(pilot, heated is not None))
        needed = 1.3 * _MEMORIES * _unsaturated(pilot) / bias.length
        needed /= 1 if context.share == 1 else 2  # A few walkers overstate it, and can go on.
        longer = min(max(needed if pilot.crossing_rate else 0, 2 * flights), _MOST_FLIGHTS)
        if not context.affords(pilot.steps * longer / flights):
            return replace(pilot, doubts=[context.untested(), *_doubts(pilot, False)])
        flights = longer


def _is_halfway(pilot: Pilot) -> bool:
    is_sound = pilot.is_faithful and not is_rough(pilot)
    return is_sound and not pilot.mixes and pilot.lasts(_MEMORIES / 2)


def _unsaturated(pilot: Pilot) -> float:
    """The time of an exponential decay that would show this `memory` in walks of this length.

    A short walk understates it, and a pilot that is sized by that is too short again.
    """
    length, time = pilot.stride * PILOT_FRAMES, pilot.memory
    for _ in range(_MOST_UNSATURATIONS):
        time = pilot.memory / (1 + time / length * math.expm1(-length / time))
    return time


def signatures(bias: Bias, sample: Snapshots) -> Tensor:
    """Slow functions of each frame: its side, and smooth functions of its place, (..., k)."""
    angles = bias.places(sample["value"]).clamp(0, bias.axes[0].cells) / bias.axes[0].cells
    columns = [sample["side"].sign().double()]
    for axis, share in zip(bias.axes, angles.unbind(-1), strict=True):
        turn = math.pi * share
        waves = ((2 * turn).sin(), (2 * turn).cos()) if axis.period else (turn.cos(), turn.sin())
        columns += waves
    return torch.stack(columns, -1)


def differ(first: Tensor, second: Tensor) -> bool:
    """Whether two groups of independent rows have different means in any column."""
    error = (first.var(0) / len(first) + second.var(0) / len(second)).sqrt()
    return bool(((first.mean(0) - second.mean(0)).abs() > SIGNIFICANT * error + 1e-9).any())


def hottest(walkers: Walkers, bias: Bias) -> float:
    """The factor on the temperature at which barriers like this one are no obstacle."""
    return min(walkers.context.dynamics.heat_limit, max(6.0, bias.barrier / _HOT_BARRIER))


def heats(highest: float, count: int) -> Tensor:
    """Factors on the temperature, spread up to `highest`, and alike for A's walkers and B's."""
    lowest = min(_COOLEST, highest)
    shares = (torch.arange(count, device="cpu") // 2) / (count // 2 - 1)
    return lowest * (highest / lowest) ** shares


def _heated(walkers: Walkers, pilot: Pilot, earlier: Snapshots | None) -> Snapshots | None:
    """Frames like the pilot's, of walkers that were heated and slowly cooled, now or `earlier`."""
    highest = hottest(walkers, pilot.bias)
    if highest < 1.2:
        return None
    if earlier is not None:
        itinerary = Itinerary(pilot.stride, PILOT_FRAMES // 4, PILOT_FRAMES)
        sample = walkers.sample(pilot.bias, earlier.states[:, -1], itinerary)
    else:

        def steer(now: Snapshots, first: Snapshots, done: float) -> None:
            now["heat"][:] = first["heat"] ** min(1.0, max(0.0, (0.7 - done) / 0.3))

        itinerary = Itinerary(pilot.stride, PILOT_FRAMES, PILOT_FRAMES, steer)
        homes = pilot.homes[: len(pilot.homes) // 2]
        sample = walkers.sample(pilot.bias, homes, itinerary, heat=heats(highest, len(homes)))
    sample = sample[sample["fault"][:, -1] == 0]
    return sample if len(sample) >= max(len(pilot.homes) // 8, 4) else None


def _summary(bias: Bias, sample: Snapshots) -> Tensor:
    """What each walker did: the means of its signatures, their squares, and its crossings."""
    means, crossings = signatures(bias, sample).mean(1), sample["crossings"].double()
    return torch.cat([means, means**2, (crossings[:, -1:] - crossings[:, :1]).sqrt()], 1)


def _doubts(pilot: Pilot, heated_differ: bool) -> list[Caveat]:
    length, bias = pilot.stride * PILOT_FRAMES, pilot.bias
    if not pilot.is_faithful:
        return [
            Caveat(
                "bias-too-sharp",
                f"The bias changes too fast for the time step, and heats the walkers by at least "
                f"{pilot.heating:.1%}, so their weights are off by an unknown amount. Lower dt, or "
                "give a smoother coordinate.",
            )
        ]
    if pilot.mixes:
        return [hidden_basin(length)] if heated_differ else []
    from_a, from_b = (bias.counts(pilot.sample[i::2].flat()["value"]) for i in range(2))
    if torch.minimum(from_a, from_b).sum() < _LEAST_OVERLAP * (from_a + from_b).sum():
        return [
            Caveat(
                "no-overlap",
                "The walkers from A and from B do not overlap: no bias was found that takes them "
                "past one place on the coordinate. The weights of the two sides are then unknown, "
                f"so do not trust the result or its error bar. {REMEDY}",
            )
        ]
    return [
        Caveat(
            "hidden-barrier",
            f"In {length:,} steps each, the biased walkers crossed between A and B "
            f"{pilot.crossing_rate * length:.2g} times and did not forget their start: the "
            f"coordinate hides a barrier. Do not trust the result or its error bar. {REMEDY}",
        )
    ]


def hidden_basin(length: int) -> Caveat:
    """The warning for heated walkers that stay unlike the others."""
    return Caveat(
        "hidden-basin",
        f"Walkers that were heated and cooled again still behave unlike the others after "
        f"{length:,} steps: there is a basin behind a barrier that the coordinate hides. The "
        "result leaves it out, and is right only if the true dynamics does not reach it either. "
        "Add that slow variable to free_energy, or estimate the passage into that basin first.",
    )
