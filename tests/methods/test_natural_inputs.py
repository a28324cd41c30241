"""Ways of writing a problem that must give the answer of the plainest way."""

import math
import random
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch
from support import BACKENDS

import torchrare as tr
from torchrare.engine.fused import FusedEngine
from torchrare.engine.fused.threads import run_together
from torchrare.engine.starts import draw_starts

pytestmark = pytest.mark.filterwarnings("ignore::torchrare.TorchrareWarning")


def energy(x):
    return x[:, 0] ** 2 / 2


def force_by_grad(x):
    x.requires_grad_()
    return -torch.autograd.grad(energy(x).sum(), x)[0]


def force_by_backward(x):
    x = x.clone().requires_grad_()
    energy(x).sum().backward()
    return -x.grad


PLAIN = tr.Transition(
    tr.Overdamped(energy, beta=2, dt=0.25),
    start=torch.tensor([0.2], dtype=torch.float64),
    in_a=lambda x: x[:, 0] < 0,
    in_b=lambda x: x[:, 0] > 1,
)


def per_run(backend="auto", **changes):
    problem = replace(PLAIN, **changes)
    return tr.ams(problem, lambda x: x[:, 0], replicas=20, runs=4, backend=backend).per_run


@BACKENDS
@pytest.mark.parametrize(
    "dynamics",
    [
        tr.Overdamped(None, beta=2, dt=0.25, force=force_by_grad),
        tr.Diffusion(force_by_backward, 1.0, dt=0.25),
        tr.MarkovChain(lambda x, g: x + 0.25 * force_by_grad(x) + 0.5 * g),
    ],
)
def test_a_force_may_call_autograd_itself(dynamics, backend):
    expected = per_run(backend)
    assert expected.min() > 0
    torch.testing.assert_close(per_run(backend, dynamics=dynamics), expected)


@pytest.mark.parametrize(
    "flat", [lambda x: torch.zeros(len(x)), lambda x: torch.ones_like(x[:, 0])]
)
def test_a_constant_potential_has_no_force(flat):
    free = per_run(dynamics=tr.MarkovChain(lambda x, g: x + 0.5 * g))
    torch.testing.assert_close(per_run("fused", dynamics=tr.Overdamped(flat, 2, 0.25)), free)


def test_a_potential_that_fills_zeros_is_not_taken_for_a_constant():
    def filled(x):
        values = torch.zeros(len(x))
        values[:] = energy(x).detach()
        return values

    with pytest.raises(tr.TorchrareError, match="cannot differentiate"):
        per_run(dynamics=tr.Overdamped(filled, 2, 0.25))


@pytest.mark.parametrize(
    "sampler",
    [
        lambda n: np.random.rand(n, 2),
        lambda n: [[random.random(), 0] for _ in range(n)],
        lambda n: force_by_grad(torch.rand(n, 2)),
        scipy.stats.multivariate_normal([0, 0]),
        torch.distributions.Normal(torch.zeros(2), 1).sample,
    ],
)
def test_the_seed_fixes_every_kind_of_sampler(sampler):
    def global_states():
        return str(np.random.get_state()), random.getstate()

    start, before = replace(PLAIN, start=sampler).start, global_states()
    first, again = (draw_starts(start, 1, 5, range(3), torch.device("cpu")) for _ in range(2))
    assert first.shape == (3, 2) and len(first[:, 0].unique()) == 3
    assert torch.equal(first, again) and global_states() == before


def test_sizes_may_be_scalar_tensors_and_arrays():
    result = tr.ams(PLAIN, lambda x: x[:, 0], replicas=np.array(20), runs=torch.tensor(4))
    assert torch.equal(result.per_run, per_run())


def test_counts_of_steps_that_would_wrap_a_clock_are_refused():
    with pytest.raises(tr.TorchrareError, match="horizon must be below"):
        replace(PLAIN, horizon=2**32 + 3)
    with pytest.raises(tr.TorchrareError, match="thin must be below"):
        tr.monte_carlo(PLAIN, keep_paths=True, thin=2**32)


def test_an_xi_that_float32_flattens_gets_a_warning():
    def warned(xi):
        result = tr.ams(replace(PLAIN, start=[0.2]), xi, replicas=20, runs=2)
        return any("rounding" in text for text in result.warnings)

    assert warned(lambda x: torch.exp(x[:, 0].double() - 200))
    assert not warned(lambda x: x[:, 0].double() - 200)


def test_a_nan_observable_gets_a_warning():
    result = tr.monte_carlo(PLAIN, paths=200, observables={"bad": lambda x: x[:, 0] * math.nan})
    assert any("'bad' is NaN" in text for text in result.warnings)


def test_an_interrupt_while_waiting_for_a_thread_lets_it_finish(monkeypatch):
    finished = []

    def routine(arguments):
        time.sleep(arguments["seconds"])
        finished.append(arguments)

    def interrupted(self, timeout=None):
        monkeypatch.undo()
        raise KeyboardInterrupt

    run_together(routine, [{"seconds": 0}] * 2)  # Starting a thread waits too.
    time.sleep(0.05)
    monkeypatch.setattr(threading.Condition, "wait", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_together(routine, [{"seconds": 0}, {"seconds": 0.2}])
    assert len(finished) == 4


def test_the_pilot_of_ips_returns_from_native_code_before_its_first_selection(monkeypatch):
    def interrupted(self, replicas, steps):
        raise KeyboardInterrupt(steps)

    monkeypatch.setattr(FusedEngine, "march", interrupted)
    walk = tr.MarkovChain(lambda x, g: x + g)
    with pytest.raises(KeyboardInterrupt, match=r"^1$"):
        tr.ips(tr.FinalTime(walk, [0.0], 10**8, lambda x: x[:, 0], 1e5))


@BACKENDS
@pytest.mark.parametrize("start", [[1], [3], lambda n: torch.arange(n)[:, None] % 5])
def test_tables_need_cover_only_the_sites_that_paths_use(start, backend):
    def hits(step, xi):
        problem = tr.Transition(
            tr.MarkovChain(step), start, lambda x: x[:, 0] <= 0, lambda x: x[:, 0] >= 4
        )
        return tr.ams(problem, xi, replicas=20, runs=4, backend=backend).per_run

    bias, sites = torch.full((4,), 0.3), torch.arange(5.0)
    tabled = hits(
        lambda x, g: x + torch.where(g > bias[x.long()], 1, -1),
        lambda x: sites.gather(0, x[:, 0].floor().long()),
    )
    assert torch.equal(
        tabled, hits(lambda x, g: x + torch.where(g > 0.3, 1, -1), lambda x: x[:, 0])
    )
