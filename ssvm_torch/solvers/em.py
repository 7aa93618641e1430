"""Maximum-likelihood Gaussian mixtures by EM, from frames that have been given labels."""

import math
from typing import Self

import torch
from torch import Tensor

from ssvm_torch.scorers import GaussianMixture

_TILE = 32  # frames of one label that are scored together
_BLOCK = 1 << 18  # statistics that stay in cache


class MixtureEstimator:
    """Fits a `GaussianMixture` to labelled frames by maximum likelihood, with EM.

    It starts from one standard normal component for each label. One iteration is `add` for every
    block of frames, then `update`. `split` adds components. Processes that share the frames add up
    their `sums` and `log_likelihood` before `update`.

    Args:
        mixture: The scorer, whose weights are overwritten now and by every `update` and `split`.
        smoothing: Each covariance is pulled towards that of all frames, as if by this many frames.
        least_frames: A component is split only if both halves would have this many frames.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import GaussianMixture
        >>> from ssvm_torch.solvers import MixtureEstimator
        >>> estimator = MixtureEstimator(GaussianMixture(1, 2))
        >>> estimator.add(torch.tensor([[0.0], [2.0], [7.0], [9.0]]), torch.tensor([0, 0, 1, 1]))
        >>> log_likelihood = estimator.update()
        >>> estimator.means.flatten().tolist()
        [1.0, 8.0]
    """

    def __init__(
        self, mixture: GaussianMixture, smoothing: float = 10.0, least_frames: float = 50.0
    ) -> None:
        self.mixture = mixture
        self.smoothing = smoothing
        self.least_frames = least_frames
        self.means = torch.zeros_like(mixture.shift[..., :-1], dtype=torch.float64)
        self.counts = torch.zeros_like(self.means[..., 0])
        self.counts[:, 0] = 1
        self.covariances = self._embed(torch.ones_like(self.means))
        # The sums of each component's GaussianStatistics, weighted by its posterior.
        self.sums = self.means.new_zeros((*self.counts.shape, mixture.statistics.output_size))
        self.log_likelihood = self.means.new_zeros(())
        self._prior = torch.zeros_like(self.sums)
        self._assign()

    @classmethod
    def adapting(
        cls, mixture: GaussianMixture, frames: float, known: int, smoothing: float = 10.0
    ) -> Self:
        """Makes an estimator for MAP adaptation, which starts from the mixture's own Gaussians.

        Args:
            mixture: The trained scorer, which is adapted in place.
            frames: The weight of each present Gaussian as a prior, in frames.
            known: How many labels, from the first, have trained Gaussians. The rest start anew.
            smoothing: Each covariance is pulled towards that of all frames, as if by this many.

        Returns:
            The estimator.
        """
        shares, means, covariances = (x[:known] for x in mixture.moments())
        self = cls(mixture, smoothing)
        self.counts[:known] = shares
        self.means[:known] = means
        self.covariances[:known] = covariances
        expected = mixture.statistics(means)
        size = means.shape[-1]
        if mixture.full:
            expected += torch.nn.functional.pad(covariances, (0, 1, 0, 1)).flatten(-2)
        else:
            expected[..., :size] += covariances
        self._prior[:known] = frames * expected * (shares > 0)[..., None]
        self._assign()
        return self

    @torch.no_grad()
    def add(self, frames: Tensor, labels: Tensor) -> None:
        """The E step: accumulates the statistics of a block of frames.

        Args:
            frames: [N, F], the features.
            labels: [N] integers. A negative one leaves its frame out.
        """
        rows, owners = _tiles(labels.to(self.sums.device), len(self.counts))
        width = int(self._bias.isfinite().any(0).nonzero().max()) + 1  # the components in use
        frames = frames.to(rows.device)
        step = max(1, _BLOCK // (_TILE * self.sums.shape[-1]))
        for tiles, own in zip(rows.split(step), owners.split(step), strict=True):
            # A tile is filled up with its first frame, which has no weight there.
            real = tiles >= 0
            x = frames.index_select(0, tiles.where(real, tiles[:, :1]).flatten())
            statistics = self.mixture.statistics(x.double()).unflatten(0, tiles.shape)
            weights, bias = (y[:, :width].index_select(0, own) for y in (self._weights, self._bias))
            scores = torch.baddbmm(bias[..., None], weights, statistics.mT)
            shares = scores.softmax(1)
            self.log_likelihood += ((scores.amax(1) - shares.amax(1).log()) * real).sum()
            self.sums[:, :width].index_add_(0, own, shares.mul_(real[:, None]) @ statistics)

    def update(self) -> float:
        """The M step: sets the mixture from the accumulated statistics, and clears them.

        Returns:
            The mean log-likelihood of the added frames before this update, in nats a frame.
        """
        size = self.means.shape[-1]
        added = self.sums[..., -1].sum().clamp_min(1e-10)
        self.sums += self._prior
        if self.mixture.full:
            moments = self.sums.unflatten(-1, (size + 1, size + 1))
            second = moments[..., :-1, :-1]
            first = moments[..., -1, :-1]
            counts = moments[..., -1, -1]
        else:
            second = self.sums[..., :size]
            first = self.sums[..., size:-1]
            counts = self.sums[..., -1]
        total = counts.sum().clamp_min(1e-10)
        overall_mean = first.sum((0, 1)) / total
        overall = second.sum((0, 1)) / total - self._square(overall_mean)
        means = torch.where(counts[..., None] > 0, first / counts[..., None], overall_mean)
        weight = counts.view(*counts.shape, *[1] * overall.dim())
        scatter = second - weight * self._square(means) + (self.smoothing + 1e-10) * overall
        floor = self._embed(torch.full_like(overall_mean, 1e-4))
        self.means = means
        self.covariances = scatter / (weight + self.smoothing + 1e-10) + floor
        # A component with too few frames is dropped. A label with none keeps the overall Gaussian.
        largest = torch.zeros_like(counts).scatter(1, counts.argmax(1, keepdim=True), 1).bool()
        self.counts = torch.where(largest | (counts >= 2), counts.clamp_min(1e-3), 0)
        likelihood = (self.log_likelihood / added).item()
        self.log_likelihood.zero_()
        self.sums.zero_()
        self._assign()
        return likelihood

    def split(self, components: int) -> None:
        """Splits each label's heaviest components in two, moving the means apart at random.

        Args:
            components: How many each label should have. It gets fewer if it has too few frames,
                or if the mixture has no room for more.
        """
        rows = torch.arange(len(self.counts), device=self.counts.device)
        for _ in range(components - 1):
            count, heaviest = self.counts.max(1)
            least, free = self.counts.min(1)
            room = (least == 0) & ((self.counts > 0).sum(1) < components)
            chosen = room & (count >= 2 * self.least_frames)
            old = (rows[chosen], heaviest[chosen])
            new = (rows[chosen], free[chosen])
            spread = self.covariances[old]
            root = (
                torch.linalg.cholesky(spread) if self.mixture.full else spread.sqrt().diag_embed()
            )
            step = 0.2 * (root @ torch.randn_like(self.means[old])[..., None])[..., 0]
            self.means[new] = self.means[old] + step
            self.covariances[new] = spread
            self.means[old] -= step
            self.counts[old] = self.counts[new] = count[chosen] / 2
        self._assign()

    def transform(self, matrix: Tensor) -> None:
        """Moves the Gaussians to follow frames that change from x to A x, between two iterations.

        The means and any full covariances move exactly. Diagonal variances stay as they are until
        the next `update`, since a `SemiTied` transform is chosen to fit the frames to them.

        Args:
            matrix: A, [F, F] and invertible, such as a `SemiTied` transform.
        """
        size = self.means.shape[-1]
        matrix = matrix.to(self.means)
        if matrix.shape != (size, size) or not matrix.slogdet()[1].isfinite():
            raise ValueError(f"matrix must be invertible, and have shape [{size}, {size}]")
        if self.sums.any() or self._prior.any():
            raise ValueError("transform cannot come between add and update, or in MAP adaptation")
        self.means = self.means @ matrix.T
        if self.mixture.full:
            self.covariances = matrix @ self.covariances @ matrix.T
        self._assign()

    def _square(self, x: Tensor) -> Tensor:
        return x[..., :, None] * x[..., None, :] if self.mixture.full else x.square()

    def _embed(self, variances: Tensor) -> Tensor:
        return variances.diag_embed() if self.mixture.full else variances

    @torch.no_grad()
    def _assign(self) -> None:
        mixture = self.mixture
        mixture.assign(self.counts / self.counts.sum(1, keepdim=True), self.means, self.covariances)
        self._weights = mixture.weights().double()
        self._bias = torch.where(mixture.active, mixture.level, -math.inf).double()


def _tiles(labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """Indices of frames in rows [K, _TILE] of one label each, padded with -1, and those labels."""
    kept = (labels >= 0).nonzero()[:, 0]
    ordered, order = labels[kept].long().sort(stable=True)
    sizes = ordered.bincount(minlength=classes)
    gaps = -sizes % _TILE
    owners = torch.repeat_interleave((sizes + gaps) // _TILE)
    places = torch.arange(len(kept), device=kept.device) + (gaps.cumsum(0) - gaps)[ordered]
    rows = kept.new_full((len(owners) * _TILE,), -1).index_copy_(0, places, kept[order])
    return rows.view(-1, _TILE), owners
