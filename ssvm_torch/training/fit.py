"""Runs Lightning's trainer on a recogniser, and keeps the epoch that is best on dev."""

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.strategies import DDPStrategy

from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.spaces import SemiMarkov
from ssvm_torch.training import ranks
from ssvm_torch.training.callbacks import Pictures, TailAveraging
from ssvm_torch.training.data import SpeechData
from ssvm_torch.training.module import StructuredModule
from ssvm_torch.training.settings import Settings

log = logging.getLogger(__name__)


class Fit:
    """Building one checks the criterion, solver and trainer settings before any long work."""

    def __init__(self, settings: Settings, run_dir: Path, metric: str) -> None:
        self.settings = settings
        with _blaming("criterion"):
            self.criterion: Callable[..., torch.Tensor] = instantiate(
                settings.criterion, _partial_=True
            )
            trial = SemiMarkov(torch.zeros(1, 1, 1, 1), torch.zeros(1, 1))
            self.criterion(trial, torch.zeros(1, 1, dtype=torch.int64), reduction="none")
        with _blaming("solver.optimizer"):
            instantiate(settings.solver.optimizer, _partial_=True)([torch.zeros(1)], lr=1.0)
        folder = run_dir / "checkpoints"
        self.best = ModelCheckpoint(folder, "best", f"dev/{metric}", enable_version_counter=False)
        last = ModelCheckpoint(folder, "last", enable_version_counter=False)
        callbacks: list[pl.Callback] = [self.best, last, Pictures(), _EpochLines()]
        if settings.solver.average_from is not None:
            callbacks.append(TailAveraging(settings.solver.average_from))
        options = {"enable_model_summary": False, "num_sanity_val_steps": 0} | settings.trainer
        if options.get("enable_progress_bar") is None:
            options["enable_progress_bar"] = sys.stderr.isatty()
        options |= _placement(options)
        logger = TensorBoardLogger(run_dir, "tensorboard", "", default_hp_metric=False)
        with _quiet(), _blaming("trainer"):
            self.trainer = pl.Trainer(logger=logger, callbacks=callbacks, **options)  # type: ignore[arg-type]
        if self.trainer.num_nodes > 1 and ranks.count() == 1:
            raise InputError("trainer.num_nodes: start a run on several machines with torchrun")

    def __call__(self, model: Recognizer, data: SpeechData) -> None:
        module = StructuredModule(model, self.criterion, self.settings)
        with _quiet():
            self.trainer.fit(module.train(), datamodule=data)
        if self.best.best_model_path:
            saved = (
                None
                if ranks.own()
                else torch.load(self.best.best_model_path, "cpu", weights_only=True)
            )
            best: Any = ranks.from_first(saved and (saved["state_dict"], saved["epoch"]))
            module.load_state_dict(best[0])
            log.info("Keeping epoch %d, the best on dev", best[1] + 1)
        model.eval()


def _placement(options: dict[str, Any]) -> dict[str, Any]:
    """Where the trainer runs. Under torchrun, that says how many processes there are."""
    chosen: dict[str, Any] = {"use_distributed_sampler": False}
    if options.get("accelerator", "auto") == "auto":  # Apple's GPUs lack the float64 of the totals
        chosen["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if ranks.count() > 1:
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        chosen["num_nodes"] = ranks.count() // devices
        chosen["devices"] = (
            options["devices"] if isinstance(options.get("devices"), list) else devices
        )
        # The frame loss leaves the transitions unused, and no buffer changes in training.
        chosen["strategy"] = DDPStrategy(find_unused_parameters=True, broadcast_buffers=False)
    return chosen


class _EpochLines(pl.Callback):
    """Progress for a log file, where a bar would be noise."""

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.progress_bar_callback is None:
            rates = (f"{k} {x:.2f}" for k, x in trainer.callback_metrics.items() if "dev/" in k)
            log.info(
                "Epoch %d of %s: %s",
                trainer.current_epoch + 1,
                trainer.max_epochs,
                ", ".join(rates),
            )


@contextlib.contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except (InstantiationException, MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"{key}: {str(error.__cause__ or error).splitlines()[0]}") from None


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Moves Lightning's bars to standard error, and drops advice that does not apply here."""
    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        for advice in (
            "does not have many workers",
            "smaller than the logging interval",
            "LeafSpec",
        ):
            warnings.filterwarnings("ignore", f".*{advice}")
        yield
