"""Dynamics whose equilibrium is Boltzmann's law, and whose paths are as likely backwards."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from torchrare.problems import Dynamics, StateFunction


class Reversible(Dynamics):
    """What `free_energy` and `reactive_flux` need of a dynamics.

    A state stacks positions and momenta, with shape (2, *shape). A bias acts by adding to the
    momenta, so a subclass gives only `beta`, `step` and `reverse`.

    Attributes:
        beta: The inverse temperature, in the unit of the energy.
        has_momenta: False if a state is its positions alone. `with_damping` must then add them.
        equilibrium_order: The chain's own equilibrium is Boltzmann's up to dt to this power.
        heat_limit: The most by which a search may multiply the temperature and leave the system
            the same one.
        position_features: What a learned coordinate reads by default; None for all positions.
    """

    beta: float
    has_momenta: bool = True
    equilibrium_order: int = 2
    heat_limit: float = math.inf
    position_features: StateFunction | None = None

    @abstractmethod
    def reverse(self, states: Tensor) -> Tensor:
        """The states from which the chain retraces, in law, the paths that led to `states`."""

    def positions(self, states: Tensor) -> Tensor:
        """The positions in `states`, (n, *shape)."""
        return states[:, 0] if self.has_momenta else states

    def at_positions(self, positions: Tensor) -> Tensor:
        """States with these positions and no momentum."""
        if not self.has_momenta:
            return positions
        return torch.stack([positions, torch.zeros_like(positions)], 1)

    def with_damping(self, damping: float) -> "Reversible":
        """A dynamics with momenta and the same equilibrium, whose friction × dt is `damping`.

        Only equilibrium is sampled with it. By default the friction stays as it is.
        """
        return self

    def check_equilibrium(self, states: Tensor) -> None:
        """Raise if something near `states` rules out a Boltzmann law."""
