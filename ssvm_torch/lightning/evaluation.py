"""What all the modules share: the way from a batch to a space, and validation and prediction."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from ssvm_torch.criteria.structures import AlignmentLayer
from ssvm_torch.features.calling import with_lengths
from ssvm_torch.lightning.strides import at_score_rate, lowering, measured_stride
from ssvm_torch.spaces import Path, Reference, SearchSpace, Transcript
from ssvm_torch.spaces.comparing import transcript_rows, wrong_labels
from ssvm_torch.spaces.edits import edit_distance
from ssvm_torch.spaces.protocol import check_space
from ssvm_torch.spaces.traces import spelling

# For logging. Lightning warns unless it may reduce, and gloo may lack the mean that it asks for.
SAME_ON_EVERY_RANK: dict[str, Any] = {"sync_dist": True, "reduce_fx": "max"}


class SpaceModule(pl.LightningModule):
    """A scorer under a layer, measured by a criterion. Its subclasses add the training."""

    def __init__(self, scorer: Any, layer: Any, criterion: Callable[..., Tensor]) -> None:
        super().__init__()
        if not callable(scorer):
            raise TypeError(f"scorer must be a module, not {type(scorer).__name__}")
        if not callable(getattr(layer, "space", None)):
            raise TypeError(
                "layer must have a method space(scores, lengths), as ChainLayer has; "
                f"{type(layer).__name__} has none"
            )
        if not callable(criterion):
            raise TypeError(f"criterion must be a function such as hinge_loss, not {criterion!r}")
        self.scorer, self.layer, self.criterion = scorer, layer, criterion
        self._sums: dict[int, Any] = defaultdict(int)
        self._stride: int | None = None  # measured at the first batch whose rate the scorer lowers

    def forward(self, inputs: Any, lengths: Tensor | None = None) -> SearchSpace:
        """Scores a batch.

        Args:
            inputs: What the scorer takes, usually [B, T, ...].
            lengths: [B] frames. By default, T.

        Returns:
            The layer's space over the scorer's output. Its `viterbi()` decodes.
        """
        return self._scored(inputs, lengths, None)[0]

    def space_and_reference(self, batch: Any) -> tuple[SearchSpace, Reference]:
        """Takes a batch apart. Override it to train on batches of another form.

        Args:
            batch: `(inputs, lengths, reference)`.

        Returns:
            The scored space, and the reference at the frame rate of the scores.
        """
        if not isinstance(batch, (tuple, list)) or len(batch) != 3 or batch[2] is None:
            raise ValueError(
                "a batch must be (inputs, lengths, reference); give the DataLoader pairs "
                "(inputs, labels) and collate_fn=ssvm_torch.lightning.collate"
            )
        return self._scored(*batch)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        space, reference = self.space_and_reference(batch)
        path = space.viterbi()
        count = len(path.labels)
        loss = self._criterion_losses(space, reference).mean()
        sums = [loss.item() * count, count, *_label_errors(space, path, reference)]
        self._sums[dataloader_idx] += torch.tensor(sums, dtype=torch.float64)
        return path

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return SpaceModule.validation_step(self, batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Path:
        return self(*batch[:2] if isinstance(batch, (tuple, list)) else [batch]).viterbi()

    def on_validation_epoch_end(self) -> None:
        self._log_sums("val")

    def on_test_epoch_end(self) -> None:
        self._log_sums("test")

    def _log_sums(self, stage: str) -> None:
        """The error is a ratio of totals, so that it does not depend on the batches."""
        loaders = self._sums
        self._sums = defaultdict(int)
        for index, sums in sorted(loaders.items()):
            loss, count, wrong, labels = self.trainer.strategy.reduce(
                sums.to(self.device), reduce_op="sum"
            ).tolist()
            suffix = f"/dataloader_idx_{index}" if len(loaders) > 1 else ""
            values = {"loss": loss / max(count, 1), "error": 100 * wrong / max(labels, 1)}
            for name, value in values.items():
                key = f"{stage}/{name}{suffix}"
                self.log(key, value, prog_bar=True, add_dataloader_idx=False, **SAME_ON_EVERY_RANK)

    def _criterion_losses(self, space: SearchSpace, reference: Reference) -> Tensor:
        """[B], or [1] if the criterion is a `partial` that has chosen its own reduction."""
        chosen = self.criterion.keywords if isinstance(self.criterion, functools.partial) else {}
        losses = self.criterion(space, reference, reduction=chosen.get("reduction", "none"))
        if not isinstance(losses, Tensor):
            raise TypeError(f"criterion must return a tensor, not {type(losses).__name__}")
        return losses.reshape(-1)

    def _scores(self, inputs: Tensor, lengths: Tensor) -> Tensor:
        return _unpack(with_lengths(self.scorer, inputs, lengths.to(inputs.device)))[0]

    def _scored(self, inputs: Any, lengths: Tensor | None, reference: Any) -> tuple[Any, Any]:
        first = next(iter(inputs.values())) if isinstance(inputs, Mapping) else inputs
        framed = isinstance(first, Tensor) and first.dim() > 1
        if lengths is None and framed:
            lengths = torch.full(first.shape[:1], first.shape[1], device=first.device)
        scores, edges, sizes, mask = _unpack(with_lengths(self.scorer, inputs, lengths))
        own_lengths = sizes[0] if sizes else None
        if (
            framed
            and getattr(self.layer, "_takes_frames", True)
            and lengths is not None
            and scores.dim() > 1
            and scores.shape[1] != first.shape[1]
        ):
            widths = first.shape[1], scores.shape[1]
            if self._stride is None:
                self._stride = measured_stride(self.scorer, self._scores, inputs, *widths)
            rate = lowering(lengths, *widths, self._stride)
            if own_lengths is not None:
                rate = rate._replace(lowered=own_lengths)
            reference = at_score_rate(reference, rate, first.shape[1])
            own_lengths = rate.lowered
        lengths = lengths if own_lengths is None else own_lengths
        extra = {} if mask is None else {"mask": mask}
        if isinstance(self.layer, AlignmentLayer) and len(sizes) > 1:
            extra["target_lengths"] = sizes[1]
        space = self.layer.space(scores, lengths, *edges, **extra)
        check_space(space)
        return space, reference


def _unpack(output: Any) -> tuple[Tensor, list[Tensor], list[Tensor], Tensor | None]:
    """A scorer's scores, any further scores, the lengths that it gives, and any mask."""
    output = getattr(output, "logits", output)
    parts = list(output) if isinstance(output, (tuple, list)) else [output]
    if not parts or not all(isinstance(x, Tensor) for x in parts):
        raise TypeError(
            "scorer must return scores [B, T, C], (scores, lengths), (scores, mask) or "
            f"(scores, onset, offset), not {' and '.join(type(x).__name__ for x in parts)}"
        )
    scores, *rest = parts
    mask = next((x for x in rest if x.dim() == 2), None)
    return scores, [x for x in rest if x.dim() > 2], [x for x in rest if x.dim() == 1], mask


def _label_errors(space: SearchSpace, path: Path, reference: Reference) -> tuple[int, int]:
    """The wrong labels and all labels: edits for a transcript, and otherwise frames."""
    if isinstance(reference, Transcript):
        wanted = transcript_rows(space, reference)
        return sum(map(edit_distance, wanted, spelling(space, path))), sum(map(len, wanted))
    wrong, known = wrong_labels(space, path, reference)
    return int(wrong.sum()), int(known.sum())
