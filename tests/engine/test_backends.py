import signal
import threading
from functools import partial

import numpy as np
import pytest
import torch
from chains import BROWNIAN_P, brownian, lattice, position
from support import BACKENDS, assert_agrees
from torch.overrides import TorchFunctionMode

import torchrare as tr
from torchrare.engine import noise
from torchrare.engine.backends import open_engine
from torchrare.engine.process import Process


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(("replicas", "kill"), [(2, 1), (30, 1), (30, 29), (400, 7), (400, 100)])
def test_back_ends_make_the_same_decisions(replicas, kill):
    """On a lattice nothing depends on rounding, so every kill, parent and frame must match."""
    problem, _ = lattice()
    sizes = {"replicas": replicas, "kill": kill, "runs": 9, "keep_paths": True, "seed": 3}
    fused, tensor = (tr.ams(problem, position, backend=b, **sizes) for b in ("fused", "tensor"))
    assert (fused.backend, tensor.backend) == ("fused", "tensor")
    assert fused.steps == tensor.steps
    assert torch.allclose(fused.per_run, tensor.per_run, rtol=1e-12, atol=0)
    assert torch.equal(fused.paths.states, tensor.paths.states)
    assert torch.equal(fused.arrays["states"], tensor.arrays["states"])


def test_back_ends_agree_on_every_iteration_of_a_continuous_chain():
    problem = brownian(8, torch.ones(1, dtype=torch.float64))
    sizes = {"replicas": 60, "kill": 1, "runs": 3}
    fused, tensor = (tr.ams(problem, position, backend=b, **sizes) for b in ("fused", "tensor"))
    assert torch.equal(fused.arrays["iterations"], tensor.arrays["iterations"])
    assert fused.steps == tensor.steps


@BACKENDS
def test_a_run_ignores_threads_and_other_runs(backend, threads):
    problem = brownian(8, lambda n: 0.9 + 0.2 * torch.rand(n, 1))
    results = []
    for count, runs in ((1, 4), (3, 4), (2, 1), (1, 23)):
        threads(count)
        results.append(tr.ams(problem, position, replicas=100, runs=runs, backend=backend).per_run)
    assert all(torch.equal(other[:4], results[0][: len(other)]) for other in results)
    assert len(results[-1].unique()) == 23


@pytest.mark.parametrize("xi", [position, tr.Every(3, position)])
def test_threads_with_many_runs_of_their_own_decide_as_torch_does(xi, threads):
    job = partial(tr.ams, lattice()[0], xi, replicas=37, kill=2, runs=500)
    expected = job(backend="tensor")
    threads(3)
    found = job(backend="fused")
    assert found.steps == expected.steps
    assert torch.allclose(found.per_run, expected.per_run, rtol=1e-12, atol=0)


@BACKENDS
def test_clones_diverge(backend):
    result = tr.ams(brownian(8), position, replicas=300, runs=1, keep_paths=True, backend=backend)
    paths = [path[:, 0].tolist() for path in result.paths]
    # Only clones that are born in B repeat a whole path, and they share a past with relatives.
    assert len({path[-1] for path in paths}) > 0.3 * len(paths)
    assert len({path[1] for path in paths}) < len({path[-2] for path in paths})


def test_global_random_state_is_left_alone():
    before = torch.get_rng_state()
    tr.ams(brownian(1, torch.distributions.Normal(torch.ones(1), 0.1)), position, replicas=20)
    assert torch.equal(before, torch.get_rng_state())


def shifted(shift):
    dynamics = tr.Diffusion(lambda x: shift(x) - 1, 2**0.5, dt=0.1)
    return tr.Transition(dynamics, [1.0], lambda x: x[:, 0] < 0.1, lambda x: x[:, 0] > 1.9)


@pytest.mark.parametrize(
    ("zero", "cause"),
    [
        (lambda x: torch.fft.rfft(0 * x.repeat(1, 4)).real[:, :1], "fft"),
        (lambda x: torch.from_numpy(np.sin(0 * x.numpy())), "numpy"),
        (lambda x: 0 * x if (x < 100).all() else x, "if"),
    ],
)
def test_auto_falls_back_and_names_the_cause(zero, cause):
    with pytest.warns(tr.TorchrareWarning, match=cause):
        result = tr.monte_carlo(shifted(zero), paths=20_000)
    assert result.backend == "tensor"
    assert any(cause in text for text in result.warnings)
    assert_agrees(result, BROWNIAN_P[1], precision=0.02)
    with pytest.raises(tr.TorchrareError, match=cause):
        tr.monte_carlo(shifted(zero), backend="fused")


def test_a_kernel_that_disagrees_with_eager_torch_is_not_used():
    def depends_on_batch_size(x):
        return 0 * x + (len(x) > 20)

    with pytest.raises(tr.TorchrareError, match="disagreement"):
        tr.monte_carlo(shifted(depends_on_batch_size), backend="fused")


@pytest.mark.parametrize("kind", ["number", "tensor", "parameter"])
def test_changed_captured_values_are_seen(kind):
    box = {
        "number": [0.0],
        "tensor": torch.zeros(1),
        "parameter": torch.nn.Parameter(torch.zeros(1)),
    }
    problem = shifted(lambda x: 0 * x + box[kind][0])
    assert_agrees(tr.monte_carlo(problem, backend="fused"), BROWNIAN_P[1], precision=0.01)
    with torch.no_grad():
        box[kind][0] = 1.0  # No drift is left, and the start is midway.
    assert_agrees(tr.monte_carlo(problem, backend="fused"), 0.5, precision=0.01)


@BACKENDS
def test_no_tensor_strays_to_the_default_device(backend):
    problem = brownian(8)
    options = {"runs": 4, "replicas": 100, "backend": backend, "device": "cpu", "keep_paths": True}
    options["observables"] = {"sum": tr.PathSum(position), "end": position}
    for method in (tr.ams, partial(tr.fixed_splitting, levels=[1.3, 1.6])):
        expected = method(problem, position, **options)
        with torch.device("meta"):
            result = method(brownian(8), position, **options)
        assert torch.equal(result.per_run, expected.per_run)
    with torch.device("meta"):
        assert tr.monte_carlo(brownian(), paths=999, backend=backend).value > 0
        walk = tr.MarkovChain(lambda x, g: 0.5 * x + g)
        cyclic = tr.Transition(walk, [0.0], lambda x: x[:, 0] < 0, lambda x: x[:, 0] > 3)
        assert tr.transition_time(cyclic, position, **options).value > 0


class Synchronisations(TorchFunctionMode):
    """Counts the calls that make the host wait for a device."""

    WAITING = ("item", "tolist", "nonzero", "numpy", "cpu", "unique", "masked_select", "bincount")
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        indices = args[1] if name in ("__getitem__", "__setitem__") else ()
        indices = indices if isinstance(indices, tuple) else (indices,)
        masked = any(getattr(index, "dtype", None) == torch.bool for index in indices)
        scalar = name.strip("_") in ("bool", "int", "float", "index") and name.startswith("__")
        self.count += name in self.WAITING or masked or scalar
        return func(*args, **(kwargs or {}))


def test_the_host_waits_at_most_once_in_16_steps():
    batched_steps = []

    def step(x, g):
        batched_steps.append(len(x))
        return x - 0.001 + 0.045 * g

    problem = tr.Transition(
        tr.MarkovChain(step), [1.0], lambda x: x[:, 0] < 0, lambda x: x[:, 0] > 2
    )
    with Synchronisations() as waits:
        tr.ams(problem, position, replicas=50, kill=10, runs=2, backend="tensor")
    assert 0 < waits.count <= len(batched_steps) / 16


def test_compiled_tensor_back_end():
    result = tr.ams(brownian(8), position, runs=64, backend="tensor", compile=True)
    assert_agrees(result, BROWNIAN_P[8], precision=0.03)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize(
    ("backend", "compile"), [("fused", False), ("tensor", False), ("tensor", True)]
)
def test_cuda(backend, compile):
    where = {"device": "cuda", "backend": backend, "compile": compile}
    result = tr.ams(brownian(8), position, runs=64, keep_paths=True, **where)
    assert result.backend == backend
    assert result.per_run.device.type == "cpu"
    assert_agrees(result, BROWNIAN_P[8], precision=0.03)


@BACKENDS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(), (3,), (2, 3, 2)])
def test_states_of_any_shape_and_dtype(backend, dtype, shape):
    def first(x):
        assert x.dtype == dtype
        return x.reshape(len(x), -1)[:, 0]

    dynamics = tr.Overdamped(first, beta=1, dt=0.1)
    start = torch.ones(shape, dtype=dtype)
    problem = tr.Transition(dynamics, start, lambda x: first(x) < 0.1, lambda x: first(x) > 1.9)
    assert_agrees(
        tr.ams(problem, first, replicas=200, backend=backend), BROWNIAN_P[1], precision=0.03
    )


@BACKENDS
def test_a_step_is_never_taken_from_inside_a_set(backend):
    up = torch.tensor([0.0, 0.0, 0.0])  # Defined for the sites 1 to 3 alone.
    walk = tr.MarkovChain(lambda x, g: x + torch.where(g > up[x.long() - 1], 1.0, -1.0))
    problem = tr.Transition(walk, [1], lambda x: x[:, 0] <= 0, lambda x: x[:, 0] >= 4)
    assert_agrees(tr.monte_carlo(problem, paths=20_000, backend=backend), 0.25, precision=0.02)


@BACKENDS
def test_stored_maxima_do_not_grow_with_path_length(backend):
    wander = tr.MarkovChain(lambda x, g: g)  # n steps set about log n maxima.
    engine = open_engine(
        Process(wander, xi=position, horizon=5000), torch.zeros(1), backend=backend
    )
    key = noise.run_keys(0, range(1), engine.device)
    replicas = engine.spawn_runs(torch.zeros(64, 1), key, range(1))
    maxima, floor = engine.new_maxima(replicas), torch.full((1,), -torch.inf, dtype=torch.float64)
    while not replicas.status.all():
        engine.advance_recording(replicas, maxima, floor)
        assert maxima.used < 64 * 5000 / 4
    assert replicas.clock.max() == 5000


@BACKENDS
def test_ctrl_c_stops_a_run(backend):
    endless = tr.Transition(tr.MarkovChain(lambda x, g: g), [0.0], *[lambda x: x[:, 0] > 99] * 2)
    pressed = []

    def press_once(description, fraction):
        if not pressed:
            pressed.append(fraction)
            threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()

    with pytest.raises(KeyboardInterrupt):
        tr.ams(endless, position, max_steps=2 * 10**9, backend=backend, progress=press_once)
    assert pressed


def test_a_far_probe_that_blew_up_is_excused_beside_a_large_counter():
    from torchrare.engine.fused.step import _disagreement

    state, crowded = torch.tensor([[1.0, 2.0, 2.0**24]]), torch.tensor([False])

    def verdict(position):
        moved = torch.tensor([[position, 2.0, 2.0**24]])
        eager, compiled = (moved, torch.tensor([-18.0])), (moved, torch.tensor([-torch.inf]))
        return _disagreement(("state", "level"), state, (eager, compiled, eager), crowded, far=True)

    assert verdict(1e9) is None and verdict(1.5) == "level"
