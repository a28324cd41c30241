"""Seeded random programs, and their gradients, against eager torch."""

import random

import pytest
import torch
import torch.nn.functional as F
from fusion import ROWS, assert_matches_eager, draw, with_gradient

MATRIX = draw(6, 6, seed=1) / 2
# Each maps (n, 6) tensors to one, and keeps sizes and slopes moderate.
STEPS = [
    lambda a, b, c: a + b,
    lambda a, b, c: a - b,
    lambda a, b, c: b - a + (a - b) * c,
    lambda a, b, c: -a * b.tanh(),
    lambda a, b, c: c * a - 1,
    lambda a, b, c: 0 * a + 1 * b,
    lambda a, b, c: a / -(1 + b * b),
    lambda a, b, c: a / (1 + a * a).sqrt(),
    lambda a, b, c: (-a * a).exp(),
    lambda a, b, c: (a.abs() + 0.5).log(),
    lambda a, b, c: a.sin() * b.cos(),
    lambda a, b, c: torch.atan2(a, b * b + 1),
    lambda a, b, c: (a * a + 1) ** (c / 4),
    lambda a, b, c: F.softplus(a) - F.silu(b),
    lambda a, b, c: torch.where((a > c) ^ (b < -c), a, -b),
    lambda a, b, c: a.clamp(-abs(c), 1.1).maximum(b - 3),
    lambda a, b, c: a.roll(1, 1) - b.flip(1),
    lambda a, b, c: torch.cat([a[:, ::2], b[:, 3:]], 1),
    lambda a, b, c: a.reshape(-1, 2, 3).mT.flatten(1),
    lambda a, b, c: a - b.mean(1, keepdim=True),
    lambda a, b, c: a.cumsum(1) / 3,
    lambda a, b, c: a.softmax(1) * b,
    lambda a, b, c: a / (b + 0.1).norm(dim=1, keepdim=True).clamp(min=0.3),
    lambda a, b, c: a @ MATRIX.to(a.dtype),
    lambda a, b, c: torch.einsum("ni,nj->ni", a.tanh(), b) / 3,
    lambda a, b, c: a[:, [0, 0, 5, 2, 2, 1]],
    lambda a, b, c: a * torch.tensor([0, 1, -1, 2, 0, 0.5]),
]


def program(seed, length):
    def run(x):
        rng, values = random.Random(seed), [x, x.flip(1) + 0.3]
        for _ in range(length):
            a, b = rng.choice(values[-3:]), rng.choice(values)
            values.append(rng.choice(STEPS)(a, b, rng.uniform(-2, 2)))
        return values[-1], sum(values[::3])

    return with_gradient(run)


@pytest.mark.parametrize("seed", range(24))
def test_random_program(seed):
    assert_matches_eager(program(seed, 12), draw(ROWS, 6, seed=seed), tolerance=1e-10)


@pytest.mark.parametrize("seed", range(100, 106))
def test_random_program_in_float32(seed):
    x = draw(ROWS, 6, seed=seed, dtype=torch.float32)
    assert_matches_eager(program(seed, 8), x, tolerance=1e-4)


def test_long_program_that_spans_chunks_and_modules():
    assert_matches_eager(program(200, 150), draw(ROWS, 6), tolerance=1e-8)


@pytest.mark.parametrize("cpu", ["x86-64-v3", "x86-64-v2"])
def test_random_programs_without_avx512(cpu, use_processor):
    use_processor(cpu)
    for seed in range(300, 303):
        assert_matches_eager(program(seed, 12), draw(ROWS, 6, seed=seed), tolerance=1e-10)
