"""Invariant features as plain data."""

from typing import Any

import torch
from torch import Tensor

from torchrare.committor.invariants.fields import Field
from torchrare.committor.invariants.particles import Particles
from torchrare.errors import TorchrareError

VERSION = 1  # Stored networks read these formulas, so a change to one needs another version.
_BATCH_NUMBERS = 2**19  # Eager torch stores every pair, so larger batches are taken in pieces.
_FEWEST_ROWS = 8  # The tracer and the exporter use fewer, and must see a single piece.


class Invariants:
    """A function from states to features, (n, f), that a problem's symmetries leave unchanged.

    `invariant_features` makes one. A committor's file holds it, so loading needs no code.

    Attributes:
        names: One for each feature.
        description: The symmetries, in a line.
        recipe: The plain values that define it.
        numbers: The size of the largest array that one state needs.
    """

    def __init__(self, recipe: dict[str, Any]) -> None:
        if recipe["version"] > VERSION:
            raise TorchrareError(
                f"These invariant features are in version {recipe['version']}, which is newer "
                f"than this torchrare (it reads up to version {VERSION}). Upgrade torchrare."
            )
        self.recipe = recipe
        self._columns = Field(recipe) if recipe["kind"] == "field" else Particles(recipe)
        self.description, self.numbers = self._columns.description(), self._columns.numbers
        self.names: list[str] = recipe["names"] or [
            name for name, _ in self._columns(torch.zeros(1, *recipe["shape"], device="cpu"))
        ]

    def __call__(self, states: Tensor) -> Tensor:
        if list(states.shape[1:]) != self.recipe["shape"]:
            raise TorchrareError(
                f"These features were made for states of shape {tuple(self.recipe['shape'])}, but "
                f"these have shape {tuple(states.shape[1:])}, after the first axis, which is the "
                "batch. Call invariant_features for this problem."
            )
        if not states.is_floating_point():
            states = states.to(torch.get_default_dtype())
        if not len(states):
            return states.new_zeros(0, len(self.names))
        rows = max(_FEWEST_ROWS, _BATCH_NUMBERS // self.numbers)
        if len(states) > rows:
            return torch.cat([self(piece) for piece in states.split(rows)])
        columns = dict(self._columns(states))
        return torch.stack([columns[name] for name in self.names], 1)

    def __repr__(self) -> str:
        return f"Invariants({len(self.names)} features of {self.description})"
