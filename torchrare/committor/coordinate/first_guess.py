"""A first way from A to B, along a rough coordinate, and a network that resembles it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrare import policy
from torchrare.closeness import closeness
from torchrare.committor.coordinate.examples import guesses, logit_by_cell
from torchrare.committor.invariants import invariant_features
from torchrare.committor.learning.fitting import fit
from torchrare.committor.network import Committor
from torchrare.committor.positions import PositionInputs, Recipe
from torchrare.engine.probe import blaming
from torchrare.errors import TorchrareError
from torchrare.methods.equilibrium.bias import Bias
from torchrare.methods.equilibrium.placement import Placement, place_from_start
from torchrare.methods.equilibrium.variables import (
    UnusableVariable,
    check_variable,
    declared_period,
)
from torchrare.methods.equilibrium.walkers import WalkerContext, Walkers
from torchrare.problems import StateFunction
from torchrare.results.estimates import Estimate


@dataclass(frozen=True, eq=False)
class Way:
    """Windows that joined A and B along `guide`, whose `kind` is "xi", "sets" or "earlier".

    They ran at `heat` times the temperature.
    """

    kind: str
    guide: StateFunction
    walkers: Walkers
    placement: Placement
    heat: float


def find_way(
    context: WalkerContext,
    rough: StateFunction | Estimate | None,
    inputs: PositionInputs,
    typical: Tensor,
) -> Way:
    """Reach B along the rough coordinate, or else by the closeness to B, or else with heat."""
    guides: dict[str, StateFunction] = {}
    others = None
    if isinstance(rough, Estimate):
        guides["earlier"], others = _from_splitting(context, rough, inputs)
    elif rough is not None:
        guides["xi"] = rough
    guides["sets"] = closeness(context.problem.in_b)
    usable, causes = {}, []
    for kind, guide in guides.items():
        try:
            name = "The closeness to B" if kind == "sets" else "The rough coordinate"
            check_variable(context, name, guide, typical)
            usable[kind] = Walkers(context, [guide], [declared_period(guide)])
        except UnusableVariable as cause:
            causes.append(str(cause))
    limit = context.dynamics.heat_limit
    for heat in sorted({min(heat, limit) for heat in policy.SEARCH_HEATS}):
        for kind, walkers in usable.items():
            try:
                found = place_from_start(walkers, whole=False, heat=heat, others=others)
            except UnusableVariable as cause:
                causes.append(str(cause))
            else:
                return Way(kind, guides[kind], *found, heat)
    remedy = " Give a smooth function of the positions that rises from A to B." * (rough is None)
    raise UnusableVariable(f"No way from A to B was found. {causes[0]}{remedy}")


def suited_inputs(context: WalkerContext, inputs: PositionInputs, states: Tensor) -> PositionInputs:
    """In place of many raw positions, features that the symmetries at `states` leave unchanged."""
    positions = context.dynamics.positions(context.own_states(states))
    if inputs.recipe["source"] != "positions" or positions[0].numel() <= policy.MOST_RAW_POSITIONS:
        return inputs

    def recipe() -> Recipe | None:
        found = invariant_features(context.problem, context.dynamics.at_positions(positions))
        return found.recipe if found else None

    found = context.remember("invariants", recipe)
    return inputs.with_invariants(found) if found else inputs


def implied_committor(
    context: WalkerContext, way: Way, inputs: PositionInputs, bias: Bias
) -> Committor:
    """The function of the guide alone that the free energy behind `bias` implies."""
    alone = inputs.with_invariants(None).with_guide(way.kind, way.guide, bias.axes[0].period)
    return _fitted(context, alone, *_implied_logits(context, way, bias))


def _implied_logits(context: WalkerContext, way: Way, bias: Bias) -> tuple[Tensor, Tensor]:
    """The problem's states along the way, and the logit at each."""
    states = context.own_states(way.placement.states.unique(dim=0))
    values = way.guide(context.dynamics.at_positions(context.dynamics.positions(states)))
    places = bias.axes[0].place(values.cpu()).numpy()
    logits = np.interp(places - 0.5, range(len(bias.table)), logit_by_cell(bias))
    return states, torch.from_numpy(logits)


def first_committor(context: WalkerContext, way: Way, inputs: PositionInputs) -> Committor:
    """A network fitted to the guide, which it also reads if the features cannot stand in for it."""
    bias, dynamics = way.placement.bias, context.dynamics
    states, targets = _implied_logits(context, way, bias)
    with_guide = inputs.with_guide(way.kind, way.guide, bias.axes[0].period)
    # Raw coordinates of many particles turn and drift, which a fit to a few states cannot foresee.
    width = dynamics.positions(states)[0].numel()
    if way.kind == "earlier":
        return _fitted(context, inputs, states, targets)
    # Invariants are chosen by rule, and may well lack what the guide knows.
    source = inputs.recipe["source"]
    if source in ("given", "dynamics") or width <= policy.MOST_RAW_POSITIONS:
        committor = _fitted(context, inputs, states[::2], targets[::2])
        error = (committor(states[1::2]).cpu() - targets[1::2]).square().mean().sqrt()
        if error < policy.GUIDE_RESIDUAL * targets.std():
            return committor
    return _fitted(context, with_guide, states, targets)


def _fitted(
    context: WalkerContext, inputs: PositionInputs, states: Tensor, logits: Tensor
) -> Committor:
    hidden = policy.COORDINATE_HIDDEN
    with blaming("features", states):
        committor = Committor(states, features=inputs, hidden=hidden, seed=context.seed()).eval()
    # A barrier that the guide hides leaves the logits too small a range.
    committor.gain.fill_(max(2.0, float(logits.abs().max()) / policy.OUTPUT_RANGE))

    def first_fit() -> dict[str, Tensor]:
        # The rough fit finds the shape, and the other drops the inputs that it does not need.
        for rough in (True, False, False):
            fit(committor, [guesses(committor, states, logits)], context.seed(), rough=rough)
        return dict(committor.state_dict())

    committor.load_state_dict(context.remember("first fit", first_fit))
    return committor


def _from_splitting(
    context: WalkerContext, earlier: Estimate, inputs: PositionInputs
) -> tuple[StateFunction, Tensor]:
    """A guide that rises with the levels of an `earlier` result, and its states as walkers'."""
    states, logs = (earlier.arrays.get(name) for name in ("states", "state_log_weights"))
    if states is None or logs is None or len(states) < 64:
        raise TorchrareError(
            f"This result of {earlier.method} holds no branch points to start from. Give one of "
            "ams, estimate or transition_time, or give its committor."
        )
    if states.shape[1:] != context.example.shape[1:]:
        raise TorchrareError(
            f"The earlier result has states of shape {tuple(states.shape[1:])}, but this problem's "
            f"have shape {tuple(context.example.shape[1:])}."
        )
    some = slice(None, None, -(-len(states) // 2048))
    states, ranks = states[some].to(context.example), (-logs[some]).argsort(stable=True).argsort()
    committor = _fitted(context, inputs, states, 8 * (ranks.float() / len(ranks) - 1))
    return committor, context.with_momenta(states).cpu()
