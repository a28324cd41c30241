"""CUDA's driver for the simulated device. It runs a kernel's own IR on the host.

    with simulated_cuda() as (gpu, driver):
        tr.ams(problem, xi, device=gpu.device)

The IR is the optimised module from which the PTX was printed. Its threads run in a new order at
every launch, on two host threads. Handles, attributes and statuses are those of `cuda-bindings`.
"""

import ctypes
import functools
import re
import tempfile
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from simulated_device import COUNT, simulated_device

from torchrare.compiler import jit, ptx
from torchrare.engine.cuda import driver as own_driver

real = pytest.importorskip("cuda.bindings.driver")
OK, ERRORS = real.CUresult.CUDA_SUCCESS, real.CUresult
_STREAM, _PARTS = 0x5000, 2
_IR_OF = {}  # By PTX.
_FOLDER = tempfile.TemporaryDirectory()
_POOL = ThreadPoolExecutor(1)
_MODULES = []  # The engines keep their kernels for the life of the process, and so must this.

# Each host thread finds the number of the GPU thread that it stands for in its own storage.
_SPECIALS = """
declare i64 @pthread_getspecific(i32)
declare i32 @pthread_setspecific(i32, i64)
define internal i32 @special.number() {{
  %word = call i64 @pthread_getspecific(i32 {key})
  %number = trunc i64 %word to i32
  ret i32 %number
}}
define internal i32 @special.tid.x() {{
  %number = call i32 @special.number()
  %value = urem i32 %number, {block}
  ret i32 %value
}}
define internal i32 @special.ctaid.x() {{
  %number = call i32 @special.number()
  %value = udiv i32 %number, {block}
  ret i32 %value
}}
define internal i32 @special.ntid.x() {{
  ret i32 {block}
}}
define void @run(ptr %words, ptr %threads, i64 %count) {{
entry:
  {loads}
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %place = getelementptr i64, ptr %threads, i64 %i
  %thread = load i64, ptr %place
  call i32 @pthread_setspecific(i32 {key}, i64 %thread)
  call void @kernel({words})
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, %count
  br i1 %more, label %loop, label %done
done:
  ret void
}}
"""


@functools.cache
def _thread_key():
    key = ctypes.c_uint()
    assert ctypes.CDLL(None).pthread_key_create(ctypes.byref(key), None) == 0
    return key.value


class _HostKernel:
    def __init__(self, ir):
        self.words = re.search(r"@kernel\((.*)\)", ir)[1].count("%word")
        ir = re.sub(r"^(target |declare .*llvm\.nvvm\.read).*$", "", ir, flags=re.MULTILINE)
        ir = ir.replace("ptx_kernel ", "").replace("@llvm.nvvm.read.ptx.sreg.", "@special.")
        assert "@llvm.nvvm" not in ir
        numbers = range(self.words)
        ir += _SPECIALS.format(
            key=_thread_key(),
            block=ptx.BLOCK,
            loads="\n".join(
                f"%p{k} = getelementptr i64, ptr %words, i64 {k}\n%w{k} = load i64, ptr %p{k}"
                for k in numbers
            ),
            words=", ".join(f"i64 %w{k}" for k in numbers),
        )
        self._code = jit.load(ir, optimise=False)
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
        self._run = signature(self._code.address("run"))

    def run(self, words, threads):
        words = np.array(words, np.int64)
        first, second = (np.ascontiguousarray(threads[k::_PARTS]) for k in range(_PARTS))
        other = _POOL.submit(self._run, words.ctypes.data, second.ctypes.data, len(second))
        self._run(words.ctypes.data, first.ctypes.data, len(first))
        other.result()


class Driver:
    """
    Attributes:
        fails: A status for each call that should fail.
        calls: The arguments of the last call of each name.
        threads: How many threads each launch had.
    """

    CUresult, CUstream, CUdevice_attribute = ERRORS, real.CUstream, real.CUdevice_attribute

    def __init__(self, gpu, multiprocessors):
        self.gpu, self.multiprocessors = gpu, multiprocessors
        self.fails, self.calls, self.threads = {}, {}, Counter()
        self._local, self._order = threading.local(), np.random.default_rng(0)

    def __getattr__(self, name):
        if not name.startswith("cu"):
            raise AttributeError(name)

        def call(*arguments):
            self.calls[name] = arguments
            result = self.fails.get(name) or getattr(self, f"_{name}")(*arguments)
            return (result,) if isinstance(result, ERRORS) else (OK, result)

        return call

    @property
    def contexts(self):
        return self._local.__dict__.setdefault("contexts", [])

    def _cuInit(self, flags):
        return OK if flags == 0 else ERRORS.CUDA_ERROR_INVALID_VALUE

    def _cuDeviceGet(self, ordinal):
        return real.CUdevice(ordinal) if ordinal < COUNT else ERRORS.CUDA_ERROR_INVALID_DEVICE

    def _cuDeviceGetAttribute(self, attribute, device):
        values = {"MAJOR": 8, "MINOR": 0, "COUNT": self.multiprocessors, "MULTIPROCESSOR": 256}
        return values[attribute.name.rpartition("_")[2]]

    def _cuDevicePrimaryCtxRetain(self, device):
        return real.CUcontext(1 + int(device))

    def _cuCtxPushCurrent(self, context):
        self.contexts.append(int(context))
        return OK

    def _cuCtxPopCurrent(self):
        return real.CUcontext(self.contexts.pop())

    def _cuModuleLoadData(self, image):
        if not self.contexts:
            return ERRORS.CUDA_ERROR_INVALID_CONTEXT
        assert image.endswith(b"\0")
        _MODULES.append((self.contexts[-1], _host_kernel(image[:-1].decode())))
        return real.CUmodule(len(_MODULES))

    def _cuModuleGetFunction(self, module, name):
        return real.CUfunction(int(module)) if name == b"kernel" else ERRORS.CUDA_ERROR_NOT_FOUND

    def _cuOccupancyMaxActiveBlocksPerMultiprocessor(self, function, block, shared):
        return 256 // block

    def _cuLaunchKernel(self, function, *rest):
        (*shape, shared, stream, (words, _), extra), (context, kernel) = (
            rest,
            _MODULES[int(function) - 1],
        )
        if self.contexts[-1:] != [context] or int(stream) != _STREAM + context - 1:
            return ERRORS.CUDA_ERROR_INVALID_HANDLE
        if shape[0] < 1 or shape[1:] != [1, 1, ptx.BLOCK, 1, 1] or shared or extra:
            return ERRORS.CUDA_ERROR_INVALID_VALUE
        assert len(words) == kernel.words
        self.gpu.launches["kernel"] += 1
        self.threads[shape[0] * ptx.BLOCK] += 1
        kernel.run(words, self._order.permutation(shape[0] * ptx.BLOCK))
        return OK


@functools.cache
def _host_kernel(text):
    return _HostKernel(_IR_OF[text])


def _noting_the_ir(print_ptx):
    def printed(module, processor):
        ir = str(module)  # Printing the PTX changes the module.
        _IR_OF[text := print_ptx(module, processor)] = ir
        return text

    return printed


@contextmanager
def simulated_cuda(multiprocessors=1, **properties):
    """Yield a simulated `Gpu` and its `Driver`."""
    with simulated_device(**properties) as gpu:
        driver = Driver(gpu, multiprocessors)

        def current_stream(device):
            return SimpleNamespace(cuda_stream=_STREAM + device.index)

        with (
            mock.patch.object(own_driver, "bindings", lambda: driver),
            mock.patch.object(ptx, "printed", _noting_the_ir(ptx.printed)),
            mock.patch.object(ptx, "_cache_folder", lambda: ptx.Path(_FOLDER.name)),
            mock.patch.object(torch.sim, "current_stream", current_stream, create=True),
            mock.patch.object(own_driver, "_GPUS", _gpus(multiprocessors)),
        ):
            yield gpu, driver
        assert not driver.contexts


@functools.cache
def _gpus(multiprocessors):
    return {}
