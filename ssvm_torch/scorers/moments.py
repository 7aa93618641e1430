"""Diagonal Gaussian mixtures by their moments, and the statistics of aligned frames."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ssvm_torch.ops.mixtures import Mixtures
from ssvm_torch.scorers import GaussianMixture

_NEGLIGIBLE = -60.0  # a log share; exp is slow where it underflows
# `weighted_products` takes so many frames and rows at once, which stay in the processor's cache.
_PRODUCT_FRAMES = 512
_PRODUCT_ROWS = 5


class Statistics(NamedTuple):
    """For the G components that have frames: their flat `indices` [G], and sums of 1, x and x^2."""

    indices: Tensor
    counts: Tensor  # [G, 1]
    sums: Tensor  # [G, F]
    squares: Tensor

    def scatter(self, means: Tensor) -> Tensor:
        """[G, F], the summed squares of the frames' distances from `means`."""
        return (self.squares - means * (2 * self.sums - self.counts * means)).clamp_min(0)

    def log_likelihood(self, gaussians: "Gaussians") -> float:
        """Of the frames under these G Gaussians, up to a constant."""
        _, means, variances = gaussians
        return -0.5 * (self.counts * variances.log() + self.scatter(means) / variances).sum().item()


class Gaussians(NamedTuple):
    log_weights: Tensor  # [C, M], -inf where unused
    means: Tensor  # [C, M, F]
    variances: Tensor

    @classmethod
    def of(cls, mixture: GaussianMixture) -> Self:
        """They score as the mixture does, and are differentiable in its weights."""
        variances = 1 / (mixture.scale.square() + 1e-12)
        peaks = mixture.level - mixture.shift[..., -1].square() / 2
        log_weights = peaks + (2 * math.pi * variances).log().sum(-1) / 2
        means = -variances * mixture.scale * mixture.shift[..., :-1]
        return cls(torch.where(mixture.active, log_weights, -math.inf), means, variances)

    def native(self) -> Mixtures:
        """In the form that the kernels score."""
        scale = self.variances.rsqrt()
        bias = self.log_weights - (2 * math.pi * self.variances).log().sum(-1) / 2
        return Mixtures(scale, torch.nn.functional.pad(-scale * self.means, (0, 1)), bias)

    def take(self, indices: Tensor) -> "Gaussians":
        return Gaussians(*(x.flatten(0, 1)[indices] for x in self))

    def put(self, indices: Tensor, others: "Gaussians") -> "Gaussians":
        """A copy, with `others` at those flat indices."""
        pairs = zip(self, others, strict=True)
        return Gaussians(*(x.flatten(0, 1).index_copy(0, indices, y).view_as(x) for x, y in pairs))

    def used(self) -> Tensor:
        """The flat indices of the components in use. Mixtures of few frames leave many empty."""
        return (self.log_weights > -math.inf).flatten().nonzero()[:, 0]

    def components(self, x: Tensor) -> Tensor:
        """[T, M, C], the weighted log densities of frames [T, F]."""
        weights, bias = self._quadratic()
        weights = weights.transpose(0, 1).flatten(0, 1)
        scores = torch.addmm(bias.T.flatten(), torch.cat([x * x, x], 1), weights.T)
        return scores.unflatten(1, bias.T.shape)

    def scores(self, x: Tensor) -> Tensor:
        """[T, C], the log-sum-exp of `components`, from those in use."""
        plain = all(y.is_cpu and y.dtype == torch.float32 for y in (x, self.means))
        if plain and not torch.is_grad_enabled():
            return self.native().scores(x)
        indices = self.used()
        size, width = self.log_weights.shape
        weights, bias = self.take(indices)._quadratic()
        owners = indices // width
        blocks = []
        for block in x.split(1024):
            parts = torch.addmm(bias[:, None], weights, torch.cat([block * block, block], 1).T)
            zeros = parts.new_zeros(size, len(block))
            rows = owners[:, None].expand_as(parts)
            peaks = zeros.scatter_reduce(0, rows, parts.detach(), "amax", include_self=False)
            shares = (parts - peaks.index_select(0, owners)).clamp_min_(_NEGLIGIBLE).exp_()
            blocks.append((zeros.index_add(0, owners, shares).log() + peaks).T)
        return torch.cat(blocks).contiguous()

    def _quadratic(self) -> tuple[Tensor, Tensor]:
        """The log densities' weights on x^2 and x, and their constants."""
        linear = self.means / self.variances
        rest = (linear * self.means + (2 * math.pi * self.variances).log()).sum(-1)
        return torch.cat([-0.5 / self.variances, linear], -1), self.log_weights - rest / 2

    def posteriors(self, x: Tensor, states: Tensor) -> Tensor:
        """[T, M], over the components of each frame's state. A negative state has none."""
        weights, means, variances = (part[states] for part in self)
        scores = weights - ((x[:, None] - means).square() / variances + variances.log()).sum(-1) / 2
        return scores.softmax(1) * (states >= 0)[:, None]

    def statistics(self, x: Tensor, states: Tensor, observed: Tensor | None = None) -> Statistics:
        """Of the `observed` frames, by default x, shared out by the posteriors of x."""
        shares = self.posteriors(x, states)
        x = (x if observed is None else observed).double()
        frames, components = (shares > 1e-4).nonzero().T
        indices, inverse = (states[frames] * shares.shape[1] + components).unique(
            return_inverse=True
        )
        rows = torch.cat([torch.ones_like(x[:, :1]), x, x * x], 1)[frames]
        totals = rows.new_zeros(len(indices), rows.shape[1])
        totals.index_add_(0, inverse, rows * shares[frames, components, None])
        return Statistics(indices, *totals.split([1, x.shape[1], x.shape[1]], 1))


class AlignedGaussians:
    """Gaussians laid out for many frames whose states are known, and none negative.

    Each answer is a weighted sum of rows of a table, so no frame copies its state's Gaussians.
    """

    def __init__(self, gaussians: Gaussians) -> None:
        self.gaussians = gaussians
        weights, self._bias = gaussians._quadratic()
        self._weights = weights.mT.contiguous()  # [C, 2 F, M]
        self._natural = torch.cat([1 / gaussians.variances, weights.chunk(2, -1)[1]], -1)

    def posteriors(self, x: Tensor, states: Tensor) -> Tensor:
        """[T, M], over the components of each frame's state."""
        x = x.to(self._weights)
        scores = _mix_rows(self._weights, states, torch.cat([x * x, x], 1))
        scores += self._bias.index_select(0, states)
        # Such shares become 0. As denormal numbers they would slow all later arithmetic.
        negligible = scores < scores.amax(1, keepdim=True) + _NEGLIGIBLE
        return scores.masked_fill_(negligible, -math.inf).softmax(1)

    def expected(self, posteriors: Tensor, states: Tensor) -> tuple[Tensor, ...]:
        """Each frame's mean 1 / variance and mean / variance under the posteriors, [T, F] each."""
        return _mix_rows(self._natural, states, posteriors).chunk(2, 1)


def _mix_rows(tables: Tensor, states: Tensor, weights: Tensor) -> Tensor:
    """weights[t] @ tables[states[t]] for each t."""
    size = tables.shape[1]
    rows = (states.int() * size)[:, None] + torch.arange(size).to(states.device, torch.int32)
    return torch.nn.functional.embedding_bag(
        rows, tables.flatten(0, 1), mode="sum", per_sample_weights=weights
    )


def weighted_products(x: Tensor, weights: Tensor) -> Tensor:
    """[F, D, D]: for each column of `weights` [N, F], the weighted sum of x x^T over x [N, D]."""
    size = x.shape[1]
    products = x.new_zeros(size, size, weights.shape[1])
    for block, part in zip(x.split(_PRODUCT_FRAMES), weights.split(_PRODUCT_FRAMES), strict=True):
        columns = block.T.contiguous()
        for first in range(0, size, _PRODUCT_ROWS):  # a band of the upper triangle
            band = columns[first : first + _PRODUCT_ROWS, None] * columns[first:]
            products[first : first + _PRODUCT_ROWS, first:] += band @ part
    upper = products.permute(2, 0, 1).triu()
    return upper + upper.triu(1).mT


def native_mixtures(scorer: object) -> Mixtures | None:
    """A scorer's own weights for the kernels, if it is diagonal Gaussians in float32 on the CPU."""
    if type(scorer) is not GaussianMixture or scorer.full or scorer.is_overridden:
        return None
    if not scorer.scale.is_cpu or scorer.scale.dtype != torch.float32:
        return None
    return Mixtures(scorer.scale, scorer.shift, torch.where(scorer.active, scorer.level, -math.inf))
