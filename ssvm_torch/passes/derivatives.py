"""Derivatives of a segment's log-likelihoods in the Gaussians' means (Zhang 2014, eq. 5.11).

The features are never stored. Their product with the weights is the change in a log-likelihood when
the means move by those weights, and so an expectation over the HMM's states.
"""

import torch
from torch import Tensor, nn

from ssvm_torch.ops.hmm_segments import HmmSegments
from ssvm_torch.scorers.moments import Gaussians


class Derivatives:
    """For one recording's frames x [T, F], and `emissions` [T, C + 1] under the `gaussians`."""

    def __init__(self, gaussians: Gaussians, x: Tensor, emissions: Tensor) -> None:
        self.gaussians = gaussians
        self.x = x
        self.emissions = emissions
        self.shares = gaussians.components(x).softmax(1)

    def score(self, segments: HmmSegments, weights: Tensor) -> Tensor:
        """[N], the derivatives of each segment's HMMs, times `weights` [C, M, F] and summed."""
        moves = (weights * self.gaussians.variances.rsqrt()).transpose(0, 1)
        offsets = (moves * self.gaussians.means.transpose(0, 1)).sum(-1)
        along = (self.x @ moves.flatten(0, 1).T).view_as(self.shares) - offsets
        changes = nn.functional.pad((self.shares * along).sum(1), (0, 1))
        return segments.expectations(self.emissions, changes.double()).sum(1).float()

    def score_by_class(self, segments: HmmSegments, classes: Tensor, weights: Tensor) -> Tensor:
        """The same, where each of the `classes` [N] has `weights` [C, M, F] of its own."""
        scores = torch.zeros(len(classes))
        for number in classes.unique().tolist():
            own = (classes == number).nonzero()[:, 0]
            part = segments._replace(spans=segments.spans[own], rows=segments.rows[own])
            scores = scores.index_add(0, own, self.score(part, weights[number]))
        return scores
