"""What is asked: a dynamics, where it starts, and the event whose probability is wanted."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchrare import checks as check
from torchrare.errors import TorchrareError

StateFunction = Callable[[Tensor], Tensor]


class _Default:
    """Unlike an attribute of the class, it hides no submodule and is no default of a dataclass."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            raise AttributeError(self.name)
        try:
            return instance.__getattr__(self.name)
        except AttributeError:
            return self.value


_unless_declared: Callable[[Any], Any] = _Default


class Dynamics(ABC):
    """A Markov chain written as a pure function of a batch of states and standard normal noise.

    Attributes:
        dt: The time that one step lasts.
        black_box: True when a step is costly and is not torch code. It is then never traced,
            differentiated, or applied to a replica that has stopped.
        black_box_rows: The most replicas that a black box is given at once, between which a job
            can stop.
        time_unit: The unit of `dt`, such as "ps", and so of durations and transition times.
        features: What a learned committor reads by default, (n, f); None for the whole state.
        at_rest: A set of low energy, which `transition_time` uses as the core of A.
        read_frames: Gives the frames in a trajectory file, if such files exist for these states.
        inertia_time: For how long momenta are remembered, 1 / friction; 0 if there are none.
    """

    dt: float = 1.0
    black_box: bool = False
    black_box_rows: int = 16
    read_frames: Callable[[Any], Tensor] | None = None
    inertia_time: float = 0.0
    time_unit: str = _unless_declared("")
    features: StateFunction | None = _unless_declared(None)
    at_rest: StateFunction | None = _unless_declared(None)

    @abstractmethod
    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        """Return the next states, (n, *shape), leaving `state` unchanged."""

    def step_at(self, state: Tensor, noise: Tensor, index: Tensor) -> Tensor:
        """As `step`, given the (n,) int64 number of steps taken so far. For time dependence."""
        return self.step(state, noise)

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the noise that one state consumes in one step."""
        return state_shape

    def reversible_form(self) -> "Dynamics":
        """What the equilibrium route steps: the same process and states, perhaps in finer steps."""
        return self

    def plotted_energy(self) -> StateFunction | None:
        """The energy of a state's positions, if a plot may evaluate it all over a grid."""
        return None

    def distance_from_rest(self, typical: Tensor) -> StateFunction | None:
        """How far a state is from rest, in the basin that the `typical` states come from.

        `transition_time` makes a core of it if there is an `inertia_time` but no `at_rest`. A
        state then stacks q and p. None says that momenta do not matter in this basin.
        """
        return None


@dataclass(frozen=True, eq=False)
class Transition:
    """The event that the chain enters B before A.

    The start is the state at time 0 and is tested like any other: a start in A is a miss, and a
    start in B is a hit.

    Args:
        dynamics: The chain.
        start: One state, or a sampler of states. A floating tensor sets the dtype; lists and
            arrays take torch's default. A sampler is a `torch.distributions` or `scipy.stats`
            law, or a function `sampler(n)` or `sampler(n, generator)` that returns (n, *shape).
        in_a, in_b: Functions from states, (n, *shape), to booleans, (n,).
        horizon: If given, B must also be entered within this many steps, and `in_a` may be None.
    """

    dynamics: Dynamics
    start: Any
    in_a: StateFunction | None = None
    in_b: StateFunction = None  # type: ignore[assignment]  # Required; checked below.
    _: KW_ONLY
    horizon: int | None = None

    def __post_init__(self) -> None:
        _normalise(self)
        check.function("in_b", self.in_b)
        if self.horizon is not None:
            object.__setattr__(self, "horizon", check.step_count("horizon", self.horizon))
        if self.in_a is not None or self.horizon is None:
            check.function("in_a", self.in_a)


@dataclass(frozen=True, eq=False)
class FinalTime:
    """The event score(X_M) >= above, after M = `steps` steps.

    Args:
        dynamics: The chain.
        start: One state or a sampler, as for `Transition`.
        steps: The number of steps.
        score: A function from states, (n, *shape), to numbers, (n,).
        above: The threshold.
    """

    dynamics: Dynamics
    start: Any
    steps: int
    score: StateFunction
    above: float

    def __post_init__(self) -> None:
        _normalise(self)
        check.function("score", self.score)
        object.__setattr__(self, "steps", check.step_count("steps", self.steps))
        object.__setattr__(self, "above", check.real("above", self.above))


def dynamics_of(problem: object) -> Dynamics | None:
    """The dynamics of a problem, or None for a static one."""
    return problem.dynamics if isinstance(problem, Transition | FinalTime) else None


def is_random_variable(law: object) -> bool:
    """Whether `law` is of SciPy's newer kind, such as `stats.Normal()`."""
    return hasattr(law, "sample") and hasattr(law, "iccdf") and not isinstance(law, type)


def as_states(name: str, value: Any) -> Tensor:
    """Convert a user's state or states to float32 or float64, by the rule in `Transition`."""
    states = check.numbers_tensor(name, value)
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        return states.to(torch.get_default_dtype())
    if states.dtype not in (torch.float32, torch.float64):
        raise TorchrareError(f"{name} is {states.dtype}. Use torch.float32 or torch.float64.")
    return states


def _normalise(problem: Transition | FinalTime) -> None:
    if not isinstance(problem.dynamics, Dynamics):
        raise TorchrareError(
            f"dynamics is a {type(problem.dynamics).__name__}. Wrap a potential in Overdamped or "
            "Underdamped, a drift in Diffusion, or a step function in MarkovChain."
        )
    law = getattr(problem.start, "__self__", None)
    if (isinstance(law, Distribution) or is_random_variable(law)) and problem.start.__name__ in (
        "sample",
        "rsample",
    ):
        object.__setattr__(problem, "start", law)  # These take a shape, not a count.
    if isinstance(problem.start, Distribution) or hasattr(problem.start, "rvs"):
        return
    if is_random_variable(problem.start):
        return
    if callable(problem.start):
        return
    start = as_states("start", problem.start)
    if start.numel() == 0:
        raise TorchrareError("start is empty. Give one state, such as [-0.9, 0.0].")
    object.__setattr__(problem, "start", start)
