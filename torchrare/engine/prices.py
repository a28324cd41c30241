"""What a step costs, in nominal seconds: a count of its arithmetic, at a typical core's speed.

Methods that choose for themselves compare these prices and never a clock, so that a seed gives
the same choices on a busy machine as on an idle one. A price is good to a factor of about two.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchrare import devices, private_torch
from torchrare.engine import noise
from torchrare.engine.base import Engine
from torchrare.engine.probe import probe_inputs

_SECONDS_PER_OPERATION = {"fused": 4e-11, "tensor": 6e-10}
_BLACK_BOX_SECONDS = 1e-3  # Nothing can be counted, so steps are taken to outweigh all else.
_PER_DRAW = 30  # Operations for a normal number.
_PER_PATH_STEP = 40  # For the status, the level and the loop.
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "addmm": 1, "baddbmm": 1}  # The place of the left factor.
_FREE = {"clone", "cat", "stack", "_to_copy", "copy_", "zeros_like", "ones_like", "new_zeros"}


def step_seconds(engine: Engine) -> float:
    """The price of one step of one replica, with its noise, its sets and its share of ξ."""
    process, states = engine.process, engine.example
    if process.dynamics.black_box:
        return _BLACK_BOX_SECONDS
    tally, clock, key = probe_inputs(process, states)
    draws = noise.normal(key, clock, engine.noise_shape, states.dtype)
    own = _operations(lambda x: process.sets(process.step(x, tally, draws, clock)[0]), states)
    xi = _operations(lambda x: process.importance(x, clock), states) / process.xi_period
    total = own + xi + _PER_DRAW * draws[0].numel() + _PER_PATH_STEP
    return total * _SECONDS_PER_OPERATION[engine.name]


def function_seconds(function: Callable[[Tensor], Any], states: Tensor, backend: str) -> float:
    """The price of `function` for one of `states`."""
    return _operations(function, states) * _SECONDS_PER_OPERATION[backend]


def _operations(function: Callable[[Tensor], Any], states: Tensor) -> float:
    with devices.borrowed_generators([states.device]), devices.uncompiled():
        own = states.clone()
        with _Counter() as counter:
            function(own)
    return counter.operations / len(states)


class _Counter(private_torch.DispatchMode):
    """Counts a multiplication and its addition as one. Gradients are seen too."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = 0

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        if name in _PRODUCTS:
            self.operations += result.numel() * args[_PRODUCTS[name]].shape[-1]
        elif not (func.is_view or name in _FREE or name.endswith("_backward")):
            sizes = (x.numel() for x in (result, *args[:1]) if isinstance(x, Tensor))
            self.operations += max(sizes, default=0)
        return result
