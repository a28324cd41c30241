"""The LLVM instructions of each scalar operation, on vectors with one replica in each lane."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrare.compiler.graph import FLOATS, ITEM_BYTES, NUMPY_TYPES
from torchrare.compiler.jit import Processor

_STORES_PER_BARRIER = 16
SCALARS = {"f32": "float", "f64": "double", "i32": "i32", "i64": "i64", "bool": "i1"}
# `contract` allows fused multiply-adds. No flag may assume away NaN or infinity.
_FLOAT_OPS = {
    "add": "fadd contract",
    "sub": "fsub contract",
    "mul": "fmul contract",
    "div": "fdiv",
    "lt": "fcmp olt",
    "le": "fcmp ole",
    "eq": "fcmp oeq",
    "ne": "fcmp une",
    "neg": "fneg",
}
_INTEGER_OPS = {
    **{op: op for op in ("add", "sub", "mul", "and", "or", "xor", "shl")},
    "shr": "ashr",
    "quotient": "sdiv",
    "lt": "icmp slt",
    "le": "icmp sle",
    "eq": "icmp eq",
    "ne": "icmp ne",
}
_BOOL_OPS = {**_INTEGER_OPS, "lt": "icmp ult", "le": "icmp ule"}
_INTRINSICS = {
    **{op: op for op in ("sqrt", "floor", "ceil", "trunc", "copysign", "fma")},
    "abs": "fabs",
    "round": "roundeven",
}


def native_functions(processor: Processor) -> frozenset[str]:
    """The functions that need no formula on this processor."""
    if processor.is_gpu:
        return frozenset({"fma"})
    has_fma = processor.vector_bytes > 16 or not processor.triple.startswith("x86")
    return frozenset(["ldexp"] * (processor.vector_bytes == 64) + ["fma"] * has_fma + ["libm"])


class Writer:
    """Writes the text of a module. Values are passed around as their names in the IR.

    Attributes:
        lanes: The replicas whose numbers lie side by side in a frame.
        width: Those that one instruction serves: all of them, or on a GPU the thread's own.
    """

    def __init__(self, processor: Processor, lanes: int) -> None:
        self.processor = processor
        self.lanes, self.width = lanes, 1 if processor.is_gpu else lanes
        self.types = {dtype: f"<{self.width} x {scalar}>" for dtype, scalar in SCALARS.items()}
        self.types["index"] = "i64"
        self.lines: list[str] = []
        self.definitions: dict[str, str] = {}
        self.block = "entry"
        self._stores = 0

    def text(self) -> str:
        unlikely = '!0 = !{!"branch_weights", i32 1, i32 100000}'
        return "\n".join([*self.lines, *self.definitions.values(), unlikely])

    def begin(self, name: str) -> None:
        # Without the alignment, every spilled register straddles two cache lines.
        aligned = "" if self.processor.is_gpu else f"alignstack({self.processor.vector_bytes})"
        self.lines.append(
            f"define void @{name}(ptr noalias %frame, ptr noalias %data) "
            f"nounwind {aligned} {{\nentry:"
        )
        self.block = "entry"
        self._find_lane()

    def _find_lane(self) -> None:
        """The threads of a warp share a frame, so that their loads coalesce."""
        if self.width < self.lanes:
            thread = self.call("llvm.nvvm.read.ptx.sreg.tid.x", "i32", [])
            self.lines.append(f"%lane = and i32 {thread}, {self.lanes - 1}")

    def own(self, base: str, dtype: str) -> str:
        """The address of this thread's first lane in the row at `base`."""
        if self.width == self.lanes:
            return base
        return self.put(f"getelementptr inbounds [{ITEM_BYTES[dtype]} x i8], ptr {base}, i32 %lane")

    def end(self) -> None:
        self.lines.append("ret void\n}")

    def run(self, name: str) -> None:
        """Call a function that another module has begun."""
        self.definitions[name] = f"declare void @{name}(ptr, ptr)"
        self.lines.append(f"call void @{name}(ptr %frame, ptr %data)")

    def put(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def constant(self, value: Any, dtype: str) -> str:
        if dtype == "index":
            return str(value)
        # LLVM spells floats of either width as the bits of a double.
        text = "0x" + struct.pack(">d", value).hex() if dtype in FLOATS else str(value).lower()
        return f"splat ({SCALARS[dtype]} {text})"

    def address(self, base: str, offset: int) -> str:
        return self.put(f"getelementptr inbounds i8, ptr {base}, i64 {offset}")

    def load(self, offset: int, dtype: str, base: str = "%frame") -> str:
        place = self._place(offset, dtype, base)
        if dtype != "bool":
            return self.put(f"load {self.types[dtype]}, {place}")
        return self._nonzero(self.put(f"load <{self.width} x i8>, {place}"))

    def store(
        self, value: str, offset: int, dtype: str, base: str = "%frame", as_written: bool = False
    ) -> None:
        kind = self.types[dtype]
        if dtype == "bool":
            kind = f"<{self.width} x i8>"
            value = self.put(f"zext {self.types[dtype]} {value} to {kind}")
        # A volatile store is a barrier. With none, LLVM's schedulers take cubic time in the stores.
        self._stores += 1
        is_barrier = as_written or not self._stores % _STORES_PER_BARRIER
        store = "store volatile" if is_barrier and not self.processor.is_gpu else "store"
        self.lines.append(f"{store} {kind} {value}, {self._place(offset, dtype, base)}")

    def datum(self, offset: int, dtype: str, base: str = "%data") -> str:
        """One number of the kernel's data, in every lane."""
        return self._splat(
            self.put(f"load {SCALARS[dtype]}, ptr {self.address(base, offset)}"), dtype
        )

    def _splat(self, value: str, dtype: str) -> str:
        scalar, kind = SCALARS[dtype], self.types[dtype]
        first = self.put(f"insertelement {kind} poison, {scalar} {value}, i32 0")
        return self.put(
            f"shufflevector {kind} {first}, {kind} poison, {self.types['i32']} zeroinitializer"
        )

    def operation(self, op: str, dtype: str, source: str, values: list[str], detail: Any) -> str:
        """`op` with a result of `dtype`, on `values`, the first of which has dtype `source`."""
        kind = self.types[source]
        table = _FLOAT_OPS if source in FLOATS else _BOOL_OPS if source == "bool" else _INTEGER_OPS
        if op in table:
            return self.put(f"{table[op]} {kind} {', '.join(values)}")
        x = values[0]
        match op:
            case "select":
                result = self.types[dtype]
                return self.put(f"select {kind} {x}, {result} {values[1]}, {result} {values[2]}")
            case "copy":
                return x
            case "bitcast":
                return self.put(f"bitcast {kind} {x} to {self.types[dtype]}")
            case "cast":
                return self._cast(x, source, dtype)
            case "lookup":
                return self._lookup(x, dtype, *detail)
            case "libm":
                return self._libm(detail, dtype, x, values[1], values[2:])
            case "ldexp":
                return self._scale(dtype, values)
            case "least" | "greatest":
                below = self.put(
                    f"icmp {'slt' if op == 'least' else 'sgt'} {kind} {x}, {values[1]}"
                )
                mask = "i1" if dtype == "index" else self.types["bool"]
                return self.put(f"select {mask} {below}, {kind} {x}, {kind} {values[1]}")
            case "neg":
                return self.put(f"sub {kind} zeroinitializer, {x}")
            case "abs" if source not in FLOATS:
                return self._intrinsic("abs", dtype, [(kind, x), ("i1", "false")])
        return self._intrinsic(_INTRINSICS[op], dtype, [(kind, value) for value in values])

    def matmul(self, dtype: str, rows: int, columns: int, places: tuple[int, int, int]) -> None:
        """Multiply the row at one frame offset by a matrix in the data, into another offset."""
        name = f"matmul.{dtype}.{rows}.{columns}"
        if name not in self.definitions:
            self.definitions[name] = self._matmul_function(name, dtype, rows, columns)
        bases = ("%frame", "%data", "%frame")
        pointers = [f"ptr {self.address(*place)}" for place in zip(bases, places, strict=True)]
        self.lines.append(f"call void @{name}({', '.join(pointers)})")

    def _place(self, offset: int, dtype: str, base: str) -> str:
        alignment = min(64, self.width * ITEM_BYTES[dtype])
        return f"ptr {self.address(self.own(base, dtype), offset)}, align {alignment}"

    def _nonzero(self, value: str) -> str:
        return self.put(f"icmp ne <{self.width} x i8> {value}, zeroinitializer")

    def call(self, name: str, result: str, arguments: list[tuple[str, str]]) -> str:
        if name not in self.definitions:
            kinds = ", ".join(kind for kind, _ in arguments)
            self.definitions[name] = f"declare {result} @{name}({kinds})"
        return self.put(f"call {result} @{name}({', '.join(map(' '.join, arguments))})")

    def _intrinsic(self, name: str, dtype: str, arguments: list[tuple[str, str]]) -> str:
        return self.call(f"llvm.{name}.v{self.width}{dtype}", self.types[dtype], arguments)

    def _clamp(self, x: str, dtype: str, low: float, high: float) -> str:
        """`x` within the bounds, and `low` if it is NaN."""
        lowest, highest = self.constant(low, dtype), self.constant(high, dtype)
        above = self.operation("lt", "bool", dtype, [lowest, x], None)
        x = self.operation("select", dtype, "bool", [above, x, lowest], None)
        below = self.operation("lt", "bool", dtype, [x, highest], None)
        return self.operation("select", dtype, "bool", [below, x, highest], None)

    def _cast(self, x: str, source: str, dtype: str) -> str:
        if source == "index":
            return self._splat(self.put(f"trunc i64 {x} to i32"), dtype)
        wider = ITEM_BYTES[dtype] > ITEM_BYTES[source]
        if source == "bool":
            one, zero = (self.constant(NUMPY_TYPES[dtype](k).item(), dtype) for k in (1, 0))
            return self.operation("select", dtype, source, [x, one, zero], None)
        if source not in FLOATS:
            instruction = "sitofp" if dtype in FLOATS else "sext" if wider else "trunc"
        elif dtype in FLOATS:
            instruction = "fpext" if wider else "fptrunc"
        else:
            # Out of range the conversion is undefined, and LLVM's saturating one is not vectorised.
            limit = NUMPY_TYPES[source](2.0 ** (8 * ITEM_BYTES[dtype] - 1))
            x = self._clamp(x, source, -float(limit), float(np.nextafter(limit, -limit)))
            instruction = "fptosi"
        return self.put(f"{instruction} {self.types[source]} {x} to {self.types[dtype]}")

    def _scale(self, dtype: str, values: list[str]) -> str:
        """x 2ⁿ by AVX-512's instruction, one register at a time."""
        width = 64 // ITEM_BYTES[dtype]
        kind = f"<{width} x {SCALARS[dtype]}>"
        name = f"llvm.x86.avx512.mask.scalef.{'ps' if dtype == 'f32' else 'pd'}.512"
        parts = []
        for start in range(0, self.lanes, width):
            lanes = [lane % self.lanes for lane in range(start, start + width)]
            x, n = (self._shuffle(self.types[dtype], value, value, lanes) for value in values)
            unmasked = [(kind, x), (f"i{width}", "-1"), ("i32", "4")]  # 4: the usual rounding.
            parts.append(self.call(name, kind, [(kind, x), (kind, n), *unmasked]))
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self._shuffle(kind, a, b, range(2 * width)) for a, b in pairs]
            width *= 2
            kind = f"<{width} x {SCALARS[dtype]}>"
        return self._shuffle(kind, parts[0], parts[0], range(self.lanes))

    def _shuffle(self, kind: str, a: str, b: str, lanes: Sequence[int]) -> str:
        mask = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.put(f"shufflevector {kind} {a}, {kind} {b}, <{len(lanes)} x i32> <{mask}>")

    def _lookup(self, index: str, dtype: str, offset: int, length: int) -> str:
        scalar = "i8" if dtype == "bool" else SCALARS[dtype]
        index = self._clamp(index, "i32", 0, length - 1)
        table = self.address("%data", offset)
        pointers = self.put(f"getelementptr {scalar}, ptr {table}, {self.types['i32']} {index}")
        return self.gather(pointers, dtype)

    def gather(self, pointers: str, dtype: str) -> str:
        """A number from a different address in each lane."""
        scalar, element = ("i8", "i8") if dtype == "bool" else (SCALARS[dtype], dtype)
        kind = f"<{self.width} x {scalar}>"
        arguments = [
            (f"<{self.width} x ptr>", pointers),
            ("i32", str(ITEM_BYTES[dtype])),
            (self.types["bool"], self.constant(True, "bool")),
            (kind, "zeroinitializer"),
        ]
        name = f"llvm.masked.gather.v{self.width}{element}.v{self.width}p0"
        value = self.call(name, kind, arguments)
        return self._nonzero(value) if dtype == "bool" else value

    def _libm(self, function: str, dtype: str, value: str, rare: str, arguments: list[str]) -> str:
        kind, scalar, mask = self.types[dtype], SCALARS[dtype], self.types["bool"]
        before, label = self.block, f"libm{len(self.lines)}"
        needed = self.call(f"llvm.vector.reduce.or.v{self.width}i1", "i1", [(mask, rare)])
        self.lines += [
            f"br i1 {needed}, label %{label}, label %{label}.done, !prof !0",
            f"{label}:",
            f"%{label}.lane = phi i32 [0, %{before}], [%{label}.next, %{label}]",
            f"%{label}.old = phi {kind} [{value}, %{before}], [%{label}.new, %{label}]",
        ]
        lane = f"i32 %{label}.lane"
        scalars = [(scalar, self.put(f"extractelement {kind} {x}, {lane}")) for x in arguments]
        result = self.call(function + "f" * (dtype == "f32"), scalar, scalars)
        self.lines += [
            f"%{label}.new = insertelement {kind} %{label}.old, {scalar} {result}, {lane}",
            f"%{label}.next = add {lane}, 1",
        ]
        merged = self.put(f"select {mask} {rare}, {kind} %{label}.new, {kind} {value}")
        more = self.put(f"icmp ult i32 %{label}.next, {self.lanes}")
        self.lines += [f"br i1 {more}, label %{label}, label %{label}.done", f"{label}.done:"]
        self.block = f"{label}.done"
        return self.put(f"phi {kind} [{value}, %{before}], [{merged}, %{label}]")

    def _matmul_function(self, name: str, dtype: str, rows: int, columns: int) -> str:
        """Blocks of columns, each summed in registers by a loop over the rows."""
        kind, item = self.types[dtype], ITEM_BYTES[dtype]
        vector = self.lanes * item
        registers_each = max(1, self.width * item // self.processor.vector_bytes)
        most = max(1, self.processor.vector_registers * 3 // 4 // registers_each)
        blocks = np.array_split(np.arange(columns), -(-columns // most))
        code = Writer(self.processor, self.lanes)
        code.lines.append(
            f"define internal void @{name}(ptr noalias %row, ptr noalias %matrix, "
            "ptr noalias %frame) nounwind noinline {\nentry:"
        )
        code._find_lane()
        code.lines.append("br label %start0")
        for b, block in enumerate(blocks):
            code.lines += [
                f"start{b}:\nbr label %loop{b}\nloop{b}:",
                f"%k{b} = phi i64 [0, %start{b}], [%next{b}, %loop{b}]",
                *(
                    f"%old{j} = phi {kind} [zeroinitializer, %start{b}], [%sum{j}, %loop{b}]"
                    for j in block
                ),
            ]
            x = code.load(0, dtype, code.put(f"getelementptr [{vector} x i8], ptr %row, i64 %k{b}"))
            weights = code.put(f"getelementptr [{columns * item} x i8], ptr %matrix, i64 %k{b}")
            for j in block:
                product = code.put(
                    f"fmul contract {kind} {x}, {code.datum(j * item, dtype, weights)}"
                )
                code.lines.append(f"%sum{j} = fadd contract {kind} %old{j}, {product}")
            code.lines.append(f"%next{b} = add i64 %k{b}, 1")
            more = code.put(f"icmp ult i64 %next{b}, {rows}")
            code.lines.append(f"br i1 {more}, label %loop{b}, label %end{b}\nend{b}:")
            for j in block:
                code.store(f"%sum{j}", j * vector, dtype)
            code.lines.append(f"br label %start{b + 1}")
        code.lines.append(f"start{len(blocks)}:")
        code.end()
        return "\n".join(code.lines)
