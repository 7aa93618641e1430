"""The duration and transition kernels of Keshet et al. (2006, section 4), as explicit features.

Each counts how often a threshold is reached. A kernel's `weight` in the sum of kernels is the
square of the factor on its features.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn


def _reached(values: Tensor, thresholds: Sequence[float], weight: float) -> Tensor:
    if not thresholds or not 0 < weight < math.inf:
        raise ValueError("thresholds must not be empty, and weight must be above 0")
    return math.sqrt(weight) * (values[..., None] >= values.new_tensor(list(thresholds)))


class ThresholdDurations(nn.Module):
    """Duration scores [D, C], with a weight for each label and each threshold in frames."""

    features: Tensor

    def __init__(
        self,
        num_labels: int,
        max_duration: int,
        thresholds: Sequence[int] = (5, 10, 15, 20, 25, 30, 35, 40),
        weight: float = 0.02,
    ) -> None:
        super().__init__()
        features = _reached(torch.arange(1.0, max_duration + 1), thresholds, weight)
        self.register_buffer("features", features, persistent=False)
        self.weights = nn.Parameter(torch.zeros(len(thresholds), num_labels))

    def forward(self) -> Tensor:
        return self.features @ self.weights


class ThresholdTransitions(nn.Module):
    """Transition scores [C, C], with one weight for each threshold on their probabilities."""

    probabilities: Tensor

    def __init__(
        self,
        num_labels: int,
        thresholds: Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
        weight: float = 0.02,
    ) -> None:
        super().__init__()
        self.thresholds, self.weight = tuple(thresholds), weight
        self.register_buffer("probabilities", torch.full((num_labels, num_labels), 1 / num_labels))
        self.weights = nn.Parameter(torch.zeros(len(thresholds)))
        self()

    def forward(self) -> Tensor:
        features = _reached(self.probabilities, self.thresholds, self.weight)
        return features.to(self.weights) @ self.weights

    def fit(self, probabilities: Tensor) -> None:
        self.probabilities.copy_(probabilities)
