"""Checkpoints within an epoch, from which a run goes on exactly."""

import time
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from torch import Tensor

from ssvm_torch import ranks

_BETWEEN_LOOKS = 10  # steps; the processes must agree on the time, which takes a message


class MidEpoch(Checkpoint):
    """Writes `path` every so many steps or minutes of a gradient solver.

    Lightning stores the weights, the optimiser and the place in the epoch. This adds each process's
    random state, and has the sampler leave out the batches that are done.
    """

    def __init__(self, path: Path, steps: int | None, minutes: float | None) -> None:
        self.path, self.steps, self.minutes = path, steps, minutes
        self.place: dict[str, Any] = {}  # while it is being saved, and until it has been restored
        self.last_step = 0
        self.last_time = 0.0

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._note_saving(trainer)
        if self.place:
            loader: Any = trainer.train_dataloader
            loader.sampler.done = self.place["batches"]

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        states = self.place.get("random")
        self.place = {}
        if states and len(states) == ranks.count():
            _set_random_state(states[ranks.rank()], pl_module.device)
        elif states:
            torch.manual_seed(hash((pl_module.seed, trainer.global_step, ranks.rank())))

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        done = batch_idx + 1
        if not (pl_module.automatic_optimization and _can_stop_at(trainer, done)):
            return
        if self._is_due(trainer.global_step):
            self.place = {"batches": done, "random": ranks.gather(_random_state(pl_module.device))}
            trainer.save_checkpoint(self.path, weights_only=False)
            self.place = {}
            self._note_saving(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._note_saving(trainer)

    def state_dict(self) -> dict[str, Any]:
        return self.place

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.place = state_dict

    def _note_saving(self, trainer: pl.Trainer) -> None:
        self.last_step = trainer.global_step
        self.last_time = time.monotonic()

    def _is_due(self, step: int) -> bool:
        if self.steps is not None and step - self.last_step >= self.steps:
            return True
        if self.minutes is None or (ranks.count() > 1 and step % _BETWEEN_LOOKS):
            return False
        return ranks.from_first(time.monotonic() - self.last_time >= 60 * self.minutes)


def _can_stop_at(trainer: pl.Trainer, done: int) -> bool:
    """Not among accumulated gradients, nor just before a validation or an end."""
    validates = isinstance(every := trainer.val_check_batch, int) and done % every == 0
    ends = done >= trainer.num_training_batches or trainer.global_step == trainer.max_steps
    stepped = done % trainer.accumulate_grad_batches == 0
    return stepped and not (validates or ends or trainer.should_stop)


def _random_state(device: torch.device) -> dict[str, Tensor]:
    on_gpu = {"cuda": torch.cuda.get_rng_state(device)} if device.type == "cuda" else {}
    return {"cpu": torch.get_rng_state()} | on_gpu


def _set_random_state(state: dict[str, Tensor], device: torch.device) -> None:
    torch.set_rng_state(state["cpu"])
    if device.type == "cuda" and "cuda" in state:
        torch.cuda.set_rng_state(state["cuda"], device)
