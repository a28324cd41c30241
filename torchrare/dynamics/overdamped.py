"""Overdamped Langevin dynamics by the Euler-Maruyama scheme."""

import math
from dataclasses import KW_ONLY, dataclass, field

from torch import Tensor

from torchrare import checks as check
from torchrare.dynamics.forces import check_conservative, check_potential, force_at
from torchrare.dynamics.reversible import Reversible
from torchrare.dynamics.underdamped import Underdamped
from torchrare.problems import StateFunction


@dataclass(frozen=True, eq=False)
class Overdamped(Reversible):
    """X' = X - grad V(X) dt + sqrt(2 dt / beta) G. Weak order 1.

    Args:
        potential: V, a function or `nn.Module` from (n, *shape) to (n,).
        beta: The inverse temperature.
        dt: The time step.
        force: -grad V, from (n, *shape) to (n, *shape). By default it comes from autograd.
    """

    potential: StateFunction | None
    beta: float
    dt: float = field()  # Required, although the base class has a default.
    _: KW_ONLY
    force: StateFunction | None = None

    has_momenta = False
    equilibrium_order = 1

    def __post_init__(self) -> None:
        check_potential(self.potential, self.force)
        for name in ("beta", "dt"):
            object.__setattr__(self, name, check.positive(name, getattr(self, name)))

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        force = force_at(state, self.potential, self.force)
        return state + self.dt * force + math.sqrt(2 * self.dt / self.beta) * noise

    def plotted_energy(self) -> StateFunction | None:
        return self.potential

    def reverse(self, states: Tensor) -> Tensor:
        return states

    def check_equilibrium(self, states: Tensor) -> None:
        check_conservative(self.force, states)

    def with_damping(self, damping: float) -> Reversible:
        # With unit mass, BAOAB is stable wherever this scheme is, up to twice this step.
        dt = math.sqrt(self.dt / 2)
        return Underdamped(self.potential, self.beta, dt, damping / dt, force=self.force)
