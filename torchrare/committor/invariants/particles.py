"""Invariants of particles: distances of tagged ones, coordination numbers, and shape."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from torchrare import policy
from torchrare.committor.invariants.particle_symmetries import particle_symmetries
from torchrare.committor.invariants.trial import Trial
from torchrare.constants import beside

Recipe = dict[str, Any]
Columns = Iterator[tuple[str, Tensor]]

_AXES = "xyz"
_TINY = 1e-6  # In squared spacings. It keeps the gradient of a root finite.


def particle_recipe(trial: Trial, states: Tensor) -> Recipe | None:
    """The symmetries of particles, and the scales of their features."""
    if (recipe := particle_symmetries(trial)) is None:
        return None
    classes, (count, axes) = recipe["classes"], recipe["body"]
    read = recipe["read"] if any(recipe["read"]) else [True] * len(classes)
    if sum(len(one) for one, seen in zip(classes, read, strict=True) if seen) > policy.MOST_PAIRED:
        return None
    some = states[:: max(1, len(states) // 16)].reshape(-1, recipe["parts"], count, axes)[:, 0]
    apart = _nearest(some[:, :: max(1, count // 64), None] - some[:, None], recipe["box"])
    # A low quantile finds the bonds in a dilute gas too.
    spacing = float(apart.norm(dim=3).kthvalue(2, 2).values.flatten().quantile(0.25))
    speeds = [1.0] * len(classes)
    if recipe["parts"] == 2:  # How far a unit of momentum carries each class.
        before, after = (x.reshape(-1, 2, count, axes) for x in (trial.probes, trial.drifted))
        ratio = (after[:, 0] - before[:, 0]) / before[:, 1]
        speeds = [float(ratio[:, members].nanmedian().nan_to_num(1, 1, 1)) for members in classes]
    scales = {"spacing": spacing or 1.0, "speeds": speeds, "shells": list(policy.SHELLS)}
    return recipe | scales | {"kind": "particles", "read": read}


class Particles:
    """All the features of a recipe, the most telling first.

    Classes of one or two particles are tagged. Only those classes that the sets read have their
    surroundings counted, so a solute costs its distances to the solvent and no more.
    """

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._classes = classes = recipe["classes"]
        self._members = [torch.tensor(members, device="cpu") for members in classes]
        self._labels = [_label(members) for members in classes]
        self._tagged = [k for k, members in enumerate(classes) if len(members) <= 2]
        self._crowds = [k for k, members in enumerate(classes) if len(members) > 2]
        self._read = [k for k, seen in enumerate(recipe["read"]) if seen]
        # Of a long chain, the distances among some beads: those in the sets, and evenly spread.
        stride = math.ceil(len(self._tagged) / policy.MOST_BEADS) or 1
        named = self._read if len(self._read) <= policy.MOST_BEADS else []
        kept = {*self._tagged[::stride], *self._tagged[-1:], *named}
        self._beads = [k for k in self._tagged if k in kept]
        self._is_chain = len(self._tagged) > policy.MOST_CLASSES // 2
        centres = sum(len(classes[k]) for k in self._read)
        self.numbers = math.prod(recipe["body"]) * (len(classes) if self._is_chain else centres)

    def description(self) -> str:
        recipe, (count, axes) = self._recipe, self._recipe["body"]
        alike = [len(members) for members in self._classes if len(members) > 1]
        found = [f"exchange within {' + '.join(map(str, alike))}"] * bool(alike)
        for name, chosen in (("translation", recipe["free"]), ("rotation", recipe["blocks"][0])):
            if len(chosen) > (name == "rotation"):
                found.append(name if len(chosen) == axes else f"{name} in {_axes(chosen)}")
        if any(recipe["box"]):
            found.append(f"a box of {' × '.join(f'{x or math.inf:.4g}' for x in recipe['box'])}")
        return f"{count} particles in {axes}-D: {', '.join(found)}"

    def __call__(self, states: Tensor) -> Columns:
        recipe = self._recipe
        parts = states.reshape(-1, recipe["parts"], *recipe["body"])
        q = parts[:, 0] / recipe["spacing"]
        p = parts[:, 1] if recipe["parts"] == 2 else None
        groups = [self._bonds(q, p), self._places(q, p), self._shape(q, p), *self._surroundings(q)]
        while groups:  # By turns, so that a cut leaves some of each.
            firsts = [next(group, None) for group in groups]
            groups = [group for group, first in zip(groups, firsts, strict=True) if first]
            yield from filter(None, firsts)

    def _of(self, values: Tensor, kind: int) -> Tensor:
        members = self._classes[kind]
        if members[-1] - members[0] == len(members) - 1:
            return values[:, members[0] : members[-1] + 1]
        return values.index_select(1, beside(self._members[kind], values))

    def _box(self, *kinds: int) -> list[float]:
        is_wrapped = any(self._recipe["wrapped"][kind] for kind in kinds)
        return [is_wrapped * side / self._recipe["spacing"] for side in self._recipe["box"]]

    def _bonds(self, q: Tensor, p: Tensor | None) -> Columns:
        """The distances among tagged particles, the farthest in number first, and their rates."""
        pairs = sorted(combinations_with_replacement(self._beads, 2), key=lambda k: k[0] - k[1])
        for a, b in pairs:
            if a == b and len(self._classes[a]) == 1:
                continue

            def apart(first: Tensor, second: Tensor, is_own: bool = a == b) -> Tensor:
                if is_own:
                    return first[:, :1] - second[:, 1:]
                return (first[:, :, None] - second[:, None]).flatten(1, 2)

            name = self._labels[a] if a == b else f"{self._labels[a]} to {self._labels[b]}"
            bond = _nearest(apart(self._of(q, a), self._of(q, b)), self._box(a, b))
            length = (bond.square().sum(2) + _TINY).sqrt()
            yield f"distance of {name}", length.mean(1)
            if p is not None:
                velocity = apart(*(self._of(p, k) * self._recipe["speeds"][k] for k in (a, b)))
                yield f"stretching of {name}", ((bond * velocity).sum(2) / length).mean(1)
                if not self._is_chain:
                    yield f"relative speed² of {name}", velocity.square().sum(2).mean(1)
            if length.shape[1] > 1:
                yield f"spread of the distances of {name}", _moments(length)[1]

    def _surroundings(self, q: Tensor) -> Iterator[Columns]:
        crowds = [(self._labels[k], self._of(q, k), self._box(k)) for k in self._crowds]
        centres = [k for k in self._read if k in self._crowds or not self._is_chain]
        for kind in centres:
            own, name = self._of(q, kind), self._labels[kind]
            for other, (label, crowd, _) in zip(self._crowds, crowds, strict=True):
                box = self._box(kind, other)
                yield self._shells(f"{label} about {name}", own, crowd, box, kind == other)
        solute = [k for k in centres if k in self._tagged]
        if sum(len(self._classes[k]) for k in solute) > 1:  # What gets between them matters most.
            own = torch.cat([self._of(q, k) for k in solute], 1)
            middle = own[:, :1] + _nearest(own - own[:, :1], self._box(*solute)).mean(1, True)
            for label, crowd, box in crowds:
                yield self._shells(f"{label} about the solute's centre", middle, crowd, box, False)
        if self._is_chain and q.shape[1] <= policy.MOST_PAIRED:
            yield self._shells("all about all", q, q, self._box(*self._tagged), True)

    def _shells(
        self, name: str, centres: Tensor, others: Tensor, box: list[float], is_same: bool
    ) -> Columns:
        """Moments of the smooth number of `others` within each radius of one of `centres`."""
        squared = _nearest(centres[:, :, None] - others[:, None], box).square().sum(3)
        eighth = squared.square().square()
        found = {}
        for radius in self._recipe["shells"]:
            near = (radius**8 / (radius**8 + eighth)).sum(2) - float(is_same)
            found[radius] = _moments(near)[: centres.shape[1]]
        for order in range(min(4, centres.shape[1])):
            for radius, moments in found.items():
                yield f"moment {order + 1} of {name} within {radius:g}", moments[order]

    def _shape(self, q: Tensor, p: Tensor | None) -> Columns:
        """Invariants of the inertia, along the axes that have no period."""
        recipe = self._recipe
        if p is not None:
            yield "momentum²", p.square().sum(2).mean(1)
        centred = q - q.mean(1, keepdim=True)
        for block in recipe["blocks"]:
            if recipe["box"][block[0]]:
                continue
            name, columns = _axes(block), [centred[..., axis] for axis in block]
            squared = _total(x * x for x in columns)
            size = squared.mean(1) + _TINY
            yield f"radius of gyration in {name}", size.sqrt()
            if p is not None:
                swelling = _total(centred[..., axis] * p[..., axis] for axis in block)
                yield f"swelling in {name}", swelling.mean(1)
            if len(block) == 1:
                yield f"skewness in {name}", (columns[0] * squared).mean(1) / (size * size.sqrt())
            else:
                rows = [[(x * y).mean(1) / size for y in columns] for x in columns]
                yield f"anisotropy in {name}", _total(x * x for row in rows for x in row)
                if len(block) == 3:
                    (a, b, c), (_, d, e), (_, _, f) = rows
                    yield "roundness", a * (d * f - e * e) - b * (b * f - 2 * c * e) - c * c * d
                lopsided = _total((x * squared).mean(1).square() for x in columns)
                yield f"skewness² in {name}", lopsided / size**3
            yield f"kurtosis in {name}", squared.square().mean(1) / size.square()
            for kind in self._read if len(self._classes) > 1 and not self._is_chain else ():
                radius = (self._of(squared, kind).mean(1) + _TINY).sqrt()
                yield f"{self._labels[kind]} from the centre in {name}", radius

    def _places(self, q: Tensor, p: Tensor | None) -> Columns:
        """Where each class is, along the axes on which that matters."""
        recipe = self._recipe
        kinds = [k for k in self._read if k in self._crowds or k in self._beads]
        for kind in kinds:
            own, label = self._of(q, kind), self._labels[kind]
            for block in recipe["blocks"]:
                name, axis = f"{_axes(block)} of {label}", block[0]
                side, is_free = self._box(kind)[axis], axis in recipe["free"]
                if len(block) > 1 and not is_free:
                    yield f"|mean {name}|²", _total(own[..., k].mean(1).square() for k in block)
                    yield f"mean |{name}|²", _total(own[..., k].square() for k in block).mean(1)
                elif side and not is_free:
                    angle = own[..., axis] * (2 * math.pi / side)
                    yield f"mean cos {name}", angle.cos().mean(1)
                    yield f"mean sin {name}", angle.sin().mean(1)
                elif not is_free:
                    yield f"mean {name}", own[..., axis].mean(1)
                    if p is not None:
                        yield f"momentum in {name}", self._of(p, kind)[..., axis].mean(1)
                elif len(block) == 1 and len(kinds) > 1 and not recipe["box"][axis]:
                    yield f"offset in {name}", own[..., axis].mean(1) - q[..., axis].mean(1)


def _nearest(apart: Tensor, box: list[float]) -> Tensor:
    if not any(box):
        return apart
    if len(set(box)) == 1:
        return apart - box[0] * (apart * (1 / box[0])).round()
    axes = zip(apart.unbind(-1), box, strict=True)
    return torch.stack([_nearest(along, [side]) for along, side in axes], -1)


def _moments(values: Tensor) -> list[Tensor]:
    """The mean along the second axis, and the next three central moments."""
    mean = values.mean(1)
    excess = values - mean[:, None]
    square = excess * excess
    return [mean, square.mean(1), (square * excess).mean(1), (square * square).mean(1)]


def _total(terms: Iterator[Tensor]) -> Tensor:
    return sum(terms, next(terms))


def _axes(block: list[int]) -> str:
    return "".join(_AXES[axis] for axis in block)


def _label(members: list[int]) -> str:
    if len(members) <= 2:
        return f"[{', '.join(map(str, members))}]"
    return f"[{members[0]}, {members[1]}, …, {members[-1]}]"
