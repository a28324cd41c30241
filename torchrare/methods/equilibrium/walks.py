"""Runs of biased walkers, read at regular intervals."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrare.engine import noise
from torchrare.engine.base import Engine
from torchrare.engine.replicas import Replicas
from torchrare.jobs import Table
from torchrare.methods.equilibrium.walker import BiasedWalker, Snapshots
from torchrare.storage.codec import stored_as

_BLOCK_STEPS, _BLOCK_FRAMES = 1024, 32  # Frames are read in blocks, between which a job can stop.


@dataclass(frozen=True)
class Itinerary:
    """What every walker does.

    Attributes:
        stride: The steps from one frame to the next.
        warm_up, frames: The numbers of frames that are discarded, and then read.
        steer: Sets the walkers' window or heat, given the share of the warm-up that will be done.
        census: Sums over a block of frames, (walkers, frames), with a row for each walker. They
            are added up over each half of the walk.
        chance: The probability with which each frame of a block is kept. By default, all are.
    """

    stride: int
    warm_up: int
    frames: int
    steer: Callable[[Snapshots, Snapshots, float], None] | None = None
    census: Callable[[Snapshots], dict[str, Tensor]] | None = None
    chance: Callable[[Snapshots], Tensor] | None = None

    @property
    def steps(self) -> int:
        """Those of one walker."""
        return self.stride * (self.warm_up + self.frames)


@stored_as("equilibrium.Walk")
@dataclass(eq=False)
class Walk:
    """The state of some runs.

    Attributes:
        first: The rows with which the walkers began.
        credit: A frame is kept each time that the sum of a walker's chances passes a whole number.
    """

    walkers: Replicas
    first: Tensor
    credit: Tensor
    frame: int = 0
    sums: dict[str, Tensor] = field(default_factory=dict)
    kept: list[dict[str, Tensor]] = field(default_factory=list)


@dataclass(eq=False)
class Walks:
    """The `Simulation` of runs of `replicas` walkers, which start from consecutive `rows`."""

    engine: Engine
    walker: BiasedWalker
    rows: Tensor
    replicas: int
    itinerary: Itinerary
    seed: int

    def __post_init__(self) -> None:
        kept = self.itinerary.frames if self.itinerary.chance is None else 0
        self.bytes_per_run = self.replicas * self.engine.replica_bytes * (2 * _BLOCK_FRAMES + kept)

    def start(self, runs: range) -> Walk:
        walkers = spawn_rows(self.engine, self.rows, runs, self.replicas, self.seed)
        # No step has a negative number, so this draw is independent of the walker's noise.
        credit = noise.uniform(noise.child_keys(walkers.key, walkers.clock.long() - 1))
        return Walk(walkers, walkers.state.clone(), credit)

    def advance(self, state: Walk) -> float:
        plan, walkers = self.itinerary, state.walkers
        ends = (plan.warm_up, plan.warm_up + plan.frames // 2, plan.warm_up + plan.frames)
        phase = next(phase for phase, end in enumerate(ends) if state.frame < end)
        count = min(ends[phase] - state.frame, _BLOCK_FRAMES, max(1, _BLOCK_STEPS // plan.stride))
        block = walkers.state.new_empty(len(walkers), count, walkers.state.shape[1])
        for index in range(count):
            if phase == 0 and plan.steer is not None:
                now, first = self.walker.sample(walkers.state), self.walker.sample(state.first)
                plan.steer(now, first, (state.frame + index + 1) / plan.warm_up)
            self.engine.march(walkers, plan.stride)
            block[:, index] = walkers.state
        walkers.raise_fault()
        if phase:
            self._record(state, self.walker.sample(block), phase - 1)
        state.frame += count
        return state.frame / ends[-1]

    def finish(self, state: Walk, runs: range) -> Table:
        """Each walker's "sum/..." of each half and its "last/..." frame; the "kept/..." frames."""
        kept = {name: torch.cat([part[name] for part in state.kept]) for name in state.kept[0]}
        order = kept["walker"].argsort(stable=True)
        kept["walker"] = kept["walker"] + runs.start * self.replicas
        last = self.walker.sample(state.walkers.state).cpu()
        table = {"last/states": last.states.contiguous(), "last/readings": last.readings.clone()}
        table |= {f"sum/{name}": total for name, total in state.sums.items()}
        return table | {f"kept/{name}": column[order] for name, column in kept.items()}

    def _record(self, state: Walk, block: Snapshots, half: int) -> None:
        plan = self.itinerary
        # Sums are made on the CPU, where their order is fixed.
        seen = Snapshots(block.states, block.readings.cpu())
        for name, total in (plan.census(seen) if plan.census else {}).items():
            if name not in state.sums:
                state.sums[name] = total.new_zeros(len(total), 2, *total.shape[1:])
            state.sums[name][:, half] += total
        chance = torch.ones_like(seen.weights) if plan.chance is None else plan.chance(seen)
        credit = torch.cat([state.credit.cpu()[:, None], chance], 1).cumsum(1)
        state.credit = credit[:, -1].frac()
        walker, frame = (credit.floor().diff(dim=1) > 0).nonzero().unbind(1)
        picked = seen[walker, frame].cpu()
        state.kept.append(
            {
                "states": picked.states,
                "readings": picked.readings,
                "chance": chance[walker, frame],
                "walker": walker,
                "half": torch.full_like(walker, half),
            }
        )


def spawn_rows(
    engine: Engine, rows: Tensor, runs: range, size: int, seed: int, thin: int | None = None
) -> Replicas:
    """Replicas from those of `rows` that fall to `runs` of `size`. The last run may be short."""
    own = rows[runs.start * size : runs.stop * size]
    births = runs.start * size + torch.arange(len(own), device=engine.device)
    key = noise.child_keys(noise.run_keys(seed, range(1), engine.device), births)
    return engine.spawn(own, key, births // size, thin)


def sample_in(table: Table, part: str) -> Snapshots:
    """The "kept" or the "last" frames in a table of `Walks`."""
    return Snapshots(table[f"{part}/states"], table[f"{part}/readings"])
