"""What is asked of f(X): a probability or an expectation."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.static.functions import Function
from torchrare.static.inputs import Inputs, as_inputs
from torchrare.static.marginals import Discrete, to_device, to_host


@dataclass(frozen=True, eq=False)
class Expectation:
    """The mean of f(X).

    Args:
        f: A function from a float64 batch, (n, d), to numbers, (n,), in torch or in NumPy.
        inputs: A list of `scipy.stats` or `torch.distributions` laws, or an `Inputs`.
        numpy: True hands f arrays, and False tensors. By default its first call decides.
    """

    f: Callable[..., Any]
    inputs: Any
    _: KW_ONLY
    numpy: bool | None = None

    def __post_init__(self) -> None:
        check.function("f", self.f)
        object.__setattr__(self, "inputs", as_inputs(self.inputs))


@dataclass(frozen=True, eq=False)
class Event:
    """The event f(X) ≤ below, or f(X) ≥ above. The threshold belongs to the event.

    Events on the same inputs combine: `a | b` is their union and `a & b` their intersection.

    Args:
        f: A function from a float64 batch, (n, d), to numbers, (n,), in torch or in NumPy.
        inputs: A list of `scipy.stats` or `torch.distributions` laws, or an `Inputs`.
        below, above: The threshold. Give one of the two.
        numpy: True hands f arrays, and False tensors. By default its first call decides.
    """

    f: Callable[..., Any]
    inputs: Any
    _: KW_ONLY
    below: float | None = None
    above: float | None = None
    numpy: bool | None = None

    def __post_init__(self) -> None:
        check.function("f", self.f)
        side = _side(self.below, self.above)
        object.__setattr__(self, side, check.real(side, getattr(self, side)))
        if math.isinf(getattr(self, side)):
            raise TorchrareError(f"{side} is infinite. Give a finite threshold.")
        object.__setattr__(self, "inputs", as_inputs(self.inputs))

    def __or__(self, other: "Event") -> "Event":
        return self._combine(other, lambda ours, theirs: ours + theirs)

    def __and__(self, other: "Event") -> "Event":
        return self._combine(other, lambda ours, theirs: [a + b for a in ours for b in theirs])

    def __bool__(self) -> bool:
        raise TorchrareError("Combine events with | and &, not with `or` and `and`.")

    def _combine(self, other: "Event", join: Callable[["Cuts", "Cuts"], "Cuts"]) -> "Event":
        if not isinstance(other, Event):
            return NotImplemented
        if not self.inputs._same_as(other.inputs):
            raise TorchrareError(
                "Events combine only on the same inputs. Build one Inputs with every variable, and "
                "give it to both."
            )
        return Event(_System(join(cuts_of(self), cuts_of(other))), self.inputs, above=0.0)


Problem = Event | Expectation
Cuts = list[tuple[Event, ...]]  # A union of intersections of simple events.


@dataclass(frozen=True)
class _System:
    """The f of a combined event: at least 0 exactly where the event occurs."""

    cuts: Cuts

    def __call__(self, x: Tensor) -> Tensor:
        def margin(event: Event) -> Tensor:
            sign, target = orientation(event)
            return sign * Function("f", event.f, event.numpy)(x) - target

        by_cut = [torch.stack([margin(event) for event in cut]).amin(0) for cut in self.cuts]
        return torch.stack(by_cut).amax(0)


def cuts_of(event: Event) -> Cuts:
    return event.f.cuts if isinstance(event.f, _System) else [(event,)]


def orientation(event: Event) -> tuple[float, float]:
    """The sign and target with which a simple event reads sign × f ≥ target."""
    if event.above is not None:
        return 1.0, event.above
    assert event.below is not None
    return -1.0, -event.below


@dataclass(frozen=True, eq=False)
class ConditionalProbability(Expectation):
    """An expectation whose value is a probability."""


def conditional(
    f: Callable[..., Any],
    inputs: Any,
    *,
    below: Any = None,
    above: Any = None,
    numpy: bool | None = None,
) -> Expectation:
    """Conditional Monte Carlo: P(f(X) ≥ Z) as E[F_Z(f(X))], which never has more variance.

    Z is independent of X, and is integrated exactly. The result is a smooth integrand in one
    dimension less, which any method for expectations accepts.

    Args:
        f, inputs, numpy: As for `Event`. The inputs leave out Z.
        below, above: The law of Z, for the event f(X) ≤ Z or f(X) ≥ Z. Give one of the two.
    """
    check.function("f", f)
    side = _side(below, above)
    threshold = Inputs([above if side == "above" else below])
    if threshold.dim != 1:
        raise TorchrareError(f"{side} must be the law of one variable, not of {threshold.dim}.")
    marginal, function = threshold._marginals[0], Function("f", f, numpy)

    def probability(x: Tensor) -> Tensor:
        values = function(x, allow_nan=True)
        mass = (marginal.law.cdf if side == "above" else marginal.law.sf)(to_host(values))
        tail = to_device(mass, x.device)
        if side == "below" and isinstance(marginal, Discrete):
            return tail + marginal.log_prob(values).exp()
        return tail

    return ConditionalProbability(probability, inputs, numpy=False)


def _side(below: Any, above: Any) -> str:
    if (below is None) == (above is None):
        raise TorchrareError(
            "Give exactly one of below= and above=, such as below=0.0 for f(X) ≤ 0. For a band, "
            "intersect two events with &."
        )
    return "above" if below is None else "below"
