"""Refines a coordinate in rounds: place a bias on it, walk, run bursts and shots, and fit."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrare import policy
from torchrare.committor.coordinate.examples import as_bursts, in_core, outcomes, run_bursts
from torchrare.committor.coordinate.first_guess import Way, first_committor
from torchrare.committor.learning.fitting import BurstExamples, Examples, fit
from torchrare.committor.network import Committor
from torchrare.committor.positions import PositionInputs
from torchrare.errors import NoEquilibrium
from torchrare.methods.equilibrium import mixing
from torchrare.methods.equilibrium.bias import Bias
from torchrare.methods.equilibrium.crossings import Gun
from torchrare.methods.equilibrium.mixing import PILOT_FRAMES, PILOT_WALKERS, Pilot, alternately
from torchrare.methods.equilibrium.placement import place
from torchrare.methods.equilibrium.survey import HIGHEST
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walkers import WalkerContext, Walkers
from torchrare.methods.equilibrium.walks import Itinerary
from torchrare.methods.equilibrium.windows import evenly
from torchrare.methods.reactive import Observables

Round = dict[str, Any]


@dataclass(frozen=True, eq=False)
class LearnedCoordinate:
    """A frozen committor, a gun on its logit, a bias, and the states that walkers start from."""

    committor: Committor
    gun: Gun
    bias: Bias
    homes: Tensor


def learn_coordinate(
    context: WalkerContext,
    way: Way,
    inputs: PositionInputs,
    observables: Observables,
) -> LearnedCoordinate:
    """Learn until the walkers mix, and cross no faster than before.

    Heated walkers cross by every channel, so the network learns those that the coordinate so far
    has hidden. They only give states to train on.
    """
    committor = first_committor(context, way, inputs)
    gun = Gun(Walkers(context, [committor], [0.0], learned=True), observables)
    in_a = way.placement.in_a
    found: Round = {"in_b": way.placement.in_b, "stock": way.placement.states, "ends": None}
    rounds: list[Round] = []
    while True:
        found = context.remember("round", partial(_round, gun, in_a, found))
        rounds.append(found | {"weights": copy.deepcopy(committor.state_dict())})
        context.job.report(f"learning the coordinate, round {len(rounds)}", 1 - 0.7 ** len(rounds))
        is_late = len(rounds) > 1 and not context.affords(
            rounds[-1]["steps"] - rounds[-2]["steps"], policy.COORDINATE_TIME_SHARE
        )
        if _is_done(rounds) or is_late:
            break
        committor.load_state_dict(
            context.remember("fit", partial(_fit, context, committor, rounds))
        )

    # The first network has seen no shot and no other channel, so it never serves.
    best = max(one["crossing_rate"] for one in rounds[1:])
    chosen = next(one for one in rounds[::-1] if one["crossing_rate"] >= 0.7 * best)
    committor.load_state_dict(chosen["weights"])
    committor.steps = context.steps
    committor.history = {
        name: torch.tensor([one[name] for one in rounds], dtype=torch.float64, device="cpu")
        for name in ("steps", "crossing_rate", "reactive_share")
    }
    return LearnedCoordinate(
        committor,
        gun,
        chosen["bias"],
        alternately(in_a, chosen["in_b"], context.few(PILOT_WALKERS)),
    )


def _is_done(rounds: list[Round]) -> bool:
    *earlier, last = rounds
    if len(rounds) < policy.FEWEST_COORDINATE_ROUNDS:
        return False
    best = max(one["crossing_rate"] for one in earlier[1:])
    stalled = 0.7 * best < last["crossing_rate"] < policy.COORDINATE_GAIN * best
    is_patient = len(rounds) < 2 * policy.FEWEST_COORDINATE_ROUNDS
    enough = policy.FAIR_CROSSINGS if stalled and not is_patient else policy.GOOD_CROSSINGS
    flights = last["crossing_rate"] * last["bias"].length
    return flights > enough or len(rounds) == policy.MOST_COORDINATE_ROUNDS


def _fit(context: WalkerContext, committor: Committor, rounds: list[Round]) -> dict[str, Tensor]:
    kept = rounds[-policy.COORDINATE_ROUNDS_KEPT :]
    examples: list[Examples] = [
        BurstExamples(committor, as_bursts(context, committor, one["bursts"])) for one in kept
    ]
    shots = [torch.cat([one[name] for one in kept]) for name in ("shot_states", "shot_sides")]
    limit = max(policy.STEEPEST_LOGIT, _steepness(context, committor, rounds[-1]))
    for _ in range(policy.COORDINATE_FITS):
        before = copy.deepcopy(committor.state_dict())
        fit(committor, [*examples, outcomes(committor, *shots)], context.seed())
        # Where no burst or shot has yet crossed, nothing bounds the fit, and it builds a cliff.
        # No bias can follow that, and walkers blow up on it, so only part of such a fit is taken.
        for _ in range(policy.CLIFF_HALVINGS):
            if _steepness(context, committor, rounds[-1]) <= limit:
                break
            for name, parameter in committor.named_parameters():
                parameter.lerp_(before[name], 0.5)
    return dict(committor.state_dict())


def _steepness(context: WalkerContext, committor: Committor, last: Round) -> float:
    """The largest change of the logit in one thermal step, at the states of the `last` round."""
    positions = torch.cat([last["bursts"]["positions"], last["stock"][:, 0]]).to(context.example)
    with torch.inference_mode(False), torch.enable_grad():
        positions = positions.clone().requires_grad_()
        logits = committor(context.dynamics.at_positions(positions))
        slopes = torch.autograd.grad(logits.sum(), positions)[0].cpu()
    return float((slopes * last["step"]).reshape(len(slopes), -1).norm(dim=1).nan_to_num(0).max())


def _round(gun: Gun, in_a: Tensor, last: Round) -> Round:
    """Test the network as it is, and gather what the next fit needs."""
    walkers, context, in_b = gun.walkers, gun.context, last["in_b"]
    placement = place(walkers, torch.cat([last["stock"], in_a[:64], in_b[:64]]), whole=False)
    if placement.bias.barrier > 2 * HIGHEST:
        raise NoEquilibrium(f"No bias could be placed on the learned coordinate. {mixing.REMEDY}")
    homes = alternately(in_a, in_b, context.few(PILOT_WALKERS))
    pilot = mixing.run_pilot(walkers, placement.bias, homes, mixing.FIRST_FLIGHTS)
    if mixing.is_rough(pilot):
        bias = pilot.bias.corrected(pilot.sample.flat()["value"])
        pilot = mixing.run_pilot(walkers, bias, pilot.homes, mixing.FIRST_FLIGHTS)
    bias, frames, generator = pilot.bias, pilot.sample.flat(), context.generator()

    gun.aim(bias, frames)
    rows, chance = gun.choose(frames, context.few(policy.SHOTS_PER_ROUND))
    shots = gun.shoot(frames[rows], chance, unfinished=0.05)

    # Bursts lean on the values at their ends, so the last round's ends are starts in this one.
    stepped = walkers.read(placement.states)
    sources = [frames, frames, _hot_frames(walkers, pilot), stepped]
    if last["ends"] is not None:
        sources[0] = walkers.read(last["ends"].states, side=last["ends"]["side"])
    sources = [one[(in_core(placement.cores, one) == 0) & (one["fault"] == 0)] for one in sources]
    sources = [one for one in sources if len(one)] or [frames]
    parts = [
        evenly(one, bias, context.few(policy.STATES) // len(sources), generator) for one in sources
    ]
    bursts, ends = run_bursts(
        walkers, placement, sum(parts[1:], parts[0]), frames.states[:, 1].std(0)
    )

    # States in B that walkers from A have reached are surely joined to the start.
    from_a = pilot.sample[::2].flat()
    arrivals = from_a.states[from_a["side"] == 2]
    return {
        "bias": bias,
        "in_b": _some(arrivals if len(arrivals) >= 64 else in_b, 256, generator),
        "stock": torch.cat([_some(frames.states, 1024, generator), placement.states[:256]]),
        "ends": _some(ends, policy.STATES, generator),
        "step": (stepped.states - placement.states)[:, 0].std(0),
        "bursts": bursts,
        "shot_states": shots.states,
        "shot_sides": shots.sides,
        "crossing_rate": pilot.crossing_rate * pilot.is_faithful,
        "reactive_share": float(shots.reactive.double().mean().nan_to_num(0)),
        "steps": context.steps,
    }


def _hot_frames(walkers: Walkers, pilot: Pilot) -> Snapshots:
    """Frames of heated walkers, with as little of the bias as lets them cross."""
    heat = mixing.heats(mixing.hottest(walkers, pilot.bias), len(pilot.homes) // 2)
    strength = (1 - policy.HOT_BARRIER_LEFT * heat / max(pilot.bias.barrier, 1.0)).clamp(min=0)
    itinerary = Itinerary(pilot.stride, PILOT_FRAMES // 8, PILOT_FRAMES)
    homes = pilot.homes[: len(heat)]
    sample = walkers.sample(pilot.bias, homes, itinerary, heat=heat, strength=strength)
    return sample[sample["fault"][:, -1] == 0].flat()


def _some(rows: Any, most: int, generator: torch.Generator) -> Any:
    return rows[torch.randperm(len(rows), generator=generator, device="cpu")[:most]]
