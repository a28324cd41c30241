"""Bounds on the value of a node, which let a function leave out cases that cannot arise."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from torchrare.compiler.graph import FLOATS, Node

_DEPTH = 6  # Operations that are looked back on.
_ROUNDING, _UNDERFLOW, _OVERFLOW = 1e-6, 1e-36, 1e36  # With room to spare in float32.


class Range(NamedTuple):
    """The value lies from `low` to `high`, or is NaN if it `may_be_nan`."""

    low: float = -math.inf
    high: float = math.inf
    may_be_nan: bool = True

    @property
    def size(self) -> float:
        return max(-self.low, self.high)


def range_of(
    nodes: list[Node], node: int, given: Mapping[int, Range] | None = None, depth: int = _DEPTH
) -> Range:
    """The range of `node`, if those of some others are `given`."""
    op, dtype, operands, detail = nodes[node]
    given = given or {}

    def of(operand: int, known: Mapping[int, Range] = given) -> Range:
        return range_of(nodes, operand, known, depth - 1)

    if node in given:
        return given[node]
    if op == "const" and detail == detail:
        return Range(detail, detail, False)
    if dtype == "i32":
        return Range(-(2**31), 2**31, False)
    if not depth or dtype not in FLOATS:
        return Range()
    match op:
        case "atan2":
            return _rounded([-math.pi, math.pi], Range())
        case "abs" | "sqrt":
            return Range(0)
        case "cast":
            x = of(operands[0])
            return _rounded([x.low, x.high], x)
        case "neg":
            x = of(operands[0])
            return Range(-x.high, -x.low, x.may_be_nan)
        case "add" | "sub":
            x, y = map(of, operands)
            low, high = (y.low, y.high) if op == "add" else (-y.high, -y.low)
            return _rounded([x.low + low, x.high + high], x, y)
        case "mul" if operands[0] == operands[1]:
            x = of(operands[0])
            return _rounded([0, x.size * x.size], x)
        case "mul":
            x, y = map(of, operands)
            return _rounded([a * b if a and b else 0 for a in x[:2] for b in y[:2]], x, y)
        case "select":
            cases = _cases(nodes, operands[0], given, depth - 1)
            x, y = map(of, operands[1:], cases)
            return Range(min(x.low, y.low), max(x.high, y.high), x.may_be_nan or y.may_be_nan)
    return Range()


def _cases(
    nodes: list[Node], condition: int, given: Mapping[int, Range], depth: int
) -> list[Mapping[int, Range]]:
    """What is known where `condition` holds, and where it does not."""
    op, _, operands, _ = nodes[condition]
    if op != "lt" or nodes[operands[1]][0] != "const" or math.isnan(nodes[operands[1]][3]):
        return [given, given]
    x, limit = range_of(nodes, operands[0], given, depth), nodes[operands[1]][3]
    below, rest = x._replace(high=min(x.high, limit)), x._replace(low=max(x.low, limit))
    return [{**given, operands[0]: part} for part in (below, rest)]


def _rounded(ends: list[float], *operands: Range) -> Range:
    """The range of an operation whose exact result lies among `ends`."""
    if any(map(math.isnan, ends)):
        return Range()
    may_be_nan = any(x.may_be_nan or x.size == math.inf for x in operands)
    return Range(-_above(-min(ends)), _above(max(ends)), may_be_nan)


def _above(value: float) -> float:
    """No number up to `value` is rounded to more than this."""
    if abs(value) < _UNDERFLOW:
        return _UNDERFLOW if value > 0 else 0
    if abs(value) > _OVERFLOW:
        return math.inf if value > 0 else -_OVERFLOW
    return value + _ROUNDING * abs(value)
