"""Compiled graphs: machine code, cached by structure, paired with a snapshot of the weights."""

import ctypes
import dataclasses
import threading
from collections import OrderedDict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.compiler import jit
from torchrare.compiler.emitter import Program, emit
from torchrare.compiler.graph import NUMPY_TYPES, Graph, Port
from torchrare.compiler.literals import literals_as_data

_CACHE_ENTRIES = 64
_cache: OrderedDict[Any, tuple[Program, jit.NativeCode]] = OrderedDict()
_cache_lock = threading.Lock()
_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class Kernel:
    """A native function `void body(char *frame, const char *data)` on `lanes` replicas at once.

    A frame is `frame_bytes` long and aligned to 64 bytes, and each thread needs its own. Each
    input and output lies at its offset as [element][lane], with a byte for a bool. The body is
    safe on any contents of the frame, and `address` is valid while this object lives.
    """

    def __init__(self, graph: Graph, program: Program, code: jit.NativeCode) -> None:
        self.lanes = program.lanes
        self.frame_bytes = program.frame_bytes
        self.input_offsets = program.input_offsets
        self.output_offsets = program.output_offsets
        self.address = code.address("body")
        self.data = torch.zeros(max(len(graph.data), 1), dtype=torch.uint8, device="cpu")
        self.data.numpy()[: len(graph.data)] = np.frombuffer(graph.data, np.uint8)
        self.graph = graph
        self._code = code

    def reread(self) -> bool:
        """Take the parameters' present values. False if that needs a new trace."""
        return self.graph.sources.write(self.data.numpy())

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Evaluate a batch of any size through the native code."""
        arrays = [tensor.detach().numpy() for tensor in tensors]
        count = len(arrays[0])
        expected = [((count, *x.shape), np.dtype(NUMPY_TYPES[x.dtype])) for x in self.graph.inputs]
        if [(array.shape, array.dtype) for array in arrays] != expected:
            raise ValueError(f"the kernel takes tensors of these shapes and dtypes: {expected}")
        memory = np.zeros(self.frame_bytes + 64, np.uint8)
        frame = memory[-memory.ctypes.data % 64 :]
        inputs = self._views(frame, self.graph.inputs, self.input_offsets)
        outputs = self._views(frame, self.graph.outputs, self.output_offsets)
        results = [np.empty((count, *view.shape[1:]), view.dtype) for view in outputs]
        body, arguments = _Body(self.address), (frame.ctypes.data, self.data.data_ptr())
        for start in range(0, count, self.lanes):
            used = min(self.lanes, count - start)
            for view, array in zip(inputs, arrays, strict=True):
                view[:used] = array[start : start + used]
            body(*arguments)
            for view, result in zip(outputs, results, strict=True):
                result[start : start + used] = view[:used]
        return tuple(torch.from_numpy(result) for result in results)

    def _views(
        self, frame: np.ndarray, ports: tuple[Port, ...], offsets: tuple[int, ...]
    ) -> list[np.ndarray]:
        """Each port's part of the frame, with the lane as its first axis."""
        return [
            np.moveaxis(
                np.ndarray((*port.shape, self.lanes), NUMPY_TYPES[port.dtype], frame, offset), -1, 0
            )
            for port, offset in zip(ports, offsets, strict=True)
        ]


def compile_graph(
    graph: Graph, carry: int = 0, lanes: int | None = None, widen: bool = False
) -> Kernel:
    """Compile `graph` for the host. Its first `carry` outputs overwrite its first `carry` inputs.

    Graphs that differ only in their data share their machine code. `lanes` is for a kernel that
    shares a frame with another. `widen` gives a tiny graph more, which halves the calls.
    """
    if carry > len(graph.inputs) or graph.inputs[:carry] != graph.outputs[:carry]:
        raise ValueError(
            f"carried outputs {graph.outputs[:carry]} differ from inputs {graph.inputs[:carry]}"
        )
    processor, graph = jit.host_processor(), literals_as_data(graph)
    key = (graph.fingerprint(), carry, processor, lanes, widen)
    with _cache_lock:
        if key not in _cache:
            program = emit(graph, carry, processor, lanes, widen)
            # The graph is already simplified, so LLVM's optimiser would only cost time.
            code = jit.load(*program.modules, optimise=False)
            _cache[key] = dataclasses.replace(program, modules=()), code
            if len(_cache) > _CACHE_ENTRIES:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        return Kernel(graph, *_cache[key])
