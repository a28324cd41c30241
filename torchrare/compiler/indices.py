"""Integer expressions that say which element of an array is meant.

An index is `(constant, ((atom, factor), ...))`, a sum. An atom is `(kind, low, high, *details)`,
and lies within its bounds. All are plain tuples, so equal expressions are equal keys.

| kind | details | meaning |
|---|---|---|
| axis | k | the position along axis k of the array that is being defined |
| operand | k | the element there of its operand k, which depends on the state |
| loop | loop, depth | the counter of a loop |
| value | node, position | an element of an array that depends on the state |
| table | index, offset, entries | an int32 of the kernel's data; `entries` lists a short table |
| div, mod | index, divisor | of an index that is never negative |
| clamp | index | that index, within the bounds |

Bounds let most divisions cancel, so that a chain of reshapes costs nothing.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

Atom = tuple[Any, ...]
Index = tuple[int, tuple[tuple[Atom, int], ...]]
Position = tuple[Index, ...]  # An index for each axis.

LEAVES = ("axis", "operand", "loop", "value")


def constant(value: int) -> Index:
    return int(value), ()


def atom(kind: str, low: int, high: int, *details: Any) -> Index:
    return constant(low) if low == high else (0, (((kind, low, high, *details), 1),))


def axes(shape: Sequence[int]) -> Position:
    """The position of a general element of an array of this shape."""
    return tuple(atom("axis", 0, length - 1, k) for k, length in enumerate(shape))


def bounds(index: Index) -> tuple[int, int]:
    low = high = index[0]
    for part, factor in index[1]:
        low += factor * part[1 if factor > 0 else 2]
        high += factor * part[2 if factor > 0 else 1]
    return low, high


def combine(terms: Iterable[tuple[Index, int]], offset: int = 0) -> Index:
    """`offset` plus the sum of each index times its factor."""
    factors: dict[Atom, int] = {}
    for (shift, parts), scale in terms:
        offset += scale * shift
        for part, factor in parts:
            factors[part] = factors.get(part, 0) + scale * factor
    for part, factor in factors.items():
        if part[0] == "mod" and factor:  # d (x // d) + x % d is x.
            whole, divisor = part[3:]
            quotient = ("div", *(end // divisor for end in bounds(whole)), whole, divisor)
            if factors.get(quotient) == factor * divisor:
                rest = tuple(x for x in factors.items() if x[0] not in (part, quotient))
                return combine([((offset, rest), 1), (whole, factor)])
    return offset, tuple(sorted(x for x in factors.items() if x[1]))


def divide(index: Index, divisor: int) -> tuple[Index, Index]:
    """The quotient, rounded down, and the remainder."""
    whole = tuple((part, int(math.copysign(abs(f) // divisor, f))) for part, f in index[1])
    rest = combine([(index, 1), ((0, whole), -divisor)])
    low, high = bounds(rest)
    shift = low // divisor
    quotient, rest = combine([((shift, whole), 1)]), (rest[0] - shift * divisor, rest[1])
    high -= shift * divisor
    if high < divisor:
        return quotient, rest
    extra = atom("div", 0, high // divisor, rest, divisor)
    return combine([(quotient, 1), (extra, 1)]), atom("mod", 0, divisor - 1, rest, divisor)


def clamp(index: Index, low: int, high: int) -> Index:
    least, most = bounds(index)
    if low <= least and most <= high:
        return index
    return atom("clamp", min(max(least, low), high), max(min(most, high), low), index)


def flatten(position: Position, shape: Sequence[int]) -> Index:
    """The offset of `position` in row-major order."""
    return combine((index, math.prod(shape[k + 1 :])) for k, index in enumerate(position))


def unflatten(offset: Index, shape: Sequence[int]) -> Position:
    position = []
    for length in reversed(shape[1:]):
        offset, index = divide(offset, length)
        position.append(index)
    # The first index is within its axis, though its bounds may not show it.
    return (offset if shape[0] > 1 else constant(0), *reversed(position)) if shape else ()


def substitute(index: Index, leaf: Callable[[Atom], Index]) -> Index:
    """`index` with each axis and operand replaced by what `leaf` gives."""
    shift, parts = index
    if not parts:
        return index
    if len(parts) == 1 and not shift and parts[0][1] == 1:
        return _replace(parts[0][0], leaf)
    return combine([(_replace(part, leaf), factor) for part, factor in parts], shift)


def _replace(part: Atom, leaf: Callable[[Atom], Index]) -> Index:
    kind, low, high, inner, *details = part
    if kind in LEAVES:
        return leaf(part)
    inner = substitute(inner, leaf)
    if kind == "clamp":
        return clamp(inner, low, high)
    if kind != "table":
        return divide(inner, details[0])[kind == "mod"]
    entries = details[1]
    if entries and not inner[1]:
        return constant(entries[inner[0]])
    return atom(kind, low, high, inner, *details)


def leaves(position: Iterable[Index]) -> Iterator[Atom]:
    """The axes, operands, counters and values on which these indices depend."""
    for _, parts in position:
        for part, _ in parts:
            if part[0] in LEAVES:
                yield part
                if part[0] == "value":
                    yield from leaves(part[4])
            else:
                yield from leaves(part[3:4])
