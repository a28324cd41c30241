"""How far a finite time step takes the true chain's law on the barrier from Boltzmann's.

A step of BAOAB changes the energy by a little more or less than the heat that it exchanged. If a
path that is run backwards from a state does this shadow work W until it has settled in a basin,
the chain reaches that state exp(-W) times as often as Boltzmann's law says. Between a pass and the
bottom of a well, W is up to about (ω dt)² / 12 of the barrier in kT. The biased walkers have no
barrier to climb, so they lack this factor.

The mean work gives it to first order only. The walkers share what happens to a stiff mode, or at a
cusp, so the size of those terms is measured too, for a warning.
"""

import math

import torch
from torch import Tensor

from torchrare.constants import like
from torchrare.dynamics import Underdamped
from torchrare.engine import memory
from torchrare.errors import Caveat
from torchrare.methods.equilibrium.crossings import Crossings
from torchrare.methods.equilibrium.shots import ONLY_A, ONLY_B, Shots
from torchrare.methods.equilibrium.walkers import WalkerContext

_LEFT_OVER = 0.2  # Of the correction: the walkers' own shadow work, and the next order in dt.
_MOST_PROBED = 512


class Descents:
    """Paths from the barrier to the bottom of a basin, which add up their shadow work.

    It is known only for the step of `Underdamped`, and counts as 0 for any other.
    """

    def __init__(self, context: WalkerContext) -> None:
        self.context = context
        self._shots = Shots(context, self._work, None)

    def works(
        self, crossings: Crossings, side: int, count: int, steps: int
    ) -> tuple[Tensor, float]:
        """The work, in kT, of `count` paths that leave reactive shots for `side`, and its doubt.

        It is that of the first `steps`, less that of as many more: every anharmonic mode does a
        steady work, wherever the path is. Paths that cross back are left out of the mean.
        """
        dynamics, rows = self.context.dynamics, crossings.reactive.nonzero()[:, 0]
        none = torch.zeros(count, dtype=torch.float64, device="cpu")
        if type(dynamics).step is not Underdamped.step or not len(rows):
            return none, 0.0
        generator = self.context.generator()
        rows = rows[torch.multinomial(crossings.flux[rows], count, True, generator=generator)]
        states, turned = crossings.states[rows], crossings.forward.side[rows] != side
        states[turned] = dynamics.reverse(states[turned])
        aim = ONLY_B if side < 0 else ONLY_A
        down = self._shots.fire(states.to(self.context.example), aim, steps)
        after = self._shots.fire(down.states.to(self.context.example), aim, steps)
        if not (settled := (down.side == 0) & (after.side == 0)).any():
            return none, 0.0
        first, second = down.total[settled], after.total[settled]
        mean = (first - second).mean()
        # The mean of the rest scatters as much as its size demands.
        works = none.masked_scatter(settled, (first - second - mean) * (count / len(first))) + mean
        stiffening = self._stiffness(down.states[settled]) - self._stiffness(states[settled])
        spreading = (first - first.mean()) ** 2 - (second - second.mean()) ** 2
        return works, _LEFT_OVER * abs(float(mean)) + _clear(stiffening) + _clear(spreading) / 2

    def _stiffness(self, states: Tensor) -> Tensor:
        """About Σ (ω dt / 2)⁴ over the modes, from the change of the force in one step.

        A quarter of it is how far the law of the momenta is from Maxwell's, in relative entropy.
        Where it changes on the way down, the time has been seen to err by up to 2.6 quarters.
        """
        dynamics, sums = self.context.dynamics, []
        assert isinstance(dynamics, Underdamped)
        for part in states[:_MOST_PROBED].split(memory.rows_at_once(states[0].numel())):
            q, p = part.to(self.context.example).unbind(1)
            mass = like(dynamics.mass, q) if isinstance(dynamics.mass, Tensor) else dynamics.mass
            half = dynamics.dt / 2 * p / mass
            change = dynamics.force_on(q + half) - dynamics.force_on(q - half)
            sums.append((change**2 / mass).reshape(len(q), -1).sum(1).double().cpu())
        return dynamics.beta * (dynamics.dt / 4) ** 2 * torch.cat(sums)

    def _work(self, before: Tensor, after: Tensor, forces: list[Tensor]) -> Tensor:
        """What the two kicks add to the kinetic energy, and the drift to the potential."""
        dynamics = self.context.dynamics
        assert isinstance(dynamics, Underdamped)
        (q, p), (next_q, next_p) = before.unbind(1), after.unbind(1)
        first, last = [kept.view_as(q) for kept in forces] or map(dynamics.force_on, (q, next_q))
        middle = dynamics.force_on((q + next_q) / 2)
        mass = like(dynamics.mass, q) if isinstance(dynamics.mass, Tensor) else dynamics.mass
        half = dynamics.dt / 2
        kicks = first * (p + half / 2 * first) + last * (next_p - half / 2 * last)
        # Simpson's rule needs no potential, and loses no digits to a large one.
        drift = (q - next_q) * (first + 4 * middle + last) / 6
        return dynamics.beta * (half / mass * kicks + drift).reshape(len(q), -1).sum(1).double()


def _clear(terms: Tensor) -> float:
    """The size of a mean, less two standard errors: many idle modes add only noise."""
    noise = float(terms.std()) / math.sqrt(len(terms)) if len(terms) > 1 else math.inf
    return max(0.0, abs(float(terms.mean())) - 2 * noise)


def factors(works: Tensor, runs: int) -> Tensor:
    """exp(-mean work) for each run, with the scatter of its own share of `works`."""
    mean = works.mean()
    return (-mean).exp() * (1 + mean - works.view(runs, -1).mean(1))


def coarse_step(work: float, doubt: float, rel_error: float) -> list[Caveat]:
    """A warning if what the correction leaves may exceed the error bar."""
    if not doubt > rel_error:
        return []
    text = (
        f"The time step is long for this potential. The time was corrected by "
        f"{math.expm1(work):+.1%} for it, and may still differ from that of the chain by "
        f"{doubt:.1%}, which is more than its error bar. Lower dt, or use transition_time."
    )
    return [Caveat("coarse-time-step", text)]
