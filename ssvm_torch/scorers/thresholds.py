"""The duration and transition kernels of Keshet et al. (2006, section 4), as explicit features.

Each counts how often a threshold is reached. A kernel's `weight` in the sum of kernels is the
square of the factor on its features.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.scorers import initial


def _reached(values: Tensor, thresholds: Sequence[float], weight: float) -> Tensor:
    if not thresholds or not 0 < weight < math.inf:
        raise ValueError("thresholds must not be empty, and weight must be above 0")
    return math.sqrt(weight) * (values[..., None] >= values.new_tensor(list(thresholds)))


@keeps_arguments
class ThresholdDurations(nn.Module):
    """A duration model that is a step function, with a trained step at each threshold.

    A segment scores the sum of its label's weights for the thresholds that its duration reaches.
    This is the duration kernel of Keshet et al. (2006, section 4). The weights start at 0.

    Args:
        num_labels: C, the number of labels.
        max_duration: D, the longest segment, in frames.
        thresholds: Durations, in frames.
        weight: This kernel's weight in the sum of kernels. Its features are multiplied by the
            square root of it.
        device: Of the parameters. By default, torch's.
        dtype: Of the parameters. By default, torch's.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import ThresholdDurations
        >>> durations = ThresholdDurations(1, max_duration=4, thresholds=[2, 4], weight=1.0)
        >>> _ = torch.nn.init.ones_(durations.weights)
        >>> durations().flatten().tolist()  # for 1, 2, 3 and 4 frames
        [0.0, 1.0, 1.0, 2.0]
    """

    weights: nn.Parameter

    def __init__(
        self,
        num_labels: int,
        max_duration: int,
        thresholds: Sequence[int] = (5, 10, 15, 20, 25, 30, 35, 40),
        weight: float = 0.02,
        *,
        device: initial.Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        sizes = torch.arange(1.0, max_duration + 1, device="cpu")
        self._features = _reached(sizes, thresholds, weight)  # no buffer, so that it is never lost
        zeros = torch.zeros(len(thresholds), num_labels, device="cpu")
        initial.add_parameters(self, device, dtype, weights=zeros)

    @property
    def features(self) -> Tensor:
        """[D, thresholds], nonzero where a duration reaches a threshold."""
        if not self.weights.is_meta:
            self._features = self._features.to(self.weights.device)
        return self._features.to(self.weights)

    def reset_parameters(self) -> None:
        """Sets the weights to 0."""
        nn.init.zeros_(self.weights)

    def forward(self) -> Tensor:
        """Gives the duration scores.

        Returns:
            [D, C], where row d scores a segment of d + 1 frames.
        """
        return self.features @ self.weights


@keeps_arguments
class ThresholdTransitions(nn.Module):
    """Transition scores that are a trained step function of fixed bigram probabilities.

    A transition scores the sum of the weights for the thresholds that its probability reaches.
    All pairs of labels share the weights, which start at 0. This is the transition kernel of
    Keshet et al. (2006, section 4).

    Args:
        num_labels: C, the number of labels.
        thresholds: Probabilities, between 0 and 1.
        weight: This kernel's weight in the sum of kernels. Its features are multiplied by the
            square root of it.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import ThresholdTransitions
        >>> transitions = ThresholdTransitions(2, thresholds=[0.3, 0.8], weight=1.0)
        >>> transitions.fit(torch.tensor([[0.9, 0.1], [0.5, 0.5]]))
        >>> _ = torch.nn.init.ones_(transitions.weights)
        >>> transitions().tolist()
        [[2.0, 0.0], [1.0, 1.0]]
    """

    probabilities: Tensor

    def __init__(
        self,
        num_labels: int,
        thresholds: Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
        weight: float = 0.02,
    ) -> None:
        super().__init__()
        self.thresholds = tuple(thresholds)
        self.weight = weight
        self.register_buffer("probabilities", torch.full((num_labels, num_labels), 1 / num_labels))
        self.weights = nn.Parameter(torch.zeros(len(thresholds)))
        self.forward()  # refuses bad thresholds now, and not at the first batch

    def forward(self) -> Tensor:
        """Gives the transition scores.

        Returns:
            [C, C], where `[i, j]` scores label j after label i.
        """
        features = _reached(self.probabilities, self.thresholds, self.weight)
        return features.to(self.weights) @ self.weights

    def fit(self, probabilities: Tensor) -> None:
        """Sets the bigram probabilities, which are uniform until then.

        Args:
            probabilities: [C, C], where `[i, j]` is the probability of label j after label i.
        """
        self.probabilities.copy_(probabilities)
