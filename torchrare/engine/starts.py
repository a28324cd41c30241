"""Starting states, from one state or from a user's sampler."""

import inspect
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import devices
from torchrare.engine.noise import derive_seed
from torchrare.errors import TorchrareError
from torchrare.problems import as_states, is_random_variable

Starts = Callable[[range], Tensor]  # The starting states of some runs, one run after another.


def draw_starts(start: Any, size: int, seed: int, runs: range, device: torch.device) -> Tensor:
    """`size` starts for each run, (len(runs) * size, *shape). Each run has its own stream."""
    if isinstance(start, Tensor):
        return start.to(device).expand(len(runs) * size, *start.shape)
    places = list(dict.fromkeys([devices.CPU, *devices.places_to_try(device)]))
    with _borrowed_generators(places), torch.enable_grad():  # A sampler may use autograd.
        generators = list(map(_global_generator, places))
        samples = [_sample(start, size, derive_seed(seed, "start", r), generators) for r in runs]
    return torch.cat(samples).to(device)


@contextmanager
def _borrowed_generators(places: list[torch.device]) -> Iterator[None]:
    """Most samplers use a global generator. Those are seeded, so put them back afterwards."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        with devices.borrowed_generators(places):
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _global_generator(device: torch.device) -> torch.Generator:
    if device.type == "cpu":
        return torch.default_generator
    return torch.get_device_module(device).default_generators[device.index]


def _sample(sampler: Any, size: int, seed: int, generators: list[torch.Generator]) -> Tensor:
    """The CPU's generator is offered first, since it gives the same starts on every device."""
    if getattr(sampler, "numargs", 0) or (isinstance(sampler, type) and hasattr(sampler, "sample")):
        name = getattr(sampler, "__name__", None) or sampler.name
        raise TorchrareError(f"start is the family {name}, not a law. Call it with its parameters.")
    try:
        for generator in generators:
            _seed_all(generators, seed)
            try:
                states = _call(sampler, size, seed, generator)
                break
            except RuntimeError as error:
                if generator is generators[-1] or "device" not in str(error):
                    raise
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


def _seed_all(generators: list[torch.Generator], seed: int) -> None:
    for generator in generators:
        generator.manual_seed(seed)
    # Each library gets its own seed, since all three are Mersenne twisters.
    np.random.seed(derive_seed(seed, "numpy") % 2**32)
    random.seed(derive_seed(seed, "python"))


def _call(sampler: Any, size: int, seed: int, generator: torch.Generator) -> Any:
    if isinstance(sampler, torch.distributions.Distribution):
        return sampler.sample((size,))
    if hasattr(sampler, "rvs"):  # Some of scipy's laws drop the axis of a single draw.
        shape, rng = (max(size, 2), *_parameter_shape(sampler)), np.random.default_rng(seed)
        return sampler.rvs(size=shape if shape[1:] else shape[0], random_state=rng)[:size]
    if is_random_variable(sampler):
        return sampler.sample((size,), rng=np.random.default_rng(seed))
    if _names_generator(sampler):
        return sampler(size, generator=generator)
    return sampler(size, generator) if check.required_arguments(sampler) > 1 else sampler(size)


def _parameter_shape(law: Any) -> tuple[int, ...]:
    """A frozen law of one variable, with arrays for parameters, draws states of their shape."""
    return np.shape(law.support()[0]) if hasattr(law, "dist") and hasattr(law, "support") else ()


def _names_generator(sampler: Any) -> bool:
    try:
        return "generator" in inspect.signature(sampler).parameters
    except (TypeError, ValueError):
        return False


def sampler_of(states: Tensor) -> Callable[[int], Tensor]:
    """A start that is any one of `states`."""
    return lambda n: states[torch.randint(len(states), (n,), device="cpu")]
