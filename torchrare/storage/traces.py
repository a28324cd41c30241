"""A digest of the torch operations that a function applies to its arguments.

It covers every constant, captured value and weight that takes part, wherever it matters in the
state space, and nothing else: names, comments, counters and files may change.
"""

import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchrare import private_torch

# After these, Python or NumPy code holds the data, out of a trace's sight.
_ESCAPES = frozenset(
    ("item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "data_ptr", "apply_")
) | {f"__{name}__" for name in ("array", "bool", "complex", "dlpack", "float", "index", "int")}
_DEVICES, _PLACING = ("cpu", "cuda"), ("device", "non_blocking")  # These change no number.


def trace(function: Callable[..., Any], arguments: Sequence[Tensor]) -> str | None:
    """The digest of one call, or None if the data left torch."""
    recorder = _Recorder(arguments)
    with recorder:
        result = function(*arguments)
    return recorder.digest(result)


def digest(*parts: str | bytes) -> str:
    """A short hash."""
    total = hashlib.blake2b(digest_size=8)
    for part in parts:
        total.update(part.encode(errors="replace") if isinstance(part, str) else part)
        total.update(b"\0")
    return total.hexdigest()


def number_text(value: float) -> str:
    """Twelve digits, since libraries on different machines round the last ones differently."""
    return f"{value:.12g}"


def array_digest(value: Tensor | np.ndarray) -> str:
    """A hash of the shape and the numbers, which ignores the last five digits of float64."""
    if isinstance(value, Tensor):
        value = value.detach().to_dense().cpu().resolve_conj().resolve_neg()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    array = np.ascontiguousarray(value)
    if array.dtype == np.float64:
        array = (array.view(np.uint64) + np.uint64(2**17)) >> np.uint64(18)
    return digest(str(array.shape), array.tobytes())


class _Recorder(TorchFunctionMode):
    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self._lines: list[str] = []
        # For each tensor that is alive: its number, and whether it depends on the arguments.
        self._known, self._numbers = WeakIdKeyDictionary(), itertools.count()
        self._captured: list[Tensor] = []
        self._varies = self._escaped = False
        for argument in arguments:
            self._known[argument] = (next(self._numbers), True)

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if name == "__get__":
            name = getattr(func.__self__, "__name__", "")
        outputs = result if isinstance(result, list | tuple) else [result]
        outputs = [args[0]] if name == "__setitem__" else [t for t in outputs if torch.is_tensor(t)]
        if not outputs and name not in _ESCAPES:
            return result  # A question about a shape, a dtype or a device.
        self._varies = False
        options = {key: value for key, value in (kwargs or {}).items() if key not in _PLACING}
        line = f"{name}{self._text(args)}{self._text(options)}"
        self._escaped |= self._varies and name in _ESCAPES
        self._lines.append(line)
        for output in outputs:
            self._known[output] = (next(self._numbers), self._varies)
        return result

    def digest(self, result: Any) -> str | None:
        ending = self._text(result)
        if self._escaped:
            return None
        return digest(*self._lines, ending, *map(array_digest, self._captured))

    def _text(self, value: Any) -> str:
        if isinstance(value, Tensor):
            if value not in self._known:
                # torch.func wraps its inputs unseen, in tensors that hold no data of their own.
                wrapped = private_torch.unwrapped(value) is not value
                self._known[value] = (next(self._numbers), wrapped)
                self._captured += [] if wrapped else [value]
            number, varies = self._known[value]
            self._varies |= varies
            return f"%{number}"
        if isinstance(value, list | tuple):
            return f"({','.join(map(self._text, value))})"
        if isinstance(value, Mapping):
            return self._text(sorted(value.items(), key=lambda pair: str(pair[0])))
        if isinstance(value, slice):
            return self._text((value.start, value.stop, value.step))
        if isinstance(value, np.ndarray):
            return array_digest(value)
        if isinstance(value, float | np.floating):
            return number_text(float(value))
        if isinstance(value, str) and value.partition(":")[0] in _DEVICES:
            return "device"
        if value is None or isinstance(value, int | np.integer | complex | str | torch.dtype):
            return str(value)
        return type(value).__name__
