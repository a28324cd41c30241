"""Every private name of torch that torchrare uses.

Any release may move one. So none is looked up before it is needed, and callers fall back.
"""

import importlib
from contextlib import AbstractContextManager
from functools import cache
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode  # noqa: F401


def __getattr__(name: str) -> Any:
    if name == "DispatchMode":
        return _dispatch_mode()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


@cache
def _dispatch_mode() -> type:
    base = importlib.import_module("torch.utils._python_dispatch").TorchDispatchMode
    # Otherwise torch wraps the handler in a guard that takes seconds to import.
    return type("DispatchMode", (base,), {"_should_skip_dynamo": classmethod(lambda _: False)})


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor with memory of its own behind one that `torch.func` has wrapped."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def identity(storage: torch.UntypedStorage) -> int:
    """A number that all Python objects for this storage share."""
    return storage._cdata


def writes_to(tensor: Tensor) -> int:
    """How often it has been changed in place; 0 if torch does not count that."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)


def arguments_of(operator: Any) -> Any:
    return operator._schema.arguments


def is_composite(operator: Any) -> bool:
    """Whether torch defines an ATen operator by others, above autograd."""
    key = "CompositeImplicitAutograd"
    return torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), key)


def decomposition(operator: Any) -> Any:
    """Torch's definition of an ATen operator by simpler ones, or None."""
    return importlib.import_module("torch._decomp").decomposition_table.get(operator)


def without_function_modes() -> AbstractContextManager[Any]:
    return torch._C.DisableTorchFunction()


def inductor() -> Any:
    return importlib.import_module("torch._inductor")


def fake_tensor_mode(**options: Any) -> Any:
    return importlib.import_module("torch._subclasses").FakeTensorMode(**options)


def metrics_context() -> AbstractContextManager[Any]:
    """What Inductor expects Dynamo to have entered."""
    return importlib.import_module("torch._dynamo.utils").get_metrics_context()
