"""The reactive paths among two-sided shots, each turned to run from A to B."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrare.engine import memory
from torchrare.methods.equilibrium.crossings import Crossings, Gun
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.reactive import Reactive
from torchrare.results.estimates import conditional_mean
from torchrare.results.paths import Paths

_MOST_DURATIONS = 2**16
_PATH_BYTES, _FEWEST_FILMED = 2**27, 64


def describe(
    gun: Gun, crossings: Crossings, run: Tensor, runs: int, reactive: Reactive
) -> dict[str, Any]:
    """The `observables` and `arrays` of a result, from shots of the given `run`s."""
    rows, context = crossings.reactive, gun.context
    if not rows.any():
        return {}
    flux, forward_to_b = crossings.flux[rows], (crossings.forward.side[rows] > 0)[:, None]
    one, other = crossings.forward.sums[rows], crossings.backward.sums[rows]
    # The half that ends in B is read as it ran, and the other in reverse.
    sums = torch.where(forward_to_b, one[:, 0] + other[:, 1], other[:, 0] + one[:, 1])
    values = dict(zip(gun.shots.sums, sums.unbind(1), strict=True))
    values |= reactive.check_ends(crossings.ends(1).to(context.example))

    def total(column: Tensor) -> Tensor:
        return flux.new_zeros(runs).index_add_(0, run[rows], column.to(flux))

    observables = {}
    for name, value in values.items():
        means = total(flux * value.to(flux)) / total(flux).clamp(min=1e-300)
        fields = {"method": "reactive_flux", "backend": gun.shots.engine.name, "quantity": name}
        mean = conditional_mean(total(flux).log(), means, **fields)
        # Without runs of its own, it is merged by the weight of each job.
        observables[name] = replace(mean, per_run=means[:0], log_per_run=means[:0])
    some = slice(None, None, -(-len(flux) // _MOST_DURATIONS))
    arrays = {
        "durations": crossings.steps[rows][some].double() * context.dynamics.dt,
        "duration_weights": flux[some] / flux[some].sum(),
    }
    return {"observables": observables, "arrays": arrays}


def film(
    gun: Gun, frames: Snapshots, chance: Tensor, run: Tensor, longest: int, reactive: Reactive
) -> Paths:
    """Weighted reactive paths, from new shots at as many of `frames` as memory allows.

    Args:
        longest: The steps of the longest reactive half of a shot that was seen.
    """
    context, thin = gun.context, reactive.thin or 1
    usual = 2 * (longest / 4 / thin + 2) * memory.row_bytes(context.example)
    count = max(_FEWEST_FILMED, int(_PATH_BYTES / usual))
    rows = torch.randperm(len(frames), generator=context.generator(), device="cpu")[:count]
    rows = rows.sort().values
    starts = gun.both_ways(frames[rows])
    landings, states, steps = gun.shots.film(starts, min(4 * longest, context.max_steps), thin)
    crossings = gun.crossings(frames[rows], chance[rows], starts, landings)
    reacts = crossings.reactive.nonzero()[:, 0]

    parts, clocks, turned = [starts[:0].cpu()], [reacts[:0]], [crossings.reactive[:0]]
    for shot in reacts.tolist():
        halves = (shot, shot + len(rows))
        to_b, to_a = halves if crossings.forward.side[shot] > 0 else halves[::-1]
        back, on = states[to_a][1:].flip(0), states[to_b]
        parts.append(torch.cat([back, on]))
        clocks.append(steps[to_a][-1] + torch.cat([-steps[to_a][1:].flip(0), steps[to_b]]))
        turned.append(torch.arange(len(back) + len(on), device="cpu") < len(back))
    whole, reverse = torch.cat(parts), torch.cat(turned).nonzero()[:, 0]
    for some in reverse.split(4096) if len(reverse) else ():
        whole[some] = context.dynamics.reverse(whole[some].to(context.example)).cpu()
    lengths = reacts.new_tensor([len(part) for part in parts[1:]])
    flux = crossings.flux[reacts]
    log_weights = (flux / flux.sum() * (int(run.max()) + 1)).log()
    return Paths(
        whole, torch.cat(clocks), lengths, log_weights, run[rows][reacts], context.dynamics.dt
    )
