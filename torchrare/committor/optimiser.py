"""Adam and its schedule, for a network that is fitted with Lightning or without."""

import math

import torch
from torch import nn

from torchrare import policy


def adam(module: nn.Module, rate: float) -> torch.optim.Adam:
    """Adam with a short memory, since the targets move."""
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    return torch.optim.Adam(trained, rate, betas=policy.ADAM_BETAS)


def adam_schedule(step: int, total: float) -> float:
    """A short warm-up, then half a cosine."""
    warmth = min(1.0, (step + 1) / policy.ADAM_WARM_UP)
    return warmth * (1 + math.cos(math.pi * min(step / total, 1))) / 2
