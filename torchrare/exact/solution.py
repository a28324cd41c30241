"""The quantities that the exact solver gives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.exact.chain import FREE, IN_A, IN_B, Array, Chain
from torchrare.exact.finite import FiniteChain
from torchrare.exact.search import discretise
from torchrare.problems import StateFunction, Transition

_MAX_DURATION_STEPS = 10**6


def solve(
    problem: Transition,
    *,
    coordinates: Sequence[int] | None = None,
    box: Any = None,
    resolution: float = 1.0,
) -> "Solution":
    """Solve the integral equations of a chain in one or two dimensions, by quadrature.

    The answers are those of the discrete chain itself, so a sampling method must agree with them
    at any dt. The step must be Gaussian, X' = m(X) + S(X) G with smooth m and S, or have one noise
    for two coordinates, as `Underdamped` has on a line. A and B may have any shape.

    Args:
        problem: A transition from one state, with or without a horizon.
        coordinates: For a larger state, the indices in the flattened state of one or two
            coordinates that evolve on their own and decide A and B.
        box: A (low, high) for each coordinate. Steps out of it are drawn again. By default, a
            region that a path leaves with a chance below 1e-5 of that of the rarer of A and B.
        resolution: Multiplies the number of nodes along each axis. To check an answer, solve
            again with 1.3.
    """
    chain = Chain(problem, coordinates)
    return Solution(chain, _checked_box(box, chain), check.positive("resolution", resolution))


class Solution:
    """What `solve` returns. Each quantity is computed when it is first asked for.

    Functions of states take (n, *shape) and return float64, (n,), on the device of the states.
    Beyond the region that was solved they warn, and take the value at its edge. Times are steps
    times dt. With a horizon, q is the chance of a hit with the whole horizon still to run.
    """

    def __init__(self, chain: Chain, box: Array | None, resolution: float) -> None:
        self._chain, self._box, self._resolution = chain, box, resolution
        self._start_label = int(chain.labels(chain.origin[None])[0])

    @property
    def probability(self) -> float:
        """The probability of B before A (and within the horizon), from the start."""
        if self._start_label != FREE:
            return float(self._start_label == IN_B)
        return min(self._finite.probability, 1.0)

    def committor(self, states: Any) -> Tensor:
        """q, the probability of B before A: 0 on A and 1 on B."""
        return self.log_q(states).exp()

    def log_q(self, states: Any) -> Tensor:
        """log q, accurate however small q is."""
        return self._log_outcomes(states)[:, 0]

    def log_1mq(self, states: Any) -> Tensor:
        """log(1 - q), accurate however close q is to 1."""
        return self._log_outcomes(states)[:, 1]

    @property
    def reactive_duration(self) -> float:
        """The mean time from the start to B of the paths that hit."""
        if self._start_label == IN_B:
            return 0.0
        return self._reactive.reactive_steps * self._chain.dynamics.dt

    def duration_distribution(self) -> tuple[Tensor, Tensor]:
        """The times dt, 2 dt, ..., and the share of reactive paths that last each, to 1 - 1e-6."""
        finite, shares, total = self._reactive, [], 0.0
        if finite.reactive_steps > _MAX_DURATION_STEPS:
            raise TorchrareError(
                f"Reactive paths last {finite.reactive_steps:.2g} steps on average, too many to "
                "list. Use reactive_duration, or a larger dt."
            )
        for hit in finite.hits():
            shares.append(hit / finite.probability)
            total += shares[-1]
            if total >= 1 - 1e-6 or len(shares) > 100 * finite.reactive_steps + 10**4:
                break
        times = self._chain.dynamics.dt * np.arange(1.0, len(shares) + 1)
        return torch.from_numpy(times), torch.from_numpy(np.array(shares))

    def reactive_states(self) -> tuple[Tensor, Tensor]:
        """States, (n, *shape), and the share of their time that reactive paths spend near each."""
        finite = self._stationary("reactive_states")
        weights = finite.visits * finite.outcomes[:, 0]
        kept = (weights > 0) & (self._chain.labels(finite.mesh.nodes) == FREE)
        shares = torch.from_numpy(weights[kept] / weights[kept].sum())
        return self._chain.states(finite.mesh.nodes[kept]), shares

    def channel_share(self, section: StateFunction, channel: StateFunction) -> float:
        """The share of the net reactive flux across section(x) = 0 that crosses within `channel`.

        The surface must separate the start from B, several steps away from both. The share is
        good to about 0.01, since it counts whole transitions between nodes.
        """
        check.function("section", section)
        check.function("channel", channel)
        finite = self._stationary("channel_share")
        nodes, moves = finite.mesh.nodes, finite.step.transitions.tocoo()
        states = self._chain.states(nodes)
        height = check.per_state("section", section(states), states).detach().numpy()
        crossing = (height[moves.row] > 0) != (height[moves.col] > 0)
        source, target = moves.row[crossing], moves.col[crossing]
        flux = finite.visits[source] * moves.data[crossing] * finite.outcomes[target, 0]
        flux *= np.sign(height[target] - height[source]) / finite.probability
        if abs(abs(flux.sum()) - 1) > 0.01:
            raise TorchrareError(
                f"The net reactive flux across section(x) = 0 is {abs(flux.sum()):.3g} of the "
                "whole. Choose a surface between the start and B, several steps away from both."
            )
        fraction = (height[source] / (height[source] - height[target]))[:, None]
        places = self._chain.states(nodes[source] + fraction * (nodes[target] - nodes[source]))
        within = check.membership("channel", channel(places), places).numpy()
        return float(flux[within].sum() / flux.sum())

    @property
    def passage_time(self) -> float:
        """The mean time from the start to B, with no stop at A and no horizon."""
        return float(self.passage_times(self._chain.start[None]))

    def passage_times(self, states: Any) -> Tensor:
        """As `passage_time`, from each of `states`."""
        points = self._chain.points(states)
        steps = np.zeros(len(points))
        if len(points) and (running := self._chain.labels(points) != IN_B).any():
            finite, remaining = self._passage
            zero = np.zeros(1)
            steps[running] = 1 + finite.expect(points[running], remaining, zero, zero)[:, 0]
        return _beside(states, steps * self._chain.dynamics.dt)

    @cached_property
    def _finite(self) -> FiniteChain:
        return discretise(self._chain, self._box, self._resolution)

    @cached_property
    def _passage(self) -> tuple[FiniteChain, Array]:
        finite = discretise(self._chain.without_a(), self._box, self._resolution)
        return finite, finite.elimination.backward(np.ones((len(finite.mesh.nodes), 1)))

    @property
    def _reactive(self) -> FiniteChain:
        if self._start_label != FREE:
            raise TorchrareError(
                "The start is in A or B, so there is no reactive path. Start outside both."
            )
        return self._finite

    def _stationary(self, name: str) -> FiniteChain:
        if self._chain.horizon is not None:
            raise TorchrareError(f"{name} is not available with a horizon. Solve without one.")
        return self._reactive

    def _log_outcomes(self, states: Any) -> Tensor:
        """log q and log(1 - q), (n, 2). Each has its own equation, which is exact when small."""
        points = self._chain.points(states)
        labels = self._chain.labels(points) if len(points) else np.empty(0)
        logs = np.where(np.stack([labels == IN_A, labels == IN_B], 1), -np.inf, 0.0)
        if (free := labels == FREE).any():
            on_b, on_a = np.eye(2)
            chances = self._finite.expect(points[free], self._finite.outcomes, on_a, on_b)
            chances = chances.clip(1e-300, 1 - 1e-16)
            logs[free] = np.where(chances < 0.5, np.log(chances), np.log1p(-chances[:, ::-1]))
        return _beside(states, logs)


def _beside(states: Any, values: Array) -> Tensor:
    return torch.from_numpy(values).to(states.device if isinstance(states, Tensor) else "cpu")


def _checked_box(box: Any, chain: Chain) -> Array | None:
    if box is None:
        return None
    sides = check.numbers_tensor("box", box).to("cpu", torch.float64).numpy()
    if sides.size == 2 * chain.dimension:
        low, high = sides.reshape(-1, 2).T
        if ((low <= chain.origin) & (chain.origin <= high) & (low < high)).all():
            return sides.reshape(-1, 2)
    raise TorchrareError(
        f"box must give a (low, high) for each of the {chain.dimension} coordinates, and hold the "
        f"start, {chain.origin.tolist()}, but it is {box!r}."
    )
