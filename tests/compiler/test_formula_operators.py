"""Pointwise operators and reductions against eager torch, forwards and backwards."""

import pytest
import torch
import torch.nn.functional as F
from fusion import ROWS, assert_matches_eager, draw, each, with_gradient

W, WIDE, PICKS = draw(3, 3, seed=1), draw(12, 20, seed=3), torch.tensor([2, 0, 2, 3])


def in_range(*functions):
    return lambda x: [function(x.sigmoid()) for function in functions]


# Functions of x, of shape (n, 4, 3).
CASES = {
    "arithmetic": lambda x: (
        x + 1,
        2 - x,
        x * W[0],
        x / 3,
        1 / x,
        -x,
        x.abs(),
        x.sign(),
        x - x[:, :1],
    ),
    "fused arithmetic": lambda x: (
        x.addcmul(x, W[0], value=2),
        x.addcdiv(W[0], x),
        x.lerp(x**2, 0.7),
    ),
    "powers": lambda x: (
        x**2,
        x**-3,
        x**0,
        x.abs() ** 1.5,
        x.abs() ** 0.3,
        2**x,
        x.abs() ** x,
        x ** torch.arange(3),
    ),
    "rounding": each(
        torch.floor, torch.ceil, torch.round, torch.trunc, torch.frac, lambda x: x.round(decimals=1)
    ),
    "remainders": lambda x: (
        x % 0.7,
        x % -0.7,
        x.fmod(0.3),
        x.detach() // 0.3,
        x.div(0.3, rounding_mode="trunc"),
        2 % x.detach(),
    ),
    "comparisons": lambda x: (
        x < 0,
        x >= W[0],
        x == x[:, :1],
        x != 0,
        (x > 0) & ~(x > 1) | (x < -1),
        torch.logical_xor(x > 0, x.round()),
        x.isclose(x.round(), atol=0.1),
    ),
    "predicates": lambda x: [
        f(x.detach().round().log())
        for f in (torch.isnan, torch.isinf, torch.isfinite, torch.isneginf, torch.nan_to_num)
    ],
    "selection": lambda x: (
        torch.where(x > 0, x, 0.0),
        x.masked_fill(x < 0, 3),
        x.clamp(-0.5, 1),
        x.clamp(max=W[0]),
        x.clamp_min(0),
        x.maximum(x[:, :1]),
        torch.min(x, W[1]),
        x.fmax(-x),
        x.copysign(W[0]),
    ),
    "exponentials": each(
        torch.exp,
        torch.expm1,
        torch.exp2,
        torch.sinh,
        torch.cosh,
        torch.tanh,
        torch.asinh,
        torch.sigmoid,
    ),
    "logarithms": in_range(
        torch.log,
        torch.log2,
        torch.log10,
        torch.log1p,
        torch.sqrt,
        torch.rsqrt,
        torch.logit,
        torch.atanh,
        torch.special.entr,
        lambda p: (1 + p).acosh(),
        lambda p: p.xlogy(p),
    ),
    "angles": each(
        torch.sin,
        torch.cos,
        torch.tan,
        torch.atan,
        torch.sinc,
        torch.deg2rad,
        lambda x: x.tanh().asin(),
        lambda x: x.tanh().acos(),
        lambda x: x.atan2(x.roll(1, 1)),
    ),
    "pairs": lambda x: (
        x.hypot(x.flip(1)),
        x.logaddexp(x.flip(2)),
        x.detach().heaviside(W[0]),
        x.detach().abs().lgamma(),
    ),
    "normal law": lambda x: (
        x.erf(),
        x.erfc(),
        torch.special.ndtr(x),
        torch.special.log_ndtr(x),
        torch.special.erfcx(x),
        x[:, 0].tanh().erfinv(),
        torch.special.ndtri(x[:, 0].sigmoid()),
    ),
    "activations": each(
        F.relu,
        F.leaky_relu,
        F.elu,
        F.selu,
        F.celu,
        F.softplus,
        F.silu,
        F.logsigmoid,
        F.hardtanh,
        F.relu6,
        F.softsign,
    ),
    "more activations": each(
        F.gelu,
        F.mish,
        F.hardswish,
        F.tanhshrink,
        F.softshrink,
        lambda x: F.gelu(x, approximate="tanh"),
        lambda x: F.prelu(x, WIDE[0, :4]),
        lambda x: F.glu(x, 1),
        lambda x: F.dropout(x, training=False),
    ),
    "softmax": lambda x: (
        x.softmax(1),
        x.log_softmax(-1),
        x.logsumexp((1, 2)),
        F.normalize(x, dim=2),
        F.cosine_similarity(x, x.flip(1), dim=2),
    ),
    "sums": lambda x: (
        x.sum(1),
        x.sum((1, 2), keepdim=True),
        x.mean(-1),
        x.prod(1),
        x.nansum(2),
        (x > 0).sum(1),
        x.count_nonzero(1),
    ),
    "scans": lambda x: (
        x.cumsum(1),
        x.cumprod(2),
        x.detach().logcumsumexp(1),
        *x.cummax(1),
        x.diff(dim=1),
        torch.trapezoid(x, dim=1),
    ),
    "extremes": lambda x: (
        x.amax((1, 2)),
        x.amin(1),
        *x.max(1),
        *x.min(2, keepdim=True),
        x.round().argmax(1),
        x.argmin(2),
        (x > 1).any(1),
        (x > -1).all((1, 2)),
    ),
    "moments": lambda x: (
        x.var(1),
        x.std((1, 2), correction=0),
        *torch.var_mean(x, 2),
        *torch.std_mean(x, 1, keepdim=True),
    ),
    "norms": lambda x: (
        x.norm(dim=2),
        x.norm(p=1, dim=1),
        torch.linalg.norm(x, dim=(1, 2)),
        *(torch.linalg.vector_norm(x, p, 1) for p in (3, torch.inf, -torch.inf)),
    ),
    "sorting": lambda x: (
        *x.sort(1),
        *x.round().sort(dim=2, descending=True, stable=True),
        *x.topk(2, 1),
        *x.kthvalue(2, 2),
        *x.median(1),
        x.argsort(2),
    ),
}
INTEGER_CASES = {
    "arithmetic": lambda a, b: (
        a + b,
        a - 3,
        a * b,
        -a,
        a.abs(),
        a.sign(),
        a**2,
        a.maximum(b),
        a.clamp(-2, 5),
        a.sum(1),
        a / 2,
        (a % 3) ** (b % 5),
    ),
    "division": lambda a, b: (
        a // b,
        a % b,
        a.fmod(b),
        a.div(b, rounding_mode="trunc"),
        a // 4,
        a % -3,
    ),
    "bits": lambda a, b: (
        a & b,
        a | b,
        a ^ b,
        ~a,
        a << 5,
        a >> 3,
        a << b.abs(),
        a >> b.abs(),
        a.clone().__ixor__(b),
        a.clone().__ilshift__(2),
    ),
    "booleans": lambda a, b: (
        (a > 0) + (b > 0),
        (a > 0) * (b > 0),
        (a > 0) < (b > 0),
        (a > 0).amax(1),
        (a > 0).cumsum(1),
        a < 0.5,
        torch.isin(a % 5, PICKS),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_match_eager(name):
    assert_matches_eager(with_gradient(CASES[name]), draw(ROWS, 4, 3), tolerance=1e-10)


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
@pytest.mark.parametrize("name", INTEGER_CASES)
def test_integers_match_eager(name, dtype):
    a, b = (draw(ROWS, 3) * 1e8).to(dtype), (draw(ROWS, 3, seed=1) * 20).to(dtype)
    assert_matches_eager(INTEGER_CASES[name], a, torch.where(b == 0, 1, b))
