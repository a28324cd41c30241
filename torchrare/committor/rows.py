"""Lets a replica carry a few numbers of its own, as further columns of its flattened state."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrare.engine.process import Process
from torchrare.problems import Dynamics, Transition


@dataclass(frozen=True)
class Points:
    """States, (n, *shape), and the int64 index of the step at each, (n,)."""

    states: Tensor
    index: Tensor

    @staticmethod
    def at_start(states: Tensor) -> "Points":
        """`states`, all at step 0."""
        return Points(states, states.new_zeros(len(states), dtype=torch.int64))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Tensor | slice) -> "Points":
        return Points(self.states[rows], self.index[rows])

    def __add__(self, other: "Points") -> "Points":
        return Points(torch.cat([self.states, other.states]), torch.cat([self.index, other.index]))

    def to(self, device: torch.device) -> "Points":
        """The same points on `device`."""
        return Points(self.states.to(device), self.index.to(device))


class Widened(Dynamics):
    """The base of dynamics on rows: a state of `problem`, flattened, and then some columns."""

    def __init__(self, problem: Transition, shape: tuple[int, ...]) -> None:
        self.problem, self.shape, self.width = problem, shape, math.prod(shape)
        self.dt, self.black_box = problem.dynamics.dt, problem.dynamics.black_box
        self.sets = Process(problem.dynamics, problem.in_a, problem.in_b).sets

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.problem.dynamics.noise_shape_for(self.shape)

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        return self.step_at(state, noise, state.new_zeros(len(state), dtype=torch.int64))

    def states(self, rows: Tensor) -> Tensor:
        """The problem's own states."""
        return rows[:, : self.width].reshape(len(rows), *self.shape)

    def columns(self, rows: Tensor) -> tuple[Tensor, ...]:
        """The further columns."""
        return rows[:, self.width :].unbind(1)

    def rows(self, states: Tensor, *columns: Tensor) -> Tensor:
        """Put states and columns together."""
        further = torch.stack([column.to(states.dtype) for column in columns], 1)
        return torch.cat([states.reshape(len(states), self.width), further], 1)

    def moved(self, states: Tensor, noise: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """The next states, and whether they are finite. One that is not stays where it was."""
        moved = self.problem.dynamics.step_at(states, noise, index).to(states.dtype)
        finite = (moved.reshape(len(moved), -1).abs() < math.inf).all(1)
        return torch.where(finite.view(-1, *[1] * len(self.shape)), moved, states), finite

    def in_a(self, rows: Tensor) -> Tensor:
        """Whether each row is in A, and not in B as well."""
        in_a, in_b = self.sets(self.states(rows))
        return in_a & ~in_b

    def in_b(self, rows: Tensor) -> Tensor:
        """Whether each row is in B."""
        return self.problem.in_b(self.states(rows))
