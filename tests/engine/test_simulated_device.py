"""The stand-in for a GPU is as strict as CUDA, or the tests that use it would prove nothing."""

import ctypes

import pytest
import torch
from simulated_device import simulated_device

import torchrare as tr


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: x + x.to("sim:1"),
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: torch.tensor(1.0).add_(x[0]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.index_select(0, torch.tensor([0])),
        lambda x: x.long()[None] @ x.long()[:, None],
        lambda x: x.numpy(),
        lambda x: torch.randn(3, device=x.device, generator=torch.Generator()),
        lambda x: torch.randn(3, generator=torch.Generator(x.device)),
    ],
)
def test_what_cuda_refuses_is_refused(mistake):
    with simulated_device() as gpu, pytest.raises((RuntimeError, TypeError), match="device"):
        mistake(torch.ones(3, device=gpu.device))


def test_launches_waits_and_uploads_are_counted():
    with simulated_device() as gpu:
        x = torch.tensor([1.0, -2.0, 3.0], device=gpu.device)
        assert (gpu.uploads.total(), gpu.waits.total()) == (1, 1)
        gpu.reset()
        y = (x[1:] * torch.tensor(2.0)).abs()
        assert gpu.launches == {"mul": 1, "abs": 1} and not gpu.waits
        assert y.tolist() == [4, 6] and y.sum().item() == 10 and len(y[y > 5]) == 1
        assert gpu.waits.total() == 3 and not gpu.uploads


def test_native_code_reaches_the_data():
    with simulated_device() as gpu:
        x = torch.zeros((2, 3), dtype=torch.float64, device=gpu.device)
        column = x[:, 1]
        ctypes.c_double.from_address(column.data_ptr() + 8 * column.stride(0)).value = 7
        assert x.tolist() == [[0, 0, 0], [0, 7, 0]]
        assert x.t_().shape == (3, 2) and x.tolist() == [[0, 0], [0, 7], [0, 0]]


def test_memory_is_taken_and_given_back():
    with simulated_device(memory=1000) as gpu:
        x = torch.ones(100, device=gpu.device)
        total = (x + 1)[:5].sum().item()
        assert (total, gpu.allocated, gpu.peak) == (10, 400, 804)
        with pytest.raises(torch.OutOfMemoryError):
            x.repeat(2)


def test_splitting_on_it_equals_that_on_the_cpu():
    study = tr.systems.drifted_brownian(beta=2, dt=0.2)
    options = {"replicas": 16, "runs": 2, "seed": 0, "backend": "tensor", "keep_paths": True}
    with simulated_device() as gpu:
        result = tr.ams(study.problem, study.xi, device=gpu.device, **options)
    assert gpu.launches.total() > 1000
    assert result.value == tr.ams(study.problem, study.xi, **options).value > 0
