"""Scorers of segments, over the frames of any encoder."""

from typing import NamedTuple

from torch import Tensor, nn

from ssvm_torch.features.segments import BoundaryFrames, SegmentPooling
from ssvm_torch.scorers.neural import Linear


class SegmentScores(NamedTuple):
    """The [B, T, C] tensors of `SemiMarkov.from_frames`."""

    emissions: Tensor
    onset: Tensor
    offset: Tensor


class SegmentScorer(nn.Module):
    """Linear in the sum of a segment's frames, in its first frame and in its last.

    These parts factor over frames, so no [B, T, D, C] tensor is needed.
    """

    context = 0

    def __init__(self, input_size: int, num_labels: int) -> None:
        super().__init__()
        self.linear = Linear(input_size, 3 * num_labels)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> SegmentScores:
        return SegmentScores(*self.linear(x).chunk(3, -1))


class DenseSegmentScorer(nn.Module):
    """Scores [B, T, D, C] from a segment's pooled and boundary frames, through a hidden layer.

    Frames are first projected to `hidden_size`, which sets the size of the [B, T, D, *] tensors.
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
        x = self.project(x)
        hidden = self.from_pooled(self.pooled(x, lengths))
        return self.output((hidden + self.from_boundaries(self.boundaries(x, lengths))).relu())
