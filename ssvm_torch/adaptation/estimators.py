"""EM steps for a speaker's linear transform (Zhang 2014, 2.4.5.1).

A transform is W = [A, b], of shape [F, F + 1]. With diagonal covariances the likelihood splits into
a quadratic for each row w of it: w . k - w G w / 2. Below, G is `quadratic` and k is `linear`.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ssvm_torch.scorers.moments import AlignedGaussians, Gaussians, weighted_products
from ssvm_torch.solvers.transforms import fit_rows
from ssvm_torch.threads import each_matrix

_SWEEPS = 10  # over the rows of a constrained transform
_BLOCK = 2048  # frames whose statistics are taken at once

Aligned = Iterable[tuple[Tensor, Tensor]]  # frames [T, F] and their states [T], negative for none


class MeanEstimator:
    """For MLLR. It holds what all speakers share, and threads may share it."""

    def __init__(self, gaussians: Gaussians, prior_frames: float) -> None:
        self.gaussians, self.prior_frames = gaussians, prior_frames
        quadratic, linear, _ = _prior(gaussians, prior_frames)
        ridge = 1e-6 * prior_frames  # a model may have fewer Gaussians than features
        self._quadratic = quadratic + ridge * torch.eye(linear.shape[1])
        self._linear = linear + ridge * torch.eye(*linear.shape)

    def step(self, transform: Tensor, recordings: Aligned) -> Tensor:
        quadratic, linear = self._quadratic, self._linear
        adapted = self.gaussians._replace(means=affine(transform, self.gaussians.means))
        for x, states in _blocks(recordings):
            stats = adapted.statistics(x, states)
            _, means, variances = self.gaussians.take(stats.indices)
            g, k = _regression(means, stats.counts / variances, stats.sums / variances)
            quadratic = quadratic + g
            linear = linear + k
        return each_matrix(torch.linalg.solve, quadratic, linear).float()


class FeatureEstimator:
    """For constrained MLLR. It holds what all speakers share, and threads may share it."""

    def __init__(self, gaussians: Gaussians, prior_frames: float) -> None:
        self.gaussians, self.prior_frames = gaussians, prior_frames
        self._aligned = AlignedGaussians(gaussians)
        quadratic, self._linear, spread = _prior(gaussians, prior_frames)
        self._quadratic = quadratic + torch.nn.functional.pad(spread, (0, 1)).diag_embed()

    def step(self, transform: Tensor, recordings: Aligned) -> Tensor:
        quadratic, linear, count = self._quadratic, self._linear, self.prior_frames
        for x, states in _blocks(recordings):
            shares = self._aligned.posteriors(affine(transform, x), states)
            g, k = _regression(x, *self._aligned.expected(shares, states))
            quadratic = quadratic + g
            linear = linear + k
            count = count + len(x)
        return fit_rows(transform, quadratic, linear, count, _SWEEPS).float()


def affine(transform: Tensor, x: Tensor) -> Tensor:
    """A x + b, for x [..., F]."""
    return _extended(x) @ transform.T


def first_frames(recordings: Aligned, most: int | None) -> Iterator[tuple[Tensor, Tensor]]:
    """The first `most` frames that have a state. No more recordings are read than hold them."""
    for x, states in recordings:
        rows = (states >= 0).nonzero()[:most, 0]
        yield x.index_select(0, rows), states[rows]
        if most is not None and not (most := most - len(rows)):
            return


def _blocks(recordings: Aligned) -> Iterator[tuple[Tensor, Tensor]]:
    for frames, states in recordings:
        for rows in (states >= 0).nonzero()[:, 0].split(_BLOCK):
            if len(rows):
                yield frames.index_select(0, rows), states[rows]


def _prior(gaussians: Gaussians, frames: float) -> tuple[Tensor, Tensor, Tensor]:
    """G and k of the means, for frames that the model itself would draw, and the variances' G."""
    used = gaussians.used()
    shares = gaussians.log_weights.softmax(1).flatten()[used, None].double()
    _, means, variances = (x.double() for x in gaussians.take(used))
    weights = frames * shares / shares.sum() / variances
    return *_regression(means, weights, weights * means), weights.T @ variances


def _extended(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=1.0)


def _regression(inputs: Tensor, weights: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """G and k of a weighted least-squares fit. All three are [N, F], and the targets weighted."""
    z = _extended(inputs.double())
    return weighted_products(z, weights.double()), targets.double().T @ z
