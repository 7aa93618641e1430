"""The Lightning module whose epochs are iterations of extended Baum-Welch."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer, WordRecognizer
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.solvers.baum_welch import BaumWelch
from ssvm_torch.training.data.chunks import Chunks
from ssvm_torch.training.modules.lattice_free import LatticeFreeModule
from ssvm_torch.training.settings import Settings

log = logging.getLogger(__name__)


def uses_baum_welch(model: Recognizer, settings: Settings, against_phones: bool) -> bool:
    """Resolves `baum_welch.use`."""
    if not settings.baum_welch.use:
        return False
    obstacle = _obstacle(model, settings) if against_phones else "needs rivals.graph=phones"
    if obstacle and settings.baum_welch.use is True:
        raise InputError(f"baum_welch.use=true {obstacle}")
    return obstacle is None


def _obstacle(model: Recognizer, settings: Settings) -> str | None:
    scorer: Any = model.scorer
    if type(scorer) is not GaussianMixture or scorer.full or not scorer.shift.requires_grad:
        return "needs diagonal Gaussians whose means are not frozen"
    if model.encoder is not None and any(x.requires_grad for x in model.encoder.parameters()):
        return "cannot train an encoder"
    if model.adaptation is not None and not model.adaptation.by_speaker:
        return "cannot adapt to each utterance"
    of_gradients = {
        "frame_loss": settings.frame_loss.epochs or settings.frame_loss.weight,
        "trainer.gradient_clip_val": settings.trainer.others.get("gradient_clip_val"),
        "trainer.accumulate_grad_batches": "accumulate_grad_batches" in settings.trainer.others,
        "solver.average_from": getattr(settings.solver, "average_from", None) is not None,
    }
    return next((f"takes no {key}" for key, is_set in of_gradients.items() if is_set), None)


class BaumWelchModule(LatticeFreeModule):
    """A step adds a batch's statistics, and an epoch's last step updates the Gaussians."""

    _advice = "try a higher baum_welch.damping"

    def __init__(
        self,
        model: WordRecognizer,
        criterion: Callable[..., Tensor],
        settings: Settings,
        chunks: Chunks,
    ) -> None:
        super().__init__(model, criterion, settings, chunks)
        self.automatic_optimization = False
        options = settings.baum_welch
        self._estimator = BaumWelch(model.scorer, options.smoothing, options.damping)
        self._has_statistics = False
        log.info("Extended Baum-Welch trains the Gaussians, so the solver's settings are not used")

    def configure_optimizers(self) -> Any:
        """A dummy optimiser, since Lightning's step count is that of its optimisers."""
        return torch.optim.SGD([torch.zeros(1, device=self.device, requires_grad=True)])

    def on_train_start(self) -> None:
        super().on_train_start()
        self._estimator.sums = self._estimator.sums.to(self.device)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        scores = self.score(batch)
        losses = self._sequence_losses(*self._space_and_states(scores, batch), batch)
        self._note_losses(losses, batch, batch_idx)
        if batch.weight:
            (slopes,) = torch.autograd.grad(losses.sum(), scores)
            self._estimator.add(scores, slopes / -(self._scale * self._sharpness))
        self._has_statistics = True
        counter: Any = self.optimizers()
        counter.step()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if batch_idx + 1 == self.trainer.num_training_batches:  # so validation sees the update
            self._update()

    def on_train_epoch_end(self) -> None:
        self._update()  # the trainer may have cut the epoch short
        super().on_train_epoch_end()

    def _update(self) -> None:
        if self._has_statistics:
            self._check_losses()
            ranks.add_up(self._estimator.sums)
            self._estimator.update()
            self._has_statistics = False
