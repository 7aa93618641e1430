"""Pads examples into batches of `(inputs, lengths, reference)`."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.spaces import Reference, Segmentation, Transcript
from ssvm_torch.spaces.references import shared_wildcard


def collate(examples: Sequence[Any]) -> tuple[Any, Tensor, Reference | None]:
    """Pads examples into a batch. Give it to a `DataLoader` as `collate_fn`.

    Args:
        examples: Pairs `(inputs, reference)`, or bare inputs for `Trainer.predict`. The inputs are
            a tensor or array [T, ...], or a dict of them. The reference is a label for each frame
            [T], a chart of spans [T, T], a `Segmentation` whose `labels` and `starts` are [T], or
            a `Transcript` whose `labels` are [U].

    Returns:
        The inputs [B, T, ...], padded with 0; their lengths [B]; and the reference for the whole
        batch, with labels padded with -1. The reference is None for bare inputs.

    Example:
        >>> import torch
        >>> from ssvm_torch.lightning import collate
        >>> pairs = [(torch.ones(3, 5), [2, 2, 1]), (torch.ones(1, 5), [0])]
        >>> inputs, lengths, labels = collate(pairs)
        >>> inputs.shape, lengths
        (torch.Size([2, 3, 5]), tensor([3, 1]))
        >>> labels
        tensor([[ 2,  2,  1],
                [ 0, -1, -1]])
    """
    paired = [isinstance(x, (tuple, list)) for x in examples]
    if not examples or (any(paired) and not (all(paired) and {len(x) for x in examples} == {2})):
        raise ValueError("examples must all be pairs (inputs, reference), or all bare inputs")
    inputs, references = zip(*examples, strict=True) if paired[0] else (examples, None)
    if isinstance(inputs[0], Mapping):
        padded: Any = {key: _pad([x[key] for x in inputs], 0) for key in inputs[0]}
        sizes = [len(next(iter(x.values()))) for x in inputs]
    else:
        padded = _pad(inputs, 0)
        sizes = [len(x) for x in inputs]
    return padded, torch.tensor(sizes), _reference(references, sizes) if references else None


def _reference(references: Sequence[Any], sizes: list[int]) -> Reference:
    kinds = {(isinstance(x, Transcript), isinstance(x, Segmentation)) for x in references}
    if len(kinds) > 1:
        raise ValueError("examples must all have the same kind of reference")
    if isinstance(references[0], Transcript):
        return _transcripts(references)
    if not isinstance(references[0], Segmentation):
        return _frames([_labels(x) for x in references], sizes, -1)
    return Segmentation(
        _frames([_labels(_row(x.labels)) for x in references], sizes, -1),
        _frames([_row(x.starts).bool() for x in references], sizes, False),
    )


def _transcripts(transcripts: Sequence[Transcript]) -> Transcript:
    rows = []
    splits = []
    for x in transcripts:
        row = _labels(_row(x.labels))
        size = len(row) if x.lengths is None else int(torch.as_tensor(x.lengths))
        rows.append(row[:size])
        splits.append(torch.as_tensor(x.split).flatten().expand(len(row))[:size])
    flags = {x.split if isinstance(x.split, bool) else None for x in transcripts}
    split = flags == {True} if flags in ({True}, {False}) else _pad(splits, False)
    return Transcript(
        _pad(rows, 0), torch.tensor([len(x) for x in rows]), split, **shared_wildcard(transcripts)
    )


def _frames(rows: list[Tensor], sizes: list[int], fill: int) -> Tensor:
    for i, (row, size) in enumerate(zip(rows, sizes, strict=True)):
        if row.shape[:1] != (size,):
            raise ValueError(
                f"examples[{i}] has {size} frames, but labels of shape {list(row.shape)}; "
                "labels without times go in a Transcript"
            )
    if all(x.dim() == 2 and x.shape[0] == x.shape[1] and x.dtype == torch.int64 for x in rows):
        rows = [pad(x, (0, max(sizes) - len(x)), value=fill) for x in rows]  # charts of spans
    return _pad(rows, fill)


def _labels(x: Any) -> Tensor:
    """A narrow or unsigned integer could not hold the padding."""
    x = torch.as_tensor(x)
    return x if x.dtype == torch.bool or (x.is_floating_point() and x.numel()) else x.long()


def _row(x: Any) -> Tensor:
    """One example's [N], which may come as a batch of one."""
    x = torch.as_tensor(x)
    if x.dim() != 1 and not (x.dim() == 2 and len(x) == 1):
        raise ValueError(f"an example's reference must have shape [N], but has {list(x.shape)}")
    return x.flatten()


def _pad(rows: Sequence[Any], fill: float) -> Tensor:
    return pad_sequence([torch.as_tensor(x) for x in rows], batch_first=True, padding_value=fill)
