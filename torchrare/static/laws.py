"""Reading `scipy.stats` and `torch.distributions` laws as marginals."""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch import distributions as td

from torchrare.errors import TorchrareError
from torchrare.static.circular import von_mises
from torchrare.static.marginals import (
    ClosedForm,
    Discrete,
    Elementwise,
    Gaussian,
    Law,
    Marginal,
    Tabulated,
    normal_cdf,
    to_device,
    to_host,
)

_DRAWS = 4096
_CHANCE = math.sqrt(math.log(2e9) / (2 * _DRAWS))  # Passed once in 1e9, by Massart's inequality.
_PLAIN_RVS = (stats.rv_continuous.rvs, stats.rv_discrete.rvs)


def _exponential(z: Tensor) -> Tensor:
    tail = normal_cdf(-z.abs())
    return -torch.where(z > 0, tail.log(), torch.log1p(-tail))


# SciPy's families in standard form, as functions of z and their shape parameters.
_FORMULAS: dict[str, Callable[..., Tensor]] = {
    "lognorm": lambda z, s: (s * z).exp(),
    "expon": _exponential,
    "weibull_min": lambda z, c: _exponential(z) ** (1 / c),
    "gumbel_r": lambda z: -_exponential(-z).log(),
}

# Torch's own `icdf` is missing or loses the upper tail, so its families become SciPy's.
_TWINS: dict[str, tuple[str, Callable[..., Any]]] = {
    "Normal": ("loc scale", stats.norm),
    "LogNormal": ("loc scale", lambda m, s: stats.lognorm(s, scale=math.exp(m))),
    "Uniform": ("low high", lambda a, b: stats.uniform(a, b - a)),
    "Exponential": ("rate", lambda r: stats.expon(scale=1 / r)),
    "Gamma": ("concentration rate", lambda a, r: stats.gamma(a, scale=1 / r)),
    "InverseGamma": ("concentration rate", lambda a, r: stats.invgamma(a, scale=r)),
    "Chi2": ("df", stats.chi2),
    "Beta": ("concentration1 concentration0", stats.beta),
    "StudentT": ("df loc scale", stats.t),
    "FisherSnedecor": ("df1 df2", stats.f),
    "Weibull": ("concentration scale", lambda c, s: stats.weibull_min(c, scale=s)),
    "Gumbel": ("loc scale", stats.gumbel_r),
    "Laplace": ("loc scale", stats.laplace),
    "Cauchy": ("loc scale", stats.cauchy),
    "HalfNormal": ("scale", lambda s: stats.halfnorm(scale=s)),
    "HalfCauchy": ("scale", lambda s: stats.halfcauchy(scale=s)),
    "Pareto": ("alpha scale", lambda a, s: stats.pareto(a, scale=s)),
    "GeneralizedPareto": ("concentration loc scale", stats.genpareto),
    "VonMises": ("concentration loc", stats.vonmises),
    "Bernoulli": ("probs", stats.bernoulli),
    "Binomial": ("total_count probs", lambda n, p: stats.binom(round(n), p)),
    "Geometric": ("probs", lambda p: stats.geom(p, loc=-1)),
    "NegativeBinomial": ("total_count probs", lambda n, p: stats.nbinom(n, 1 - p)),
    "Poisson": ("rate", stats.poisson),
}


def split(law: Any) -> list[Any]:
    """The scalar laws within `law`, which may have vectors for parameters."""
    if isinstance(law, td.Independent):
        return split(law.base_dist)
    if type(law) is td.Categorical:
        tables = to_host(law.probs.double()).reshape(-1, law.probs.shape[-1])
        return [stats.rv_discrete(values=(np.arange(len(p)), p / p.sum()))() for p in tables]
    if isinstance(law, td.Distribution) and type(law).__name__ in _TWINS:
        names, twin = _TWINS[type(law).__name__]
        columns = torch.broadcast_tensors(*(getattr(law, name) for name in names.split()))
        rows = list(zip(*(column.flatten().tolist() for column in columns), strict=True))
        twins = {row: twin(*row) for row in set(rows)}
        return [twins[row] for row in rows]
    if isinstance(law, stats.rv_continuous | stats.rv_discrete):
        if law.numargs:
            raise TorchrareError(
                f"scipy.stats.{law.name} needs its parameters: write {law.name}({law.shapes})."
            )
        return [law()]
    if _is_frozen(law) and _family(law) == "poisson_binom":  # Its vector is one parameter.
        named = _parameters(law)
        chances = np.asarray(named.pop("p"), dtype=np.float64)
        tables = chances.reshape(-1, chances.shape[-1])
        return [_sum_of_coins(table, named.get("loc", 0)) for table in tables]
    if _is_frozen(law) and any(np.ndim(value) for value in _parameters(law).values()):
        named = _parameters(law)
        arrays = (array.ravel().tolist() for array in np.broadcast_arrays(*named.values()))
        return [law.dist(**dict(zip(named, row, strict=True))) for row in zip(*arrays, strict=True)]
    return [law]


def _sum_of_coins(chances: np.ndarray, loc: float) -> Any:
    if not ((chances >= 0) & (chances <= 1)).all():
        raise TorchrareError("The input poisson_binom needs probabilities from 0 to 1.")
    mass = reduce(np.convolve, ([1 - p, p] for p in chances), np.ones(1))
    return stats.rv_discrete(values=(np.arange(len(mass)), mass))(loc=loc)


def identity(law: Any) -> Hashable:
    """Equal for two scalar laws that are surely the same."""
    if _is_frozen(law) and _family(law):
        return _family(law), tuple(sorted((k, float(v)) for k, v in _parameters(law).items()))
    return id(law)


def marginal_of(law: Any) -> Marginal:
    """The marginal of a scalar law from `split`."""
    if _is_frozen(law):
        marginal, kind = _from_scipy(law), type(law.dist)
        # SciPy's default sampler inverts the cdf, so it agrees with it, and may be very slow.
        inverts = kind._rvs is stats.rv_continuous._rvs and kind.rvs in _PLAIN_RVS
        if not (inverts or isinstance(marginal, Gaussian | ClosedForm)):
            with np.errstate(all="ignore"):
                draws = law.rvs(size=_DRAWS, random_state=np.random.default_rng(0))
            _check_sampler(law.dist.name, marginal, draws)
        return marginal
    if isinstance(law, td.Distribution):
        marginal = _from_torch(law)
        with suppress(NotImplementedError):  # A cdf is all that a user's own class needs.
            _check_sampler(type(law).__name__, marginal, _torch_draws(law))
        return marginal
    if isinstance(law, type):
        raise TorchrareError(
            f"An input is the class {law.__name__}, not a law. Call it with its parameters."
        )
    if all(hasattr(law, name) for name in ("icdf", "iccdf", "ccdf", "support")):
        low, high = _support(law)  # SciPy's newer random variables, such as stats.Normal().
        discrete = any("Discrete" in base.__name__ for base in type(law).__mro__)
        log_prob = law.logpmf if discrete else law.logpdf
        plain = Law(law.cdf, law.ccdf, log_prob, law.icdf, law.iccdf, low, high)
        return Discrete(plain) if discrete else Tabulated(plain)
    raise TorchrareError(
        f"An input is a {type(law).__name__}, not a law of one variable. Give a list of "
        "scipy.stats or torch.distributions laws, such as [scipy.stats.norm(0, 1)] * 3."
    )


def _torch_draws(law: td.Distribution) -> np.ndarray:
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(0)
        return to_host(law.sample((_DRAWS,)).double())


def _check_sampler(name: str, marginal: Marginal, draws: np.ndarray) -> None:
    """Refuse a law whose own draws do not follow its cdf, by more than chance or rounding."""
    ranks = np.arange(_DRAWS // 32, _DRAWS, _DRAWS // 16)
    x = np.sort(np.ravel(draws).astype(np.float64))[ranks]
    law, slack = marginal.law, 1e-6 * np.abs(x) + (0.5 if isinstance(marginal, Discrete) else 1e-37)
    with np.errstate(all="ignore"):
        gap = np.maximum(law.cdf(x - slack) - ranks / _DRAWS, ranks / _DRAWS - law.cdf(x + slack))
    if (gap > _CHANCE).any():  # Some discrete cdfs are NaN between their atoms.
        raise TorchrareError(
            f"The input {name} has a sampler that disagrees with its cdf, as when it wraps its "
            "draws around a circle. Give the plain law, and shift, scale or wrap it inside f."
        )


def _is_frozen(law: Any) -> bool:
    return isinstance(getattr(law, "dist", None), stats.rv_continuous | stats.rv_discrete)


def _family(law: Any) -> str:
    """The name of one of SciPy's own families; empty for a user's class."""
    name = law.dist.name
    return name if type(getattr(stats, str(name), None)) is type(law.dist) else ""


def _parameters(law: Any) -> dict[str, Any]:
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, law.args, strict=False)) | law.kwds


def _support(law: Any) -> tuple[float, float]:
    low, high = law.support()
    if np.size(low) > 1:
        raise TorchrareError("An input holds several laws. Give a list with one law for each.")
    if np.isnan(low) or np.isnan(high):
        shown = f"{law.dist.name} with {_parameters(law)}" if _is_frozen(law) else law
        raise TorchrareError(f"The input {shown} has invalid parameters. Is a scale 0 or less?")
    return float(low), float(high)


def _from_scipy(frozen: Any) -> Marginal:
    discrete, named = isinstance(frozen.dist, stats.rv_discrete), _parameters(frozen)
    log_prob = frozen.logpmf if discrete else frozen.logpdf
    low, high = _support(frozen)
    law = Law(frozen.cdf, frozen.sf, log_prob, frozen.ppf, frozen.isf, low, high)
    loc, scale = float(named.pop("loc", 0)), float(named.pop("scale", 1))
    if discrete:
        atoms = frozen.dist.xk + loc if hasattr(frozen.dist, "xk") else None
        summed = type(frozen.dist)._cdf is stats.rv_discrete._cdf
        return Discrete(law, atoms, summed)
    family = _family(frozen)
    if family == "norm":
        return Gaussian(law, loc, scale)
    if family in ("vonmises", "vonmises_line") and scale == 1:
        return Tabulated(von_mises(float(named["kappa"]), loc))
    if family == "uniform":

        def uniform(z: Tensor) -> Tensor:
            gap = scale * normal_cdf(-z.abs())
            return torch.where(z > 0, high - gap, low + gap)

        return ClosedForm(law, uniform)
    if family in _FORMULAS:
        shapes = [float(value) for value in named.values()]
        return ClosedForm(law, lambda z: loc + scale * _FORMULAS[family](z, *shapes))
    return Tabulated(law)


def _from_torch(law: td.Distribution) -> Marginal:
    name = type(law).__name__
    if law.batch_shape.numel() * law.event_shape.numel() != 1:
        raise TorchrareError(
            f"The input {name} has several coordinates. Give a list with one law for each, and "
            "join them with Inputs(laws, correlation=...)."
        )
    if isinstance(law, td.MixtureSameFamily):
        return _mixture(law)
    if isinstance(law, td.TransformedDistribution):
        return _transformed(law)
    try:
        cdf, log_prob = _on_host(law.cdf, law), _on_host(law.log_prob, law)
        ends = [getattr(law.support, end, None) for end in ("lower_bound", "upper_bound")]
        low = -math.inf if ends[0] is None else float(ends[0])
        high = math.inf if ends[1] is None else float(ends[1])
        cdf(np.clip([0.5], low, high))
    except NotImplementedError as error:
        raise TorchrareError(
            f"The input {name} has no cdf or no support, so it cannot be mapped to a normal. "
            "Define them, or use a scipy.stats law."
        ) from error

    def log_density(x: np.ndarray) -> np.ndarray:
        return np.where((x < low) | (x > high), -math.inf, log_prob(x.clip(low, high)))

    def below(x: np.ndarray) -> np.ndarray:
        return cdf(x.clip(low, high))

    return Tabulated(Law(below, lambda x: 1 - below(x), log_density, low=low, high=high))


def _on_host(function: Callable[[Tensor], Any], law: td.Distribution) -> Elementwise:
    tensors = [value for value in vars(law).values() if isinstance(value, Tensor)]
    device = tensors[0].device if tensors else torch.device("cpu")
    return lambda x: to_host(function(to_device(x, device))).reshape(np.shape(x))


def _mixture(law: td.MixtureSameFamily) -> Marginal:
    marginals = [marginal_of(part) for part in split(law.component_distribution)]
    shares = to_host(law.mixture_distribution.probs.double()).ravel()
    parts = list(zip(shares / shares.sum(), (m.law for m in marginals), strict=True))
    mixed = Law(
        lambda x: np.sum([share * part.cdf(x) for share, part in parts], 0),
        lambda x: np.sum([share * part.sf(x) for share, part in parts], 0),
        lambda x: special.logsumexp([np.log(w) + part.log_prob(x) for w, part in parts], 0),
        low=min(part.low for _, part in parts),
        high=max(part.high for _, part in parts),
    )
    atoms = [m.atoms for m in marginals if isinstance(m, Discrete)]
    return Discrete(mixed, np.unique(np.concatenate(atoms))) if atoms else Tabulated(mixed)


def _transformed(law: td.TransformedDistribution) -> Marginal:
    """A monotone image of a base law, which keeps the accuracy of the base's tails."""
    inner, chain = marginal_of(split(law.base_dist)[0]), td.ComposeTransform(law.transforms)
    if isinstance(inner, Discrete):
        raise TorchrareError("Give a discrete input untransformed, and transform it inside f.")
    base, forward, back = inner.law, _on_host(chain, law), _on_host(chain.inv, law)
    log_slope = _on_host(lambda x: chain.log_abs_det_jacobian(x, chain(x)), law)
    left, right = forward(base.quantile(np.array([-1.0, 1.0])))
    sign = 1.0 if right > left else -1.0
    path = sign * forward(base.quantile(np.linspace(-8, 8, 33)))
    if not (left != right and (path[1:] >= path[:-1]).all()):
        raise TorchrareError(
            "A transformed input must be a monotone image of its base law, and this one is not. "
            "Give the base law, and transform it inside f."
        )
    low, high = sorted(forward(np.array([base.low, base.high])).tolist())
    below, above = (base.cdf, base.sf) if sign > 0 else (base.sf, base.cdf)

    def log_density(x: np.ndarray) -> np.ndarray:
        origin = back(x)
        return np.where((x > low) & (x < high), base.log_prob(origin) - log_slope(origin), -np.inf)

    image = Law(
        lambda x: below(back(x.clip(low, high))),
        lambda x: above(back(x.clip(low, high))),
        log_density,
        lambda mass: forward(base.quantile(sign * special.ndtri(mass))),
        lambda mass: forward(base.quantile(-sign * special.ndtri(mass))),
        low,
        high,
    )
    return Tabulated(image)
