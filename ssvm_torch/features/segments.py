"""Feature maps over segments (Zhang 2014, 5.1.2; Keshet et al. 2006, section 4).

Each maps frames [B, T, F] to [B, T, D, output_size], indexed as the scores of a `SemiMarkov` are:
[b, t, d] describes frames t to t + d. Cells that reach past a length hold finite filler.
"""

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.maps import frames_at, zero_padding


@keeps_arguments
class SegmentPooling(nn.Module):
    """Describes every possible segment by the mean, sum or maximum of its frames.

    Args:
        input_size: F, the number of features in a frame.
        max_duration: D, the longest segment, in frames.
        pooling: "mean", "sum" or "max".

    Example:
        >>> import torch
        >>> from ssvm_torch.features import SegmentPooling
        >>> pooled = SegmentPooling(1, max_duration=2)(torch.tensor([[[1.0], [3.0], [7.0]]]))
        >>> pooled[0, 1, 1]  # the mean of frames 1 and 2
        tensor([5.])
    """

    def __init__(self, input_size: int, max_duration: int, pooling: str = "mean") -> None:
        super().__init__()
        if pooling not in ("mean", "sum", "max"):
            raise ValueError(f"pooling must be 'mean', 'sum' or 'max', not {pooling!r}")
        self.max_duration = max_duration
        self.pooling = pooling
        self.output_size = input_size

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Pools every segment.

        Args:
            x: Frames [B, T, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            [B, T, D, F], where `[b, t, d]` describes frames t to t + d. Segments that run past the
            end of a sequence hold finite values with no meaning.
        """
        windows = _windows(zero_padding(x, lengths), self.max_duration)
        if self.pooling == "max":
            return windows.cummax(2).values
        sizes = torch.arange(1, self.max_duration + 1, device=x.device)[:, None]
        return windows.cumsum(2) / (sizes if self.pooling == "mean" else 1)


@keeps_arguments
class BoundaryFrames(nn.Module):
    """Describes every possible segment by the frames at its two edges.

    Args:
        input_size: F, the number of features in a frame.
        max_duration: D, the longest segment, in frames.
        context: Also takes this many frames before the segment, and as many after it.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import BoundaryFrames
        >>> edges = BoundaryFrames(1, max_duration=3)(torch.tensor([[[1.0], [3.0], [7.0]]]))
        >>> edges[0, 0, 2]  # the segment of frames 0 to 2
        tensor([1., 7.])
    """

    def __init__(self, input_size: int, max_duration: int, context: int = 0) -> None:
        super().__init__()
        self.max_duration = max_duration
        self.context = context
        self.output_size = 2 * (context + 1) * input_size

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Gathers the edges of every segment.

        Args:
            x: Frames [B, T, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            [B, T, D, 2 * (context + 1) * F], where `[b, t, d]` describes frames t to t + d.
            Segments that run past the end of a sequence hold finite values with no meaning.
        """
        first = torch.cat(frames_at(x, range(-self.context, 1), lengths), -1)
        last = torch.cat(frames_at(x, range(self.context + 1), lengths), -1)
        last = _windows(last, self.max_duration)
        return torch.cat([first[:, :, None].expand_as(last), last], -1)


def _windows(x: Tensor, size: int) -> Tensor:
    """A view [B, T, size, F] of frames t to t + size - 1, with zeros after the last."""
    return nn.functional.pad(x, (0, 0, 0, size)).unfold(1, size, 1)[:, :-1].mT
