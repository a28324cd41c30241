"""Order the operations of a graph so that few values are alive at a time."""

import bisect
import itertools
from collections.abc import Sequence

from torchrare.compiler.graph import FLOATS, Node

# These are literals or lie in memory, so they are fetched where they are used.
RESIDENT = frozenset({"const", "input", "data", "pick", "counter"})
# The operations that fit between a floating one and the use of its result.
_WAITS = {"add": 2, "sub": 2, "mul": 2, "cast": 2, "fma": 3, "div": 10, "sqrt": 14}
_LOOK_AHEAD = 150  # Farther, too many values are alive at once.


def schedule(nodes: Sequence[Node], roots: Sequence[int]) -> list[int]:
    """Every node that `roots` need, after its operands.

    Tracing gives one tensor operation after another, which keeps whole tensors alive. This walks
    depth first instead, and takes at once any operation that is the last user of a value.
    """
    operands = [tuple(dict.fromkeys(node[2])) for node in nodes]
    users: list[list[int]] = [[] for _ in nodes]
    for node, needs in enumerate(operands):
        for operand in needs:
            users[operand].append(node)
    done = [not needs and node[0] != "loop" for needs, node in zip(operands, nodes, strict=True)]
    missing = [sum(not done[operand] for operand in needs) for needs in operands]
    uses_left = [len(waiting) for waiting in users]
    occupies = [node[0] not in RESIDENT for node in nodes]
    # A loop and a write leave nothing in a register, so their users free nothing.
    is_held = [
        held and node[0] not in ("loop", "write")
        for held, node in zip(occupies, nodes, strict=True)
    ]
    order: list[int] = []

    def take(first: int) -> None:
        ready = [first]
        while ready:
            node = ready.pop()
            if done[node]:
                continue
            done[node] = True
            order.append(node)
            for operand in operands[node]:
                uses_left[operand] -= 1
                if uses_left[operand] == 1 and is_held[operand]:
                    ready += [x for x in users[operand] if not done[x] and not missing[x]]
            for user in users[node]:
                missing[user] -= 1
                if not missing[user] and any(
                    uses_left[x] == 1 and is_held[x] for x in operands[user]
                ):
                    ready.append(user)

    for root in roots:
        path = [(root, iter(operands[root]))]
        while path:
            node, rest = path[-1]
            pending = next((x for x in rest if not done[x]), None)
            if pending is None:
                path.pop()
                take(node)
            else:
                path.append((pending, iter(operands[pending])))
    return [node for node in order if occupies[node]]


def interleave(nodes: Sequence[Node], order: list[int]) -> list[int]:
    """`order`, with later operations moved up into the waits of a chain of dependent ones.

    A processor does the same, but looks too few instructions ahead to see past an exponential.
    """
    # A matrix product is a call, across which no value stays in a register.
    runs = itertools.groupby(order, key=lambda node: nodes[node][0] == "matmul" and node)
    return [node for _, run in runs for node in _interleaved(nodes, list(run))]


def _interleaved(nodes: Sequence[Node], order: list[int]) -> list[int]:
    position = {node: index for index, node in enumerate(order)}
    users: list[list[int]] = [[] for _ in order]
    missing, due = [0] * len(order), [0] * len(order)
    for index, node in enumerate(order):
        for operand in nodes[node][2]:
            if operand in position:
                users[position[operand]].append(index)
                missing[index] += 1
    ready, now, result = [index for index, count in enumerate(missing) if not count], 0, []
    while ready:
        near = ready[: bisect.bisect(ready, ready[0] + _LOOK_AHEAD)]
        on_time = next((x for x in near if due[x] <= now), None)
        index = min(near, key=due.__getitem__) if on_time is None else on_time
        ready.remove(index)
        result.append(order[index])
        op, dtype, _, _ = nodes[order[index]]
        now = max(now, due[index]) + 1
        for user in users[index]:
            due[user] = max(due[user], now + (_WAITS.get(op, 0) if dtype in FLOATS else 0))
            missing[user] -= 1
            if not missing[user]:
                bisect.insort(ready, user)
    return result
