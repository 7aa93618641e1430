"""Runs Lightning's trainer on a recogniser, and keeps the epoch that is best on dev."""

import contextlib
import functools
import logging
import math
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.strategies import DDPStrategy
from torch.utils.data import DataLoader

from ssvm_torch import ranks
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.solvers.online import OnlineSolver
from ssvm_torch.spaces import SemiMarkov
from ssvm_torch.training.data.examples import SpeechData
from ssvm_torch.training.modules.callbacks import Pictures, TailAveraging
from ssvm_torch.training.modules.gradient import StructuredModule
from ssvm_torch.training.modules.solving import SolverModule
from ssvm_torch.training.modules.validation import RecognizerModule
from ssvm_torch.training.run.checkpoints import BestAndLast, StagedIO, read_checkpoint
from ssvm_torch.training.settings import GradientSolver, Settings

log = logging.getLogger(__name__)


class Fit:
    """Building one checks the criterion, solver and trainer settings before any long work."""

    def __init__(self, settings: Settings, run_dir: Path) -> None:
        self.settings = settings
        with _blaming("criterion"):
            self.criterion: functools.partial = instantiate(settings.criterion, _partial_=True)
            trial = SemiMarkov.from_frames(torch.zeros(1, 1, 1), *torch.zeros(2, 1, 1))
            self.criterion(trial, torch.zeros(1, 1, dtype=torch.int64), reduction="none")
        self.checkpoints = BestAndLast(run_dir / "checkpoints")
        callbacks: list[pl.Callback] = [Pictures(), _EpochLines(), self.checkpoints]
        if isinstance(solver := settings.solver, GradientSolver):
            with _blaming("solver.optimizer"):
                instantiate(solver.optimizer, _partial_=True)([torch.zeros(1)], lr=1.0)
            if solver.average_from is not None:
                callbacks.append(TailAveraging(solver.average_from))
        options: dict[str, Any] = {"enable_model_summary": False, "num_sanity_val_steps": 0}
        options |= settings.trainer
        if options.get("enable_progress_bar") is None:
            options["enable_progress_bar"] = sys.stderr.isatty()
        if settings.adaptation or settings.second_pass:
            if options.get("accelerator", "auto") not in ("auto", "cpu"):
                raise InputError("trainer.accelerator: adaptation and second passes run on the CPU")
            options["accelerator"] = "cpu"
        options |= _placement(options)
        logger = TensorBoardLogger(run_dir, "tensorboard", "", default_hp_metric=False)
        with _quiet(), _blaming("trainer"):
            self.trainer = pl.Trainer(
                logger=logger, callbacks=callbacks, plugins=[StagedIO()], **options
            )
        if self.trainer.num_nodes > 1 and ranks.count() == 1:
            raise InputError("trainer.num_nodes: start a run on several machines with torchrun")

    def prepare(self, model: Recognizer, data: SpeechData) -> RecognizerModule:
        settings = self.settings
        with _blaming("solver"):
            solver, second = settings.solver, model.second_pass
            gradient = isinstance(solver, GradientSolver)
            online = not gradient and issubclass(
                instantiate(solver, _partial_=True).func, OnlineSolver
            )
            if second is not None and second.online and not online:
                raise InputError(
                    f"{type(second).__name__} needs an online learner, such as passive_aggressive"
                )
            if gradient:
                return StructuredModule(model, self.criterion, settings, len(data.train.used))
            return SolverModule(model, self.criterion, solver, data.train, settings.seed)

    def __call__(self, module: RecognizerModule, data: SpeechData) -> None:
        saved, model = self.checkpoints, module.model
        saved.monitor = f"dev/{model.metric}" if module.selects else None
        last = saved.last if self.settings.resume and saved.last.exists() else None
        if last:
            log.info("Resuming from %s", last)
        steps: Any = range(module.steps_per_epoch) if isinstance(module, SolverModule) else None
        loader = data.train_dataloader() if steps is None else DataLoader(steps)
        with _quiet():
            self.trainer.fit(module.train(), loader, data.val_dataloader(), ckpt_path=last)
        if saved.lowest < math.inf:
            best: Any = None if ranks.rank() else read_checkpoint(saved.best)
            state, epoch = ranks.from_first(best and (best["state_dict"], best["epoch"]))
            module.load_state_dict(state)
            log.info("Keeping epoch %d, the best on dev", epoch + 1)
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

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if trainer.progress_bar_callback is None:
            rates = {k: x for k, x in trainer.callback_metrics.items() if "dev/" in k}
            shown = [f"{k} {x:.2f}" for k, x in (pl_module.results() | rates).items()]
            epoch = trainer.current_epoch + 1
            log.info("Epoch %d of %s: %s", epoch, trainer.max_epochs, ", ".join(shown) or "done")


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
            "have no `val_dataloader`",
            "Total length of `list` across ranks is zero",
        ):
            warnings.filterwarnings("ignore", f".*{advice}")
        yield
