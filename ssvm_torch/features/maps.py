"""Feature maps with no trained weights."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments


def frames_at(x: Tensor, offsets: Sequence[int], lengths: Tensor | None = None) -> list[Tensor]:
    """For each offset, x[:, t + offset], with a sequence's first and last frames repeated."""
    frames = torch.arange(x.shape[1], device=x.device)
    last = frames[-1:] if lengths is None else (lengths.to(x.device)[:, None] - 1).clamp_min(0)
    rows = torch.arange(len(x), device=x.device)[:, None]
    return [x[rows, torch.minimum((frames + offset).clamp_min(0), last)] for offset in offsets]


def zero_padding(x: Tensor, lengths: Tensor | None) -> Tensor:
    if lengths is None:
        return x
    inside = torch.arange(x.shape[1], device=x.device) < lengths.to(x.device)[:, None]
    return torch.where(inside[..., None], x, 0)


def full_precision(x: Tensor) -> AbstractContextManager:
    """Turns autocast off on the device of x."""
    possible = torch.amp.is_autocast_available(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if possible else nullcontext()


@keeps_arguments
class Deltas(nn.Module):
    """Appends each feature's time derivatives: the deltas and delta-deltas of a speech front end.

    A derivative is the slope of a regression line through the neighbouring frames. At the ends of
    a sequence, its first and last frames are repeated.

    Args:
        input_size: F, the number of features in a frame.
        order: How many derivatives to append. 1 gives deltas, and 2 also delta-deltas.
        width: The frames on either side that each regression covers.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import Deltas
        >>> ramp = torch.arange(5.0).view(1, 5, 1)
        >>> Deltas(1, order=1, width=1)(ramp)[0, 2]  # the value, then its slope
        tensor([2., 1.])
    """

    def __init__(self, input_size: int, order: int = 2, width: int = 2) -> None:
        super().__init__()
        if order < 0 or width < 1:
            raise ValueError("deltas need an order of at least 0 and a width of at least 1")
        self.order = order
        self.offsets = [n for n in range(-width, width + 1) if n]
        self.input_size = input_size
        self.output_size = input_size * (order + 1)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Appends the derivatives.

        Args:
            x: Frames [B, T, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            [B, T, F * (order + 1)]: the features, then each derivative in turn.
        """
        orders = [x]
        norm = sum(n * n for n in self.offsets)
        for _ in range(self.order):
            terms = zip(self.offsets, frames_at(orders[-1], self.offsets, lengths), strict=True)
            orders.append(torch.stack([n / norm * shifted for n, shifted in terms]).sum(0))
        return torch.cat(orders, -1)


@keeps_arguments
class Splice(nn.Module):
    """Joins each frame with its neighbours, so that a frame-by-frame scorer sees some context.

    At the ends of a sequence, its first and last frames are repeated.

    Args:
        input_size: F, the number of features in a frame.
        context: The number of frames to take on either side.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import Splice
        >>> Splice(1, context=1)(torch.tensor([[[1], [2], [3]]])).tolist()
        [[[1, 1, 2], [1, 2, 3], [2, 3, 3]]]
    """

    def __init__(self, input_size: int, context: int = 4) -> None:
        super().__init__()
        if context < 0:
            raise ValueError(f"context must not be negative, but is {context}")
        self.context = context
        self.offsets = range(-context, context + 1)
        self.output_size = input_size * len(self.offsets)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Joins the frames.

        Args:
            x: Frames [B, T, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            [B, T, F * (2 * context + 1)], with the earliest frame first.
        """
        return torch.cat(frames_at(x, self.offsets, lengths), -1)


@keeps_arguments
class Normalize(nn.Module):
    """Standardises each feature to mean 0 and variance 1, by statistics of the training data.

    It changes nothing until `fit` is called. The statistics are saved in the state dict.

    Args:
        input_size: F, the number of features in a frame.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import Normalize
        >>> normalize = Normalize(1)
        >>> normalize.fit([torch.tensor([[1.0], [5.0]])])
        >>> normalize(torch.tensor([[[1.0], [3.0], [7.0]]])).flatten()
        tensor([-1.,  0.,  2.])
    """

    mean: Tensor
    deviation: Tensor

    def __init__(self, input_size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(input_size))
        self.register_buffer("deviation", torch.ones(input_size))
        self.output_size = input_size

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Subtracts the mean and divides by the standard deviation.

        Args:
            x: Frames [B, T, F].
            lengths: Not used, because each frame is treated alone.

        Returns:
            [B, T, F].
        """
        return (x - self.mean) / self.deviation

    @torch.no_grad()
    def fit(self, utterances: Iterable[Tensor]) -> None:
        """Measures each feature's mean and deviation. A constant feature gets a deviation of 1.

        Args:
            utterances: The training frames, as one [T, F] tensor for each utterance.
        """
        standardize_by(self, moment_sums(utterances, self.mean))


def moment_sums(utterances: Iterable[Tensor], like: Tensor) -> Tensor:
    """[3, F], for frames `like` this one: their count, their sum, and that of their squares."""
    sums = like.new_zeros((3, len(like)), dtype=torch.float64)
    for x in utterances:
        x = x.to(sums)
        sums[0] += len(x)
        sums[1:] += torch.stack([x.sum(0), x.square().sum(0)])
    return sums


def standardize_by(normalize: Normalize, sums: Tensor) -> None:
    mean, square = sums[1:] / sums[0].clamp_min(1)
    variance = square - mean.square()
    normalize.mean.copy_(mean)
    normalize.deviation.copy_(torch.where(variance > 1e-10, variance, 1).sqrt())


@keeps_arguments
class PrincipalComponents(nn.Module):
    """Reduces frames to their principal components (PCA).

    The components share one scale, which makes their mean variance 1. Until `fit` is called, the
    map keeps the first `size` features.

    Args:
        input_size: F, the number of features in a frame.
        size: The number of components to keep, from 1 to F.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import PrincipalComponents
        >>> pca = PrincipalComponents(2, size=1)
        >>> pca.fit(torch.tensor([[-3.0, -3.0], [3.0, 3.0]]))
        >>> round(abs(pca(torch.tensor([[[6.0, 6.0]]])).item()), 3)  # deviations from the mean
        2.0
    """

    context = 0
    mean: Tensor
    directions: Tensor

    def __init__(self, input_size: int, size: int = 40) -> None:
        super().__init__()
        if not 1 <= size <= input_size:
            raise ValueError(f"size must be from 1 to {input_size}, not {size}")
        self.output_size = size
        self.register_buffer("mean", torch.zeros(input_size))
        self.register_buffer("directions", torch.eye(input_size, size))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Centres and projects the frames.

        Args:
            x: Frames [B, T, F].
            lengths: Not used, because each frame is treated alone.

        Returns:
            [B, T, size], with the component of most variance first.
        """
        return (x - self.mean) @ self.directions

    @torch.no_grad()
    def fit(self, rows: Tensor) -> None:
        """Finds the mean and the directions of most variance.

        Args:
            rows: Training frames [N, F].
        """
        centred = rows.double() - self.mean.copy_(rows.mean(0))
        values, vectors = torch.linalg.eigh(centred.T @ centred / len(rows))
        spread = values[-self.output_size :].mean().clamp_min(1e-10).sqrt()
        self.directions.copy_(vectors[:, -self.output_size :].flip(1) / spread)


@keeps_arguments
class Correlations(nn.Module):
    """Second-order features: a frame's features, their products in pairs, and a constant.

    A linear scorer on these is quadratic in the frame (Crammer and Lee 2012, section 4).

    Args:
        input_size: F, the number of features in a frame.
        context: Also appends the F * F products with each of this many frames on either side.
        scale: Multiplies every output. The smaller it is, the more of an online update goes to
            the transitions.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import Correlations
        >>> Correlations(2)(torch.tensor([[[2.0, 3.0]]]))  # aa, ab, a, bb, b, 1
        tensor([[[4., 6., 2., 9., 3., 1.]]])
    """

    pairs: Tensor

    def __init__(self, input_size: int, context: int = 0, scale: float = 1.0) -> None:
        super().__init__()
        if context < 0 or not scale > 0:
            raise ValueError("context must not be negative, and scale must be above 0")
        self.scale = scale
        self.context = context
        self.offsets = [n for n in range(-context, context + 1) if n]
        pairs = torch.triu_indices(input_size + 1, input_size + 1)
        self.register_buffer("pairs", pairs, persistent=False)
        self.output_size = self.pairs.shape[1] + len(self.offsets) * input_size**2

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Forms the products.

        Args:
            x: Frames [B, T, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            [B, T, (F + 1) * (F + 2) / 2 + 2 * context * F * F].
        """
        z = nn.functional.pad(x, (0, 1), value=1.0).movedim(-1, 0).contiguous()
        parts = [((self.scale * z)[self.pairs[0]] * z[self.pairs[1]]).movedim(0, -1)]
        for other in frames_at(x, self.offsets, lengths):
            parts.append((self.scale * x[..., :, None] * other[..., None, :]).flatten(-2))
        return torch.cat(parts, -1)


@keeps_arguments
class GaussianStatistics(nn.Module):
    """The sufficient statistics of a Gaussian: the features in which its log density is linear.

    With `z = [x, 1]`, a full covariance needs the outer product of z with itself, flattened, and a
    diagonal one needs `[x^2, x, 1]` (Sha and Saul 2007, eq. 2 and 3).

    Args:
        input_size: F, the number of features in a frame.
        covariance: "full" or "diagonal".

    Example:
        >>> import torch
        >>> from ssvm_torch.features import GaussianStatistics
        >>> GaussianStatistics(2, "diagonal")(torch.tensor([[[2.0, 3.0]]]))
        tensor([[[4., 9., 2., 3., 1.]]])
    """

    context = 0

    def __init__(self, input_size: int, covariance: str = "full") -> None:
        super().__init__()
        if covariance not in ("full", "diagonal"):
            raise ValueError(f"covariance must be 'full' or 'diagonal', not {covariance!r}")
        self.full = covariance == "full"
        self.output_size = (input_size + 1) ** 2 if self.full else 2 * input_size + 1

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Computes each frame's statistics.

        Args:
            x: Frames [B, T, F].
            lengths: Not used, because each frame is treated alone.

        Returns:
            [B, T, (F + 1) ** 2] for a full covariance, and [B, T, 2 * F + 1] for a diagonal one.
        """
        z = nn.functional.pad(x, (0, 1), value=1.0)
        if self.full:
            return (z[..., :, None] * z[..., None, :]).flatten(-2)
        return torch.cat([x.square(), z], -1)
