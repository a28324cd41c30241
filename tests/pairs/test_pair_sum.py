"""`pair_sum` against sums over every pair and every image, on both back ends."""

import functools
import itertools
import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchrare as tr
from torchrare.compiler import compile_graph, trace
from torchrare.pairs.lists import overflows

SKEWED = [[12.0, 0, 0], [4, 11, 0], [-3, 5, 13]]
# The box, the extent of the particles, and their number.
SPACES = {
    "cube": (9.5, [30, 30, 30], 700),
    "skewed": (SKEWED, [25, 25, 25], 700),
    "thin slab": ([30.0, 2.0, math.inf], [30, 2, 20], 600),
    "open": (None, [9, 9, 9], 600),
    "rod": (None, [500, 1, 1], 600),
    "plane": ([25.0, 30.0], [25, 30], 700),
    "line": (500.0, [500], 600),
    "few": (3.0, [3, 3, 3], 9),
    "one": (None, [3, 3], 1),
}


def scattered(extent, count, rows=3, dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    x = torch.rand((rows, count, len(extent)), generator=generator, dtype=torch.float64)
    return ((x - 0.3) * torch.tensor(extent)).to(dtype)


@functools.cache
def close_pairs(space, row):
    """For one replica, i, j and the vector from j to i, of every ordered pair within 1."""
    box, extent, count = SPACES[space]
    x, axes = scattered(extent, count)[row].numpy(), len(extent)
    given = np.array(math.inf if box is None else box)
    edges = given if given.ndim == 2 else np.diag(np.nan_to_num(given * np.ones(axes), posinf=1e9))
    inside = x - np.round(x @ np.linalg.inv(edges)) @ edges
    found = []
    for shift in itertools.product((-1, 0, 1), repeat=axes):
        image = inside + np.array(shift) @ edges
        i, j = np.nonzero((cdist(inside, image) < 1) & ~np.eye(len(x), dtype=bool))
        found.append((i, j, inside[i] - image[j]))
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def fused(function, x):
    def checked(x):
        results = function(x)
        return *results, sum(overflows(x), torch.zeros(len(x), dtype=torch.int64))

    *results, overflow = compile_graph(trace(checked, x))(x)
    assert not overflow.any()
    return results


@pytest.mark.parametrize("run", [lambda function, x: function(x), fused], ids=["tensor", "fused"])
@pytest.mark.parametrize("space", SPACES)
def test_no_pair_is_missed_or_repeated(space, run):
    box, extent, count = SPACES[space]
    charge = torch.linspace(1, 2, count, dtype=torch.float64)

    def sums(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            energy = tr.pair_sum(lambda r, i, j: charge[i] * j * r**2, x, 1.0, box=box)
            (slope,) = torch.autograd.grad(energy.sum(), x)
        options = {"box": box, "per_particle": True}
        field = tr.pair_sum(lambda d, i, j: d * charge[j, None], x, 1.0, vectors=True, **options)
        return energy.detach(), slope, field.detach(), tr.pair_sum(torch.ones_like, x, 1, **options)

    x, q = scattered(extent, count), charge.numpy()
    for row, found in enumerate(zip(*run(sums, x), strict=True)):
        i, j, apart = close_pairs(space, row)
        assert len(i) >= count - 1
        weight = q[np.minimum(i, j)] * np.maximum(i, j)
        slope, field = np.zeros((2, *x.shape[1:]))
        np.add.at(slope, i, 2 * weight[:, None] * apart)
        np.add.at(field, i, q[j, None] * apart)
        energy = (weight * (apart**2).sum(1)).sum() / 2
        for value, truth in zip(
            found, (energy, slope, field, np.bincount(i, None, count)), strict=True
        ):
            np.testing.assert_allclose(value.detach(), truth, rtol=1e-9, atol=1e-7)


def test_a_term_may_read_what_an_earlier_sum_gave():
    def forces(x):
        def energy(x):
            density = tr.pair_sum(lambda r: (1 - r) ** 2, x, 1.0, box=9.0, per_particle=True)
            pull = lambda r, i, j: density.gather(1, i) * density.gather(1, j) * (1 - r)  # noqa: E731
            return tr.pair_sum(pull, x, 1.0, box=9.0).sum() + (1 + density).sqrt().sum()

        return [torch.func.grad(energy)(x)]

    x = scattered([9, 9, 9], 600, dtype=torch.float32)
    torch.testing.assert_close(fused(forces, x), forces(x), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("run", [lambda function, x: function(x), fused], ids=["tensor", "fused"])
@pytest.mark.parametrize("count", [20, 700])
def test_only_a_position_that_is_not_finite_gives_nan(run, count):
    def sum_and_slope(x):
        def total(x):
            def term(r, i, j):  # Its slope is not finite for a particle with itself.
                return (x[..., 0].gather(1, i) - x[..., 0].gather(1, j)).square().sqrt()

            sums = tr.pair_sum(term, x, 1.0, box=9.5)
            return sums.sum(), sums

        return torch.func.grad(total, has_aux=True)(x)

    x = scattered([9.5] * 3, count)
    x[1, 7, 2] = math.inf
    slope, sums = run(sum_and_slope, x)
    assert sums.isnan().tolist() == slope.isnan().any(2).any(1).tolist() == [False, True, False]


def gas(potential, start, steps):
    dynamics = tr.Underdamped(potential, beta=1, dt=0.01, friction=1)
    return tr.FinalTime(
        dynamics, torch.stack([start, 0 * start]), steps, lambda s: s[:, 0, 0, 0], 0
    )


def test_too_many_pairs_are_an_error_that_names_the_remedy():
    def collapsing(q, most):
        soft = tr.pair_sum(lambda r: (1 - r) ** 2 / 100, q, 1.0, max_neighbours=most)
        return soft + 20 * q.square().sum((1, 2))

    start = scattered([12, 12, 12], 400, dtype=torch.float32)[0]
    with pytest.raises(tr.TorchrareError, match=r"At step \d\d.*max_neighbours"):
        tr.monte_carlo(gas(lambda q: collapsing(q, 16), start, 22), paths=4)
    roomy = tr.monte_carlo(gas(lambda q: collapsing(q, 390), start, 22), paths=4, backend="fused")
    assert roomy.steps == 4 * 22


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cutoff": 2.1}, "more than half"),
        ({"box": [[4, 0], [3.9, 1]]}, "more than half"),
        ({"cutoff": 0}, "cutoff"),
        ({"box": [4, 4, 4]}, "box must be"),
        ({"box": -4}, "box must be"),
        ({"box": [[4, 4], [2, 2]]}, "independent"),
        ({"box": torch.full((3, 2, 2), 4.0)}, "same for all replicas"),
        ({"positions": torch.zeros(3, 10)}, r"\(n, particles, axes\)"),
        ({"term": lambda r: r.sum(1)}, "Leave the sum"),
        ({"box": torch.tensor(4.0, requires_grad=True)}, "no gradient"),
        ({"term": lambda r, i: r}, r"term\(r, i, j\)"),
        ({"max_neighbours": 0}, "max_neighbours"),
    ],
)
def test_bad_input_is_named(change, words):
    given = {"term": torch.exp, "positions": scattered([4, 4], 5), "cutoff": 1, "box": 4}
    with pytest.raises(tr.TorchrareError, match=words):
        tr.pair_sum(**given | change)
