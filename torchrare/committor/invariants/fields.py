"""Invariants of a field on a periodic lattice: its mean, roughness and droplets at some scales."""

import math
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from torchrare import policy
from torchrare.committor.invariants.trial import Move, Trial
from torchrare.constants import like

Recipe = dict[str, Any]
Columns = Iterator[tuple[str, Tensor]]

_FLOOR = 1e-12  # Under a root, for a field that is exactly uniform.
_FARTHEST = 50  # In steps between the phases. Its 16th power fits in a float32.


def field_recipe(trial: Trial, states: Tensor, has_momenta: bool) -> Recipe | None:
    """The periodic axes of the states, and the levels of the field; None if there are none."""
    shape = tuple(states.shape[1:])
    for view in _views(shape):
        lattice = [axis for axis, size in enumerate(view) if size > policy.MOST_COMPONENTS]
        periodic = [axis for axis in lattice if _is_periodic(trial, view[axis:])]
        if periodic and len(lattice) <= 3:
            break
    else:
        return None
    recipe: Recipe = {"kind": "field", "view": list(view), "lattice": lattice}
    recipe |= {"periodic": periodic, "momenta": has_momenta and shape[0] == 2}
    longest = max(view[axis] for axis in lattice)
    scales = min(policy.FIELD_SCALES[len(lattice) - 1], max(1, int(math.log2(longest / 3))))
    recipe["strides"] = [2**level for level in range(scales)]
    field = Field(recipe)
    some = field.components(states[:: max(1, states.numel() // 2**18)])
    recipe["levels"] = [_levels(field.smoothed(one, 1)) for one in some]
    return recipe


def _views(shape: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """The shape, and then its last axis as a flattened square or cube."""
    yield shape
    for axes in (2, 3):
        if (side := round(shape[-1] ** (1 / axes))) ** axes == shape[-1]:
            yield (*shape[:-1], *[side] * axes)


def _is_periodic(trial: Trial, body: tuple[int, ...]) -> bool:
    def shift(sites: int) -> Move:
        return Move(body, lambda parts: parts.roll(sites, 2))

    # Spins are updated on one sublattice after another, which only an even shift respects.
    is_checkered = trial.jumps and trial.noise.numel() >= trial.probes.numel() and not body[0] % 2
    return trial.keeps_sets(shift(1)) and trial.keeps_dynamics(shift(1 + is_checkered))


def _levels(field: Tensor) -> list[float]:
    """The values of the two phases: the lowest and the highest that fill much of some state."""
    ordered = field.flatten(1).sort(1).values
    low, high = (ordered[:, int(share * ordered.shape[1])] for share in (0.25, 0.75))
    low, high = low.quantile(0.02), high.quantile(0.98)
    return [float(low), float(high) if high > low else float(low) + 1]


class Field:
    """All the features of a recipe, the most telling first."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, view = recipe, recipe["view"]
        self._sizes = [view[axis] for axis in recipe["lattice"]]
        self._is_periodic = [axis in recipe["periodic"] for axis in recipe["lattice"]]
        self.numbers = math.prod(view)
        self._waves = {}  # Along the axes that have ends, where a droplet is matters.
        for axis, size in enumerate(self._sizes):
            places = (torch.arange(size, dtype=torch.float64, device="cpu") + 0.5) * math.pi / size
            for mode in () if self._is_periodic[axis] else (1, 2, 4):
                wave = (mode * places).cos().reshape(-1, *[1] * (len(self._sizes) - axis - 1))
                self._waves[f"mode {mode} along axis {recipe['lattice'][axis]}"] = wave

    def description(self) -> str:
        axes = self._recipe["periodic"]
        along = f"{'axes' if axes[1:] else 'axis'} {', '.join(map(str, axes))}"
        return f"a field on {' × '.join(map(str, self._sizes))} sites: translation along {along}"

    def components(self, states: Tensor) -> list[Tensor]:
        """Each is (n, *lattice)."""
        view, lattice = self._recipe["view"], self._recipe["lattice"]
        order = [axis for axis in range(len(view)) if axis not in lattice] + lattice
        arranged = states.reshape(-1, *view).permute(0, *(axis + 1 for axis in order))
        return list(arranged.reshape(len(arranged), -1, *self._sizes).unbind(1))

    def smoothed(self, field: Tensor, stride: int) -> Tensor:
        """The mean over three sites, `stride` apart, along each axis."""
        for axis, size in enumerate(self._sizes, 1):
            if self._is_periodic[axis - 1]:
                field = field.roll(stride, axis) + field + field.roll(-stride, axis)
            elif stride < size:
                head, tail = field.narrow(axis, 0, stride), field.narrow(axis, -stride, stride)
                padded = torch.cat([head, field, tail], axis)
                field = padded.narrow(axis, 0, size) + field + padded.narrow(axis, -size, size)
            else:
                field = 3 * field
        return field * 3.0 ** -len(self._sizes)

    def __call__(self, states: Tensor) -> Columns:
        fields = self.components(states)
        count = len(fields) // (1 + self._recipe["momenta"])
        groups = [
            self._columns(f"f{k}" if count > 1 else "f", fields[k], p, *self._recipe["levels"][k])
            for k, p in zip_longest(range(count), fields[count:])
        ]
        for columns in zip(*groups, strict=True):
            yield from columns

    def _columns(self, name: str, f: Tensor, p: Tensor | None, low: float, high: float) -> Columns:
        u = ((f - low) * (1 / (high - low))).clamp(-_FARTHEST, _FARTHEST)
        mean = _mean(u)
        yield f"mean of {name}", mean
        if p is not None:
            yield f"mean momentum of {name}", _mean(p)
            yield f"momentum² of {name}", _mean(p * p)
        later = [(f"variance of {name}", _mean(u * u) - mean * mean)]
        for stride in self._recipe["strides"]:
            u, at = self.smoothed(u, stride), f"{name} over {4 * stride - 1} sites"
            rising, falling = u.square().square(), (1 - u).square().square()
            yield f"area of high {at}", (_mean(rising) + _FLOOR).sqrt()
            yield f"peak of {at}", _root(_mean(rising.square().square()), 4)
            yield f"trough of {at}", _root(_mean(falling.square().square()), 4)
            if p is not None:
                yield f"growth of high {at}", _mean(p * u * u * u)
            if stride == 1:
                for mode, wave in self._waves.items():
                    yield f"{mode} of high {at}", _mean(rising * like(wave, u))
            later.append((f"variance of {at}", _mean(u * u) - mean * mean))
            later.append((f"area of low {at}", (_mean(falling) + _FLOOR).sqrt()))
        yield from later


def _mean(field: Tensor) -> Tensor:
    return field.mean(tuple(range(1, field.dim())))


def _root(values: Tensor, halvings: int) -> Tensor:
    values = values + _FLOOR
    for _ in range(halvings):
        values = values.sqrt()
    return values
