import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchrare.engine import noise

CPU = torch.device("cpu")


def words(*values):
    return torch.tensor(values).int()


def draws(keys, steps, width, dtype=torch.float64):
    key = noise.run_keys(7, range(keys), CPU)
    return noise.normal(key[:, None], torch.arange(steps).int(), (width,), dtype)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers that Random123 publishes for Threefry-2x32-20.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(monkeypatch, key, counter, expected):
    monkeypatch.setattr(noise, "ROUNDS", 20)
    assert torch.equal(torch.stack(noise.threefry(words(*key), *words(*counter))), words(*expected))


def test_few_and_many_keys_are_encrypted_alike():
    assert torch.equal(noise.run_keys(3, range(9), CPU), noise.run_keys(3, range(10**5), CPU)[:9])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_distribution_and_tails(dtype):
    sample = draws(2000, 500, 4, dtype).double().flatten().numpy()
    assert stats.kstest(sample[:500_000], "norm").pvalue > 1e-3
    for sigmas in (1, 2, 3, 4):
        expected = len(sample) * stats.norm.sf(sigmas)
        for side in (sample, -sample):
            assert abs((side > sigmas).sum() - expected) < 4 * math.sqrt(expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_extreme_words_are_finite_and_reach_far(monkeypatch, dtype):
    radii = words(0, 1, -1, 2**31 - 1, -(2**31))[:, None]
    monkeypatch.setattr(noise, "threefry", lambda *_: (radii, torch.zeros_like(radii)))
    sample = noise.normal(words(0, 0), words(0), (1,), dtype)
    assert sample.isfinite().all()
    assert sample.max() > 6.6


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["keys", "steps", "components"])
@pytest.mark.parametrize("lag", [1, 2, 3])
def test_neighbours_are_independent(axis, lag):
    sample = draws(300, 300, 6).movedim(axis, 0)
    cells = (torch.special.ndtr(sample) * 8).long()
    table = np.bincount((cells[:-lag] * 8 + cells[lag:]).flatten(), minlength=64).reshape(8, 8)
    assert stats.chi2_contingency(table).pvalue > 1e-3


def test_keys_differ_between_seeds_runs_and_births():
    runs = torch.cat([noise.run_keys(seed, range(50), CPU) for seed in range(4)])
    births = torch.tensor([*range(500), 2**32, 2**32 + 1])
    keys = noise.child_keys(runs[:, None], births).reshape(-1, 2)
    assert len(keys.unique(dim=0)) == len(keys)
    assert stats.kstest(noise.uniform(keys), "uniform").pvalue > 1e-3
