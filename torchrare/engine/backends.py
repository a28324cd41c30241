"""Chooses a back end."""

from contextlib import nullcontext
from typing import Any

import torch

from torchrare import checks as check
from torchrare import devices
from torchrare.engine import memory
from torchrare.engine.base import Engine
from torchrare.engine.probe import PROBE_ROWS, outside_sets, probe, probe_rows
from torchrare.engine.process import Process
from torchrare.engine.starts import draw_starts
from torchrare.engine.tensor import TensorEngine
from torchrare.errors import Caveat, TorchrareError, Unfusable

BACKENDS = ("auto", "fused", "tensor")


def open_engine(
    process: Process,
    start: Any,
    *,
    backend: str = "auto",
    device: Any = None,
    compile: bool = False,
) -> Engine:
    """Check `process` on a few draws of `start`, and return an engine for it.

    `device` defaults to where the start is. The engine sees the values that the user's functions
    capture as they are now: open a new one after changing them.
    """
    check.choice("backend", backend, BACKENDS)
    place = check.device(getattr(start, "device", None) if device is None else device)
    starts = draw_starts(start, PROBE_ROWS, 0, range(1), place)
    rows = probe_rows(starts[0])
    # A function that draws its own numbers must not move the global generator by being tried.
    with devices.borrowed_generators([place]), devices.plain_arithmetic(place):
        with memory.Guard() if rows < PROBE_ROWS else nullcontext():
            starts = outside_sets(process, starts.contiguous(), starts[:rows].contiguous())
            warnings = probe(process, starts)
        engine = _fused(process, starts, backend, warnings) or TensorEngine(
            process, starts, compile
        )
    engine.warnings += warnings
    engine.is_required = backend == "fused"
    return engine


def _fused(process: Process, starts: torch.Tensor, backend: str, notes: list[str]) -> Engine | None:
    if backend == "tensor":
        return None
    if not (starts.is_cpu or starts.is_cuda) or process.dynamics.black_box:
        if backend == "auto":
            return None
        raise TorchrareError(
            "The fused back end runs torch code on the CPU or on CUDA, not a black-box dynamics or "
            "another device. Use backend='tensor'."
        )
    try:
        if starts.is_cuda:
            from torchrare.engine.cuda import CudaEngine

            return CudaEngine(process, starts)
        from torchrare.engine.fused import FusedEngine

        return FusedEngine(process, starts)
    # The user's code has passed its probe. What fails now is the compiler, the linker, the driver
    # or a private name of torch, and the tensor back end needs none of them.
    except Exception as error:
        notes.append(_note_of_fallback(error, is_required=backend == "fused"))
        return None


def tensor_engine_instead(engine: Engine, error: Exception) -> Engine:
    """For a method whose own kernels have failed with `error`."""
    note = _note_of_fallback(error, engine.is_required)
    other = TensorEngine(engine.process, engine.example)
    other.warnings += [*engine.warnings, note]
    return other


def _note_of_fallback(error: Exception, is_required: bool) -> Caveat:
    cause = str(error)
    if not isinstance(error, Unfusable):
        cause = f"a failure to compile or load it ({type(error).__name__}: {error})"
    if is_required:
        remedy = "Rewrite that part, or use" if isinstance(error, Unfusable) else "Use"
        raise TorchrareError(
            f"The fused back end cannot run this problem because of {cause}. {remedy} "
            "backend='tensor'."
        ) from error
    return Caveat(
        "tensor-fallback",
        f"The slower tensor back end was used because of {cause}. The result is as valid; "
        "pass backend='tensor' to silence this.",
    )


def device_threads(device: Any) -> int:
    """How many replicas a GPU steps for about the price of one. 0 on any other device."""
    if not torch.empty(0, device=device).is_cuda:
        return 0
    from torchrare.engine.cuda.driver import gpu_of

    try:
        return gpu_of(check.device(device)).threads
    except Exception:  # `open_engine` says why.
        return 0
