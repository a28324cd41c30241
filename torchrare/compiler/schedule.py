"""Order the operations of a graph so that few values are alive at a time."""

from collections.abc import Sequence

from torchrare.compiler.graph import Node

# These are literals or lie in memory, so they are fetched where they are used.
RESIDENT = frozenset({"const", "input", "data", "pick", "counter"})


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
