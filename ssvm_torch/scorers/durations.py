"""Duration scores [D, C] for semi-Markov models. Row d scores a segment of d + 1 frames."""

import torch
from torch import Tensor, nn


class LearnedDurations(nn.Module):
    """A free score for each duration of each label."""

    def __init__(self, num_labels: int, max_duration: int) -> None:
        super().__init__()
        self.table = nn.Parameter(torch.zeros(max_duration, num_labels))

    def forward(self) -> Tensor:
        return self.table

    @torch.no_grad()
    def fit(self, counts: Tensor) -> None:
        """Sets the table to the smoothed log frequencies of `counts` [D, C]."""
        self.table.copy_(((counts + 0.5) / (counts + 0.5).sum(0)).log())


class GaussianDurations(nn.Module):
    """The log of a normal density over each label's duration, up to a learned constant.

    With `logarithmic`, the density is over the log of the duration, which suits speech better.
    """

    sizes: Tensor

    def __init__(self, num_labels: int, max_duration: int, logarithmic: bool = False) -> None:
        super().__init__()
        frames = torch.arange(1.0, max_duration + 1)[:, None]
        self.register_buffer("sizes", frames.log() if logarithmic else frames, persistent=False)
        self.mean = nn.Parameter(torch.empty(num_labels))
        self.log_deviation = nn.Parameter(torch.empty(num_labels))
        self.bias = nn.Parameter(torch.zeros(num_labels))
        self.fit(torch.zeros(max_duration, num_labels))

    def forward(self) -> Tensor:
        standard = (self.sizes - self.mean) * (-self.log_deviation).exp()
        return self.bias - 0.5 * standard.square()

    @torch.no_grad()
    def fit(self, counts: Tensor) -> None:
        """Matches the moments of `counts` [D, C], and normalises each column."""
        shares = (counts + 1 / len(counts)) / (counts.sum(0) + 1)
        self.mean.copy_((shares * self.sizes).sum(0))
        variance = (shares * (self.sizes - self.mean).square()).sum(0)
        self.log_deviation.copy_(0.5 * variance.clamp_min(1e-2).log())
        self.bias.sub_(self().logsumexp(0))
