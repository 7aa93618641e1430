"""Weight averaging, and the pictures for TensorBoard."""

import time
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import WeightAveraging
from pytorch_lightning.loggers import TensorBoardLogger

from ssvm_torch.training.data.examples import Batch
from ssvm_torch.training.modules import figures


class TailAveraging(WeightAveraging):
    """Validates and saves the mean of the weights since `start`, a share of all steps."""

    def __init__(self, start: float) -> None:
        super().__init__(use_buffers=False)
        self.start, self.first_step = start, 0.0

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.first_step = self.start * trainer.estimated_stepping_batches

    def should_update(self, step_idx: int | None = None, epoch_idx: int | None = None) -> bool:
        if step_idx is not None and step_idx <= self.first_step and self._average_model:
            self._average_model.n_averaged.zero_()  # until then, the mean follows the weights
        return step_idx is not None


class Pictures(pl.Callback):
    """Draws after the first and last epochs, and between them at most every `seconds`."""

    def __init__(self, seconds: float = 20) -> None:
        self.seconds, self.due = seconds, 0.0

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
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        due = trainer.is_global_zero and (last or time.monotonic() >= self.due)
        if due and isinstance(trainer.logger, TensorBoardLogger):
            for name, figure in [
                ("dev/confusion", figures.confusion_matrix(pl_module.errors.confusions())),
                ("dev/segments", figures.segments(*self.example)),
            ]:
                pixels = figures.render(figure)
                trainer.logger.experiment.add_image(
                    name, pixels, trainer.global_step, dataformats="HWC"
                )
            self.due = time.monotonic() + self.seconds
