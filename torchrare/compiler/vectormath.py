"""Transcendental functions as branch-free arithmetic, accurate to a few units in the last place.

A traced graph holds one node for each call. `expansion` replaces it with the formula below.
Polynomials are Taylor series, economised in exact arithmetic.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch

from torchrare.compiler.values import Value, libm, maximum, minimum, where

_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487472")
SMALL_ANGLE = 8.0  # Up to here, "short sin" and "short cos" are accurate,
SMALL_EXPONENT = 40.0  # and up to here "short exp".


@dataclass(frozen=True)
class _Format:
    integer: str
    fraction_bits: int
    bias: int
    angle_bits: int  # Angles beyond 2 ** angle_bits are left to the C library.

    @property
    def shifter(self) -> float:
        """Adding this rounds a small number to an integer, which lands in the lowest bits."""
        return 1.5 * 2.0**self.fraction_bits


_FORMATS = {"f32": _Format("i32", 23, 127, 13), "f64": _Format("i64", 52, 1023, 22)}


def _bits(x: Value) -> Value:
    return x.apply("bitcast", dtype=_FORMATS[x.dtype].integer)


def _pieces(constant: Fraction, bits: int, count: int) -> list[float]:
    """`constant` as a sum of floats, all but the last short enough for exact products."""
    pieces = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(constant)[1] - bits)
        pieces.append(float(round(constant / unit) * unit))
        constant -= Fraction(pieces[-1])
    return [*pieces, float(constant)]


def _horner(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _series(
    x: Value, term: Callable[[int], Fraction], low: float, high: float, degrees: tuple[int, int]
) -> Value:
    """Σ term(k) xᵏ on [low, high], cut to the degree for float32 or for float64."""
    degree = degrees[x.dtype == "f64"]
    coefficients = [term(k) for k in range(2 * degree + 3)]
    a, b = (Fraction(end).limit_denominator(1000) for end in (low, high))
    line = np.array([-(a + b) / (b - a), 2 / (b - a)])
    chebyshev = [np.array([Fraction(1)]), line]
    while len(chebyshev) < len(coefficients):
        chebyshev.append(2 * np.convolve(line, chebyshev[-1]) - np.append(chebyshev[-2], [0, 0]))
    # Subtracting a Chebyshev polynomial removes the top power at the least cost in accuracy.
    for top in range(len(coefficients) - 1, degree, -1):
        scale = coefficients[top] / chebyshev[top][top]
        coefficients = [coefficients[k] - scale * chebyshev[top][k] for k in range(top)]
    return _horner(x, [float(coefficient) for coefficient in coefficients])


def _nearest(x: Value) -> Value:
    shifter = _FORMATS[x.dtype].shifter
    return (x + shifter) - shifter


def _power_of_two(n: Value) -> Value:
    """2ⁿ for a whole number n within the range of normal exponents."""
    form = _FORMATS[n.dtype]
    return (_bits(n + (form.shifter + form.bias)) << form.fraction_bits).apply(
        "bitcast", dtype=n.dtype
    )


def _ldexp(x: Value, n: Value) -> Value:
    # Two factors reach the subnormal numbers and infinity.
    half = _nearest(n * 0.5)
    return x * _power_of_two(half) * _power_of_two(n - half)


def _reduce_exponent(x: Value) -> tuple[Value, Value]:
    """n and r with x = n log 2 + r."""
    n = _nearest(x * (1 / math.log(2)))
    return n, _less_log_twos(x, n)


def _less_log_twos(x: Value, n: Value) -> Value:
    high, low = _pieces(_LN2, _FORMATS[x.dtype].fraction_bits - 11, 2)
    return x - n * high - n * low


def _exp_tail(r: Value, divisor: int = 1) -> Value:
    """(exp(r) - 1 - r) / r² for |r| ≤ log(2) / 2, over `divisor`."""
    return _series(r, lambda k: Fraction(1, divisor * math.factorial(k + 2)), -0.35, 0.35, (4, 10))


def _exp(x: Value) -> Value:
    limit = 1.2 * _FORMATS[x.dtype].bias
    n, r = _reduce_exponent(minimum(maximum(x, -limit), limit))
    return ((_exp_tail(r) * r + 1) * r + 1).apply("ldexp", n)


def _short_exp(x: Value) -> Value:
    """`_exp` where it cannot overflow. Of its two factors, one then goes into the polynomial."""
    form = _FORMATS[x.dtype]
    lift = (form.bias + 3) // 2
    x, one, shifter = maximum(x, -0.85 * form.bias), 2.0**-lift, form.shifter + form.bias + lift
    shifted = x * (1 / math.log(2)) + shifter
    r = _less_log_twos(x, shifted - shifter)
    power = (_bits(shifted) << form.fraction_bits).apply("bitcast", dtype=x.dtype)
    return ((_exp_tail(r, 2**lift) * r + one) * r + one) * power


def _modest_expm1(x: Value) -> Value:
    n, r = _reduce_exponent(x)
    scale = _power_of_two(n)
    return (_exp_tail(r) * (r * r) + r) * scale + (scale - 1)


def _expm1(x: Value) -> Value:
    return where(x > 40, x.apply("exp"), _modest_expm1(maximum(x, -40)))


def _tanh(x: Value) -> Value:
    grown = _modest_expm1(minimum(abs(x), 20) * 2)
    return (grown / (grown + 2)).apply("copysign", x)


def _split_log(x: Value) -> tuple[Value, Value]:
    """e and log(m), where a positive finite x is m 2ᵉ with m in [√½, √2)."""
    subnormal = x < 2.0 ** (1 - _FORMATS[x.dtype].bias)
    e, rest = _split_normal_log(where(subnormal, x * 2.0**60, x))
    return where(subnormal, e - 60, e), rest


def _split_normal_log(x: Value) -> tuple[Value, Value]:
    form, bits = _FORMATS[x.dtype], _bits(x)
    root_half = int((form.bias - 2 + math.sqrt(2)) * 2**form.fraction_bits)
    exponent = (bits - root_half) >> form.fraction_bits
    f = (bits - (exponent << form.fraction_bits)).apply("bitcast", dtype=x.dtype) - 1
    s = f / (f + 2)  # log(m) = 2 atanh(s), and 2 s = f - s f.
    tail = _series(s * s, lambda k: Fraction(2, 2 * k + 3), 0, 0.03, (2, 6)) * (s * s)
    return exponent.to("i32").to(x.dtype), f - s * (f - tail)


def _short_log(x: Value) -> Value:
    """`_log` of a positive number that is finite and normal."""
    e, rest = _split_normal_log(x)
    return e * math.log(2) + rest


def _log(x: Value) -> Value:
    e, rest = _split_log(x)
    regular = where(x < math.inf, e * math.log(2) + rest, x)
    return where(x <= 0, where(x < 0, math.nan, x.like(-math.inf)), regular)


def _log1p(x: Value) -> Value:
    u = x + 1
    lost = where((u > 0) & (u < math.inf), (x - (u - 1)) / u, 0)
    return u.apply("log") + lost


def _pow(x: Value, y: Value) -> Value:
    form = _FORMATS[x.dtype]
    size = abs(x)
    e, rest = _split_log(size)
    # |x|ʸ = 2^(y e + y log₂ m). The large part of y e is exact, so errors do not grow with e.
    finite = minimum(maximum(y, -(2.0**100)), 2.0**100)
    y_high = (_bits(finite) & -(1 << 12)).apply("bitcast", dtype=x.dtype)
    large, small = y_high * e, (finite - y_high) * e + finite * (rest * (1 / math.log(2)))
    n = _nearest(minimum(maximum(large + small, -1.5 * form.bias), 1.5 * form.bias))
    r = minimum(maximum((large - n) + small, -1), 1) * math.log(2)
    power = ((_exp_tail(r) * r + 1) * r + 1).apply("ldexp", n)
    edge = where((size < 1) ^ (y < 0), x.like(0), math.inf)
    power = where(size.eq(0) | size.eq(math.inf), edge, power)
    whole = y.apply("floor").eq(y)
    odd = whole & (y * 0.5).apply("floor").ne(y * 0.5)
    power = where(odd, power.apply("copysign", x), power)
    undefined = ((x < 0) & (x > -math.inf) & ~whole) | x.isnan() | y.isnan()
    return where(y.eq(0) | x.eq(1), 1, where(undefined, math.nan, power))


def _sine(x: Value, *, quarter_turns: int, small: bool) -> Value:
    """sin(x + quarter_turns π/2). Sine and cosine differ only in their last few nodes."""
    form = _FORMATS[x.dtype]
    shifted = x * (2 / math.pi) + form.shifter
    n, r = shifted - form.shifter, x
    spare = form.fraction_bits + 1 - (3 if small else form.angle_bits)
    for piece in _pieces(_HALF_PI, spare, 2 if small else 4 if x.dtype == "f32" else 3):
        r = r - n * piece
    z = r * r

    def tail(first: int) -> Value:
        return _series(
            z,
            lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + first)),
            0,
            0.62,
            (2, 5) if first == 3 else (3, 6),
        )

    quadrant = _bits(shifted)
    even = (quadrant & 1).eq(0)
    sine, cosine = tail(3) * z * r + r, tail(2) * z + 1
    value = where(even, cosine, sine) if quarter_turns else where(even, sine, cosine)
    width = 32 if x.dtype == "f32" else 64
    sign = ((quadrant + quarter_turns) << (width - 2)) & -(1 << (width - 1))
    value = (_bits(value) ^ sign).apply("bitcast", dtype=x.dtype)
    if small:
        return value
    return libm("cos" if quarter_turns else "sin", x, unless=(value, abs(x) > 2.0**form.angle_bits))


def _atan2(y: Value, x: Value) -> Value:
    steep = abs(x) < abs(y)
    low, high = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    ratio = where(low.eq(high), (high > 0).to(x.dtype), low / high)  # Also 0/0 and ∞/∞.
    upper = ratio > math.tan(math.pi / 8)
    t = where(upper, (ratio - 1) / (ratio + 1), ratio)
    tail = _series(t * t, lambda k: Fraction((-1) ** (k + 1), 2 * k + 3), 0, 0.172, (4, 10))
    angle = tail * (t * t) * t + t
    angle = where(upper, angle + math.pi / 4, angle)
    angle = where(steep, math.pi / 2 - angle, angle)
    return where(_bits(x) < 0, math.pi - angle, angle).apply("copysign", y)


def _erfcx(x: Value) -> Value:
    """exp(x²) erfc(x) for x ≥ 0. Times 1 + 2x, it is nearly constant in (x - 4) / (x + 4)."""

    def flattened(t: np.ndarray) -> np.ndarray:
        points = 4 * (1 + t) / (1 - t)
        return torch.special.erfcx(torch.from_numpy(points)).numpy() * (1 + 2 * points)

    # Many more points than terms average out the rounding errors of the samples.
    t = np.polynomial.chebyshev.chebpts1(400)
    degree = 10 if x.dtype == "f32" else 23
    fit = np.polynomial.chebyshev.chebfit(t, flattened(t), degree)
    fit += np.polynomial.chebyshev.chebfit(
        t, flattened(t) - np.polynomial.chebyshev.chebval(t, fit), degree
    )
    return _horner(1 - 8 / (x + 4), np.polynomial.chebyshev.cheb2poly(fit).tolist()) / (x * 2 + 1)


def _erfc(x: Value) -> Value:
    size = minimum(abs(x), 30)
    square = size * size
    lost = size.apply("fma", size, -square)
    tail = (-square).apply("exp") * (size.apply("erfcx") * (1 - lost))
    return where(x < 0, 2 - tail, tail)


def _erf(x: Value) -> Value:
    def term(k: int) -> Fraction:
        return Fraction(2 / math.sqrt(math.pi)) * (-1) ** k / (math.factorial(k) * (2 * k + 1))

    size = minimum(abs(x), 6)
    far = 1 - (-(size * size)).apply("exp") * size.apply("erfcx")
    return where(size < 1, x * _series(x * x, term, 0, 1, (6, 12)), far.apply("copysign", x))


def _fmod(x: Value, y: Value) -> Value:
    a, b = abs(x), abs(y)
    quotient = (a / b).apply("floor")
    rest = (-quotient).apply("fma", b, a)
    rest = where(rest < 0, rest + b, rest)  # The quotient was rounded up to a whole number.
    rare = (quotient > 2.0 ** _FORMATS[x.dtype].fraction_bits) | b.eq(math.inf)
    return libm("fmod", x, y, unless=(rest.apply("copysign", x), rare))


APPROXIMATIONS: dict[str, Callable[..., Value]] = {
    "ldexp": _ldexp,
    "exp": _exp,
    "short exp": _short_exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "log": _log,
    "short log": _short_log,
    "log1p": _log1p,
    "pow": _pow,
    "sin": functools.partial(_sine, quarter_turns=0, small=False),
    "cos": functools.partial(_sine, quarter_turns=1, small=False),
    "short sin": functools.partial(_sine, quarter_turns=0, small=True),
    "short cos": functools.partial(_sine, quarter_turns=1, small=True),
    "atan2": _atan2,
    "erfcx": _erfcx,
    "erfc": _erfc,
    "erf": _erf,
    "fmod": _fmod,
}
