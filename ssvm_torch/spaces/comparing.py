"""Compares a path with its reference: label by label, or by what the two spell."""

from typing import Any

from torch import Tensor

from ssvm_torch.spaces.checks import check_lengths
from ssvm_torch.spaces.costs import is_label_sets
from ssvm_torch.spaces.references import Path, Segmentation, Transcript
from ssvm_torch.spaces.space import Space
from ssvm_torch.spaces.totals import kept_frames
from ssvm_torch.spaces.trees import SpanTree


def transcript_rows(space: Any, transcript: Transcript) -> list[list[int]]:
    """Wildcards are left out, and repeats merged where the space's paths cannot tell them apart."""
    labels = transcript.labels
    lengths = check_lengths("reference.lengths", transcript.lengths, labels.shape[1], labels)
    rows = [row[:length] for row, length in zip(labels.cpu(), lengths.tolist(), strict=True)]
    if transcript.wildcard is not None:
        rows = [row[row != transcript.wildcard] for row in rows]
    keeps = isinstance(space, Space) and space._spells_repeats()
    return [(x if keeps else x.unique_consecutive()).tolist() for x in rows]


def wrong_labels(space: Any, path: Path, reference: Tensor | Segmentation) -> tuple[Tensor, Tensor]:
    """Where the path has a wrong label, and where it has one that the reference can judge."""
    if isinstance(space, SpanTree):
        return space._wrong_spans(path, reference), path.labels >= 0
    labels = (reference if isinstance(reference, Tensor) else reference.labels).to(
        path.labels.device
    )
    if is_label_sets(labels):
        right = labels.gather(2, path.labels.clamp_min(0)[..., None])[..., 0] & (path.labels >= 0)
        known = ~labels.all(2)
    else:
        right = path.labels == labels
        known = labels >= 0
    known = known & kept_frames(space)
    return known & ~right, known
