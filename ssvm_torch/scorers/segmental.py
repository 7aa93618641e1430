"""Scorers of segments, over the frames of any encoder."""

from typing import NamedTuple

from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.segments import BoundaryFrames, SegmentPooling
from ssvm_torch.scorers.neural import Linear


class SegmentScores(NamedTuple):
    """Segment scores in factored form, as `SemiMarkov.from_frames` takes them.

    Attributes:
        emissions: [B, T, C], added for every frame that a segment of the label covers.
        onset: [B, T, C], added at the segment's first frame.
        offset: [B, T, C], added at the segment's last frame.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import SegmentScores
        >>> scores = SegmentScores(torch.ones(1, 9, 3), torch.zeros(1, 9, 3), torch.zeros(1, 9, 3))
        >>> emissions, onset, offset = scores
        >>> float(emissions[0, 2:6, 1].sum() + onset[0, 2, 1] + offset[0, 5, 1])  # frames 2 to 5
        4.0
    """

    emissions: Tensor
    onset: Tensor
    offset: Tensor


@keeps_arguments
class SegmentScorer(nn.Module):
    """Scores a segment linearly in the sum of its frames, in its first frame and in its last.

    These parts factor over frames, so no [B, T, D, C] tensor is needed. The weights start at 0.

    Args:
        input_size: F, the number of features in a frame.
        num_labels: C, the number of labels.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import SegmentScorer
        >>> import ssvm_torch as ssvm
        >>> emissions, onset, offset = SegmentScorer(13, num_labels=5)(torch.randn(2, 30, 13))
        >>> layer = ssvm.SemiMarkovLayer(5, max_duration=8)
        >>> layer.space(emissions, onset=onset, offset=offset).viterbi().labels.shape
        torch.Size([2, 30])
    """

    context = 0

    def __init__(self, input_size: int, num_labels: int) -> None:
        super().__init__()
        self.linear = Linear(input_size, 3 * num_labels)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> SegmentScores:
        """Scores each frame for lying in a segment, for beginning one and for ending one.

        Args:
            x: Frames [B, T, F].
            lengths: Not used, because each frame is treated alone.

        Returns:
            The `emissions`, `onset` and `offset` scores, each [B, T, C].
        """
        return SegmentScores(*self.linear(x).chunk(3, -1))


@keeps_arguments
class DenseSegmentScorer(nn.Module):
    """Scores every possible segment with a small network over its pooled and boundary frames.

    Unlike `SegmentScorer`, it can be nonlinear in the whole segment, at D times the memory.

    Args:
        input_size: F, the number of features in a frame.
        num_labels: C, the number of labels.
        max_duration: D, the longest segment, in frames.
        hidden_size: The size of the hidden layer. Frames are first projected to it, so it sets
            the size of the [B, T, D, hidden_size] tensors in between.
        pooling: How a segment's frames are combined: "mean", "sum" or "max".

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import DenseSegmentScorer
        >>> DenseSegmentScorer(13, num_labels=5, max_duration=8)(torch.randn(2, 30, 13)).shape
        torch.Size([2, 30, 8, 5])
    """

    def __init__(
        self,
        input_size: int,
        num_labels: int,
        max_duration: int,
        hidden_size: int = 32,
        pooling: str = "mean",
    ) -> None:
        super().__init__()
        self.context = max_duration
        self.project = nn.Linear(input_size, hidden_size)
        self.pooled = SegmentPooling(hidden_size, max_duration, pooling)
        self.boundaries = BoundaryFrames(hidden_size, max_duration)
        self.from_pooled = nn.Linear(self.pooled.output_size, hidden_size)
        self.from_boundaries = nn.Linear(self.boundaries.output_size, hidden_size, bias=False)
        self.output = Linear(hidden_size, num_labels)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Scores every label on every segment.

        Args:
            x: Frames [B, T, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            [B, T, D, C], where `[b, t, d]` scores the segment of frames t to t + d.
        """
        x = self.project(x)
        hidden = self.from_pooled(self.pooled(x, lengths))
        return self.output((hidden + self.from_boundaries(self.boundaries(x, lengths))).relu())
