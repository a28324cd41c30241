"""Programs with large tensors, which become loops, against eager torch."""

import math
import random
from itertools import pairwise

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from fusion import assert_matches_eager, draw, fuse, tupled, with_gradient
from test_kernels import new_frame
from torch import nn

from torchrare.compiler import Unfusable, trace
from torchrare.compiler import indices as ix
from torchrare.compiler.loops import form_loops

ROWS = 19


def network(*widths):
    torch.manual_seed(0)
    layers = [x for a, b in pairwise(widths) for x in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers[:-1]).double()


def picks(rng, length, count):
    return torch.tensor([rng.randrange(-length, length) for _ in range(count)])


def cell(x, length):
    return (x.detach().abs() * 37).long() % length


def apart(a):
    return a[:, :, None] - a[:, None]


def overwritten(a, b, rng):
    out, first = a.clone(), rng.randrange(a.shape[1] - 3)
    out[:, first : first + 3] = b[:, :3]
    out[:, :: rng.randrange(2, 4), 1] *= 2
    return out


def masked(a, b, rng):
    out = b.clone()
    out[a > 0.1] = a[a > 0.1].sqrt()
    return out


def without_diagonal(a, b, rng):
    squared = apart(a).square().sum(-1)
    squared.diagonal(0, 1, 2).fill_(math.inf)
    return b * (1 / (1 + squared)).mean(rng.choice([1, 2]))[..., None]


def listed(a, b, rng):
    i, j = (picks(rng, a.shape[1], 5 * a.shape[1]) % a.shape[1] for _ in range(2))
    return b.index_add(1, i, (a[:, i] - b[:, j]).tanh() / 3)


SITE, KERNEL = network(3, 48, 3), draw(3, 3, 3, seed=4) / 3
# Each maps (n, sites, 3) tensors to one, and keeps sizes and slopes moderate.
STEPS = [
    lambda a, b, rng: a * b.tanh() + rng.uniform(-1, 1),
    lambda a, b, rng: torch.where(a > b, a.sin(), -b),
    lambda a, b, rng: a - 1.7 * torch.round(b.detach() / 1.7),
    lambda a, b, rng: a.roll(rng.randrange(-9, 9), 1) - b.flip(rng.choice([1, 2])),
    lambda a, b, rng: a.flatten(1).roll(rng.randrange(9), 1).view_as(b),
    lambda a, b, rng: a.reshape(len(a), 3, -1).mT,
    lambda a, b, rng: torch.cat([a[:, 5:], b[:, :2], a[:, :3]], 1),
    lambda a, b, rng: torch.stack([a[..., 2], b[..., 0], a.norm(dim=-1)], -1),
    lambda a, b, rng: F.pad(a[:, 1:] - b[:, :-1], (0, 0, *rng.choice([(1, 0), (0, 1)]))),
    lambda a, b, rng: F.pad(a.mT, (2, 0), rng.choice(["circular", "reflect"]))[..., :-2].mT,
    lambda a, b, rng: F.conv1d(a.mT, KERNEL, padding=1).mT,
    lambda a, b, rng: a - b.mean(rng.choice([1, 2, (1, 2)]), keepdim=True),
    lambda a, b, rng: a.softmax(rng.choice([1, 2])) + b.amax(1, keepdim=True),
    lambda a, b, rng: a.cumsum(rng.choice([1, 2])) / a.shape[1] + b,
    lambda a, b, rng: (a + torch.arange(a.shape[1])[:, None] / 77).sort(1).values,
    lambda a, b, rng: a[:, picks(rng, a.shape[1], a.shape[1])],
    lambda a, b, rng: a.gather(1, cell(b, a.shape[1])),
    lambda a, b, rng: a.scatter_add(1, cell(b, a.shape[1]), b / 3),
    lambda a, b, rng: b + a[torch.arange(len(a)), a[..., 0].argmax(1)][:, None],
    lambda a, b, rng: (apart(a) * (-apart(b).square().sum(-1, True)).exp()).mean(2),
    lambda a, b, rng: (
        (-torch.cdist(a, b + 0.1, compute_mode="donot_use_mm_for_euclid_dist")).exp()
        @ a
        / a.shape[1]
    ),
    lambda a, b, rng: a @ (a.mT @ b).tanh() / 2,
    lambda a, b, rng: torch.linalg.cross(a.tanh(), b),
    lambda a, b, rng: SITE(a),
    overwritten,
    masked,
    without_diagonal,
    listed,
]


def program(seed, length):
    def run(x):
        rng, values = random.Random(seed), [x, x.flip(1) + 0.3]
        for _ in range(length):
            a, b = rng.choice(values[-3:]), rng.choice(values)
            values.append(rng.choice(STEPS)(a, b, rng))
        return values[-1], sum(values[::3]).sum(1)

    return with_gradient(run)


@pytest.mark.parametrize("seed", range(8))
def test_random_array_program_while_it_is_unrolled(seed):
    x = draw(ROWS, 6, 3, seed=seed)
    assert not trace(program(seed, 4), x).has_arrays
    assert_matches_eager(program(seed, 4), x, tolerance=1e-9)


@pytest.mark.parametrize("seed", range(36))
def test_random_array_program_in_loops(seed):
    x = draw(ROWS, [86, 96, 131][seed % 3], 3, seed=seed)
    assert trace(program(seed, 6), x).has_arrays
    assert_matches_eager(program(seed, 6), x, tolerance=1e-9)


@pytest.mark.parametrize("sites", [21, 22])
def test_tensors_on_either_side_of_the_size_that_is_unrolled_mix(sites):
    def both(x):
        return program(3, 8)(x[:, :sites] * x.mean(1, keepdim=True).exp())

    assert_matches_eager(both, draw(ROWS, 100, 3), tolerance=1e-9)


def test_loops_without_avx512(use_processor):
    use_processor("x86-64-v3")
    assert_matches_eager(program(40, 8), draw(ROWS, 90, 3), tolerance=1e-9)


def image(d):
    return d - 5 * torch.round(d / 5)


def by_list(x):
    i, j = torch.triu_indices(x.shape[1], x.shape[1], 1)
    return (1 + image(x[:, i] - x[:, j]).square().sum(-1)).pow(-3).sum(1)


def by_matrix(x):
    squared = image(apart(x)).square().sum(-1) + torch.eye(x.shape[1])
    return (1 / (1 + squared)).triu(1).sum((1, 2))


def by_cdist(x):
    i, j = torch.triu_indices(x.shape[1], x.shape[1], 1)
    return (-torch.cdist(x, x)[:, i, j]).exp().sum(1)


def embedded_atoms(x):
    i, j = torch.triu_indices(x.shape[1], x.shape[1], 1)
    density = (-(x[:, i] - x[:, j]).norm(dim=-1)).exp()
    return -x[..., 0].mul(0).index_add(1, i, density).index_add(1, j, density).sqrt().sum(1)


def nearest_neighbours(x):
    squared = apart(x).square().sum(-1) + 99 * torch.eye(x.shape[1])
    return squared.min(-1).values.sqrt().sum(1)


PAIR = network(1, 16, 16, 1)


def network_of_pairs(x):
    return PAIR(apart(x).square().sum(-1, True)).squeeze().sum((1, 2))


@pytest.mark.parametrize(
    "energy", [by_list, by_matrix, by_cdist, embedded_atoms, nearest_neighbours, network_of_pairs]
)
def test_forces_store_no_pairs_and_their_code_does_not_grow(energy):
    small, large = (form_loops(trace(with_gradient(energy), draw(1, n, 3))) for n in (150, 450))
    assert max(buffer.size for buffer in large.buffers.values()) < 4 * 450
    assert len(large.nodes) < 1.1 * len(small.nodes)
    assert_matches_eager(with_gradient(energy), draw(3, 150, 3), tolerance=1e-7)


def test_the_forces_of_a_pair_list_take_one_pass_over_the_pairs():
    loops = form_loops(trace(with_gradient(by_list), draw(1, 100, 3))).loops
    assert [loop.lengths for loop in loops if math.prod(loop.lengths) > 300] == [(4950,)]


def test_the_first_few_of_long_rows_and_running_sums_of_logarithms():
    def ranked(x):
        distances = apart(x).square().sum(-1)
        return *distances.topk(3, largest=False), *distances.topk(2, 1), x.logcumsumexp(1)

    assert_matches_eager(with_gradient(ranked), draw(ROWS, 90, 3), tolerance=1e-9)


def test_layers_of_convolutions_and_a_sparse_matrix():
    torch.manual_seed(0)
    layers = nn.Sequential(
        nn.Conv2d(1, 16, 3, padding=1, padding_mode="circular"),
        nn.SiLU(),
        nn.Conv2d(16, 4, 3, stride=2),
    ).double()
    bands = torch.eye(480).double().roll(1, 0) - 2 * torch.eye(480)

    def field(u):
        return layers(u[:, None]), u.flatten(1) @ bands

    assert_matches_eager(with_gradient(field), draw(ROWS, 20, 24))


def test_an_index_that_depends_on_the_state_needs_no_loop():
    def look_up(x):
        return x.exp()[torch.arange(len(x)), cell(x[:, 0], x.shape[1])]

    for width in (100, 5000):
        scalars = form_loops(trace(tupled(look_up), draw(1, width)))
        assert not scalars.loops and len(scalars.nodes) < 50
        assert_matches_eager(look_up, draw(ROWS, width))


def test_indices_out_of_range_read_nan_and_write_nothing():
    def access(x, index):
        return x.gather(1, index), x.scatter(1, index, 7.0), x.scatter_add(1, index, x)

    x, index = draw(3, 300), torch.tensor([[299], [300], [-(2**40)]])
    kernel = fuse(access, x, 0 * index)
    read, written, added = kernel(x, index)
    assert read.isnan().flatten().tolist() == [False, True, True]
    assert (
        written[0, 299] == 7 and torch.equal(written[1:], x[1:]) and torch.equal(added[1:], x[1:])
    )
    frame, run = new_frame(kernel)
    frame[:-64] = np.random.default_rng(0).integers(256, size=kernel.frame_bytes)
    run()
    assert not frame[-64:].any()


def test_a_long_float32_sum_keeps_its_digits():
    x = torch.full((2, 300, 300), 0.1)
    assert fuse(lambda u: u.sum((1, 2)), x)(x)[0].tolist() == pytest.approx([9000] * 2, rel=1e-6)


def test_the_minimum_image_breaks_ties_as_torch_does():
    length = torch.tensor(6.0822)
    x = (torch.arange(-2000, 2000) / 2 * length).view(2, -1)
    x = torch.cat([x, x.nextafter(x + 1), x.nextafter(x - 1)])
    assert torch.equal(fuse(lambda d: (d / length).round(), x)(x)[0], (x / length).round())


def test_arrays_are_carried_and_can_swap_places():
    a, b = draw(ROWS, 300), draw(ROWS, 300, seed=1)
    kernel = fuse(lambda a, b: (b, a.roll(1, 1)), a, b, carry=2)
    assert all(map(torch.equal, kernel(a, b), (b, a.roll(1, 1))))


def test_a_mask_that_shrinks_an_array_is_refused():
    with pytest.raises(Unfusable, match="mask"):
        trace(tupled(lambda x: x[x > 0].view(len(x), -1).sum(1)), draw(2, 300))


def test_changed_numbers_reuse_the_code_of_a_large_kernel():
    def chain(rate):
        def run(x):
            for _ in range(20):
                x = rate * x * x + x.roll(1, 1) / 2
            return x

        return run

    x = draw(ROWS, 20) / 4
    first, second = fuse(chain(0.3), x), fuse(chain(0.4), x)
    assert first.address == second.address
    torch.testing.assert_close((*first(x), *second(x)), (chain(0.3)(x), chain(0.4)(x)))


def test_index_arithmetic_agrees_with_integers():
    rng = random.Random(0)
    for _ in range(300):
        shape, divisor = [rng.randint(1, 6) for _ in range(3)], rng.randint(1, 12)
        steps, offset = [rng.randint(-13, 13) for _ in shape], rng.randint(-20, 200)
        index = ix.combine(zip(ix.axes(shape), steps, strict=True), offset)
        quotient, rest = ix.divide(index, divisor)
        assert ix.combine([(quotient, divisor), (rest, 1)]) == index
        place = [rng.randrange(length) for length in shape]
        found = [
            ix.substitute(x, lambda axis, at=place: ix.constant(at[axis[3]]))[0]
            for x in (quotient, rest)
        ]
        assert tuple(found) == divmod(offset + int(np.dot(steps, place)), divisor)
        assert ix.bounds(quotient)[0] <= found[0] <= ix.bounds(quotient)[1]
