"""Calling a user's f: torch or NumPy, in chunks, checked and counted, with its derivatives."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.static.marginals import to_host


def chunk_rows(dim: int) -> int:
    """How many points to hold at once: a power of two, of about 4 MB."""
    return 2 ** min(16, max(4, 19 - math.ceil(math.log2(dim))))


class Function:
    """A function of a batch, (n, d) -> (n,), for the length of one method's call.

    Unless `numpy` says which it is, the first batch finds out: it is offered as a float64
    tensor, then as float32 if the error speaks of types, then as an array.
    """

    def __init__(self, name: str, fn: Callable[..., Any], numpy: bool | None = None) -> None:
        check.function(name, fn)
        self.name, self.calls = name, 0
        self._fn, self._declared = fn, numpy
        self._form = "numpy" if numpy else ""
        self._differentiable = not numpy

    def __call__(self, x: Tensor, allow_nan: bool = False) -> Tensor:
        """The values in float64. f gets a copy, so it may overwrite its argument."""
        if not len(x):
            return x.new_empty(0)
        with torch.no_grad():
            parts = [self._evaluate(part) for part in x.split(chunk_rows(x.shape[1]))]
        values = parts[0] if len(parts) == 1 else torch.cat(parts)
        if not allow_nan and values.isnan().any():
            raise undefined(self.name, x, values.isnan())
        return values

    def gradient(self, x: Tensor) -> Tensor | None:
        """∇f at each point by autograd, or None if f does not allow it."""
        if not self._differentiable or self._form == "numpy":
            return None
        try:
            with torch.inference_mode(False), torch.enable_grad():
                point = x.clone().requires_grad_()
                return torch.autograd.grad(self._evaluate(point).sum(), point)[0]
        except (RuntimeError, TypeError):  # f leaves the graph, through NumPy for example.
            self._differentiable = False
            return None

    def _evaluate(self, x: Tensor) -> Tensor:
        output = self._apply(x, self._form) if self._form else self._discover(x)
        self.calls += len(x)
        if not isinstance(output, Tensor):
            try:
                array = np.asarray(output)
                output = torch.from_numpy(array.astype(np.float64, casting="same_kind"))
            except (TypeError, ValueError, RuntimeError) as error:
                raise TorchrareError(
                    f"{self.name} must return a tensor or an array of real numbers, one for each "
                    f"row of its argument, but it returned a {type(output).__name__}."
                ) from error
        if output.is_complex():
            raise TorchrareError(f"{self.name} returned complex numbers. Return a real quantity.")
        if output.shape == (len(x), 1):
            output = output[:, 0]
        return check.per_state(self.name, output, x).to(x.device, torch.float64)

    def _apply(self, x: Tensor, form: str) -> Any:
        if form == "numpy":
            return self._fn(to_host(x).copy())
        return self._fn(x.float() if form == "float32" else x.clone())

    def _discover(self, x: Tensor) -> Any:
        try:
            with warnings.catch_warnings():
                # NumPy code that happens to accept a tensor gives itself away by this warning.
                warnings.filterwarnings("error", "__array", DeprecationWarning)
                output = self._apply(x, "float64")
            if isinstance(output, tuple):  # x.max(1) is a pair in torch, and values in NumPy.
                raise TypeError("it returned a tuple")
            leaves_torch = self._declared is None and not isinstance(output, Tensor)
            self._form = "numpy" if leaves_torch else "float64"
            return output
        except Exception as error:
            first = error
        forms = ["float32"] if "Double" in str(first) or "double" in str(first) else []
        forms += ["numpy"] if self._declared is None else []
        also = ""
        for form in forms:
            try:
                output = self._apply(x, form)
            except Exception as error:
                also += f" With {form} it raised {type(error).__name__}: {error}."
            else:
                self._form = form
                return output
        raise TorchrareError(
            f"{self.name} failed on a float64 tensor of shape {tuple(x.shape)} with "
            f"{type(first).__name__}: {first}.{also} It must take a batch, one point a row and one "
            "input a column, and return one value a row. For NumPy code, pass numpy=True."
        ) from first


def undefined(name: str, x: Tensor, bad: Tensor, what: str = "NaN") -> TorchrareError:
    """The error for values that are not numbers, with a point at which to reproduce it."""
    return TorchrareError(
        f"{name} returned {what} at {int(bad.sum()):,} of {len(x):,} points, such as x = "
        f"{describe(x[bad][0])}. Make it defined wherever the inputs can fall, or bound the inputs."
    )


def describe(point: Tensor) -> str:
    shown = ", ".join(f"{value:.6g}" for value in point[:8].tolist())
    return f"[{shown}{', ...' if len(point) > 8 else ''}]"


def differences(function: Callable[[Tensor], Tensor], point: Tensor, step: Tensor) -> Tensor:
    """Central differences at `point`, (d,), along each axis. The first axis of the result is d."""
    shifts = torch.diag(step)
    ahead, behind = function(torch.cat([point + shifts, point - shifts])).chunk(2)
    return (ahead - behind) / (2 * step.reshape(-1, *[1] * (ahead.ndim - 1)))
