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

_WRAPPING = {"round", "floor", "remainder", "mod", "fmod"}
_SCALING = {"mul", "rmul", "div", "truediv", "matmul", "remainder", "mod", "fmod"}


def particle_symmetries(trial: Trial) -> dict[str, Any] | None:
    """The symmetries of the states as particles, or None if they have too few.

    Returns:
        The "body", (particles, axes); the "parts" of a state, 2 with momenta; the "classes" of
        exchangeable particles; the "blocks" of axes that rotate into each other; the "free" axes,
        along which all may be moved; the "box", with 0 for an open axis; and for each class,
        whether it is "wrapped" by that box, and whether the sets "read" it.
    """
    if trial.is_discrete:
        return None
    layouts = [(*one, _blocks(trial, one[1])) for one in _layouts(tuple(trial.probes.shape[1:]))]
    rotating = [one for one in layouts if len(one[2]) < one[1][1]]
    for parts, body, blocks in rotating[-1:] or layouts:
        classes = _classes(trial, body)
        if len(classes) == body[0] and not rotating:
            continue
        box, wrapped, is_wrapping = [0.0] * body[1], [False] * len(classes), False
        if len(blocks) > 1 or body[1] == 1:
            box, wrapped, is_wrapping = _box(trial, body, classes)
        if is_wrapping and not any(box):
            return None  # There may be a box of another shape, in which distances would be wrong.
        free = [axis for axis in range(body[1]) if trial.holds(_shift(trial, body, axis, box))]
        if len(classes) == body[0] and not free:
            continue  # More likely a field of vectors.
        read = [not trial.keeps_sets(_shaken(trial, body, members)) for members in classes]
        found = {"parts": parts, "body": list(body), "classes": classes, "blocks": blocks}
        return found | {"free": free, "box": box, "wrapped": wrapped, "read": read}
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
    """Halve the particles until a run can be shuffled, and join it to a class that it fits."""
    alone = [[particle] for particle in range(body[0])]
    classes: list[list[int]] = []
    runs = [list(range(body[0]))]
    while runs:
        run = runs.pop()
        if len(run) > 1 and not trial.holds(_shuffle(trial, body, [run])):
            runs += [run[len(run) // 2 :], run[: len(run) // 2]]
            continue
        for members in reversed(classes):
            if trial.holds(_shuffle(trial, body, [[members[0], run[0]]])):
                members += run
                break
        else:
            classes.append(run)
        if len(classes) > policy.MOST_CLASSES:
            return alone
    # Two particles that met no others in any probe would have passed for alike.
    is_sound = len(classes) in (1, body[0]) or trial.holds(_shuffle(trial, body, classes))
    return classes if is_sound else alone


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
    offset = torch.zeros(body, dtype=torch.float64, device="cpu")
    offset[members] = _size(trial, body) * trial.random(len(members), body[1])
    return Move(body, offset=offset)


def _box(
    trial: Trial, body: tuple[int, int], classes: list[list[int]]
) -> tuple[list[float], list[bool], bool]:
    """The periods, the classes that have them, and whether the step wraps anything at all.

    Candidates are the constants by which the step scales. One is taken only if particles can be
    moved by it, each on its own.
    """
    with _Constants() as constants:
        trial.step(trial.probes, trial.noise)
    numbers = constants.found if constants.wraps else set()
    size = _size(trial, body)
    lengths = sorted(x for x in numbers | {1 / x for x in numbers} if size / 100 < x < 100 * size)

    def hops(members: list[int], box: list[float]) -> bool:
        offset = torch.zeros(body, dtype=torch.float64, device="cpu")
        period = offset.new_tensor(box)
        offset[members] = period * (1 - trial.random(len(members)).argsort() % 3)[:, None]
        return trial.holds(Move(body, offset=offset, period=period))

    largest, box = max(classes, key=len), []
    for axis in range(body[1]):
        tried = ([x * (axis == other) for other in range(body[1])] for x in box[-1:] + lengths)
        box.append(next((one[axis] for one in tried if one[axis] and hops(largest, one)), 0.0))
    return box, [any(box) and hops(members, box) for members in classes], constants.wraps


class _Constants(TorchFunctionMode):
    """Notes the small constants by which tensors are scaled, and whether any is rounded."""

    def __init__(self) -> None:
        super().__init__()
        self.found: set[float] = set()
        self.wraps = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        self.wraps |= name in _WRAPPING and getattr(args[0], "is_floating_point", bool)()
        for value in args if name in _SCALING else ():
            is_small = isinstance(value, Tensor) and value.numel() <= 9 and not value.requires_grad
            numbers = value.flatten().tolist() if is_small else [value]
            self.found |= {float(x) for x in numbers if isinstance(x, int | float) and x > 0}
        return func(*args, **(kwargs or {}))
