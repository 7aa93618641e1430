"""Keeps constants on a GPU, so that a training step copies nothing to it."""

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ssvm_torch import torch_private

_copies = WeakTensorKeyDictionary()  # of each constant: its version then, and its copy


def resident(x: Tensor, device: torch.device) -> Tensor:
    """`x.to(device)`, which is copied again only if `x` has changed. Do not write to the result."""
    if x.device == device or x.requires_grad or torch.compiler.is_compiling() or x.is_inference():
        return x.to(device)
    version, copy = _copies.get(x, (None, x))
    if version != torch_private.version(x) or copy.device != device:
        with torch.inference_mode(False):  # validation may come first, and training use the copy
            _copies[x] = version, copy = torch_private.version(x), x.to(device)
    return copy
