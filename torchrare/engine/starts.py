"""Starting states, from one state or from a user's sampler."""

import inspect
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.engine.noise import derive_seed
from torchrare.errors import TorchrareError
from torchrare.problems import as_states


def draw_starts(start: Any, size: int, seed: int, runs: range, device: torch.device) -> Tensor:
    """`size` starts for each run, (len(runs) * size, *shape). Each run has its own stream."""
    if isinstance(start, Tensor):
        return start.to(device).expand(len(runs) * size, *start.shape)
    gpus = [device.index] if device.type == "cuda" else []
    with _borrowed_generators(gpus), torch.enable_grad():  # A sampler may use autograd.
        samples = [_sample(start, size, derive_seed(seed, "start", run), gpus) for run in runs]
    return torch.cat(samples).to(device)


@contextmanager
def _borrowed_generators(gpus: list[int]) -> Iterator[None]:
    """Most samplers use a global generator. Those are seeded, so put them back afterwards."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        with torch.random.fork_rng(devices=gpus):
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _sample(sampler: Any, size: int, seed: int, gpus: list[int]) -> Tensor:
    generator = torch.default_generator.manual_seed(seed)
    for index in gpus:
        torch.cuda.default_generators[index].manual_seed(seed)
    # Each library gets its own seed, since all three are Mersenne twisters.
    np.random.seed(derive_seed(seed, "numpy") % 2**32)
    random.seed(derive_seed(seed, "python"))
    try:
        if isinstance(sampler, torch.distributions.Distribution):
            states = sampler.sample((size,))
        elif hasattr(sampler, "rvs"):  # Some of scipy's laws drop the axis of a single draw.
            draws = sampler.rvs(size=max(size, 2), random_state=np.random.default_rng(seed))
            states = draws[:size]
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
    return states


def _names_generator(sampler: Any) -> bool:
    try:
        return "generator" in inspect.signature(sampler).parameters
    except (TypeError, ValueError):
        return False
