"""Any Markov chain that the user can write as a function of standard normal noise."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.dynamics.forces import with_autograd
from torchrare.problems import Dynamics


class MarkovChain(Dynamics):
    """X' = step(X, G). For uniform noise, use `torch.special.ndtr(G.double())`.

    Args:
        step: A function of states, (n, *shape), and noise, (n, *noise_shape), that returns the
            next states. If it needs a third argument, that is the (n,) index of the step, from 0.
        noise_shape: The shape of the noise for one state. By default, the shape of a state.
        dt: The time that a step lasts, for durations and transition times.
    """

    def __init__(
        self,
        step: Callable[..., Tensor],
        noise_shape: Sequence[int] | int | None = None,
        *,
        dt: float = 1.0,
    ) -> None:
        check.function("step", step)
        self._step = step
        self._timed = check.required_arguments(step) > 2
        self.dt = check.positive("dt", dt)
        self.noise_shape: tuple[int, ...] | None = None
        if noise_shape is not None:
            sizes = noise_shape if isinstance(noise_shape, Sequence) else [noise_shape]
            self.noise_shape = tuple(check.count("noise_shape", size) for size in sizes)

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        return state_shape if self.noise_shape is None else self.noise_shape

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        return self.step_at(state, noise, state.new_zeros(state.shape[0], dtype=torch.int64))

    def step_at(self, state: Tensor, noise: Tensor, index: Tensor) -> Tensor:
        own = state.clone()  # Users' steps often write into their input.
        moved = with_autograd(self._step, own, noise, *([index] if self._timed else []))
        return check.shaped("step", moved, state.shape, "the next states")
