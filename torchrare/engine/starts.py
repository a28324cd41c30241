"""Starting states, from one state or from a user's sampler."""

import inspect
from typing import Any

import torch
from torch import Tensor

from .. import _checks as check
from ..errors import TorchrareError
from ..problems import as_states
from .noise import derive_seed


def draw_starts(start: Any, size: int, seed: int, runs: range, device: torch.device) -> Tensor:
    """`size` starts for each run, (len(runs) * size, *shape). Each run has its own stream."""
    if isinstance(start, Tensor):
        return start.to(device).expand(len(runs) * size, *start.shape)
    samples = [_sample(start, size, derive_seed(seed, "start", run), device) for run in runs]
    return torch.cat(samples)


def _sample(sampler: Any, size: int, seed: int, device: torch.device) -> Tensor:
    gpus = [device.index] if device.type == "cuda" else []
    # Most samplers use torch's global generator: seed it, and put it back afterwards.
    with torch.random.fork_rng(devices=gpus):
        generator = torch.default_generator.manual_seed(seed)
        for index in gpus:
            torch.cuda.default_generators[index].manual_seed(seed)
        try:
            if isinstance(sampler, torch.distributions.Distribution):
                states = sampler.sample((size,))
            elif _names_generator(sampler):
                states = sampler(size, generator=generator)
            elif check.required_arguments(sampler) > 1:
                states = sampler(size, generator)
            else:
                states = sampler(size)
        except Exception as error:
            raise TorchrareError(
                f"The start sampler raised {type(error).__name__}: {error}. It is called as "
                "sampler(n) or sampler(n, generator), and must return n states."
            ) from error
    states = as_states("What the start sampler returned", states)
    if states.shape[:1] != (size,):
        raise TorchrareError(
            f"The start sampler was asked for {size} states, but returned shape "
            f"{tuple(states.shape)}. It must return (n, *shape)."
        )
    return states.to(device)


def _names_generator(sampler: Any) -> bool:
    try:
        return "generator" in inspect.signature(sampler).parameters
    except (TypeError, ValueError):
        return False
