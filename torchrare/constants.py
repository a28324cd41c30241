"""Constants that follow the states to their device."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from torchrare import private_torch

_kept: ContextVar["Copies | None"] = ContextVar("copies", default=None)


def like(constant: Tensor, states: Tensor) -> Tensor:
    """`constant` with the dtype and device of `states`."""
    if copies := _copies_for(states):
        return copies.of(constant, states, states.dtype)
    return constant.to(states, non_blocking=_is_upload(constant, states))


def beside(constant: Tensor, states: Tensor) -> Tensor:
    """`constant`, such as a table of indices, on the device of `states`."""
    if copies := _copies_for(states):
        return copies.of(constant, states, constant.dtype)
    return constant.to(device=states.device, non_blocking=_is_upload(constant, states))


class Copies:
    """Constants on a GPU, so that each is uploaded once and not in every step.

    It is for stepping alone. A tracer must see the original, and training its gradient.
    """

    def __init__(self) -> None:
        self._copies: dict[Any, tuple[Any, int, Tensor]] = {}

    @contextmanager
    def kept(self) -> Iterator[None]:
        """In this block, `like` and `beside` use these copies."""
        token = _kept.set(self)
        try:
            yield
        finally:
            _kept.reset(token)

    def of(self, constant: Tensor, states: Tensor, dtype: torch.dtype) -> Tensor:
        device, copies = states.device, self._copies
        if constant.grad_fn is not None or (constant.device, constant.dtype) == (device, dtype):
            return constant.to(device, dtype)
        key = (id(constant), device, dtype)
        writes = private_torch.writes_to(constant)
        if key not in copies or copies[key][1] != writes:
            # The entry goes with its constant, whose id may then be given to another.
            watch = weakref.ref(constant, lambda _: copies.pop(key, None))
            copy = constant.detach().to(device, dtype, non_blocking=_is_upload(constant, states))
            copies[key] = watch, writes, copy
        return copies[key][2]

    def clear(self) -> None:
        self._copies.clear()


def _copies_for(states: Tensor) -> Copies | None:
    return None if states.is_cpu or torch.compiler.is_compiling() else _kept.get()


def _is_upload(constant: Tensor, states: Tensor) -> bool:
    """An upload need not make the host wait for the device. A download must."""
    return constant.is_cpu and states.is_cuda
