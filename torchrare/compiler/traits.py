"""What the planner of loops needs to know of each array, found from its operands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchrare.compiler import arrays
from torchrare.compiler import indices as ix
from torchrare.compiler.graph import Node
from torchrare.compiler.vectormath import APPROXIMATIONS

WIDEST = 256  # The most elements that one pass of a loop spells out.
_SHORT_REDUCTION = 9  # Such as the components of a vector, or a 3 × 3 stencil.
_FORMULA, _DIVISION, _GATHER = 20, 4, 16  # In additions.


@dataclass(frozen=True)
class Traits:
    """
    Attributes:
        cost: Roughly the operations for one element, from arrays that are in memory anyway.
        needs_memory: It cannot be computed one element at a time.
        wide: The axes that hold the outputs of a layer, which come all at once.
        pairs: The list of pairs over which it runs.
        is_masked: Some elements may be absent (see `masks`), so it must not be stored.
    """

    cost: float = 0
    needs_memory: bool = False
    wide: frozenset[int] = frozenset()
    pairs: int | None = None
    is_masked: bool = False


def traits_of(nodes: Sequence[Node], stored: float) -> list[Traits]:
    """The traits of each node. `stored` is the size beyond which an array should not be stored."""
    found: list[Traits] = []
    scalar = Traits()
    for number, (op, _, operands, detail) in enumerate(nodes):
        if op not in arrays.OPS:
            found.append(scalar)
            continue
        parts = [found[operand] for operand in operands]
        cost = _cost(nodes, nodes[number], parts, stored)
        pairs = next((part.pairs for part in parts if part.pairs is not None), None)
        if op == "pairs":
            pairs = number
        elif pairs is not None and math.prod(detail[0]) % arrays.shape_of(nodes[pairs])[1]:
            pairs = None
        masked = [part.is_masked for part in parts]
        if op == "map" and detail[1] == "select":
            masked[1] = False
        is_masked = any(masked) or (op == "map" and detail[1] == "masked")
        wide = frozenset() if cost is None else _wide(nodes[number], parts)
        found.append(Traits(min(cost or 1, 1e4), cost is None, wide, pairs, is_masked))
    return found


def _cost(nodes: Sequence[Node], node: Node, parts: list[Traits], stored: float) -> float | None:
    op, _, operands, detail = node
    total = sum(part.cost for part in parts)
    match op:
        case "scatter" | "scan" | "pairs" | "output":
            return None
        case "map":
            name = detail[1]
            return total + (
                _FORMULA if name in APPROXIMATIONS else _DIVISION if name == "div" else 1
            )
        case "view":
            return total + _GATHER * (len(operands) > 1)
        case "overlay":
            return total + 1
        case "product":
            return total + arrays.shape_of(nodes[operands[0]])[1]
        case "reduce":
            size = math.prod(detail[0])
            terms = math.prod(arrays.shape_of(nodes[operands[0]])) // size
            # A result that is too large to store may be a sum over the features of each pair.
            is_short = terms <= _SHORT_REDUCTION or (
                terms <= WIDEST and size > max(stored, terms**2)
            )
            return (total + 1) * terms if is_short else None
    return 1


def _wide(node: Node, parts: list[Traits]) -> frozenset[int]:
    op, _, _, detail = node
    match op:
        case "product":
            wide = {1}
        case "map" | "overlay":
            wide = {axis for part in parts for axis in part.wide}
        case "reduce":
            wide = set(parts[0].wide) - set(detail[3])
        case "view":
            leaves = ix.leaves(detail[1][axis] for axis in parts[0].wide)
            wide = {leaf[3] for leaf in leaves if leaf[0] == "axis"}
        case _:
            wide = set()
    return frozenset(wide if math.prod(detail[0][axis] for axis in wide) <= WIDEST else ())
