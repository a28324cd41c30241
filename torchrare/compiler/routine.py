"""Writes native loops in Python syntax, as a thin layer over llvmlite's builder.

Every integer is computed as i64 and every real as a double; arrays convert on load and store.
Python code here runs once, to emit the instructions: `for i in r.range(n)` emits a loop.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from torch import Tensor

from torchrare.compiler.jit import load

I1, I8, I32, I64 = ir.IntType(1), ir.IntType(8), ir.IntType(32), ir.IntType(64)
F32, F64 = ir.FloatType(), ir.DoubleType()
_BYTES = {I8: 1, I32: 4, I64: 8, F32: 4, F64: 8}


def _arithmetic(integer: str, real: str = "") -> Callable[["Register", Any], "Register"]:
    def operator(self: "Register", other: Any) -> "Register":
        if isinstance(self.type, ir.PointerType):  # An address stays a pointer, for LLVM to follow.
            assert integer == "add"
            offset = self.routine.operand(other)
            return Register(self.routine, self.routine.builder.gep(self.read(), [offset]))
        emit = getattr(self.routine.builder, real if self.type == F64 else integer)
        return Register(self.routine, emit(self.read(), self.routine.operand(other, self.type)))

    return operator


def _comparison(symbol: str) -> Callable[["Register", Any], Any]:
    def operator(self: "Register", other: Any) -> "Register":
        builder = self.routine.builder
        emit = builder.fcmp_ordered if self.type == F64 else builder.icmp_signed
        return Register(
            self.routine, emit(symbol, self.read(), self.routine.operand(other, self.type))
        )

    return operator


class Register:
    """A number that exists when the routine runs. `>>` is a logical shift."""

    def __init__(self, routine: "Routine", value: Any) -> None:
        self.routine, self._value, self.type = routine, value, value.type

    def read(self) -> Any:
        return self._value

    __add__, __sub__ = _arithmetic("add", "fadd"), _arithmetic("sub", "fsub")
    __mul__, __truediv__ = _arithmetic("mul", "fmul"), _arithmetic("", "fdiv")
    __floordiv__, __mod__ = _arithmetic("sdiv"), _arithmetic("srem")
    __and__, __or__, __xor__ = _arithmetic("and_"), _arithmetic("or_"), _arithmetic("xor")
    __lshift__, __rshift__ = _arithmetic("shl"), _arithmetic("lshr")
    __lt__, __le__, __eq__ = _comparison("<"), _comparison("<="), _comparison("==")
    __gt__, __ge__, __ne__ = _comparison(">"), _comparison(">="), _comparison("!=")

    def __invert__(self) -> "Register":
        return Register(self.routine, self.routine.builder.not_(self.read()))

    def __bool__(self) -> bool:
        raise TypeError("A native value is not known yet: use Routine.when.")

    def integer(self) -> "Register":
        """A truth value as 0 or 1, or a real rounded towards zero."""
        builder = self.routine.builder
        convert = builder.fptosi if self.type == F64 else builder.zext
        return Register(self.routine, convert(self.read(), I64))

    def real(self) -> "Register":
        return Register(self.routine, self.routine.builder.sitofp(self.read(), F64))


class Local(Register):
    """A `Register` that can change. It is read anew wherever it is used."""

    def __init__(self, routine: "Routine", initial: Any) -> None:
        first = routine.operand(initial)
        with routine.builder.goto_entry_block():
            slot = routine.builder.alloca(first.type)
        self.routine, self._value, self.type = routine, slot, first.type
        routine.builder.store(first, slot)

    def read(self) -> Any:
        return self.routine.builder.load(self._value)

    def set(self, value: Any) -> None:
        self.routine.builder.store(self.routine.operand(value, self.type), self._value)

    def now(self) -> Register:
        """The present value, which later changes leave alone."""
        return Register(self.routine, self.read())


class Array:
    """Elements of one type, `stride` bytes apart, from an address."""

    def __init__(self, address: Register, element: Any, stride: int | None = None) -> None:
        self.routine, self.address, self.element = address.routine, address, element
        self.stride = _BYTES[element] if stride is None else stride
        self._alignment = min(4, _BYTES[element])  # Records pack float64 among 32-bit words.

    def pointer(self, index: Any, pointee: Any = None) -> Any:
        builder = self.routine.builder
        offset = (Register(self.routine, self.routine.operand(index)) * self.stride).read()
        byte = builder.gep(self.routine.as_pointer(self.address), [offset])
        return builder.bitcast(byte, (self.element if pointee is None else pointee).as_pointer())

    def __getitem__(self, index: Any) -> Register:
        builder = self.routine.builder
        value = builder.load(self.pointer(index), align=self._alignment)
        real = self.element in (F32, F64)
        return Register(
            self.routine, builder.fpext(value, F64) if real else builder.sext(value, I64)
        )

    def __setitem__(self, index: Any, value: Any) -> None:
        self.routine.builder.store(self._narrow(value), self.pointer(index), align=self._alignment)

    def fetch_add(self, index: Any, amount: Any) -> Register:
        """Add to an i64 element atomically, and return what it was."""
        operand = self.routine.operand(amount)
        old = self.routine.builder.atomic_rmw("add", self.pointer(index), operand, "monotonic")
        return Register(self.routine, old)

    def fetch_max(self, index: Any, value: Register) -> None:
        """Raise an i64 element to `value`, atomically."""
        self.routine.builder.atomic_rmw("max", self.pointer(index), value.read(), "monotonic")

    def mask(self, lanes: int, symbol: str, other: Any, first: Any = 0) -> Register:
        """Compare `lanes` elements, from `first`, with a number or an array: a bit for each."""
        builder, vector = self.routine.builder, ir.VectorType(self.element, lanes)
        left = builder.load(self.pointer(first, vector), align=1)
        if isinstance(other, Array):
            right = builder.load(other.pointer(first, vector), align=1)
        else:
            right = self.splat(other, lanes)
        compare = builder.fcmp_ordered if self.element in (F32, F64) else builder.icmp_signed
        bits = builder.bitcast(compare(symbol, left, right), ir.IntType(lanes))
        return Register(self.routine, builder.zext(bits, I64))

    def least(self, lanes: int, first: Any) -> Register:
        """The lowest of `lanes` real elements, from `first`, of which none is NaN."""
        builder = self.routine.builder
        values = builder.load(self.pointer(first, ir.VectorType(self.element, lanes)), align=1)
        while lanes := lanes // 2:
            orders = (ir.VectorType(I32, lanes)(list(range(k, k + lanes))) for k in (0, lanes))
            a, b = (builder.shuffle_vector(values, values, order) for order in orders)
            values = builder.select(builder.fcmp_ordered("<", a, b), a, b)
        return Register(self.routine, builder.fpext(builder.extract_element(values, I32(0)), F64))

    def fill(self, first: Any, lanes: int, value: Any) -> None:
        """Set `lanes` elements, from `first`."""
        pointer = self.pointer(first, ir.VectorType(self.element, lanes))
        self.routine.builder.store(self.splat(value, lanes), pointer, align=1)

    def copy_from(self, source: "Array", first: Any, count: Register) -> None:
        """Begin with `count` elements of the contiguous `source`, from its `first`."""
        operands = [self.pointer(0, I8), source.pointer(first, I8), count * self.stride, I1(0)]
        self.routine.intrinsic("llvm.memcpy.p0.p0.i64", *operands, returns=ir.VoidType())

    def prefetch(self, index: Any) -> None:
        """Start to load an element's cache line. The index need not be valid."""
        operands = [self.pointer(index, I8), I32(0), I32(3), I32(1)]
        if not self.routine.is_gpu:
            self.routine.intrinsic("llvm.prefetch.p0", *operands, returns=ir.VoidType())

    def _narrow(self, value: Any) -> Any:
        builder, real = self.routine.builder, self.element in (F32, F64)
        wide = self.routine.operand(value, F64 if real else I64)
        return (builder.fptrunc if real else builder.trunc)(wide, self.element)

    def splat(self, value: Any, lanes: int) -> Any:
        builder, empty = self.routine.builder, ir.VectorType(self.element, lanes)(ir.Undefined)
        one = builder.insert_element(empty, self._narrow(value), I32(0))
        return builder.shuffle_vector(one, empty, ir.VectorType(I32, lanes)([0] * lanes))


class Routine:
    """A native function `i64 (i64 *arguments)` under construction. Arguments go by name.

    `as_written` keeps LLVM from vectorising or rearranging its loops, which takes it a while.
    """

    is_gpu = False
    longest_written_out = 8

    def __init__(self, as_written: bool = False, name: str = "routine") -> None:
        self.module, self.as_written = ir.Module(), as_written
        function = ir.Function(self.module, ir.FunctionType(I64, [I64.as_pointer()]), name)
        if as_written:
            function.attributes.add("optsize")
        self.builder = ir.IRBuilder(function.append_basic_block())
        body = function.append_basic_block()
        self.builder.branch(body)
        self.builder.position_at_end(body)
        self.arguments: dict[str, Register] = {}

    def argument(self, name: str) -> Register:
        """An integer, or the address of a tensor, that the caller passes as `name`."""
        if name not in self.arguments:
            builder = self.builder
            with builder.goto_entry_block():
                slot = builder.gep(builder.function.args[0], [I64(len(self.arguments))])
                self.arguments[name] = Register(self, builder.load(slot))
        return self.arguments[name]

    def array(self, name: str, element: Any) -> Array:
        return Array(self.argument(name), element)

    def as_pointer(self, address: Register) -> Any:
        if isinstance(address.type, ir.PointerType):
            return address.read()
        return self.builder.inttoptr(address.read(), I8.as_pointer())

    def variable(self, initial: Any) -> Local:
        return Local(self, initial)

    def operand(self, value: Any, type_: Any = None) -> Any:
        if isinstance(value, Register):
            return value.read()
        return ir.Constant(
            (F64 if isinstance(value, float) else I64) if type_ is None else type_, value
        )

    def where(self, condition: Register, yes: Any, no: Any) -> Register:
        """A choice without a branch, which LLVM would otherwise make of one in a loop."""
        choice = self.builder.select(condition.read(), self.operand(yes), self.operand(no))
        choice.set_metadata("unpredictable", self.module.add_metadata([]))
        return Register(self, choice)

    def minimum(self, a: Register, b: Any) -> Register:
        return self.where(a < b, a, b)

    def intrinsic(self, name: str, *operands: Any, returns: Any = None) -> Register:
        """Call an LLVM intrinsic, which by default returns the type of its first operand."""
        values = [v.read() if isinstance(v, Register) else v for v in operands]
        signature = ir.FunctionType(returns or values[0].type, [v.type for v in values])
        function = self.module.globals.get(name) or ir.Function(self.module, signature, name)
        return Register(self, self.builder.call(function, values))

    def call(self, address: Register, *addresses: Register, returns: Any = None) -> Register:
        """Call the function of pointers at `address`, which by default returns nothing."""
        byte = I8.as_pointer()
        signature = ir.FunctionType(returns or ir.VoidType(), [byte] * len(addresses))
        function = self.builder.inttoptr(address.read(), signature.as_pointer())
        return Register(self, self.builder.call(function, [self.as_pointer(a) for a in addresses]))

    @contextmanager
    def when(self, condition: Register) -> Iterator[None]:
        with self.builder.if_then(condition.read()):
            yield

    @contextmanager
    def loop(self) -> Iterator[Callable[[Register], None]]:
        """Repeat the block. It receives `leave_if(condition)`."""
        builder = self.builder
        top, after = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(top)
        builder.position_at_end(top)

        def leave_if(condition: Register) -> None:
            onward = builder.append_basic_block()
            builder.cbranch(condition.read(), after, onward)
            builder.position_at_end(onward)

        yield leave_if
        builder.branch(top).set_metadata("llvm.loop", self._not_unrolled(top.name))
        builder.position_at_end(after)

    def _not_unrolled(self, name: str) -> Any:
        """Unrolling would triple the time to compile, for nothing."""
        rolled = self.module.add_metadata(["llvm.loop.unroll.disable"])
        single = self.module.add_metadata(["llvm.loop.interleave.count", I32(1)])
        identity = self.module.add_metadata([name])  # LLVM wants a loop's node to name itself.
        identity.operands = (identity, rolled, single)
        return identity

    def range(self, stop: Any, start: Any = 0) -> Iterator[Register]:
        index, end = self.variable(start), Register(self, self.operand(stop))
        with self.loop() as leave_if:
            leave_if(index >= end)
            yield index.now()
            index.set(index + 1)

    def indices(self, count: int) -> Iterator[Any]:
        """`range` for a known count: a short loop is written out."""
        return iter(range(count)) if count <= self.longest_written_out else self.range(count)

    def first_where(self, length: Register, holds: Callable[[Register], Register]) -> Register:
        """By bisection, the first position from which on `holds` is true; or `length`."""
        low, high = self.variable(0), self.variable(length)
        with self.loop() as leave_if:
            leave_if(low >= high)
            middle = (low + high) >> 1
            is_past = holds(middle)
            low.set(self.where(is_past, low, middle + 1))
            high.set(self.where(is_past, middle, high))
        return low.now()

    def count_bits(self, mask: Register) -> Register:
        return self.intrinsic("llvm.ctpop.i64", mask)

    def lowest_bit(self, mask: Register) -> Register:
        return self.intrinsic("llvm.cttz.i64", mask, I1(1))

    def bits(self, mask: Register) -> Iterator[Register]:
        """Loop over the positions of the bits that are set."""
        left = self.variable(mask)
        with self.loop() as leave_if:
            leave_if(left == 0)
            yield self.lowest_bit(left)
            left.set(left & (left - 1))

    def compile(self, result: Any = 0) -> "Native":
        self.builder.ret(self.operand(result))
        return Native(self.module, list(self.arguments), self.as_written)


class Native:
    """A compiled routine. It releases the GIL while it runs."""

    def __init__(self, module: ir.Module, names: list[str], as_written: bool = False) -> None:
        self._code, self._names = load(str(module), briefly=as_written), names
        signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
        self.address = self._code.address("routine")
        self._function = signature(self.address)

    def packed(self, arguments: dict[str, Tensor | int]) -> np.ndarray:
        """What a call of `address` takes. It is valid while the tensors live."""
        values = (arguments.get(name, 0) for name in self._names)
        return np.array([v.data_ptr() if isinstance(v, Tensor) else v for v in values], np.int64)

    def __call__(self, arguments: dict[str, Tensor | int]) -> int:
        """Run it. Tensors must be contiguous and on the CPU; a missing argument is 0."""
        packed = self.packed(arguments)
        return self._function(packed.ctypes.data)
