"""Turns a search's confidences into the probabilities that words are right (Platt 1999)."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ssvm_torch.formats.intervals import Tier

_EDGE = 1e-4  # a confidence is taken to be at least so far from 0 and 1
_BINS = 10
_STEPS = 50


class Calibration(NamedTuple):
    """The log odds that a word is right are `slope` times those of its confidence, plus `bias`."""

    slope: float
    bias: float

    @classmethod
    def fit(cls, confidences: Sequence[float], right: Sequence[bool]) -> Self:
        """Logistic regression by Newton's method. Platt's softened targets keep it finite."""
        is_right = np.array(right, bool)
        hits, misses = is_right.sum(), (~is_right).sum()
        targets = np.where(is_right, (hits + 1) / (hits + 2), 1 / (misses + 2))
        x = np.array([[_log_odds(c), 1.0] for c in confidences])

        def loss(weights: np.ndarray) -> float:
            return (np.logaddexp(0, x @ weights) - targets * (x @ weights)).sum()

        weights = np.zeros(2)
        for _ in range(_STEPS):
            p = 0.5 + 0.5 * np.tanh(x @ weights / 2)
            step = np.linalg.solve(x.T * (p * (1 - p)) @ x + 1e-6 * np.eye(2), x.T @ (targets - p))
            weights = min((weights + step / 2**i for i in range(8)), key=loss)
        return cls(*weights.round(4).tolist())

    def __call__(self, words: Tier) -> Tier:
        def probability(confidence: float) -> float:
            return 0.5 + 0.5 * math.tanh((self.slope * _log_odds(confidence) + self.bias) / 2)

        return tuple(
            x if x.confidence is None else x._replace(confidence=probability(x.confidence))
            for x in words
        )


def calibration_error(confidences: Sequence[float], right: Sequence[bool]) -> float:
    """The mean gap between confidence and accuracy, over ten bins of equal width."""
    given = np.array(confidences)
    bins = (given * _BINS).astype(int).clip(max=_BINS - 1)
    return np.abs(np.bincount(bins, given - np.array(right))).sum().item() / len(given)


def _log_odds(confidence: float) -> float:
    held = min(max(confidence, _EDGE), 1 - _EDGE)
    return math.log(held / (1 - held))
