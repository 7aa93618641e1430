"""The Lightning module for a criterion under a torch optimiser."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from hydra.utils import instantiate
from pytorch_lightning.plugins import MixedPrecision, Precision
from pytorch_lightning.utilities import GradClipAlgorithmType
from torch import Tensor

from ssvm_torch import lightning, ranks
from ssvm_torch.errors import InputError
from ssvm_torch.lightning.gradient import has_scaler, scheduled
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.acoustic import Scores
from ssvm_torch.schema import plain
from ssvm_torch.scorers import KernelExpansion
from ssvm_torch.spaces import Reference, Space
from ssvm_torch.training.data.augment import perturb
from ssvm_torch.training.data.batches import Batch, adapted
from ssvm_torch.training.modules.validation import RecognizerModule
from ssvm_torch.training.settings import GradientSolver, Settings

# The factor on the learning rate, by the share of the steps that have been taken.
_SCHEDULES: dict[str, Callable[[float], float]] = {
    "linear": lambda share: 1 - share,
    "cosine": lambda share: (1 + math.cos(math.pi * share)) / 2,
    "constant": lambda share: 1,
}

_RATE_SETTINGS = {"scorer": "lr", "encoder": "encoder_lr"}  # any other part has transition_lr


class StructuredModule(RecognizerModule, lightning.StructuredModule):
    """Trains `model` on `criterion(space, reference, reduction="none")`.

    For the first `frame_loss.epochs`, the loss is each frame's cross-entropy instead. `size`
    counts the training utterances, which share the prior.
    """

    _advice = "try a lower solver.lr"

    def __init__(
        self, model: Recognizer, criterion: Callable[..., Tensor], settings: Settings, size: int
    ) -> None:
        super().__init__(model, settings.seed, criterion=criterion)
        assert isinstance(settings.solver, GradientSolver)
        self.size = size
        self.rate_groups: dict[str, int] = {}  # the optimiser's group for each rate's setting
        self.solver, self.frame_loss = settings.solver, settings.frame_loss
        self.augment, self.log_every = settings.augment, settings.trainer.log_every_n_steps
        self.trained = {name: x for name, x in model.named_parameters() if x.requires_grad}
        learner = model.scorer if model.second_pass is None else model.second_pass
        if not self.trained or any(isinstance(x, KernelExpansion) for x in learner.modules()):
            raise InputError(
                "a KernelExpansion needs solver=one_slack, passive_aggressive or perceptron"
                if self.trained
                else "every weight is frozen"
            )
        self.make_optimizer = instantiate(
            plain(self.solver.optimizer), _partial_=True, _convert_="all"
        )
        self.takes = set(inspect.signature(self.make_optimizer).parameters)
        if self.solver.prior == "start" and self.solver.C is None and "prior" not in self.takes:
            raise InputError("prior=start has no effect on this optimiser unless solver.C is set")
        weight = self.solver.prior == "start"
        self.prior = [x.detach() * weight for x in self.trained.values() if self.solver.C]
        known = all(
            type(x).__module__.startswith(("ssvm_torch.", "torch.")) for x in model.modules()
        )
        self._stays_on_device = known and (model.adaptation is None or model.adaptation.by_speaker)
        # A fused Adam is quicker, but rounds otherwise than some released recipes do.
        self._may_fuse = model.kind == "ctc"

    def losses(self, batch: Batch) -> Tensor:
        """Copies nothing to or from the device, except at the steps that are logged."""
        scored, frame_losses = self._deferred_scores(batch)
        if self.frames_alone:
            return frame_losses()
        losses = self._sequence_losses(*scored(), batch)
        if self.frame_loss.weight:
            losses = losses + self.frame_loss.weight * frame_losses()
        return losses

    def _sequence_losses(self, space: Any, reference: Any, batch: Batch) -> Tensor:
        losses = self._apply_criterion(space, reference)
        if not isinstance(losses, Tensor) or losses.shape != batch.lengths.shape:
            raise InputError(
                'criterion: with reduction="none" it must give a loss for each sequence'
            )
        if self.is_logged and self.model.second_pass is None:
            self._log_per_frame(
                "train/margin_violations", 100 * self._violations(space, reference), batch
            )
        return losses

    def _apply_criterion(self, space: Space, reference: Reference) -> Tensor:
        return self.criterion(space, reference, reduction="none")

    @property
    def frames_alone(self) -> bool:
        return self.current_epoch < self.frame_loss.epochs

    @property
    def _margin(self) -> float:
        return float(getattr(self.criterion, "keywords", {}).get("margin", 0.0))

    @property
    def is_logged(self) -> bool:
        return (self.global_step + 1) % self.log_every == 0

    def _names(self, batch: Batch, batch_idx: int, count: int) -> Sequence[Any]:
        return [utterance.source for utterance in batch.utterances]

    def _log_losses(self, losses: Tensor, batch: Batch) -> None:
        if self.is_logged:
            self._check_losses()
            name = "train/frame_loss" if self.frames_alone else "train/loss"
            self._log_per_frame(name, losses.sum(), batch)

    def _objective(self, losses: Tensor, batch: Batch) -> Tensor:
        loss = losses.sum() * batch.weight
        if self.solver.C:
            for x, mean in zip(self.trained.values(), self.prior, strict=True):
                loss = loss + (x - mean).square().sum() / (2 * self.solver.C * self.size)
        return loss

    def _deferred_scores(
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
            scores = model.searcher.complete(
                model.acoustic.scores(self._encoded(batch), self._lengths(batch))
            )
        return (
            lambda: (model.space(scores, batch.device_lengths), batch.reference(model)),
            lambda: self._cross_entropy(scores, batch),
        )

    def _lengths(self, batch: Batch) -> Tensor:
        """For the networks. One that may read them in Python gets them on the CPU."""
        return batch.device_lengths if self._stays_on_device else batch.lengths

    def _encoded(self, batch: Batch) -> Tensor:
        features = perturb(batch.features, self.model, self.augment)
        return adapted(self.model.acoustic.encode(features, self._lengths(batch)), batch.transforms)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_losses()  # a checkpoint must not replace a sound one with weights of NaN

    def on_train_start(self) -> None:
        self.prior = [x.to(self.device) for x in self.prior]

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        """Lightning refuses a fused optimiser in 16 bits, even where no gradient is scaled."""
        plugin = self.trainer.precision_plugin
        if gradient_clip_val and type(plugin) is MixedPrecision and not has_scaler(self):
            algorithm = GradClipAlgorithmType(gradient_clip_algorithm or "norm")
            Precision().clip_gradients(optimizer, gradient_clip_val, algorithm)
        else:
            super().configure_gradient_clipping(
                optimizer, gradient_clip_val, gradient_clip_algorithm
            )

    def configure_optimizers(self) -> Any:
        solver, groups = self.solver, dict[float, list[Tensor]]()
        rates = {
            "lr": solver.lr,
            "encoder_lr": solver.lr if solver.encoder_lr is None else solver.encoder_lr,
            "transition_lr": solver.transition_lr,
        }
        for name, x in self.trained.items():
            part, *inner = name.split(".")
            if part == "second_pass":  # its own weights are on features that its modules give
                part = "encoder" if len(inner) > 1 else "scorer"
            setting = _RATE_SETTINGS.get(part, "transition_lr")
            groups.setdefault(rates[setting], []).append(x)
            self.rate_groups[setting] = list(groups).index(rates[setting])
        options: dict[str, Any] = {"prior": solver.prior} if "prior" in self.takes else {}
        if solver.weight_decay or "weight_decay" in self.takes:
            options["weight_decay"] = solver.weight_decay
        if self._fuses():
            options["fused"] = True
        listed = [{"params": x, "lr": rate} for rate, x in groups.items()]
        optimizer = self.make_optimizer(listed, lr=solver.lr, **options)
        if solver.scheduler:
            scheduler = instantiate(plain(solver.scheduler), optimizer, _convert_="all")
            return scheduled(optimizer, scheduler, self.monitor, solver.scheduler_interval)
        steps = max(self.trainer.estimated_stepping_batches, 1)

        def factor(step: int) -> float:
            rise = min(1, (step + 1) / max(solver.warmup * steps, 1))
            return rise * _SCHEDULES[solver.schedule](step / steps)

        return scheduled(
            optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, factor), "", "step"
        )

    def _fuses(self) -> bool:
        """Under a gradient scaler, Lightning refuses to clip for a fused optimiser."""
        adam = getattr(self.make_optimizer, "func", None) in (torch.optim.Adam, torch.optim.AdamW)
        is_chosen = {"fused", "foreach"} & set(self.solver.optimizer)
        return self._may_fuse and adam and not is_chosen and not has_scaler(self)

    def _log_per_frame(self, name: str, total: Tensor, batch: Batch) -> None:
        sums = ranks.add_up(
            torch.tensor([total.item(), self.model.searcher.frames(batch.lengths).sum().item()])
            * batch.weight
        )
        self.log(name, sums[0] / sums[1], prog_bar=name.endswith("loss"))

    def _cross_entropy(self, scores: Scores, batch: Batch) -> Tensor:
        if scores[0].dim() != 3:
            raise InputError("frame_loss needs a scorer that gives frame scores")
        logits = scores[0].float() * self.model.acoustic_scale
        losses = torch.nn.functional.cross_entropy(
            logits.flatten(0, 1), batch.labels.flatten(), ignore_index=-1, reduction="none"
        )
        return losses.view(logits.shape[:2]).sum(1)

    @torch.no_grad()
    def _violations(self, space: Space, reference: Reference) -> Tensor:
        """The number of frames at which the path that most violates the margin is wrong."""
        correct = space.restrict(reference).viterbi().labels
        rival = space.augment(reference, self._margin).viterbi().labels
        return (rival != correct).sum()
