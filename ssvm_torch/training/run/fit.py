"""Runs Lightning's trainer on a recogniser, and keeps the epoch that is best on dev."""

import contextlib
import functools
import logging
import math
import signal
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import pytorch_lightning as pl
import torch
from hydra.utils import instantiate
from lightning_fabric.utilities.exceptions import MisconfigurationException
from torch.utils.data import DataLoader

from ssvm_torch import ranks
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import CtcRecognizer, Recognizer, WordRecognizer
from ssvm_torch.schema import plain
from ssvm_torch.solvers.online import OnlineSolver
from ssvm_torch.spaces import Ctc, Reference, SemiMarkov, Space, Transcript
from ssvm_torch.training.data.chunks import Chunks
from ssvm_torch.training.data.examples import SpeechData
from ssvm_torch.training.data.rivals import check_rivals, uses_phones
from ssvm_torch.training.modules.baum_welch import BaumWelchModule, uses_baum_welch
from ssvm_torch.training.modules.callbacks import Pictures, StepCurves, TailAveraging
from ssvm_torch.training.modules.gradient import StructuredModule
from ssvm_torch.training.modules.lattice_free import LatticeFreeModule
from ssvm_torch.training.modules.solving import SolverModule
from ssvm_torch.training.modules.token_rivals import TokenRivalsModule
from ssvm_torch.training.modules.validation import RecognizerModule
from ssvm_torch.training.run.checkpoints import BestAndLast, read_checkpoint
from ssvm_torch.training.run.mid_epoch import MidEpoch
from ssvm_torch.training.run.stopping import keeping_handlers, on_main_thread
from ssvm_torch.training.run.trainer import blaming, build_trainer, quiet
from ssvm_torch.training.settings import GradientSolver, Settings

log = logging.getLogger(__name__)


class Fit:
    """Building one checks the criterion, solver and trainer settings before any long work."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        with blaming("criterion"):
            self.criterion: functools.partial = instantiate(
                plain(settings.criterion), _partial_=True
            )
            self.criterion(*_trial(settings), reduction="none")
        check_rivals(settings)
        self.checkpoints = BestAndLast(settings.folder / "checkpoints")
        callbacks: list[pl.Callback] = [Pictures(), _EpochLines(), self.checkpoints]
        if isinstance(solver := settings.solver, GradientSolver):
            with blaming("solver.optimizer"):
                instantiate(plain(solver.optimizer), _partial_=True)([torch.zeros(1)], lr=1.0)
            often = settings.trainer.checkpoint_steps, settings.trainer.checkpoint_minutes
            callbacks += [StepCurves(), MidEpoch(self.checkpoints.last, *often)]
            if solver.average_from is not None:
                callbacks.append(TailAveraging(solver.average_from))
            if solver.scheduler is not None:
                _check_scheduler(plain(solver.scheduler))
        self.trainer = build_trainer(settings, [_KeepSigtermHandler(), *callbacks])

    @property
    def device(self) -> torch.device:
        return self.trainer.strategy.root_device

    @property
    def precision(self) -> str:
        return str(self.trainer.precision)

    def autocast(self) -> contextlib.AbstractContextManager:
        return self.trainer.precision_plugin.forward_context()

    @contextlib.contextmanager
    def holding(self, model: Recognizer) -> Iterator[None]:
        try:
            model.to(self.device)
            yield
        finally:
            model.cpu()

    def prepare(self, model: Recognizer, data: SpeechData) -> RecognizerModule:
        settings = self.settings
        with blaming("solver"):
            solver, second = settings.solver, model.second_pass
            gradient = isinstance(solver, GradientSolver)
            online = not gradient and issubclass(
                instantiate(plain(solver), _partial_=True).func, OnlineSolver
            )
            if second is not None and second.online and not online:
                raise InputError(
                    f"{type(second).__name__} needs an online learner, such as passive_aggressive"
                )
            against_phones = uses_phones(settings, data.train)
            by_baum_welch = uses_baum_welch(model, settings, against_phones)
            if against_phones:
                model = cast(WordRecognizer, model)
                chunks = Chunks(data.train, model, settings.rivals)
                kind = BaumWelchModule if by_baum_welch else LatticeFreeModule
                return kind(model, self.criterion, settings, chunks)
            if settings.rivals.of_ctc:
                model = cast(CtcRecognizer, model)
                return TokenRivalsModule(model, self.criterion, settings, data.train)
            if gradient:
                return StructuredModule(model, self.criterion, settings, len(data.train.used))
            return SolverModule(model, self.criterion, plain(solver), data.train, settings.seed)

    def __call__(self, module: RecognizerModule, data: SpeechData) -> None:
        saved, model = self.checkpoints, module.model
        saved.monitor = module.monitor if module.selects else None
        last = saved.last if self.settings.resume and saved.last.exists() else None
        if len(set(ranks.gather(last is None))) > 1:
            raise InputError(f"resume: every machine must be able to read {saved.last}")
        if last:
            _check_fits(module, last)
            log.info("Resuming from %s", last)
        loader = _training_loader(module, data)
        with quiet(), keeping_handlers(), _reporting():
            self.trainer.fit(module.train(), loader, data.val_dataloader(), ckpt_path=last)
        if saved.lowest < math.inf:
            best: Any = None if ranks.rank() else read_checkpoint(saved.best)
            state, epoch = ranks.from_first(best and (best["state_dict"], best["epoch"]))
            module.load_state_dict(state)
            log.info("Keeping epoch %d, the best on dev", epoch + 1)
        elif last and not saved.written:
            # No epoch was left, so Lightning has not ended by putting averaged weights in place.
            module.load_state_dict(read_checkpoint(last)["state_dict"])
        model.eval()


def _trial(settings: Settings) -> tuple[Space, Reference]:
    """A tiny space with a reference, on which any criterion that suits the model works."""
    if settings.model.kind == "ctc":
        return Ctc(torch.zeros(1, 1, 1000)), Transcript(torch.ones(1, 1, dtype=torch.int64))
    space = SemiMarkov.from_frames(torch.zeros(1, 1, 1), *torch.zeros(2, 1, 1))
    return space, torch.zeros(1, 1, dtype=torch.int64)


def _check_fits(module: RecognizerModule, path: Path) -> None:
    """A sound checkpoint may still be another run's. Lightning loads the same weights again."""
    try:
        module.load_state_dict(read_checkpoint(path)["state_dict"])
    except RuntimeError as error:
        reason = " ".join(str(error).split()[:40])
        raise InputError(f"{path}: is not a checkpoint of this run's model: {reason}") from None


def _training_loader(module: RecognizerModule, data: SpeechData) -> DataLoader:
    if isinstance(module, SolverModule):
        steps: Any = range(module.steps_per_epoch)
        return DataLoader(steps)
    if isinstance(module, LatticeFreeModule):
        return module.chunks.loader(data.seed, data.workers)
    return data.train_dataloader()


def _check_scheduler(spec: dict[str, Any]) -> None:
    """An argument may list a value for each rate, of which a model has up to three."""
    if "_target_" not in spec:
        raise InputError("solver.scheduler: name a class, as in {_target_:my.Class}")
    errors = []
    for rates in (1, 2, 3):
        optimizer = torch.optim.SGD([{"params": [torch.zeros(1)]} for _ in range(rates)], lr=1.0)
        try:
            with blaming("solver.scheduler", LookupError):
                built = instantiate(spec, _partial_=True, _convert_="all")(optimizer)
        except InputError as error:
            errors.append(error)
            continue
        if not isinstance(built, torch.optim.lr_scheduler.LRScheduler):
            raise InputError(f"solver.scheduler: {spec['_target_']} is no torch LRScheduler")
        return
    raise errors[0]


class _EpochLines(pl.Callback):
    """Progress for a log file, where a bar would be noise."""

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if trainer.progress_bar_callback is None:
            rates = {k: x for k, x in trainer.callback_metrics.items() if "dev/" in k}
            shown = [f"{k} {x:.2f}" for k, x in (pl_module.results() | rates).items()]
            epoch = trainer.current_epoch + 1
            log.info("Epoch %d of %s: %s", epoch, trainer.max_epochs, ", ".join(shown) or "done")


class _KeepSigtermHandler(pl.Callback):
    """Takes SIGTERM back from Lightning, whose handler ends a run with status 0.

    With several processes it also starts a broadcast, which the others may never join.
    """

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if on_main_thread() and signal.getsignal(signal.SIGTERM) is not self.handler:
            signal.signal(signal.SIGTERM, self.handler)
        if trainer.received_sigterm:
            signal.raise_signal(signal.SIGTERM)


def _raised_by(kind: type, error: Exception) -> bool:
    """Whether a method of that class has raised the error itself."""
    *_, (frame, _line) = traceback.walk_tb(error.__traceback__)
    return isinstance(frame.f_locals.get("self"), kind)


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    """Some settings Lightning checks only as it runs. It also turns Ctrl-C into status 1."""
    try:
        yield
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _raised_by(pl.callbacks.EarlyStopping, error):
            raise
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from None
    except SystemExit as error:
        if error.code == 1 and isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
