"""The final runs of walkers: their size, the sums that they keep, and the tests that they pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrare.errors import Caveat
from torchrare.jobs import Table
from torchrare.methods.equilibrium.axes import Axis, wrapped
from torchrare.methods.equilibrium.bias import Bias
from torchrare.methods.equilibrium.mixing import REMEDY, SIGNIFICANT, Pilot, signatures
from torchrare.methods.equilibrium.variables import check_continuity
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walkers import WalkerContext, Walkers, blown_up
from torchrare.methods.equilibrium.walks import Itinerary, sample_in

_FEWEST_RUNS, _FEWEST_DEAR_RUNS, _MOST_RUNS = 64, 16, 128
# On the variance that a pilot foretells, which is itself noisy, and more so with fewer walkers.
_MARGIN, _MARGIN_IF_DEAR = 1.55, 2.3
_FEW_RUNS_MARGIN = 1.2  # The error bar of the fewest runs is noisier too.
_WARM_UP, _SHORTEST, _BRIEFEST = 8, 32, 3  # In correlation times. The last is for a short budget.
_IF_DEAR = (5, 12)  # The first two. Under 1% of the start is then left when reading begins.
# Fewer, longer walks test the equilibrium better.
_MOST_WALKERS = {"fused": 256, "tensor": 8192, "gpu": 32768}
_MOST_STEPS = 2e10
_UNEVEN = 8.0  # Bins follow the axis, not the variable, if its stretch varies by this factor.
_NEGLIGIBLE = 1e-3


def margin(context: WalkerContext) -> float:
    """The factor on a pilot's variance, since the final runs are sized once and never added to."""
    return _MARGIN if context.share == 1 else _MARGIN_IF_DEAR


@dataclass(frozen=True)
class Size:
    """Of the final runs. Each has `replicas` walkers, which read `steps` steps after a warm-up."""

    runs: int
    replicas: int
    warm_up: int
    steps: int

    @staticmethod
    def of(
        walkers: Walkers, pilot: Pilot, steps: float, runs: int | None, afforded: float
    ) -> "Size":
        """For `steps` in all, or for a number of `runs` that the user gave.

        Args:
            afforded: The steps for which there is time, the warm-up included.
        """
        # A pilot that did not mix has no correlation time, and its result is warned of.
        memory = min(pilot.memory, pilot.steps / len(pilot.homes) / _SHORTEST * 2)
        memory = max(memory, pilot.bias.length)
        lengths = (_WARM_UP, _SHORTEST) if walkers.context.share == 1 else _IF_DEAR
        warm_up, shortest = (math.ceil(length * memory) for length in lengths)
        if runs is not None:
            return Size(runs, 2, warm_up, 4 * shortest)
        most = _MOST_STEPS if not pilot.doubts else 4 * pilot.steps
        steps = min(steps, most, afforded)
        kind = walkers.engine.name if walkers.engine.device.type == "cpu" else "gpu"
        count = min(steps / shortest, _MOST_WALKERS[kind])
        runs = _MOST_RUNS if count >= 2 * _MOST_RUNS else _FEWEST_RUNS
        if count < 2 * runs:
            runs = min(max(walkers.context.few(runs), 4 * int(count / 8), _FEWEST_DEAR_RUNS), runs)
        if runs == _FEWEST_RUNS and walkers.context.share == 1:
            steps *= _FEW_RUNS_MARGIN
        replicas = 2 * max(1, int(count / (2 * runs)))
        length = max(shortest, steps / (replicas * runs))
        room = max(afforded, walkers.context.free_steps) / (replicas * runs)
        if warm_up + length > room:  # What is left of the start is then far below the error.
            warm_up = math.ceil(max(min(warm_up, room / 2), _BRIEFEST * memory))
            length = max(room - warm_up, _BRIEFEST * memory)
        return Size(runs, replicas, warm_up, math.ceil(length))

    @property
    def total(self) -> int:
        """The steps that are read."""
        return self.runs * self.replicas * self.steps


@dataclass(frozen=True, eq=False)
class Bins:
    """The cells of a profile along one variable, and the point that stands for each."""

    edges: Tensor
    points: Tensor
    period: float = 0.0

    @staticmethod
    def even(low: float, high: float, count: int, period: float = 0.0) -> "Bins":
        """`count` equal bins."""
        edges = torch.linspace(low, high, count + 1, dtype=torch.float64, device="cpu")
        return Bins(edges, (edges[1:] + edges[:-1]) / 2, period)

    @staticmethod
    def along(axis: Axis, count: int, seen: Tensor) -> "Bins":
        """Bins that cover `axis`, on which the values `seen` were found."""
        if axis.period:
            low = -axis.period / 2 if seen.min() < 0 else 0.0
            return Bins.even(low, low + axis.period, count, axis.period)
        low, high = (float(end.clamp(axis.knots[0], axis.knots[-1])) for end in seen.aminmax())
        gaps = axis.knots.diff()
        if gaps.max() < _UNEVEN * gaps.min():
            return Bins.even(low, high, count)
        first, last = axis.place(gaps.new_tensor([low, high])).tolist()
        places = Bins.even(first, last, count)
        return Bins(axis.value(places.edges), axis.value(places.points))

    def index(self, values: Tensor) -> Tensor:
        """The bin of each value, or -1."""
        middle = float(self.edges[0] + self.edges[-1]) / 2
        values = middle + wrapped(values.double() - middle, self.period) if self.period else values
        index = torch.bucketize(values.double().contiguous(), self.edges) - 1
        return index.masked_fill(index == len(self.points), -1)


def count_frames(
    bias: Bias, bins: Sequence[Bins], values: Tensor, block: Snapshots
) -> dict[str, Tensor]:
    """Each walker's sums over `block`, with the mass in each bin of `values`, (..., variables)."""
    weights, index = block.weights, torch.zeros_like(block.weights, dtype=torch.int64)
    within = index == 0
    for dim, one in enumerate(bins):
        own = one.index(values[..., dim])
        index, within = index * len(one.points) + own.clamp(min=0), within & (own >= 0)
    shape = [len(one.points) for one in bins]
    histogram = weights.new_zeros(len(weights), math.prod(shape))
    walled, side = weights * (block["wall"] > 0), block["side"]
    return {
        "mass": weights.sum(1),
        "in_a": (weights * (side == -2)).sum(1),
        "in_b": (weights * (side == 2)).sum(1),
        "walled": torch.stack([(walled * (side <= 0)).sum(1), (walled * (side > 0)).sum(1)], 1),
        "histogram": histogram.scatter_add_(1, index, weights * within).view(-1, *shape),
        "signatures": signatures(bias, block).sum(1),
    }


def run_final(walkers: Walkers, pilot: Pilot, size: Size, itinerary: Itinerary) -> Table:
    """The table of the final walkers. A run's walkers all descend from one pair of the pilot's."""
    index = torch.arange(size.runs * size.replicas, device="cpu")
    homes = pilot.homes[(2 * (index // size.replicas) + index % 2) % len(pilot.homes)]
    table = walkers.run(pilot.bias, homes, itinerary, size.replicas)
    last = sample_in(table, "last")
    if faults := int(last["fault"].sum()):
        raise blown_up(faults, len(last))
    if not walkers.learned:
        check_continuity(pilot.sample.flat(), last)
    return table


def by_run(sums: Tensor, runs: int) -> Tensor:
    """Add up sums of (walkers, halves, ...) within each run."""
    return sums.flatten(0, 1).unflatten(0, (runs, -1)).sum(1)


def profile_terms(histogram: Tensor, bins: Sequence[Bins]) -> dict[str, Tensor]:
    """The density at the points of `bins`, from each run's mass in them, (runs, *bins).

    A bin's mean exceeds the value at its middle where the free energy is steep or curved. The
    factor is taken from the neighbouring bins.
    """
    logs, density = histogram.mean(0).log(), histogram
    terms = {}
    for dim, (name, one) in enumerate(zip(("points", "second_points"), bins, strict=False)):
        along = logs.movedim(dim, -1)
        rise, fall = along.roll(-1, -1) - along, along - along.roll(1, -1)
        if not one.period:
            rise[..., -1], fall[..., 0] = fall[..., -1], rise[..., 0]
        half = ((rise + fall) / 4).abs() + 1e-9
        excess = ((half.sinh() / half).log() + (rise - fall) / 24).nan_to_num(0, 0, 0)
        density = density / (excess.exp() * one.edges.diff()).movedim(-1, dim)
        terms[name] = one.points.repeat(len(histogram), 1)
    return terms | {"density": density}


def disagree(pairs: Tensor) -> bool:
    """Whether the two members of independent pairs, (n, 2, ...), differ on average."""
    gaps = pairs[:, 0] - pairs[:, 1]
    if len(gaps) < 8:
        return False
    limit = SIGNIFICANT * (1 + 8 / len(gaps)) * gaps.std(0) / math.sqrt(len(gaps))
    return bool((gaps.mean(0).abs() > limit + 1e-9).any())


def equilibrium_doubts(size: Size, signs: Tensor, above: Tensor, below: Tensor) -> list[Caveat]:
    """Compare the walkers from A with those from B, and the first half of each with the second.

    Args:
        signs: The sums of `signatures`, (walkers, halves, k).
        above, below: The sums whose ratio is the answer, (walkers, halves).
    """
    influence = above / above.mean() - below / below.mean()
    sums = torch.cat([signs, influence.nan_to_num(0)[..., None]], -1)
    sums = sums.unflatten(0, (size.runs, -1, 2)).sum(1)  # (runs, origin, half, k)
    if disagree(sums.sum(2)):
        evidence = "The walkers that began in A and those that began in B"
    elif disagree(sums.sum(1)):
        evidence = "The first and the second halves of the walks"
    else:
        return []
    return [
        Caveat(
            "not-at-equilibrium",
            f"{evidence} disagree beyond their errors, so they are not at equilibrium. Do not "
            f"trust the result or its error bar. {REMEDY}",
        )
    ]


def walled_in(table: Table, masses: Sequence[float]) -> list[bool]:
    """For A's side and B's, whether a wall holds enough of its mass to change it."""
    walled = table["sum/walled"].sum((0, 1)).tolist()
    return [part > _NEGLIGIBLE * mass for part, mass in zip(walled, masses, strict=True)]


def unbounded(name: str) -> Caveat:
    """The warning for a set whose equilibrium leans on a wall."""
    return Caveat(
        "unbounded-basin",
        f"The free energy does not rise on the far side of {name}, so there is no equilibrium "
        "there, and the result depends on where a wall stopped the walkers. Confine the system.",
    )


def diagnostics(pilot: Pilot, size: Size, table: Table) -> dict[str, float]:
    """How well the final walkers mixed."""
    return {
        "barrier": pilot.bias.barrier,
        "walkers": float(size.runs * size.replicas),
        "steps_per_walker": float(size.steps),
        "heating": pilot.heating,
        "correlation_steps": pilot.memory,
        "round_trips": float(sample_in(table, "last")["crossings"].sum()) / 2,
    }
