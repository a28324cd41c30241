"""Rewrite a traced graph in the operations that a processor has.

This happens only when code is generated, so that tracing, which every call repeats, stays cheap.
"""

import functools
import math
from collections import Counter

from torchrare.compiler.graph import MAX_OPERATIONS, Builder, Node, Unfusable
from torchrare.compiler.loops import Scalars
from torchrare.compiler.ranges import range_of
from torchrare.compiler.values import Value, where
from torchrare.compiler.vectormath import APPROXIMATIONS, SMALL_ANGLE, SMALL_EXPONENT

_SMALLEST_NORMAL = 2.0**-126  # In float32.


@functools.cache
def _template(op: str, dtype: str, arity: int) -> tuple[list[Node], int]:
    builder = Builder()
    arguments = [
        Value(builder, builder.node("argument", dtype, (), i), dtype) for i in range(arity)
    ]
    nodes, ((result,),) = builder.prune([[APPROXIMATIONS[op](*arguments).ids.item()]])
    return nodes, result


def _formula_for(nodes: list[Node], op: str, argument: int, native: frozenset[str]) -> str:
    """The name of the shortest formula of `op` that covers the range of its argument."""
    if op not in ("sin", "cos", "exp", "log"):
        return op
    x = range_of(nodes, argument)
    if op == "exp":
        is_short = x.high <= SMALL_EXPONENT and "ldexp" not in native
    elif op == "log":
        is_short = not x.may_be_nan and x.low >= _SMALLEST_NORMAL and x.high < math.inf
    else:
        is_short = x.size <= SMALL_ANGLE
    return f"short {op}" if is_short else op


def _root(nodes: list[Node], node: int) -> tuple[int, float] | None:
    """The square root that `node` is, or is twice (as in derivatives), and that factor."""
    op, _, operands, _ = nodes[node]
    if op == "mul" and nodes[operands[0]][0] == "sqrt" and nodes[operands[1]][::3] == ("const", 2):
        return operands[0], 2
    return (node, 1) if op == "sqrt" else None


def _is_by_constant(nodes: list[Node], node: int, graph: Scalars) -> bool:
    op, _, operands, _ = nodes[node]
    return bool(graph.loops) and op == "div" and nodes[operands[1]][0] in ("const", "data")


def _quotient(builder: Builder, dtype: str, x: int, y: int) -> int:
    """x / y without a division in the loop, which would be half the cost of a minimum image.

    One correction makes the product with the reciprocal the rounded quotient (Brisebarre, Muller
    and Raina, 2004), so ties go the same way. An infinite x gives NaN.
    """
    inverse = builder.node("div", dtype, (builder.constant(1, dtype), y))
    rough = builder.node("mul", dtype, (x, inverse))
    # An open axis has y = inf, and needs no correction.
    is_finite = builder.node("ne", "bool", (inverse, builder.constant(0, dtype)))
    minus_y = builder.node("neg", dtype, (y,))
    factor = builder.node("select", dtype, (is_finite, minus_y, builder.constant(0, dtype)))
    excess = builder.node("fma", dtype, (rough, factor, x))
    return builder.node("fma", dtype, (excess, inverse, rough))


def _value(builder: Builder, node: int) -> Value:
    return Value(builder, node, builder.nodes[node][1])


def _without_libm(name: str, value: Value, rare: Value, x: Value, *others: Value) -> int:
    """A GPU has no C library. What only that could compute is NaN, which a run reports."""
    if name in ("sin", "cos"):  # With fused multiply-adds, the formula holds while x has digits.
        return int(where(abs(x) < 2.0 ** (22 if x.dtype == "f32" else 51), value, math.nan).ids)
    if name == "fmod":
        return int(where(rare, where(abs(others[0]).eq(math.inf), x, math.nan), value).ids)
    raise Unfusable(f"{name}, which is compiled for the CPU only")


def expand(graph: Scalars, native: frozenset[str]) -> tuple[list[Node], list[list[int]]]:
    """The graph's nodes and results, with formulas for all functions but the `native` ones.

    Divisions by one square root share its reciprocal, which can neither overflow nor underflow.
    """
    builder = Builder(5 * MAX_OPERATIONS // 2)

    def copy(nodes: list[Node], arguments: tuple[int, ...]) -> list[int]:
        roots = {node[2][1]: _root(nodes, node[2][1]) for node in nodes if node[0] == "div"}
        divisions = Counter(
            root[0] for node in nodes if node[0] == "div" and (root := roots[node[2][1]])
        )
        new: list[int] = []
        for op, dtype, old, detail in nodes:
            operands = tuple([new[operand] for operand in old])
            if op == "const":
                new.append(builder.constant(detail, dtype))
            elif op == "argument":
                new.append(arguments[detail])
            elif op == "div" and (root := roots[old[1]]) and divisions[root[0]] > 1:
                inverse = builder.node("div", dtype, (builder.constant(1, dtype), new[root[0]]))
                inverse = builder.node(
                    "mul", dtype, (inverse, builder.constant(1 / root[1], dtype))
                )
                new.append(builder.node("mul", dtype, (operands[0], inverse)))
            elif op == "round" and "fma" in native and _is_by_constant(nodes, old[0], graph):
                quotient = _quotient(builder, dtype, *(new[x] for x in nodes[old[0]][2]))
                new.append(builder.node(op, dtype, (quotient,)))
            elif op == "libm" and op not in native:
                new.append(_without_libm(detail, *(_value(builder, x) for x in operands)))
            elif op in APPROXIMATIONS and op not in native:
                builder.reserve(1)
                template, result = _template(
                    _formula_for(nodes, op, old[0], native), dtype, len(old)
                )
                new.append(copy(template, operands)[result])
            else:
                new.append(builder.node(op, dtype, operands, detail))
        return new

    new = copy(graph.nodes, ())
    return builder.prune([[new[node] for node in result] for result in graph.results])
