"""Lets a replica carry a few numbers of its own, as further columns of its flattened state."""

import math

import torch
from torch import Tensor

from torchrare.engine.process import Process
from torchrare.problems import Dynamics, Transition


class Augmented(Dynamics):
    """The base of dynamics on packed states: one of `problem`, flattened, and then some columns."""

    def __init__(self, problem: Transition, shape: tuple[int, ...]) -> None:
        self.problem, self.shape, self.width = problem, shape, math.prod(shape)
        self.dt, self.black_box = problem.dynamics.dt, problem.dynamics.black_box
        self.black_box_rows = problem.dynamics.black_box_rows
        self.sets = Process(problem.dynamics, problem.in_a, problem.in_b).sets

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.problem.dynamics.noise_shape_for(self.shape)

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        return self.step_at(state, noise, state.new_zeros(len(state), dtype=torch.int64))

    def states(self, packed: Tensor) -> Tensor:
        """The problem's own states."""
        return packed[:, : self.width].reshape(len(packed), *self.shape)

    def columns(self, packed: Tensor) -> tuple[Tensor, ...]:
        """The further columns."""
        return packed[:, self.width :].unbind(1)

    def pack(self, states: Tensor, *columns: Tensor) -> Tensor:
        """Put states and columns together."""
        further = torch.stack([column.to(states.dtype) for column in columns], 1)
        return torch.cat([states.reshape(len(states), self.width), further], 1)

    def moved(self, states: Tensor, noise: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """The next states, and whether they are finite. One that is not stays where it was."""
        moved = self.problem.dynamics.step_at(states, noise, index).to(states.dtype)
        finite = (moved.reshape(len(moved), -1).abs() < math.inf).all(1)
        return torch.where(finite.view(-1, *[1] * len(self.shape)), moved, states), finite

    def in_a(self, packed: Tensor) -> Tensor:
        """Whether each state is in A, and not in B as well."""
        in_a, in_b = self.sets(self.states(packed))
        return in_a & ~in_b

    def in_b(self, packed: Tensor) -> Tensor:
        """Whether each state is in B."""
        return self.problem.in_b(self.states(packed))
