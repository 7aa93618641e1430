"""Runs a network over a long sequence, a window at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from ssvm_torch.features.strides import strided


def in_windows(
    network: Callable[[Tensor], Tensor], x: Tensor, size: int, margin: int, stride: int = 1
) -> Tensor:
    """`network` takes frames [T, F] to at least T / `stride` outputs.

    Each call gives those of `size` frames, and sees `margin` more on either side. The stride must
    divide both.
    """
    parts = []
    for first in range(0, len(x), size):
        end = min(first + size, len(x))
        lead = min(first, margin)
        outputs = network(x[first - lead : end + margin])
        parts.append(outputs[lead // stride : strided(lead + end - first, stride)])
    return torch.cat(parts)
