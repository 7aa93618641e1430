"""Gaussian mixtures in square-root form (Sha and Saul 2007, sections 2.1 to 2.3).

With z = [x, 1], a component scores `level - |L z|^2 / 2`. Any L gives a positive semidefinite
L^T L, so gradient steps on L need no projection. `level` is shared by all components. It lets
every offset be positive while the scores are true log densities.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.maps import GaussianStatistics, full_precision
from ssvm_torch.ops.dispatch import is_exporting_onnx
from ssvm_torch.threads import each_matrix

_BLOCK = 512  # frames whose statistics stay in cache


@keeps_arguments
class GaussianMixture(nn.Module):
    """Scores each frame with a Gaussian mixture for each label: the emission model of a GMM-HMM.

    EM sets it through `assign`, and any gradient optimiser can train it further. With `z = [x, 1]`,
    a component scores `level - |L z|^2 / 2`, where L is the parameter and `level` is a constant
    that all components share. Every L gives a valid covariance, so steps need no projection (Sha
    and Saul 2007). A label's score is the log of the sum over its components.

    Args:
        input_size: F, the number of features in a frame.
        num_labels: C, the number of labels.
        components: M, the most components that a label may have. The buffer `active` [C, M] says
            which are in use.
        covariance: "full" or "diagonal".

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import GaussianMixture
        >>> mixture = GaussianMixture(1, num_labels=2, covariance="diagonal")
        >>> means = torch.tensor([[[0.0]], [[2.0]]])
        >>> mixture.assign(torch.ones(2, 1), means, torch.ones(2, 1, 1))
        >>> mixture(torch.zeros(1, 1, 1)).detach()  # the log densities of N(0, 1) and N(2, 1) at 0
        tensor([[[-0.9189, -2.9189]]])
    """

    context = 0
    active: Tensor
    level: Tensor
    _held: Tensor | None = None  # the weights that `holding` has set
    _pinned: Tensor | None = None  # the components that `pinning` has set

    def __init__(
        self, input_size: int, num_labels: int, components: int = 1, covariance: str = "full"
    ) -> None:
        super().__init__()
        if components < 1:
            raise ValueError(f"components must be at least 1, not {components}")
        self.statistics = GaussianStatistics(input_size, covariance)
        self.full = self.statistics.full
        shape = (num_labels, components)
        unit = torch.eye(input_size + 1)[:, :-1] if self.full else torch.ones(input_size)
        # L is [scale, shift]. Its last row holds the root of the offset.
        self.scale = nn.Parameter(unit.expand(*shape, *unit.shape).clone())
        self.shift = nn.Parameter(0.1 * torch.randn(*shape, input_size + 1))
        self.register_buffer("active", torch.ones(shape, dtype=torch.bool))
        self.register_buffer("level", torch.zeros(()))

    @property
    def is_overridden(self) -> bool:
        """Whether `holding` or `pinning` is in force."""
        return self._held is not None or self._pinned is not None

    def weights(self) -> Tensor:
        """Writes each component as a linear function of the `GaussianStatistics` features.

        Returns:
            [C, M, S], the weights on the S statistics. They leave out `level`.
        """
        if self._held is not None:
            return self._held
        if self.full:
            return -0.5 * self.forms().flatten(-2)
        linear = 2 * self.scale * self.shift[..., :-1]
        constant = self.shift.square().sum(-1, keepdim=True)
        return -0.5 * torch.cat([self.scale.square(), linear, constant], -1)

    def forms(self) -> Tensor:
        """Gives each component's quadratic form, `L^T L`. For full covariances only.

        Returns:
            [C, M, F + 1, F + 1], positive semidefinite.
        """
        root = torch.cat([self.scale, self.shift[..., None]], -1)
        return root.mT @ root

    @torch.no_grad()
    def project(self, forms: Tensor) -> None:
        """Sets the quadratic forms to the nearest positive semidefinite matrices.

        Args:
            forms: [C, M, F + 1, F + 1], such as `forms()` after a gradient step.
        """
        values, vectors = torch.linalg.eigh((forms + forms.mT) / 2)
        root = values.clamp_min(0).sqrt()[..., None] * vectors.mT
        self.scale.copy_(root[..., :-1])
        self.shift.copy_(root[..., -1])

    def precision_trace(self, weights: Tensor) -> Tensor:
        """Sums the traces of the inverse covariances, which is Sha and Saul's regulariser.

        Args:
            weights: [C, M, S], from `weights()`.

        Returns:
            A scalar, summed over the active components.
        """
        size = self.scale.shape[-1]
        squares = weights[..., :: size + 2] if self.full else weights
        return -2 * squares[self.active][:, :size].sum()

    @contextmanager
    def holding(self, weights: Tensor) -> Iterator[None]:
        """Scores with given linear weights, so that a solver can take the gradient in them.

        Args:
            weights: [C, M, S], used in place of `weights()`.

        Returns:
            A context manager, within which the weights apply.
        """
        self._held = weights
        try:
            yield
        finally:
            self._held = None

    @contextmanager
    def pinning(self, components: Tensor | None) -> Iterator[None]:
        """Scores one label at each frame by a single component, in place of its whole mixture.

        With the reference's components fixed so, a margin loss is convex in the quadratic forms
        (Sha and Saul 2007, eq. 7 to 9).

        Args:
            components: [B, T], from `best_components`. None fixes nothing.

        Returns:
            A context manager, within which the choice applies.
        """
        self._pinned = components
        try:
            yield
        finally:
            self._pinned = None

    def best_components(self, x: Tensor, labels: Tensor) -> Tensor:
        """Finds the likeliest component of each frame's label.

        Args:
            x: Frames [B, T, F].
            labels: [B, T]. A negative label marks a frame to skip.

        Returns:
            [B, T], `component * C + label`, or -1 at a skipped frame.
        """
        scores = torch.cat(list(self._component_scores(x)))
        own = scores[torch.arange(len(scores)), :, labels.flatten().clamp_min(0)]
        return torch.where(
            labels < 0, -1, own.argmax(1).view_as(labels) * len(self.active) + labels
        )

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Scores every label at every frame.

        Args:
            x: Frames [B, T, F].
            lengths: Not used, because each frame is treated alone.

        Returns:
            [B, T, C]. After `assign`, these are log densities.
        """
        blocks = []
        size = len(self.active)
        for i, parts in enumerate(self._component_scores(x)):
            scores = parts.logsumexp(1) if parts.shape[1] > 1 else parts.squeeze(1)
            if self._pinned is not None:
                chosen = self._pinned.reshape(-1, 1)[i * _BLOCK : (i + 1) * _BLOCK]
                single = parts.flatten(1).gather(1, chosen.clamp_min(0))
                labels = torch.arange(size, device=x.device)
                scores = torch.where((chosen % size == labels) & (chosen >= 0), single, scores)
            blocks.append(scores)
        return torch.cat(blocks).view(*x.shape[:-1], size)

    def _component_scores(self, x: Tensor) -> Iterator[Tensor]:
        """[N, M, C] for each block of frames."""
        # The terms of the expanded square cancel, which half precision would not survive.
        with full_precision(x):
            weights = self.weights().transpose(0, 1).flatten(0, 1)
            bias = torch.where(self.active, self.level, -math.inf).T.flatten()
            frames = x.to(weights.dtype).flatten(0, -2)
            if is_exported := is_exporting_onnx():  # ONNX Runtime's log-sum-exp takes no -inf
                bias = bias.clamp_min(-1e30)
            for block in [frames] if is_exported else frames.split(_BLOCK):
                scores = nn.functional.linear(self.statistics(block), weights, bias)
                yield scores.unflatten(1, self.active.T.shape)

    @torch.no_grad()
    def assign(self, shares: Tensor, means: Tensor, covariances: Tensor) -> None:
        """Sets the mixtures from their usual parameters.

        Args:
            shares: [C, M], the mixture weights. A weight of 0 leaves that component unused.
            means: [C, M, F].
            covariances: [C, M, F, F] if full, and otherwise the variances [C, M, F].
        """
        if self.full:
            scale = each_matrix(torch.linalg.inv, torch.linalg.cholesky(covariances))
            shift = -(scale @ means[..., None])[..., 0]
            diagonal = scale.diagonal(0, -2, -1)
            self.scale.copy_(nn.functional.pad(scale, (0, 0, 0, 1)))
        else:
            diagonal = covariances.rsqrt()
            shift = -diagonal * means
            self.scale.copy_(diagonal)
        peaks = shares.log() + diagonal.log().sum(-1) - means.shape[-1] * math.log(2 * math.pi) / 2
        self.active.copy_(shares > 0)
        self.level.copy_(peaks.max() + 0.5)  # a root of 0 would have no gradient
        root = torch.where(shares > 0, 2 * (self.level - peaks), 1).sqrt()
        self.shift.copy_(torch.cat([shift, root[..., None]], -1))

    @torch.no_grad()
    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """Recovers the usual parameters, which `assign` takes.

        Training by gradient leaves a label's mixture unnormalised, and that factor is lost here.

        Returns:
            In float64, the mixture weights [C, M], the means [C, M, F], and the covariances
            [C, M, F, F] or variances [C, M, F].
        """
        scale = self.scale.double()
        shift = self.shift.double()
        if self.full:
            ridge = 1e-6 * torch.eye(scale.shape[-1]).to(scale)
            covariances = each_matrix(torch.linalg.inv, scale.mT @ scale + ridge)
            means = -(covariances @ scale.mT @ shift[..., None])[..., 0]
            rest = ((scale @ means[..., None])[..., 0] + shift).square().sum(-1)
            volumes = each_matrix(torch.logdet, covariances)
        else:
            covariances = 1 / (scale.square() + 1e-6)
            means = -covariances * scale * shift[..., :-1]
            rest = shift[..., -1].square()
            volumes = covariances.log().sum(-1)
        shares = torch.where(self.active, (volumes - rest) / 2, -math.inf).softmax(1)
        return shares, means, covariances

    @torch.no_grad()
    def restore(self, old: "GaussianMixture") -> None:
        """Copies a smaller model into the first labels, which then score exactly as they do there.

        Args:
            old: A mixture with the same features and components, and at most as many labels.
        """
        count = len(old.active)
        level = torch.maximum(self.level, old.level)
        shifts = [x._shift_at(level) for x in (self, old)]
        self.shift.copy_(torch.cat([shifts[1], shifts[0][count:]]))
        self.scale[:count] = old.scale
        self.active[:count] = old.active
        self.level.copy_(level)

    def _shift_at(self, level: Tensor) -> Tensor:
        """The shift that keeps the scores under a higher level."""
        rise = 2 * (level - self.level)
        shift = self.shift.double()
        if not self.full:
            return torch.cat([shift[..., :-1], (shift[..., -1:].square() + rise).sqrt()], -1)
        # This direction is orthogonal to the scale's columns, so it changes only the constant.
        free = torch.linalg.qr(self.scale.double(), "complete")[0][..., -1]
        along = (free * shift).sum(-1, keepdim=True)
        return shift + free * ((along.square() + rise).sqrt().copysign(along) - along)
