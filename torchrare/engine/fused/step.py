"""Compiles one step of a process, and checks the machine code against eager torch."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchrare.compiler import Graph, Kernel, Unfusable, compile_graph, trace
from torchrare.engine import memory, noise
from torchrare.engine.fused.kernel_step import KernelStep
from torchrare.engine.probe import PROBE_ROWS, probe_inputs
from torchrare.engine.process import NEVER, TOO_MANY_PAIRS, Process

Step = Callable[..., tuple[Tensor, ...]]  # It takes and gives what a plain `KernelStep` does.


def trace_step(kernel_step: KernelStep, starts: Tensor) -> Graph:
    """The graph of a step. Raises `Unfusable`, with the cause, if there is none."""
    return trace(kernel_step, *_examples(kernel_step, starts))


def compile_step(kernel_step: KernelStep, starts: Tensor) -> list[Kernel]:
    """The verified CPU kernels of a step and, if it defers ξ, of `read_xi` on the same frame."""
    graph, carry = trace_step(kernel_step, starts), len(kernel_step.carried)
    kernels = [compile_graph(graph, carry, widen=not kernel_step.defers_xi)]
    if kernel_step.defers_xi:
        inputs = _examples(kernel_step, starts)
        flags = [torch.ones_like(inputs[2], dtype=torch.bool) for _ in range(2)]
        graph = trace(kernel_step.read_xi, *inputs, torch.zeros_like(inputs[2]), *flags)
        kernels.append(compile_graph(graph, len(kernel_step.ports), kernels[0].lanes))
    size = torch.get_num_threads() * max(kernel.frame_bytes for kernel in kernels)
    memory.require(size, starts.device, "The compiled step", "Use fewer threads.")
    step: Step = partial(_with_xi, kernel_step, kernels) if kernel_step.defers_xi else kernels[0]
    step = partial(_after_first_force, step) if kernel_step.keeps_force else step
    verify(step, kernel_step.process, starts)
    return kernels


def verify(step: Step, process: Process, starts: Tensor) -> None:
    """Raise `Unfusable` unless `step` agrees with eager torch at and around `starts`."""
    moved = _verify(step, process, starts)
    # Farther out, other branches of the user's code come into play.
    reach = (moved - starts).nan_to_num(0, 0, 0).abs().amax(0)
    scales = torch.tensor([1.0, 3.0, 10.0, 30.0], dtype=starts.dtype, device=starts.device)
    each = len(starts) if len(starts) >= PROBE_ROWS else 1  # Few starts are large ones.
    scales = scales.repeat_interleave(each).view((-1,) + (1,) * (starts.dim() - 1))
    centres = torch.cat([starts[:each]] * 4)
    far = centres + scales * reach * _jitter(centres)
    try:
        _verify(step, process, far, far=True)
    except Unfusable:
        raise
    except Exception:
        pass  # The user's code need not be defined on states that no path reaches.


def _examples(kernel_step: KernelStep, starts: Tensor) -> list[Tensor]:
    inputs = _inputs(kernel_step.process, starts[:3])
    return [x.clone() for x in (_with_no_force(inputs) if kernel_step.keeps_force else inputs)]


def _inputs(process: Process, states: Tensor) -> tuple[Tensor, ...]:
    tally, clock, key = probe_inputs(process, states)
    if 1 < process.xi_period <= min(process.horizon or NEVER, process.max_steps):
        clock[torch.arange(len(clock), device=clock.device) % 4 < 3] = process.xi_period - 1
    ceiling = states.new_full(clock.shape, torch.inf)
    return states, tally, clock, -ceiling, key, ceiling, torch.full_like(clock, NEVER)


def _with_no_force(inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    is_new = torch.ones_like(inputs[2], dtype=torch.bool)
    return *inputs[:4], torch.zeros_like(inputs[0][:, 0]), is_new, *inputs[4:]


def _with_xi(kernel_step: KernelStep, kernels: list[Kernel], *inputs: Tensor) -> tuple[Tensor, ...]:
    step, read = kernels
    carry, outputs = len(kernel_step.carried), step(*inputs)
    ports = read(*outputs[:carry], *inputs[carry:], *outputs[carry:])
    return *ports[:carry], *ports[len(inputs) : -1]


def _after_first_force(kernel: Step, *inputs: Tensor) -> tuple[Tensor, ...]:
    *ready, first_status, _ = kernel(*_with_no_force(inputs))
    *carried, status, is_maximum = kernel(*ready, *inputs[4:])
    return *carried[:4], torch.maximum(first_status, status), is_maximum


def _jitter(like: Tensor) -> Tensor:
    key = noise.run_keys(1, range(len(like)), like.device)
    return noise.normal(key, torch.zeros_like(key[:, 0]), tuple(like.shape[1:]), like.dtype)


def _verify(step: Step, process: Process, state: Tensor, far: bool = False) -> Tensor:
    """Raise unless `step` agrees with eager torch to rounding. Return the next states."""
    plain, (_, *rest) = KernelStep(process), _inputs(process, state)
    expected, found = plain(state, *rest), step(state, *rest)
    # A run reports these as the error that they are.
    crowded = found[plain.outputs.index("status")] == TOO_MANY_PAIRS
    if _disagreement(plain.outputs, state, (expected, found, expected), crowded, far):
        # What a few roundings of the input do measures how ill-conditioned each row is.
        nudge = 4 * torch.finfo(state.dtype).eps * state.abs() * _jitter(state)
        try:
            nudged = [plain(state + sign * nudge, *rest) for sign in (1, -1)]
        except Exception:  # Code for a lattice need not be defined between its points.
            nudged = [expected]
        if name := _disagreement(plain.outputs, state, (expected, found, *nudged), crowded, far):
            raise Unfusable(
                f"a disagreement between the compiled {name} and eager torch on probe states "
                "(does a function keep state, mix replicas, or compute outside torch?)"
            )
    return expected[0]


def _disagreement(
    names: tuple[str, ...],
    state: Tensor,
    outputs: tuple[tuple[Tensor, ...], ...],
    crowded: Tensor,
    far: bool,
) -> str | None:
    """The first output in which the kernel is off. `outputs` are eager, compiled, and nudged."""
    rows, epsilon = len(state), torch.finfo(state.dtype).eps
    before = state.double().reshape(rows, -1)
    for name, *columns in zip(names, *outputs, strict=True):
        if not columns[0].numel():
            continue
        want, got, *near = (column.double().reshape(rows, -1) for column in columns)
        wobble = (torch.stack(near) - want).abs().nan_to_num(0, torch.inf).amax((0, 2))[:, None]
        if name == "state":
            scale = (want - before).abs().amax(1, keepdim=True)
            # Once a state blows up, the two need only agree that it did.
            bound = 1e3 * (1 + before.abs().amax(1, keepdim=True))
            blown_up = [~(moved.abs() < bound).all(1, True) for moved in (want, got)]
            excused = (blown_up[0] & blown_up[1]) | crowded[:, None]
            if far:  # Such as a molecule whose constraints can no longer be solved.
                excused |= (wobble > 1e-3 * scale) | blown_up[0] | blown_up[1]
                # A large counter in the state must not hide that its other numbers blew up.
                own = 1 + before.abs() + before.abs().median(1, keepdim=True).values
                excused |= (want.abs() > 1e3 * own).any(1, True)
        else:
            scale = want.abs().nan_to_num(0, 0).masked_fill(excused, 0).amax(0) + 0.1
        tolerance = 2e-4 * scale + 64 * epsilon * want.abs() + 16 * wobble
        close = (got - want).abs() <= tolerance.nan_to_num(posinf=0)
        if not (
            close | (got == want) | (want.isnan() & got.isnan()) | excused | wobble.isinf()
        ).all():
            return name
    return None
