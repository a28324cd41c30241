"""Steps for walkers and shots, whose rows keep the force from one step to the next."""

import math

import torch
from torch import Tensor

from torchrare.constants import like
from torchrare.dynamics import Reversible, Underdamped
from torchrare.engine import memory
from torchrare.problems import StateFunction

_FEWEST_POSITIONS = 16  # The force on fewer costs about as much as their noise.
_STATES_PER_PLACE = 8  # Their median ignores a collision.


def is_baoab(dynamics: Reversible) -> bool:
    """Whether the step is that of `Underdamped`, on a force that can be called at will."""
    return type(dynamics).step is Underdamped.step and not dynamics.black_box


def stiffness(dynamics: Underdamped, positions: Tensor) -> float:
    """The largest (ω dt)² of a coordinate at typical `positions`, where β E[F²] is m ω²."""
    mass = like(dynamics.mass, positions) if isinstance(dynamics.mass, Tensor) else dynamics.mass
    squares = (_forces(dynamics, positions).square() / mass).mean(0)
    return dynamics.beta * dynamics.dt**2 * float(squares.nan_to_num(math.inf).max())


def stiffness_along(dynamics: Underdamped, variable: StateFunction, states: Tensor) -> float:
    """The largest (ω dt)² of the motion along `variable`, at any place on the way.

    A narrow barrier holds few of the `states`, so a mean over all would hide it.
    """
    with torch.inference_mode(False), torch.enable_grad():
        states = states.clone().requires_grad_()
        values = variable(states)
        slope = torch.autograd.grad(values.sum(), states)[0][:, 0]
    mass = like(dynamics.mass, states) if isinstance(dynamics.mass, Tensor) else dynamics.mass
    size = (dynamics.beta * slope.square() / mass).reshape(len(slope), -1).sum(1).sqrt()
    move = dynamics.dt * slope / mass / size.view(-1, *[1] * (slope.dim() - 1))  # A thermal step.
    behind, ahead = (_forces(dynamics, states.detach()[:, 0] + sign * move) for sign in (-1, 1))
    squares = dynamics.beta / 2 * ((behind - ahead) * move).reshape(len(move), -1).sum(1)
    places = squares.nan_to_num(0)[values.detach().argsort()].split(_STATES_PER_PLACE)
    return max(abs(float(place.median())) for place in places)


def _forces(dynamics: Underdamped, positions: Tensor) -> Tensor:
    parts = positions.split(memory.rows_at_once(positions.shape[1:].numel()))
    return torch.cat([dynamics.force_on(part) for part in parts]).to(positions.dtype)


class ForceKeeper:
    """BAOAB ends with the force that its next step begins with, so keeping it halves the cost.

    Args:
        shape: That of the positions.

    Attributes:
        width: The columns that are kept, which are none for any other dynamics.
    """

    def __init__(self, dynamics: Reversible, shape: tuple[int, ...]) -> None:
        self.dynamics, size = dynamics, math.prod(shape)
        self.width = size if is_baoab(dynamics) and size >= _FEWEST_POSITIONS else 0

    def first(self, states: Tensor) -> Tensor:
        """What is kept for `states`, (n, width)."""
        if not self.width:
            return states.new_zeros(len(states), 0)
        assert isinstance(self.dynamics, Underdamped)
        return _forces(self.dynamics, states[:, 0]).reshape(len(states), self.width)

    def step(self, states: Tensor, kept: Tensor, noise: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The next states, and the columns to keep for them, if any."""
        dynamics, forces = self.dynamics, []
        if not self.width:
            return dynamics.step(states, noise).to(states.dtype), []
        assert isinstance(dynamics, Underdamped)

        def last_force(q: Tensor) -> Tensor:
            forces.append(dynamics.force_on(q))
            return forces[0]

        moved = dynamics.step_between(states, noise, kept.view_as(states[:, 0]), last_force)
        return moved.to(states.dtype), [forces[0].reshape(len(states), self.width).to(states.dtype)]
