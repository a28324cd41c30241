import math
from dataclasses import replace

import pytest
import torch
from chains import brownian, position
from support import BACKENDS

import torchrare as tr


def with_potential(potential):
    return replace(brownian(), dynamics=tr.Overdamped(potential, beta=1, dt=0.1))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"replicas": 10, "kill": 10}, "kill"),
        ({"kill": 0}, "kill"),
        ({"replicas": 1}, "replicas"),
        ({"replicas": 10.5}, "replicas"),
        ({"runs": 0}, "runs"),
        ({"seed": "one"}, "seed"),
        ({"thin": 0}, "thin"),
        ({"backend": "c"}, "backend"),
        ({"device": "cuda:99"}, "cuda:99"),
        ({"device": "abacus"}, "abacus"),
        ({"replicas": 10**12}, "memory"),
        ({"runs": 10**13}, "memory"),
        ({"xi": None}, "xi"),
        ({"xi": lambda x: x}, r"xi must return one value per state"),
        ({"xi": lambda x: x[:, 3]}, "xi raised IndexError"),
        ({"xi": lambda x: x[:, 0] - x[:, 0].mean()}, "xi mixes the replicas"),
        ({"xi": lambda x: x.mul_(2)[:, 0]}, "in place"),
        ({"observables": {"end": lambda x: x}}, "'end'"),
        ({"observables": {"sum": tr.PathSum(lambda x: x.sum())}}, "'sum'"),
        ({"problem": "three-hole"}, "Transition"),
        ({"problem": with_potential(lambda x: x.sum())}, "potential must return one value"),
        ({"problem": with_potential(lambda x: x[:, 0].detach())}, "force="),
        ({"problem": with_potential(lambda x: x[:, 1])}, r"shape \(13, 1\)"),
        ({"problem": replace(brownian(), in_a=position)}, "in_a must return booleans"),
        ({"problem": replace(brownian(), in_b=lambda x: x > 1.9)}, "in_b must return one value"),
        ({"problem": replace(brownian(), start=lambda n: torch.ones(3, 1))}, "sampler"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        tr.ams(**{"problem": brownian(), "xi": position} | arguments)


@pytest.mark.parametrize(
    "start", [[math.nan], [], "left", [[1.0], [1.0, 2.0]], torch.ones(1).half()]
)
def test_bad_starts(start):
    with pytest.raises(tr.TorchrareError, match="start"):
        brownian(start=start)


def staircase(trap, in_a=lambda x: x[:, 0] < 0):
    """A chain that goes up by 1 at each step, and to which `trap` adds a fault."""
    chain = tr.MarkovChain(lambda x, g: x + 1 + trap(x))
    return tr.Transition(chain, [0.0], in_a, lambda x: x[:, 0] >= 100)


@BACKENDS
@pytest.mark.parametrize("fault", [math.nan, math.inf])
def test_a_state_that_is_not_finite_names_its_replica_and_step(backend, fault):
    problem = staircase(lambda x: torch.where(x == 70, fault, 0.0))
    with pytest.raises(tr.TorchrareError, match=r"replica \d+ of run \d+ is not finite.* step 71"):
        tr.ams(problem, position, replicas=10, backend=backend)


@BACKENDS
def test_a_nan_xi_names_its_replica_and_step(backend):
    with pytest.raises(tr.TorchrareError, match=r"xi is NaN for replica \d+ of run \d+ at step 51"):
        tr.ams(staircase(torch.zeros_like), lambda x: (50 - x[:, 0]).sqrt(), backend=backend)


@BACKENDS
def test_overlapping_sets(backend):
    with pytest.raises(tr.TorchrareError, match=r"overlap.* step 100"):
        tr.monte_carlo(staircase(torch.zeros_like, lambda x: x[:, 0] > 99), backend=backend)


@BACKENDS
def test_the_step_limit_is_an_error_and_is_exact(backend):
    problem = staircase(torch.zeros_like)
    assert tr.monte_carlo(problem, paths=10, max_steps=100, backend=backend).value == 1
    with pytest.raises(tr.TorchrareError, match=r"step limit of 99 .*max_steps"):
        tr.monte_carlo(problem, paths=10, max_steps=99, backend=backend)


def test_a_step_with_its_own_random_numbers_works_and_warns():
    chain = tr.MarkovChain(lambda x, g: x - 0.1 + 0.2**0.5 * torch.randn_like(x))
    with torch.random.fork_rng(), pytest.warns(tr.TorchrareWarning, match="random numbers"):
        result = tr.monte_carlo(replace(brownian(), dynamics=chain), paths=1000)
    assert result.backend == "tensor"


def test_methods_work_under_inference_mode():
    with torch.inference_mode():
        inside = tr.ams(brownian(), position, replicas=20)
    assert inside.value == tr.ams(brownian(), position, replicas=20).value
