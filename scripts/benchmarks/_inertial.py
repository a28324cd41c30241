"""Small problems with inertia, for the benchmarks and validations of rates."""

from torch import Tensor

import torchrare as tr

# Quadrature and shots in both directions of time give 3.897e6 ± 0.2% between arrivals at
# equilibrium. Of those, 1.8% bounce straight back, unlike a start at rest.
PYRETIS_TIME = 3.897e6 / (1 - 0.0181)


def position(states: Tensor) -> Tensor:
    return states[:, 0, 0]


def pyretis_well(temperature: float = 0.07) -> tr.Transition:
    """The well of the PyRETIS tutorial."""
    dynamics = tr.Underdamped(
        lambda q: (q**4 - 2 * q**2).sum(1), 1 / temperature, 0.025, friction=0.3
    )
    in_a, in_b = (lambda x: position(x) < -0.9), (lambda x: position(x) > 1)
    return tr.Transition(dynamics, [[-1.0], [0.0]], in_a, in_b)


def three_hole(friction: float, beta: float = 6.67, radius: float = 0.05) -> tr.Transition:
    dynamics = tr.Underdamped(tr.systems.three_hole().view.landscape, beta, 0.05, friction=friction)
    discs = [tr.ball([x, 0.0], radius, of=lambda states: states[:, 0]) for x in (-1.0, 1.0)]
    return tr.Transition(dynamics, [[-0.9, 0.0], [0.0, 0.0]], *discs)
