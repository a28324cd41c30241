"""Each family of operators against eager torch, forwards and backwards, on x of shape (n, 4, 3)."""

import pytest
import torch
import torch.nn.functional as F
from fusion import ROWS, assert_matches_eager, draw, with_gradient
from torch import distributions, nn

W, TABLE, EDGES = draw(3, 3, seed=1), draw(7, 2, seed=2), torch.linspace(-2, 2, 9).double()
WIDE, PICKS = draw(12, 20, seed=3), torch.tensor([2, 0, 2, 3])
EYE, MASK = torch.eye(3).double(), torch.tensor([True, False, True, True])


def seeded(*layers):
    module = nn.Sequential(*layers).double().eval()
    for seed, parameter in enumerate(module.parameters()):
        parameter.data = draw(*parameter.shape, seed=seed) / 2
    return module


def cell(x, count):
    return (x.detach() * 2).floor().long() % count


def definite(x):
    return x.mT @ x + EYE


def written_in_place(x):
    out = torch.zeros(len(x), 5, 3, dtype=x.dtype)
    out[:, 0] = x[:, 1]
    out[:, 1:3] += x[:, :2].sin()
    view = out.view(len(x), -1)
    view[:, ::4].mul_(2)
    out[:, 4, 1] = 7
    out[:, [3, 2], 0] = x[:, 0, :2]
    return out, view.clone().clamp_(min=0), x.clone().transpose_(1, 2).unsqueeze_(1)


def masked_writes(x):
    y, z = x.clone(), x.clone()
    y[x > 0.5] = 2.0
    z[x[:, 0, 0] > 0] = W[0]
    return y, z


def piecewise(x):
    out, positive, far = torch.zeros_like(x), x > 0, x[:, 0, 0].abs() > 1
    out[positive] = x[positive].sqrt()  # NaN elsewhere, which must not reach the gradient.
    out[~positive] -= x[~positive] ** 2
    out[far, 1] = x[far, 2] @ W
    return out


def computed_writes(x):
    y = x.clone()
    y[torch.arange(len(x)), cell(x[:, 0, 0], 4)] = x[:, 1] * 2
    return y, x.scatter_add(1, cell(x, 4), x**2), x.scatter(2, cell(x[..., :1], 3), 5.0)


def with_out(x):
    x, out = x.detach(), torch.empty_like(x)
    return torch.add(x, x.exp(), alpha=3, out=out), torch.mul(x, x, out=x.new_empty(0))


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, grad):
        return grad * 3 * ctx.saved_tensors[0] ** 2


def laplacian(x):
    (slope,) = torch.autograd.grad(
        (x.tanh() * x.norm(dim=1, keepdim=True)).sum(), x, create_graph=True
    )
    return slope


def each(*functions):
    return lambda x: [function(x) for function in functions]


def in_range(*functions):
    return lambda x: [function(x.sigmoid()) for function in functions]


MIXTURE = distributions.MixtureSameFamily(
    distributions.Categorical(torch.tensor([0.3, 0.7]).double()),
    distributions.MultivariateNormal(W[:2], definite(W)),
)
MLP = seeded(
    nn.Flatten(), nn.Linear(12, 40), nn.Tanh(), nn.Linear(40, 9), nn.SiLU(), nn.Linear(9, 1)
)
NORMS = [seeded(nn.LayerNorm(3)), seeded(nn.BatchNorm1d(4)), seeded(nn.GroupNorm(2, 4))]
CONVOLUTIONS = [
    seeded(nn.Conv1d(4, 6, 2, padding=2, stride=2, dilation=2, groups=2)),
    seeded(nn.Conv1d(4, 2, 3, padding=1, padding_mode="circular")),
    seeded(nn.Unflatten(1, (1, 4)), nn.Conv2d(1, 2, (3, 2), padding=(1, 0), bias=False)),
]

# fmt: off
CASES = {
    "arithmetic": lambda x: (x + 1, 2 - x, x * W[0], x / 3, 1 / x, -x, x.abs(), x.sign(), x - x[:, :1]),
    "fused arithmetic": lambda x: (x.addcmul(x, W[0], value=2), x.addcdiv(W[0], x), x.lerp(x**2, 0.7)),
    "powers": lambda x: (x**2, x**-3, x**0, x.abs() ** 1.5, x.abs() ** 0.3, 2**x, x.abs() ** x, x ** torch.arange(3)),
    "rounding": each(torch.floor, torch.ceil, torch.round, torch.trunc, torch.frac, lambda x: x.round(decimals=1)),
    "remainders": lambda x: (x % 0.7, x % -0.7, x.fmod(0.3), x.detach() // 0.3, x.div(0.3, rounding_mode="trunc"), 2 % x.detach()),
    "comparisons": lambda x: (x < 0, x >= W[0], x == x[:, :1], x != 0, (x > 0) & ~(x > 1) | (x < -1), torch.logical_xor(x > 0, x.round()), x.isclose(x.round(), atol=0.1)),
    "predicates": lambda x: [f(x.detach().round().log()) for f in (torch.isnan, torch.isinf, torch.isfinite, torch.isneginf, torch.nan_to_num)],
    "selection": lambda x: (torch.where(x > 0, x, 0.0), x.masked_fill(x < 0, 3), x.clamp(-0.5, 1), x.clamp(max=W[0]), x.clamp_min(0), x.maximum(x[:, :1]), torch.min(x, W[1]), x.fmax(-x), x.copysign(W[0])),
    "exponentials": each(torch.exp, torch.expm1, torch.exp2, torch.sinh, torch.cosh, torch.tanh, torch.asinh, torch.sigmoid),
    "logarithms": in_range(torch.log, torch.log2, torch.log10, torch.log1p, torch.sqrt, torch.rsqrt, torch.logit, torch.atanh, torch.special.entr, lambda p: (1 + p).acosh(), lambda p: p.xlogy(p)),
    "angles": each(torch.sin, torch.cos, torch.tan, torch.atan, torch.sinc, torch.deg2rad, lambda x: x.tanh().asin(), lambda x: x.tanh().acos(), lambda x: x.atan2(x.roll(1, 1))),
    "pairs": lambda x: (x.hypot(x.flip(1)), x.logaddexp(x.flip(2)), x.detach().heaviside(W[0]), x.detach().abs().lgamma()),
    "normal law": lambda x: (x.erf(), x.erfc(), torch.special.ndtr(x), torch.special.log_ndtr(x), torch.special.erfcx(x), x[:, 0].tanh().erfinv(), torch.special.ndtri(x[:, 0].sigmoid())),
    "activations": each(F.relu, F.leaky_relu, F.elu, F.selu, F.celu, F.softplus, F.silu, F.logsigmoid, F.hardtanh, F.relu6, F.softsign),
    "more activations": each(F.gelu, F.mish, F.hardswish, F.tanhshrink, F.softshrink, lambda x: F.gelu(x, approximate="tanh"), lambda x: F.prelu(x, WIDE[0, :4]), lambda x: F.glu(x, 1), lambda x: F.dropout(x, training=False)),
    "softmax": lambda x: (x.softmax(1), x.log_softmax(-1), x.logsumexp((1, 2)), F.normalize(x, dim=2), F.cosine_similarity(x, x.flip(1), dim=2)),
    "sums": lambda x: (x.sum(1), x.sum((1, 2), keepdim=True), x.mean(-1), x.prod(1), x.nansum(2), (x > 0).sum(1), x.count_nonzero(1)),
    "scans": lambda x: (x.cumsum(1), x.cumprod(2), x.detach().logcumsumexp(1), *x.cummax(1), x.diff(dim=1), torch.trapezoid(x, dim=1)),
    "extremes": lambda x: (x.amax((1, 2)), x.amin(1), *x.max(1), *x.min(2, keepdim=True), x.round().argmax(1), x.argmin(2), (x > 1).any(1), (x > -1).all((1, 2))),
    "moments": lambda x: (x.var(1), x.std((1, 2), correction=0), *torch.var_mean(x, 2), *torch.std_mean(x, 1, keepdim=True)),
    "norms": lambda x: (x.norm(dim=2), x.norm(p=1, dim=1), torch.linalg.norm(x, dim=(1, 2)), *(torch.linalg.vector_norm(x, p, 1) for p in (3, torch.inf, -torch.inf))),
    "sorting": lambda x: (*x.sort(1), *x.round().sort(dim=2, descending=True, stable=True), *x.topk(2, 1), *x.kthvalue(2, 2), *x.median(1), x.argsort(2)),
    "views": lambda x: (x.mT, x.flatten(1)[:, 1::2], x[:, 0, None].expand(-1, 2, -1), *x.unbind(2), *x.chunk(2, 1), x.diagonal(0, 1, 2), x.unfold(1, 2, 1), x[:, :1, 0].squeeze(), x[:, :0]),
    "rearranging": lambda x: (torch.cat([x, x[:, :0], x.float()], 1), torch.stack([x, x * 2], -1), x.roll((1, -1), (1, 2)), x.flip(1), x.repeat(1, 2, 1), x.tril(), x.triu(1), x[:, 0].diag_embed(), x.repeat_interleave(2, 1)),
    "padding": lambda x: [F.pad(x, (1, 2), mode) for mode in ("reflect", "replicate", "circular")] + [F.pad(x, (1, -1, 0, 1), value=2)],
    "fixed indices": lambda x: (x[:, PICKS], x[:, PICKS, PICKS % 3], x[:, MASK], x[..., [-1, 0]], x.index_select(1, PICKS), x.index_add(1, PICKS, x.exp(), alpha=2), x.index_fill(1, PICKS, 3), x[:, PICKS[:, None], PICKS[:2]]),
    "computed indices": lambda x: (x.gather(1, cell(x, 4)), x[torch.arange(len(x)), cell(x[:, 0, 0], 4) - 4], x.take_along_dim(cell(x, 3), 2), F.one_hot(cell(x[:, 0], 3), 3)),
    "tables": lambda x: (TABLE[cell(x, 7)], TABLE[cell(x, 7), cell(-x, 2)], MASK[cell(x, 4)], PICKS[cell(x, 4)], TABLE.take(cell(x, 14)), F.embedding(cell(x, 7), TABLE)),
    "searches": lambda x: (torch.bucketize(x.round(), EDGES), torch.bucketize(x.round(), EDGES, right=True), torch.searchsorted(x.exp().cumsum(2), x.abs())),
    "writes in place": written_in_place,
    "masked writes": masked_writes,
    "piecewise by masks": piecewise,
    "computed writes": computed_writes,
    "out argument": with_out,
    "products": lambda x: (x @ W, x @ W[0], x @ x.mT, W @ x.mT, x.flatten(1) @ WIDE, (WIDE.T @ x.flatten(1).T).T, torch.linalg.cross(x, x.flip(1)), torch.linalg.vecdot(x, x)),
    "einsum": lambda x: (torch.einsum("nij,jk,nik->n", x, W, x), torch.einsum("ni,nj->nij", x[:, 0], x[:, 1]), torch.einsum("nii->n", x[:, :3]), torch.tensordot(x, W, 1)),
    "distances": lambda x: (torch.cdist(x, x), torch.cdist(x, W, p=1), torch.cdist(x[:, 0], W), torch.cdist(x[:, 0], WIDE.view(-1, 3)[:30]), F.pairwise_distance(x, x.flip(1)), torch.stack([F.pdist(y) for y in x])),
    "determinants": lambda x: (x[:, :2, :2].det(), torch.linalg.det(x[:, :3]), torch.det(x @ x.mT + x[..., :1]), *torch.linalg.slogdet(x[:, :3]), definite(x).logdet()),
    "linear systems": lambda x: (torch.linalg.solve(x[:, :3] + 4 * EYE.flip(0), x[:, 3]), torch.linalg.inv(definite(x)), torch.linalg.cholesky(definite(x)), torch.linalg.solve_triangular(definite(x), x, upper=True, left=False)),
    "distributions": lambda x: (distributions.Normal(W[0], 2.0).log_prob(x), MIXTURE.log_prob(x[:, 0])),
    "network": MLP,
    "normalisation": each(*NORMS),
    "convolution": each(*CONVOLUTIONS),
    "casts": lambda x: (x.float().double(), (3 * x).int(), (3 * x).long().float(), x.round().bool(), (x > 0).double(), (x > 0) * x, x.new_ones(len(x), 2), torch.full_like(x, 2)),
    "custom function": Cube.apply,
    "second derivatives": laplacian,
}
INTEGER_CASES = {
    "arithmetic": lambda a, b: (a + b, a - 3, a * b, -a, a.abs(), a.sign(), a**2, a.maximum(b), a.clamp(-2, 5), a.sum(1), a / 2, (a % 3) ** (b % 5)),
    "division": lambda a, b: (a // b, a % b, a.fmod(b), a.div(b, rounding_mode="trunc"), a // 4, a % -3),
    "bits": lambda a, b: (a & b, a | b, a ^ b, ~a, a << 5, a >> 3, a << b.abs(), a >> b.abs(), a.clone().__ixor__(b), a.clone().__ilshift__(2)),
    "booleans": lambda a, b: ((a > 0) + (b > 0), (a > 0) * (b > 0), (a > 0) < (b > 0), (a > 0).amax(1), (a > 0).cumsum(1), a < 0.5, torch.isin(a % 5, PICKS)),
}
# fmt: on


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_match_eager(name):
    assert_matches_eager(with_gradient(CASES[name]), draw(ROWS, 4, 3), tolerance=1e-10)


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
@pytest.mark.parametrize("name", INTEGER_CASES)
def test_integers_match_eager(name, dtype):
    a, b = (draw(ROWS, 3) * 1e8).to(dtype), (draw(ROWS, 3, seed=1) * 20).to(dtype)
    assert_matches_eager(INTEGER_CASES[name], a, torch.where(b == 0, 1, b))


def test_function_transforms():
    def energy(x):
        return (x.norm(dim=-1) - 1).square().sum() + (x[..., 0, :] @ W).sin().sum()

    def transformed(x):
        return (
            torch.func.grad(energy)(x),
            torch.func.vmap(torch.func.grad(energy))(x),
            torch.func.vmap(torch.func.jacrev(lambda y: y[0] * y[1].exp()))(x),
        )

    assert_matches_eager(transformed, draw(ROWS, 4, 3))
