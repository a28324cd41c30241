"""The mean and variance of f(X) from a Taylor expansion at the mean of X."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.progress import Progress, reporting
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate
from torchrare.static.context import Context
from torchrare.static.functions import differences
from torchrare.static.inputs import Inputs
from torchrare.static.marginals import Discrete, Marginal, to_device, to_host
from torchrare.static.problems import Expectation

_STEP = 1e-3  # Of finite differences, in standard deviations.
_HERMITE_TERMS = 40


def taylor(
    problem: Expectation, *, order: int = 1, device: Any = None, progress: Progress = False
) -> Estimate:
    """E[f] ≈ f(μ) and Var f ≈ ∇fᵀ Σ ∇f, for small variations and a smooth f. No error control.

    Args:
        problem: An `Expectation`.
        order: 2 adds tr(HΣ) / 2 to the mean, for 2d more calls. The variance stays of first order.

    Returns:
        The mean, with the variance as `observables["variance"]`. `arrays` holds the "gradient"
        and the "importance_factors", each input's share of Σ (∂ᵢf σᵢ)².
    """
    context = Context("taylor", problem, 0, device, Expectation)
    if check.count("order", order) > 2:
        raise TorchrareError(f"order must be 1 or 2, but it is {order}.")
    f = context.integrand(problem)
    with reporting(progress) as report:
        report("Taylor expansion", 0.0)
        mean, covariance = (
            to_device(moment, context.device) for moment in _moments(context.inputs)
        )
        deviation = covariance.diagonal().sqrt()
        centre = f(mean[None])[0]
        exact = context.function(problem).gradient(mean[None])
        if exact is not None and exact.isfinite().all():
            gradient = exact[0]
        else:
            gradient = differences(f, mean, _STEP * torch.where(deviation > 0, deviation, 1))
        value = centre + (_curvature(f, mean, covariance, centre) / 2 if order == 2 else 0)
    parts, variance = (gradient * deviation).square(), float(gradient @ covariance @ gradient)
    if not parts.any():
        context.warnings.append(
            Caveat(
                "zero-gradient",
                "The gradient of f is zero at the mean, so a first-order variance of 0 says "
                "nothing. Use quadrature or monte_carlo.",
            )
        )
    spread = Estimate(
        method="static.taylor",
        quantity="variance",
        value=variance,
        std_error=math.nan,
        steps=context.calls,
    )
    result = Estimate(
        method="",
        value=float(value),
        std_error=math.nan,
        observables={"variance": spread},
        arrays={"gradient": gradient, "importance_factors": (parts / parts.sum()).nan_to_num()},
    )
    return context.finish(result, order=int(order))


def _curvature(f: Any, mean: Tensor, covariance: Tensor, centre: Tensor) -> Tensor:
    """tr(HΣ), as second differences along the columns of a square root of Σ."""
    deviation = covariance.diagonal().sqrt().clamp(min=1e-150)
    values, vectors = torch.linalg.eigh(covariance / torch.outer(deviation, deviation))
    step = 10 * _STEP
    shifts = step * (deviation[:, None] * vectors * values.clamp(min=0).sqrt()).T
    return (f(torch.cat([mean + shifts, mean - shifts])) - centre).sum() / step**2


def _moments(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of X. Under a copula, cov = Σₖ aₖ bₖ ρᵏ (Mehler's formula)."""
    known = {marginal: _mean_and_variance(marginal, group[0]) for marginal, group in inputs._groups}
    mean, variance = np.array([known[marginal] for marginal in inputs._marginals]).T
    covariance = np.zeros((inputs.dim, inputs.dim))
    if inputs.correlation is not None:
        z = np.arange(-12 * 256, 12 * 256 + 1) / 256
        x = to_host(inputs._map(to_device(z, torch.device("cpu"))[:, None].expand(-1, inputs.dim)))
        mass = np.exp(-z * z / 2)
        previous, polynomial = np.ones_like(z), z
        for k in range(1, _HERMITE_TERMS + 1):
            terms = (polynomial * mass / mass.sum()) @ (x - mean)
            covariance += np.outer(terms, terms) * to_host(inputs.correlation) ** k
            following = (z * polynomial - math.sqrt(k) * previous) / math.sqrt(k + 1)
            previous, polynomial = polynomial, following
    np.fill_diagonal(covariance, variance)
    return mean, covariance


def _mean_and_variance(marginal: Marginal, column: int) -> tuple[float, float]:
    points, masses = marginal.discretised()
    with np.errstate(all="ignore"):
        mean = float(masses @ points)
        terms = masses * (points - mean) ** 2
    finite_sum = isinstance(marginal, Discrete) and marginal._whole
    if not finite_sum and not terms[0] + terms[-1] <= 1e-9 * terms.sum() < math.inf:
        raise TorchrareError(
            f"Input {column} has no finite variance, which Taylor moments need. Use monte_carlo."
        )
    return mean, float(terms.sum())
