import math

import pytest
import torch
from support import BACKENDS
from walks import SCHEMES, WALK

from torchrare.engine import noise
from torchrare.engine.backends import open_engine
from torchrare.engine.process import Process
from torchrare.methods.particles.generation import Generation
from torchrare.methods.particles.native_selection import NativeSelection
from torchrare.methods.particles.system import select

EVERY_SCHEME = pytest.mark.parametrize("scheme", SCHEMES)


def selected(logs, scheme, backend, threshold=math.inf):
    """The generation after one selection with the log weights `logs`, (runs, size)."""
    (runs, size), cpu = logs.shape, torch.device("cpu")
    engine = open_engine(Process(WALK, tallies=1), torch.zeros(1), backend=backend)
    state = torch.arange(size).repeat(runs).float()[:, None]
    keys = noise.run_keys(0, range(runs), cpu), noise.run_keys(1, range(size), cpu)
    generation = Generation.of(state, 1, range(runs), *keys, None)
    generation.replicas.tally[:, 0], generation.step = logs.flatten(), 1
    (NativeSelection(engine).select if backend == "fused" else select)(
        generation, scheme, threshold
    )
    return generation


def children(generation):
    rows = len(generation.replicas)
    return (
        torch.bincount(generation.replicas.origin, minlength=rows)
        .view(-1, generation.size)
        .double()
    )


@EVERY_SCHEME
@BACKENDS
def test_children_follow_the_weights_with_the_schemes_own_spread(scheme, backend):
    weights = torch.tensor([0, 0.3, 2.6, 0, 1.45, 0.9, 2.75, 0], dtype=torch.float64)
    runs = 20_000
    # An offset at which the weights themselves would underflow.
    generation = selected(weights.log().expand(runs, -1) - 5000, scheme, backend)
    counts = children(generation)
    assert (counts[:, weights == 0] == 0).all()
    assert ((counts.mean(0) - weights).abs() <= 4 * counts.std(0) / math.sqrt(runs)).all()
    assert torch.allclose(generation.log_norm, torch.tensor(-5000.0).double(), rtol=0, atol=1e-9)

    rest, ends = weights.frac(), weights.cumsum(0)
    strata = torch.arange(8)[:, None]
    overlap = (ends.clamp(strata, strata + 1) - (ends - weights).clamp(strata, strata + 1)).abs()
    variance = {
        "multinomial": weights * (1 - weights / 8),
        "systematic": rest * (1 - rest),
        "stratified": (overlap * (1 - overlap)).sum(0),
        "residual": rest * (1 - rest / rest.sum()),
    }[scheme]
    squares = (counts - weights) ** 2
    assert ((squares.mean(0) - variance).abs() <= 4 * squares.std(0) / math.sqrt(runs) + 1e-9).all()


@EVERY_SCHEME
@pytest.mark.parametrize("size", [2, 17, 1500])
def test_both_back_ends_choose_the_same_parents(scheme, size):
    logs = 3 * torch.randn(7, size, generator=torch.Generator().manual_seed(0)).double()
    logs[1, 1:] = logs[2, :-1] = logs[3, ::2] = -math.inf
    logs[4] = 0
    fused, tensor = (selected(logs, scheme, backend) for backend in ("fused", "tensor"))
    assert torch.equal(fused.replicas.origin, tensor.replicas.origin)
    assert torch.equal(fused.replicas.state[:, 0].int(), fused.replicas.origin % size)
    assert torch.equal(fused.selected, logs.flatten()[fused.replicas.origin])
    assert fused.selected.isfinite().all()
    assert fused.discarded.tolist() == tensor.discarded.tolist() == [0, 1, 1, 1, 0, 0, 0]


@BACKENDS
def test_only_sound_runs_with_uneven_weights_select(backend):
    inf, nan = math.inf, math.nan
    logs = [[0, 0, 0, 0.1], [0, 0, 0, 5], [-inf] * 4, [0, nan, 0, 5], [0, inf, 0, 5]]
    generation = selected(torch.tensor(logs).double(), "systematic", backend, threshold=0.5)
    assert generation.selections.tolist() == [0, 1, 0, 0, 0]
    assert generation.fault.tolist() == [0, 0, 0, 1, 1]
    assert (children(generation)[[0, 2, 3, 4]] == 1).all()
