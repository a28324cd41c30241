"""Reliability problems P(g ≤ 0) from otbenchmark (Baudin et al.), with their probabilities."""

import math

import torch
from scipy import stats
from torch import Tensor

from torchrare.static import Event

ROOT2 = math.sqrt(2)


def _lognormal(mean: float, deviation: float) -> object:
    variance = math.log1p((deviation / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def _rp8(x: Tensor) -> Tensor:
    return x[:, 0] + 2 * x[:, 1] + 2 * x[:, 2] + x[:, 3] - 5 * x[:, 4] - 5 * x[:, 5]


def _rp22(x: Tensor) -> Tensor:
    return 2.5 - x.sum(1) / ROOT2 + 0.1 * (x[:, 0] - x[:, 1]) ** 2


def _rp55(x: Tensor) -> Tensor:
    gap = (x[:, 0] - x[:, 1]).abs()
    return torch.minimum(0.2 + 0.6 * gap**4 - gap / ROOT2, 5 / ROOT2 - 2.2 - gap)


def _four_branch(x: Tensor) -> Tensor:
    gap = (x[:, 0] - x[:, 1]).abs()
    return torch.minimum(3 + 0.1 * gap**2 - x.sum(1).abs() / ROOT2, 7 / ROOT2 - gap)


def problems() -> dict[str, tuple[Event, float]]:
    """Each event and its probability, by name."""
    normal = stats.norm()
    strengths = [_lognormal(120, 12)] * 4 + [_lognormal(50, 10), _lognormal(40, 8)]
    factors = [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)]
    table = {
        "RP8": (_rp8, strengths, 7.91e-4),
        "RP22": (_rp22, [normal] * 2, 4.20731e-3),
        "RP28": (lambda x: x[:, 0] * x[:, 1] - 146.14, factors, 1.45329e-7),
        "RP54": (lambda x: x.sum(1) - 8.951, [stats.expon()] * 20, 9.90603e-4),
        "RP55": (_rp55, [stats.uniform(-1, 2)] * 2, 0.560014),
        "RP63": (
            lambda x: 0.1 * x[:, 1:].square().sum(1) - 4.5 - x[:, 0],
            [normal] * 100,
            3.76944e-4,
        ),
        "RP107": (lambda x: 5 * math.sqrt(10) - x.sum(1), [normal] * 10, 2.86652e-7),
        "RP111": (lambda x: 12.5 - (x[:, 0] * x[:, 1]).abs(), [normal] * 2, 8.03509e-7),
        "four-branch": (_four_branch, [normal] * 2, 2.22280e-3),
    }
    return {name: (Event(g, laws, below=0.0), p) for name, (g, laws, p) in table.items()}
