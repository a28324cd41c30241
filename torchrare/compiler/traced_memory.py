"""The node that each element of each traced tensor holds.

They belong to storages, so views and writes through views need no rule of their own.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from torchrare import private_torch
from torchrare.compiler import arrays
from torchrare.compiler.addressing import put
from torchrare.compiler.graph import Builder, NeedsLoops, Unfusable
from torchrare.compiler.values import FOREIGN, Known, LargeValue, Value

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
class Contents:
    """What is known of one storage."""

    storage: StorageWeakRef  # It keeps later storages from this address, but frees the numbers.
    dtype: torch.dtype
    layout: tuple[int, ...]  # The shape in which it was first seen, slowest axis first.
    captured: bool = True  # It existed before the trace.
    is_data: bool = False  # It derives from parameters.
    parameter: Tensor | None = None
    on_host: Tensor | None = None
    writes: int = 0
    # Once it depends on the inputs, it has one of these two.
    ids: np.ndarray | None = None
    array: LargeValue | None = None

    @property
    def is_traced(self) -> bool:
        return self.ids is not None or self.array is not None


class Memory:
    """The contents of all tensors that a trace has met."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._storages: dict[int, Contents] = {}

    def contents(self, tensor: Tensor, *, captured: bool = True) -> Contents:
        """What `tensor`'s storage holds. `captured` describes it if it is new here."""
        if tensor.layout != torch.strided:
            raise Unfusable("sparse tensors")
        storage = tensor.untyped_storage()
        held = self._storages.get(private_torch.identity(storage))
        if held is None:
            layout = tuple(tensor.shape[axis] for axis in _slowest_first(tensor))
            held = Contents(StorageWeakRef(storage), tensor.dtype, layout, captured)
            self._storages[private_torch.identity(storage)] = held
        if not held.is_traced and isinstance(tensor, torch.nn.Parameter):
            held.is_data, held.parameter = True, tensor if held.captured else None
        return held

    def read(self, tensor: Tensor) -> Value:
        """The present contents of `tensor`, which later writes leave alone."""
        held, dtype = self.contents(tensor), scalar_type(tensor.dtype)
        if held.ids is not None:
            return Value(self.builder, self._view(held, tensor).copy(), dtype)
        if held.array is not None:
            _check_dtype(held, tensor)
            return held.array.strided(tensor.shape, tensor.stride(), int(tensor.storage_offset()))
        if held.parameter is None:  # An expanded tensor is copied without its repeats.
            core = tensor.detach()[tuple(slice(None if step else 1) for step in tensor.stride())]
            array = np.broadcast_to(core.to("cpu", copy=True).numpy(), tensor.shape)
        else:
            layout = tensor.shape, tensor.stride(), tensor.storage_offset()
            array = self._parameters(held).as_strided(*layout).numpy()
        key = (id(held), held.writes, tensor.storage_offset(), tensor.shape, tensor.stride())
        return Known(self.builder, array, dtype, key, held.is_data)

    def note_copy(self, held: Contents) -> None:
        """Record that a constant was computed from this storage, if it is a parameter's."""
        if held.parameter is not None:
            self.builder.note_copy(self._parameters(held).view(torch.uint8).numpy())

    def _parameters(self, held: Contents) -> Tensor:
        """A parameter's whole storage, on the CPU. No trace writes to it, so it stays valid."""
        if held.on_host is None:
            assert held.parameter is not None
            whole = held.parameter.detach().as_strided((_length(held.parameter),), (1,), 0)
            held.on_host = whole.cpu()
            if not whole.is_cpu:
                self.builder.sources.downloads.append(partial(held.on_host.copy_, whole))
        return held.on_host

    def check_size(self, tensor: Tensor) -> None:
        if _length(tensor) > self.builder.sizes.tolerated:
            raise NeedsLoops(f"a tensor of shape {tuple(tensor.shape)}")

    def prepare_write(self, tensor: Tensor) -> None:
        """Turn a constant storage into nodes, before part of it is overwritten."""
        self.check_size(tensor)
        held, length = self.contents(tensor), _length(tensor)
        if held.is_traced:
            return
        whole = self.read(tensor.detach().as_strided((length,), (1,), 0))
        if not whole.is_large:
            held.ids = whole.ids.copy()
        else:
            shape = held.layout if math.prod(held.layout) == length else (length,)
            held.array = LargeValue(self.builder, whole.reshape(shape).node)

    def write(self, tensor: Tensor, value: Value) -> None:
        held, length = self.contents(tensor, captured=False), _length(tensor)
        value = value.to(scalar_type(tensor.dtype))
        # Reshaping spares reductions the handling of `keepdim`.
        fits = math.prod(value.shape) == tensor.numel()
        if value.shape != tensor.shape:
            value = value.reshape(tensor.shape) if fits else value.expand(tensor.shape)
        if not tensor.numel() and held.is_traced:
            return
        is_whole = tensor.numel() == length
        if length > self.builder.sizes.unrolled and (
            isinstance(value, LargeValue) or (held.array is not None and not is_whole)
        ):
            self._write_array(held, tensor, value)
            return
        if held.ids is None or len(held.ids) != length:  # `out=` may have resized it.
            held.ids, held.array = np.full(length, FOREIGN), None
        self._view(held, tensor)[...] = value.ids

    def _write_array(self, held: Contents, tensor: Tensor, value: Value) -> None:
        _check_dtype(held, tensor)
        builder, length = self.builder, _length(tensor)
        piece = LargeValue(builder, value.node)
        if tensor.numel() == length:
            whole = piece.rearrange(lambda x: x.transpose(_slowest_first(tensor)))
        else:
            base = held.array or Value(builder, held.ids, value.dtype)
            offset = int(tensor.storage_offset())
            box = arrays.overwrite(builder, base.node, piece.node, tensor.stride(), offset)
            if box is not None:
                whole = LargeValue(builder, box)
            else:
                steps = zip(np.indices(tensor.shape, sparse=True), tensor.stride(), strict=True)
                places = offset + sum(index * step for index, step in steps)
                whole = put(base, np.unravel_index(places, base.shape), piece, None)
        held.ids, held.array = None, LargeValue(builder, whole.node)

    def _view(self, held: Contents, tensor: Tensor) -> np.ndarray:
        assert held.ids is not None
        _check_dtype(held, tensor)
        if not tensor.numel():
            return np.empty(tensor.shape, np.int64)
        strides = [8 * step for step in tensor.stride()]
        return np.ndarray(tensor.shape, np.int64, held.ids, 8 * tensor.storage_offset(), strides)


def _length(tensor: Tensor) -> int:
    """The number of elements in the storage of `tensor`."""
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _slowest_first(tensor: Tensor) -> list[int]:
    return sorted(range(tensor.dim()), key=lambda axis: -tensor.stride()[axis])


def _check_dtype(held: Contents, tensor: Tensor) -> None:
    if tensor.dtype != held.dtype:
        raise Unfusable("Tensor.view(dtype)")
