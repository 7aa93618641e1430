"""Checkpoints that a kill cannot damage, and that can be read without unpickling code."""

import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins import TorchCheckpointIO

from ssvm_torch.errors import InputError
from ssvm_torch.training.tensor_files import Damaged, read_tensors, write_tensors

VERSION = 3  # of what a checkpoint holds beyond Lightning's own entries


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        saved = read_tensors(path, ("format_version", "state_dict", "epoch", "callbacks"))
    except Damaged:
        raise InputError(f"{path}: the checkpoint is damaged") from None
    if (version := saved["format_version"]) > VERSION:
        raise InputError(f"{path}: format version {version} is newer than this release reads")
    return saved


class StagedIO(TorchCheckpointIO):
    """Lightning's own would move the file across file systems, which is not atomic."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_tensors(Path(path), checkpoint | {"format_version": VERSION})

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class BestAndLast(Checkpoint):
    """After each epoch writes `last.ckpt`, and before it `best.ckpt` if `monitor` is at its lowest.

    Of equal epochs the first is kept, unless the criterion had not begun then. The frame loss
    leaves the transitions and a second pass's weights untrained.

    The paths are not part of its state, so a run folder can be moved and then resumed. Whether
    training had been told to stop is, since Lightning forgets that and would train on.
    """

    def __init__(self, folder: Path) -> None:
        self.best, self.last, self.lowest = folder / "best.ckpt", folder / "last.ckpt", math.inf
        self.monitor: str | None = None
        self.stopped = self.written = False
        self.yields_ties = False  # whether the best so far is an epoch of the frame loss

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self.stopped, self.written = trainer.should_stop, True
        error = float(trainer.callback_metrics.get(self.monitor or "", math.inf))
        if error < self.lowest or (error == self.lowest and self.yields_ties):
            self.lowest, self.yields_ties = error, pl_module.frames_alone
            trainer.save_checkpoint(self.best, weights_only=False)
        trainer.save_checkpoint(self.last, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"lowest": self.lowest, "stopped": self.stopped, "yields_ties": self.yields_ties}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.lowest = state_dict["lowest"]
        self.yields_ties = state_dict.get("yields_ties", False)

    def on_load_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        trainer.should_stop = checkpoint["callbacks"].get(self.state_key, {}).get("stopped", False)
