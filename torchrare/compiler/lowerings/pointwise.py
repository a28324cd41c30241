"""Arithmetic, comparisons, logic and elementary functions, element by element."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from torchrare.compiler.addressing import add
from torchrare.compiler.graph import ITEM_BYTES, NUMPY_TYPES
from torchrare.compiler.lowerings.registry import lowers
from torchrare.compiler.values import Known, Value, libm, maximum, minimum, where


def _primitive(op: str) -> Callable[..., Value]:
    return lambda x, *others: x.apply(op, *others)


exp, expm1, log, log1p, sqrt = map(_primitive, ("exp", "expm1", "log", "log1p", "sqrt"))


def _rounding(op: str) -> Callable[[Value], Value]:
    return lambda x: x.apply(op) if x.is_float else x


def sign(x: Value) -> Value:
    return x if x.dtype == "bool" else (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _quotient(x: Value, y: Any) -> Value:
    """Integer division towards zero. The hardware would trap on 0, and on -1 by overflow."""
    y = x.like(y)
    return where(y.eq(-1), -x, x.apply("quotient", where(y.eq(0) | y.eq(-1), 1, y)))


@lowers("fmod")
def _fmod(x: Value, y: Any) -> Value:
    return x.apply("fmod", y) if x.is_float else x - _quotient(x, y) * y


def _wraps(rest: Value, y: Any) -> Value:
    return rest.ne(0) & ((rest < 0) ^ (rest.like(y) < 0))


@lowers("remainder")
def _remainder(x: Value, y: Any) -> Value:
    rest = _fmod(x, y)
    return where(_wraps(rest, y), rest + y, rest)


@lowers("floor_divide")
def _floor_divide(x: Value, y: Any) -> Value:
    rest = _fmod(x, y)
    if not x.is_float:
        return _quotient(x, y) - _wraps(rest, y)
    return where(x.like(y).eq(0), x / y, ((x - rest) / y).apply("round") - _wraps(rest, y))


@lowers("div")
def divide(x: Value, y: Any, rounding_mode: str | None = None) -> Value:
    if rounding_mode == "floor":
        return _floor_divide(x, y)
    if rounding_mode == "trunc":
        return (x / y).apply("trunc") if x.is_float else _quotient(x, y)
    return x / y


@lowers("pow")
def power(x: Value, y: Any) -> Value:
    if (
        isinstance(y, Known)
        and not y.is_data
        and y.array.size
        and (y.array == y.array.flat[0]).all()
    ):
        return power(x, y.array.flat[0].item()).expand(np.broadcast_shapes(x.shape, y.shape))
    if not isinstance(y, Value) and abs(y) <= 64 and 2 * y == int(2 * y):
        result, square = sqrt(x) if y != int(y) else x.like(1).expand(x.shape), x
        for position in range(int(abs(y)).bit_length()):
            square = square * square if position else x
            result = result * square if int(abs(y)) >> position & 1 else result
        return 1 / result if y < 0 else result
    if x.is_float:
        return x.apply("pow", y)
    y, result, square = x.like(y), x.like(1), x
    for position in range(8 * ITEM_BYTES[x.dtype] - 1):
        result = where((y & (1 << position)).ne(0), result * square, result)
        square = square * square
    return where((y < 0) & abs(x).ne(1), 0, result)


@lowers("round")
def _round(x: Value, decimals: int = 0) -> Value:
    if not x.is_float:
        return x
    scale = 10.0 ** abs(decimals)
    return (
        (x / scale).apply("round") * scale if decimals < 0 else (x * scale).apply("round") / scale
    )


@lowers("clamp")
def clamp(x: Value, min: Any = None, max: Any = None) -> Value:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


@lowers("lshift", "bitwise_left_shift")
def _shift_left(x: Value, count: Any) -> Value:
    count, top = x.like(count), 8 * ITEM_BYTES[x.dtype] - 1
    return where((count & top).eq(count), x << (count & top), 0)


@lowers("rshift", "bitwise_right_shift")
def _shift_right(x: Value, count: Any) -> Value:
    count, top = x.like(count), 8 * ITEM_BYTES[x.dtype] - 1
    return x >> where((count & top).eq(count), count, top)


@lowers("nan_to_num")
def _nan_to_num(x: Value, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Value:
    if not x.is_float:
        return x
    largest = float(np.finfo(NUMPY_TYPES[x.dtype]).max)
    y = where(x.eq(math.inf), largest if posinf is None else posinf, x)
    y = where(x.eq(-math.inf), -largest if neginf is None else neginf, y)
    return where(x.isnan(), nan or 0, y)


@lowers("hypot")
def _hypot(x: Value, y: Value) -> Value:
    large, small = maximum(abs(x), abs(y)), minimum(abs(x), abs(y))
    ratio = where(large.eq(0), 0, small / large)
    return where(
        abs(x).eq(math.inf) | abs(y).eq(math.inf), math.inf, large * sqrt(ratio * ratio + 1)
    )


@lowers("logaddexp")
def logaddexp(x: Value, y: Value) -> Value:
    return maximum(x, y) + log1p(exp(where(x.eq(y), 0, -abs(x - y))))


@lowers("sinh")
def _sinh(x: Value) -> Value:
    grown, half = expm1(abs(x)), exp(abs(x) * 0.5)
    size = where(abs(x) > 40, half * 0.5 * half, (grown + grown / (grown + 1)) * 0.5)
    return size.apply("copysign", x)


@lowers("cosh")
def _cosh(x: Value) -> Value:
    half = exp(abs(x) * 0.5)
    return half * 0.5 * half + 0.5 / (half * half)


@lowers("asinh")
def _asinh(x: Value) -> Value:
    size, huge = abs(x), abs(x) > 2.0**30
    value = log1p(where(huge, size, size + x * x / (sqrt(x * x + 1) + 1)))
    return where(huge, log(size) + math.log(2), value).apply("copysign", x)


@lowers("acosh")
def _acosh(x: Value) -> Value:
    value = where(x > 2.0**30, log(x) + math.log(2), log1p((x - 1) + sqrt((x - 1) * (x + 1))))
    return where(x < 1, math.nan, value)


@lowers("logit")
def _logit(x: Value, eps: float | None = None) -> Value:
    x = x if eps is None else clamp(x, eps, 1 - eps)
    return log(x / (1 - x))


def _times_logarithm(x: Value, logarithm: Value, y: Value) -> Value:
    return where(x.eq(0) & ~y.isnan(), 0, x * logarithm)


_FORMULAS: dict[str, Callable[..., Value]] = {
    **{op: _primitive(op) for op in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos")},
    **{op: _primitive(op) for op in ("tanh", "atan2", "erf", "erfc", "copysign")},
    **{op: _rounding(op) for op in ("floor", "ceil", "trunc")},
    "add": lambda x, y, alpha=1: add(x, x.like(y) if alpha == 1 else x.like(y) * alpha),
    "sub": lambda x, y, alpha=1: x - (y if alpha == 1 else x.like(y) * alpha),
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "sign": sign,
    "sgn": sign,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sqrt(x),
    "frac": lambda x: x - x.apply("trunc"),
    "addcmul": lambda x, a, b, value=1: x + a * value * b,
    "addcdiv": lambda x, a, b, value=1: x + a * value / b,
    "lerp": lambda a, b, t: where(abs(a.like(t)) < 0.5, a + (b - a) * t, b - (b - a) * (1 - t)),
    "maximum": maximum,
    "minimum": minimum,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "fmax": lambda x, y: where((x < y) | x.isnan(), y, x),
    "fmin": lambda x, y: where((y < x) | x.isnan(), y, x),
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "bitwise_not": operator.invert,
    "exp2": lambda x: x.like(2).apply("pow", x),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "xlogy": lambda x, y: _times_logarithm(x, log(x.like(y)), x.like(y)),
    "special_xlog1py": lambda x, y: _times_logarithm(x, log1p(x.like(y)), x.like(y)),
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "atan": lambda x: x.apply("atan2", 1),
    "asin": lambda x: x.apply("atan2", sqrt((1 - x) * (1 + x))),
    "acos": lambda x: sqrt((1 - x) * (1 + x)).apply("atan2", x),
    "atanh": lambda x: (log1p(abs(x) * 2 / (1 - abs(x))) * 0.5).apply("copysign", x),
    "sinc": lambda x: where(x.eq(0), 1, (x * math.pi).apply("sin") / (x * math.pi)),
    "lgamma": lambda x: libm("lgamma", x),
    "clone": lambda x, **_: x,
    "_to_copy": lambda x, **_: x,
    "copy": lambda x, source, non_blocking=False: x.like(source),
    "fill": lambda x, value: x.like(value),
    "zero": lambda x: x.like(0),
}
_COMPARISONS: dict[str, Callable[..., Value]] = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": Value.eq,
    "ne": Value.ne,
}
_PREDICATES: dict[str, Callable[..., Value]] = {
    "isnan": Value.isnan,
    "isinf": lambda x: abs(x).eq(math.inf) if x.is_float else x.isnan(),
    "isposinf": lambda x: x.eq(math.inf) if x.is_float else x.isnan(),
    "isneginf": lambda x: x.eq(-math.inf) if x.is_float else x.isnan(),
    "signbit": lambda x: (x.like(1).apply("copysign", x) if x.is_float else x) < 0,
    "logical_and": lambda x, y: x.to("bool") & y,
    "logical_or": lambda x, y: x.to("bool") | y,
    "logical_xor": lambda x, y: x.to("bool") ^ y,
    "logical_not": lambda x: ~x.to("bool"),
}

for _name, _function in _FORMULAS.items():
    lowers(_name)(_function)
for _name, _function in _COMPARISONS.items():
    lowers(_name, promote="operands")(_function)
for _name, _function in _PREDICATES.items():
    lowers(_name, promote="none")(_function)
lowers("where", keep=(0,))(where)
lowers("masked_fill", keep=(1,))(lambda x, mask, value: where(mask, x.like(value), x))
