"""What a kernel promises to the drivers: layout, caching, safety, refusals and portability."""

import ctypes
import gc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from fusion import ROWS, assert_matches_eager, draw, fuse, tupled, with_gradient
from torch import nn

from torchrare.compiler import Unfusable, compile_graph, jit, trace
from torchrare.compiler import kernel as kernels
from torchrare.compiler.emitter import emit
from torchrare.engine.noise import normal

TABLE = draw(9, dtype=torch.float32)
COUNTER = torch.zeros(())


def network(seed):
    module = nn.Sequential(
        nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 29), nn.ELU(), nn.Linear(29, 1)
    )
    for index, parameter in enumerate(module.parameters()):
        parameter.data = draw(*parameter.shape, seed=10 * seed + index, dtype=torch.float32) / 3
    return module


def step_inputs():
    return draw(ROWS, 2).float(), torch.arange(ROWS).int(), (draw(ROWS, 2) * 4e8).int()


@pytest.fixture(scope="module")
def step_graph():
    module = network(0)

    def step(x, count, key):
        force = with_gradient(module)(x)[1] + TABLE[(x * 3).long() % 9] + x.sin()
        x = x - 0.01 * force + 0.1 * normal(key, count, (2,), x.dtype)
        return x, count + 1, x.norm(dim=1) < 1

    return step, trace(step, *step_inputs())


def new_frame(kernel):
    """A frame with a guard of 64 bytes behind it, and a function that runs the body on it."""
    memory = torch.zeros(kernel.frame_bytes + 64, dtype=torch.uint8)
    body = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(kernel.address)
    return memory.numpy(), lambda: body(memory.data_ptr(), kernel.data.data_ptr())


def test_step_with_noise_matches_eager(step_graph):
    step, graph = step_graph
    torch.testing.assert_close(compile_graph(graph, 2)(*step_inputs()), step(*step_inputs()))


def test_carried_outputs_overwrite_their_inputs_and_nothing_else():
    def fibonacci(pair, gain):
        return torch.stack([pair[:, 1], pair[:, 0] + gain * pair[:, 1]], 1), pair[:, 0] > 20

    kernel = fuse(fibonacci, draw(2, 2), draw(2), carry=1)
    frame, run = new_frame(kernel)
    assert kernel.output_offsets[0] == kernel.input_offsets[0]
    pair = np.ndarray((2, kernel.lanes), np.float64, frame, kernel.input_offsets[0])
    gain = np.ndarray(kernel.lanes, np.float64, frame, kernel.input_offsets[1])
    pair[1], gain[0] = 1, 1
    for _ in range(10):
        run()
    assert pair[:, :2].tolist() == [[55, 0], [89, 1]]
    assert gain[:2].tolist() == [1, 0]
    assert frame[kernel.output_offsets[1] :][:2].tolist() == [1, 0]


def test_a_carried_permutation_longer_than_a_chunk():
    x = draw(ROWS, 700)
    assert torch.equal(fuse(lambda x: x.roll(1, 1), x, carry=1)(x)[0], x.roll(1, 1))


def test_a_carried_output_must_fit_its_input():
    with pytest.raises(ValueError, match="carried outputs"):
        fuse(lambda x: x.float(), draw(2, 2), carry=1)


def test_empty_constant_and_unchanged_outputs():
    def trivial(x, empty):
        return (
            x,
            empty,
            empty.sum(1),
            torch.cat([empty, x], 1),
            torch.ones(len(x), dtype=torch.bool),
        )

    assert_matches_eager(trivial, draw(ROWS, 2), draw(ROWS, 0))
    assert fuse(lambda x: x, draw(3, 0), carry=1)(draw(3, 0))[0].shape == (3, 0)


def test_a_result_depends_neither_on_its_lane_nor_on_its_neighbours(step_graph):
    kernel, inputs = compile_graph(step_graph[1], 2), step_inputs()
    expected = kernel(*inputs)
    inputs[0][::2] = torch.tensor([1e20, torch.nan])  # These send the others down the rare path.
    shifted = kernel(*(x.roll(5, 0) for x in inputs))
    for result, truth in zip(shifted, expected, strict=True):
        assert torch.equal(result.roll(-5, 0)[1::2], truth[1::2])


def test_garbage_in_a_frame_is_harmless():
    def risky(x, a, b):
        return TABLE[a], TABLE[x.long()], a // b, a % b, a << b, x.sin(), x % 0.1, x.int()

    kernel = fuse(risky, torch.ones(2), torch.ones(2).int(), torch.ones(2).int())
    frame, run = new_frame(kernel)
    rng = np.random.default_rng(0)
    for _ in range(200):
        words = rng.choice(
            [0, -1, -(2**31), 2**31 - 1, 0x7F800000, 0x7F000000], kernel.frame_bytes // 4
        )
        frame[:-64] = words.astype(np.int32).view(np.uint8)
        run()
        for offset in kernel.output_offsets[:2]:
            found = np.ndarray(kernel.lanes, np.float32, frame, offset)
            assert (np.isin(found, TABLE) | np.isnan(found)).all()
    assert not frame[-64:].any()


def test_an_index_out_of_range_gives_nan():
    def look_up(x, index):
        return TABLE[index], x[torch.arange(len(x)), index], TABLE.view(3, 3)[0 * index, index // 3]

    x, index = TABLE.expand(5, -1), torch.tensor([-9, 8, -10, 9, 2**32])
    for result in fuse(look_up, x, 0 * index)(x, index):
        assert result.isnan().tolist() == [False, False, True, True, True]


def test_threads_share_a_kernel(step_graph):
    kernel, inputs = (
        compile_graph(step_graph[1], 2),
        [x.repeat_interleave(40, 0) for x in step_inputs()],
    )
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: kernel(*inputs)[0], range(8)))
    assert all(torch.equal(result, results[0]) for result in results)


def test_new_weights_reuse_the_code_and_old_kernels_keep_theirs():
    module, x = network(1), draw(ROWS, 2).float()
    scaled = with_gradient(lambda x: module(x) * module[0].bias.exp().sum())
    first, before = fuse(scaled, x), scaled(x)
    module.load_state_dict(network(2).state_dict())
    nn.init.zeros_(module[4].bias)
    second = fuse(scaled, x)
    assert second.address == first.address
    torch.testing.assert_close(second(x), scaled(x), rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(first(x), before, rtol=1e-4, atol=1e-4)


def test_a_changed_captured_value_is_never_stale():
    centre, matrix, x = torch.zeros(16).double(), draw(16, 16), draw(ROWS, 16)
    for _ in range(2):
        assert_matches_eager(lambda x: (x - centre) @ matrix, x)
        centre[3] += 1
        matrix[2, 5] += 1


def test_a_kernel_outlives_its_place_in_the_cache(monkeypatch):
    monkeypatch.setattr(kernels, "_cache", type(kernels._cache)())
    monkeypatch.setattr(kernels, "_CACHE_ENTRIES", 2)
    x = draw(ROWS)
    first = fuse(lambda x: x + 1, x)
    for shift in range(2, 6):
        fuse(lambda x, shift=shift: x + shift, x)
    gc.collect()
    assert len(kernels._cache) == 2
    assert torch.equal(first(x)[0], x + 1)


def test_dead_repeated_and_trivial_work_is_dropped():
    def wasteful(x):
        x.exp()
        return (x.sin() * torch.tensor([1.0, 0.0])).sum(1) + x[:, 0].sin()

    assert trace(tupled(wasteful), draw(2, 2)).size == 2


REFUSALS = {
    "aten._linalg_eigh": lambda x: torch.linalg.eigh(x[:, :, None] * x[:, None])[0],
    "aten.nonzero": lambda x: x.nonzero(),
    "Python `if`": lambda x: x if x.abs().max() > 1 else -x,
    "Tensor.item()": lambda x: x * float(x[0, 0]),
    ".numpy()": lambda x: torch.from_numpy(np.sin(x.numpy())),
    ".tolist()": lambda x: torch.tensor(x.tolist()),
    "torch.stack is fused": lambda x: torch.tensor([[row[0]] for row in x]),
    "random numbers drawn by torch.randn": lambda x: x + torch.randn(x.shape),
    "mixes replicas": lambda x: x - x.mean(0),
    "mixes replicas, such": lambda x: x - x[0],
    "one row for each replica": lambda x: x.sum(),
    "changes a captured tensor": lambda x: x + COUNTER.add_(1),
    "other than in out[mask]": lambda x: x[x > 0].view(len(x), -1),
    "a mask that depends on the state": lambda x: x.index_put((x > 0,), x[x < 0]),
    "torch.float16": lambda x: x.half().double(),
    "scalar operations": lambda x: x.repeat(1, 200_000).cummax(1)[0],
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_its_cause(cause):
    random_state = torch.get_rng_state()
    with pytest.raises(Unfusable) as refusal:
        trace(tupled(REFUSALS[cause]), draw(4, 2))
    assert cause in str(refusal.value)
    assert COUNTER == 0
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.device("meta")]
)
def test_tracing_under_the_modes_of_a_caller(mode):
    module, x = network(3), draw(ROWS, 2).float()

    def code(x):
        return (module(x).erfc() + torch.max(x, x.flip(1)).std(1, keepdim=True)).reshape(-1)

    with mode():
        (result,) = fuse(code, x)(x)
    torch.testing.assert_close(result, code(x))


def test_tracing_does_not_import_dynamo():
    code = (
        "import sys, torch; from torchrare.compiler import trace;"
        "trace(lambda x: (x.exp(),), torch.ones(2)); sys.exit('torch._dynamo' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("triple", "cpu", "width", "present", "absent"),
    [
        ("x86_64-unknown-linux-gnu", "skylake-avx512", 64, ["vprold", "vscalefps", "vfmadd"], []),
        ("x86_64-unknown-linux-gnu", "x86-64-v3", 32, ["ymm", "vfmadd"], ["zmm"]),
        ("aarch64-unknown-linux-gnu", "neoverse-n1", 16, ["fmla", ".4s"], []),
        ("arm64-apple-darwin", "apple-m1", 16, ["fmla", ".4s"], []),
    ],
)
def test_code_is_generated_for_other_processors(step_graph, triple, cpu, width, present, absent):
    processor = jit.Processor(triple, cpu)
    program = emit(step_graph[1], 2, processor)
    text = "".join(jit.assembly(module, processor, optimise=False) for module in program.modules)
    assert program.lanes * 4 in (width, 2 * width)
    assert all(word in text for word in present)
    assert not any(word in text for word in absent)


def test_the_whole_step_runs_without_avx512(step_graph, use_processor):
    use_processor("x86-64-v3")
    step, graph = step_graph
    kernel = compile_graph(graph, 2)
    assert kernel.lanes <= 16
    torch.testing.assert_close(kernel(*step_inputs()), step(*step_inputs()))
