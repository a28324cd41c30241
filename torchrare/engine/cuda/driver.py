"""Loads PTX and launches it, through `cuda-bindings`, on torch's own context and stream."""

import ctypes
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchrare.compiler import ptx
from torchrare.errors import TorchrareError

Arguments = Mapping[str, Tensor | int | float]


class DriverError(TorchrareError):
    """CUDA's driver is missing, or has refused a call."""


def bindings() -> Any:
    try:
        from cuda.bindings import driver
    except ImportError as error:
        raise DriverError("cuda-bindings is not installed (pip install cuda-bindings)") from error
    return driver


def _call(name: str, *arguments: Any) -> Any:
    """Each function returns a status, and then its result if it has one."""
    status, *results = getattr(bindings(), name)(*arguments)
    if status != bindings().CUresult.CUDA_SUCCESS:
        raise DriverError(f"CUDA's {name} failed with {status.name}")
    return results[0] if results else None


class Gpu:
    """One device. Use `gpu_of`.

    Attributes:
        processor: What its code is generated for.
        multiprocessors, threads: How many it has, and how many threads they hold in all.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        _call("cuInit", 0)
        handle, names = _call("cuDeviceGet", device.index), bindings().CUdevice_attribute

        def attribute(name: str) -> int:
            return _call(
                "cuDeviceGetAttribute", getattr(names, f"CU_DEVICE_ATTRIBUTE_{name}"), handle
            )

        major, minor = (attribute(f"COMPUTE_CAPABILITY_{part}") for part in ("MAJOR", "MINOR"))
        self.processor = ptx.gpu(10 * major + minor)
        self.multiprocessors = attribute("MULTIPROCESSOR_COUNT")
        self.threads = self.multiprocessors * attribute("MAX_THREADS_PER_MULTIPROCESSOR")
        # Torch's memory and streams belong to this context. It is kept until the process ends.
        self._context = _call("cuDevicePrimaryCtxRetain", handle)

    @contextmanager
    def current(self) -> Iterator[None]:
        """The calling thread may have no context, or that of another device."""
        _call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            _call("cuCtxPopCurrent")


_GPUS: dict[torch.device, Gpu] = {}


def gpu_of(device: torch.device) -> Gpu:
    if device not in _GPUS:
        _GPUS[device] = Gpu(device)
    return _GPUS[device]


class Loaded:
    """A kernel on a device. It stays there, since a launch may outlive this object.

    Attributes:
        resident: How many of its threads the device holds at once.
    """

    def __init__(self, source: ptx.Source, gpu: Gpu) -> None:
        self._names, self._gpu = source.arguments, gpu
        text = ptx.ptx(source, gpu.processor).encode() + b"\0"
        with gpu.current():
            module = _call("cuModuleLoadData", text)
            self._function = _call("cuModuleGetFunction", module, ptx.ENTRY.encode())
            occupancy = "cuOccupancyMaxActiveBlocksPerMultiprocessor"
            blocks = _call(occupancy, self._function, ptx.BLOCK, 0)
        self.resident = max(1, blocks) * ptx.BLOCK * gpu.multiprocessors

    def launch(self, threads: int, arguments: Arguments) -> None:
        """Queue whole blocks with at least this many threads. A missing argument is 0.

        The stream orders it with torch's own work, so a tensor may be dropped at once.
        """
        device = self._gpu.device
        words = tuple(_word(arguments.get(name, 0), device) for name in self._names)
        stream = bindings().CUstream(
            torch.get_device_module(device).current_stream(device).cuda_stream
        )
        shape = (max(1, -(-threads // ptx.BLOCK)), 1, 1, ptx.BLOCK, 1, 1)
        parameters = words, (ctypes.c_int64,) * len(words)
        with self._gpu.current():
            _call("cuLaunchKernel", self._function, *shape, 0, stream, parameters, 0)


def _word(value: Tensor | int | float, device: torch.device) -> int:
    if isinstance(value, Tensor):
        assert value.device == device and value.is_contiguous()
        return value.data_ptr()
    return struct.unpack("q", struct.pack("d", value))[0] if isinstance(value, float) else value
