"""Indexing by a mask that depends on the state, as in `out[mask] = f(x[mask])`.

The trace runs as if the mask selected everything, so that shapes are fixed, and `x[mask]` wraps
each element in a "masked" node with its condition. That is faithful as long as whatever derives
from such a node is used only under the same condition, which `resolve` checks.
"""

from torchrare.compiler.graph import Builder, Node, Unfusable


class MisusedMask(Unfusable):
    def __str__(self) -> str:
        return "indexing by a mask that depends on the state, other than in out[mask] = f(x[mask])"


def resolve(nodes: list[Node], results: list[list[int]]) -> tuple[list[Node], list[list[int]]]:
    """The same graph without "masked" nodes, if no result needs an element that may be absent."""
    builder = Builder()
    new: list[int] = []
    needs: list[frozenset[int]] = []  # The conditions under which each node exists.
    for op, dtype, operands, detail in nodes:
        conditions = [needs[operand] for operand in operands]
        if op == "select":
            conditions[1] -= {operands[0]}
        if op == "masked":
            conditions.append(frozenset(operands[1:]))
            new.append(new[operands[0]])
        elif op == "const":
            new.append(builder.constant(detail, dtype))
        else:
            new.append(builder.node(op, dtype, tuple(new[x] for x in operands), detail))
        needs.append(frozenset().union(*conditions))
    if any(needs[node] for result in results for node in result):
        raise MisusedMask
    return builder.prune([[new[node] for node in result] for result in results])
