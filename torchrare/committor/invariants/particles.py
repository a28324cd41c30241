"""Invariants of particles: distances of tagged ones, coordination numbers, and shape."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement, compress, product
from typing import Any

import torch
from numpy.polynomial import Legendre, Polynomial
from torch import Tensor

from torchrare import policy
from torchrare.committor.invariants.particle_symmetries import particle_symmetries
from torchrare.committor.invariants.trial import Trial
from torchrare.constants import beside

Recipe = dict[str, Any]
Columns = Iterator[tuple[str, Tensor]]
Vectors = list[Tensor]  # One for each axis: eager torch is slow to sum over a short last one.

_AXES = "xyz"
# Stored recipes rest on these: of more tagged particles than a solute has, only some beads count.
_LARGEST_SOLUTE, _BEADS = 4, 8
_TINY = 1e-6  # In squared spacings. It keeps the gradient of a root finite.


def particle_recipe(trial: Trial, states: Tensor) -> Recipe | None:
    """The symmetries of particles, and the scales of their features."""
    if (recipe := particle_symmetries(trial)) is None:
        return None
    classes, (count, axes) = recipe["classes"], recipe["body"]
    read = recipe["read"] if any(recipe["read"]) else [True] * len(classes)
    has_space = axes > 1 and bool(recipe["free"] or recipe["blocks"][0][1:] or any(recipe["box"]))
    most = policy.MOST_PAIRED if has_space else policy.MOST_PAIRED_WITHOUT_SPACE
    centres = sum(len(members) for members, seen in zip(classes, read, strict=True) if seen)
    shells = list(policy.SHELLS) if centres * count <= most**2 else []
    is_placed = not (has_space or recipe["free"] or any(recipe["box"]))
    if is_placed and all(len(members) <= 2 for members in compress(classes, read)):
        # What is alike is only a bath. Its nearness to the other coordinates would be sharp noise.
        if count <= policy.MOST_BATH_COORDINATES:
            return None
        shells = []
    some = states[:: max(1, len(states) // 16)].reshape(-1, recipe["parts"], count, axes)[:, 0]
    apart = _nearest(some[:, :: max(1, count // 64), None] - some[:, None], recipe["box"])
    # A low quantile finds the bonds in a dilute gas too.
    spacing = float(apart.norm(dim=3).kthvalue(2, 2).values.flatten().quantile(0.25))
    speeds = [1.0] * len(classes)
    if recipe["parts"] == 2:  # How far a unit of momentum carries each class.
        before, after = (x.reshape(-1, 2, count, axes) for x in (trial.probes, trial.drifted))
        ratio = (after[:, 0] - before[:, 0]) / before[:, 1]
        speeds = [float(ratio[:, members].nanmedian().nan_to_num(1, 1, 1)) for members in classes]
    scales = {"spacing": spacing or 1.0, "speeds": speeds, "shells": shells}
    return recipe | scales | {"kind": "particles", "read": read, "ordered": False}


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
        self._is_chain = len(self._tagged) > _LARGEST_SOLUTE
        named = self._read if len(self._read) <= _BEADS else []
        spread = self._tagged[:: math.ceil(len(self._tagged) / _BEADS) or 1] + self._tagged[-1:]
        self._beads = [k for k in self._tagged if k in spread or k in named]
        # Those of a solute that the sets read, or the whole of a chain.
        self._solute = [k for k in self._tagged if k in self._read or self._is_chain]
        centres = sum(len(classes[k]) for k in {*self._read, *self._solute})
        self.numbers = math.prod(recipe["body"]) * (centres if recipe["shells"] else 1)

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
        groups = [self._bonds(q, p), self._places(q, p), self._shape(q, p)]
        groups += self._surroundings(q, p) if recipe["shells"] else []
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

    def _surroundings(self, q: Tensor, p: Tensor | None) -> Iterator[Columns]:
        centres = [k for k in self._read if k in self._crowds or not self._is_chain]
        for kind, other in product(centres, self._crowds):
            name = self._labels[other] + f" about {self._labels[kind]}" * (kind != other)
            apart = self._apart(self._of(q, kind), self._of(q, other), kind, other)
            yield self._shells(name, apart, kind == other)
            if kind == other and self._recipe["ordered"] and len(apart) > 1:
                yield self._order(name, apart)
        if not self._solute:
            return
        own = torch.cat([self._of(q, k) for k in self._solute], 1)
        if self._is_chain:
            yield self._shells("the chain", self._apart(own, own, *self._solute), True)
        for kind in self._crowds:
            crowd, name = self._of(q, kind), self._labels[kind]
            if self._is_chain:
                yield self._shells(f"{name} about the chain", self._apart(own, crowd, kind), False)
            elif own.shape[1] > 1:
                arms = _nearest(own - own[:, :1], self._box(*self._solute))
                middle = arms.mean(1, keepdim=True)
                amid = self._apart(own[:, :1] + middle, crowd, kind)
                yield self._shells(f"{name} amid the solute", amid, False)
                yield self._pushes(kind, arms - middle, self._apart(own, crowd, kind), p)

    def _apart(self, centres: Tensor, others: Tensor, *kinds: int) -> Vectors:
        along = zip(centres.unbind(2), others.unbind(2), self._box(*kinds), strict=True)
        return [_nearest(x[:, :, None] - y[:, None], [side]) for x, y, side in along]

    def _shells(self, name: str, apart: Vectors, is_own: bool) -> Columns:
        """Moments, over the centres, of their smooth number of neighbours within each radius."""
        radii = self._recipe["shells"]
        found = [_moments(near.sum(2) - float(is_own)) for near in _within(radii, apart)]
        for order in range(min(4, apart[0].shape[1])):
            for radius, moments in zip(radii, found, strict=True):
                yield f"moment {order + 1} of {name} within {radius:g}", moments[order]

    def _pushes(self, kind: int, arms: Tensor, apart: Vectors, p: Tensor | None) -> Columns:
        """Whether the neighbours of a solute sit so as to stretch it, or move so."""
        radii, outward = self._recipe["shells"], list(arms[:, :, None].unbind(3))
        along = {"push": _dot(apart, outward)}
        if p is not None:
            along["flow"] = _dot(list(self._of(p, kind)[:, None].unbind(3)), outward)
        for radius, near in zip(radii, _within(radii, apart), strict=True):
            for what, value in along.items():
                name = f"{what} of {self._labels[kind]} within {radius:g}"
                yield name, (near * value).sum((1, 2))

    def _order(self, name: str, apart: Vectors) -> Columns:
        """Steinhardt's Q₆ and Q₄, or in a plane |ψ₆| and |ψ₄|, times the bonds of a particle."""
        squared = _dot(apart, apart)
        inverse = (squared + _TINY).rsqrt()
        x, y, *z = (along * inverse for along in apart)
        near = next(_within(self._recipe["shells"], apart)).square()
        near = near * squared * inverse.square()  # No particle has a bond to itself.
        powers = [(near, 0 * near)]  # The two parts of near × (x + iy)^m.
        for _ in range(6):
            real, imaginary = powers[-1]
            powers.append((real * x - imaginary * y, real * y + imaginary * x))
        for degree in (6, 4):
            sums = []
            for m in range(degree + 1) if z else [degree]:
                along = _legendre(degree, m, z[0]) if z else 1.0
                sums += [(along * part).sum(2).mean(1) for part in powers[m][: 1 + (m > 0)]]
            yield f"order {degree} of {name}", (_dot(sums, sums) + _TINY).sqrt()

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
            squared = _dot(columns, columns)
            size = squared.mean(1) + _TINY
            yield f"radius of gyration in {name}", size.sqrt()
            if p is not None:
                swelling = _total(centred[..., axis] * p[..., axis] for axis in block)
                yield f"swelling in {name}", swelling.mean(1)
            if len(block) == 1:
                yield f"skewness in {name}", (columns[0] * squared).mean(1) / (size * size.sqrt())
                width = size.sqrt() / 3
                for end, sign in (("top", 1), ("bottom", -1)):
                    soft = (columns[0] * (sign / width[:, None])).logsumexp(1)
                    yield f"{end} in {name}", soft * width
            else:
                rows = [[(x * y).mean(1) / size for y in columns] for x in columns]
                yield f"anisotropy in {name}", _total(x * x for row in rows for x in row)
                if len(block) == 3:
                    (a, b, c), (_, d, e), (_, _, f) = rows
                    yield "roundness", a * (d * f - e * e) - b * (b * f - 2 * c * e) - c * c * d
                lopsided = _total((x * squared).mean(1).square() for x in columns)
                yield f"skewness² in {name}", lopsided / size**3
                reach = (squared / size[:, None]).square().square().mean(1) + _TINY
                yield f"outermost in {name}", (reach.sqrt().sqrt() * size).sqrt()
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


def _within(radii: list[float], apart: Vectors) -> Iterator[Tensor]:
    eighth = _dot(apart, apart).square().square()
    return (radius**8 / (radius**8 + eighth) for radius in radii)


def _dot(first: Vectors, second: Vectors) -> Tensor:
    return _total(x * y for x, y in zip(first, second, strict=True))


def _legendre(degree: int, m: int, z: Tensor) -> Tensor:
    """The factor of (x + iy)^m in a spherical harmonic, which also stands for that of -m."""
    norm = math.sqrt((1 + (m > 0)) * math.factorial(degree - m) / math.factorial(degree + m))
    polynomial = Legendre.basis(degree).deriv(m).convert(kind=Polynomial)
    terms = [norm * term for term in polynomial.coef[::-2].tolist()]
    value = torch.full_like(z, terms[0])
    for term in terms[1:]:
        value = value * (z * z) + term
    return value * z if (degree - m) % 2 else value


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
