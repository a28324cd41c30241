"""Lay out the frame of a graph and write its body as LLVM IR."""

from collections import Counter, defaultdict
from dataclasses import dataclass

from torchrare.compiler.expansion import expand
from torchrare.compiler.graph import ITEM_BYTES, Graph, Node, Port
from torchrare.compiler.instructions import Writer, native_functions
from torchrare.compiler.jit import Processor
from torchrare.compiler.schedule import RESIDENT, schedule

# LLVM's time grows faster than the size of a function, so long bodies are cut into pieces.
_CHUNK = 600
# Python sees Ctrl-C only between modules, and one of this many pieces takes about half a second.
_CHUNKS_PER_MODULE = 8
# Below this many nodes a body waits on latencies, which a second register for each value hides.
_SMALL_GRAPH = 4000


@dataclass(frozen=True)
class Program:
    """The IR of `void body(char *frame, const char *data)`, and the layout of its frame."""

    modules: tuple[str, ...]
    lanes: int
    frame_bytes: int
    input_offsets: tuple[int, ...]
    output_offsets: tuple[int, ...]


class _Frame:
    """Hands out byte offsets, and reuses those that were given back."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.size = 0
        self._sizes: dict[int, int] = {}
        self._free: dict[int, list[int]] = defaultdict(list)

    def stride(self, dtype: str) -> int:
        return self.lanes * ITEM_BYTES[dtype]

    def allocate(self, dtype: str, count: int = 1) -> int:
        size = -(-count * self.stride(dtype) // 64) * 64
        if self._free[size]:
            return self._free[size].pop()
        offset, self.size = self.size, self.size + size
        self._sizes[offset] = size
        return offset

    def release(self, offset: int) -> None:
        self._free[self._sizes[offset]].append(offset)


def emit(graph: Graph, carry: int, processor: Processor) -> Program:
    """The program of `graph`, whose first `carry` outputs overwrite its first `carry` inputs."""
    nodes, results = expand(graph, native_functions(processor))
    frame = _Frame(_choose_lanes(nodes, processor))
    inputs = tuple(frame.allocate(port.dtype, port.size) for port in graph.inputs)
    outputs = inputs[:carry] + tuple(
        frame.allocate(port.dtype, port.size) for port in graph.outputs[carry:]
    )
    roots, late = _add_stores(nodes, results, graph.outputs, outputs, carry, frame)
    # The late stores join the graph only now, or the scheduler would take them early.
    order = [*schedule(nodes, roots), *range(len(nodes), len(nodes) + len(late))]
    modules = _Body(nodes + late, order, inputs, frame, processor).write()
    return Program(modules, frame.lanes, max(frame.size, 64), inputs, outputs)


def _choose_lanes(nodes: list[Node], processor: Processor) -> int:
    counts = Counter(node[1] for node in nodes if node[2])
    item = 8 if counts["f64"] > counts["f32"] else 4
    return processor.vector_bytes // item * (2 if len(nodes) < _SMALL_GRAPH else 1)


def _add_stores(
    nodes: list[Node],
    results: list[list[int]],
    ports: tuple[Port, ...],
    offsets: tuple[int, ...],
    carry: int,
    frame: _Frame,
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


class _Body:
    """Writes scheduled nodes chunk by chunk. A value that outlives its chunk goes to the frame."""

    def __init__(
        self,
        nodes: list[Node],
        order: list[int],
        inputs: tuple[int, ...],
        frame: _Frame,
        processor: Processor,
    ) -> None:
        self.nodes, self.inputs, self.frame = nodes, inputs, frame
        self.writer = Writer(processor, frame.lanes)
        self.chunks = [order[start : start + _CHUNK] for start in range(0, len(order), _CHUNK)]
        self.names: dict[int, str] = {}
        self.homes: dict[int, int] = {}
        self.rows: dict[int, int] = {}  # The offset of the row that each matmul reads.
        self.feeds: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self.last_chunk: dict[int, int] = {}
        for index, chunk in enumerate(self.chunks):
            for node in chunk:
                op, _, operands, _ = nodes[node]
                for position, operand in enumerate(operands):
                    source = nodes[operand]
                    if op == "matmul" and source[0] not in RESIDENT:
                        self.feeds[operand].append((node, position))
                    else:
                        self.last_chunk[source[2][0] if source[0] == "pick" else operand] = index

    def write(self) -> tuple[str, ...]:
        """The text of each module."""
        modules = []
        names = [f"chunk{index}" for index in range(len(self.chunks))]
        expiring: dict[int, list[int]] = defaultdict(list)
        for index, chunk in enumerate(self.chunks):
            self.writer.begin(names[index] if len(names) > 1 else "body")
            self.names = {}
            for node in chunk:
                self._compute(node, outlives=self.last_chunk.get(node, index) > index)
                if node in self.homes:
                    expiring[self.last_chunk[node]].append(self.homes[node])
            for offset in expiring.pop(index, ()):
                self.frame.release(offset)
            self.writer.end()
            if (index + 1) % _CHUNKS_PER_MODULE == 0 or index + 1 == len(names):
                modules.append(self.writer.text())
                self.writer = Writer(self.writer.processor, self.frame.lanes)
        if len(names) != 1:
            self.writer.begin("body")
            for name in names:
                self.writer.run(name)
            self.writer.end()
            modules.append(self.writer.text())
        return tuple(modules)

    def _compute(self, node: int, *, outlives: bool) -> None:
        op, dtype, operands, detail = self.nodes[node]
        if op == "matmul":
            for position, operand in enumerate(operands):
                if self.nodes[operand][0] in RESIDENT:
                    self._feed(self._fetch(operand), node, position)
            weights, columns = detail
            self.homes[node] = self.frame.allocate(dtype, columns)
            places = (self.rows[node], weights, self.homes[node])
            self.writer.matmul(dtype, len(operands), columns, places)
            self.frame.release(self.rows[node])
            return
        values = [self._fetch(operand) for operand in operands]
        if op == "store":
            self.writer.store(values[0], detail, dtype)
            return
        source = self.nodes[operands[0]][1]
        name = self.names[node] = self.writer.operation(op, dtype, source, values, detail)
        for matmul, position in self.feeds.get(node, ()):
            self._feed(name, matmul, position)
        if outlives:
            self.homes[node] = self.frame.allocate(dtype)
            self.writer.store(name, self.homes[node], dtype)

    def _feed(self, name: str, matmul: int, position: int) -> None:
        _, dtype, operands, _ = self.nodes[matmul]
        if matmul not in self.rows:
            self.rows[matmul] = self.frame.allocate(dtype, len(operands))
        self.writer.store(name, self.rows[matmul] + position * self.frame.stride(dtype), dtype)

    def _fetch(self, node: int) -> str:
        name = self.names.get(node)
        if name is None:
            op, dtype, operands, detail = self.nodes[node]
            stride = self.frame.stride(dtype)
            if op == "const":
                name = self.writer.constant(detail, dtype)
            elif op == "data":
                name = self.writer.datum(detail, dtype)
            elif op == "input":
                name = self.writer.load(self.inputs[detail[0]] + detail[1] * stride, dtype)
            elif op == "pick":
                name = self.writer.load(self.homes[operands[0]] + detail * stride, dtype)
            else:
                name = self.writer.load(self.homes[node], dtype)
            self.names[node] = name
        return name
