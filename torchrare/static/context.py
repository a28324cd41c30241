"""What every static method shares: its seed, device, clock and count of calls to f."""

import hashlib
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.jobs.fingerprints import Fingerprints
from torchrare.results.estimates import Estimate, announce, with_warnings
from torchrare.static.functions import Function, undefined
from torchrare.static.inputs import Inputs
from torchrare.static.problems import (
    ConditionalProbability,
    Cuts,
    Event,
    Expectation,
    Problem,
    cuts_of,
    orientation,
)


@dataclass(frozen=True)
class _Identity:
    """What tells static problems apart. Laws are known by a few quantiles, not by their objects."""

    f: Any
    thresholds: str
    inputs: str

    @staticmethod
    def of(problem: Problem) -> "_Identity":
        z = torch.tensor([[-2.5], [-0.5], [1.0], [3.0]], dtype=torch.float64, device="cpu")
        points = problem.inputs.from_normal(z.expand(-1, problem.inputs.dim))
        text = " ".join(f"{value:.6g}" for value in points.flatten().tolist())
        laws = hashlib.sha256(text.encode()).hexdigest()[:16]
        if isinstance(problem, Expectation):
            return _Identity(problem.f, "none", laws)
        cuts = cuts_of(problem)
        sides = (
            " and ".join(f"≥ {e.above}" if e.below is None else f"≤ {e.below}" for e in cut)
            for cut in cuts
        )
        return _Identity([event.f for cut in cuts for event in cut], " or ".join(sides), laws)


class Context:
    """One call of a method."""

    def __init__(self, method: str, problem: Any, seed: Any, device: Any, *kinds: type) -> None:
        kinds = kinds or (Event, Expectation)
        if not isinstance(problem, kinds):
            wanted = " or ".join(f"a torchrare.static.{kind.__name__}" for kind in kinds)
            raise TorchrareError(
                f"static.{method} needs {wanted}, built from f and its inputs, but it got a "
                f"{type(problem).__name__}."
            )
        assert isinstance(problem, Event | Expectation)
        self.method, self.problem = method, problem
        self.inputs: Inputs = problem.inputs
        self.seed = secrets.randbits(32) if seed is None else check.count("seed", seed, 0)
        self.device = check.device(device)
        self.warnings: list[str] = []
        self._started = time.perf_counter()
        self._functions: dict[Problem, Function] = {}
        self.identity = _Identity.of(problem)
        self._fingerprints = Fingerprints(self.identity, {})

    @property
    def calls(self) -> int:
        return sum(function.calls for function in self._functions.values())

    @property
    def quantity(self) -> str:
        is_probability = isinstance(self.problem, Event | ConditionalProbability)
        return "probability" if is_probability else "expectation"

    def function(self, problem: Problem) -> Function:
        """The counted f of a simple problem."""
        if problem not in self._functions:
            self._functions[problem] = Function("f", problem.f, problem.numpy)
        return self._functions[problem]

    def integrand(self, problem: Problem, allow_nan: bool = False) -> Callable[[Tensor], Tensor]:
        """x -> what is averaged: f, or the indicator of an event."""
        if isinstance(problem, Event):
            limit = Limit(self, cuts_of(problem), scaled=False)

            def indicator(x: Tensor) -> Tensor:
                score = limit.score(x, allow_nan)
                return torch.where(score.isnan(), score, score >= limit.target)

            return indicator

        def finite(x: Tensor) -> Tensor:
            values = self.function(problem)(x, allow_nan)
            if not allow_nan and values.isinf().any():
                raise undefined("f", x, values.isinf(), "an infinity")
            return values

        return finite

    def rng(self, purpose: str, *index: int) -> np.random.Generator:
        """The host's stream for one purpose, independent of every other."""
        key = (int.from_bytes(purpose.encode(), "little"), *index)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def generator(self, purpose: str, *index: int) -> torch.Generator:
        """As `rng`, on the device."""
        seed = int(self.rng(purpose, *index).integers(2**63))
        return torch.Generator(self.device).manual_seed(seed)

    def finish(self, result: Estimate, **settings: Any) -> Estimate:
        """Complete and announce the result."""
        result = self.complete(result, **settings)
        return announce(result)

    def complete(self, result: Estimate, **settings: Any) -> Estimate:
        """Fill in what every result has, with the warnings so far."""
        method = f"static.{self.method}"
        result = replace(
            result,
            method=method,
            quantity=self.quantity,
            steps=self.calls,
            provenance=self._fingerprints.provenance() | {"sources": [[method, self.seed]]},
            seconds=time.perf_counter() - self._started,
            settings={**settings, "seed": self.seed, "device": str(self.device)},
            arrays={
                name: array.detach().cpu().contiguous() for name, array in result.arrays.items()
            },
        )
        return with_warnings(result, *self.warnings)


class Limit:
    """An event as score(x) ≥ target.

    A simple event's score is ±f, not its distance to the threshold, which would round to a
    constant when the threshold is huge. A combined event's is the max over cuts of the min of
    its parts' margins, each in units of its own spread if `scaled`.
    """

    def __init__(self, context: Context, cuts: Cuts, scaled: bool = True) -> None:
        self.context, self._scaled = context, scaled
        self.parts = list(dict.fromkeys(event for cut in cuts for event in cut))
        self.cuts = [[self.parts.index(event) for event in cut] for cut in cuts]
        self.simple = len(self.parts) == 1
        self.sign, self.target = orientation(self.parts[0]) if self.simple else (1.0, 0.0)

    def margin(self, part: Event, x: Tensor, allow_nan: bool = False) -> Tensor:
        """How far inside one simple event each point is, in the units of its f."""
        sign, target = orientation(part)
        return sign * self.context.function(part)(x, allow_nan) - target

    def score(self, x: Tensor, allow_nan: bool = False) -> Tensor:
        if self.simple:
            return self.sign * self.context.function(self.parts[0])(x, allow_nan)
        margins = torch.stack([self.margin(part, x, allow_nan) for part in self.parts], 1)
        if self._scaled:
            margins = margins / self._spreads
        return torch.stack([margins[:, cut].amin(1) for cut in self.cuts]).amax(0)

    @cached_property
    def _spreads(self) -> Tensor:
        context = self.context
        x = context.inputs.from_normal(
            normals(128, context.inputs.dim, context.generator("spread"))
        )
        values = torch.stack([context.function(part)(x, allow_nan=True) for part in self.parts])
        spread = values.nanquantile(0.9, dim=1) - values.nanquantile(0.1, dim=1)
        return torch.where((spread > 0) & spread.isfinite(), spread, 1.0)


def normals(rows: int, dim: int, generator: torch.Generator) -> Tensor:
    return torch.randn(rows, dim, generator=generator, dtype=torch.float64, device=generator.device)
