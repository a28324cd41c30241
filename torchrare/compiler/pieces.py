"""Put scalar nodes and loops in order, and cut them into pieces that become functions."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from torchrare.compiler.graph import Node
from torchrare.compiler.loops import Loop
from torchrare.compiler.schedule import interleave, schedule

# LLVM's time grows faster than the size of a function, so long bodies are cut into pieces.
CHUNK = 600
_LONGEST_LOOP = 2 * CHUNK

Scope = tuple[int, int]  # A loop, and the depth in it.
OUTSIDE: Scope = (-1, -1)


@dataclass(frozen=True)
class Stage:
    """Straight code, or a loop.

    Attributes:
        pieces: The nodes of each function. A loop of one piece lies within its function, and
            any other goes round calls of its pieces.
        limit: The node that says where a limited loop may stop.
    """

    pieces: list[list[int]]
    loop: int | None = None
    limit: int | None = None


def scopes_of(nodes: Sequence[Node], loops: Sequence[Loop], bodies: list[list[int]]) -> list[Scope]:
    """The innermost loop on whose counter each node depends."""
    scopes: list[Scope] = []
    for op, _, operands, detail in nodes:
        inner = max([scopes[operand] for operand in operands], default=OUTSIDE)
        scopes.append(detail if op == "counter" else inner)
    for number, (loop, body) in enumerate(zip(loops, bodies, strict=True)):
        for node in body:
            if nodes[node][0] == "write":
                scopes[node] = (number, len(loop.lengths) - 1)
    return scopes


def arrange(
    nodes: Sequence[Node],
    roots: Sequence[int],
    loops: Sequence[Loop],
    bodies: list[list[int]],
    wanted: Sequence[int],
) -> list[Stage]:
    """The stages that compute `roots`, and fill the buffers `wanted`."""
    if not loops:
        return [Stage([interleave(nodes, piece)]) for piece in _cut(schedule(nodes, roots))]
    scopes, ordered = scopes_of(nodes, loops, bodies), list(nodes)
    writers: dict[int, set[int]] = defaultdict(set)
    for number, (loop, body) in enumerate(zip(loops, bodies, strict=True)):
        if loop.search:
            writers[loop.search.pairs].add(len(nodes) + number)
        previous: dict[int, tuple[int, ...]] = {}
        for node in body:
            op, dtype, operands, detail = nodes[node]
            if op == "write":  # Those to one buffer keep their order.
                ordered[node] = (op, dtype, (*previous.get(detail[0], ()), *operands), detail)
                previous[detail[0]] = (node,)
                writers[detail[0]].add(len(nodes) + number)
        ordered.append(("loop", "bool", (*(len(nodes) + k for k in loop.after), *body), None))
    for node, (op, dtype, operands, detail) in enumerate(nodes):
        if op == "load":
            ordered[node] = (op, dtype, (*sorted(writers[detail]), *operands), detail)

    stages: list[Stage] = []
    waiting: dict[int, list[int]] = defaultdict(list)
    for node in schedule(ordered, [*roots, *sorted(k for x in wanted for k in writers[x])]):
        if node < len(nodes):
            waiting[scopes[node][0]].append(node)
            continue
        number = node - len(nodes)
        stages += [Stage([piece]) for piece in _cut(waiting.pop(OUTSIDE[0], []))]
        body = waiting.pop(number, [])
        limit = None if loops[number].limited is None else bodies[number][-1]
        pieces = [body] if len(body) <= _LONGEST_LOOP else _cut(body)
        stages.append(Stage([interleave(ordered, piece) for piece in pieces], number, limit))
    return stages + [Stage([piece]) for piece in _cut(waiting[OUTSIDE[0]])]


def _cut(order: list[int]) -> list[list[int]]:
    return [order[start : start + CHUNK] for start in range(0, len(order), CHUNK)]
