"""What a committor of the positions is fitted to: guesses, short bursts, and shots.

Shots tell only of the barrier. Bursts tie log q at any state to its values a few steps on, and so
carry it down to the basins. Their equation holds state by state, whatever brought a walker there,
so frames under a poor bias and frames of heated walkers serve as well as any.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchrare import policy
from torchrare.committor.bursts import Bursts
from torchrare.committor.network import Committor
from torchrare.methods.equilibrium.bias import Bias
from torchrare.methods.equilibrium.placement import Placement
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walkers import WalkerContext, Walkers
from torchrare.methods.equilibrium.walks import Itinerary


@dataclass(eq=False)
class Targets:
    """Fixed targets for log sigmoid(side × logit), as `fitting.Examples`."""

    inputs: Tensor
    side: Tensor
    weights: Tensor
    logs: Tensor

    def log_targets(self) -> Tensor:
        return self.logs


def guesses(committor: Committor, states: Tensor, logits: Tensor) -> Targets:
    """Rough `logits` at the problem's `states`."""
    logits = logits.to(states.device, torch.float32)
    side = torch.where(logits > 0, -1.0, 1.0)
    inputs = committor.inputs(states).float().nan_to_num(0, 0, 0)
    return Targets(inputs, side, side.abs(), logsigmoid(side * logits))


def outcomes(committor: Committor, states: Tensor, sides: Tensor) -> Targets:
    """Two-sided shots from `states`, which ended on `sides`, (n, 2).

    Far from the barrier, only a surprise says anything.
    """
    states, sides = states.to(committor.center.device), sides.to(committor.center.device)
    logits = committor(states).float()
    side, landed = torch.where(logits > 0, -1.0, 1.0), (sides != 0).sum(1)
    share = (sides == side[:, None]).sum(1) / landed.clamp(min=1)
    kept = (landed > 0) & logits.isfinite() & ((logits.abs() < policy.SHOT_REACH) | (share > 0))
    inputs = committor.inputs(states[kept]).float()
    return Targets(inputs, side[kept], landed[kept] / 2, share[kept].log())


def logit_by_cell(bias: Bias) -> Tensor:
    """The committor that the free energy implies: q rises as the integral of exp(F)."""
    cells, (first, last) = len(bias.table), bias.bottoms[:, 0].tolist()
    logits = torch.full_like(bias.table, math.nan)
    for direction in (1, -1) if bias.axes[0].period else (1 if last > first else -1,):
        steps = torch.arange((last - first) * direction % cells + 1, device="cpu")
        way = (first + direction * steps) % cells
        resistance = -bias.table[way]
        logits[way] = resistance.logcumsumexp(0) - resistance.flip(0).logcumsumexp(0).flip(0)
    # Behind a bottom it goes on falling, so that a network fitted to it has no peak there.
    behind = torch.arange(cells, device="cpu") - bias.bottoms
    slope = (logits[last] - logits[first]) / ((last - first) or 1) / 2
    outer = torch.where(
        behind[0].abs() < behind[1].abs(),
        logits[first] + slope * behind[0],
        logits[last] + slope * behind[1],
    )
    return torch.where(logits.isnan(), outer, logits)


def in_core(cores: list[float], frames: Snapshots, ever: bool = False) -> Tensor:
    """-1 at the bottom of A's basin, 1 at that of B's, and 0 elsewhere, by the logits `cores`.

    Bursts end there, and not in the sets, since a bias must also lift walkers within a large set.

    Args:
        ever: Whether to count a walker that has flown through.
    """
    low, high = (frames[name if ever else "value"][:, 0] for name in ("lowest", "highest"))
    side = frames["side"]
    return ((side > 0) & (high >= cores[1])).long() - ((side < 0) & (low <= cores[0])).long()


def run_bursts(
    walkers: Walkers, placement: Placement, starts: Snapshots, spread: Tensor
) -> tuple[dict[str, Tensor], Snapshots]:
    """Unbiased bursts from the positions in `starts`, for `as_bursts`; and their ends.

    Each has fresh momenta, with the standard deviations `spread`, and lasts while the logit changes
    by about 1. That makes a reversible chain of the positions, whose committor is nearly that of
    high friction.
    """
    context, count = walkers.context, policy.BURSTS_PER_STATE
    positions = starts.states[:, 0]
    shape = (len(positions), count // 2, *positions.shape[1:])
    draws = torch.randn(shape, generator=context.generator(), device="cpu").to(positions)
    momenta = torch.cat([draws, -draws], 1) * spread + _at_rest(context, positions)[:, None]
    states = torch.stack([positions[:, None].expand_as(momenta), momenta], 2)

    speed = walkers.read(states.flatten(0, 1))["move"].view(len(states), count).square().mean(1)
    lags = policy.BURST_CHANGE / speed.sqrt().nan_to_num(1e30).clamp(min=1e-30)
    lags = lags.clamp(max=min(4 * float(lags.median()), placement.bias.length / 4)).clamp(min=2)
    lags = (2 ** lags.log2().round()).long()
    order, ends = lags.argsort(stable=True), []
    for lag in lags.unique().tolist():
        own = order[lags[order] == lag]
        side = starts["side"][own].repeat_interleave(count)
        walk = Itinerary(lag, 0, 1)
        ends.append(
            walkers.sample(walkers.no_bias, states[own].flatten(0, 1), walk, side=side)[:, 0]
        )
    joined = sum(ends[1:], ends[0])
    sound = ~joined["fault"].view(-1, count).bool().any(1)
    found = {
        "positions": positions[order][sound],
        "ends": joined.states[:, 0].unflatten(0, (-1, count))[sound],
        "outcome": in_core(placement.cores, joined, ever=True).view(-1, count)[sound],
    }
    return found, joined[joined["fault"] == 0]


def as_bursts(context: WalkerContext, committor: Committor, found: dict[str, Tensor]) -> Bursts:
    """What `run_bursts` found, for the committor as it is now."""
    at_positions, like = context.dynamics.at_positions, context.example
    states, outcome = at_positions(found["positions"].to(like)), found["outcome"].to(like)
    ends = at_positions(found["ends"].flatten(0, 1).to(like)).unflatten(0, outcome.shape)
    side, index = torch.where(committor(states) > 0, -1, 1).to(like), 0 * outcome.long()
    return Bursts(states, index[:, 0], side, ends, index, outcome, 0 * outcome)


def _at_rest(context: WalkerContext, positions: Tensor) -> Tensor:
    """The momenta of states that are their own reverse. A leapfrog scheme's are not 0."""
    if not context.dynamics.has_momenta:
        return torch.zeros_like(positions)
    still = context.dynamics.at_positions(positions.to(context.example))
    return context.dynamics.reverse(still)[:, 1].cpu() / 2
