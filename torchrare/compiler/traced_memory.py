"""Shadow memory: the node that each element of each traced tensor holds.

Shadows belong to storages, so views and writes through views need no rule of their own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.compiler.graph import Builder, Unfusable
from torchrare.compiler.values import FOREIGN, Known, Value

DTYPES = {
    torch.float32: "f32",
    torch.float64: "f64",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.bool: "bool",
}


def scalar_type(dtype: torch.dtype) -> str:
    if dtype not in DTYPES:
        raise Unfusable(f"tensors of {dtype}")
    return DTYPES[dtype]


@dataclass
class Shadow:
    """What is known of one storage."""

    storage: Any  # Held, so that no later storage takes its address.
    dtype: torch.dtype
    captured: bool = True  # It existed before the trace.
    is_data: bool = False  # It derives from parameters.
    is_parameter: bool = False
    writes: int = 0
    ids: np.ndarray | None = None  # Present once it depends on the inputs.


class Memory:
    """The shadows of all tensors that a trace has met."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._shadows: dict[int, Shadow] = {}

    def shadow(self, tensor: Tensor, *, captured: bool = True) -> Shadow:
        """The shadow of `tensor`. `captured` describes it if it is met for the first time."""
        if tensor.layout != torch.strided:
            raise Unfusable("sparse tensors")
        storage = tensor.untyped_storage()
        shadow = self._shadows.get(storage._cdata)
        if shadow is None:
            shadow = self._shadows[storage._cdata] = Shadow(storage, tensor.dtype, captured)
        if shadow.ids is None and isinstance(tensor, torch.nn.Parameter):
            shadow.is_data, shadow.is_parameter = True, shadow.captured
        return shadow

    def read(self, tensor: Tensor) -> Value:
        """The present contents of `tensor`, which later writes leave alone."""
        shadow, dtype = self.shadow(tensor), scalar_type(tensor.dtype)
        if shadow.ids is not None:
            return Value(self.builder, self._view(shadow, tensor).copy(), dtype)
        if tensor.device.type != "cpu":
            raise Unfusable(f"a tensor on the device {tensor.device}")
        # An expanded tensor is copied without its repeats.
        core = tensor.detach()[tuple(slice(None if step else 1) for step in tensor.stride())]
        # No trace writes to a parameter, so its own memory serves, and can be read again later.
        array = np.broadcast_to(
            (core if shadow.is_parameter else core.clone()).numpy(), tensor.shape
        )
        key = (id(shadow), shadow.writes, tensor.storage_offset(), tensor.shape, tensor.stride())
        return Known(self.builder, array, dtype, key, shadow.is_data)

    def note_copy(self, shadow: Shadow) -> None:
        """Record that a constant was computed from this storage, if it is a parameter's."""
        if shadow.is_parameter and shadow.storage.device.type == "cpu":
            whole = torch.empty(0, dtype=torch.uint8, device="cpu").set_(shadow.storage)
            self.builder.note_copy(whole.numpy())

    def prepare_write(self, tensor: Tensor) -> None:
        """Turn a constant storage into nodes, before part of it is overwritten."""
        shadow = self.shadow(tensor)
        if shadow.ids is None:
            length = shadow.storage.nbytes() // tensor.element_size()
            shadow.ids = self.read(tensor.detach().as_strided((length,), (1,), 0)).ids.copy()

    def write(self, tensor: Tensor, value: Value) -> None:
        shadow = self.shadow(tensor, captured=False)
        ids = value.to(scalar_type(tensor.dtype)).ids
        length = shadow.storage.nbytes() // tensor.element_size()
        if shadow.ids is None or len(shadow.ids) != length:  # `out=` may have resized it.
            shadow.ids = np.full(length, FOREIGN)
        # Reshaping spares reductions the handling of `keepdim`.
        fits = ids.size == tensor.numel()
        self._view(shadow, tensor)[...] = ids.reshape(tensor.shape) if fits else ids

    def _view(self, shadow: Shadow, tensor: Tensor) -> np.ndarray:
        assert shadow.ids is not None
        if tensor.dtype != shadow.dtype:
            raise Unfusable("Tensor.view(dtype)")
        if not tensor.numel():
            return np.empty(tensor.shape, np.int64)
        strides = [8 * step for step in tensor.stride()]
        return np.ndarray(tensor.shape, np.int64, shadow.ids, 8 * tensor.storage_offset(), strides)
