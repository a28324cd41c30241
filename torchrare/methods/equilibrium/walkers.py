"""The biased walkers of one job, on one choice of variables."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import policy
from torchrare.dynamics import Reversible, Underdamped
from torchrare.engine.backends import BACKENDS, open_engine
from torchrare.engine.base import Engine
from torchrare.engine.process import Process
from torchrare.engine.starts import draw_starts
from torchrare.errors import Caveat, NoEquilibrium, TorchrareError
from torchrare.jobs import Job, Table
from torchrare.methods.equilibrium.axes import unit_axis
from torchrare.methods.equilibrium.bias import Bias, BiasEnergy
from torchrare.methods.equilibrium.stepper import is_baoab, stiffness, stiffness_along
from torchrare.methods.equilibrium.walker import BiasedWalker, Snapshots
from torchrare.methods.equilibrium.walks import Itinerary, Walks, sample_in
from torchrare.problems import StateFunction, Transition

Kept = TypeVar("Kept")

# Friction × dt. Walkers mix fastest if they lose their momentum a few times on the way across.
_FIRST_DAMPING, _TURNS, _MOST_DAMPING = 0.01, 5.0, 0.04
_TURNS_IF_LARGE = 1.0  # The rest of a large system is a bath already, and friction only slows it.
_RETUNING = 1.3  # By a smaller factor, a new friction is not worth a new kernel.
_RUN_SIZE, _PROBED = 16, 256
_TIMED_WALKERS, _TIMING = 128, 0.03  # They walk for at least so many seconds.
_TIMING_SHARE = 0.03  # Or for this share of a short budget.
_SURELY = 0.8  # Of the speed of a pilot, which makes no sums.


class OverBudget(Exception):
    """A stage would take the job past `WalkerContext.most_steps`."""


@dataclass(eq=False)
class WalkerContext:
    """What every stage of a job shares.

    Attributes:
        options: The device and back end.
        seconds: The budget of the whole job.
        steps: All that were taken so far.
        damping: The walkers' friction × dt.
        pace: The walkers' time step, in those of the problem.
        speed: The steps per second of the last walk.
        most_steps: No walk or shot begins that would take `steps` beyond it.
        share: Of their full size, that of pilots and tests. It is under 1 where steps are dear.
        error: The relative error that the answer aims at.
    """

    job: Job
    problem: Transition
    options: dict[str, Any]
    max_steps: int
    seconds: float | None = None
    steps: int = 0
    damping: float = _FIRST_DAMPING
    pace: int = 1
    draws: int = 0
    speed: float = math.inf
    most_steps: float = math.inf
    share: float = 1.0
    error: float = 0.0
    example: Tensor = field(init=False)

    def __post_init__(self) -> None:
        self.example = self.example_of(self.problem, self.options)
        self.options = self.options | {"device": self.example.device}
        with suppress(NoEquilibrium):  # Another route may serve.
            self.problem = replace(self.problem, dynamics=self.problem.dynamics.reversible_form())

    @staticmethod
    def example_of(problem: Transition, options: dict[str, Any]) -> Tensor:
        """One state, (1, *shape), on the device of the job."""
        check.choice("backend", options["backend"], BACKENDS)
        place = options["device"] or getattr(problem.start, "device", None)
        example = draw_starts(problem.start, 1, 0, range(1), check.device(place))
        problem.dynamics.noise_shape_for(tuple(example.shape[1:]))  # It checks the shape.
        return example

    @property
    def dynamics(self) -> Reversible:
        assert isinstance(self.problem.dynamics, Reversible)
        return self.problem.dynamics

    @property
    def is_large(self) -> bool:
        """Whether the state is so large that its steps are dear."""
        return self.example.numel() >= 2 * policy.FULL_SIZE_STATE

    @property
    def free_steps(self) -> float:
        """Those that take a second or two, and are allowed whatever the budget is."""
        return 0.0 if self.dynamics.black_box else policy.SMALL_JOB / self.example.numel()

    @property
    def inertial(self) -> Reversible:
        """The dynamics of the walkers."""
        own: Any = self.dynamics
        return (own if self.pace == 1 else replace(own, dt=self.pace * own.dt)).with_damping(
            self.damping
        )

    def seed(self) -> int:
        """A seed that no other stage has."""
        self.draws += 1
        return self.job.seed_for("stage", self.draws)

    def generator(self) -> torch.Generator:
        """A generator on the CPU that no other stage has."""
        return torch.Generator("cpu").manual_seed(self.seed())

    def remember(self, name: str, stage: Callable[[], Kept]) -> Kept:
        """`Job.remember`, for a stage that takes steps and seeds."""
        value, self.steps, self.damping, self.pace, self.draws, self.speed = self.job.remember(
            name, lambda: (stage(), self.steps, self.damping, self.pace, self.draws, self.speed)
        )
        return value

    def economise(self, error: float) -> None:
        """Shrink the pilots of a large state to suit an answer with this relative error."""
        self.error = error
        if self.example.device.type == "cpu":  # Elsewhere, idle threads are free.
            worth = max(policy.FULL_SIZE_ERROR / error, 1)
            self.shrink(worth * policy.FULL_SIZE_STATE / self.example.numel())

    def shrink(self, share: float) -> None:
        """Lower `share` to about this. Powers of 2 fill SIMD registers."""
        self.share = min(self.share, 2.0 ** math.ceil(math.log2(max(share, policy.LEAST_SHARE))))

    def few(self, count: int) -> int:
        """What stands for `count` walkers or shots at full size."""
        return math.ceil(self.share * count)

    def time_left(self, share: float = 1.0) -> float:
        """The seconds until `share` of the budget is spent, the same on every rank."""
        if (seconds := self.seconds) is None:
            return math.inf
        return self.job.remember(
            "time left", lambda: share * seconds - (time.perf_counter() - self.job.began)
        )

    def affords(self, steps: float, share: float = policy.FLUX_PILOTS_TIME_SHARE) -> bool:
        """Whether so many more steps would end within `share` of the budget, on every rank."""
        if self.seconds is None:
            return True
        left = self.time_left(share)
        return self.job.remember("affords", lambda: steps / self.speed < left)

    def steps_left(self) -> float:
        """Those that the rest of the budget surely pays for, on every rank."""
        if self.seconds is None:
            return math.inf
        left = self.time_left()
        return self.job.remember("steps left", lambda: _SURELY * left * self.speed)

    def reserve(self, steps: float) -> None:
        """Raise unless so many more steps may be taken."""
        if self.steps + steps > self.most_steps:
            raise OverBudget
        if self.steps + steps > self.free_steps and not self.affords(steps, policy.OVERTIME):
            raise TorchrareError(
                f"{self.seconds:g} s are too few for even a rough answer. That usually takes a "
                f"million steps or more, and this system makes {self.speed:,.0f} in a second. "
                "Allow more, or leave out seconds."
            )

    def untested(self) -> Caveat:
        """The warning for tests that the budget cut short."""
        return Caveat(
            "time-budget",
            f"{self.seconds:g} s were too few to finish the tests of the equilibrium, so a slow "
            "motion may have gone unseen, or may only seem to be a barrier. Allow more.",
        )

    def precision_doubts(self, error: float, asked: dict[str, Any]) -> list[Caveat]:
        """A warning if `error` is missing, or well above the "rel_error" that was `asked` for."""
        wanted = asked["rel_error"]
        if asked["runs"] == 1:
            return [Caveat("no-error-bar", "One run gives no error bar. Use runs=32 or more.")]
        if asked["runs"] is not None or not error > policy.CLEAR_MISS * wanted:
            return []
        text = f"The error is {error:.2g}, where {wanted:g} was the aim, because"
        if self.seconds is not None:
            return [Caveat("time-budget", f"{text} {self.seconds:g} s were too few. Allow more.")]
        remedy = "Merge this result with those of other seeds."
        return [Caveat("precision-missed", f"{text} the pilot foretold less. {remedy}")]

    def starts(self, count: int) -> Tensor:
        """Draws of the problem's start, as states of walkers."""
        drawn = draw_starts(self.problem.start, count, self.seed(), range(1), self.example.device)
        return self.with_momenta(drawn).cpu()

    def with_momenta(self, states: Tensor) -> Tensor:
        """The problem's `states`, as states of walkers."""
        if self.dynamics.has_momenta:
            return states
        return torch.stack([states, torch.zeros_like(states)], 1)

    def own_states(self, states: Tensor) -> Tensor:
        """The states of walkers, (n, 2, *shape), as the problem's, on its device."""
        return (states if self.dynamics.has_momenta else states[:, 0]).to(self.example)

    def safe_pace(self, states: Tensor, variables: Sequence[StateFunction] = ()) -> int:
        """The longest `pace` that suits these states of walkers, spread along any `variables`."""
        if not (self.is_large and is_baoab(dynamics := self.dynamics)):
            return 1
        assert isinstance(dynamics, Underdamped)
        some = self.own_states(states[:: -(-len(states) // _PROBED)])
        allowed = policy.STIFFNESS_PER_ERROR * min(self.error, policy.FULL_SIZE_ERROR)
        along = (stiffness_along(dynamics, one, self.own_states(states)) for one in variables)
        factor = math.sqrt(allowed / max(stiffness(dynamics, some[:, 0]), *along, 1e-30))
        return min(max(round(factor), 1), policy.LONGEST_STEP)

    def tune(self, bias: Bias) -> None:
        """Suit the walkers' friction to the distance that they have to cover."""
        best = min((_TURNS_IF_LARGE if self.is_large else _TURNS) / bias.length, _MOST_DAMPING)
        if abs(math.log(best / self.damping)) > math.log(_RETUNING):
            self.damping = best


class Walkers:
    """Runs walkers on `variables`, under any `Bias`. Each friction is compiled once.

    Attributes:
        learned: Whether the variable is the logit of a network, which is smooth but noisy.
    """

    def __init__(
        self,
        context: WalkerContext,
        variables: Sequence[StateFunction],
        periods: Sequence[float],
        learned: bool = False,
    ) -> None:
        self.learned = learned
        self.context, self.variables, self.periods = context, list(variables), list(periods)
        self.energy = BiasEnergy(periods, context.example)
        self.no_bias = Bias.level([unit_axis(self.energy.cells, period) for period in periods])
        self._opened: tuple[tuple[float, int], BiasedWalker, Engine] | None = None

    @property
    def engine(self) -> Engine:
        return self._open()[1]

    def suit_budget(self) -> None:
        """Time ever longer walks, if none was timed yet, and shrink the pilots to fit `seconds`."""
        context = self.context
        if context.seconds is None:
            return
        enough = min(_TIMING, _TIMING_SHARE * context.seconds)

        def time_walks() -> None:
            starts = context.starts(context.few(_TIMED_WALKERS))
            for stride in (4**k for k in range(1, 8)):
                self.run(self.no_bias, starts, itinerary := Itinerary(stride, 1, 2))
                seconds = len(starts) * itinerary.steps / context.speed
                if context.job.remember("timed", partial(float, seconds)) > enough:
                    break

        if context.speed == math.inf:
            context.remember("speed", time_walks)
            # A batch of tensors takes about as long, however small it is.
            if context.dynamics.black_box or self.engine.name == "fused":
                steps = max(context.steps_left(), context.free_steps)
                context.shrink(steps / policy.FULL_SIZE_STEPS)

    def run(
        self,
        bias: Bias,
        states: Tensor,
        itinerary: Itinerary,
        replicas: int = _RUN_SIZE,
        **settings: Tensor | float,
    ) -> Table:
        """The table of `Walks`, for walkers that start from `states` with these readings."""
        self.context.reserve(len(states) * itinerary.steps)
        context, (walker, engine) = self.context, self._open()
        self.energy.load(bias)
        engine.refresh()
        rows = walker.rows(states.to(context.example), **settings)
        walks = Walks(engine, walker, rows, replicas, itinerary, context.seed())
        context.steps += len(rows) * itinerary.steps
        began = time.perf_counter()
        table = context.job.run(walks, -(-len(rows) // replicas))
        if itinerary.steps > 1:
            context.speed = len(rows) * itinerary.steps / (time.perf_counter() - began)
        return table

    def sample(
        self, bias: Bias, states: Tensor, itinerary: Itinerary, **settings: Tensor | float
    ) -> Snapshots:
        """Every frame of such walkers, (walkers, frames)."""
        kept = sample_in(self.run(bias, states, itinerary, _RUN_SIZE, **settings), "kept")
        shape = (len(states), itinerary.frames)
        return Snapshots(kept.states.unflatten(0, shape), kept.readings.unflatten(0, shape))

    def read(self, states: Tensor, **settings: Tensor | float) -> Snapshots:
        """Readings a step after each of `states`."""
        return self.sample(self.no_bias, states, Itinerary(1, 0, 1), **settings)[:, 0]

    def _open(self) -> tuple[BiasedWalker, Engine]:
        context = self.context
        tuning = context.damping, context.pace
        if self._opened is None or self._opened[0] != tuning:
            start = context.with_momenta(context.example)
            walker = BiasedWalker(
                context.problem, context.inertial, self.variables, self.energy, start.shape[2:]
            )
            process = Process(walker, max_steps=2**31 - 2**10)
            engine = open_engine(process, walker.rows(start)[0], **context.options)
            self._opened = tuning, walker, engine
        return self._opened[1:]


def sound(sample: Snapshots) -> Snapshots:
    """The walkers of `sample`, (walkers, frames), that did not blow up."""
    kept = sample[sample["fault"][:, -1] == 0]
    if 2 * len(kept) < len(sample):
        raise blown_up(len(sample) - len(kept), len(sample))
    return kept


def blown_up(count: int, walkers: int) -> NoEquilibrium:
    """The error for walkers whose states ceased to be finite."""
    return NoEquilibrium(
        f"The states of {count} of {walkers} biased walkers ceased to be finite. Lower dt, or "
        "check that the force, the variable and its gradient are finite wherever paths go."
    )
