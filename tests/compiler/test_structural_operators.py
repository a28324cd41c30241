"""Views, indexing, products and modules against eager torch, on x of shape (n, 4, 3)."""

import pytest
import torch
import torch.nn.functional as F
from fusion import ROWS, assert_matches_eager, draw, each, with_gradient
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

CASES = {
    "views": lambda x: (
        x.mT,
        x.flatten(1)[:, 1::2],
        x[:, 0, None].expand(-1, 2, -1),
        *x.unbind(2),
        *x.chunk(2, 1),
        x.diagonal(0, 1, 2),
        x.unfold(1, 2, 1),
        x[:, :1, 0].squeeze(),
        x[:, :0],
    ),
    "rearranging": lambda x: (
        torch.cat([x, x[:, :0], x.float()], 1),
        torch.stack([x, x * 2], -1),
        x.roll((1, -1), (1, 2)),
        x.flip(1),
        x.repeat(1, 2, 1),
        x.tril(),
        x.triu(1),
        x[:, 0].diag_embed(),
        x.repeat_interleave(2, 1),
    ),
    "padding": lambda x: (
        [F.pad(x, (1, 2), mode) for mode in ("reflect", "replicate", "circular")]
        + [F.pad(x, (1, -1, 0, 1), value=2)]
    ),
    "fixed indices": lambda x: (
        x[:, PICKS],
        x[:, PICKS, PICKS % 3],
        x[:, MASK],
        x.masked_select(MASK[:, None]).view(len(x), -1),
        x[..., [-1, 0]],
        x.index_select(1, PICKS),
        x.index_add(1, PICKS, x.exp(), alpha=2),
        x.index_fill(1, PICKS, 3),
        x[:, PICKS[:, None], PICKS[:2]],
    ),
    "computed indices": lambda x: (
        x.gather(1, cell(x, 4)),
        x[torch.arange(len(x)), cell(x[:, 0, 0], 4) - 4],
        x.take_along_dim(cell(x, 3), 2),
        F.one_hot(cell(x[:, 0], 3), 3),
    ),
    "tables": lambda x: (
        TABLE[cell(x, 7)],
        TABLE[cell(x, 7), cell(-x, 2)],
        MASK[cell(x, 4)],
        PICKS[cell(x, 4)],
        TABLE.take(cell(x, 14)),
        F.embedding(cell(x, 7), TABLE),
    ),
    "interpolation": lambda x: F.grid_sample(
        WIDE[None, None], x[None, ..., :2] / 3, align_corners=True
    )[0, 0],
    "scattered reductions": lambda x: [
        x[:, :3].scatter_reduce(
            1, (PICKS % 3)[:, None].expand_as(x), x.sin(), how, include_self=own
        )
        for how, own in (("amax", False), ("amin", True), ("mean", False), ("sum", True))
    ],
    "searches": lambda x: (
        torch.bucketize(x.round(), EDGES),
        torch.bucketize(x.round(), EDGES, right=True),
        torch.searchsorted(x.exp().cumsum(2), x.abs()),
    ),
    "writes in place": written_in_place,
    "masked writes": masked_writes,
    "piecewise by masks": piecewise,
    "computed writes": computed_writes,
    "out argument": with_out,
    "products": lambda x: (
        x @ W,
        x @ W[0],
        x @ x.mT,
        W @ x.mT,
        x.flatten(1) @ WIDE,
        (WIDE.T @ x.flatten(1).T).T,
        torch.linalg.cross(x, x.flip(1)),
        torch.linalg.vecdot(x, x),
    ),
    "einsum": lambda x: (
        torch.einsum("nij,jk,nik->n", x, W, x),
        torch.einsum("ni,nj->nij", x[:, 0], x[:, 1]),
        torch.einsum("nii->n", x[:, :3]),
        torch.tensordot(x, W, 1),
    ),
    "distances": lambda x: (
        torch.cdist(x, x),
        torch.cdist(x, W, p=1),
        torch.cdist(x[:, 0], W),
        torch.cdist(x[:, 0], WIDE.view(-1, 3)[:30]),
        F.pairwise_distance(x, x.flip(1)),
        torch.stack([F.pdist(y) for y in x]),
    ),
    "determinants": lambda x: (
        x[:, :2, :2].det(),
        torch.linalg.det(x[:, :3]),
        torch.det(x @ x.mT + x[..., :1]),
        *torch.linalg.slogdet(x[:, :3]),
        definite(x).logdet(),
    ),
    "linear systems": lambda x: (
        torch.linalg.solve(x[:, :3] + 4 * EYE.flip(0), x[:, 3]),
        torch.linalg.inv(definite(x)),
        torch.linalg.cholesky(definite(x)),
        torch.linalg.solve_triangular(definite(x), x, upper=True, left=False),
    ),
    "distributions": lambda x: (
        distributions.Normal(W[0], 2.0).log_prob(x),
        MIXTURE.log_prob(x[:, 0]),
    ),
    "network": MLP,
    "normalisation": each(*NORMS),
    "convolution": each(*CONVOLUTIONS),
    "pooling": lambda x: (
        nn.AvgPool2d(2, 1, (1, 0))(x[:, None]),
        F.avg_pool1d(x.mT, 2),
        F.adaptive_avg_pool2d(x[:, None], (2, None)),
        F.max_pool1d(x.mT, 2),
    ),
    "casts": lambda x: (
        x.float().double(),
        (3 * x).int(),
        (3 * x).long().float(),
        x.round().bool(),
        (x > 0).double(),
        (x > 0) * x,
        x.new_ones(len(x), 2),
        torch.full_like(x, 2),
    ),
    "custom function": Cube.apply,
    "second derivatives": laplacian,
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_match_eager(name, either_form):
    assert_matches_eager(with_gradient(CASES[name]), draw(ROWS, 4, 3), tolerance=1e-10)


def test_function_transforms(either_form):
    def energy(x):
        return (x.norm(dim=-1) - 1).square().sum() + (x[..., 0, :] @ W).sin().sum()

    def transformed(x):
        return (
            torch.func.vmap(torch.func.hessian(lambda y: (y.norm() - 1) ** 2))(x[:, 0]),
            torch.func.grad(energy)(x),
            torch.func.vmap(torch.func.grad(energy))(x),
            torch.func.vmap(torch.func.jacrev(lambda y: y[0] * y[1].exp()))(x),
        )

    assert_matches_eager(transformed, draw(ROWS, 4, 3))
