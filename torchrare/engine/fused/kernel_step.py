"""One step of a process, as the function of tensors that becomes a kernel."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrare.dynamics.underdamped import Underdamped
from torchrare.engine import noise
from torchrare.engine.process import HIT, MISSED, PAUSED, RUNNING, TOO_LONG, TOO_MANY_PAIRS, Process
from torchrare.pairs.lists import overflows
from torchrare.problems import Dynamics

_CARRIED = ("state", "tally", "clock", "level")
_WIDTH_TO_KEEP_FORCE = 32  # The force on a smaller state costs about as much as its noise.


@dataclass(frozen=True)
class KernelStep:
    """
    Attributes:
        keeps_force: BAOAB ends with the force that the next step begins with, so a lane keeps it.
            A lane that `is_new` has none yet: it stands still for one call, which computes it.
            The same instructions thus give every force, wherever a run is interrupted.
        defers_xi: The step leaves ξ out, and says where it `is_due`. `read_xi` then completes it.
    """

    process: Process
    keeps_force: bool = False
    defers_xi: bool = False

    @staticmethod
    def fastest(process: Process, states: Tensor) -> "KernelStep":
        step, step_at = process.dynamics.step, process.dynamics.step_at
        own = [getattr(method, "__func__", None) for method in (step, step_at)]
        is_baoab = own == [Underdamped.step, Dynamics.step_at] and process.move is None
        return KernelStep(process, is_baoab and states[0].numel() >= _WIDTH_TO_KEEP_FORCE)

    @property
    def carried(self) -> tuple[str, ...]:
        """The first inputs, which the first outputs overwrite."""
        return (*_CARRIED, "force", "is_new") if self.keeps_force else _CARRIED

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.carried, "key", "ceiling", "until")

    @property
    def outputs(self) -> tuple[str, ...]:
        return (*self.carried, "status", "is_maximum", *["is_due"] * self.defers_xi)

    @property
    def ports(self) -> tuple[str, ...]:
        """The inputs and then the other outputs, as they lie in a frame."""
        return (*self.inputs, *self.outputs[len(self.carried) :])

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs = self._with_force(*inputs) if self.keeps_force else self._step(*inputs)
        *carried, status, is_maximum = outputs
        outputs = (*carried, _with_overflows(status), is_maximum)
        if not self.defers_xi:
            return outputs
        before, clock = inputs[2], carried[2]
        return *outputs, (clock % self.process.xi_period == 0) & (clock != before)

    def read_xi(self, *ports: Tensor) -> tuple[Tensor, ...]:
        """The `ports` after a step that defers ξ, as they would be had it not."""
        now = dict(zip(self.ports, ports, strict=True))
        state, clock, best, was = (now[name] for name in ("state", "clock", "level", "status"))
        xi, limits = self.process.importance(state, clock), (now["ceiling"], now["until"])
        level, status = self.process.judge(state, was == MISSED, was == HIT, xi, clock, *limits)
        is_read = now["is_due"] & ((was == RUNNING) | (was == PAUSED) | (was == TOO_LONG))
        rises = is_read & (level > best)
        now["level"], now["is_maximum"] = level.where(rises, best), now["is_maximum"] | rises
        now["status"] = _with_overflows(status).where(is_read, was)
        return tuple(now.values())

    def _with_force(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        *before, force, is_new, key, ceiling, until = inputs
        dynamics, forces = self.process.dynamics, []
        assert isinstance(dynamics, Underdamped)

        def unless_new(old: Tensor, moved: Tensor) -> Tensor:
            return torch.where(is_new.reshape(-1, *[1] * (moved.dim() - 1)), old, moved)

        def last_force(q: Tensor) -> Tensor:
            forces.append(dynamics.force_on(unless_new(before[0][:, 0], q)))
            return forces[0]

        def move(state: Tensor, tally: Tensor, draws: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
            return unless_new(state, dynamics.step_between(state, draws, force, last_force)), tally

        moving = replace(self, process=replace(self.process, move=move))
        state, tally, *rest = moving._step(*before, key, ceiling, until)
        still = (*before[2:], torch.full_like(rest[2], RUNNING), torch.zeros_like(is_new))
        clock, level, status, is_maximum = map(unless_new, still, rest)
        kept = forces[0].to(state.dtype), torch.zeros_like(is_new)
        return state, tally, clock, level, *kept, status, is_maximum

    def _step(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        process, (state, tally, clock, best, key, *limits) = self.process, inputs
        shape = process.dynamics.noise_shape_for(tuple(state.shape[1:]))
        draws = noise.normal(key, clock, shape, state.dtype)
        state, tally = process.step(state, tally, draws, clock)
        clock = clock + 1
        in_a, in_b = process.sets(state)
        xi = torch.full_like(best, -math.inf) if self.defers_xi else process.reading(state, clock)
        level, status = process.judge(state, in_a, in_b, xi, clock, *limits)
        is_maximum = level > best
        return state, tally, clock, torch.where(is_maximum, level, best), status, is_maximum


def _with_overflows(status: Tensor) -> Tensor:
    for overflow in overflows(status):
        status = torch.where(overflow, TOO_MANY_PAIRS, status)
    return status
