"""The column code that `compile=True` hands to torch's compiler, run here without compiling it."""

import pytest
import torch
from chains import brownian, lattice, position

import torchrare as tr
from torchrare import private_torch
from torchrare.compiler import trace
from torchrare.compiler.columns import data_tensors, evaluate, fits_columns
from torchrare.engine.process import Process
from torchrare.engine.tensor import strides


@pytest.fixture
def modules(monkeypatch):
    """The modules that were handed to the compiler."""
    handed = []
    monkeypatch.setattr(strides, "_cache", type(strides._cache)())
    monkeypatch.setattr(
        private_torch.inductor(), "compile", lambda code, *_: handed.append(code) or code
    )
    return handed


@pytest.mark.parametrize(("replicas", "kill"), [(30, 1), (130, 40)])
def test_strides_make_the_decisions_of_eager_steps(modules, replicas, kill):
    problem, _ = lattice()
    options = {"replicas": replicas, "kill": kill, "runs": 5, "keep_paths": True, "thin": 3}
    options |= {"observables": {"sum": tr.PathSum(position)}, "backend": "tensor"}
    eager, strided = (tr.ams(problem, position, compile=c, **options) for c in (False, True))
    assert len(modules) == 1
    assert eager.steps == strided.steps
    assert torch.equal(eager.per_run, strided.per_run)
    assert torch.equal(eager.paths.states, strided.paths.states)
    assert torch.equal(eager.arrays["states"], strided.arrays["states"])
    assert eager.observables["sum"].value == strided.observables["sum"].value


def test_new_parameters_reuse_the_code(modules):
    drift = torch.nn.Parameter(torch.zeros(1), requires_grad=False)
    walk = tr.MarkovChain(lambda x, g: x + torch.where(g + drift > 0, 1.0, -1.0))
    problem = tr.Transition(walk, [1], lambda x: x[:, 0] <= 0, lambda x: x[:, 0] >= 4)
    for value in (0.0, 0.5):
        drift[0] = value
        eager, strided = (
            tr.ams(problem, position, replicas=50, runs=2, backend="tensor", compile=c)
            for c in (False, True)
        )
        assert torch.equal(eager.per_run, strided.per_run)
    assert len(modules) == 1


def test_a_fault_names_its_own_step(modules):
    counter = tr.MarkovChain(lambda x, g: x + 1)
    problem = tr.Transition(counter, [0.0], lambda x: x[:, 0] < -1, lambda x: x[:, 0] > 99)
    with pytest.raises(tr.TorchrareError, match=r"step limit of 6 .* at \[6\]"):
        tr.ams(problem, position, max_steps=6, backend="tensor", compile=True)
    assert modules


@pytest.mark.parametrize(
    "xi",
    [
        lambda x: torch.fft.rfft(x.repeat(1, 4)).real[:, 0],
        lambda x: (x * torch.linspace(1, 2, 900)).sin().sum(1),
    ],
)
def test_code_that_is_untraceable_or_large_is_compiled_as_written(xi):
    problem = brownian()
    process = Process(problem.dynamics, problem.in_a, problem.in_b, xi)
    assert strides.Strider.of(process, torch.ones(8, 1)) is None


def test_columns_compute_what_was_traced():
    table, gain = torch.tensor([3.0, 1.0, 4.0]).double(), torch.nn.Parameter(torch.tensor([2.0, 5]))

    def code(x):
        cell = x.floor().long() % 3
        smooth = x.tanh().atan2(x) + (1 / x).erfc() + x.abs() ** x + torch.special.log_ndtr(x)
        return table[cell] * gain, smooth, (cell << 2) // 3, (x % 0.7 > 0.2) ^ (2 - x < 1)

    x = torch.linspace(-3, 3, 40, dtype=torch.float64).view(-1, 2)
    graph = trace(code, x)
    assert fits_columns(graph)
    columns = evaluate(graph, [x.unbind(1)], data_tensors(graph, x.device), x[:, 0])
    torch.testing.assert_close([torch.stack(c, 1) for c in columns], list(code(x)))
