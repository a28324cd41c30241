"""A GPU for tests: its tensors keep real data in host memory, and CUDA's rules hold.

    with simulated_device() as gpu:
        tr.ams(problem, xi, device=gpu.device, backend="tensor")
        assert gpu.launches.total() < 10_000

The device's type is "sim", `torch.sim` stands where `torch.cuda` would, and `tensor.is_cuda` is
true. `tensor.data_ptr()` is a host address, so native code can work on it. `tensor.host` is the
same memory as a CPU tensor, for a test that must look without being counted.
"""

import sys
import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache, partial, wraps
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import return_and_correct_aliasing

TYPE, COUNT = "sim", 2
_HOST, _HostGenerator = torch.device("cpu"), torch.Generator
_LIBRARY = str(Path(__file__).parent.parent / "torchrare")


def _names(text):
    return frozenset(text.split())


_FACTORIES = _names("""
    empty empty_strided zeros ones full scalar_tensor arange linspace logspace eye rand randn
    randint randperm tril_indices triu_indices _efficientzerotensor fft_fftfreq fft_rfftfreq
""")
_NO_KERNEL = _names("""
    empty empty_strided empty_like new_empty new_empty_strided _unsafe_view is_same_size set_
    _local_scalar_dense _efficientzerotensor
""")
# The host needs a value, or the size of the result depends on the data.
_WAITING = _names("""
    _local_scalar_dense equal allclose nonzero masked_select bincount _unique2 unique_dim
    unique_consecutive _linalg_check_errors _linalg_eigh _linalg_svd
""")
_INDEXING = _names("index index_put index_put_ _index_put_impl_ _unsafe_index")
_TAKE_HOST_SCALARS = _names("fill_ masked_fill masked_fill_ index_fill index_fill_ floor_divide")
_FLOATING_ONLY = _names("mm bmm addmm baddbmm mv addmv dot")
_RANDOM_FUNCTIONS = _names("rand randn randint randperm normal multinomial bernoulli poisson")


@dataclass
class Gpu:
    """The device's properties, and counts of what it has been asked to do.

    Attributes:
        unordered: Whether `index_add` and `scatter_add` add in a new order each time, as atomic
            additions do, unless torch is told to use deterministic algorithms.
        float64: False refuses that type, as Apple's MPS does.
        memory: Its bytes. If they are given, `allocated` and `peak` are kept, and it can run out.
        launches: Operators that ran on it, by name. Views and allocations are not counted.
        waits: Times that the host waited for it, by the line of torchrare that made it wait.
        uploads: Copies to it from the host, by that line too.
        current, used: The index that a bare "sim" means, and those that have held a tensor.
    """

    unordered: bool = False
    float64: bool = True
    memory: int | None = None
    launches: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)
    uploads: Counter = field(default_factory=Counter)
    allocated: int = 0
    peak: int = 0
    current: int = 0
    used: set = field(default_factory=set)
    _storages: set = field(default_factory=set)
    _order: torch.Generator = field(default_factory=lambda: _HostGenerator().manual_seed(0))

    @property
    def device(self):
        return torch.device(TYPE, self.current)

    def reset(self):
        """Count from here."""
        for counter in (self.launches, self.waits, self.uploads):
            counter.clear()
        self.peak = self.allocated

    def allocate(self, storage):
        address, size = storage.data_ptr(), storage.nbytes()
        if self.memory is None or address in self._storages:
            return
        if self.allocated + size > self.memory:
            raise torch.OutOfMemoryError(f"Out of memory. Tried to allocate {size} bytes.")
        self._storages.add(address)
        self.allocated += size
        self.peak = max(self.peak, self.allocated)
        weakref.finalize(storage, self._free, address, size)

    def _free(self, address, size):
        self._storages.discard(address)
        self.allocated -= size


_gpu = _NO_GPU = Gpu()


@contextmanager
def simulated_device(**properties):
    """Yield a `Gpu` with these properties, which is there until the block ends."""
    global _gpu
    _register()
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(torch, "Generator", _Generator))
        for name in _RANDOM_FUNCTIONS:
            stack.enter_context(mock.patch.object(torch, name, _checked(getattr(torch, name))))
        # Autograd has no thread for this device, and `inference_mode` resets that setting.
        backward = partial(_on_this_thread, torch.autograd._engine_run_backward)
        stack.enter_context(mock.patch.object(torch.autograd, "_engine_run_backward", backward))
        # Or else `torch.tensor(..., device=)` would copy where Python cannot see it.
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)
        before, _gpu = _gpu, Gpu(**properties)
        try:
            yield _gpu
        finally:
            _gpu = before


def _on_this_thread(backward, *args, **kwargs):
    with torch.autograd.set_multithreading_enabled(False):
        return backward(*args, **kwargs)


class DeviceTensor(torch.Tensor):
    """Has the shape, strides and offset of `host`, which holds its data."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True

    @staticmethod
    def __new__(cls, host, device):
        if host.dtype == torch.float64 and not _gpu.float64:
            raise TypeError("Cannot convert a Tensor to float64 dtype: the device has no float64.")
        if _gpu.memory is not None:
            _gpu.allocate(host.untyped_storage())
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=device, **layout
        )
        tensor.host = host
        _gpu.used.add(device.index)
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, *args, **(kwargs or {}))

    def data_ptr(self):
        return self.host.data_ptr()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy.")
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"{self.host!r} on {self.device}"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(copy, self.requires_grad) if is_parameter else copy

    # With these two, `Module.to` keeps each parameter's identity, as it does for CUDA.
    def __tensor_flatten__(self):
        return ["host"], self.device

    @staticmethod
    def __tensor_unflatten__(inner, device, size, stride):
        return DeviceTensor(inner["host"], device)


def _run(operator, *args, **kwargs):
    """Check an operator's arguments, count it, and let the CPU do its work."""
    name, is_composite, is_view, is_random = _traits(operator)
    if is_composite:  # Inference mode hands these over whole.
        return operator.decompose(*args, **kwargs)
    tensors = []
    host_args = [_unwrapped(value, tensors) for value in args]
    host_kwargs = {key: _unwrapped(value, tensors) for key, value in kwargs.items()}
    device = next((t.device for t in tensors if type(t) is DeviceTensor), None)
    if kwargs.get("device") is not None:
        device, host_kwargs["device"] = _indexed(kwargs["device"]), _HOST
    if name == "_to_copy":
        _count_copy(args[0], device, kwargs.get("non_blocking"))
    elif name == "copy_":
        _count_copy(args[1], args[0].device, any(args[2:]) or kwargs.get("non_blocking"))
    elif name in _INDEXING:
        _check_indexing(*args[:3])
    elif len(tensors) > 1:
        _check_one_device(operator, name, tensors)
    if name in _FLOATING_ONLY and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f'"{name}" is not implemented on the device for {args[0].dtype}')
    if name in _WAITING or (name == "repeat_interleave" and kwargs.get("output_size") is None):
        _gpu.waits[_caller()] += 1
    if not is_view and name not in _NO_KERNEL:
        _gpu.launches[name] += 1
    if _gpu.unordered and not torch.are_deterministic_algorithms_enabled():
        _shuffle_additions(name, host_args)

    if name == "log_sigmoid_backward":
        host_args[2] = torch.exp(-host_args[1].abs())
    if is_random:
        result = _draw(operator, host_args, host_kwargs, device)
    else:
        result = operator(*host_args, **host_kwargs)
    if name == "log_sigmoid_forward":  # CUDA keeps no buffer for the backward pass.
        result = result[0], result[1].new_empty(0)
    if operator._schema.is_mutable:
        return _changed(operator, args, kwargs, result)
    if device == _HOST:
        return result
    if is_view and torch.is_inference_mode_enabled():  # A view is of the kind of its base.
        with torch.inference_mode(args[0].is_inference()):
            return _wrapped(result, device)
    return _wrapped(result, device)


@cache
def _traits(operator):
    composite = operator.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)
    name, is_random = operator.overloadpacket.__name__, torch.Tag.nondeterministic_seeded
    is_view = operator.is_view or torch.Tag.inplace_view in operator.tags
    return name, composite and name not in _FACTORIES, is_view, is_random in operator.tags


def _unwrapped(value, tensors):
    if isinstance(value, torch.Tensor):
        tensors.append(value)
        return value.host if type(value) is DeviceTensor else value
    return [_unwrapped(v, tensors) for v in value] if type(value) in (list, tuple) else value


def _wrapped(value, device):
    if isinstance(value, list | tuple):
        return type(value)(_wrapped(v, device) for v in value)
    return DeviceTensor(value, device) if isinstance(value, torch.Tensor) else value


def _changed(operator, args, kwargs, result):
    """What an operator returns that writes to its arguments, and may have reshaped them."""
    target = kwargs.get("out", args[0] if args else None)
    if type(target) is DeviceTensor:
        host = target.host
        if (target.shape, target.stride()) != (host.shape, host.stride()):
            reshaped = DeviceTensor(host, target.device)
            return_and_correct_aliasing(torch.ops.aten.t_.default, (target,), {}, reshaped)
    if isinstance(result, tuple):
        return tuple(kwargs[a.name] for a in operator._schema.arguments if a.is_out)
    return None if result is None else target


def _indexed(device):
    device = torch.device(device)
    if device.type == TYPE and (device.index or 0) >= COUNT:
        raise RuntimeError("invalid device ordinal")
    return _gpu.device if device.type == TYPE and device.index is None else device


def _caller():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(_LIBRARY):
        frame = frame.f_back
    return f"{frame.f_code.co_filename[len(_LIBRARY) + 1 :]}:{frame.f_lineno}" if frame else "test"


def _count_copy(source, target, non_blocking):
    if source.device.type != target.type and source.numel():
        if source.is_cpu:
            _gpu.uploads[_caller()] += 1
        if not non_blocking:
            _gpu.waits[_caller()] += 1


def _check_one_device(operator, name, tensors):
    """A CPU tensor with no axes counts as a number, where an elementwise operator reads it."""
    if torch.Tag.pointwise in operator.tags or name in _TAKE_HOST_SCALARS or name[:2] == "__":
        written = tensors[0] if operator._schema.is_mutable else None
        tensors = [t for t in tensors if t is written or t.dim() or not t.is_cpu]
    _require_together(tensors, name)


def _require_together(tensors, name):
    if len(devices := {str(tensor.device) for tensor in tensors}) > 1:
        raise RuntimeError(
            "Expected all tensors to be on the same device, but found at least two devices, "
            f"{' and '.join(sorted(devices))}! (in {name})"
        )


def _check_indexing(indexed, indices, values=None):
    """Indices may come from the CPU, at the price of an upload. A mask must be counted first."""
    indices = [index for index in indices if index is not None]
    is_number = values is not None and values.is_cpu and not values.dim()
    others = [] if values is None or is_number else [values]
    _require_together([indexed, *others, *(i for i in indices if not i.is_cpu)], "indexing")
    fills = is_number and len(indices) == 1
    for index in indices:
        if index.is_cpu:
            _count_copy(index, indexed.device, non_blocking=False)
        elif index.dtype == torch.bool and not fills:
            _gpu.waits[_caller()] += 1


def _shuffle_additions(name, args):
    if name.rstrip("_") in ("index_add", "scatter_add") and args[2].dim():
        _, axis, index, source = args[:4]
        index_axis = axis if name.startswith("scatter") else 0
        order = torch.randperm(index.shape[index_axis], generator=_gpu._order)
        args[2:4] = index.index_select(index_axis, order), source.index_select(axis, order)


# By address, since torch may hand an operator another Python object for the same generator.
_device_generators = weakref.WeakValueDictionary()


class _AnyGenerator(type(_HostGenerator)):
    def __instancecheck__(cls, value):
        return isinstance(value, _HostGenerator)


class _Generator(_HostGenerator, metaclass=_AnyGenerator):
    """`torch.Generator`, for this device too. The same seed gives other numbers than the CPU's."""

    def __new__(cls, device="cpu"):
        if torch.device(device).type != TYPE:
            return _HostGenerator(device)
        generator = super().__new__(cls)
        generator._device, _device_generators[generator._cdata] = _indexed(device), generator
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return self._device

    def manual_seed(self, seed):
        return super().manual_seed(seed ^ 0x5EED)


def _wrong_generator(expected, found):
    return RuntimeError(f"Expected a '{expected}' device type for generator but found '{found}'")


def _checked(function):
    """Operators on the CPU never come to `_run`, so their generator is looked at here."""

    @wraps(function)
    def draw(*args, **kwargs):
        result = function(*args, **kwargs)
        if type(kwargs.get("generator")) is _Generator and result.is_cpu:
            raise _wrong_generator("cpu", TYPE)
        return result

    return draw


def _draw(operator, args, kwargs, device):
    if (given := kwargs.get("generator")) is not None:
        if given._cdata not in _device_generators:
            raise _wrong_generator(TYPE, "cpu")
        return operator(*args, **kwargs)
    own, host = torch.sim.default_generators[device.index], torch.default_generator
    saved = host.get_state()
    host.set_state(own.get_state())
    try:
        return operator(*args, **kwargs)
    finally:
        own.set_state(host.get_state())
        host.set_state(saved)


class _Module:
    """What torch and torchrare ask of `torch.cuda`."""

    def __init__(self):
        self.default_generators = [_Generator(f"{TYPE}:{index}") for index in range(COUNT)]

    def is_available(self):
        return _gpu is not _NO_GPU

    is_initialized = is_available

    def device_count(self):
        return COUNT if self.is_available() else 0

    def current_device(self):
        return _gpu.current

    def set_device(self, device):
        _gpu.current = self._index(device)

    def synchronize(self, device=None):
        _gpu.waits[_caller()] += 1

    def get_device_name(self, device=None):
        return "Simulated GPU"

    def mem_get_info(self, device=None):
        total = _gpu.memory or 2**33
        return total - _gpu.allocated, total

    def memory_allocated(self, device=None):
        return max(_gpu.allocated, 1) if self._index(device) in _gpu.used else 0

    memory_reserved = memory_allocated

    def manual_seed_all(self, seed):
        for generator in self.default_generators:
            generator.manual_seed(seed)

    def get_rng_state(self, device=TYPE):
        return self.default_generators[self._index(device)].get_state()

    def set_rng_state(self, state, device=TYPE):
        self.default_generators[self._index(device)].set_state(state)

    def get_amp_supported_dtype(self):
        return []

    def _is_in_bad_fork(self):
        return False

    def _index(self, device):
        return _indexed(f"{TYPE}:{device}" if isinstance(device, int) else device or TYPE).index


@cache
def _register():
    """Take torch's spare device type, which lasts as long as the process."""
    from torch.utils import backend_registration

    setup = getattr(backend_registration, "_setup_privateuseone_for_python_backend", None)
    if setup is None:
        pytest.skip("this torch cannot define a device in Python")
    if torch.accelerator.is_available():
        pytest.skip("torch has one accelerator at a time, and a real one is present")
    torch.utils.rename_privateuse1_backend(TYPE)
    setup(TYPE, _Module())
    library = torch.library.Library("aten", "IMPL")
    for packet in (getattr(torch.ops.aten, name) for name in _FACTORIES):
        for operator in (getattr(packet, overload) for overload in packet.overloads()):
            arguments = {argument.name for argument in operator._schema.arguments}
            if "device" in arguments and "names" not in arguments:
                library.impl(operator, partial(_run, operator), "PrivateUse1")
    return library  # Its kernels go when it does.
