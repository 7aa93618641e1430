"""Keeps a result within the range that its exact value has."""

from torch import Tensor

from ssvm_torch import torch_private


def clamp_rounding(x: Tensor, low: float | None = 0.0, high: float | None = None) -> Tensor:
    """`x.clamp(low, high)` with the derivatives of `x`, which only rounding has taken outside.

    `x` must not be infinite.
    """
    if not x.requires_grad and not torch_private.transforming():
        return x.clamp(low, high)
    value = x.detach()
    return value.clamp(low, high) + (x - value)
