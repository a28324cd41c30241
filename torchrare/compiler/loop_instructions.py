"""The LLVM instructions of loops, and of the buffers that they read and write."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrare.compiler.graph import FLOATS, ITEM_BYTES, NUMPY_TYPES
from torchrare.compiler.instructions import SCALARS, Writer

Operand = tuple[str, str]  # A name in the IR, and its dtype.


@dataclass(frozen=True)
class OpenLoop:
    label: str
    length: str
    counter: str
    totals: list[str]  # What each running total was when this pass began.


def neutral(combine: str, dtype: str) -> Any:
    """The number that `combine` leaves others alone with."""
    if combine not in ("max", "min"):
        return NUMPY_TYPES[dtype](combine in ("mul", "and")).item()
    if dtype in FLOATS or dtype == "bool":
        return (combine == "min") if dtype == "bool" else math.inf * (1 if combine == "min" else -1)
    limits = np.iinfo(NUMPY_TYPES[dtype])
    return int(limits.max if combine == "min" else limits.min)


class LoopWriter(Writer):
    def open(self, length: str, totals: Sequence[Operand] = ()) -> OpenLoop:
        """Begin a loop that runs at least once. `totals` are carried from pass to pass."""
        before, label = self.block, f"loop{len(self.lines)}"
        names = [f"%{label}.total{k}" for k in range(len(totals))]
        self.lines.append(f"br label %{label}\n{label}:")
        for name, (start, dtype) in zip(
            (f"%{label}.i", *names), [("0", "index"), *totals], strict=True
        ):
            incoming = f"[{start}, %{before}], [{name}.next, %{label}.end]"
            self.lines.append(f"{name} = phi {self.types[dtype]} {incoming}")
        self.block = label
        return OpenLoop(label, length, f"%{label}.i", names)

    def close(self, loop: OpenLoop, totals: Sequence[Operand] = ()) -> None:
        label = loop.label
        self.lines.append(f"br label %{label}.end\n{label}.end:")
        for name, (value, dtype) in zip(loop.totals, totals, strict=True):
            kind = self.types[dtype]
            self.lines.append(f"{name}.next = bitcast {kind} {value} to {kind}")
        self.lines.append(f"{loop.counter}.next = add nuw nsw i64 {loop.counter}, 1")
        more = self.put(f"icmp slt i64 {loop.counter}.next, {loop.length}")
        self.lines.append(f"br i1 {more}, label %{label}, label %{label}.done\n{label}.done:")
        self.block = f"{label}.done"

    def longest(self, counts: str) -> str:
        """The largest of the lanes' counts, as an index."""
        name = f"llvm.vector.reduce.smax.v{self.width}i32"
        most = self.call(name, "i32", [(self.types["i32"], counts)])
        return self.put(f"sext i32 {most} to i64")

    def fetch(self, offset: int, index: str, dtype: str) -> str:
        """An entry of a table in the data, which is the same in every lane."""
        size = 4 if dtype == "index" else ITEM_BYTES[dtype]
        place = self.put(f"getelementptr [{size} x i8], ptr %data, i64 {index}")
        if dtype != "index":
            return self.datum(offset, dtype, place)
        entry = self.put(f"load i32, ptr {self.address(place, offset)}")
        return self.put(f"sext i32 {entry} to i64")

    def read(self, offset: int, index: Operand, dtype: str) -> str:
        """An element of the buffer at `offset`."""
        if index[1] == "index":
            return self.load(offset, dtype, self._row(index[0], dtype))
        return self.gather(self._pointers(offset, index[0], dtype), dtype)

    def write(self, offset: int, index: Operand, value: str, dtype: str) -> None:
        if index[1] == "index":
            self.store(value, offset, dtype, self._row(index[0], dtype))
            return
        kind, element = self.types[dtype], dtype
        if dtype == "bool":
            kind, element = f"<{self.width} x i8>", "i8"
            value = self.put(f"zext {self.types[dtype]} {value} to {kind}")
        name = f"llvm.masked.scatter.v{self.width}{element}.v{self.width}p0"
        types = f"{kind}, <{self.width} x ptr>, i32, {self.types['bool']}"
        self.definitions[name] = f"declare void @{name}({types})"
        pointers = self._pointers(offset, index[0], dtype)
        self.lines.append(
            f"call void @{name}({kind} {value}, <{self.width} x ptr> {pointers}, "
            f"i32 {ITEM_BYTES[dtype]}, {self.types['bool']} {self.constant(True, 'bool')})"
        )

    def add_by_lane(self, offset: int, index: str, value: str, dtype: str) -> None:
        """Add to a different element in each lane. A gather and a scatter would take longer."""
        kind, start = self.types[dtype], self.address(self.own("%frame", dtype), offset)
        scalar, size = SCALARS[dtype], ITEM_BYTES[dtype]
        for lane in range(self.width):
            row = self.put(f"extractelement {self.types['i32']} {index}, i32 {lane}")
            place = self.put(f"getelementptr [{self.lanes * size} x i8], ptr {start}, i32 {row}")
            place = self.address(place, lane * size)
            term = self.put(f"extractelement {kind} {value}, i32 {lane}")
            total = self.put(f"fadd {scalar} {self.put(f'load {scalar}, ptr {place}')}, {term}")
            self.lines.append(f"store {scalar} {total}, ptr {place}")

    def combine(self, op: str, dtype: str, a: str, b: str) -> str:
        if dtype == "bool":
            op = {"add": "or", "max": "or", "mul": "and", "min": "and"}.get(op, op)
        if op not in ("max", "min"):
            return self.operation(op, dtype, dtype, [a, b], None)
        wins = self.operation("lt", "bool", dtype, [a, b] if op == "max" else [b, a], None)
        is_nan = self.operation("ne", "bool", dtype, [b, b], None)
        wins = self.operation("or", "bool", "bool", [wins, is_nan], None)
        return self.operation("select", dtype, "bool", [wins, b, a], None)

    def copy(self, target: int, source: int, size: int, dtype: str) -> None:
        """Copy a buffer within the frame."""
        loop = self.open(str(size))
        index = loop.counter, "index"
        self.write(target, index, self.read(source, index, dtype), dtype)
        self.close(loop)

    def _row(self, index: str, dtype: str) -> str:
        stride = self.lanes * ITEM_BYTES[dtype]
        return self.put(f"getelementptr inbounds [{stride} x i8], ptr %frame, i64 {index}")

    def _pointers(self, offset: int, index: str, dtype: str) -> str:
        kind, lanes = self.types["i32"], ", ".join(f"i32 {lane}" for lane in range(self.width))
        row = self.put(f"mul nsw {kind} {index}, {self.constant(self.lanes, 'i32')}")
        places = self.put(f"add nsw {kind} {row}, <{lanes}>")
        start = self.address(self.own("%frame", dtype), offset)
        return self.put(f"getelementptr i{8 * ITEM_BYTES[dtype]}, ptr {start}, {kind} {places}")
