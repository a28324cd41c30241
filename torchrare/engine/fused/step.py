"""Compiles one step of a process, and checks the machine code against eager torch."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrare.compiler import Kernel, Unfusable, compile_graph, trace
from torchrare.engine import noise
from torchrare.engine.probe import PROBE_ROWS, probe_inputs
from torchrare.engine.process import NEVER, TOO_MANY_PAIRS, Process
from torchrare.pairs.lists import overflows

# The kernel's inputs. The first `CARRIED` are overwritten by its first outputs.
INPUTS = ("state", "tally", "clock", "level", "key", "ceiling", "until")
OUTPUTS = ("state", "tally", "clock", "level", "status", "is_maximum")
CARRIED = 4

Transition = Callable[..., tuple[Tensor, ...]]


def compile_step(process: Process, starts: Tensor) -> Kernel:
    """The verified kernel of `process`. Raises `Unfusable`, with the cause, if there is none."""
    noise_shape = process.dynamics.noise_shape_for(tuple(starts.shape[1:]))

    def transition(*inputs: Tensor) -> tuple[Tensor, ...]:
        state, tally, clock, best, key, ceiling, until = inputs
        draws = noise.normal(key, clock, noise_shape, state.dtype)
        state, tally = process.step(state, tally, draws, clock)
        clock = clock + 1
        level, status = process.judge(state, *process.sets(state), clock, ceiling, until)
        for overflow in overflows():
            status = torch.where(overflow, TOO_MANY_PAIRS, status)
        is_maximum = level > best
        return state, tally, clock, torch.where(is_maximum, level, best), status, is_maximum

    inputs = _inputs(process, starts)
    kernel = compile_graph(trace(transition, *(x[:3].clone() for x in inputs)), carry=CARRIED)
    moved = _verify(kernel, transition, inputs)

    # Farther out, other branches of the user's code come into play.
    reach = (moved - starts).nan_to_num(0, 0, 0).abs().amax(0)
    scales = torch.tensor([1.0, 3.0, 10.0, 30.0], dtype=starts.dtype, device="cpu")
    each = len(starts) if len(starts) >= PROBE_ROWS else 1  # Few starts are large ones.
    scales = scales.repeat_interleave(each).view((-1,) + (1,) * (starts.dim() - 1))
    centres = torch.cat([starts[:each]] * 4)
    far = centres + scales * reach * _jitter(centres)
    try:
        _verify(kernel, transition, _inputs(process, far), far=True)
    except Unfusable:
        raise
    except Exception:
        pass  # The user's code need not be defined on states that no path reaches.
    return kernel


def _inputs(process: Process, states: Tensor) -> tuple[Tensor, ...]:
    tally, clock, key = probe_inputs(process, states)
    ceiling = states.new_full(clock.shape, torch.inf)
    return states, tally, clock, -ceiling, key, ceiling, torch.full_like(clock, NEVER)


def _jitter(like: Tensor) -> Tensor:
    key = noise.run_keys(1, range(len(like)), like.device)
    return noise.normal(key, torch.zeros_like(key[:, 0]), tuple(like.shape[1:]), like.dtype)


def _verify(
    kernel: Kernel, transition: Transition, inputs: tuple[Tensor, ...], far: bool = False
) -> Tensor:
    """Raise unless the kernel agrees with eager torch to rounding. Return the next states."""
    state, *rest = inputs
    expected, found = transition(*inputs), kernel(*inputs)
    # A run reports these as the error that they are.
    crowded = found[OUTPUTS.index("status")] == TOO_MANY_PAIRS
    if _disagreement(state, (expected, found, expected), crowded, far):
        # What a few roundings of the input do measures how ill-conditioned each row is.
        nudge = 4 * torch.finfo(state.dtype).eps * state.abs() * _jitter(state)
        try:
            nudged = [transition(state + sign * nudge, *rest) for sign in (1, -1)]
        except Exception:  # Code for a lattice need not be defined between its points.
            nudged = [expected]
        if name := _disagreement(state, (expected, found, *nudged), crowded, far):
            raise Unfusable(
                f"a disagreement between the compiled {name} and eager torch on probe states "
                "(does a function keep state, mix replicas, or compute outside torch?)"
            )
    return expected[0]


def _disagreement(
    state: Tensor, outputs: tuple[tuple[Tensor, ...], ...], crowded: Tensor, far: bool
) -> str | None:
    """The first output in which the kernel is off. `outputs` are eager, compiled, and nudged."""
    rows, epsilon = len(state), torch.finfo(state.dtype).eps
    before = state.double().reshape(rows, -1)
    for name, *columns in zip(OUTPUTS, *outputs, strict=True):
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
        else:
            scale = want.abs().nan_to_num(0, 0).masked_fill(excused, 0).amax(0) + 0.1
        tolerance = 2e-4 * scale + 64 * epsilon * want.abs() + 16 * wobble
        close = (got - want).abs() <= tolerance.nan_to_num(posinf=0)
        if not (
            close | (got == want) | (want.isnan() & got.isnan()) | excused | wobble.isinf()
        ).all():
            return name
    return None
