"""Puts a list of pairs in the graph, in place of the search that eager torch makes."""

import dataclasses
import itertools
import math

import torch
from torch import Tensor

from torchrare import private_torch
from torchrare.compiler import arrays
from torchrare.compiler.graph import NeedsLoops, Unfusable
from torchrare.compiler.traced_memory import Memory
from torchrare.compiler.values import LargeValue
from torchrare.pairs.grid import Grid, half_shell
from torchrare.pairs.lists import PADDING

_PARTICLES_PER_CELL = 4  # The search pays for each cell, and tests 64 candidates at once.


class PairLists:
    """The `pairs.lists.Compiler` of one trace.

    Attributes:
        unchecked: The lists of which nothing has yet asked whether they overflow.
    """

    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self.unchecked: list[int] = []

    def search(self, positions: Tensor, grid: Grid, capacity: int) -> Tensor:
        builder = self.memory.builder
        if builder.sizes.unrolled == math.inf:
            raise NeedsLoops("a list of pairs")
        if len(positions) != 1:
            raise Unfusable("pair_sum on several sets of positions for each replica")
        if private_torch.unwrapped(positions).shape != positions.shape:
            raise Unfusable("pair_sum under vmap")
        # No other axis has a multiple of this prime as its length, so the planner can follow it.
        capacity = _next_prime(max(capacity, positions.numel()) + 1)
        grid = grid.coarsened(positions.shape[1] / _PARTICLES_PER_CELL)
        details = dataclasses.astuple(grid), arrays.store_literal(builder, half_shell(grid))
        source = self.memory.read(private_torch.unwrapped(positions)).node
        node = arrays.make(builder, "pairs", "i32", [source], (1, capacity, 2), *details)
        self.unchecked.append(node)
        return self._holding(torch.full((1, capacity, 2), PADDING, device=positions.device), node)

    def overflows(self, like: Tensor) -> list[Tensor]:
        lists, self.unchecked = self.unchecked, []
        flags = (arrays.make(self.memory.builder, "overflow", "bool", [x], [1]) for x in lists)
        return [self._holding(like.new_zeros(1, dtype=torch.bool), x) for x in flags]

    def _holding(self, tensor: Tensor, node: int) -> Tensor:
        self.memory.write(private_torch.unwrapped(tensor), LargeValue(self.memory.builder, node))
        return tensor


def _next_prime(least: int) -> int:
    return next(
        n for n in itertools.count(least) if all(n % k for k in range(2, math.isqrt(n) + 1))
    )
