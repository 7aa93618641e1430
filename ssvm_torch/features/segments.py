"""Feature maps over segments (Zhang 2014, 5.1.2; Keshet et al. 2006, section 4).

Each maps frames [B, T, F] to [B, T, D, output_size], indexed as the scores of a `SemiMarkov` are:
[b, t, d] describes frames t to t + d. Cells that reach past a length hold finite filler.
"""

import torch
from torch import Tensor, nn

from ssvm_torch.features.maps import frames_at, zero_padding


class SegmentPooling(nn.Module):
    """The "mean", "sum" or "max" of a segment's frames."""

    def __init__(self, input_size: int, max_duration: int, pooling: str = "mean") -> None:
        super().__init__()
        if pooling not in ("mean", "sum", "max"):
            raise ValueError(f"pooling must be 'mean', 'sum' or 'max', not {pooling!r}")
        self.max_duration, self.pooling, self.output_size = max_duration, pooling, input_size

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        windows = _windows(zero_padding(x, lengths), self.max_duration)
        if self.pooling == "max":
            return windows.cummax(2).values
        sizes = torch.arange(1, self.max_duration + 1, device=x.device)[:, None]
        return windows.cumsum(2) / (sizes if self.pooling == "mean" else 1)


class BoundaryFrames(nn.Module):
    """A segment's first and last frames, each with the `context` frames that lie outside it."""

    def __init__(self, input_size: int, max_duration: int, context: int = 0) -> None:
        super().__init__()
        self.max_duration, self.context = max_duration, context
        self.output_size = 2 * (context + 1) * input_size

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        first = torch.cat(frames_at(x, range(-self.context, 1), lengths), -1)
        last = torch.cat(frames_at(x, range(self.context + 1), lengths), -1)
        last = _windows(last, self.max_duration)
        return torch.cat([first[:, :, None].expand_as(last), last], -1)


def _windows(x: Tensor, size: int) -> Tensor:
    """A view [B, T, size, F] of frames t to t + size - 1, with zeros after the last."""
    return nn.functional.pad(x, (0, 0, 0, size)).unfold(1, size, 1)[:, :-1].mT
