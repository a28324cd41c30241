"""The named inputs of a committor that reads positions alone."""

import reprlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.closeness import closeness
from torchrare.committor.invariants import Invariants
from torchrare.dynamics import Reversible
from torchrare.errors import TorchrareError
from torchrare.problems import StateFunction, Transition

Features = StateFunction | Mapping[str, StateFunction] | None
Recipe = dict[str, Any]

_GUIDE_NAMES = {"xi": "ξ", "sets": "closeness to B"}


class PositionInputs:
    """Features of the states at rest, (n, f), and after them perhaps the rough coordinate.

    Args:
        recipe: What a file keeps in place of code. "source" is "positions", the "dynamics",
            "given", "invariants" (whose own recipe is under that key) or "none"; "guide" is None,
            "xi" or "sets", and "period" that of the guide; "momenta" says whether a state has any.
        features: A function to (n, f), which may have `names`; or functions to (n,) by name.
    """

    def __init__(self, recipe: Recipe, features: Features, guide: StateFunction | None) -> None:
        self.recipe, self._features, self._guide = recipe, features, guide

    @staticmethod
    def of(dynamics: Reversible, features: Features) -> "PositionInputs":
        """The user's `features`, or else the dynamics' own, or else all positions."""
        for name, one in features.items() if isinstance(features, Mapping) else ():
            check.function(f"The feature {name!r}", one)
        is_named = isinstance(features, Mapping) and features
        if not (features is None or callable(features) or is_named):
            raise TorchrareError(
                "features must be a function of the states, or a dict of one or more named "
                f"functions, but it is {reprlib.repr(features)}."
            )
        own = dynamics.position_features if features is None else features
        source = "positions" if own is None else "dynamics" if features is None else "given"
        recipe = {"source": source, "guide": None, "period": 0.0, "momenta": dynamics.has_momenta}
        return PositionInputs(recipe, own, None)

    def with_guide(self, kind: str, guide: StateFunction, period: float) -> "PositionInputs":
        """The same, and the rough coordinate too."""
        recipe = self.recipe | {"guide": kind, "period": period}
        return PositionInputs(recipe, self._features, guide)

    def with_invariants(self, invariants: Recipe | None) -> "PositionInputs":
        """The `Invariants` of this recipe in place of the features, or none at all."""
        source = (
            {"source": "invariants", "invariants": invariants} if invariants else {"source": "none"}
        )
        return PositionInputs(recipe := self.recipe | source, _held(recipe), self._guide)

    @staticmethod
    def without_code(recipe: Recipe | None) -> "PositionInputs | None":
        """The inputs of `recipe`, if they need none of the user's functions."""
        if recipe and recipe["source"] in ("positions", "invariants") and not recipe["guide"]:
            return PositionInputs(recipe, _held(recipe), None)
        return None

    @staticmethod
    def restored(
        recipe: Recipe, problem: Transition | None, features: Features, xi: StateFunction | None
    ) -> "PositionInputs":
        """The inputs of a stored committor, from what the user gave to `Committor.load`."""
        dynamics = None if problem is None else problem.dynamics
        if recipe["source"] != "given":
            own = recipe["source"] == "dynamics"
            features = getattr(dynamics, "position_features", None) if own else _held(recipe)
        guide = xi if recipe["guide"] == "xi" else None
        if recipe["guide"] == "sets" and problem is not None:
            guide = closeness(problem.in_b)
        for missing, name in (
            (features is None and recipe["source"] == "given", "the same features="),
            (features is None and recipe["source"] == "dynamics", "the problem"),
            (guide is None and recipe["guide"] == "sets", "the problem"),
            (guide is None and recipe["guide"] == "xi", "the same rough coordinate as xi="),
        ):
            if missing:
                raise TorchrareError(
                    "This committor reads functions that a file cannot hold. "
                    f"Pass {name} to Committor.load."
                )
        return PositionInputs(recipe, features, guide)

    def __call__(self, states: Tensor) -> Tensor:
        return torch.cat(list(self._parts(states).values()), 1)

    def names(self, states: Tensor) -> list[str]:
        """The name of each column. The cosine and sine of one angle share theirs."""
        names = []
        for name, part in self._parts(states[:1]).items():
            if name is not None:
                names += [name] * part.shape[1]
                continue
            stem = "feature " if self._features else "q" if self.recipe["momenta"] else "x"
            own = list(getattr(self._features, "names", ()))
            if len(own) != part.shape[1]:
                own = [f"{stem}[{index}]" for index in range(part.shape[1])]
            names += [str(one).removeprefix("cos ").removeprefix("sin ") for one in own]
        return names

    def sources(self) -> list[tuple[StateFunction | None, float | None]]:
        """The functions behind the columns, each with its period or 0; None if it gives (n, f)."""
        found: list[tuple[StateFunction | None, float | None]]
        if isinstance(self._features, Mapping):
            found = [(one, getattr(one, "period", 0) or 0) for one in self._features.values()]
        else:
            found = [(self._features, None)]
        return found if self._guide is None else [*found, (self._guide, self.recipe["period"] or 0)]

    def _parts(self, states: Tensor) -> dict[str | None, Tensor]:
        positions = states[:, 0] if self.recipe["momenta"] else states
        if self.recipe["momenta"]:
            states = torch.stack([positions, torch.zeros_like(positions)], 1)
        parts: dict[str | None, Tensor] = {}
        if isinstance(self._features, Mapping):
            for name, one in self._features.items():
                value = check.per_state(f"The feature {name!r}", one(states), states)
                parts[str(name)] = _columns(value, getattr(one, "period", None))
        else:
            raw = positions if self._features is None else self._features(states)
            if not isinstance(raw, Tensor) or raw.shape[:1] != states.shape[:1]:
                raise TorchrareError("features must return a tensor with a row for each state.")
            parts[None] = raw.reshape(len(raw), raw.shape[1:].numel())
        if self._guide is not None:
            name = _GUIDE_NAMES[self.recipe["guide"]]
            name += " (rough)" * (name in parts)
            parts[name] = _columns(self._guide(states), self.recipe["period"])
        return {name: part.to(states.dtype) for name, part in parts.items()}


def _held(recipe: Recipe) -> Features:
    """The features that a recipe itself holds; None for all positions."""
    if recipe["source"] == "invariants":
        return Invariants(recipe["invariants"])
    return {} if recipe["source"] == "none" else None


def stacked(features: Mapping[str, StateFunction]) -> StateFunction:
    """Named features as one function to (n, f), which may read the momenta too."""
    return PositionInputs({"momenta": False}, features, None).__call__


def _columns(value: Tensor, period: float | None) -> Tensor:
    if not period:
        return value[:, None]
    angle = value * (2 * torch.pi / period)
    return torch.stack([angle.cos(), angle.sin()], 1)
