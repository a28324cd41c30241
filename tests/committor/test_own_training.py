"""The losses, the dataset and the Lightning module, as a user's own script meets them."""

import math
from dataclasses import replace

import pytest
import torch
from committor_tools import exact, grid, position, rms, well
from simulated_device import simulated_device
from torch.utils.data import DataLoader

import torchrare as tr
from torchrare.committor import BurstDataset, log_space_loss, shooting_loss, variational_loss


def slope_at(loss, value):
    point = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    return float(torch.autograd.grad(loss(point), point)[0])


def test_log_space_loss_is_least_at_the_mean_however_small():
    targets = torch.tensor([0.0, 1.0, 2.0, 5.0], dtype=torch.float64).log() - 100

    def loss(log_q):
        return log_space_loss(log_q.expand(4), targets)

    assert slope_at(loss, math.log(2) - 100) == pytest.approx(0, abs=1e-12)
    assert slope_at(loss, -99.0) > 0 > slope_at(loss, -100.0)
    assert slope_at(loss, -1000.0) > -20


def test_shooting_loss_is_least_at_the_frequency():
    hits = torch.tensor([1, 5])
    assert slope_at(lambda z: shooting_loss(z.expand(2), hits, 10), math.log(3 / 7)) == (
        pytest.approx(0, abs=1e-12)
    )


def test_variational_loss_is_the_dirichlet_form():
    """Without a potential the committor on (0, 1) is x, and its energy is 1."""
    states = ((torch.arange(1000.0) + 0.5) / 1000)[:, None]
    nowhere = torch.zeros(1000, dtype=torch.bool)

    def energy(power):
        return float(
            variational_loss(
                lambda x: torch.logit(x[:, 0] ** power), states, nowhere, nowhere
            ).detach()
        )

    assert energy(1) == pytest.approx(1, rel=1e-3) and energy(2) == pytest.approx(4 / 3, rel=1e-3)
    flat = variational_loss(lambda x: 0 * x[:, 0], states, states[:, 0] < 0.1, states[:, 0] > 0.9)
    assert float(flat.detach()) == pytest.approx(100 * (0.25 + 0.25))


def test_own_trainer_learns_from_earlier_results():
    from lightning.pytorch import Trainer

    from torchrare.committor import CommittorModule

    results = [tr.ams(well(), position, replicas=100, runs=4, seed=seed) for seed in range(2)]
    data = BurstDataset(well(), results, states=1024, bursts=8)
    committor = tr.Committor(data.data.states, hidden=(16,))
    trainer = Trainer(
        max_epochs=60,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        accelerator="cpu",
    )
    loader = DataLoader(data, 128, shuffle=True, generator=torch.Generator().manual_seed(0))
    trainer.fit(CommittorModule(committor, learning_rate=0.05), loader)
    assert rms(committor.log_q(grid()) - exact().log_q(grid())) < 0.2
    assert "train_loss" in trainer.callback_metrics


QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def test_a_trainer_validates_the_variational_loss_in_inference_mode():
    from lightning.pytorch import Trainer

    from torchrare.committor import CommittorModule

    def loss(committor, states):
        return variational_loss(committor, states, states[:, 0] < -0.9, states[:, 0] > 0.9)

    states = torch.linspace(-1, 1, 32)[:, None]
    module = CommittorModule(tr.Committor(states), loss)
    trainer = Trainer(accelerator="cpu", **QUIET)
    (logged,) = trainer.validate(module, DataLoader(states, 32), verbose=False)
    assert logged["val_loss"] == pytest.approx(loss(module.committor, states).item())


def test_a_trainer_may_pick_a_device_without_float64():
    from lightning.pytorch import Trainer
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    from torchrare.committor import CommittorModule

    class Anywhere(CPUAccelerator):
        def setup_device(self, device):
            pass

    problem = replace(well(), start=well().start.double())
    earlier = tr.ams(problem, position, replicas=16, runs=1)
    data = BurstDataset(problem, earlier, states=32, bursts=2, backend="tensor")

    def trained(device):
        committor = tr.Committor(data.data.states, hidden=(4,))
        strategy = SingleDeviceStrategy(device, accelerator=Anywhere())
        trainer = Trainer(max_epochs=4, strategy=strategy, **QUIET)
        trainer.fit(CommittorModule(committor, learning_rate=0.5), DataLoader(data, 32))
        return committor(grid()).detach()

    with simulated_device(float64=False) as gpu:
        there = trained(gpu.device)
    assert gpu.launches["addmm"] and data.data.states.dtype == torch.float64
    torch.testing.assert_close(there, trained("cpu"), rtol=0, atol=1e-3)
    assert rms(there - tr.Committor(data.data.states, hidden=(4,))(grid()).detach()) > 0.01


def test_the_dataset_refuses_other_results():
    with pytest.raises(tr.TorchrareError, match="results of ams"):
        BurstDataset(well(), tr.monte_carlo(well(), paths=10))
    with pytest.raises(tr.TorchrareError, match="results of this problem"):
        BurstDataset(tr.systems.three_hole().problem, tr.ams(well(), position, replicas=50, runs=2))
