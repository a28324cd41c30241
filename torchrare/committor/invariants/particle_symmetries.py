"""Finds out whether states are particles, which of them are alike, and in what space they move."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrare import policy
from torchrare.committor.invariants.trial import Move, Trial

_ROUNDING, _MODULI = {"round", "floor"}, {"remainder", "mod", "fmod"}
_SCALING = {"mul", "rmul", "matmul"}


def particle_symmetries(trial: Trial) -> dict[str, Any] | None:
    """The symmetries of the states as particles, or None if they have too few.

    Returns:
        The "body", (particles, axes); the "parts" of a state, 2 with momenta; the "classes" of
        exchangeable particles; the "blocks" of axes that rotate into each other; the "free" axes,
        along which all may be moved; the "box", with 0 for an open axis; "knows_box", which is
        False if there seems to be another, so that distances are unknown; and for each class,
        whether it is "wrapped" by the box, and whether the sets "read" it.
    """
    if trial.is_discrete:
        return None
    layouts = [(*one, _blocks(trial, one[1])) for one in _layouts(tuple(trial.probes.shape[1:]))]
    rotating = [one for one in layouts if len(one[2]) < one[1][1]]
    for parts, body, blocks in rotating[-1:] or layouts:
        classes = _classes(trial, body)
        if len(classes) == body[0] and not rotating:
            continue
        box, wrapped, knows_box = [0.0] * body[1], [False] * len(classes), True
        if len(blocks) > 1 or body[1] == 1:
            box, wrapped, knows_box = _box(trial, body, classes)
        free = [axis for axis in range(body[1]) if trial.holds(_shift(trial, body, axis, box))]
        if 1 < len(blocks) == len(free) == body[1]:  # Even space with directions must be a box.
            knows_box &= all(box)
        if len(classes) == body[0] and not free:
            continue  # More likely a field of vectors.
        read = [True] * len(classes)
        if len(classes) <= policy.MOST_SHAKEN:
            read = [not trial.keeps_sets(_shaken(trial, body, members)) for members in classes]
        found = {"parts": parts, "body": list(body), "classes": classes, "blocks": blocks}
        found |= {"free": free, "box": box, "knows_box": knows_box}
        return found | {"wrapped": wrapped, "read": read}
    return None


def _layouts(shape: tuple[int, ...]) -> Iterator[tuple[int, tuple[int, int]]]:
    """The ways to see a state as parts, each of (particles, axes)."""
    parts, rest = (2, shape[1:]) if len(shape) > 1 and shape[0] == 2 else (1, shape)
    if len(rest) == 2 and rest[1] <= 3:
        yield parts, (rest[0], rest[1])
    if len(rest) == 1:
        yield from ((parts, (rest[0] // d, d)) for d in (1, 2, 3) if not rest[0] % d)


def _blocks(trial: Trial, body: tuple[int, int]) -> list[list[int]]:
    planes = []
    for first, second in combinations(range(body[1]), 2):
        matrix = torch.eye(body[1], dtype=torch.float64, device="cpu")
        matrix[first, first] = matrix[second, second] = math.cos(1)
        matrix[first, second], matrix[second, first] = math.sin(1), -math.sin(1)
        if trial.holds(Move(body, lambda x, matrix=matrix: x @ matrix.to(x))):  # type: ignore[misc]
            planes += [first, second]
    turning = sorted(set(planes))
    return [turning] * bool(turning) + [[axis] for axis in range(body[1]) if axis not in turning]


def _classes(trial: Trial, body: tuple[int, int]) -> list[list[int]]:
    """Halve the particles until a run can be shuffled, and join it to a class that it fits.

    The search begins at the end, where a solvent usually is, and gives up within a long chain.
    """
    classes: list[list[int]] = []
    runs = [list(range(body[0]))]
    while runs and len(classes) <= policy.MOST_CLASSES:
        run = runs.pop()
        if len(run) > 1 and not trial.holds(_shuffle(trial, body, [run])):
            runs += [run[: len(run) // 2], run[len(run) // 2 :]]
            continue
        for members in reversed(classes):
            if trial.holds(_shuffle(trial, body, [[run[-1], members[0]]])):
                members[:0] = run
                break
        else:
            classes.append(run)
    classes += [[particle] for run in runs for particle in run]
    # Two particles that met no others in any probe would have passed for alike.
    is_sound = len(classes) in (1, body[0]) or trial.holds(_shuffle(trial, body, classes))
    return sorted(classes) if is_sound else [[particle] for particle in range(body[0])]


def _shuffle(trial: Trial, body: tuple[int, int], classes: list[list[int]]) -> Move:
    """A random cycle through each class."""
    order = torch.arange(body[0], device="cpu")
    for members in classes:
        cycle = torch.tensor(members, device="cpu")[trial.random(len(members)).argsort()]
        order[cycle] = cycle.roll(1)
    return Move(body, lambda x: x[:, :, order.to(x.device)])


def _size(trial: Trial, body: tuple[int, int]) -> float:
    """A length that is large for the problem, and adds little to the rounding of positions."""
    return float(trial.probes.reshape(len(trial.probes), -1, *body)[:, 0].abs().mean())


def _shift(trial: Trial, body: tuple[int, int], axis: int, box: list[float]) -> Move:
    offset = torch.zeros(body, dtype=torch.float64, device="cpu")
    offset[:, axis] = _size(trial, body)
    return Move(body, offset=offset, period=offset.new_tensor(box))


def _shaken(trial: Trial, body: tuple[int, int], members: list[int]) -> Move:
    offset = torch.zeros(body, dtype=torch.float32, device="cpu")
    offset[members] = _size(trial, body) * trial.random(len(members), body[1])
    return Move(body, offset=offset)


def _box(
    trial: Trial, body: tuple[int, int], classes: list[list[int]]
) -> tuple[list[float], list[bool], bool]:
    """The periods, the classes that have them, and whether they explain what the step wraps.

    Candidates are read from the step as it runs. One is taken only if particles can be moved by
    it, each on its own.
    """
    with _Wrapping() as wrapping:
        trial.step(trial.probes, trial.noise)
    size = _size(trial, body)
    lengths = sorted(x for x in wrapping.lengths if size / 100 < x < 100 * size)

    def hops(members: list[int], box: list[float]) -> bool:
        offset = torch.zeros(body, dtype=torch.float64, device="cpu")
        period = offset.new_tensor(box)
        offset[members] = period * (1 - trial.random(len(members)).argsort() % 3)[:, None]
        whole, part = (Move(body, offset=share * offset, period=period) for share in (1, 0.4))
        return trial.holds(whole) and not trial.holds(part)  # Else the test can see nothing.

    largest = max(classes, key=len)
    box: list[float] = []
    for axis in range(body[1]):
        tried = ([x * (axis == other) for other in range(body[1])] for x in box[-1:] + lengths)
        box.append(next((one[axis] for one in tried if one[axis] and hops(largest, one)), 0.0))
    wrapped = [any(box) and hops(members, box) for members in classes]
    return box, wrapped, not wrapping.lengths or (any(box) and not wrapping.is_skewed)


class _Wrapping(TorchFunctionMode):
    """Notes the moduli of a step, and the small constants that scale what it has just rounded."""

    def __init__(self) -> None:
        super().__init__()
        self.lengths: set[float] = set()
        self.is_skewed, self._watched = False, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        if name in _ROUNDING | _MODULI and torch.as_tensor(args[0]).is_floating_point():
            self.lengths.add(1.0)  # A unit box is not scaled at all.
            self._watched = 2
        if name in _SCALING | _MODULI and self._watched:
            self._watched -= 1
            for value in args:
                is_small = isinstance(value, Tensor) and value.numel() <= 9
                numbers = value.flatten().tolist() if is_small else [value]
                if name == "matmul" and is_small and value.dim() == 2:
                    self.is_skewed |= bool(value.triu(1).any() or value.tril(-1).any())
                self.lengths |= {abs(float(x)) for x in numbers if isinstance(x, int | float) and x}
        return func(*args, **(kwargs or {}))
