"""The whole CUDA route on a simulated device, which runs each kernel's own IR on the host."""

import math
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from chains import BROWNIAN_P, brownian, lattice, position
from simulated_driver import ERRORS, real, simulated_cuda
from support import assert_agrees

import torchrare as tr
from torchrare.compiler import jit, ptx
from torchrare.engine import noise
from torchrare.engine.backends import open_engine
from torchrare.engine.cuda import driver as own_driver
from torchrare.engine.cuda import engine as cuda_engine
from torchrare.engine.cuda import ptx_of
from torchrare.engine.fused.layout import Layout
from torchrare.engine.process import Process
from torchrare.engine.starts import draw_starts
from torchrare.methods.options import to_fill
from torchrare.methods.particles import cuda_selection, resampling
from torchrare.methods.splitting import cuda_branching

pytestmark = pytest.mark.filterwarnings("ignore::torchrare.TorchrareWarning")


@pytest.fixture
def cuda():
    with simulated_cuda() as (gpu, driver):
        gpu.driver = driver
        yield gpu


def on_both(cuda, method, *arguments, **options):
    return [method(*arguments, backend="fused", device=d, **options) for d in (cuda.device, "cpu")]


def stepped(dynamics, start, device, steps=5):
    engine = open_engine(Process(dynamics), start, backend="fused", device=device)
    key = noise.run_keys(0, range(1), engine.device)
    replicas = engine.spawn_runs(start.expand(70, *start.shape), key, range(1))
    engine.complete(replicas, until=steps)
    engine.march(replicas, 2)
    return replicas.state.cpu()


def test_splitting_is_unbiased_and_waits_twice_in_an_iteration(cuda):
    result = tr.ams(brownian(8), position, replicas=100, kill=30, runs=200, device=cuda.device)
    assert result.backend == "fused"
    assert_agrees(result, BROWNIAN_P[8], precision=0.05)
    cuda.reset()
    result = tr.ams(lattice(24)[0], position, replicas=100, runs=4, device=cuda.device)
    iterations = float(result.arrays["iterations"].max())
    assert iterations < cuda.launches["kernel"] < 6 * iterations
    assert sum(n for line, n in cuda.waits.items() if "cuda" in line) < 3 * iterations


def test_paths_and_observables_equal_those_of_the_cpu_on_a_lattice(cuda):
    wanted = {"keep_paths": True, "thin": 2, "observables": {"area": tr.PathSum(position)}}
    for method, arguments, sizes in (
        (tr.ams, [position], {"replicas": 200, "runs": 4}),
        (tr.fixed_effort, [position, [2.5, 4.5]], {"replicas": 200, "runs": 4}),
        (tr.monte_carlo, [], {"paths": 5000}),
    ):
        found, truth = on_both(cuda, method, lattice(6)[0], *arguments, **sizes, **wanted)
        assert found.steps == truth.steps and len(found.paths) > 10
        torch.testing.assert_close(found.per_run, truth.per_run)
        assert torch.equal(found.paths.states.cpu(), truth.paths.states)
        assert found.observables["area"].value == pytest.approx(truth.observables["area"].value)


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_particles_equal_those_of_the_cpu_and_select_in_a_few_launches(cuda, scheme):
    problem = tr.FinalTime(lattice()[0].dynamics, [0.0], 12, position, 7.5)
    options = {"replicas": 301, "runs": 6, "resampling": scheme, "ess_threshold": 0.7, "every": 1}

    def tilt(before, x):
        return torch.where(x[:, 0] < -2, -math.inf, x[:, 0] - before[:, 0])

    found, truth = on_both(cuda, tr.ips, problem, tilt, **options)
    assert truth.per_run.all()
    torch.testing.assert_close(found.per_run, truth.per_run, rtol=1e-12, atol=0)
    launches = []
    for steps in (20, 30):
        cuda.reset()
        longer = tr.FinalTime(problem.dynamics, [0.0], steps, position, 7.5)
        tr.ips(longer, tilt, device=cuda.device, **options | {"runs": 2})
        launches.append(cuda.launches.total())
    assert launches[1] - launches[0] <= 10 * 16


def test_the_steps_of_a_learned_committor_fuse(cuda):
    committor = tr.Committor(torch.linspace(0.1, 1.9, 20)[:, None]).requires_grad_(False)
    found, truth = on_both(cuda, tr.guided, brownian(1), committor, paths=200)
    assert found.value == pytest.approx(truth.value, rel=1e-3)


def test_guided_paths_are_unbiased(cuda):
    def committor(x):
        return (x[:, 0] / 2.5).clamp(0.02, 1)

    result = tr.guided(brownian(1), committor, paths=40_000, device=cuda.device, backend="fused")
    assert_agrees(result, BROWNIAN_P[1], precision=0.01)


def test_a_network_steps_as_on_the_cpu_and_takes_new_weights(cuda):
    torch.manual_seed(0)
    layers = torch.nn.Linear(3, 24), torch.nn.Tanh(), torch.nn.Linear(24, 24), torch.nn.Tanh()
    network = torch.nn.Sequential(*layers).double()
    dynamics, start = tr.Overdamped(lambda x: network(x).sum(1), 1, 0.1), torch.ones(3).double()
    truth = stepped(dynamics, start, "cpu")
    network.to(cuda.device)
    torch.testing.assert_close(stepped(dynamics, start, cuda.device), truth)

    engine = open_engine(Process(dynamics), start, backend="fused", device=cuda.device)
    replicas = engine.spawn_runs(start[None], noise.run_keys(0, range(1), cuda.device), range(1))
    with torch.no_grad():
        layers[2].weight.mul_(-2)
    engine.refresh()
    engine.march(replicas, 7)
    network.cpu()
    torch.testing.assert_close(replicas.state.cpu(), stepped(dynamics, start, "cpu")[:1])


def test_loops_and_lists_of_pairs_step_as_on_the_cpu(cuda):
    def energy(q):
        density = tr.pair_sum(lambda r: (1 - r) ** 2, q, 1.0, box=20.5, per_particle=True)
        return (1 + density).sqrt().sum(1) + (q - q.roll(1, 1)).cos().sum((1, 2)) / 10

    q = 20 * torch.rand((300, 2), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    dynamics, start = tr.Underdamped(energy, 1, 0.05, 1), torch.stack([q, 0 * q])
    torch.testing.assert_close(
        stepped(dynamics, start, cuda.device), stepped(dynamics, start, "cpu")
    )


def test_large_angles_and_remainders_need_no_c_library(cuda):
    chain = tr.MarkovChain(lambda x, g: torch.stack([x[:, 0] * 3, x[:, 0].sin() + x[:, 0] % 7], 1))
    start = torch.tensor([1000.0, 0])
    torch.testing.assert_close(stepped(chain, start, cuda.device), stepped(chain, start, "cpu"))
    with pytest.raises(tr.TorchrareError, match="not finite"):
        stepped(chain, start, cuda.device, steps=30)


def test_a_job_is_saved_between_slices_and_resumes_exactly(cuda, tmp_path):
    options = {"replicas": 50, "runs": 4, "device": cuda.device, "keep_paths": True}
    whole, reports = tr.ams(lattice(12)[0], position, **options), []

    def interrupt(*_):
        reports.append(None)
        if len(reports) == 6:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(tr.Interrupted):
        tr.ams(lattice(12)[0], position, checkpoint=tmp_path, progress=interrupt, **options)
    resumed = tr.ams(lattice(12)[0], position, checkpoint=tmp_path, **options)
    assert torch.equal(resumed.per_run, whole.per_run) and resumed.steps == whole.steps


def test_the_second_device_has_its_own_context_and_stream(cuda):
    result = tr.monte_carlo(lattice(3)[0], paths=100, device="sim:1", backend="fused")
    assert result.value == tr.monte_carlo(lattice(3)[0], paths=100).value
    assert int(cuda.driver.calls["cuCtxPushCurrent"][0]) == 2


def test_sizes_grow_to_fill_the_device_within_a_bound(cuda):
    job = SimpleNamespace(remember=lambda name, compute: compute())
    assert to_fill(job, "cpu", 10, 16) == 10
    assert [to_fill(job, cuda.device, size, 16) for size in (10, 100, 1000)] == [160, 256, 1000]


@pytest.mark.parametrize("call", ["cuModuleLoadData", "cuLaunchKernel"])
def test_a_failure_of_the_driver_falls_back_with_its_cause(cuda, call, monkeypatch):
    monkeypatch.setattr(cuda_engine, "_steps", {})
    cuda.driver.fails[call] = ERRORS.CUDA_ERROR_UNSUPPORTED_PTX_VERSION
    result = tr.monte_carlo(lattice(3)[0], paths=100, device=cuda.device)
    assert result.backend == "tensor"
    assert f"{call} failed with CUDA_ERROR_UNSUPPORTED_PTX_VERSION" in result.warnings[0]


@pytest.mark.parametrize("module", [cuda_branching, cuda_selection])
def test_selection_that_disagrees_on_the_device_falls_back(cuda, module, monkeypatch):
    monkeypatch.setattr(module, "_CONFIRMED", set())
    monkeypatch.setattr(cuda_branching.CudaBranching, "iterate", lambda *_: None)
    monkeypatch.setattr(cuda_selection.CudaSelection, "select", lambda *_: None)
    method, arguments = tr.ams, (lattice(4)[0], position)
    if module is cuda_selection:
        method, arguments = (
            tr.ips,
            (tr.FinalTime(lattice()[0].dynamics, [0.0], 4, position, 1), position),
        )
    found, truth = (method(*arguments, replicas=40, runs=2, device=d) for d in (cuda.device, "cpu"))
    assert found.backend == "tensor" and found.value == pytest.approx(truth.value)
    assert "compiled selection" in " ".join(found.warnings)
    with pytest.raises(tr.TorchrareError, match="compiled selection"):
        method(*arguments, device=cuda.device, backend="fused")


def test_a_script_that_allows_tf32_fuses_and_keeps_its_setting(cuda, request):
    matmul, seen = torch.backends.cuda.matmul, []
    if not hasattr(matmul, "fp32_precision"):
        pytest.skip("this torch has only the older switch")
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    matmul.fp32_precision = "tf32"
    walk = tr.MarkovChain(lambda x, g: seen.append(matmul.fp32_precision) or x + g)
    open_engine(Process(walk), torch.zeros(1), backend="fused", device=cuda.device)
    assert set(seen) == {"ieee"} and matmul.fp32_precision == "tf32"


def test_a_kernel_that_disagrees_on_the_device_is_not_used(cuda, monkeypatch):
    monkeypatch.setattr(
        cuda.driver, "_cuLaunchKernel", lambda *_: ERRORS.CUDA_SUCCESS, raising=False
    )
    with pytest.raises(tr.TorchrareError, match="disagreement"):
        tr.monte_carlo(lattice(3)[0], paths=100, device=cuda.device, backend="fused")


@pytest.mark.skipif(torch.cuda.is_available(), reason="made-up handles must not reach a driver")
def test_the_real_bindings_accept_the_arguments_of_every_call(cuda, monkeypatch):
    monkeypatch.setattr(own_driver, "_GPUS", {})
    tr.monte_carlo(lattice(3)[0], paths=100, device=cuda.device, backend="fused")
    assert len(cuda.driver.calls) == 10
    for name, arguments in cuda.driver.calls.items():
        # They convert the arguments, and only then look for the driver's library.
        with pytest.raises(RuntimeError, match=r"libcuda|driver library"):
            getattr(real, name)(*arguments)


def test_the_cache_survives_a_race_damage_and_a_folder_that_cannot_be_made(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHRARE_CACHE", str(tmp_path))
    source = cuda_engine._sweep(Layout(2, 0, False))
    with ThreadPoolExecutor(4) as pool:
        (text,) = set(pool.map(lambda _: ptx.ptx(source, ptx.gpu()), range(4)))
    (file,) = tmp_path.iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(ptx, "linked", None)
        assert ptx.ptx(source, ptx.gpu()) == text
    file.write_text(file.read_text()[:-20])
    assert ptx.ptx(source, ptx.gpu()) == text
    monkeypatch.setenv("TORCHRARE_CACHE", str(file / "below a file"))
    assert ptx.ptx(source, ptx.gpu()) == text


def assemble(text, tmp_path, architecture):
    """The bytes that are spilled."""
    from cuda.pathfinder import find_nvidia_binary_utility

    (file := tmp_path / "kernel.ptx").write_text(text)
    command = [find_nvidia_binary_utility("ptxas"), "-v", f"-arch={architecture}", file]
    done = subprocess.run([*command, "-o", tmp_path / "kernel"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return sum(map(int, re.findall(r"(\d+) bytes spill stores", done.stderr)))


@pytest.mark.parametrize(
    ("name", "architecture"),
    [
        ("three-hole", "sm_75"),
        ("lj7", "sm_80"),
        ("underdamped-double-well", "sm_90"),
        ("wca-dimer", "sm_100"),
    ],
)
def test_kernels_assemble_without_spills(name, architecture, tmp_path):
    """`scripts/benchmark.py cuda` does all systems, plain and guided, for each architecture."""
    study = tr.systems.build(name)
    problem = study.problem
    starts = draw_starts(problem.start, 3, 0, range(1), torch.device("cpu"))
    texts = ptx_of(Process(problem.dynamics, problem.in_a, problem.in_b, study.xi), starts)
    assert assemble(texts["step"], tmp_path, architecture) == 0


def test_the_kernels_of_selection_assemble(tmp_path):
    layout = Layout(2, 1, False)
    sources = [cuda_engine._sweep(layout), *cuda_branching.sources(layout)]
    for source in sources + cuda_selection.sources("residual"):
        assert assemble(ptx.ptx(source, ptx.gpu()), tmp_path, "sm_80") == 0


def test_a_failed_link_or_a_moved_name_of_torch_falls_back(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("Symbols not found")

    problem = brownian(beta=1.2345)
    monkeypatch.setattr(jit, "load", fail)
    result = tr.monte_carlo(problem, paths=100)
    assert result.backend == "tensor" and "Symbols not found" in result.warnings[0]
    monkeypatch.delattr(torch._C, "DisableTorchFunction")
    assert "DisableTorchFunction" in tr.monte_carlo(problem, paths=100).warnings[0]


def test_private_names_of_torch_are_in_one_module_and_cuda_loads_only_on_demand():
    private = re.compile(r"\btorch(\.\w+)*\._[A-Za-z]|from torch import _")
    files = Path(tr.__file__).parent.rglob("*.py")
    found = {
        x.name
        for x in files
        if private.search(x.read_text("utf-8").replace('"torch._dynamo" in', ""))
    }
    assert found == {"private_torch.py"}
    code = "import sys; sys.modules['cuda.bindings'] = None; import torchrare.engine.cuda"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_linker_of_other_platforms_loads_a_kernel(monkeypatch):
    problem = brownian(beta=1.0001)
    with monkeypatch.context() as patch:
        patch.setattr(jit.Processor, "has_jit_link", False)
        found = tr.monte_carlo(problem, paths=500, backend="fused")
    assert found.value == tr.monte_carlo(problem, paths=500, backend="tensor").value
