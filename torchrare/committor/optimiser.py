"""Adam and its schedule, for a network that is fitted with Lightning or without."""

import math

import torch
from torch import nn

ADAM_RATE = 5e-3


def adam(module: nn.Module, rate: float) -> torch.optim.Adam:
    """Adam with a short memory, since the targets move."""
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    return torch.optim.Adam(trained, rate, betas=(0.9, 0.99))


def adam_schedule(step: int, total: float) -> float:
    """A short warm-up, then half a cosine."""
    return min(1.0, (step + 1) / 20) * (1 + math.cos(math.pi * min(step / total, 1))) / 2
