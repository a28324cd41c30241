"""Measures the memory that steps take, which a network can make a thousand times the states'."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrare import devices, private_torch
from torchrare.engine.probe import probe_inputs
from torchrare.engine.process import Process
from torchrare.engine.tensor.block import Stepper


@dataclass(frozen=True)
class Footprint:
    """The most bytes that a block needs for one replica.

    Attributes:
        step: What a step takes while it runs. The next one uses the same memory.
        record: What each step of the block adds: its noise, its state, and judging that by ξ.
    """

    step: float
    record: float

    def of(self, steps: int) -> float:
        return self.step + steps * self.record


def measure(process: Process, states: Tensor, limits: tuple[Tensor, Tensor]) -> Footprint:
    """From a block of one step from `states`, which is thrown away."""
    meter = _Meter()
    stepper = _MeteredStepper(process, tuple(states.shape[1:]), meter)
    tally, clock, key = probe_inputs(process, states)
    rows = (states, tally, clock, states.new_zeros(len(states)), key)
    with devices.borrowed_generators([states.device]), devices.uncompiled(), meter:
        stepper.run(rows, 1, limits, 0)
    return Footprint(meter.peak_apart / len(states), meter.peak / len(states))


class _MeteredStepper(Stepper):
    def __init__(self, process: Process, shape: tuple[int, ...], meter: "_Meter") -> None:
        super().__init__(process, process.dynamics.noise_shape_for(shape), compile=False)
        self._meter, self.read = meter, process.importance  # Even if it is not due.

    def _step(self, state: Tensor, tally: Tensor, draws: Tensor, index: Tensor) -> list[Tensor]:
        with self._meter.apart():
            return super()._step(state, tally, draws, index)


class _Meter(private_torch.DispatchMode):
    """Follows the memory that operators return, until it is freed. Gradients are seen too.

    CUDA's own counter would do, but resetting its peak would spoil the user's measurements.
    """

    def __init__(self) -> None:
        super().__init__()
        self.live = self.peak = self.peak_apart = 0

    @contextmanager
    def apart(self) -> Iterator[None]:
        """What this block takes goes to `peak_apart`. Only what outlives it counts in `peak`."""
        peak, self.peak = self.peak, (before := self.live)
        yield
        self.peak_apart, self.peak = self.peak - before, max(peak, self.live)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        given = {storage.data_ptr() for storage in _storages([*args, *(kwargs or {}).values()])}
        for storage in _storages([result]):
            if storage.data_ptr() not in given:
                self.live += storage.nbytes()
                weakref.finalize(storage, self._free, storage.nbytes())
        self.peak = max(self.peak, self.live)
        return result

    def _free(self, size: int) -> None:
        self.live -= size


def _storages(values: Sequence[Any]) -> Iterator[torch.UntypedStorage]:
    for value in values:
        if isinstance(value, list | tuple):
            yield from _storages(value)
        elif isinstance(value, Tensor) and value.layout == torch.strided:
            yield value.untyped_storage()
