"""Feature maps with no trained weights."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn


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


class Deltas(nn.Module):
    """Appends `order` orders of differences, each a regression over `width` frames either side."""

    def __init__(self, input_size: int, order: int = 2, width: int = 2) -> None:
        super().__init__()
        if order < 0 or width < 1:
            raise ValueError("deltas need an order of at least 0 and a width of at least 1")
        self.order, self.offsets = order, [n for n in range(-width, width + 1) if n]
        self.output_size = input_size * (order + 1)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        orders, norm = [x], sum(n * n for n in self.offsets)
        for _ in range(self.order):
            terms = zip(self.offsets, frames_at(orders[-1], self.offsets, lengths), strict=True)
            orders.append(torch.stack([n / norm * shifted for n, shifted in terms]).sum(0))
        return torch.cat(orders, -1)


class Splice(nn.Module):
    """Joins each frame with the `context` frames on either side."""

    def __init__(self, input_size: int, context: int = 4) -> None:
        super().__init__()
        if context < 0:
            raise ValueError(f"context must not be negative, but is {context}")
        self.context, self.offsets = context, range(-context, context + 1)
        self.output_size = input_size * len(self.offsets)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return torch.cat(frames_at(x, self.offsets, lengths), -1)


class Normalize(nn.Module):
    """Gives each feature mean 0 and variance 1 over the frames that `fit` saw."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, input_size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(input_size))
        self.register_buffer("deviation", torch.ones(input_size))
        self.output_size = input_size

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return (x - self.mean) / self.deviation

    @torch.no_grad()
    def fit(self, utterances: Iterable[Tensor]) -> None:
        """`utterances` are [T, F] each."""
        count, sums = 0, self.mean.new_zeros((2, self.output_size), dtype=torch.float64)
        for x in utterances:
            x = x.to(sums)
            count, sums = count + len(x), sums + torch.stack([x.sum(0), x.square().sum(0)])
        mean, square = sums / max(count, 1)
        variance = square - mean.square()
        self.mean.copy_(mean)
        self.deviation.copy_(torch.where(variance > 1e-10, variance, 1).sqrt())


class PrincipalComponents(nn.Module):
    """Projects on the `size` directions of most variance, which is then 1 on average."""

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
        return (x - self.mean) @ self.directions

    @torch.no_grad()
    def fit(self, rows: Tensor) -> None:
        centred = rows.double() - self.mean.copy_(rows.mean(0))
        values, vectors = torch.linalg.eigh(centred.T @ centred / len(rows))
        spread = values[-self.output_size :].mean().clamp_min(1e-10).sqrt()
        self.directions.copy_(vectors[:, -self.output_size :].flip(1) / spread)


class Correlations(nn.Module):
    """A constant, a frame's features, and their products in pairs (Crammer and Lee 2012, 4).

    Their products with the features of `context` frames on either side follow. All are multiplied
    by `scale`. The smaller it is, the more of an online update goes to the transitions.
    """

    pairs: Tensor

    def __init__(self, input_size: int, context: int = 0, scale: float = 1.0) -> None:
        super().__init__()
        if context < 0 or not scale > 0:
            raise ValueError("context must not be negative, and scale must be above 0")
        self.scale = scale
        self.context, self.offsets = context, [n for n in range(-context, context + 1) if n]
        self.register_buffer("pairs", torch.triu_indices(*[input_size + 1] * 2), persistent=False)
        self.output_size = self.pairs.shape[1] + len(self.offsets) * input_size**2

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        z = nn.functional.pad(x, (0, 1), value=1.0).movedim(-1, 0).contiguous()
        parts = [((self.scale * z)[self.pairs[0]] * z[self.pairs[1]]).movedim(0, -1)]
        for other in frames_at(x, self.offsets, lengths):
            parts.append((self.scale * x[..., :, None] * other[..., None, :]).flatten(-2))
        return torch.cat(parts, -1)


class GaussianStatistics(nn.Module):
    """The features in which a Gaussian's log density is linear (Sha and Saul 2007, eq. 2 and 3).

    With z = [x, 1], a full covariance needs z z^T, flattened, and a diagonal one [x^2, x, 1].
    """

    context = 0

    def __init__(self, input_size: int, covariance: str = "full") -> None:
        super().__init__()
        if covariance not in ("full", "diagonal"):
            raise ValueError(f"covariance must be 'full' or 'diagonal', not {covariance!r}")
        self.full = covariance == "full"
        self.output_size = (input_size + 1) ** 2 if self.full else 2 * input_size + 1

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        z = nn.functional.pad(x, (0, 1), value=1.0)
        if self.full:
            return (z[..., :, None] * z[..., None, :]).flatten(-2)
        return torch.cat([x.square(), z], -1)
