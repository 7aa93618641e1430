"""Keeps a result within the range that its exact value has."""

import torch
from torch import Tensor

from ssvm_torch import torch_private


def clamp_rounding(x: Tensor, low: float | None = 0.0, high: float | None = None) -> Tensor:
    """`x.clamp(low, high)` with the derivatives of `x`, which only rounding has taken outside.

    `x` must not be infinite.
    """
    value = x.detach()
    return value.clamp(low, high) + (x - value)


def clamp_rounding_in_place(x: Tensor, low: float | None, high: float | None) -> Tensor:
    """The same, without copies where it can, for a large `x` that nothing else holds."""
    if torch.compiler.is_compiling() or torch_private.transforming() or torch_private.tracing():
        return clamp_rounding(x, low, high)
    x.detach().clamp_(low, high)
    return x
