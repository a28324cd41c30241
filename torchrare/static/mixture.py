"""Gaussian mixtures in normal space: the proposals that the library builds for itself."""

import math
from dataclasses import dataclass, field, fields

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrare.static.marginals import normal_cdf, to_device

_DEFENSIVE_SHARE = 0.1
_MOST_AXES = 10
_LEAST_VARIANCE = 1e-10


@dataclass(frozen=True)
class Component:
    """A Gaussian with `spreads` along orthonormal `axes`, (r, d), and `bulk` along the rest."""

    share: float
    mean: np.ndarray
    bulk: float = 1.0
    axes: np.ndarray = field(default_factory=lambda: np.empty(0))
    spreads: np.ndarray = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Mixture:
    """K components, packed. Row m of `axes`, (M, d), belongs to the component `owners[m]`."""

    shares: Tensor
    means: Tensor
    bulks: Tensor
    axes: Tensor
    spreads: Tensor
    owners: Tensor

    @staticmethod
    def of(components: list[Component], device: torch.device) -> "Mixture":
        shares, dim = np.array([c.share for c in components]), len(components[0].mean)
        owners = [k for k, c in enumerate(components) for _ in c.spreads]
        return Mixture(
            to_device(shares / shares.sum(), device),
            to_device(np.array([c.mean for c in components]), device),
            to_device(np.array([c.bulk for c in components]), device),
            to_device(np.concatenate([c.axes.reshape(-1, dim) for c in components]), device),
            to_device(np.concatenate([c.spreads for c in components]), device),
            torch.tensor(owners, dtype=torch.long, device=device),
        )

    @staticmethod
    def from_arrays(arrays: dict[str, Tensor], device: torch.device) -> "Mixture":
        return Mixture(*(arrays[f"proposal_{item.name}"].to(device) for item in fields(Mixture)))

    def arrays(self) -> dict[str, Tensor]:
        return {f"proposal_{item.name}": getattr(self, item.name) for item in fields(self)}

    def draw(self, normals: Tensor) -> Tensor:
        """Points, (n, d), from standard normals, (n, 1 + d), whose first picks the component."""
        return torch.cat([self._draw(block) for block in self._blocks(normals)])

    def log_weight(self, u: Tensor) -> Tensor:
        """log(standard normal density / mixture density) at u, (n, d)."""
        return torch.cat([self._log_weight(block) for block in self._blocks(u)])

    def _blocks(self, points: Tensor) -> tuple[Tensor, ...]:
        """Rows few enough that a number for each component and axis stays in a CPU's cache."""
        numbers = 2**17 if points.is_cpu else 2**23
        return points.split(max(256, numbers // (len(self.shares) + len(self.owners))))

    def _draw(self, normals: Tensor) -> Tensor:
        which = torch.bucketize(normal_cdf(normals[:, 0]), self.shares.cumsum(0)[:-1])
        noise = normals[:, 1:]
        stretch = (self.spreads - self.bulks[self.owners]) * (which[:, None] == self.owners)
        along_axes = (noise @ self.axes.T * stretch) @ self.axes
        return self.means[which] + self.bulks[which, None] * noise + along_axes

    def _log_weight(self, u: Tensor) -> Tensor:
        length, bulk = u.square().sum(1), self.bulks[self.owners]
        distance = length - 2 * self.means @ u.T + self.means.square().sum(1, keepdim=True)
        along = self.axes @ u.T - (self.axes * self.means[self.owners]).sum(1, keepdim=True)
        excess = along.square() * (self.spreads**-2 - bulk**-2)[:, None]
        quadratic = (distance / self.bulks[:, None] ** 2).index_add(0, self.owners, excess)
        volume = (u.shape[1] * self.bulks.log()).index_add(
            0, self.owners, (self.spreads / bulk).log()
        )
        logs = (self.shares.log() - volume)[:, None] - quadratic / 2
        top = logs.amax(0)
        # The floor changes no digit, and keeps `exp` from its slow path for tiny results.
        return -length / 2 - top - logs.sub_(top).clamp_(min=-100).exp_().sum(0).log()


def defended(components: list[Component]) -> list[Component]:
    """Add a wide Gaussian at the origin. It bounds the weights and visits other regions."""
    total, dim = sum(c.share for c in components), len(components[0].mean)
    reach = sum(c.share * float(c.mean @ c.mean) for c in components) / total
    share = total * _DEFENSIVE_SHARE / (1 - _DEFENSIVE_SHARE)
    return [*components, Component(share, np.zeros(dim), math.sqrt(1.1 + reach / dim))]


def around(points: np.ndarray, log_masses: np.ndarray) -> list[Component]:
    """Unit Gaussians at `points`, (k, d), mostly in proportion to their masses."""
    shares = 0.8 * special.softmax(log_masses) + 0.2 / len(points)
    return defended([Component(*pair) for pair in zip(shares, points, strict=True)])


def fit(
    u: np.ndarray, log_weights: np.ndarray, most: int, rng: np.random.Generator
) -> list[Component]:
    """Fit weighted points at up to three resolutions, which share the samples equally.

    Many clusters follow many regions, but leave gaps that few do not. The blend has at most three
    times the second moment of the best, and there is nothing to choose.
    """
    finest = int(np.clip(len(u) // (20 + u.shape[1]), 1, most))
    counts = sorted({1, math.isqrt(finest), finest})
    return defended([c for k in counts for c in _cover(u, log_weights, _k_means(u, k, rng))])


def _cover(u: np.ndarray, log_weights: np.ndarray, labels: np.ndarray) -> list[Component]:
    """Two Gaussians for each cluster.

    One follows the cluster's shape. The other is nowhere narrower than the normal law, which keeps
    the variance finite and lets the next level be reached. Every cluster keeps a share, however
    light, since a region that is negligible at this level may dominate at the last.
    """
    groups = [labels == label for label in np.unique(labels)]
    masses = special.softmax([np.logaddexp.reduce(log_weights[group]) for group in groups])
    components = []
    for mass, group in zip(masses, groups, strict=True):
        share = 0.8 * mass + 0.2 / len(groups)
        mean, bulk, axes, spreads = _shape(u[group], _clipped(log_weights[group]))
        wide = spreads > max(bulk, 1)
        components.append(Component(share, mean, bulk, axes, spreads))
        components.append(Component(share, mean, max(bulk, 1), axes[wide], spreads[wide]))
    return components


def _clipped(log_weights: np.ndarray) -> np.ndarray:
    """Normalised weights with the √n largest made equal, so that no fit rests on one point."""
    ceiling = np.sort(log_weights)[-math.isqrt(len(log_weights))]
    weights = np.exp(np.minimum(log_weights - ceiling, 0))
    return weights / weights.sum()


def _shape(u: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """The mean, and the principal axes that stand out from the Marchenko-Pastur noise."""
    size, dim = 1 / float(weights @ weights), u.shape[1]
    mean = weights @ u
    if size < 8:
        return mean, 1.0, np.empty((0, dim)), np.empty(0)
    centred = (u - mean) * np.sqrt(weights * size / (size - 1))[:, None]
    variances, vectors = np.linalg.eigh(centred.T @ centred)
    variances = variances.clip(min=_LEAST_VARIANCE)
    noise, typical = 1.2 * math.sqrt(dim / size), variances.mean()
    low, high = typical * max(0, 1 - noise) ** 2, typical * (1 + noise) ** 2
    excess = np.maximum(variances / high, low / variances)
    kept = np.zeros(dim, dtype=bool)
    kept[np.argsort(-excess)[:_MOST_AXES]] = True
    kept &= excess > 1
    bulk = 1.0 if kept.all() else variances[~kept].mean()
    # The optimal proposal has sharper edges than a Gaussian, which must be wider to cover it.
    margin = 1 + 0.5 / dim
    return mean, math.sqrt(margin * bulk), vectors.T[kept], np.sqrt(1.5 * variances[kept])


def _k_means(u: np.ndarray, clusters: int, rng: np.random.Generator) -> np.ndarray:
    """Labels from k-means++ and a few of Lloyd's steps. Empty clusters are dropped."""
    if clusters == 1:
        return np.zeros(len(u), dtype=np.int64)
    centres = u[[rng.integers(len(u))]]
    nearest = np.square(u - centres[0]).sum(1)
    while len(centres) < clusters and nearest.sum() > 0:
        centre = u[nearest.cumsum().searchsorted(rng.random() * nearest.sum()).clip(max=len(u) - 1)]
        centres = np.vstack([centres, centre])
        nearest = np.minimum(nearest, np.square(u - centre).sum(1))
    for _ in range(5):
        labels = (np.square(centres).sum(1) - 2 * u @ centres.T).argmin(1)
        members = (labels == np.unique(labels)[:, None]).astype(np.float64)
        centres = members @ u / members.sum(1, keepdims=True)
    return labels
