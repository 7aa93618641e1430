"""The Lightning module: a recogniser, a criterion and a gradient solver."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.utils import instantiate
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.corpora import Utterance
from ssvm_torch.criteria.costs import augment
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, Transcription
from ssvm_torch.recognizer.base import Scores
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.spaces import Reference, Segmentation, Space, Transcript
from ssvm_torch.training import ranks
from ssvm_torch.training.augment import perturb
from ssvm_torch.training.data import Batch
from ssvm_torch.training.scoring import gathered
from ssvm_torch.training.settings import Settings


class StructuredModule(pl.LightningModule):
    """Trains `model` on `criterion(space, reference, reduction="none")`.

    For the first `frame_loss.epochs`, the loss is each frame's cross-entropy instead.
    """

    def __init__(
        self, model: Recognizer, criterion: Callable[..., Tensor], settings: Settings
    ) -> None:
        super().__init__()
        self.model, self.criterion, self.errors = model, criterion, Errors(model)
        self.solver, self.frame_loss = settings.solver, settings.frame_loss
        self.augment, self.log_every = settings.augment, settings.trainer["log_every_n_steps"]
        self.seed = settings.seed
        self._unchecked: list[tuple[list[Utterance], Tensor]] = []

    def on_train_epoch_start(self) -> None:
        """Each process has its own dropout and masks, and a resumed run has the same again."""
        torch.manual_seed(hash((self.seed, self.current_epoch, ranks.own())))

    def training_step(self, batch: Batch, _: int) -> Tensor:
        """Reads nothing from the device, except at the steps that are logged."""
        logged = (self.global_step + 1) % self.log_every == 0
        scores = self.model(perturb(batch.features, self.model, self.augment), batch.lengths)
        if self.current_epoch < self.frame_loss.epochs:
            name, losses = "train/frame_loss", self._cross_entropy(scores, batch)
        else:
            space, reference = (
                self.model.space(scores, batch.lengths),
                _reference(batch, self.model),
            )
            name, losses = "train/loss", self.criterion(space, reference, reduction="none")
            if self.frame_loss.weight:
                losses = losses + self.frame_loss.weight * self._cross_entropy(scores, batch)
            if logged:
                self._log_per_frame(
                    "train/margin_violations", 100 * self._violations(space, reference), batch
                )
        self._unchecked.append((batch.utterances, losses.detach()))
        if logged:
            self._check_losses()
            self._log_per_frame(name, losses.detach().sum(), batch)
        return losses.sum() * batch.weight

    def on_validation_epoch_start(self) -> None:
        self._check_losses()
        self.errors = Errors(self.model)

    def validation_step(self, batch: Batch, _: int) -> dict[str, list[Transcription]]:
        scores = self.model(batch.features, batch.lengths)
        results = self.model.search(scores, batch.lengths, batch.durations)
        for utterance, result in (
            zip(batch.utterances, results, strict=True) if batch.weight else ()
        ):
            self.errors.add(utterance, result)
        return {"results": results}

    def on_validation_epoch_end(self) -> None:
        self.errors = gathered(self.errors)
        rates = {f"dev/{name}": x for name, x in self.errors.rates().items()}
        self.log_dict(rates, prog_bar=True, sync_dist=True)

    def on_train_end(self) -> None:
        self._check_losses()

    def configure_optimizers(self) -> Any:
        solver, named = self.solver, list(self.model.named_parameters())
        structural = [x for name, x in named if not name.startswith(("encoder.", "scorer."))]
        acoustic = [x for name, x in named if name.startswith(("encoder.", "scorer."))]
        make = instantiate(solver.optimizer, _partial_=True, _convert_="all")
        groups: list[dict[str, Any]] = [
            {"params": acoustic},
            {"params": structural, "lr": solver.transition_lr},
        ]
        decays = solver.weight_decay or "weight_decay" in inspect.signature(make).parameters
        decay = {"weight_decay": solver.weight_decay} if decays else {}
        optimizer = make([group for group in groups if group["params"]], lr=solver.lr, **decay)
        steps = max(self.trainer.estimated_stepping_batches, 1)

        def factor(step: int) -> float:
            rise = min(1, (step + 1) / max(solver.warmup * steps, 1))
            return rise * (1 - step / steps if solver.schedule == "linear" else 1)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _check_losses(self) -> None:
        for utterances, losses in self._unchecked:
            for utterance, loss in zip(utterances, losses.tolist(), strict=True):
                if math.isnan(loss):
                    raise InputError(f"{utterance.audio}: the loss is NaN; try a lower solver.lr")
                if math.isinf(loss):
                    raise InputError(
                        f"{utterance.audio}: the model allows no path that fits its labels"
                    )
        self._unchecked.clear()

    def _log_per_frame(self, name: str, total: Tensor, batch: Batch) -> None:
        sums = ranks.add_up(torch.tensor([total.item(), batch.lengths.sum().item()]) * batch.weight)
        self.log(name, sums[0] / sums[1], prog_bar=name.endswith("loss"))

    def _cross_entropy(self, scores: Scores, batch: Batch) -> Tensor:
        if scores[0].dim() != 3:
            raise InputError("frame_loss needs a scorer that gives frame scores")
        logits = scores[0].float() * self.model.acoustic_scale
        losses = torch.nn.functional.cross_entropy(
            logits.flatten(0, 1), batch.frames().flatten(), ignore_index=-1, reduction="none"
        )
        return losses.view(logits.shape[:2]).sum(1)

    @torch.no_grad()
    def _violations(self, space: Space, reference: Reference) -> Tensor:
        """The number of frames at which the path that most violates the margin is wrong."""
        margin = getattr(self.criterion, "keywords", {}).get("margin", 0.0)
        correct = space.restrict(reference).viterbi().labels
        rival = augment(space, reference, None, float(margin)).viterbi().labels
        return (rival != correct).sum()


def _reference(batch: Batch, model: Recognizer) -> Reference:
    texts = [target.transcript for target in batch.targets if target.transcript is not None]
    if texts:
        return Transcript(
            pad_sequence(texts, batch_first=True),
            [len(x) for x in texts],
            split=isinstance(model, PhoneRecognizer),
        )
    return Segmentation(batch.frames(), batch.padded([x.starts for x in batch.targets], False))
