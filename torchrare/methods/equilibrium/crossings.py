"""Two-sided shots from Boltzmann's law, each of which is a sample of the reactive flux.

For any window w > 0 outside the sets,

    flux = E[w(x) 1(the path through x is reactive) / (2 dt Σ w(x_t))],

where the sum is over that path. The window decides only the variance. A path from B to A counts as
its reverse, which the 2 allows for.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrare.engine.process import Process
from torchrare.methods.equilibrium.bias import Bias, BiasEnergy
from torchrare.methods.equilibrium.shots import Landings, Shots
from torchrare.methods.equilibrium.walker import Snapshots
from torchrare.methods.equilibrium.walkers import Walkers
from torchrare.methods.reactive import Observables

# The shares of shots that start on the barrier, in the basins, and anywhere. Those in the basins
# tell which set was last visited. The last bound the weight of a path that avoids the window.
_MIXTURE = (0.75, 0.05, 0.05, 0.15)
_USUAL_FLIGHTS = 16  # The first attempt at a shot lasts this many `Bias.length`.


@dataclass(frozen=True, eq=False)
class Crossings:
    """The outcome of two-sided shots. Tensors have a row for each.

    Attributes:
        states: Where they began, as the problem's states.
        forward, backward: The path from each state, and that from its reverse.
        weights: The Boltzmann mass for which each stands.
        flux: Its share of the flux, which is 0 unless it is reactive.
        bound: The most that this could be, if a half that was cut short had gone on.
        guess: The side of the pass on which it began: -1 for A's, and 1 for B's.
    """

    states: Tensor
    forward: Landings
    backward: Landings
    weights: Tensor
    flux: Tensor
    bound: Tensor
    guess: Tensor

    @property
    def reactive(self) -> Tensor:
        return self.forward.side * self.backward.side < 0

    @property
    def steps(self) -> Tensor:
        return self.forward.steps + self.backward.steps

    @property
    def sides(self) -> Tensor:
        """Where the two halves ended, (n, 2)."""
        return torch.stack([self.forward.side, self.backward.side], 1)

    def ends(self, side: int) -> Tensor:
        """The last state of the half of each reactive path that ended on `side`."""
        rows = self.reactive
        both = torch.stack([self.backward.states[rows], self.forward.states[rows]], 1)
        return both[torch.arange(len(both), device="cpu"), (self.forward.side[rows] == side).long()]


class Gun:
    """Chooses frames of walkers on one axis, and shoots both ways from them.

    The window is exp(2 F) up to the pass, so shots start with a density exp(F). They then gather
    where the most are reactive, and no wider than the barrier is.
    """

    def __init__(self, walkers: Walkers, observables: Observables = None) -> None:
        self.walkers, self.context = walkers, walkers.context
        self._window = BiasEnergy(walkers.periods, self.context.example)
        self.shots = Shots(self.context, self._window_at, observables)

    def aim(self, bias: Bias, frames: Snapshots) -> None:
        """Use `bias` from now on. `frames`, (n,), are typical of the walkers under it."""
        self.bias = bias
        logs = -2 * (bias.table + bias.dips + bias.pass_level).clamp(min=0)
        self._window.load(replace(bias, table=logs))
        self._guess = torch.where(bias.beyond_pass, 1, -1)
        means = self._parts(frames).mean(0)
        shares = means.new_tensor(_MIXTURE) * (means > 0)
        self._mixture = (shares / shares.sum() / means).nan_to_num(0)

    def guess(self, frames: Snapshots) -> Tensor:
        """-1 in A and on its side of the pass, and 1 for B."""
        side = frames["side"].long()
        return torch.where(
            side.abs() == 2, side // 2, self._guess[self.bias.cells(frames["value"])]
        )

    def density(self, frames: Snapshots) -> Tensor:
        """In proportion to the chance of a shot from each frame. Its mean is 1."""
        return self._parts(frames) @ self._mixture

    def choose(self, frames: Snapshots, count: int) -> tuple[Tensor, Tensor]:
        """About `count` of `frames`, (n,), and the chance that each had."""
        chance = (count / len(frames) * self.density(frames)).clamp(max=1)
        offset = torch.rand(1, generator=self.context.generator(), device="cpu").double()
        rows = (torch.cat([offset, chance]).cumsum(0).floor().diff() > 0).nonzero()[:, 0]
        return rows, chance[rows]

    def both_ways(self, frames: Snapshots) -> Tensor:
        """The problem's states at `frames`, and then their reverses."""
        states = self.context.own_states(frames.states)
        reverses = [self.context.dynamics.reverse(part) for part in states.split(4096)]
        return torch.cat([states, *reverses])

    def shoot(self, frames: Snapshots, chance: Tensor, unfinished: float = 0.0) -> Crossings:
        """Fire both ways from each of `frames`, which was chosen with that `chance`."""
        starts = self.both_ways(frames)
        flight = self.bias.length * self.context.pace
        both = self.shots.land(starts, int(_USUAL_FLIGHTS * flight), unfinished)
        return self.crossings(frames, chance, starts, both)

    def crossings(
        self, frames: Snapshots, chance: Tensor, starts: Tensor, both: Landings
    ) -> Crossings:
        """What the paths from `both_ways` say of the flux."""
        count = len(frames)
        forward, backward = (
            Landings(**{name: column[half] for name, column in vars(both).items()})
            for half in (slice(count), slice(count, None))
        )
        weights, window = frames.weights / chance, self._window_of(frames["value"][..., 0])
        visits = window + forward.total + backward.total
        flux = weights * window / (2 * self.context.dynamics.dt * visits)
        product = forward.side * backward.side
        return Crossings(
            starts[:count].cpu(),
            forward,
            backward,
            weights,
            flux * (product < 0),
            flux * (product == 0),
            self.guess(frames),
        )

    def _window_of(self, values: Tensor) -> Tensor:
        window, own = self._window, values.to(self.context.example)
        return window.spline(window.places([own])).double().exp().to(values.device)

    def _window_at(self, before: Tensor, after: Tensor, forces: list[Tensor]) -> Tensor:
        """The window at the end of a step, which is 0 in the sets."""
        dynamics, problem = self.context.dynamics, self.context.problem
        inside = torch.logical_or(*Process(dynamics, problem.in_a, problem.in_b).sets(after))
        at_rest = dynamics.at_positions(dynamics.positions(after))
        return torch.where(inside, 0.0, self._window_of(self.walkers.variables[0](at_rest)))

    def _parts(self, frames: Snapshots) -> Tensor:
        weights, guess = frames.weights, self.guess(frames)
        parts = [weights * self._window_of(frames["value"][..., 0]), weights * (guess < 0)]
        parts += [weights * (guess > 0), torch.ones_like(weights)]
        return torch.stack(parts, -1) * (frames["side"].abs() < 2)[..., None]
