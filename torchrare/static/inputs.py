"""The joint law of the inputs, and its map to independent standard normals."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch import distributions as td

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.static.laws import identity, marginal_of, split
from torchrare.static.marginals import Discrete, Gaussian, Marginal, to_host


class Inputs:
    """The law of X = (X₁, ..., X_d): marginals, independent or joined by a Gaussian copula.

    With u standard normal, z = Lu where LLᵀ is the correlation, and Xᵢ = Fᵢ⁻¹(Φ(zᵢ)).

    Args:
        laws: A list of `scipy.stats` or `torch.distributions` laws, continuous or discrete. A law
            with vector parameters counts as several. A multivariate normal may stand for the list.
        correlation: The (d, d) correlation of z. It is that of X only for normal marginals.

    Attributes:
        laws: The d scalar laws.
        dim: d.
        correlation: A float64 tensor, or None for independent inputs.
    """

    def __init__(self, laws: Any, correlation: Any = None) -> None:
        if (joint := _multivariate_normal(laws)) is not None:
            if correlation is not None:
                raise TorchrareError("A multivariate normal has its own correlation. Omit yours.")
            laws, correlation = joint
        listed = laws if isinstance(laws, Iterable) and not isinstance(laws, str) else [laws]
        listed = list(listed)
        parts = {key: split(law) for key, law in {id(law): law for law in listed}.items()}
        self.laws = tuple(part for law in listed for part in parts[id(law)])
        self.dim = len(self.laws)
        if not self.dim:
            raise TorchrareError("inputs is empty. Give a list with one law for each input.")

        self._keys = [identity(law) for law in self.laws]
        columns: dict[Hashable, list[int]] = {}
        for column, key in enumerate(self._keys):
            columns.setdefault(key, []).append(column)
        # Equal laws are mapped together, and all the normal ones by one affine operation.
        marginals = {key: marginal_of(self.laws[group[0]]) for key, group in columns.items()}
        self._groups = [(marginals[key], group) for key, group in columns.items()]
        self._marginals = [marginals[key] for key in self._keys]
        self._discrete = [isinstance(marginal, Discrete) for marginal in self._marginals]
        affine = [
            (m.mean, m.deviation) if isinstance(m, Gaussian) else (0, 1) for m in self._marginals
        ]
        self._affine = torch.tensor(affine, dtype=torch.float64, device="cpu").T.contiguous()
        self.correlation, self._factor = _copula(correlation, self.dim)

    def __repr__(self) -> str:
        return f"Inputs({self.dim}, {'independent' if self._factor is None else 'correlated'})"

    def from_normal(self, u: Any) -> Tensor:
        """Map independent standard normals, (n, d), to inputs, (n, d), in float64."""
        return self._map(self._correlate(self._batch("u", u)))

    def to_normal(self, x: Any) -> Tensor:
        """The inverse of `from_normal`. A discrete value goes to the middle of its interval."""
        z = self._by_column(self._batch("x", x), lambda marginal, part: marginal.to_normal(part))
        if self._factor is None:
            return z
        return torch.linalg.solve_triangular(self._factor.to(z.device), z.T, upper=False).T

    def log_prob(self, x: Any) -> Tensor:
        """The log density (log mass, for discrete inputs) at x, (n, d), as (n,)."""
        x = self._batch("x", x)
        total = self._by_column(x, lambda marginal, part: marginal.log_prob(part)).sum(1)
        if self._factor is None:
            return total
        if any(self._discrete):
            raise TorchrareError(
                "Correlated discrete inputs have no density in closed form. Use cross_entropy or "
                "subset, which work on the underlying normals."
            )
        u = self.to_normal(x)
        quadratic = (self._correlate(u).square() - u.square()).sum(1) / 2
        return total + quadratic - float(self._factor.diagonal().log().sum())

    def _batch(self, name: str, points: Any) -> Tensor:
        batch = points if isinstance(points, Tensor) else check.numbers_tensor(name, points)
        if batch.ndim != 2 or batch.shape[1] != self.dim:
            raise TorchrareError(
                f"{name} must have shape (n, {self.dim}), but it has {tuple(batch.shape)}."
            )
        return batch.double()

    def _correlate(self, u: Tensor) -> Tensor:
        return u if self._factor is None else u @ self._factor.to(u.device).T

    def _map(self, z: Tensor, relaxed: bool = False) -> Tensor:
        """The marginals' maps, always into a new tensor, which f is free to overwrite."""
        mean, deviation = self._affine.to(z.device)
        x = torch.addcmul(mean, z, deviation)
        for marginal, group in self._groups:
            if not isinstance(marginal, Gaussian):
                convert = marginal.relaxed if relaxed else marginal.from_normal
                if len(group) == self.dim:
                    return convert(z)
                x[:, group] = convert(z[:, group])
        return x

    def _by_column(self, x: Tensor, apply: Callable[[Marginal, Tensor], Tensor]) -> Tensor:
        result = torch.empty_like(x)
        for marginal, group in self._groups:
            result[:, group] = apply(marginal, x[:, group])
        return result

    def _same_as(self, other: "Inputs") -> bool:
        if self._factor is None or other._factor is None:
            return self._keys == other._keys and self._factor is other._factor
        return self._keys == other._keys and torch.equal(self._factor, other._factor)


def as_inputs(inputs: Any) -> Inputs:
    return inputs if isinstance(inputs, Inputs) else Inputs(inputs)


def _multivariate_normal(law: Any) -> tuple[Any, np.ndarray] | None:
    """The marginals and correlation of `law`, if it is a multivariate normal."""
    if isinstance(law, list | tuple) and len(law) == 1:
        law = law[0]
    if isinstance(law, td.MultivariateNormal | td.LowRankMultivariateNormal):
        mean, covariance = to_host(law.mean.double()), to_host(law.covariance_matrix.double())
    elif type(law).__name__ == "multivariate_normal_frozen":
        mean, covariance = law.mean, law.cov
    else:
        return None
    if mean.ndim != 1:
        raise TorchrareError("inputs is a batch of multivariate normals. Give a single one.")
    deviation = np.sqrt(covariance.diagonal())
    return stats.norm(mean, deviation), covariance / np.outer(deviation, deviation)


def _copula(correlation: Any, dim: int) -> tuple[Tensor | None, Tensor | None]:
    """The checked correlation and its Cholesky factor; None for independence."""
    if correlation is None:
        return None, None
    matrix = check.numbers_tensor("correlation", correlation).to("cpu", torch.float64)
    if matrix.shape != (dim, dim):
        raise TorchrareError(
            f"correlation must have shape ({dim}, {dim}), one row for each input, but it has "
            f"{tuple(matrix.shape)}."
        )
    if (matrix - matrix.T).abs().max() > 1e-6 or (matrix.diagonal() - 1).abs().max() > 1e-6:
        raise TorchrareError(
            "correlation must be symmetric with ones on its diagonal. Divide a covariance by the "
            "standard deviations, which belong to the marginals."
        )
    matrix = ((matrix + matrix.T) / 2).fill_diagonal_(1)
    if matrix.count_nonzero() == dim:
        return None, None
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        raise TorchrareError(
            "correlation is not positive definite (its least eigenvalue is "
            f"{float(torch.linalg.eigvalsh(matrix)[0]):.3g}). Check its entries; if two inputs are "
            "perfectly correlated, keep one and compute the other inside f."
        )
    return matrix, factor
