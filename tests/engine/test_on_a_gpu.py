"""What goes wrong only on a GPU, shown on the simulated one."""

import sys
from dataclasses import replace
from unittest import mock

import pytest
import torch
from chains import BROWNIAN_P, brownian, position
from simulated_device import simulated_device
from support import assert_agrees

import torchrare as tr
from torchrare.committor.learning.scales import depends_on_time
from torchrare.constants import Copies, like
from torchrare.engine import noise
from torchrare.engine.backends import open_engine
from torchrare.engine.process import Process
from torchrare.engine.starts import draw_starts
from torchrare.jobs.fingerprints import provenance
from torchrare.rates.transition_time import _ignores_momenta
from torchrare.report.scenes import make_scene

CPU = torch.device("cpu")


def spawned(problem, xi, device, count):
    process = Process(problem.dynamics, problem.in_a, problem.in_b, xi=xi)
    engine = open_engine(process, problem.start, device=device, backend="tensor")
    starts = draw_starts(problem.start, count, 0, range(1), device)
    return engine, engine.spawn_runs(starts, noise.run_keys(0, range(1), device), range(1))


class Reached(BaseException):
    """The method has chosen its device, and is about to meet the other ranks."""


EVENT = tr.static.Event(position, [torch.distributions.Normal(0.0, 1.0)], above=3.0)
FIRST_CALLS = {
    "estimate": lambda: tr.estimate(brownian(), device="sim"),
    "learn_committor": lambda: tr.learn_committor(brownian(), device="sim"),
    "shooting": lambda: tr.committor.validate_by_shooting(brownian(), position, device="sim"),
    "subset": lambda: tr.static.subset(EVENT, device="sim"),
}


@pytest.fixture
def second_rank(monkeypatch):
    for name, value in {"RANK": 3, "LOCAL_RANK": 1, "WORLD_SIZE": 4, "MASTER_ADDR": "::1"}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr("torchrare.jobs.ranks._join", mock.Mock(side_effect=Reached))


@pytest.mark.parametrize("name", FIRST_CALLS)
def test_a_rank_takes_its_own_gpu_whatever_it_calls_first(name, second_rank):
    with simulated_device() as gpu, pytest.raises(Reached):
        FIRST_CALLS[name]()
    assert gpu.used == {1}


def test_a_rank_with_a_job_of_its_own_takes_its_own_gpu_unless_one_is_named(second_rank):
    for named, expected in (("sim", 1), ("sim:0", 0)):
        with simulated_device() as gpu, tr.single_rank():
            tr.monte_carlo(brownian(), paths=4, device=named, backend="tensor")
        assert gpu.used == {expected}


@pytest.mark.parametrize(("rank", "chosen", "expected"), [(3, 0, 1), (2, 0, 0), (2, 1, 1)])
def test_the_rank_in_a_users_own_group_gives_the_gpu_unless_one_was_chosen(rank, chosen, expected):
    answers = {"is_initialized": True, "get_world_size": 4, "get_rank": rank}
    group = {name: mock.Mock(return_value=value) for name, value in answers.items()}
    with simulated_device(current=chosen), mock.patch.multiple(torch.distributed, **group):
        assert tr.checks.device("sim").index == expected


def cancelling_sum(x):
    """Zero for each state, but for the rounding of 64 large terms that are added in any order."""
    terms = 100 * x.reshape(len(x), -1)[:, :1] * torch.arange(1, 33, device=x.device).sqrt()
    first = torch.zeros(64, dtype=torch.int64, device=x.device)
    return x.new_zeros(len(x), 1).index_add(1, first, torch.cat([terms, -terms], 1))


def test_unordered_sums_make_nothing_look_random_or_timed():
    plain = replace(brownian(), dynamics=tr.MarkovChain(lambda x, g: x + g / 9 + cancelling_sum(x)))
    with simulated_device(unordered=True) as gpu:
        states = torch.rand(8, 2, 1).to(gpu.device)
        assert not torch.equal(cancelling_sum(states), cancelling_sum(states))
        assert not spawned(plain, lambda x: cancelling_sum(x)[:, 0], gpu.device, 1)[0].warnings
        assert not depends_on_time(plain, gpu.device)
        assert _ignores_momenta(lambda x: cancelling_sum(x)[:, 0], states)
        there = replace(plain, start=plain.start.to(gpu.device))
        assert provenance(there, {}) == provenance(there, {}) == provenance(plain, {})
    assert not torch.are_deterministic_algorithms_enabled()


def test_a_molecule_is_neither_random_nor_timed_under_unordered_sums():
    pytest.importorskip("openmm")
    problem = tr.systems.alanine_dipeptide().problem
    with simulated_device(unordered=True) as gpu:
        assert not spawned(problem, None, gpu.device, 1)[0].warnings
        assert not depends_on_time(problem, gpu.device)


def test_the_faintest_dependence_on_time_counts_but_a_kernel_that_never_repeats_does_not():
    faint = tr.Diffusion(lambda x, index: 1e-8 * index[:, None] - x, sigma=1.0, dt=0.1)
    calls = iter(range(1000))
    restless = tr.MarkovChain(lambda x, g: x + g + 1e-6 * next(calls))
    with simulated_device(unordered=True) as gpu:
        assert depends_on_time(replace(brownian(), dynamics=faint), gpu.device)
        assert not depends_on_time(replace(brownian(), dynamics=restless), gpu.device)


def test_a_step_that_is_random_on_the_gpu_is_still_noticed():
    random = replace(brownian(), dynamics=tr.MarkovChain(lambda x, g: x + torch.randn_like(x) / 9))
    with simulated_device() as gpu:
        (warning,) = spawned(random, None, gpu.device, 1)[0].warnings
    assert warning.code == "own-randomness"


def wide(x):
    """x[:, 0], by way of 16 KB for each state."""
    return (x.expand(-1, 2048) * 2).amax(1) / 2


@pytest.mark.parametrize("costly", ["xi", "step"])
def test_blocks_fit_the_free_memory_and_give_the_same_paths(costly):
    step = (lambda x, g: wide(x)[:, None] + g / 9) if costly == "step" else (lambda x, g: x + g / 9)
    problem = replace(brownian(), dynamics=tr.MarkovChain(step))
    xi, count = (wide, 2**11) if costly == "xi" else (position, 2**14)
    with simulated_device(memory=2**26) as gpu:  # A whole block would take 2²⁹ or 2²⁷ bytes.
        engine, replicas = spawned(problem, xi, gpu.device, count)
        engine.complete(replicas, until=32 if costly == "xi" else 4)
        assert gpu.peak > 2**23  # They are not needlessly small.
        states = replicas.state.cpu()
    plain = replace(problem, dynamics=tr.MarkovChain(lambda x, g: x + g / 9))
    engine, expected = spawned(plain, position, CPU, count)
    engine.complete(expected, until=32 if costly == "xi" else 4)
    torch.testing.assert_close(states, expected.state)


def test_blocks_run_unmeasured_if_torch_has_moved_what_measures_them(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchrare.engine.tensor.footprint", None)
    assert_agrees(
        tr.monte_carlo(brownian(), paths=4096, backend="tensor"), BROWNIAN_P[1], precision=0.03
    )


def test_marching_fits_the_free_memory():
    walk = tr.MarkovChain(lambda x, g: wide(x)[:, None] + 1)
    with simulated_device(memory=2**26) as gpu:
        problem = mock.Mock(dynamics=walk, start=torch.zeros(1), in_a=None, in_b=None)
        engine, replicas = spawned(problem, None, gpu.device, 2**15 + 1)
        engine.march(replicas, 1)
        assert replicas.state.sum() == 2**15 + 1


@pytest.mark.parametrize("name", ["three-hole", "lj7", "wca-dimer"])
def test_steps_upload_nothing_even_with_a_committor_from_a_file(name, tmp_path):
    problem = tr.systems.build(name).problem
    tr.Committor(draw_starts(problem.start, 2, 0, range(1), CPU)).save(tmp_path / "q")
    committor = tr.Committor.load(tmp_path / "q")
    with simulated_device() as gpu, torch.no_grad():
        engine, replicas = spawned(problem, committor, gpu.device, 2)
        replicas.block = 1
        engine.advance(replicas)
        gpu.reset()
        engine.advance(replicas)
    assert gpu.launches and not gpu.uploads and committor.center.is_cpu


def test_a_kept_copy_follows_its_constant():
    constant = torch.ones(2)
    with simulated_device() as gpu, Copies().kept():
        states = torch.zeros(2, device=gpu.device)
        assert like(constant, states) is like(constant, states)
        assert like(constant.mul_(3), states).tolist() == [3, 3]
        assert [like(torch.full((1,), n), states).item() for n in range(9)] == list(range(9))


def test_a_network_stays_on_its_gpu(tmp_path):
    states = torch.rand(5, 2)
    saved = tr.Committor(states, network=torch.nn.Linear(2, 1))
    saved.save(tmp_path / "q")
    with simulated_device() as gpu:
        network = torch.nn.Linear(2, 1).to(gpu.device)
        for make in (
            lambda: tr.Committor(states, network=network),
            lambda: tr.Committor.load(tmp_path / "q", network=network),
        ):
            committor = make()
            assert {p.device for p in (*committor.parameters(), network.weight)} == {gpu.device}
        torch.testing.assert_close(committor(states.to(gpu.device)).cpu(), saved(states))


def test_plots_and_the_exact_solver_find_where_a_potential_lives():
    result = tr.ams(brownian(), position, replicas=8, runs=1, keep_paths=True, backend="tensor")
    with simulated_device() as gpu:
        slope = torch.ones(1, device="sim:1")
        dynamics = tr.Overdamped(lambda x: (x * slope).sum(1), beta=1, dt=0.1)
        problem = replace(brownian(), dynamics=dynamics)
        scene = make_scene(result, problem)
        assert scene.arrays["energy"] == pytest.approx(scene.grid()[0], abs=1e-6)
        assert tr.exact.solve(problem).probability == pytest.approx(BROWNIAN_P[1], rel=1e-4)
        with pytest.raises(tr.TorchrareError, match="IndexError"):  # The fault on its own device.
            make_scene(result, problem, {"y": lambda x: (x * slope)[:, 5]})
    assert gpu.current == 0


@pytest.mark.parametrize("asked", ["sim", "cpu"])
def test_a_sampler_gets_a_generator_that_it_can_use(asked):
    def on_the_gpu(n, generator):
        return centre + torch.randn((n, 1), generator=generator, device=generator.device)

    def on_the_cpu(n, generator):
        return torch.randn((n, 1), generator=generator)

    expected = draw_starts(on_the_cpu, 4, 0, range(2), CPU)
    with simulated_device() as gpu:
        centre, before = torch.ones(1, device=gpu.device), torch.sim.get_rng_state()
        device = gpu.device if asked == "sim" else CPU
        first, again, other = (draw_starts(on_the_gpu, 4, s, range(2), device) for s in (0, 0, 1))
        assert (
            torch.equal(first, again) and len({*first[:, 0].tolist(), *other[:, 0].tolist()}) == 16
        )
        assert torch.equal(draw_starts(on_the_cpu, 4, 0, range(2), device).cpu(), expected)
        assert torch.equal(torch.sim.get_rng_state(), before)


def test_a_device_without_float64_is_refused():
    with simulated_device(float64=False) as gpu:
        there = replace(brownian(), start=torch.ones(1, device=gpu.device))
        for call in (*FIRST_CALLS.values(), lambda: tr.ams(there, position)):
            with pytest.raises(tr.TorchrareError, match=r"has no float64.*device='cpu'"):
                call()
