"""Convolutions over time and dropout, in the forms that are quickest on a CPU."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from ssvm_torch.ops.dispatch import is_exporting_onnx

# Winograd's F(4, 3), as in Lavin and Gray (2016): four outputs of a filter of three from six
# products, where the plain sums take twelve.
_INPUTS = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
_FILTERS = (
    (1 / 4, 0, 0),
    (-1 / 6, -1 / 6, -1 / 6),
    (-1 / 6, 1 / 6, -1 / 6),
    (1 / 24, 1 / 12, 1 / 6),
    (1 / 24, -1 / 12, 1 / 6),
    (0, 0, 1),
)
_OUTPUTS = ((1, 1, 1, 1, 1, 0), (0, 1, -1, 2, -2, 0), (0, 1, 1, 4, 4, 0), (0, 1, -1, 8, -8, 1))


def convolve(layer: nn.Conv1d, x: Tensor) -> Tensor:
    """A Conv1d on [B, T, F]. As a channels-last image, the frames need no transposed copy."""
    image = x[:, None].permute(0, 3, 1, 2)
    weight = layer.weight[:, :, None]
    stride = (1, layer.stride[0])
    dilation = (1, layer.dilation[0])
    padding = (0, int(layer.padding[0]))
    return nn.functional.conv2d(image, weight, layer.bias, stride, padding, dilation)[:, :, 0].mT


def convolve_by_products(layer: nn.Conv1d, x: Tensor) -> Tensor:
    """`convolve` up to rounding, by matrix products where quicker. The stride must divide T."""
    if (
        not x.is_cpu
        or x.element_size() < 4
        or torch.is_autocast_enabled("cpu")
        or is_exporting_onnx()
    ):
        return convolve(layer, x)
    (width,) = layer.kernel_size
    (stride,) = layer.stride
    (dilation,) = layer.dilation
    if (width, stride) == (3, 1):
        return _winograd(layer, x)
    padding = int(layer.padding[0])
    padded = pad(x, (0, 0, padding, padding))
    taps = [padded[:, k * dilation :: stride][:, : x.shape[1] // stride] for k in range(width)]
    return linear(torch.cat(taps, 2), layer.weight.mT.flatten(1), layer.bias)


def _winograd(layer: nn.Conv1d, x: Tensor) -> Tensor:
    """A tile is four frames, `dilation` apart. Its inputs run two frames into the next tile."""
    batch, frames, size = x.shape
    (dilation,) = layer.dilation
    tiles = -(-frames // (4 * dilation))
    x = pad(x, (0, 0, dilation, (4 * tiles + 3) * dilation - frames))
    x = x.reshape(batch, tiles + 1, 4, dilation * size).permute(2, 0, 1, 3)
    inputs = x.new_tensor(_INPUTS) @ torch.cat([x[:, :, :-1], x[:2, :, 1:]]).flatten(1)
    filters = x.new_tensor(_FILTERS) @ layer.weight.reshape(-1, 3).T
    products = inputs.view(6, -1, size) @ filters.view(6, -1, size).mT
    y = (x.new_tensor(_OUTPUTS) @ products.flatten(1)).view(4, batch, tiles, -1)
    y = y.permute(1, 2, 0, 3).reshape(batch, -1, layer.out_channels)[:, :frames]
    return y if layer.bias is None else y + layer.bias


def drop(layer: nn.Dropout, x: Tensor) -> Tensor:
    """Dropout that spends 16 random bits on each value, since drawing them is most of its time."""
    if not (x.is_cpu and layer.training and 0.001 < layer.p < 0.999):
        return layer(x)
    words = torch.empty(-(-x.numel() // 4), dtype=torch.int64).random_(-(2**63), None)
    draws = words.view(torch.int16)[: x.numel()].view(x.shape)
    dropped = round(layer.p * 2**16)
    kept = draws.float().ge_(dropped - 2**15).mul_(2**16 / (2**16 - dropped))
    return x * kept.to(x.dtype)
