"""What a device can do, and constants that stay on it so that a training step copies nothing."""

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


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies in bfloat16. Emulating that is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch_private.cpu_has_bfloat16()
