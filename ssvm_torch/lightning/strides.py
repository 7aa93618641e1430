"""Lengths and references for a scorer that gives fewer frames than it takes."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.features.calling import probing
from ssvm_torch.features.strides import PROBED, Lowering, declared_stride, stride_of, strided
from ssvm_torch.spaces import Segmentation


def measured_stride(
    scorer: Any, score: Callable[[Tensor, Tensor], Tensor], inputs: Any, before: int, after: int
) -> int:
    """For a scorer that has turned a batch of `before` frames into `after`.

    A short batch cannot tell, so `score` is then tried on its first sequence, repeated.
    """
    if declared := declared_stride(scorer):
        return declared
    if not 0 < after <= before:
        raise ValueError(f"scorer turned {before} frames into {after}; it may only lower the rate")
    if before < PROBED and isinstance(inputs, Tensor) and isinstance(scorer, nn.Module):
        repeated = inputs[:1, torch.arange(PROBED, device=inputs.device) % before]
        with contextlib.suppress(Exception), probing(scorer):  # it may take no longer input
            found = score(repeated, torch.tensor([PROBED])).shape[1]
            if found > after:  # and not of a fixed width
                return stride_of(PROBED, found)
    return stride_of(before, after)


def lowering(lengths: Tensor, before: int, after: int, stride: int) -> Lowering:
    """A sequence loses a frame of scores for each whole stride by which it is shorter."""
    lost = strided(before, stride) - after  # at the edges, as by a convolution without padding
    lowered = (strided(lengths, stride) - max(lost, 0)).clamp_max(after)
    lead = max(before - stride * after, 0) // 2
    return Lowering(stride, lengths, lowered.maximum((lengths > 0).long()), after, lead)


def at_score_rate(reference: Any, rate: Lowering, before: int) -> Any:
    """Labels for each of `before` frames are carried over. Any other reference stays as it is."""
    labels = reference.labels if isinstance(reference, Segmentation) else reference
    if not isinstance(labels, Tensor) or labels.shape[1:2] != (before,):
        return reference
    rows = torch.arange(len(labels), device=labels.device)[:, None]
    if not isinstance(reference, Segmentation):
        changed = (labels != labels.roll(1, 1)).reshape(len(labels), before, -1).any(2)
        return labels[rows, rate.sources(changed)]
    sources = rate.sources(reference.starts)
    numbers = reference.starts.cumsum(1)[rows, sources]
    return Segmentation(labels[rows, sources], numbers.diff(prepend=numbers[:, :1] - 1) > 0)
