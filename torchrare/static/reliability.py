"""FORM and SORM: the event replaced by half-spaces, or paraboloids, at its design points."""

import math
from typing import Any

import numpy as np
import torch
from scipy import linalg, special
from scipy.stats import qmc

from torchrare import checks as check
from torchrare.progress import Progress, reporting
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate
from torchrare.static.context import Context, normals
from torchrare.static.design_points import STARTS, DesignPoints, Point, find_design_points
from torchrare.static.marginals import to_device, to_host
from torchrare.static.mixture import Mixture, around
from torchrare.static.problems import Event

_CURVATURE_STEP = 1e-2
_CHECKS, _MOST_CHECKS = 256, 4096
_GROSS = 2.0  # The factor by which an approximation may be off without a warning.


def form(
    event: Event,
    *,
    starts: int = STARTS,
    seed: int = 0,
    device: Any = None,
    progress: Progress = False,
) -> Estimate:
    """The first-order approximation Φ(−β), with no error control.

    β is the distance, in normal space, from the origin to the nearest failure: the design point.
    It is negative if the origin fails. With several design points, the value is the probability
    of the union of their half-spaces. Gradients come from autograd, or else finite differences.

    Args:
        event: The event.
        starts: The most searches. The first starts at the origin, and the others at random
            failures that the points found so far do not explain. 1 saves a few hundred calls,
            and also skips a check of the value on 256 to 4,096 points.

    Returns:
        An estimate with "beta" in `diagnostics`. Its `arrays` hold the "design_point" in x and its
        "importance_factors", both (d,): each input's share of the squared gradient, in that
        input's own normal scale. "design_points", "normal_design_points" and "betas" list all
        the points, nearest first. `importance_sampling` accepts the result as its proposal.
    """
    return _approximate(Context("form", event, seed, device, Event), event, starts, progress)


def sorm(
    event: Event,
    *,
    starts: int = STARTS,
    seed: int = 0,
    device: Any = None,
    progress: Progress = False,
) -> Estimate:
    """Breitung's second-order approximation Φ(−β) Π (1 + βκᵢ)^(−1/2), with no error control.

    The κᵢ are the principal curvatures at the design point, positive where the surface bends away
    from the origin. Arguments and result are those of `form`, with "curvatures" in `arrays`.
    """
    return _approximate(Context("sorm", event, seed, device, Event), event, starts, progress)


def _approximate(context: Context, event: Event, starts: int, progress: Progress) -> Estimate:
    starts, inputs = check.count("starts", starts), context.inputs
    with reporting(progress) as report:
        found = find_design_points(context, event, starts, report)
    points, sign = found.points, -1 if found.origin_inside else 1
    betas = np.array([point.beta for point in points])
    logs = special.log_ndtr(-betas) + _log_shares(points, context.rng("union"))
    arrays = {
        "normal_design_points": np.array([point.u for point in points]),
        "betas": sign * betas,
    }
    first_order = math.exp(np.logaddexp.reduce(logs))
    if context.method == "sorm":
        curvatures = [_curvatures(point) for point in points]
        logs += [_log_breitung(context, *pair) for pair in zip(betas, curvatures, strict=True)]
        arrays["curvatures"] = curvatures[0]
    mass = min(1.0, math.exp(np.logaddexp.reduce(logs)))

    gradient = points[0].direction
    if inputs._factor is not None:
        gradient = linalg.solve_triangular(to_host(inputs._factor).T, gradient)
    arrays["importance_factors"] = gradient**2 / (gradient @ gradient)
    tensors = {name: to_device(array, torch.device("cpu")) for name, array in arrays.items()}
    tensors["design_points"] = inputs.from_normal(tensors["normal_design_points"])
    tensors["design_point"] = tensors["design_points"][0].clone()
    context.warnings += _doubts(context, found)
    if starts > 1 and not found.origin_inside:
        context.warnings += _spot_check(context, event, points, mass / first_order)
    result = Estimate(
        method="",
        value=1 - mass if found.origin_inside else mass,
        std_error=math.nan,
        rel_error=math.nan,
        diagnostics={"beta": float(sign * betas[0]), "design_points": float(len(points))},
        arrays=tensors,
    )
    return context.finish(result, starts=starts)


def _log_shares(points: list[Point], rng: np.random.Generator) -> np.ndarray:
    """The part of each half-space that counts in their union: the mean of 1 / how many overlap."""
    if len(points) == 1:
        return np.zeros(1)
    # Coordinates in the span of the normals, which has few dimensions.
    directions = np.linalg.qr(np.array([point.direction for point in points]).T).R.T
    betas = np.array([point.beta for point in points])
    cube = qmc.Sobol(directions.shape[1] + 1, rng=rng).random(2**14) + 2.0**-31
    noise, shares = special.ndtri(cube[:, 1:]), []
    for normal, beta in zip(directions, betas, strict=True):
        depth = -special.ndtri_exp(np.log(cube[:, 0]) + special.log_ndtr(-beta))
        u = noise + np.outer(depth - noise @ normal, normal)
        shares.append(np.mean(1 / (u @ directions.T >= betas).sum(1).clip(min=1)))
    return np.log(shares)


def _curvatures(point: Point) -> np.ndarray:
    """The principal curvatures, from differences of gradients. A corner is given none."""
    tangents = linalg.null_space(point.direction[None]).T
    if len(point.active) > 1 or not point.converged or not len(tangents):
        return np.zeros(len(tangents))

    def gradient(u: np.ndarray) -> np.ndarray:
        return point.surface.jacobian(u)[point.active[0]]

    steps = _CURVATURE_STEP * tangents
    change = np.array([gradient(point.u + step) - gradient(point.u - step) for step in steps])
    hessian = change @ tangents.T / (2 * _CURVATURE_STEP)
    return np.linalg.eigvalsh(-(hessian + hessian.T) / 2) / np.linalg.norm(gradient(point.u))


def _log_breitung(context: Context, beta: float, curvatures: np.ndarray) -> float:
    factors = 1 + beta * curvatures
    if (factors < 0.1).any():
        context.warnings.append(
            Caveat(
                "curvature-left-out",
                f"The surface bends around the origin (1 + βκ = {factors.min():.2g}), where "
                "Breitung's formula fails, so that curvature is left out. Use cross_entropy or "
                "subset.",
            )
        )
    return -float(np.log(factors[factors >= 0.1]).sum()) / 2


def _spot_check(
    context: Context, event: Event, points: list[Point], correction: float
) -> list[str]:
    """Weigh the event against the half-spaces, until it is clear whether the error is gross."""
    centres, betas = np.array([p.u for p in points]), np.array([p.beta for p in points])
    directions = np.array([p.direction for p in points])
    mixture = Mixture.of(around(centres, special.log_ndtr(-betas)), context.device)
    generator, fails = context.generator("check"), context.integrand(event, allow_nan=True)
    logs = np.zeros((2, 0))  # The log weights in the event, and in the half-spaces.
    while True:
        size = max(_CHECKS, logs.shape[1])
        u = mixture.draw(normals(size, context.inputs.dim + 1, generator))
        failed = to_host(fails(context.inputs.from_normal(u)) == 1)
        beyond = (to_host(u) @ directions.T >= betas).any(1)
        logs = np.hstack(
            [logs, np.where([failed, beyond], to_host(mixture.log_weight(u)), -np.inf)]
        )
        totals = np.logaddexp.reduce(logs, 1)
        with np.errstate(invalid="ignore"):  # With no failure there is no error bar.
            error = np.linalg.norm(np.subtract(*np.exp(logs - totals[:, None])))
        excess = totals[0] - totals[1] - math.log(correction)
        if abs(abs(excess) - math.log(_GROSS)) > 3 * error or logs.shape[1] >= _MOST_CHECKS:
            break
    if abs(excess) < math.log(_GROSS):
        return []
    return [
        Caveat(
            "approximation-fails-check",
            f"A check on {logs.shape[1]:,} points suggests that the approximation is over "
            f"{_GROSS:g} times too {'small' if excess > 0 else 'large'}: the event does not have "
            "its shape. Use cross_entropy or subset.",
        )
    ]


def _doubts(context: Context, found: DesignPoints) -> list[str]:
    points, remedy = found.points, "Check the value with cross_entropy or subset."
    texts = []
    if found.origin_inside:
        texts.append(
            Caveat(
                "origin-in-event",
                "The origin (every input at its median) is inside the event, so β is negative "
                "and the approximation is of the safe set. In many dimensions it can be far off.",
            )
        )
    if len(points) > 1:
        texts.append(
            Caveat(
                "several-design-points",
                f"There are {len(points)} design points, and the value allows for them all. The "
                f"half-space at the nearest holds {special.ndtr(-points[0].beta):.3g}, and others "
                "may remain unfound.",
            )
        )
    if not all(point.converged for point in points):
        texts.append(
            Caveat(
                "search-not-converged",
                "The design-point search did not converge: it reached the threshold, but no "
                "smooth point whose normal passes through the origin. f may have a kink or noise "
                "there.",
            )
        )
    if any(len(point.active) > 1 for point in points):
        texts.append(
            Caveat(
                "corner-design-point",
                "A design point is a corner of an intersection, which FORM overestimates.",
            )
        )
    if any(context.inputs._discrete):
        texts.append(
            Caveat(
                "discrete-inputs",
                "Discrete inputs were interpolated between their values for the search, so the "
                "approximation is rough.",
            )
        )
    return [Caveat(text.code, f"{text} {remedy}") for text in texts]
