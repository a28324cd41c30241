"""One step of a walker that feels a bias, and the readings that it leaves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.dynamics import Reversible
from torchrare.methods.equilibrium.axes import wrapped
from torchrare.methods.equilibrium.bias import BiasEnergy
from torchrare.methods.equilibrium.stepper import ForceKeeper
from torchrare.problems import Dynamics, StateFunction, Transition
from torchrare.storage.codec import stored_as

# What a walker carries beside its state. The first three are set from outside, like its centre.
_SINGLE: tuple[str, ...] = ("spring", "heat", "strength", "bias", "wall", "work")
_SINGLE += ("side", "crossings", "leaps", "fault")
_PER_AXIS = ("centre", "value", "slope", "move", "jump", "lowest", "highest")
_WALL_STIFFNESS = 0.25  # In kT for each squared cell: soft enough for the longest time steps.


@stored_as("equilibrium.Sample")
@dataclass(frozen=True, eq=False)
class Snapshots:
    """States of walkers, (..., 2, *shape), and their readings, (..., columns).

    `sample[name]` is a view of one reading, and any other index picks states.

    | reading | meaning |
    |---|---|
    | value, move, jump | each variable, and its last and its largest change in one step |
    | lowest, highest | each variable's range so far |
    | centre, spring | the window: a place on each axis, and a stiffness in kT per squared cell |
    | heat, strength | factors on the temperature and on the bias |
    | bias, wall, slope | in kT: the bias, the walls' energy, and the whole slope on each axis |
    | work | the energy, in kT, that the time step has let the bias create |
    | side | -2 in A and 2 in B; elsewhere -1 or 1, by the set last visited, and 0 before any |
    | crossings, leaps | passages from one set to the other, and those made in a single step |
    | fault | 1 once the state would have ceased to be finite |
    """

    states: Tensor
    readings: Tensor

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return Snapshots(self.states[index], self.readings[index])
        if index in _SINGLE:
            return self.readings[..., _SINGLE.index(index)]
        by_axis = self.readings[..., len(_SINGLE) :].unflatten(-1, (len(_PER_AXIS), -1))
        return by_axis[..., _PER_AXIS.index(index), :]

    def __len__(self) -> int:
        return len(self.readings)

    def __add__(self, other: "Snapshots") -> "Snapshots":
        states = torch.cat([self.states, other.states])
        return Snapshots(states, torch.cat([self.readings, other.readings]))

    def flat(self) -> "Snapshots":
        """The frames of all walkers, one after another."""
        return Snapshots(self.states.flatten(0, 1), self.readings.flatten(0, 1))

    def cpu(self) -> "Snapshots":
        """The same on the CPU."""
        return Snapshots(self.states.cpu(), self.readings.cpu())

    @property
    def weights(self) -> Tensor:
        """What takes a frame from the biased law to Boltzmann's, in float64."""
        return self["bias"].double().exp()


class BiasedWalker(Dynamics):
    """Steps rows of the bias's force, the kept force, a state, and the readings of `Snapshots`.

    Half a kick of the bias on either side of the plain step makes a scheme of the same order, whose
    states are those of the plain dynamics.
    """

    def __init__(
        self,
        problem: Transition,
        inertial: Reversible,
        variables: Sequence[StateFunction],
        energy: BiasEnergy,
        shape: tuple[int, ...],
    ) -> None:
        assert isinstance(problem.dynamics, Reversible)
        self.problem, self.true = problem, problem.dynamics
        self.black_box = self.true.black_box
        self.inertial = inertial
        self.variables, self.energy = variables, energy
        self.shape, self.size = shape, math.prod(shape)  # Of the positions.
        self.keeper = ForceKeeper(self.inertial, shape)
        self.begins = self.size + self.keeper.width  # The first column of the state.

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.inertial.noise_shape_for((2, *self.shape))

    def rows(self, states: Tensor, **settings: Tensor | float) -> Tensor:
        """Rows of walkers that start from `states`, with some readings set."""
        columns = len(_SINGLE) + len(_PER_AXIS) * len(self.variables)
        rows = states.new_zeros(len(states), self.begins + 2 * self.size + columns)
        rows[:, self.size : self.begins] = self.keeper.first(states)
        sample = self.sample(rows)
        sample.states.copy_(states)
        for name, value in ({"heat": 1.0, "strength": 1.0} | settings).items():
            sample[name][:] = value
        values = torch.stack(self._values(states[:, 0]), 1)
        for name in ("value", "lowest", "highest"):
            sample[name][:] = values
        return rows

    def sample(self, rows: Tensor) -> Snapshots:
        """A view of `rows`, (..., width)."""
        ends = self.begins + 2 * self.size
        return Snapshots(
            rows[..., self.begins : ends].unflatten(-1, (2, *self.shape)), rows[..., ends:]
        )

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        old, half = self.sample(state), self.inertial.dt / 2
        before, p = old.states.unbind(1)
        last_force = state[:, : self.size].view_as(p)
        p = p + half * last_force
        louder = noise * old["heat"].sqrt().view(-1, *[1] * (noise.dim() - 1))
        kicked = torch.stack([before, p], 1)
        plain, kept = self.keeper.step(kicked, state[:, self.size : self.begins], louder)
        q, p = plain.unbind(1)
        force, new = self._bias_force(q, old)
        moved = torch.stack([q, p + half * force], 1)

        new |= self._passages(moved if self.true.has_momenta else q, old)
        given = ((last_force + force) * (q - before)).reshape(len(q), -1).sum(1)
        gained = new["bias"] + new["wall"] - old["bias"] - old["wall"]
        new["work"] = old["work"] + (gained + self.true.beta / 2 * given)
        changes = (new["value"] - old["value"]).unbind(1)
        pairs = zip(changes, self.energy.periods, strict=True)
        new["move"] = torch.stack([wrapped(*pair).abs() for pair in pairs], 1)
        new["jump"] = torch.maximum(old["jump"], new["move"])
        new["lowest"] = torch.minimum(old["lowest"], new["value"])
        new["highest"] = torch.maximum(old["highest"], new["value"])
        readings = [new.get(name, old[name]).reshape(len(q), -1) for name in _SINGLE + _PER_AXIS]
        rows = torch.cat(
            [force.reshape(len(q), -1), *kept, moved.reshape(len(q), -1), *readings], 1
        )

        # A hot or hard-pushed walker may blow up, which must not end the job.
        finite = (rows.abs() < math.inf).all(1, keepdim=True)
        column = torch.arange(state.shape[1], device=state.device)
        is_fault = column == self.begins + 2 * self.size + _SINGLE.index("fault")
        return torch.where(finite, rows, torch.where(is_fault, 1.0, state))

    def _values(self, q: Tensor) -> list[Tensor]:
        states = self.true.at_positions(q)
        return [check.per_state("The variable", f(states), q).to(q.dtype) for f in self.variables]

    def _bias_force(self, q: Tensor, old: Snapshots) -> tuple[Tensor, dict[str, Tensor]]:
        with torch.inference_mode(False), torch.enable_grad():
            positions = q.detach().clone().requires_grad_()
            values = [value + 0 for value in self._values(positions)]  # Each has its own slope.
            places = self.energy.places(values)
            bias = old["strength"] * self.energy.spline(places)
            wall = _WALL_STIFFNESS / 2 * self.energy.beyond_walls(places)
            window = self.energy.squared_distance(places, old["centre"].unbind(1))
            total = bias + wall + old["spring"] / 2 * window
            gradient, *slopes = torch.autograd.grad(total.sum(), [positions, *values])
        readings = {"bias": bias, "wall": wall}
        readings |= {"value": torch.stack(values, 1), "slope": torch.stack(slopes, 1)}
        return gradient / -self.true.beta, {name: x.detach() for name, x in readings.items()}

    def _passages(self, states: Tensor, old: Snapshots) -> dict[str, Tensor]:
        assert self.problem.in_a is not None
        in_a, in_b = self.problem.in_a(states), self.problem.in_b(states)
        side = torch.where(in_b, 2.0, torch.where(in_a, -2.0, old["side"].clamp(-1, 1)))
        return {
            "side": side,
            "crossings": old["crossings"] + (side * old["side"] < 0),
            "leaps": old["leaps"] + ((side * old["side"] == -4) | (in_a & in_b)),
        }
