"""Write the stages of a kernel as LLVM functions. A value that outlives one goes to the frame."""

from collections import defaultdict
from typing import NamedTuple

from torchrare.compiler.frame import Frame
from torchrare.compiler.graph import FLOATS, Node
from torchrare.compiler.jit import Processor
from torchrare.compiler.loop_instructions import LoopWriter, OpenLoop, Operand, neutral
from torchrare.compiler.loops import Scalars, Search
from torchrare.compiler.pair_search import Places, scratch_bytes, search_module
from torchrare.compiler.pieces import Scope, Stage
from torchrare.compiler.schedule import RESIDENT

# Python sees Ctrl-C only between modules, and one of this many lines takes about half a second.
_LINES_PER_MODULE = 7000


class _Target(NamedTuple):
    """Where a write goes, and how it combines with what is there."""

    buffer: int
    indices: tuple[int, ...]
    combine: str
    dtype: str


class Body:
    def __init__(
        self,
        nodes: list[Node],
        scopes: list[Scope],
        scalars: Scalars,
        inputs: tuple[int, ...],
        frame: Frame,
        processor: Processor,
    ) -> None:
        self.nodes, self.scopes, self.inputs, self.frame = nodes, scopes, inputs, frame
        self.loops, self.buffers = scalars.loops, scalars.buffers
        self.writer = LoopWriter(processor, frame.lanes)
        self.modules: list[str] = []
        self.names: dict[int, str] = {}  # Of the values that the present function has.
        self.counters: list[str] | list[int] = []  # Their names, or their places in the frame.
        self.homes: dict[int, int] = {}
        self.places = {k: inputs[x.input] for k, x in self.buffers.items() if x.input is not None}
        self.rows: dict[int, int] = {}  # The offset of the row that each matmul reads.
        self.feeds: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self.last_piece: dict[int, int] = {}
        self.expiring: dict[int, list[int]] = defaultdict(list)
        self.last_stage: dict[int, int] = {}  # Of each buffer.
        self.piece = 0

    def write(self, stages: list[Stage], copies: list[tuple[int, int, int]]) -> tuple[str, ...]:
        """The text of each module. `copies` are the offset, buffer and size of array outputs."""
        self._find_last_uses(stages)
        self.last_stage |= {buffer: len(stages) for _, buffer, _ in copies}
        if len(stages) == 1 and stages[0].loop is None and not copies:
            self._function("body", stages[0], stages[0].pieces[0])
            return (self.writer.text(),)
        main = LoopWriter(self.writer.processor, self.frame.lanes)
        main.begin("body")
        for index, stage in enumerate(stages):
            used = self._buffers_of(stage)
            for buffer in sorted(used - self.places.keys()):
                memory = self.buffers[buffer]
                self.places[buffer] = self.frame.allocate(memory.dtype, memory.size)
            self._stage(main, stage)
            for buffer in sorted(used):
                if self.last_stage[buffer] == index and self.buffers[buffer].input is None:
                    self.frame.release(self.places[buffer])
        for offset, buffer, size in copies:
            main.copy(offset, self.places[buffer], size, self.buffers[buffer].dtype)
        main.end()
        return (*self.modules, self.writer.text(), main.text())

    def _buffers_of(self, stage: Stage) -> set[int]:
        if stage.loop is not None and (search := self.loops[stage.loop].search):
            return {search.positions, search.pairs}
        nodes = (self.nodes[node] for piece in stage.pieces for node in piece)
        return {x if op == "load" else x[0] for op, _, _, x in nodes if op in ("load", "write")}

    def _find_last_uses(self, stages: list[Stage]) -> None:
        first = 0
        for index, stage in enumerate(stages):
            self.last_stage |= dict.fromkeys(self._buffers_of(stage), index)
            last = first + len(stage.pieces) - 1
            if stage.limit is not None:
                self.last_piece[stage.limit] = last
            for number, piece in enumerate(stage.pieces, first):
                for node in piece:
                    for position, operand in enumerate(self.nodes[node][2]):
                        source = self.nodes[operand]
                        if self._is_fed(node, operand):
                            self.feeds[operand].append((node, position))
                            continue
                        # What comes from outside a loop must last for all its passes.
                        end = number if self.scopes[operand][0] == stage.loop else last
                        self.last_piece[source[2][0] if source[0] == "pick" else operand] = end
            first = last + 1

    def _is_fed(self, user: int, operand: int) -> bool:
        """Whether `operand` goes to the row of a matmul as soon as it is computed."""
        return (
            self.nodes[user][0] == "matmul"
            and self.nodes[operand][0] not in RESIDENT
            and self.scopes[operand] == self.scopes[user]
        )

    def _stage(self, main: LoopWriter, stage: Stage) -> None:
        if stage.loop is not None and (search := self.loops[stage.loop].search):
            self._search(main, search)
            return
        opened = []
        if stage.loop is not None and len(stage.pieces) > 1:
            self.counters = places = [
                self.frame.allocate("index") for _ in self.loops[stage.loop].lengths
            ]
            for depth, place in enumerate(places):
                opened.append(main.open(self._length(main, stage, depth)))
                main.store(opened[-1].counter, place, "index")
        for piece in stage.pieces:
            main.run(f"piece{self.piece}")
            self._function(f"piece{self.piece}", stage, piece)
        for loop in reversed(opened):
            main.close(loop)

    def _search(self, main: LoopWriter, search: Search) -> None:
        name, lanes = f"piece{self.piece}", self.frame.lanes
        scratch = self.frame.allocate("bool", -(-scratch_bytes(search) // self.writer.width))
        places = Places(self.places[search.positions], self.places[search.pairs], scratch)
        dtype = self.buffers[search.positions].dtype
        self.modules.append(
            search_module(name, search, places, lanes, dtype, self.writer.processor.is_gpu)
        )
        main.run(name)
        self.frame.release(scratch)
        self.piece += 1

    def _length(self, writer: LoopWriter, stage: Stage, depth: int) -> str:
        assert stage.loop is not None
        loop = self.loops[stage.loop]
        if stage.limit is None or depth != loop.limited:
            return str(loop.lengths[depth])
        return writer.longest(writer.load(self.homes[stage.limit], "i32"))

    def _function(self, name: str, stage: Stage, piece: list[int]) -> None:
        if len(self.writer.lines) > _LINES_PER_MODULE:
            self.modules.append(self.writer.text())
            self.writer = LoopWriter(self.writer.processor, self.frame.lanes)
        self.writer.begin(name)
        self.names = {}
        if stage.loop is not None and len(stage.pieces) == 1 and self.loops[stage.loop].lengths:
            self._nest(stage, len(self.loops[stage.loop].lengths) - 1)
        else:
            for node in piece:
                self._compute(node)
        self.writer.end()
        for offset in self.expiring.pop(self.piece, ()):
            self.frame.release(offset)
        self.piece += 1

    def _nest(self, stage: Stage, innermost: int) -> None:
        """A whole loop. Each node goes as far out as it can, and so do totals."""
        nodes, writer = self.nodes, self.writer
        counters: list[str] = []
        self.counters, opened = counters, list[OpenLoop]()
        for depth in range(innermost):
            opened.append(writer.open(self._length(writer, stage, depth)))
            counters.append(opened[-1].counter)
            for node in stage.pieces[0]:
                if self.scopes[node][1] == depth:
                    self._compute(node)
        body = [node for node in stage.pieces[0] if self.scopes[node][1] == innermost]
        # A total whose place stays the same is kept in a register, and written once.
        kept = {
            node: self._target(node)
            for node in body
            if nodes[node][0] == "write" and nodes[node][3][1] and len(nodes[node][2]) == 2
            if self.scopes[nodes[node][2][0]][1] < innermost
        }
        starts = {x: writer.constant(neutral(x.combine, x.dtype), x.dtype) for x in kept.values()}
        length = self._length(writer, stage, innermost)
        loop = writer.open(length, [(start, x.dtype) for x, start in starts.items()])
        counters.append(loop.counter)
        totals = dict(zip(starts, loop.totals, strict=True))
        for node in body:
            if target := kept.get(node):
                term = self._fetch(nodes[node][2][1])
                totals[target] = writer.combine(target.combine, target.dtype, totals[target], term)
            else:
                self._compute(node)
        writer.close(loop, [(total, target.dtype) for target, total in totals.items()])
        for target, total in totals.items():
            self._write(target, total)
        for loop in reversed(opened):
            writer.close(loop)

    def _compute(self, node: int) -> None:
        op, dtype, operands, detail = self.nodes[node]
        if op == "matmul":
            self._multiply(node)
            return
        values = [self._fetch(operand) for operand in operands]
        if op == "store":
            # Else LLVM makes a masked store of a selection from its own place, which is slow.
            self.writer.store(values[0], detail, dtype, as_written=True)
            return
        if op == "write":
            self._write(self._target(node), values[1])
            return
        if op == "load":
            name = self.writer.read(self.places[detail], self._operand(operands[0]), dtype)
        elif op == "fetch":
            name = self.writer.fetch(detail, values[0], dtype)
        else:
            name = self.writer.operation(op, dtype, self.nodes[operands[0]][1], values, detail)
        self.names[node] = name
        for matmul, position in self.feeds.get(node, ()):
            self._feed(name, matmul, position)
        if self.last_piece.get(node, self.piece) > self.piece:
            self.writer.store(name, self._house(node), dtype)

    def _target(self, write: int) -> _Target:
        _, dtype, operands, (buffer, combine, _) = self.nodes[write]
        return _Target(buffer, operands[::2], combine, dtype)

    def _write(self, target: _Target, value: str) -> None:
        writer, place, dtype = self.writer, self.places[target.buffer], target.dtype
        indices = [self._operand(index) for index in target.indices]
        if target.combine == "add" and dtype in FLOATS and indices[0][1] == "i32":
            writer.add_by_lane(place, indices[0][0], value, dtype)
            return
        if target.combine:
            old = writer.read(place, indices[0], dtype)
            value = writer.combine(target.combine, dtype, old, value)
        for index in indices:
            writer.write(place, index, value, dtype)

    def _house(self, node: int, count: int = 1) -> int:
        self.homes[node] = self.frame.allocate(self.nodes[node][1], count)
        self.expiring[self.last_piece.get(node, self.piece)].append(self.homes[node])
        return self.homes[node]

    def _multiply(self, node: int) -> None:
        _, dtype, operands, (weights, columns) = self.nodes[node]
        for position, operand in enumerate(operands):
            if not self._is_fed(node, operand):
                self._feed(self._fetch(operand), node, position)
        places = (self.rows[node], weights, self._house(node, columns))
        self.writer.matmul(dtype, len(operands), columns, places)
        self.frame.release(self.rows[node])

    def _feed(self, name: str, matmul: int, position: int) -> None:
        _, dtype, operands, _ = self.nodes[matmul]
        if matmul not in self.rows:
            self.rows[matmul] = self.frame.allocate(dtype, len(operands))
        self.writer.store(name, self.rows[matmul] + position * self.frame.stride(dtype), dtype)

    def _operand(self, node: int) -> Operand:
        return self._fetch(node), self.nodes[node][1]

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
            elif op == "counter":
                counter = self.counters[detail[1]]
                name = counter if isinstance(counter, str) else self.writer.load(counter, dtype)
            else:
                name = self.writer.load(self.homes[node], dtype)
            self.names[node] = name
        return name
