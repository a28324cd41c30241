"""Training with Lightning. This is the only module that imports it."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning_utilities import apply_to_collection
from torch import Tensor

from torchrare import checks as check
from torchrare import policy
from torchrare.committor.bursts import burst_loss
from torchrare.committor.network import Committor
from torchrare.committor.optimiser import adam, adam_schedule
from torchrare.devices import borrowed_generators, has_float64
from torchrare.errors import Interrupted, TorchrareError
from torchrare.jobs.job import stop_if_signalled
from torchrare.jobs.ranks import Ranks

_BATCHES_BETWEEN_LOOKS = 8


class CommittorModule(LightningModule):
    """Trains `committor` in place, under a `Trainer` of your own.

    It uses Adam, with a rate that falls to 0 over the steps that the `Trainer` plans, and logs
    "train_loss" and "val_loss".

    Args:
        committor: What to train.
        loss: A function of the committor and a batch. The default suits a `BurstDataset`.
        learning_rate: The highest rate.
    """

    def __init__(
        self,
        committor: Committor,
        loss: Callable[[Committor, Any], Tensor] = burst_loss,
        learning_rate: float = policy.ADAM_RATE,
    ) -> None:
        super().__init__()
        if not isinstance(committor, Committor):
            raise TorchrareError(
                f"committor is a {type(committor).__name__}. Wrap a network of your own as "
                "Committor(states, network=network)."
            )
        check.function("loss", loss)
        self.committor, self.loss = committor.train(), loss
        self.learning_rate = check.positive("learning_rate", learning_rate)
        if not any(parameter.requires_grad for parameter in committor.parameters()):
            committor.network.requires_grad_(True)  # A learned one comes frozen.

    def to(self, *args: Any, **kwargs: Any) -> "CommittorModule":
        """As for any module. For a device with no float64, such as MPS, it rounds to float32."""
        target = torch.empty(0, dtype=torch.float32, device="cpu").to(*args, **kwargs).device
        if not has_float64(target):
            self.float()
        return super().to(*args, **kwargs)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if not has_float64(device):
            batch = apply_to_collection(batch, Tensor, _without_float64)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def forward(self, states: Tensor, index: Tensor | int = 0) -> Tensor:
        """The logit of q."""
        return self.committor.logit(states, index)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._logged("train_loss", batch)

    def validation_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._logged("val_loss", batch)

    def _logged(self, name: str, batch: Any) -> Tensor:
        loss = self.loss(self.committor, batch)
        self.log(name, loss, prog_bar=True, batch_size=1, sync_dist=name == "val_loss")
        return loss

    def configure_optimizers(self) -> Any:
        optimiser, planned = adam(self, self.learning_rate), self.trainer.estimated_stepping_batches
        total = planned if planned > 0 else math.inf
        rates = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda n: adam_schedule(n, total))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": rates, "interval": "step"}}


def _without_float64(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype == torch.float64 else tensor


def fit_on_ranks(
    committor: Committor,
    loss: Callable[[Committor, Any], Tensor],
    batches: Sequence[Any],
    ranks: Ranks,
) -> None:
    """Take one step of DDP for each of this rank's `batches`, and leave no trace of Lightning."""
    device = committor.center.device
    module = CommittorModule(committor, loss).eval()
    with _quiet(), borrowed_generators([device]), torch.enable_grad():
        loss(committor, batches[0]).backward()  # DDP would wait for the gradients of unused ones.
        for parameter in committor.parameters():
            parameter.requires_grad_(parameter.grad is not None).grad = None
        trainer = Trainer(
            accelerator=device.type,
            # Lightning would take the GPU numbered LOCAL_RANK, which this rank may not even see.
            strategy=DDPStrategy(parallel_devices=[device] * ranks.local_size),
            num_nodes=ranks.size // ranks.local_size,
            max_epochs=1,
            use_distributed_sampler=False,
            barebones=True,
        )
        _leave_signals_alone(trainer)
        trainer.fit(module, loader := _Batches(batches))
    committor.to(device).zero_grad()
    if loader.interruption is not None:
        raise loader.interruption


def _leave_signals_alone(trainer: Trainer) -> None:
    """Lightning's handler of SIGTERM broadcasts, out of turn with DDP, and the ranks deadlock.

    It has no switch, and putting ours back from a hook would leave a moment for it to act.
    """
    if connector := getattr(trainer, "_signal_connector", None):
        connector.register_signal_handlers = lambda: None


class _Batches:
    """A loader that ends early, on all ranks at once, if the job is stopped by a signal."""

    def __init__(self, batches: Sequence[Any]) -> None:
        self._batches = batches
        self.interruption: Interrupted | None = None

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Any]:
        for number, batch in enumerate(self._batches, 1):
            yield batch
            try:
                if number % _BATCHES_BETWEEN_LOOKS == 0:
                    stop_if_signalled()
            except Interrupted as interruption:  # Lightning would turn Ctrl-C into exit(1).
                self.interruption = interruption
                return


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
