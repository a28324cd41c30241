"""Accuracy of the vector functions, in units in the last place, and their special values."""

import itertools
import math

import numpy as np
import pytest
import torch
from fusion import fuse

POINTS = 4000
SPECIALS = [0.0, 1.0, 0.5, 2.0, 3.0, 1e-40, 1e-310, 100.0, 1e4, 1e30, 1e300, math.inf]


def uniform(low, high):
    return lambda rng, dtype: rng.uniform(low, high, POINTS)


def magnitudes(low, high, signed=True):
    """Log-uniform sizes between 10**low and 10**high, within the normal numbers of the dtype."""

    def sample(rng, dtype):
        limit = math.log10(torch.finfo(dtype).max) - 1
        sizes = 10 ** rng.uniform(max(low, -limit), min(high, limit), POINTS)
        return sizes * rng.choice([-1, 1] if signed else [1], POINTS)

    return sample


def exponents(rng, dtype):
    return rng.uniform(-0.98, 0.99, POINTS) * math.log(torch.finfo(dtype).max)


EVERYTHING, POSITIVE = magnitudes(-400, 400), magnitudes(-400, 400, signed=False)
# The function, the samplers of its arguments, and the largest error allowed.
FUNCTIONS = {
    "exp": (torch.exp, [exponents], 2),
    "exp2": (torch.exp2, [exponents], 2),
    "expm1": (torch.expm1, [magnitudes(-20, 1.9)], 3),
    "log": (torch.log, [POSITIVE], 2),
    "log near 1": (torch.log, [uniform(0.5, 2)], 2),
    "log1p": (torch.log1p, [lambda rng, dtype: magnitudes(-20, 3)(rng, dtype).clip(-0.999)], 3),
    "sin": (torch.sin, [magnitudes(-3, 9)], 3),
    "cos": (torch.cos, [magnitudes(-3, 9)], 3),
    "tan": (torch.tan, [uniform(-20, 20)], 4),
    "asin": (torch.asin, [uniform(-1, 1)], 4),
    "acos": (torch.acos, [uniform(-1, 1)], 4),
    "atan2": (torch.atan2, [magnitudes(-2, 2), magnitudes(-2, 2)], 4),
    "sinh": (torch.sinh, [magnitudes(-6, 1.9)], 4),
    "cosh": (torch.cosh, [magnitudes(-6, 1.9)], 4),
    "tanh": (torch.tanh, [magnitudes(-6, 2)], 4),
    "asinh": (torch.asinh, [EVERYTHING], 4),
    "acosh": (torch.acosh, [lambda rng, dtype: 1 + magnitudes(-6, 12, False)(rng, dtype)], 4),
    "atanh": (torch.atanh, [uniform(-1, 1)], 4),
    "sigmoid": (torch.sigmoid, [uniform(-80, 30)], 4),
    "erf": (torch.erf, [magnitudes(-4, 1)], 3),
    "erfc": (torch.erfc, [uniform(-3, 9)], 8),
    "erfinv": (torch.erfinv, [uniform(-1, 1)], 8),
    "ndtri": (torch.special.ndtri, [magnitudes(-400, 0, signed=False)], 8),
    "pow": (torch.pow, [magnitudes(-8, 8, signed=False), uniform(-4, 4)], 5),
    "hypot": (torch.hypot, [EVERYTHING, EVERYTHING], 3),
    "fmod": (torch.fmod, [magnitudes(-3, 17), magnitudes(-1, 1)], 0),
}
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def check(name, dtype):
    function, samplers, allowed = FUNCTIONS[name]
    rng = np.random.default_rng(0)
    arguments = [torch.from_numpy(sample(rng, dtype)).to(dtype) for sample in samplers]
    kernel = fuse(function, *arguments)
    truth = function(*(x.double() for x in arguments))
    unit = np.spacing(truth.to(dtype).abs().numpy())
    errors = (kernel(*arguments)[0] - truth).abs().numpy() / unit
    # In float64 the truth is itself a library's result, good to one unit.
    assert errors.max() <= allowed + (dtype == torch.float64 and allowed > 0)

    values = [math.nan, *SPECIALS, *(-x for x in SPECIALS)]
    grid = torch.tensor(list(itertools.product(values, repeat=len(samplers))), dtype=torch.float64)
    columns = grid.to(dtype).unbind(1)
    # Row by row, since torch's own vector code overflows early in places.
    expected = torch.stack([function(*row) for row in grid.to(dtype).double()]).to(dtype)
    info = torch.finfo(dtype)
    # Like torch's, the sigmoid has no subnormal results.
    floor = info.tiny * (1 if name == "sigmoid" else 4 * info.eps)
    torch.testing.assert_close(
        kernel(*columns)[0], expected, rtol=200 * info.eps, atol=floor, equal_nan=True
    )


@DTYPES
@pytest.mark.parametrize("name", FUNCTIONS)
def test_accuracy_and_special_values(name, dtype):
    check(name, dtype)


@DTYPES
@pytest.mark.parametrize("cpu", ["x86-64-v3", "x86-64"])
def test_accuracy_on_older_processors(cpu, dtype, use_processor):
    use_processor(cpu)
    for name in ("exp", "log", "sin", "pow", "fmod"):
        check(name, dtype)


@DTYPES
def test_bounded_angles_take_the_short_reduction_without_loss(dtype):
    words = torch.from_numpy(np.random.default_rng(0).integers(-(2**31), 2**31, POINTS, np.int32))

    def circle(word):
        angle = word.to(dtype) * (math.pi / 2**31)
        return angle, angle.sin(), angle.cos()

    angle, sine, cosine = fuse(circle, words)(words)
    for fused, truth in ((sine, angle.double().sin()), (cosine, angle.double().cos())):
        assert ((fused - truth) / truth).abs().max() < 2 * torch.finfo(dtype).eps


@DTYPES
def test_bounded_arguments_take_short_formulas_without_loss(dtype, use_processor):
    use_processor("x86-64-v3")
    rng, info = np.random.default_rng(0), torch.finfo(dtype)
    x = torch.from_numpy(rng.uniform(0, 1.2 * (-math.log(info.tiny)) ** 0.5, POINTS)).to(dtype)
    x[:4] = torch.tensor([math.nan, math.inf, 0, 1e30])
    words = torch.from_numpy(rng.integers(-(2**31), 2**31, POINTS, np.int32))
    words[:4] = torch.tensor([0, -1, 2**31 - 1, -(2**31)])

    def arguments(x, word):
        whole = word.to(dtype)
        unit = torch.where(word < 0, whole * 2.0**-32 + 1, (whole + 0.5) * 2.0**-32)
        # Only the first two exponents and the first positive allow a short formula.
        exponents = [-(x * x), x.clamp(max=40), x.clamp(max=88), x * x]
        positives = [unit, whole.clamp(min=info.tiny / 64), whole * 2.0**-32 + 0.25, x.clamp(1, 2)]
        return torch.stack(exponents, 1), torch.stack(positives, 1)

    def bounded(x, word):
        exponents, positives = arguments(x, word)
        return exponents.exp(), positives.log()

    def unbounded(exponents, positives):
        return exponents.exp(), positives.log()

    given = fuse(arguments, x, words)(x, words)
    found, expected = fuse(bounded, x, words)(x, words), fuse(unbounded, *given)(*given)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


def test_nan_propagates_as_in_torch():
    x = torch.tensor(list(itertools.product([math.nan, -math.inf, -1, 2, math.inf], repeat=2)))

    def functions(x):
        a, b = x.unbind(1)
        return (
            *(a.maximum(b), a.minimum(b), a.fmax(b), a.clamp(0, 1), a.clamp(min=b), a.relu()),
            *(x.amax(1), *x.min(1), x.argmax(1), *x.sort(dim=1, stable=True), x.logsumexp(1)),
            *(a.logaddexp(b), x.softmax(1), a < b, a != b, a.sign(), a % b, a.bool()),
        )

    torch.testing.assert_close(fuse(functions, x)(x), functions(x), equal_nan=True)


def test_a_difference_of_equal_numbers_is_a_positive_zero():
    def bearings(x):
        a, b = x.unbind(1)
        differences = torch.stack([a - b, b - a, -a - (-b), -a - (b - 2 * a), 0 - (a - b)], 1)
        return differences.atan2(-x[:, :1]), 1 / differences

    x = torch.ones(2, 2)
    torch.testing.assert_close(fuse(bearings, x)(x), bearings(x))
