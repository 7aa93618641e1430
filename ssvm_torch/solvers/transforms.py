"""Linear transforms of the features, from labelled frames: LDA, and one semi-tied transform.

Processes that share the frames add up each tensor of an estimator's `sums` before `solve`.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.scorers.moments import AlignedGaussians, Gaussians, weighted_products
from ssvm_torch.threads import each_matrix

_BLOCK = 4096  # frames held in float64 at once
_FLOOR = 1e-6  # the least variance within classes, as a share of the features' mean variance
_SWEEPS = 50  # over the rows of a semi-tied transform
_PRIOR_FRAMES = 10.0  # drawn from the model itself, so that a few frames have a solution too


class DiscriminantAnalysis:
    """Linear discriminant analysis (LDA): finds the projection that best separates the classes.

    Args:
        size: D, the number of features in a frame.
        classes: The number of labels.

    Attributes:
        sums: A list of tensors, the statistics so far. Those of several processes may be added up.

    Example:
        >>> import torch
        >>> from ssvm_torch.solvers import DiscriminantAnalysis
        >>> analysis = DiscriminantAnalysis(1, classes=2)
        >>> analysis.add(torch.tensor([[0.0], [4.0], [7.0], [11.0]]), torch.tensor([0, 0, 1, 1]))
        >>> analysis.solve(1)
        tensor([[0.5000]])
    """

    def __init__(self, size: int, classes: int) -> None:
        shapes = (classes,), (classes, size), (size, size)
        self.sums = [torch.zeros(shape, dtype=torch.float64) for shape in shapes]

    @torch.no_grad()
    def add(self, frames: Tensor, labels: Tensor) -> None:
        """Accumulates the statistics of a block of frames.

        Args:
            frames: [N, D], the features.
            labels: [N] integers. A negative one leaves its frame out.
        """
        counts, first, second = self.sums
        for x, own in _labelled_blocks(frames, labels, *first.shape):
            x = x.double()
            counts += own.bincount(minlength=len(counts))
            first.index_add_(0, own, x)
            second.addmm_(x.T, x)

    def solve(self, output_size: int) -> Tensor:
        """Finds the directions in which the classes' means differ most, for their spread.

        Directions in which the frames do not vary at all come last.

        Args:
            output_size: How many directions to keep, from 1 to D.

        Returns:
            [output_size, D] in float32, the best direction first. The projected frames have unit
            covariance within classes. The largest entry of each row is positive.
        """
        counts, first, second = self.sums
        if not 1 <= output_size <= len(second):
            raise ValueError(f"output_size must be from 1 to {len(second)}, not {output_size}")
        count = counts.sum().clamp_min(1)
        mean = first.sum(0) / count
        total = second / count - mean.outer(mean)
        within = (second - first.T @ (first / counts.clamp_min(1)[:, None])) / count
        spread = total.diagonal().mean()
        varies = spread > 1e-12 * mean.square().mean()  # by more than rounding
        values, vectors = torch.linalg.eigh(within)
        whitening = vectors / values.clamp_min(_FLOOR * spread if varies else 1.0).sqrt()
        # Whitened, the total covariance is that between classes, plus 1 wherever frames vary.
        directions = torch.linalg.eigh(whitening.T @ total @ whitening)[1]
        matrix = (whitening @ directions[:, -output_size:].flip(1)).T
        signs = matrix.gather(1, matrix.abs().argmax(1, keepdim=True)).sign()
        return (matrix * signs).float().contiguous()


class SemiTied:
    """Finds the transform of the features that suits diagonal Gaussians best (Gales 1999).

    This is one global semi-tied covariance transform, also called MLLT. `solve` is one EM step.
    Move the frames and the means by its matrix, fit the Gaussians again, and repeat a few times
    with a new `SemiTied`.

    Args:
        mixture: The scorer, with diagonal covariances. Its Gaussians are read now, and not changed.

    Attributes:
        sums: A list of tensors, the statistics so far. Those of several processes may be added up.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import GaussianMixture
        >>> from ssvm_torch.solvers import MixtureEstimator, SemiTied
        >>> frames = torch.randn(5000, 2) @ torch.tensor([[1.0, 0.6], [0.0, 0.8]])  # correlated
        >>> estimator = MixtureEstimator(GaussianMixture(2, 1, covariance="diagonal"))
        >>> semi_tied = SemiTied(estimator.mixture)
        >>> semi_tied.add(frames, torch.zeros(5000, dtype=torch.int64))
        >>> matrix = semi_tied.solve()
        >>> estimator.transform(matrix)
        >>> bool(torch.corrcoef(matrix @ frames.T)[0, 1].abs() < 0.05)
        True
    """

    def __init__(self, mixture: GaussianMixture) -> None:
        if mixture.full:
            raise ValueError("a semi-tied transform needs Gaussians with covariance=diagonal")
        with torch.no_grad():
            self._aligned = AlignedGaussians(Gaussians(*(x.cpu() for x in Gaussians.of(mixture))))
        labels, width, size = self._aligned.gaussians.means.shape
        shapes = (labels * width,), (labels * width, size), (size, size, size)
        self.sums = [torch.zeros(shape, dtype=torch.float64) for shape in shapes]

    @torch.no_grad()
    def add(self, frames: Tensor, labels: Tensor) -> None:
        """Accumulates the statistics of a block of frames.

        Args:
            frames: [N, F], the features, as the mixture takes them.
            labels: [N] integers. A negative one leaves its frame out.
        """
        counts, first, second = self.sums
        classes, width, size = self._aligned.gaussians.means.shape
        for x, own in _labelled_blocks(frames, labels, classes, size):
            shares = self._aligned.posteriors(x, own)
            shares = shares.where(shares > 1e-4, 0)
            x = x.double()
            rows, components = shares.nonzero().T
            indices = own[rows] * width + components
            weights = shares[rows, components].double()
            counts.index_add_(0, indices, weights)
            first.index_add_(0, indices, x.index_select(0, rows) * weights[:, None])
            second += weighted_products(x, self._aligned.expected(shares, own)[0].double())

    def solve(self) -> Tensor:
        """Finds the A that maximises the likelihood of A x, with log |det A| for each frame.

        Each mean moves to A mean, and the variances stay as they are.

        Returns:
            A, [F, F] in float32. With no frames it is the identity.
        """
        counts, first, second = self.sums
        seen = counts.nonzero()[:, 0]
        identity = torch.eye(len(second), dtype=torch.float64)
        if not len(seen):
            return identity.float()
        _, means, variances = (x.double() for x in self._aligned.gaussians.take(seen))
        centres = first[seen] / counts[seen, None]
        weights = counts[seen, None] / variances
        # The scatter about each component's own frames' centre, and then about its mean.
        scatter = second - weighted_products(centres, weights)
        scatter += weighted_products(centres - means, weights)
        count = counts.sum().item()
        scatter += (_PRIOR_FRAMES / count * weights.T @ variances).diag_embed()
        return fit_rows(identity, scatter, 0 * identity, count + _PRIOR_FRAMES, _SWEEPS).float()


def fit_rows(start: Tensor, quadratic: Tensor, linear: Tensor, count: float, sweeps: int) -> Tensor:
    """Raises count * log |det A| + the sum over rows w of w . k - w G w / 2, a row at a time.

    The rows [F, F] or [F, F + 1] begin at `start`, and A is their first F columns. `quadratic` has
    each row's G, and `linear` its k. det A is a row times its cofactors, which are in proportion
    to a column of A's inverse (Gales 1998). The steps are tiny, so they run in NumPy.
    """
    rows = start.double().numpy().copy()
    size = len(start)
    inverses = each_matrix(torch.linalg.inv, quadratic).numpy()
    free = (inverses @ linear.numpy()[..., None])[..., 0]  # the best rows without the determinant
    for _ in range(sweeps):
        inverse = torch.linalg.inv(torch.from_numpy(rows[:, :size])).numpy()
        for i in range(size):
            cofactors = inverse[:, i]
            direction = inverses[i, :, :size] @ cofactors
            a = cofactors @ direction[:size]
            b = cofactors @ free[i, :size]
            step = (np.sqrt(b * b + 4 * a * count) - b) / (2 * a)  # the root that keeps det's sign
            row = step * direction + free[i]
            change = (row - rows[i])[:size] @ inverse
            rows[i] = row
            inverse -= np.outer(cofactors, change / (1 + change[i]))  # Sherman and Morrison
    return torch.from_numpy(rows)


def _labelled_blocks(
    frames: Tensor, labels: Tensor, classes: int, size: int
) -> Iterator[tuple[Tensor, Tensor]]:
    if labels.dim() != 1 or frames.shape != (len(labels), size):
        shapes = f"{list(frames.shape)} and {list(labels.shape)}"
        raise ValueError(f"frames and labels must have shapes [N, {size}] and [N], not {shapes}")
    if (labels >= classes).any():
        raise ValueError(f"labels must be below {classes}, but one is {int(labels.max())}")
    frames = frames.cpu()
    labels = labels.cpu().long()
    for rows in (labels >= 0).nonzero()[:, 0].split(_BLOCK):
        if len(rows):
            yield frames.index_select(0, rows), labels[rows]
