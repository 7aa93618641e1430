"""The Lightning module for a criterion under a torch optimiser."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from hydra.utils import instantiate
from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.base import Scores
from ssvm_torch.scorers import KernelExpansion
from ssvm_torch.spaces import Reference, Space
from ssvm_torch.training.data.augment import perturb
from ssvm_torch.training.data.examples import Batch
from ssvm_torch.training.modules.validation import RecognizerModule
from ssvm_torch.training.settings import Settings


class StructuredModule(RecognizerModule):
    """Trains `model` on `criterion(space, reference, reduction="none")`.

    For the first `frame_loss.epochs`, the loss is each frame's cross-entropy instead. `size`
    counts the training utterances, which share the prior.
    """

    def __init__(
        self, model: Recognizer, criterion: Callable[..., Tensor], settings: Settings, size: int
    ) -> None:
        super().__init__(model, settings.seed)
        self.criterion, self.size = criterion, size
        self.solver, self.frame_loss = settings.solver, settings.frame_loss
        self.augment, self.log_every = settings.augment, settings.trainer["log_every_n_steps"]
        self.trained = {name: x for name, x in model.named_parameters() if x.requires_grad}
        learner = model.scorer if model.second_pass is None else model.second_pass
        if not self.trained or any(isinstance(x, KernelExpansion) for x in learner.modules()):
            raise InputError(
                "a KernelExpansion needs solver=one_slack, passive_aggressive or perceptron"
                if self.trained
                else "every weight is frozen"
            )
        self.make_optimizer = instantiate(self.solver.optimizer, _partial_=True, _convert_="all")
        self.takes = set(inspect.signature(self.make_optimizer).parameters)
        if self.solver.prior == "start" and self.solver.C is None and "prior" not in self.takes:
            raise InputError("prior=start has no effect on this optimiser unless solver.C is set")
        weight = self.solver.prior == "start"
        self.prior = [x.detach() * weight for x in self.trained.values() if self.solver.C]
        self._unchecked: list[tuple[list[Utterance], Tensor]] = []

    def training_step(self, batch: Batch, _: int) -> Tensor:
        """Reads nothing from the device, except at the steps that are logged."""
        logged = (self.global_step + 1) % self.log_every == 0
        compete, frame_losses = self._questions(batch)
        if self.current_epoch < self.frame_loss.epochs:
            name, losses = "train/frame_loss", frame_losses()
        else:
            space, reference = compete()
            name, losses = "train/loss", self.criterion(space, reference, reduction="none")
            if self.frame_loss.weight:
                losses = losses + self.frame_loss.weight * frame_losses()
            if logged and self.model.second_pass is None:
                self._log_per_frame(
                    "train/margin_violations", 100 * self._violations(space, reference), batch
                )
        self._unchecked.append((batch.utterances, losses.detach()))
        if logged:
            self._check_losses()
            self._log_per_frame(name, losses.detach().sum(), batch)
        loss = losses.sum() * batch.weight
        for x, mean in zip(self.trained.values(), self.prior, strict=False):
            loss = loss + (x - mean).square().sum() / (2 * self.solver.C * self.size)
        return loss

    def _questions(
        self, batch: Batch
    ) -> tuple[Callable[[], tuple[Space, Reference]], Callable[[], Tensor]]:
        """What gives a batch's space and reference, and what gives its frame losses."""
        model, second = self.model, self.model.second_pass
        if second is not None:
            return (
                lambda: second.space_and_reference(model, second.collate(model, batch.cases)),
                lambda: second.frame_losses(model, batch.cases),
            )
        with batch.pinning(model):
            scores = model(perturb(batch.features, model, self.augment), batch.lengths)
        return (
            lambda: (model.space(scores, batch.lengths), batch.reference(model)),
            lambda: self._cross_entropy(scores, batch),
        )

    def on_train_start(self) -> None:
        self.prior = [x.to(self.device) for x in self.prior]

    def on_validation_epoch_start(self) -> None:
        self._check_losses()
        super().on_validation_epoch_start()

    def on_train_epoch_end(self) -> None:
        self._check_losses()

    def configure_optimizers(self) -> Any:
        solver, groups = self.solver, dict[float, list[Tensor]]()
        rates = {
            "scorer": solver.lr,
            "encoder": solver.lr if solver.encoder_lr is None else solver.encoder_lr,
        }
        for name, x in self.trained.items():
            part, *inner = name.split(".")
            if part == "second_pass":  # its own weights are on features that its modules give
                part = "encoder" if len(inner) > 1 else "scorer"
            groups.setdefault(rates.get(part, solver.transition_lr), []).append(x)
        options = {"prior": solver.prior} if "prior" in self.takes else {}
        if solver.weight_decay or "weight_decay" in self.takes:
            options["weight_decay"] = solver.weight_decay
        listed = [{"params": x, "lr": rate} for rate, x in groups.items()]
        optimizer = self.make_optimizer(listed, lr=solver.lr, **options)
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
                    raise InputError(f"{utterance.source}: the loss is NaN; try a lower solver.lr")
                if math.isinf(loss):
                    raise InputError(
                        f"{utterance.source}: the model allows no path that fits its labels"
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
        rival = space.augment(reference, float(margin)).viterbi().labels
        return (rival != correct).sum()
