"""Turns the user's trajectories and shooting outcomes into examples of the committor."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.committor.shooting import Shooting
from torchrare.errors import TorchrareError
from torchrare.problems import Dynamics, as_states

_ROUNDED_SHARE = 1e-3  # Of the mean move between frames: the most that rounding may take.


@dataclass(frozen=True, eq=False)
class Observations:
    """Examples, each of which says that q at one frame is on average `share`, or q at another.

    Attributes:
        frame, end: The index of the frame, and that of the other if `share` is NaN.
        weight: The number of independent outcomes that it is worth.
        group: Examples of one group have the same outcome, or lie on one excursion from the sets.
    """

    frame: Tensor
    end: Tensor
    share: Tensor
    weight: Tensor
    group: Tensor

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, chosen: Tensor) -> "Observations":
        return Observations(*(getattr(self, part.name)[chosen] for part in fields(self)))

    def __add__(self, other: "Observations") -> "Observations":
        pairs = ((getattr(self, part.name), getattr(other, part.name)) for part in fields(self))
        return Observations(*map(torch.cat, pairs))


def along_trajectories(side: Tensor, lengths: list[int], lag: int | None) -> Observations:
    """One example from each frame outside the sets that has a successor.

    It ends at the next frame in a set, after `lag` frames, or with its trajectory, whichever comes
    first. Leaving out those that reach no set would favour the nearer one.

    Args:
        side: For the frames of all trajectories in turn, -1 in A, 1 in B and 0 elsewhere.
    """
    frame = torch.arange(len(side), device="cpu")
    stops = side != 0
    stops[frame.new_tensor(lengths).cumsum(0) - 1] = True
    stop = torch.where(stops, frame, len(side)).flip(0).cummin(0).values.flip(0)
    end = stop if lag is None else torch.minimum(stop, frame + lag)
    frame, end, stop = frame[~stops], end[~stops], stop[~stops]
    share = torch.where(side[end] == 0, torch.nan, (side[end] > 0).float())
    # Neighbours share most of their future. Equal weights keep long excursions their due.
    weight = torch.ones_like(share) / (end - frame).float().mean()
    return Observations(frame, end, share, weight, stop)


def at_frames(frame: Tensor, share: Tensor, weight: Tensor) -> Observations:
    """Independent examples whose outcome is known."""
    return Observations(frame, frame, share.float(), weight.float(), frame)


def read_trajectories(
    given: Any, dynamics: Dynamics | None, shape: tuple[int, ...]
) -> list[Tensor]:
    """The frames of each trajectory. `shape` is that of a state, if there is a `dynamics`."""
    if isinstance(given, list | tuple):
        parts = [given] if _is_of_atoms(given) else list(given)
    else:
        several = dynamics is not None and tuple(getattr(given, "shape", ()))[2:] == shape != ()
        parts = list(given) if several else [given]
    found = [read_frames(f"Trajectory {i}", part, dynamics) for i, part in enumerate(parts)]
    if not found or max(map(len, found)) < 2:
        raise TorchrareError(
            "trajectories must be a list of trajectories, each with two frames or more."
        )
    return found


def read_shots(given: Any, dynamics: Dynamics | None) -> tuple[Tensor, Tensor, Tensor]:
    """The states, how many shots from each reached B, and how many were fired."""
    if isinstance(given, Shooting):
        given = (given.states, given.hits, given.shots)
    if not isinstance(given, Sequence) or isinstance(given, str) or len(given) not in (2, 3):
        raise TorchrareError(
            "shots must be (states, hits, fired), where hits counts those that reached B before A; "
            "or (states, hits), if one was fired from each state."
        )
    states = read_frames("The states of shots", given[0], dynamics)
    hits = check.numbers_tensor("hits", given[1]).cpu()
    fired = check.numbers_tensor("fired", given[2] if len(given) == 3 else 1).cpu()
    if hits.shape != (len(states),) or fired.shape not in ((), hits.shape):
        raise TorchrareError(
            f"There are {len(states)} states of shots, so hits and fired need as many numbers, but "
            f"they have the shapes {tuple(hits.shape)} and {tuple(fired.shape)}."
        )
    fired = fired.expand_as(hits)
    if (wrong := (hits < 0) | (hits > fired) | (hits % 1 != 0) | (fired % 1 != 0)).any():
        row = int(wrong.nonzero()[0])
        raise TorchrareError(
            f"State {row} has {hits[row]:g} hits of {fired[row]:g} shots. Give whole counts as "
            "(states, hits, fired), with 0 for a shot that reached A and 1 for B."
        )
    return states[fired > 0], hits[fired > 0], fired[fired > 0]


def read_frames(name: str, source: Any, dynamics: Dynamics | None) -> Tensor:
    """Frames on the CPU, from numbers, or from a file or an object that the dynamics can read."""
    if isinstance(source, str | os.PathLike) or hasattr(source, "xyz") or _is_of_atoms(source):
        if dynamics is None or dynamics.read_frames is None:
            raise TorchrareError(
                f"{name} is a {type(source).__name__}, which only the problem of a molecule can "
                "read. Give an array of frames, such as molecules.read_frames(molecule, file)."
            )
        return dynamics.read_frames(source)
    frames = as_states(name, source).cpu()
    if not frames.dim() or not len(frames):
        raise TorchrareError(f"{name} has no frames. Give an array of shape (frames, *shape).")
    if frames.dtype == torch.float64 or getattr(source, "dtype", None) == frames.dtype:
        return frames
    # Sets and features may hold float32 weights, so float64 is kept only where it is needed.
    exact = check.numbers_tensor(name, source).cpu()
    move, error = exact.diff(dim=0).abs().mean(0), (exact - frames).abs().amax(0)
    return exact if ((move > 0) & (error > _ROUNDED_SHARE * move)).any() else frames


def _is_of_atoms(source: Any) -> bool:
    """Whether it is a list of `ase.Atoms`, which is one trajectory."""
    return isinstance(source, list | tuple) and bool(source) and hasattr(source[0], "get_positions")
