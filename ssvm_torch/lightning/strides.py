"""Lengths and references for a scorer that gives fewer frames than it takes."""

from typing import Any

import torch
from torch import Tensor

from ssvm_torch.spaces import Segmentation


def _stride(before: int, after: int, declared: Any) -> int:
    """Input frames for each frame of scores, from the widths of the two."""
    if isinstance(declared, int):
        return declared
    if not 0 < after <= before:
        raise ValueError(f"scorer turned {before} frames into {after}; it may only lower the rate")
    return round(before / after)


def lowered_lengths(lengths: Tensor, before: int, after: int, declared: Any) -> Tensor:
    """A sequence loses a frame of scores for each whole stride by which it is shorter."""
    if before == after:
        return lengths
    stride = _stride(before, after, declared)
    lost = -(-before // stride) - after  # at the edges, as by a convolution without padding
    lowered = -(-lengths // stride) - max(lost, 0)
    return lowered.clamp_max(after).maximum((lengths > 0).long())


def at_score_rate(reference: Any, lengths: Tensor, before: int, after: int, declared: Any) -> Any:
    """Each frame of scores takes the label of the input frame at its centre."""
    labels = reference.labels if isinstance(reference, Segmentation) else reference
    if before == after or not isinstance(labels, Tensor) or labels.shape[1:2] != (before,):
        return reference
    stride, lengths = _stride(before, after, declared), lengths.to(labels.device)
    lead = max(before - stride * after, 0) // 2
    centres = lead + stride * torch.arange(after, device=labels.device) + stride // 2
    centres = torch.minimum(centres, (lengths[:, None] - 1).clamp_min(0))
    rows = torch.arange(len(labels), device=labels.device)[:, None]
    if not isinstance(reference, Segmentation):
        return labels[rows, centres]
    numbers = reference.starts.cumsum(1)[rows, centres]
    return Segmentation(labels[rows, centres], numbers.diff(prepend=numbers[:, :1] - 1) > 0)
