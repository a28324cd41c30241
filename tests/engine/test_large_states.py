"""What the engines do differently for large states."""

import pytest
import torch

import torchrare as tr
from torchrare.engine import memory, noise
from torchrare.engine.backends import open_engine
from torchrare.engine.process import Process


def chain(q):
    return ((q - q.roll(1, 1)) ** 2 + (q**2 - 1) ** 2).sum(1)


def replicas_of(engine, start, count=37):
    key = noise.run_keys(0, range(1), start.device)
    return engine.spawn_runs(start.expand(count, *start.shape), key, range(1))


@pytest.mark.parametrize("sites", [20, 200])
def test_a_kept_force_gives_the_same_path_however_it_is_interrupted(sites):
    start = torch.stack([torch.linspace(-1, 1, sites), torch.zeros(sites)]).double()
    process = Process(tr.Underdamped(chain, beta=2, dt=0.02, friction=1))
    fused, tensor = (open_engine(process, start, backend=name) for name in ("fused", "tensor"))
    assert fused.lanes.is_new is not None
    whole, parts, marched, eager = (replicas_of(fused, start) for _ in range(4))
    fused.complete(whole, until=30)
    for until in (1, 2, 13, 30):
        fused.rejudge(parts, until=until)
        fused.complete(parts, until=until)
    for steps in (1, 29):
        fused.march(marched, steps)
    tensor.complete(eager, until=30)
    for other in (parts, marched):
        assert torch.equal(other.state, whole.state) and (other.clock == 30).all()
    torch.testing.assert_close(whole.state, eager.state, rtol=0, atol=1e-10)


def test_a_subclass_keeps_its_own_step():
    class Frozen(tr.Underdamped):
        def step(self, state, noise):
            return state

    start = torch.ones(2, 40)
    engine = open_engine(Process(Frozen(chain, 1, 0.1, 1)), start, backend="fused")
    engine.march(replicas := replicas_of(engine, start), 3)
    assert (replicas.state == 1).all()


@pytest.mark.parametrize("backend", ["fused", "tensor"])
def test_the_maxima_of_long_climbs_take_bounded_memory(backend, monkeypatch):
    monkeypatch.setattr("torchrare.engine.base._MAXIMA_BYTES", 0)
    sizes, require = [], memory.require
    monkeypatch.setattr(
        memory, "require", lambda size, *rest: (sizes.append(size), require(size, *rest))
    )
    drift = tr.Overdamped(
        lambda x: -x.sum(1), beta=1e4, dt=0.001
    )  # Nearly every step is a maximum.
    problem = tr.Transition(
        drift, torch.zeros(300), lambda x: x[:, 0] < -1, lambda x: x[:, 0] > 0.4
    )
    result = tr.ams(problem, lambda x: x[:, 0], replicas=50, runs=2, backend=backend)
    assert result.value == 1
    assert max(sizes) < 0.2 * 100 * 400 * 1200  # Of what all maxima would take.


def test_functions_see_few_large_states_at_once_and_a_fixed_start_once():
    batches = []

    def watched(x):
        batches.append(len(x))
        return x[:, 0]

    dynamics, start = tr.Overdamped(lambda x: -x.sum(1), beta=1e4, dt=0.1), torch.zeros(6000)
    problem = tr.Transition(dynamics, start, lambda x: x[:, 0] < -1, lambda x: x[:, 0] > 0.15)
    tr.ams(problem, watched, replicas=50, runs=2)
    assert sum(batches) < 50  # The probes, and none of the 100 starts.
    tr.monte_carlo(problem, paths=64, observables={"end": watched})
    tr.monte_carlo(tr.FinalTime(dynamics, start, 2, watched, 0.2), paths=64)
    assert max(batches) <= 13


def test_mixing_replicas_is_caught_in_a_large_step():
    mixing = tr.Overdamped(None, 1, 0.01, force=lambda x: x.mean(0) - x)
    with pytest.raises(tr.TorchrareError, match="mixes the replicas"):
        open_engine(Process(mixing), lambda n: torch.randn(n, 2000))


def test_a_matrix_too_large_for_the_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device: 2e8)
    dense = tr.Overdamped(lambda x: (x[:, :, None] - x[:, None]).cos().sum((1, 2)), 1, 0.01)
    with pytest.raises(tr.TorchrareError, match=r"\(2, 3000, 3000\).*pair_sum"):
        open_engine(Process(dense), torch.zeros(3000))
