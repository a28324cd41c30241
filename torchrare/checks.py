"""Checks of users' arguments, shared by every layer so that they fail in the same words."""

import inspect
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import devices
from torchrare.errors import TorchrareError


def real(name: str, value: Any) -> float:
    """Return `value` as a float that is not NaN."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if math.isnan(number):
        raise TorchrareError(f"{name} must be a number, but it is {value!r}.")
    return number


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    number = real(name, value)
    if not 0 < number < math.inf:
        raise TorchrareError(f"{name} must be a positive, finite number, but it is {value!r}.")
    return number


def count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`. Whole floats such as 1e6 are welcome."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if not whole or isinstance(value, bool) or value < least:
        raise TorchrareError(
            f"{name} must be a whole number of at least {least}, but it is {value!r}."
        )
    return int(value)


def step_count(name: str, value: Any) -> int:
    """Return `value` as a number of steps that an int32 clock can hold."""
    if (steps := count(name, value)) > 2**31 - 2**10:
        raise TorchrareError(f"{name} must be below 2.1e9, but it is {steps:,}.")
    return steps


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise TorchrareError(f"{name} must be one of {listed}, but it is {value!r}.")
    return value


def function(name: str, value: Any) -> None:
    """Refuse what cannot be called."""
    if not callable(value):
        raise TorchrareError(
            f"{name} must be a function of a batch of states, but it is a {type(value).__name__}."
        )


def required_arguments(fn: Callable[..., Any]) -> int:
    """How many positional arguments `fn` needs; 0 when its signature is hidden."""
    try:
        target = fn.forward if isinstance(fn, torch.nn.Module) else fn
        parameters = inspect.signature(target).parameters.values()
    except (TypeError, ValueError):
        return 0
    return sum(
        p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        for p in parameters
    )


def numbers_tensor(name: str, value: Any) -> Tensor:
    """Return a finite floating tensor. A floating tensor keeps its dtype; the rest is float64."""
    if isinstance(value, Tensor):
        tensor = value.detach().clone() if value.is_floating_point() else value.double()
    else:
        try:
            if isinstance(value, list | tuple) and any(isinstance(v, Tensor) for v in value):
                value = [v.tolist() if isinstance(v, Tensor) else v for v in value]
            tensor = torch.from_numpy(np.array(value, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise TorchrareError(
                f"{name} must be a number, or a list, array or tensor of numbers with one shape, "
                f"but it is {value!r}."
            ) from error
    if not torch.isfinite(tensor).all():
        raise TorchrareError(f"{name} holds a NaN or an infinity. Give finite numbers.")
    return tensor


def shaped(name: str, value: Any, shape: tuple[int, ...], meaning: str) -> Tensor:
    """Return what the user's function `name` gave, if it is a tensor of `shape`."""
    if not isinstance(value, Tensor):
        raise TorchrareError(
            f"{name} must return a torch tensor ({meaning}), but it returned a "
            f"{type(value).__name__}. Write it with torch operations."
        )
    if value.shape != shape:
        remedy = (
            "Drop the last axis with .squeeze(-1), or end a network with nn.Flatten(0)."
            if value.shape == (*shape, 1)
            else "The first axis is the batch: index coordinates as x[:, 0], and reduce over the "
            "other axes only."
        )
        raise TorchrareError(
            f"{name} must return {meaning}: shape {tuple(shape)} for this batch of {shape[0]}, "
            f"but it returned shape {tuple(value.shape)}. {remedy}"
        )
    return value


def per_state(name: str, value: Any, batch: Tensor) -> Tensor:
    """Return what the user's function `name` gave, if it is one value for each state."""
    return shaped(name, value, (batch.shape[0],), "one value per state")


def membership(name: str, value: Any, batch: Tensor) -> Tensor:
    """Return what the user's set `name` gave, if it is one boolean for each state."""
    inside = per_state(name, value, batch)
    if inside.dtype != torch.bool:
        raise TorchrareError(
            f"{name} must return booleans, but it returned {inside.dtype}. "
            "Write the set as a comparison, such as x[:, 0] > 1."
        )
    return inside


def device(value: Any) -> torch.device:
    """Return the device that `value` names, if it can run a method. None is the CPU."""
    try:
        named = torch.device("cpu" if value is None else value)
        if named.type == "meta":
            raise RuntimeError("it holds no data")
        if named.index is None:
            devices.select_own_gpu(named.type)
        found = torch.empty(1, dtype=torch.float32, device=named).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).strip().splitlines()[0][:160]
        raise TorchrareError(
            f"The device {value!r} is not available ({reason}). "
            "Use device='cpu', or install a build of torch that supports it."
        ) from error
    if not devices.has_float64(found):
        raise TorchrareError(
            f"The device {str(value)!r} has no float64, which the weights of rare events need. "
            "Use device='cpu', and keep the start and your functions' tensors there."
        )
    return found
