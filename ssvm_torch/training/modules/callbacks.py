"""Weight averaging, and the curves and pictures for TensorBoard."""

import time
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import WeightAveraging
from pytorch_lightning.loggers import TensorBoardLogger

from ssvm_torch import ranks
from ssvm_torch.training.data.batches import Batch
from ssvm_torch.training.modules import figures


class TailAveraging(WeightAveraging):
    """Validates and saves the mean of the weights since `start`, a share of all steps."""

    def __init__(self, start: float) -> None:
        super().__init__(use_buffers=False)
        self.start, self.first_step = start, 0.0

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.first_step = self.start * trainer.estimated_stepping_batches
        if self._average_model:  # Lightning copied the module before it moved that to its device
            self._average_model.module.to(pl_module.device)

    def should_update(self, step_idx: int | None = None, epoch_idx: int | None = None) -> bool:
        if step_idx is not None and step_idx <= self.first_step and self._average_model:
            self._average_model.n_averaged.zero_()  # until then, the mean follows the weights
        return step_idx is not None


class StepCurves(pl.Callback):
    """Logs a gradient solver's learning rates, its gradient's norm, and its speed.

    The norm is that before clipping. The speed is in seconds of speech a second, over all processes
    and since the last point, without the time for validation. Only a logged step reads its device.
    """

    def __init__(self) -> None:
        self.frames = 0
        self.seconds = 0.0
        self.clock: float | None = None  # when the last batch of this stretch of training ended
        self.due = False

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        if self.clock is None:
            self.clock = time.perf_counter()

    def on_before_optimizer_step(
        self, trainer: pl.Trainer, pl_module: Any, optimizer: torch.optim.Optimizer
    ) -> None:
        self.due = pl_module.is_logged
        if not self.due:
            return
        for setting, group in pl_module.rate_groups.items():
            pl_module.log(f"train/{setting}", float(optimizer.param_groups[group]["lr"]))
        gradients = [x.grad for x in pl_module.parameters() if x.grad is not None]
        dense = [x.coalesce().values() if x.is_sparse else x for x in gradients]
        if dense:
            pl_module.log("train/gradient_norm", torch.nn.utils.get_total_norm(dense))

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        assert self.clock is not None
        now = time.perf_counter()
        self.seconds += now - self.clock
        self.clock = now
        if batch.weight:  # otherwise it is a copy, which only keeps this process in step
            self.frames += int(batch.lengths.sum())
        if self.due:
            speech = sum(ranks.gather(self.frames)) * pl_module.model.front_end.frame_shift
            pl_module.log("train/speech_seconds_per_second", speech / self.seconds)
            self.frames, self.seconds, self.due = 0, 0.0, False

    def on_validation_start(self, *_: Any) -> None:
        self.clock = None

    def on_train_epoch_end(self, *_: Any) -> None:
        self.clock = None


class Pictures(pl.Callback):
    """Draws the last validation, and earlier ones at most every `seconds`."""

    def __init__(self, seconds: float = 20) -> None:
        self.seconds = seconds
        self.due = time.monotonic() + seconds
        self.example: Any = None  # of a validation that has not been drawn

    def on_validation_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx == 0:
            self.example = batch.utterances[-1], outputs["results"][-1]

    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if time.monotonic() >= self.due:
            self._draw(trainer, pl_module)

    def on_train_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._draw(trainer, pl_module)

    def _draw(self, trainer: pl.Trainer, pl_module: Any) -> None:
        logger = trainer.logger
        if self.example and trainer.is_global_zero and isinstance(logger, TensorBoardLogger):
            for name, figure in [
                ("dev/confusion", figures.confusion_matrix(pl_module.errors.confusions())),
                ("dev/segments", figures.segments(*self.example)),
            ]:
                pixels = figures.render(figure)
                logger.experiment.add_image(name, pixels, trainer.global_step, dataformats="HWC")
        self.example = None
        self.due = time.monotonic() + self.seconds
