"""The search for design points: the failures nearest to the origin of normal space."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.results.caveats import Caveat
from torchrare.static.context import Context
from torchrare.static.functions import differences, undefined
from torchrare.static.marginals import Z_LIMIT, to_device, to_host
from torchrare.static.problems import Cuts, Event, cuts_of, orientation

STARTS = 8
_SCOUTS = 128
_STEP = 1e-3  # Of finite differences, in standard deviations.
_NEGLIGIBLE = 1e-3  # A design point this much less likely than the best is dropped.


class Surface:
    """The constraints c(u) ≥ 0, on the host, that describe a set which excludes the origin.

    The set is one intersection of simple events or, if `flipped`, the complement of a whole event.
    """

    def __init__(self, context: Context, cuts: Cuts, flipped: bool = False) -> None:
        self.context, self.cuts, self.flipped = context, cuts, flipped
        self.parts = list(dict.fromkeys(part for cut in cuts for part in cut))

    def _x(self, u: Tensor) -> Tensor:
        inputs = self.context.inputs
        return inputs._map(inputs._correlate(u), relaxed=True)

    def _margins(self, u: np.ndarray) -> np.ndarray:
        x, columns = self._x(to_device(u, self.context.device)), []
        for part in self.parts:
            sign, target = orientation(part)
            columns.append(sign * to_host(self.context.function(part)(x, allow_nan=True)) - target)
        return np.stack(columns, 1)

    def _whole(self, margins: np.ndarray) -> np.ndarray:
        by_cut = [margins[:, [self.parts.index(part) for part in cut]].min(1) for cut in self.cuts]
        return np.max(by_cut, 0)

    def values(self, u: np.ndarray) -> np.ndarray:
        """c at points (n, d), as (n, k). NaN where f is not defined."""
        margins = self._margins(u)
        return -self._whole(margins)[:, None] if self.flipped else margins

    def contains(self, u: np.ndarray) -> np.ndarray:
        return self.values(u).min(1) >= 0

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        """∂c/∂u at one point, (k, d)."""
        if not self.flipped:
            return np.array([self._gradient(part, u) for part in self.parts])
        margins = self._margins(u[None]) if len(self.parts) > 1 else None
        active = 0 if margins is None else int(np.abs(margins[0] - self._whole(margins)).argmin())
        return -self._gradient(self.parts[active], u)[None]

    def _gradient(self, part: Event, point: np.ndarray) -> np.ndarray:
        inputs, f = self.context.inputs, self.context.function(part)
        u = to_device(point, self.context.device)
        shifts = torch.tensor([[0.0], [1e-4], [-1e-4]], dtype=u.dtype, device=u.device)
        x = inputs._map(inputs._correlate(u) + shifts, relaxed=True)
        by_x = f.gradient(x[:1])
        if by_x is None or not by_x.isfinite().all():
            step = torch.full_like(u, _STEP)
            gradient = to_host(differences(lambda v: f(self._x(v), allow_nan=True), u, step))
        else:
            gradient = to_host(by_x[0] * (x[1] - x[2]) / 2e-4)
            if inputs._factor is not None:
                gradient = gradient @ to_host(inputs._factor)
        return orientation(part)[0] * np.nan_to_num(gradient, nan=0, posinf=0, neginf=0)


@dataclass(frozen=True)
class Point:
    """A point of the surface. `direction` is the unit normal into the set that `surface` describes.

    `active` lists the constraints that hold it there: several at a corner.
    """

    u: np.ndarray
    direction: np.ndarray
    converged: bool
    active: list[int]
    surface: Surface

    @property
    def beta(self) -> float:
        return float(np.linalg.norm(self.u))


@dataclass(frozen=True)
class DesignPoints:
    """The points that matter, nearest first. If `origin_inside`, they bound the safe set."""

    points: list[Point]
    origin_inside: bool


def find_design_points(
    context: Context, event: Event, starts: int, report: Callable[[str, float], None]
) -> DesignPoints:
    cuts, origin = cuts_of(event), np.zeros((1, context.inputs.dim))
    safe = Surface(context, cuts, flipped=True)
    margin = -float(safe.values(origin)[0, 0])
    if np.isnan(margin):
        x = safe._x(to_device(origin, context.device))
        raise undefined("f", x, torch.ones(1, dtype=torch.bool, device=context.device))
    surfaces = [safe] if margin > 0 else [Surface(context, [cut]) for cut in cuts]
    points: list[Point] = []
    for number, surface in enumerate(surfaces):
        report("searching for design points", number / len(surfaces))
        found = _search(surface, starts, context.rng("search", number))
        if not found and len(surfaces) > 1:
            context.warnings.append(
                Caveat(
                    "member-left-out",
                    f"The search found no design point for member {number + 1} of the union, "
                    "which may be impossible, and is left out. Check it with subset.",
                )
            )
        points += found
    if not points:
        side, value = ("inside", 1) if margin > 0 else ("outside", 0)
        raise TorchrareError(
            f"The design-point search did not converge: it found no point at which f equals the "
            f"threshold, and the origin is {side} the event. The probability may be {value}, or f "
            "may have a zero gradient or jumps. Use subset, which needs no gradient"
            + (", or raise starts." if starts == 1 else ".")
        )
    points.sort(key=lambda point: point.beta)
    least = special.log_ndtr(-points[0].beta) + np.log(_NEGLIGIBLE)
    return DesignPoints([p for p in points if special.log_ndtr(-p.beta) >= least], margin > 0)


def _search(surface: Surface, starts: int, rng: np.random.Generator) -> list[Point]:
    """Descend from the origin, then from failures that no point found so far explains."""
    first = _descend(surface, np.zeros(surface.context.inputs.dim), rng)
    points = [] if first is None else [first]
    if starts == 1:
        return points
    # At this width, a half-space as likely as the first catches a fifth of the scouts.
    widths = [max(1.5, 1.2 * first.beta)] if first is not None else [2, 4, 8, 16, 32]
    for width in widths:
        half = width * rng.standard_normal((_SCOUTS // 2, surface.context.inputs.dim))
        scouts = np.concatenate([half, -half])
        values = np.nan_to_num(surface.values(scouts).min(1), nan=-np.inf)
        if first is None and width == widths[0]:
            hopeful = scouts[values.argmax()]
        if (values >= 0).sum() >= 4:
            break
    scouts = _unexplained(scouts[values >= 0], points)
    if first is None and not len(scouts):
        last = _descend(surface, hopeful, rng)
        return [] if last is None else [last]
    edges = _pulled_in(surface, scouts)
    order = np.linalg.norm(edges, axis=1).argsort()
    scouts, edges, fruitless = scouts[order], edges[order], 0
    for _ in range(starts - 1):
        if not len(scouts) or fruitless == 3:
            break
        point = _descend(surface, edges[0], rng)
        twins = [p for p in points if point is not None and _same(p, point)]
        fruitless += point is None or bool(twins)
        if point is not None and all(_better(point, twin) for twin in twins):
            points = [p for p in points if all(p is not twin for twin in twins)] + [point]
        cosine = (
            edges
            @ edges[0]
            / np.maximum(np.linalg.norm(edges, axis=1) * np.linalg.norm(edges[0]), 1e-300)
        )
        keep = (cosine < 0.98) & ~_explained(scouts, points)
        keep[0] = False
        scouts, edges = scouts[keep], edges[keep]
    return points


def _same(a: Point, b: Point) -> bool:
    reach = 0.02 if a.converged and b.converged else 0.3
    return bool(np.linalg.norm(a.u - b.u) <= reach * max(1.0, a.beta))


def _better(a: Point, b: Point) -> bool:
    return a.beta < b.beta + (1e-3 if a.converged and not b.converged else -1e-7)


def _explained(scouts: np.ndarray, points: list[Point]) -> np.ndarray:
    inside = [scouts @ p.direction >= p.beta - 1e-3 for p in points if p.converged]
    return np.any([np.zeros(len(scouts), dtype=bool), *inside], 0)


def _unexplained(scouts: np.ndarray, points: list[Point]) -> np.ndarray:
    return scouts[~_explained(scouts, points)][: _SCOUTS // 2]


def _pulled_in(surface: Surface, scouts: np.ndarray) -> np.ndarray:
    """Move each failure towards the origin, to about where its ray meets the surface."""
    low, high = np.zeros((len(scouts), 1)), np.ones((len(scouts), 1))
    for _ in range(7 if len(scouts) else 0):
        middle = (low + high) / 2
        inside = surface.contains(middle * scouts)[:, None]
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    return high * scouts


def _descend(surface: Surface, start: np.ndarray, rng: np.random.Generator) -> Point | None:
    """A local minimum of |u| on the surface. A second descent, after a nudge, leaves saddles."""
    point = _minimise(surface, start)
    if point is None or (len(start) == 1 and point.converged):
        return point
    nudge = rng.standard_normal(len(start))
    nudge /= np.linalg.norm(nudge)
    again = _minimise(surface, point.u + 0.3 * nudge)
    point = again if again is not None and _better(again, point) else point
    if point.converged and len(point.active) == 1:
        # On a kink, the mean of two gradients can pass for a normal. One step aside, it cannot.
        aside = surface.jacobian(point.u + 10 * _STEP * nudge)[point.active[0]]
        return replace(point, converged=aside @ point.direction > 0.98 * np.linalg.norm(aside))
    return point


def _minimise(surface: Surface, start: np.ndarray) -> Point | None:
    """SLSQP, judged by the optimality conditions rather than by its own verdict."""
    slopes = surface.jacobian(start)
    unit = np.linalg.norm(slopes, axis=1)
    if not unit.any():
        return None
    unit[unit == 0] = 1

    def constraints(u: np.ndarray) -> np.ndarray:
        if not np.abs(u).max() < 1e3:
            return np.full(len(unit), -1e6)
        return np.nan_to_num(surface.values(u[None])[0] / unit, nan=-1e6).clip(-1e6, 1e6)

    def jacobian(u: np.ndarray) -> np.ndarray:
        fresh = np.abs(u).max() < 1e3 and not np.array_equal(u, start)
        return (surface.jacobian(u) if fresh else slopes) / unit[:, None]

    with np.errstate(all="ignore"):
        u = optimize.minimize(
            lambda u: (u @ u / 2, u),
            start,
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": constraints, "jac": jacobian},
            options={"maxiter": 60, "ftol": 1e-9},
        ).x
        beta = float(np.linalg.norm(u))
        if not beta < Z_LIMIT:
            return None
        normals = surface.jacobian(u)
        lengths = np.linalg.norm(normals, axis=1)
        distance = surface.values(u[None])[0] / lengths
    active = np.flatnonzero(np.abs(distance) < 1e-3)
    if not len(active) or not (distance > -1e-3).all():
        return None
    normals = normals[active] / lengths[active, None]
    forces, residual = optimize.nnls(normals.T, u)
    holding = active[forces > 1e-3 * beta] if beta > 1e-6 else active
    direction = u / beta if beta > 1e-6 else normals[0]
    converged = residual <= 1e-2 * max(beta, 1)
    return Point(u, direction, converged, holding.tolist() or active[:1].tolist(), surface)
