"""Tests a problem's symmetries, and chooses the features that respect them."""

from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import devices, policy
from torchrare.committor.invariants.features import VERSION, Invariants
from torchrare.committor.invariants.fields import field_recipe
from torchrare.committor.invariants.particles import particle_recipe
from torchrare.committor.invariants.trial import Trial, read_sets
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.problems import Transition


def invariant_features(problem: Transition, states: Any) -> Invariants | None:
    """Features for a committor of identical particles, or of a field on a periodic lattice.

    A symmetry is used only if the step and both sets are seen to have it on some of `states`.

    Args:
        problem: The transition.
        states: Some hundreds from all the way between A and B, (n, *shape), such as the frames
            of reactive paths. They also set the scales of the features.

    Returns:
        At most 24 features, or None if a state is small, if no symmetry is found, or if the
        features would miss what the sets read.
    """
    states = _checked(problem, states)
    if states[0].numel() <= policy.MOST_RAW_NUMBERS:
        return None
    place = states.device
    with torch.no_grad(), devices.repeatable(place), devices.uncompiled():
        with devices.plain_arithmetic(place):
            trial = Trial(problem, states)
            if not trial.can_see_sets:
                return None
            states = torch.cat([states, trial.probes])
            recipe = particle_recipe(trial, states)
            recipe = recipe or field_recipe(trial, states, problem.dynamics.inertia_time > 0)
        if recipe is None or not recipe.pop("knows_box", True):
            return None
        recipe |= {"version": VERSION, "shape": list(states.shape[1:]), "names": None}
        names, missed = _chosen(problem, Invariants(recipe), states)
        if recipe.get("shells") and max(missed) > policy.ORDER_GAIN:
            ordered = recipe | {"ordered": True}
            more, rest = _chosen(problem, Invariants(ordered), states)
            if sum(rest) < sum(missed) - policy.ORDER_GAIN:
                recipe, names, missed = ordered, more, rest
    if not names or min(missed) > policy.MOST_UNEXPLAINED:
        return None
    return Invariants(recipe | {"names": names})


def _checked(problem: Any, states: Any) -> Tensor:
    if not isinstance(problem, Transition):
        raise TorchrareError(f"problem must be a Transition, but it is a {type(problem).__name__}.")
    place = states.device if isinstance(states, Tensor) else torch.device("cpu")
    start = draw_starts(problem.start, 1, 0, range(1), place)
    if not isinstance(states, Tensor):
        states = check.numbers_tensor("states", states)
    if states.dim() != start.dim() or states.shape[1:] != start.shape[1:] or not len(states):
        raise TorchrareError(
            f"states has shape {tuple(states.shape)}, but must be a batch of this problem's "
            f"states, whose own shape is {tuple(start.shape[1:])}."
        )
    if not states.isfinite().all():
        raise TorchrareError("Some of states are not finite. Leave those out.")
    return states.detach().to(start)


def _chosen(problem: Transition, pool: Invariants, states: Tensor) -> tuple[list[str], list[float]]:
    """First the features that best explain the sets, and then in order those that add something.

    Also gives the share of the variance of each set's closeness that they miss.
    """
    rows = max(policy.FEWEST_CHOOSING_STATES, policy.CHOOSING_NUMBERS // pool.numbers)
    states = states[:: max(1, len(states) // min(rows, policy.MOST_CHOOSING_STATES))]
    if len(states.unique(dim=0)) < policy.FEWEST_CHOOSING_STATES // 2:
        return pool.names[: policy.MOST_INVARIANTS], [0.0]
    columns = _standardised(pool(states))
    margins = _standardised(read_sets(problem, states)[:, 0])
    left, unexplained = columns, margins
    chosen: list[int] = []
    while len(chosen) < policy.MOST_INVARIANTS:
        novelty = left.square().sum(0)
        if not (is_new := novelty > policy.LEAST_NOVELTY).any():
            break
        gain = is_new * (unexplained.T @ left).square().sum(0) / novelty.clamp(min=1e-30)
        best = int(gain.argmax() if gain.max() > policy.LEAST_GAIN else is_new.int().argmax())
        along = left[:, best : best + 1] / novelty[best].sqrt()
        left, unexplained = (x - along @ (along.T @ x) for x in (left, unexplained))
        chosen.append(best)
    missed = unexplained.square().sum(0)[margins.any(0)]
    return [pool.names[column] for column in sorted(chosen)], missed.tolist() or [0.0]


def _standardised(values: Tensor) -> Tensor:
    """Centred columns of length 1, or 0 for those that vary by little more than rounding."""
    least = (
        policy.LEAST_VARIATION * torch.finfo(values.dtype).eps * values.double().norm(dim=0).cpu()
    )
    centred = values.cpu().double() - values.cpu().double().mean(0)
    length = centred.norm(dim=0)
    return torch.where(length > least, centred / length, 0)
