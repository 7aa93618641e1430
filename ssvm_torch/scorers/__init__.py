"""Modules that turn features into the score tensors of a search space.

A scorer is built from its `input_size` and `num_labels`, and is called with frames [B, T, F] and
optional `lengths` [B]. It gives frame scores [B, T, C], or segment scores. If it
has a `context`, the frames that it looks at on either side, long audio is scored in blocks.
"""

from ssvm_torch.scorers.durations import GaussianDurations, LearnedDurations
from ssvm_torch.scorers.gaussian import GaussianMixture
from ssvm_torch.scorers.kernel import KernelExpansion
from ssvm_torch.scorers.mixing import LayerMix
from ssvm_torch.scorers.neural import Linear, Tdnn
from ssvm_torch.scorers.segmental import DenseSegmentScorer, SegmentScorer, SegmentScores
from ssvm_torch.scorers.thresholds import ThresholdDurations, ThresholdTransitions

__all__ = [
    "DenseSegmentScorer",
    "GaussianDurations",
    "GaussianMixture",
    "KernelExpansion",
    "LayerMix",
    "LearnedDurations",
    "Linear",
    "SegmentScorer",
    "SegmentScores",
    "Tdnn",
    "ThresholdDurations",
    "ThresholdTransitions",
]
