"""Lay out the frame of a graph and write its body as LLVM IR."""

import math
from collections import Counter
from dataclasses import dataclass

from torchrare.compiler.body import Body
from torchrare.compiler.expansion import expand
from torchrare.compiler.frame import Frame
from torchrare.compiler.graph import Graph, Node, Port, Unfusable
from torchrare.compiler.instructions import native_functions
from torchrare.compiler.jit import Processor
from torchrare.compiler.loops import Loop, form_loops
from torchrare.compiler.pieces import CHUNK, OUTSIDE, Stage, arrange, scopes_of

# Below this many nodes a body waits on latencies, which a second register for each value hides.
_SMALL_GRAPH = 4000
WARP = 32


@dataclass(frozen=True)
class Program:
    """The IR of `void body(char *frame, const char *data)`, and the layout of its frame."""

    modules: tuple[str, ...]
    lanes: int
    frame_bytes: int
    input_offsets: tuple[int, ...]
    output_offsets: tuple[int, ...]
    operations: int


def emit(
    graph: Graph, carry: int, processor: Processor, lanes: int | None = None, widen: bool = False
) -> Program:
    """The program of `graph`, whose first `carry` outputs overwrite its first `carry` inputs.

    The frame begins with the inputs and then the other outputs, in their order.
    """
    scalars = form_loops(graph)
    nodes, results = expand(scalars, native_functions(processor))
    results, bodies = results[: len(graph.outputs)], results[len(graph.outputs) :]
    frame = Frame(lanes or _choose_lanes(nodes, scalars.loops, bodies, processor, widen))
    if any(buffer.size * frame.lanes >= 2**31 for buffer in scalars.buffers.values()):
        raise Unfusable("an array that is too large to store for all lanes")  # Addresses are int32.
    inputs = tuple(frame.allocate(port.dtype, port.size) for port in graph.inputs)
    outputs = inputs[:carry] + tuple(
        frame.allocate(port.dtype, port.size) for port in graph.outputs[carry:]
    )
    roots, late = _add_stores(nodes, results, graph.outputs, outputs, carry, frame)
    stages = arrange(nodes, roots, scalars.loops, bodies, list(scalars.outputs.values()))
    # The late stores join the graph only now, or the scheduler would take them early.
    last = stages.pop().pieces[0] if stages and stages[-1].loop is None else []
    last += range(len(nodes), len(nodes) + len(late))
    stages += [Stage([last[start : start + CHUNK]]) for start in range(0, len(last), CHUNK)]
    nodes += late
    copies = [
        (outputs[index], buffer, graph.outputs[index].size)
        for index, buffer in scalars.outputs.items()
    ]
    body = Body(nodes, scopes_of(nodes, scalars.loops, bodies), scalars, inputs, frame, processor)
    modules = body.write(stages, copies)
    return Program(modules, frame.lanes, max(frame.size, 64), inputs, outputs, len(nodes))


def _choose_lanes(
    nodes: list[Node], loops: list[Loop], bodies: list[list[int]], processor: Processor, widen: bool
) -> int:
    if processor.is_gpu:  # Arrays are too large for a thread's own stack.
        return WARP if loops else 1
    counts: Counter[str] = Counter()
    for node, scope in zip(nodes, scopes_of(nodes, loops, bodies), strict=True):
        if node[2]:
            counts[node[1]] += 1 if scope == OUTSIDE else math.prod(loops[scope[0]].lengths)
    item = 8 if counts["f64"] > counts["f32"] else 4
    registers = 2 if len(nodes) < _SMALL_GRAPH and not loops else 1
    is_tiny = registers == 2 and len(nodes) < CHUNK and all(x[0] != "matmul" for x in nodes)
    if widen and is_tiny and processor.vector_bytes < 64:
        registers = 4
    return processor.vector_bytes // item * registers


def _add_stores(
    nodes: list[Node],
    results: list[list[int]],
    ports: tuple[Port, ...],
    offsets: tuple[int, ...],
    carry: int,
    frame: Frame,
) -> tuple[list[int], list[Node]]:
    """Add the stores of plain outputs. Return the roots to schedule, and the carried stores."""
    roots: list[int] = []
    late: list[Node] = []
    for tensor, (result, port, offset) in enumerate(zip(results, ports, offsets, strict=True)):
        for element, node in enumerate(result):
            place = offset + element * frame.stride(port.dtype)
            if tensor >= carry:
                nodes.append(("store", port.dtype, (node,), place))
                roots.append(len(nodes) - 1)
            elif nodes[node] != ("input", port.dtype, (), (tensor, element)):
                # An input is overwritten only when nothing is left to read it.
                if nodes[node][0] == "input":
                    nodes.append(("copy", port.dtype, (node,), None))
                    node = len(nodes) - 1
                roots.append(node)
                late.append(("store", port.dtype, (node,), place))
    return roots, late
