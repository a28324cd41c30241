"""What differs between devices: which is this rank's, what it can hold, and what repeats on it."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as dist

from torchrare.launch import is_launched

CPU = torch.device("cpu")


def select_own_gpu(kind: str = "cuda") -> None:
    """Among several ranks, make a bare "cuda" mean this rank's GPU, unless the script chose one.

    It needs no other rank, so it may come before they meet, and inside `single_rank`.
    """
    has_group = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    module = getattr(torch, kind, None)
    if module is None or kind == "cpu" or not (has_group or is_launched()):
        return
    if hasattr(module, "set_device") and module.is_available() and module.current_device() == 0:
        rank = dist.get_rank() if has_group else os.environ["RANK"]
        module.set_device(int(os.environ.get("LOCAL_RANK", rank)) % module.device_count())


def gpus_in_use() -> list[torch.device]:
    """Where a user's function may keep its tensors, apart from the CPU. No GPU is woken."""
    try:
        accelerator = torch.accelerator.current_accelerator()
    except RuntimeError:  # Torch 2.6 says so when there is none.
        return []
    module = None if accelerator is None else torch.get_device_module(accelerator)
    if accelerator is None or not getattr(module, "is_initialized", bool)():
        return []
    assert module is not None
    held = [index for index in range(module.device_count()) if module.memory_allocated(index)]
    return [torch.device(accelerator.type, index) for index in held]


def places_to_try(first: torch.device) -> list[torch.device]:
    """The devices on which to call a function that may be tied to one, beginning with `first`."""
    return list(dict.fromkeys([first, *gpus_in_use()]))


def has_float64(device: torch.device) -> bool:
    """False for Apple's MPS."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


@contextmanager
def borrowed_generators(devices: Sequence[torch.device]) -> Iterator[None]:
    """Put torch's global generators back afterwards: the CPU's, and those of `devices`."""
    gpus = [device for device in devices if device.type != "cpu"]
    kind = gpus[0].type if gpus else "cuda"
    with torch.random.fork_rng([gpu.index for gpu in gpus], device_type=kind):
        yield


@contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """For comparing calls: in two such blocks, the same code gives the same bits on `device`.

    A GPU otherwise adds the terms of `index_add`, and of the gradient of a gather, in any order.
    """
    with ExitStack() as stack:
        stack.enter_context(borrowed_generators([device]))
        if device.type != "cpu" and not torch.are_deterministic_algorithms_enabled():
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "(?s).*[Dd]eterministic")  # An operator has no order.
            stack.callback(torch.set_deterministic_debug_mode, "default")
            torch.set_deterministic_debug_mode("warn")
        yield


def uncompiled() -> AbstractContextManager[Any]:
    """In this block a function under `torch.compile` runs as written, so that it can be watched."""
    is_loaded = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if is_loaded else nullcontext()


@contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """For comparisons on a GPU: no TF32, which has three digits, and no opaque fused operators."""
    if device.type == "cpu":
        yield
        return
    from torch.nn.attention import SDPBackend, sdpa_kernel

    matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    # Once a script has used the newer switch, reading the older one is an error.
    is_new = hasattr(matmul, "fp32_precision")
    no_tf32 = (matmul, "fp32_precision", "ieee") if is_new else (matmul, "allow_tf32", False)
    with ExitStack() as stack:
        for owner, name, value in (no_tf32, (cudnn, "enabled", False)):
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        yield
