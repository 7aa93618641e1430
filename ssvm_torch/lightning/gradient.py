"""Modules that train on a criterion with a torch optimiser."""

import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer, lr_scheduler

from ssvm_torch.criteria.losses import cml_loss, hinge_loss, softmax_margin_loss
from ssvm_torch.devices import resident
from ssvm_torch.errors import InputError
from ssvm_torch.lightning.evaluation import SpaceModule
from ssvm_torch.solvers import LazyAdam
from ssvm_torch.spaces.checks import check_choice, check_factor
from ssvm_torch.spaces.costs import Cost

log = logging.getLogger(__name__)

Factory = Callable[..., Any] | None

_UNCHECKED_STEPS = 50  # on a GPU, where reading a loss makes the host wait
_EACH_STEP = (lr_scheduler.OneCycleLR, lr_scheduler.CyclicLR)


class StructuredModule(SpaceModule):
    """Trains a network and a layer on any criterion, under a plain Lightning `Trainer`.

    A batch is `(inputs, lengths, reference)`, as `collate` makes it. The module logs `train/loss`,
    and `val/loss` and `val/error` (percent of labels), or the same under `test/`.
    `Trainer.predict` gives a `Path` for each batch.

    Args:
        scorer: Any module from inputs [B, T, ...] to scores [B, T, C]. It gets `lengths` too if
            it has an argument for them.
        layer: Any module with `space(scores, lengths)`, such as `ChainLayer` or `SemiMarkovLayer`.
        criterion: Any function `f(space, reference, reduction=)`, such as `mbr_loss`. The mean over
            the sequences is minimised, unless it is a `partial` that sets `reduction`.
        optimizer: A function from the parameters to an optimiser, such as
            `partial(torch.optim.AdamW, lr=3e-4)`. By default, Adam, or `LazyAdam` if an
            embedding is sparse.
        scheduler: A function from the optimiser to a scheduler, or to Lightning's dict for one.

    Example:
        >>> import torch
        >>> from pytorch_lightning import Trainer
        >>> from torch.utils.data import DataLoader
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.lightning import StructuredModule, collate
        >>> from ssvm_torch.scorers import Linear
        >>> inputs, labels = torch.eye(3), torch.tensor([2, 0, 1])
        >>> module = StructuredModule(Linear(3, 3), ssvm.ChainLayer(3), ssvm.mbr_loss)
        >>> loader = DataLoader([(inputs, labels)], collate_fn=collate)
        >>> Trainer(max_epochs=5, barebones=True).fit(module, loader)
        >>> module(inputs[None]).viterbi().labels
        tensor([[2, 0, 1]])
    """

    _advice = "try a lower learning rate"

    def __init__(
        self,
        scorer: Any,
        layer: Any,
        criterion: Callable[..., Tensor],
        optimizer: Factory = None,
        scheduler: Factory = None,
    ) -> None:
        super().__init__(scorer, layer, criterion)
        for name, factory in (("optimizer", optimizer), ("scheduler", scheduler)):
            if factory is not None and not callable(factory):
                raise TypeError(
                    f"{name} must be a function that makes one, such as a functools.partial of "
                    f"its class, not {type(factory).__name__}"
                )
        self.make_optimizer = optimizer or _adam_for(self)
        self.make_scheduler = scheduler
        self._unchecked: list[tuple[Sequence[Any], Tensor]] = []
        self._warned_epoch = -1

    def losses(self, batch: Any) -> Tensor:
        """Computes the criterion. Override it to add losses of your own.

        Args:
            batch: `(inputs, lengths, reference)`.

        Returns:
            [B], each sequence's loss.
        """
        return self._criterion_losses(*self.space_and_reference(batch))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        losses = self.losses(batch)
        self._note_losses(losses, batch, batch_idx)
        loss = self._objective(losses, batch)
        return loss if loss.requires_grad else self._without_gradient(loss)

    def configure_optimizers(self) -> Any:
        if not (trained := [x for x in self.parameters() if x.requires_grad]):
            raise InputError("every weight is frozen")
        optimizer = self.make_optimizer(trained)
        if self.make_scheduler is None:
            return optimizer
        return scheduled(optimizer, self.make_scheduler(optimizer), "val/loss")

    def on_validation_epoch_start(self) -> None:
        self._check_losses()

    def on_train_epoch_end(self) -> None:
        self._check_losses()

    def _objective(self, losses: Tensor, batch: Any) -> Tensor:
        return losses.mean()

    def _note_losses(self, losses: Tensor, batch: Any, batch_idx: int) -> None:
        self._unchecked.append((self._names(batch, batch_idx, len(losses)), losses.detach()))
        if losses.is_cpu or len(self._unchecked) >= _UNCHECKED_STEPS:
            self._check_losses()
        self._log_losses(losses.detach(), batch)

    def _log_losses(self, losses: Tensor, batch: Any) -> None:
        self.log("train/loss", losses.mean(), prog_bar=True, batch_size=len(losses))

    def _names(self, batch: Any, batch_idx: int, count: int) -> Sequence[Any]:
        where = f"training batch {batch_idx}"
        return [where] if count == 1 else [f"{where}, sequence {i}" for i in range(count)]

    def _check_losses(self) -> None:
        unchecked = self._unchecked
        self._unchecked = []
        for names, losses in unchecked:
            for name, loss in zip(names, losses.tolist(), strict=False):
                if math.isnan(loss):
                    raise InputError(f"{name}: the loss is NaN; {self._advice}")
                if math.isinf(loss):
                    raise InputError(f"{name}: the model allows no path that fits its labels")

    def _without_gradient(self, loss: Tensor) -> Tensor | None:
        """A step in which nothing trainable meets the loss, and so no weight moves."""
        if not torch.is_grad_enabled():
            return loss
        if self._warned_epoch != self.current_epoch:
            self._warned_epoch = self.current_epoch
            log.warning("Epoch %d: no trainable weight affects the loss", self.current_epoch + 1)
        # DDP refuses a step that is skipped, and a gradient scaler one that has no gradients.
        return None if has_scaler(self) else loss.requires_grad_()


def _adam_for(module: nn.Module) -> Callable[..., Any]:
    tables = (x for x in module.modules() if isinstance(x, (nn.Embedding, nn.EmbeddingBag)))
    return LazyAdam if any(x.sparse for x in tables) else torch.optim.Adam


def has_scaler(module: SpaceModule) -> bool:
    return getattr(module.trainer.precision_plugin, "scaler", None) is not None


def scheduled(optimizer: Optimizer, scheduler: Any, monitor: str, interval: str = "epoch") -> Any:
    """Lightning's description of the two. A scheduler that needs a metric watches `monitor`."""
    config = dict(scheduler) if isinstance(scheduler, dict) else {"scheduler": scheduler}
    config.setdefault(
        "interval", "step" if isinstance(config["scheduler"], _EACH_STEP) else interval
    )
    if isinstance(config["scheduler"], lr_scheduler.ReduceLROnPlateau):
        config.setdefault("monitor", monitor)
    return {"optimizer": optimizer, "lr_scheduler": config}


def with_margin(loss: Callable[..., Tensor], margin: float, cost: Cost, **options: Any) -> Any:
    check_factor("margin", margin)
    if isinstance(cost, Tensor):
        loss = functools.partial(_with_cost_moved, loss)
    return functools.partial(loss, margin=margin, cost=cost, **options)


def _with_cost_moved(
    loss: Callable[..., Tensor], space: Any, reference: Any, cost: Tensor, **options: Any
) -> Tensor:
    labels = reference if isinstance(reference, Tensor) else reference.labels
    return loss(space, reference, cost=resident(cost, labels.device), **options)


class HingeModule(StructuredModule):
    """Trains a structured SVM: a `StructuredModule` whose criterion is `hinge_loss`.

    Args:
        scorer: Any module from inputs [B, T, ...] to scores [B, T, C]. It gets `lengths` too if
            it has an argument for them.
        layer: Any module with `space(scores, lengths)`, such as `ChainLayer` or `SemiMarkovLayer`.
        margin: By how much, for each unit of cost, the reference should beat a wrong path.
        cost: None counts the wrong frames. Otherwise a confusion matrix [C, C], an `OverlapCost`,
            a `BoundaryCost` or an `EditCost`.
        optimizer: A function from the parameters to an optimiser, such as
            `partial(torch.optim.AdamW, lr=3e-4)`. By default, Adam, or `LazyAdam` if an
            embedding is sparse.
        scheduler: A function from the optimiser to a scheduler, or to Lightning's dict for one.
        reduction: "mean" or "sum" over a batch's sequences, or "token_mean" over its frames.
        zero_infinity: Whether a sequence whose reference is impossible counts as 0. Otherwise it
            stops training.

    Example:
        >>> import torch
        >>> from pytorch_lightning import Trainer
        >>> from torch.utils.data import DataLoader
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.lightning import HingeModule, collate
        >>> from ssvm_torch.scorers import Linear
        >>> inputs, labels = torch.eye(3), torch.tensor([2, 0, 1])
        >>> module = HingeModule(Linear(3, 3), ssvm.ChainLayer(3), margin=0.5)
        >>> loader = DataLoader([(inputs, labels)], collate_fn=collate)
        >>> Trainer(max_epochs=5, barebones=True).fit(module, loader)
        >>> module(inputs[None]).viterbi().labels
        tensor([[2, 0, 1]])
    """

    def __init__(
        self,
        scorer: Any,
        layer: Any,
        margin: float = 1.0,
        cost: Cost = None,
        optimizer: Factory = None,
        scheduler: Factory = None,
        *,
        reduction: str = "mean",
        zero_infinity: bool = False,
    ) -> None:
        options = _options(reduction, zero_infinity)
        criterion = with_margin(hinge_loss, margin, cost, **options)
        super().__init__(scorer, layer, criterion, optimizer, scheduler)
        self.hparams.update(options, margin=float(margin))


class SoftmaxMarginModule(StructuredModule):
    """Trains by boosted MMI: a `StructuredModule` whose criterion is `softmax_margin_loss`.

    Args:
        scorer: Any module from inputs [B, T, ...] to scores [B, T, C]. It gets `lengths` too if
            it has an argument for them.
        layer: Any module with `space(scores, lengths)`, such as `ChainLayer` or `SemiMarkovLayer`.
        margin: By how much, for each unit of cost, the reference should beat a wrong path.
        cost: None counts the wrong frames. Otherwise a confusion matrix [C, C], an `OverlapCost`,
            a `BoundaryCost` or an `EditCost`.
        optimizer: A function from the parameters to an optimiser, such as
            `partial(torch.optim.AdamW, lr=3e-4)`. By default, Adam, or `LazyAdam` if an
            embedding is sparse.
        scheduler: A function from the optimiser to a scheduler, or to Lightning's dict for one.
        exclude_reference: Whether only the wrong paths are summed, and the result hinged at 0.
        reduction: "mean" or "sum" over a batch's sequences, or "token_mean" over its frames.
        zero_infinity: Whether a sequence whose reference is impossible counts as 0. Otherwise it
            stops training.

    Example:
        >>> import torch
        >>> from pytorch_lightning import Trainer
        >>> from torch.utils.data import DataLoader
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.lightning import SoftmaxMarginModule, collate
        >>> from ssvm_torch.scorers import Linear
        >>> inputs, labels = torch.eye(3), torch.tensor([2, 0, 1])
        >>> module = SoftmaxMarginModule(Linear(3, 3), ssvm.ChainLayer(3), margin=2.0)
        >>> loader = DataLoader([(inputs, labels)], collate_fn=collate)
        >>> Trainer(max_epochs=5, barebones=True).fit(module, loader)
        >>> module(inputs[None]).viterbi().labels
        tensor([[2, 0, 1]])
    """

    def __init__(
        self,
        scorer: Any,
        layer: Any,
        margin: float = 1.0,
        cost: Cost = None,
        optimizer: Factory = None,
        scheduler: Factory = None,
        *,
        exclude_reference: bool = False,
        reduction: str = "mean",
        zero_infinity: bool = False,
    ) -> None:
        options = _options(reduction, zero_infinity) | {"exclude_reference": exclude_reference}
        criterion = with_margin(softmax_margin_loss, margin, cost, **options)
        super().__init__(scorer, layer, criterion, optimizer, scheduler)
        self.hparams.update(options, margin=float(margin))


class CmlModule(StructuredModule):
    """Trains a CRF: a `StructuredModule` whose criterion is `cml_loss`.

    Args:
        scorer: Any module from inputs [B, T, ...] to scores [B, T, C]. It gets `lengths` too if
            it has an argument for them.
        layer: Any module with `space(scores, lengths)`, such as `ChainLayer` or `SemiMarkovLayer`.
        optimizer: A function from the parameters to an optimiser, such as
            `partial(torch.optim.AdamW, lr=3e-4)`. By default, Adam, or `LazyAdam` if an
            embedding is sparse.
        scheduler: A function from the optimiser to a scheduler, or to Lightning's dict for one.
        reduction: "mean" or "sum" over a batch's sequences, or "token_mean" over its frames.
        zero_infinity: Whether a sequence whose reference is impossible counts as 0. Otherwise it
            stops training.

    Example:
        >>> import torch
        >>> from pytorch_lightning import Trainer
        >>> from torch.utils.data import DataLoader
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.lightning import CmlModule, collate
        >>> from ssvm_torch.scorers import Linear
        >>> inputs, labels = torch.eye(3), torch.tensor([2, 0, 1])
        >>> module = CmlModule(Linear(3, 3), ssvm.ChainLayer(3))
        >>> loader = DataLoader([(inputs, labels)], collate_fn=collate)
        >>> Trainer(max_epochs=5, barebones=True).fit(module, loader)
        >>> module(inputs[None]).viterbi().labels
        tensor([[2, 0, 1]])
    """

    def __init__(
        self,
        scorer: Any,
        layer: Any,
        optimizer: Factory = None,
        scheduler: Factory = None,
        *,
        reduction: str = "mean",
        zero_infinity: bool = False,
    ) -> None:
        options = _options(reduction, zero_infinity)
        criterion = functools.partial(cml_loss, **options)
        super().__init__(scorer, layer, criterion, optimizer, scheduler)
        self.hparams.update(options)


def _options(reduction: str, zero_infinity: bool) -> dict[str, Any]:
    """The mean is left to the module, which can then name a sequence whose loss is not finite."""
    check_choice("reduction", reduction, ("mean", "sum", "token_mean"))
    options: dict[str, Any] = {"zero_infinity": zero_infinity}
    if reduction != "mean":
        options["reduction"] = reduction
    return options
