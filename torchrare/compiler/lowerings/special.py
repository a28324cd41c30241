"""The normal distribution's functions, with which chains turn their noise into other laws."""

import math

from torchrare.compiler.lowerings.pointwise import exp, log, log1p, sqrt
from torchrare.compiler.lowerings.registry import lowers
from torchrare.compiler.values import Value, minimum, where


@lowers("special_erfcx")
def _erfcx(x: Value) -> Value:
    scaled = abs(x).apply("erfcx")
    return where(x < 0, exp(x * x) * 2 - scaled, scaled)


@lowers("special_log_ndtr")
def _log_ndtr(x: Value) -> Value:
    t = x * math.sqrt(0.5)
    return where(x < -1, log(abs(t).apply("erfcx") * 0.5) - t * t, log1p(t.apply("erfc") * -0.5))


def _inverse_erf(centre: Value, tail: Value) -> Value:
    """The x ≥ 0 with erf(x) = `centre` and erfc(x) = `tail`: each is exact where it is small."""
    target = log(tail)
    x = sqrt(-target) * (1 - 1 / (sqrt(-target) * 2.5 - target * 2 + 1))
    # Newton's method on log erfc, which is concave, so that any start converges.
    for _ in range(3 if x.dtype == "f32" else 4):
        scaled = x.apply("erfcx")
        x = abs(x + (log(scaled) - x * x - target) * scaled * (math.sqrt(math.pi) / 2))
    near = where(centre < 1e-3, centre * (math.sqrt(math.pi) / 2), x)
    for _ in range(2):
        near = near - (near.apply("erf") - centre) * exp(near * near) * (math.sqrt(math.pi) / 2)
    return where(tail.eq(0), math.inf, where(centre < 0.5, near, x))


@lowers("erfinv")
def _erfinv(y: Value) -> Value:
    return _inverse_erf(abs(y), 1 - abs(y)).apply("copysign", y)


@lowers("special_ndtri")
def _ndtri(p: Value) -> Value:
    size = _inverse_erf(abs(p * 2 - 1), minimum(p, 1 - p) * 2)
    return (size * math.sqrt(2)).apply("copysign", p - 0.5)
