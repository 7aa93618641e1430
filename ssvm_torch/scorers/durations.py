"""Duration scores [D, C] for semi-Markov models. Row d scores a segment of d + 1 frames."""

import torch
from torch import Tensor, nn


class LearnedDurations(nn.Module):
    """A duration model for a semi-Markov layer, with one weight for each duration of each label.

    The weights start at 0.

    Args:
        num_labels: C, the number of labels.
        max_duration: D, the longest segment, in frames.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import LearnedDurations
        >>> durations = LearnedDurations(num_labels=1, max_duration=3)
        >>> durations.fit(torch.tensor([[0.0], [9.0], [1.0]]))
        >>> int(durations().argmax()) + 1  # the likeliest duration
        2
    """

    def __init__(self, num_labels: int, max_duration: int) -> None:
        super().__init__()
        self.table = nn.Parameter(torch.zeros(max_duration, num_labels))

    def forward(self) -> Tensor:
        """Gives the duration scores.

        Returns:
            [D, C], where row d scores a segment of d + 1 frames.
        """
        return self.table

    @torch.no_grad()
    def fit(self, counts: Tensor) -> None:
        """Sets the scores to the smoothed log frequencies of the durations.

        Args:
            counts: [D, C], how many training segments of each label lasted d + 1 frames.
        """
        self.table.copy_(((counts + 0.5) / (counts + 0.5).sum(0)).log())


class GaussianDurations(nn.Module):
    """A duration model for a semi-Markov layer, with a normal density for each label.

    A score is the log density plus a constant. Each label's mean, deviation and constant are
    trained.

    Args:
        num_labels: C, the number of labels.
        max_duration: D, the longest segment, in frames.
        logarithmic: Makes the density one over the log of the duration, which suits speech better.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import GaussianDurations
        >>> durations = GaussianDurations(num_labels=1, max_duration=5)
        >>> durations.fit(torch.tensor([[0.0], [10.0], [20.0], [10.0], [0.0]]))
        >>> int(durations().argmax()) + 1  # the likeliest duration
        3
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
        """Gives the duration scores.

        Returns:
            [D, C], where row d scores a segment of d + 1 frames.
        """
        standard = (self.sizes - self.mean) * (-self.log_deviation).exp()
        return self.bias - 0.5 * standard.square()

    @torch.no_grad()
    def fit(self, counts: Tensor) -> None:
        """Matches the mean and variance of the counts, and makes each label's density sum to 1.

        Args:
            counts: [D, C], how many training segments of each label lasted d + 1 frames.
        """
        shares = (counts + 1 / len(counts)) / (counts.sum(0) + 1)
        self.mean.copy_((shares * self.sizes).sum(0))
        variance = (shares * (self.sizes - self.mean).square()).sum(0)
        self.log_deviation.copy_(0.5 * variance.clamp_min(1e-2).log())
        self.bias.sub_(self().logsumexp(0))
