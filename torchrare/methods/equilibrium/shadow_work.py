"""How far a finite time step takes the true chain's law on the barrier from Boltzmann's.

A step of BAOAB changes the energy by a little more or less than the heat that it exchanged. If a
path that is run backwards from a state does this shadow work W until it has settled in a basin,
the chain reaches that state exp(-W) times as often as Boltzmann's law says. Between a pass and the
bottom of a well, W is up to about (ω dt)² / 12 of the barrier in kT. The biased walkers have no
barrier to climb, so they lack this factor.
"""

import math

import torch
from torch import Tensor

from torchrare.constants import like
from torchrare.dynamics import Underdamped
from torchrare.dynamics.forces import force_at
from torchrare.errors import Caveat
from torchrare.methods.equilibrium.crossings import Crossings
from torchrare.methods.equilibrium.shots import ONLY_A, ONLY_B, Shots
from torchrare.methods.equilibrium.walkers import Context
from torchrare.methods.reactive import PathSum

_LEFT_OVER = 0.2  # Of the correction: the walkers' own shadow work, and the next order in dt.


class Descents:
    """Paths from the barrier to the bottom of a basin, which add up their shadow work.

    It is known only for the step of `Underdamped`, and counts as 0 for any other.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self._shots = Shots(context, _no_window, {"work": PathSum(self._work)})

    def works(self, crossings: Crossings, side: int, count: int, steps: int) -> Tensor:
        """The work, in kT, of `count` paths that leave reactive shots for `side`.

        It is that of the first `steps`, less that of as many more: every anharmonic mode does a
        steady work, wherever the path is. A path that crosses back has the mean of the others.
        """
        dynamics, rows = self.context.dynamics, crossings.reactive.nonzero()[:, 0]
        if type(dynamics).step is not Underdamped.step or not len(rows):
            return torch.zeros(count, dtype=torch.float64, device="cpu")
        generator = self.context.generator()
        rows = rows[torch.multinomial(crossings.flux[rows], count, True, generator=generator)]
        states, turned = crossings.states[rows], crossings.forward.side[rows] != side
        states[turned] = dynamics.reverse(states[turned])
        aim = ONLY_B if side < 0 else ONLY_A
        down = self._shots.fire(states.to(self.context.example), aim, steps)
        after = self._shots.fire(down.states.to(self.context.example), aim, steps)
        works, settled = (down.sums - after.sums)[:, 0, 0], (down.side == 0) & (after.side == 0)
        return torch.where(settled, works, works[settled].mean().nan_to_num(0))

    def _work(self, before: Tensor, after: Tensor) -> Tensor:
        """What the two kicks add to the kinetic energy, and the drift to the potential."""
        dynamics = self.context.dynamics
        assert isinstance(dynamics, Underdamped)
        (q, p), (next_q, next_p) = before.unbind(1), after.unbind(1)
        first, middle, last = (
            force_at(point, dynamics.potential, dynamics.force)
            for point in (q, (q + next_q) / 2, next_q)
        )
        mass = like(dynamics.mass, q) if isinstance(dynamics.mass, Tensor) else dynamics.mass
        half = dynamics.dt / 2
        kicks = first * (p + half / 2 * first) + last * (next_p - half / 2 * last)
        # Simpson's rule needs no potential, and loses no digits to a large one.
        drift = (q - next_q) * (first + 4 * middle + last) / 6
        return dynamics.beta * (half / mass * kicks + drift).reshape(len(q), -1).sum(1)


def factors(works: Tensor, runs: int) -> Tensor:
    """exp(-mean work) for each run, with the scatter of its own share of `works`."""
    mean = works.mean()
    return (-mean).exp() * (1 + mean - works.view(runs, -1).mean(1))


def coarse_step(work: float, rel_error: float) -> list[Caveat]:
    """A warning if what the correction leaves may exceed the error bar."""
    if not _LEFT_OVER * abs(work) > rel_error:
        return []
    text = (
        f"The time step is so long that the time was corrected by {math.expm1(work):+.1%} for "
        f"it, and may still differ from that of the chain by {_LEFT_OVER * abs(work):.1%}, which "
        "is more than its error bar. Lower dt, or use transition_time."
    )
    return [Caveat("coarse-time-step", text)]


def _no_window(states: Tensor) -> Tensor:
    return torch.zeros_like(states.reshape(len(states), -1)[:, 0])
