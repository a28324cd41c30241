"""A committor from trajectories and shooting outcomes that the user already has."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrare import checks as check
from torchrare.committor.likelihood import fit_observations
from torchrare.committor.network import DEFAULT_HIDDEN, Committor, check_architecture
from torchrare.committor.observations import (
    Observations,
    along_trajectories,
    at_frames,
    read_shots,
    read_trajectories,
)
from torchrare.committor.positions import Features, PositionInputs, stacked
from torchrare.engine.probe import blaming
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.problems import Dynamics, StateFunction, Transition
from torchrare.results.caveats import warn

_MOST_EXAMPLES = 2**14  # Of frames; more are thinned. Each is in every step of the fit.
_SET_SHARE = 0.02  # Of all weight, for frames inside each set: enough to give the logit its sign.
_CHUNK = 4096


def fit_committor(
    problem: Transition | tuple[StateFunction, StateFunction] | None = None,
    *,
    trajectories: Any = None,
    shots: Any = None,
    lag: int | None = None,
    features: Features = None,
    network: nn.Module | None = None,
    hidden: Sequence[int] = DEFAULT_HIDDEN,
    seed: int = 0,
) -> Committor:
    """Fit a committor to data, by maximum likelihood. No step of any dynamics is taken.

    Args:
        problem: A transition, or only its sets as `(in_a, in_b)`. Shots alone need neither.
        trajectories: One or a list, of unbiased dynamics, and not selected by where they end. Each
            is an array, (frames, *shape), of states or of their positions. For the problem of a
            molecule it may also be whatever `molecules.read_frames` reads.
        shots: `(states, hits, fired)`, where `hits` counts the shots from each state that reached
            B before A; `(states, hits)` if one was fired from each; or a `Shooting`.
        lag: By default each frame is followed to the next set, or to the end of its trajectory.
            Stopping after `lag` frames gives less noise, but is right only if the features forget
            their past in that time.
        features, network, hidden: As for `learn_committor`. `features` may also be a dict of named
            functions to (n,).
        seed: Fixes the first weights, and which examples are held out.

    Returns:
        A committor on the CPU. It reads positions alone if any of the data lacks momenta. Its
        `history` has the "held_out_skill": the share of the outcomes' entropy that it removes.
    """
    check_architecture(None if isinstance(features, Mapping) else features, network, hidden)
    lag, seed = lag if lag is None else check.count("lag", lag), check.count("seed", seed, least=0)
    dynamics, sets, shape = _parts_of(problem)
    if trajectories is None and shots is None:
        raise TorchrareError("There is nothing to fit. Give trajectories=, shots= or both.")
    if trajectories is not None and sets is None:
        raise TorchrareError("Trajectories need the sets. Give a Transition, or (in_a, in_b).")
    parts = [] if trajectories is None else read_trajectories(trajectories, dynamics, shape)
    lengths = [len(part) for part in parts]
    if shots is not None:
        starts, hits, fired = read_shots(shots, dynamics)
        parts.append(starts)

    frames, without_momenta = _joined(parts, dynamics, shape)
    if without_momenta and sets is not None:
        _check_sets_ignore_momenta(sets, frames)
    walked, index = sum(lengths), torch.arange(len(frames), device="cpu")
    generator = torch.Generator("cpu").manual_seed(seed)
    data = anchors = at_frames(*[index[:0]] * 3)
    if lengths and sets is not None:
        try:
            side = _sides(sets, frames[:walked])
        except TorchrareError as error:
            if dynamics is not None or getattr(trajectories, "ndim", 0) < 3:
                raise
            raise TorchrareError(
                f"trajectories was read as one trajectory with frames of shape "
                f"{tuple(frames.shape[1:])}, on which the sets fail. If its first axis counts "
                f"trajectories, give list(array). Otherwise: {error}"
            ) from error
        data = _thinned(along_trajectories(side, lengths, lag), generator)
        anchors = _inside(side, float(data.weight.sum()), generator)
    if shots is not None:
        data += at_frames(index[walked:], hits / fired, fired)
    _check_both_sets_are_reached(data)

    committor = Committor(
        frames[(data + anchors).frame],
        features=_inputs(features, dynamics, without_momenta),
        network=copy.deepcopy(network),
        hidden=hidden,
        seed=seed,
    )
    fit_observations(committor, frames, data, anchors, generator)
    for text in committor.warnings:
        warn(text)
    return committor.requires_grad_(False).eval()


def _parts_of(problem: Any) -> tuple[Dynamics | None, Sequence[Any] | None, tuple[int, ...]]:
    """The dynamics, the sets and the shape of a state, as far as they are known."""
    if problem is None:
        return None, None, ()
    if isinstance(problem, Transition) and problem.horizon is None:
        start = draw_starts(problem.start, 1, 0, range(1), torch.device("cpu"))
        return problem.dynamics, (problem.in_a, problem.in_b), tuple(start.shape[1:])
    if isinstance(problem, tuple | list) and len(problem) == 2 and all(map(callable, problem)):
        return None, problem, ()
    raise TorchrareError(
        "problem must be a Transition without a horizon, or its two sets as (in_a, in_b)."
    )


def _joined(
    parts: list[Tensor], dynamics: Dynamics | None, shape: tuple[int, ...]
) -> tuple[Tensor, bool]:
    """All frames as states, and whether some had no momenta, which are then 0 in all."""
    shape = tuple(parts[0].shape[1:]) if dynamics is None else shape
    allowed = {shape}
    if getattr(dynamics, "has_momenta", False):
        allowed.add(shape[1:])
    found = {tuple(part.shape[1:]) for part in parts}
    if wrong := found - allowed:
        raise TorchrareError(
            f"A frame must have the shape {' or '.join(map(str, sorted(allowed)))}, but some have "
            f"the shape {wrong.pop()}. The first axis counts frames; list several trajectories."
        )
    if found == {shape}:
        return torch.cat(parts), False
    positions = torch.cat([part[:, 0] if part.shape[1:] == shape else part for part in parts])
    return torch.stack([positions, torch.zeros_like(positions)], 1), True


def _inputs(features: Features, dynamics: Any, without_momenta: bool) -> StateFunction | None:
    if without_momenta:
        return PositionInputs.of(dynamics, features)
    if isinstance(features, Mapping):
        return stacked(features)
    return features if features is not None or dynamics is None else dynamics.features


def _sides(sets: Sequence[StateFunction], frames: Tensor) -> Tensor:
    """-1 in A, 1 in B and 0 elsewhere."""
    with torch.no_grad(), blaming("in_a or in_b", frames):
        in_a, in_b = (
            torch.cat([check.membership(name, test(x), x) for x in frames.split(_CHUNK)])
            for name, test in zip(("in_a", "in_b"), sets, strict=True)
        )
    return torch.where(in_b, 1, -in_a.long())


def _check_sets_ignore_momenta(sets: Sequence[StateFunction], frames: Tensor) -> None:
    still = frames[:: max(1, len(frames) // _CHUNK)]
    for momentum in (-1e3, 1e3):
        moving = torch.stack([still[:, 0], still[:, 1] + momentum], 1)
        if not torch.equal(_sides(sets, moving), _sides(sets, still)):
            raise TorchrareError(
                "The sets read momenta, which some of the data lacks. Give whole states, or sets "
                "of the positions."
            )


def _thinned(data: Observations, generator: torch.Generator) -> Observations:
    if len(data) <= _MOST_EXAMPLES:
        return data
    kept = data[torch.randperm(len(data), generator=generator, device="cpu")[:_MOST_EXAMPLES]]
    kept.weight.mul_(len(data) / len(kept)).clamp_(max=1)
    return kept


def _inside(side: Tensor, total: float, generator: torch.Generator) -> Observations:
    """Some frames in each set, so that a bias or a ξ has the right sign there."""
    parts = []
    for share, frame in enumerate(((side < 0).nonzero()[:, 0], (side > 0).nonzero()[:, 0])):
        frame = frame[torch.randperm(len(frame), generator=generator, device="cpu")[:256]]
        ones = torch.ones(len(frame), device="cpu")
        parts.append(at_frames(frame, share * ones, _SET_SHARE * total * ones / 256))
    return parts[0] + parts[1]


def _check_both_sets_are_reached(data: Observations) -> None:
    for name, reached in (("A", data.share < 1), ("B", data.share > 0)):
        if not reached.any():
            raise TorchrareError(
                f"No trajectory or shot enters {name} from outside the sets, so the data cannot "
                "place a committor. Check the sets and their units. Reactive paths alone will not "
                "do: add the attempts that failed."
            )
