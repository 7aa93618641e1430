"""Duration scores [D, C] for semi-Markov models. Row d scores a segment of d + 1 frames."""

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.scorers import initial
from ssvm_torch.spaces.checks import check_count


@keeps_arguments
class LearnedDurations(nn.Module):
    """A duration model for a semi-Markov layer, with one weight for each duration of each label.

    The weights start at 0.

    Args:
        num_labels: C, the number of labels.
        max_duration: D, the longest segment, in frames.
        device: Of the parameters. By default, torch's.
        dtype: Of the parameters. By default, torch's.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import LearnedDurations
        >>> durations = LearnedDurations(num_labels=1, max_duration=3)
        >>> durations.fit(torch.tensor([[0.0], [9.0], [1.0]]))
        >>> int(durations().argmax()) + 1  # the likeliest duration
        2
    """

    table: nn.Parameter

    def __init__(
        self,
        num_labels: int,
        max_duration: int,
        *,
        device: initial.Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        initial.add_parameters(self, device, dtype, table=_no_counts(num_labels, max_duration))

    def reset_parameters(self) -> None:
        """Sets the weights to 0."""
        nn.init.zeros_(self.table)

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


@keeps_arguments
class GaussianDurations(nn.Module):
    """A duration model for a semi-Markov layer, with a normal density for each label.

    A score is the log density plus a constant. Each label's mean, deviation and constant are
    trained.

    Args:
        num_labels: C, the number of labels.
        max_duration: D, the longest segment, in frames.
        logarithmic: Makes the density one over the log of the duration, which suits speech better.
        device: Of the parameters. By default, torch's.
        dtype: Of the parameters. By default, torch's.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import GaussianDurations
        >>> durations = GaussianDurations(num_labels=1, max_duration=5)
        >>> durations.fit(torch.tensor([[0.0], [10.0], [20.0], [10.0], [0.0]]))
        >>> int(durations().argmax()) + 1  # the likeliest duration
        3
    """

    mean: nn.Parameter
    log_deviation: nn.Parameter
    bias: nn.Parameter

    def __init__(
        self,
        num_labels: int,
        max_duration: int,
        logarithmic: bool = False,
        *,
        device: initial.Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.max_duration = max_duration
        self.logarithmic = logarithmic
        initial.add_parameters(self, device, dtype, **self._flat(num_labels))

    @property
    def sizes(self) -> Tensor:
        """[D, 1], the durations, or their logarithms."""
        return self._sizes(self.mean.device).to(self.mean.dtype)

    def reset_parameters(self) -> None:
        """Fits the densities to durations that are all equally frequent, as at first."""
        for name, values in self._flat(len(self.mean)).items():
            # transformers guards nn.init's functions, so that they spare what it has loaded.
            nn.init.constant_(getattr(self, name), values[0].item())

    def forward(self) -> Tensor:
        """Gives the duration scores.

        Returns:
            [D, C], where row d scores a segment of d + 1 frames.
        """
        return self.bias + _exponent(self.sizes, self.mean, self.log_deviation)

    @torch.no_grad()
    def fit(self, counts: Tensor) -> None:
        """Matches the mean and variance of the counts, and makes each label's density sum to 1.

        Args:
            counts: [D, C], how many training segments of each label lasted d + 1 frames.
        """
        for name, values in _fitted(self.sizes, counts).items():
            getattr(self, name).copy_(values)

    def _sizes(self, device: initial.Device) -> Tensor:
        frames = torch.arange(1, self.max_duration + 1, dtype=torch.float32, device=device)[:, None]
        return frames.log() if self.logarithmic else frames

    def _flat(self, num_labels: int) -> dict[str, Tensor]:
        counts = _no_counts(num_labels, self.max_duration)
        return _fitted(self._sizes("cpu"), counts)


def _no_counts(num_labels: int, max_duration: int) -> Tensor:
    shape = check_count("max_duration", max_duration), check_count("num_labels", num_labels)
    return torch.zeros(shape, dtype=torch.float32, device="cpu")


def _exponent(sizes: Tensor, mean: Tensor, log_deviation: Tensor) -> Tensor:
    return -0.5 * ((sizes - mean) * (-log_deviation).exp()).square()


def _fitted(sizes: Tensor, counts: Tensor) -> dict[str, Tensor]:
    """The mean, log deviation and bias [C] of smoothed counts [D, C]."""
    shares = (counts + 1 / len(counts)) / (counts.sum(0) + 1)
    mean = (shares * sizes).sum(0)
    log_deviation = 0.5 * (shares * (sizes - mean).square()).sum(0).clamp_min(1e-2).log()
    bias = -_exponent(sizes, mean, log_deviation).logsumexp(0)
    return {"mean": mean, "log_deviation": log_deviation, "bias": bias}
