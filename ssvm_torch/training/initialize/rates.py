"""Carries an alignment over to a model that has a lower frame rate."""

import torch
from torch import Tensor

from ssvm_torch.features.strides import strided


def at_stride(labels: Tensor, stride: int, least: int = 1) -> Tensor:
    """Labels [T] as [ceil(T / stride)], with each boundary moved to the nearest new frame.

    Where there is room, every run of equal labels keeps at least `least` frames.
    """
    if stride == 1:
        return labels
    count = strided(len(labels), stride)
    runs, sizes = labels.unique_consecutive(return_counts=True)
    firsts = (sizes.cumsum(0) - sizes + stride // 2) // stride
    if (spare := count - least * len(runs)) >= 0:
        earliest = least * torch.arange(len(runs))
        firsts = (firsts - earliest).cummax(0).values.clamp(0, spare) + earliest
    return runs.repeat_interleave(firsts.diff(append=torch.tensor([count])))


def too_short(units: str, stride: int) -> str:
    """Why an utterance is left out."""
    advice = (
        f" at the model's stride of {stride} (a lower model.states_per_label needs fewer frames)"
    )
    return f"it is too short for its {units}{advice if stride > 1 else ''}"
