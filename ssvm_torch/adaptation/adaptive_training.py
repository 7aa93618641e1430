"""VTS adaptive training (Zhang 2014, 8.2.1): clean Gaussians, estimated from noisy speech.

Each recording has its own noise, and the Gaussians are moved so that their compensated forms fit.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ssvm_torch.adaptation.vts import Vts, normalized, unnormalized
from ssvm_torch.packing import pack, unpack
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.scorers.moments import Gaussians
from ssvm_torch.threads import each_matrix


class AdaptiveTraining:
    """Re-estimates a model's Gaussians. One iteration is `add` for each recording, then `update`.

    `smoothing` holds each Gaussian where it began, as if by so many frames. Without it, one that
    the noise masks would drift.
    """

    def __init__(self, model: Recognizer, vts: Vts, smoothing: float) -> None:
        self.model = model
        self.vts = vts
        self.smoothing = smoothing + 1e-3
        self._known: dict[int, tuple[Tensor, bytes]] = {}  # each recording's condition and states
        self._clear()
        self.start = self.clean

    @torch.no_grad()
    def add(self, key: int, x: Tensor, align: Callable[[Tensor], Tensor]) -> None:
        """`align` takes frame scores to the transcript's states. It is asked the first time."""
        model, vts = self.model, self.vts
        if key not in self._known:
            condition = vts.condition(model, x, align)
            self._known[key] = condition, pack(align(vts.scores(model, x, condition)))
        condition, packed = self._known[key]
        states = unpack(packed)
        observed = x * model.normalize.deviation + model.normalize.mean
        used, local = states.clamp_min(0).unique(return_inverse=True)
        noisy = vts.compensate(Gaussians(*(part[used] for part in self.clean)), condition)[0]
        stats = noisy.statistics(observed, local.where(states >= 0, -1))
        width = noisy.means.shape[1]
        stats = stats._replace(indices=used[stats.indices // width] * width + stats.indices % width)
        self._known[key] = (condition := vts.refine(model, stats, condition)), packed
        clean = Gaussians(*(part.double() for part in self.clean.take(stats.indices)))
        noisy, jacobian = vts.compensate(clean, condition.double())
        precisions = vts.by_order(stats.counts / noisy.variances)
        residuals = vts.by_order((stats.sums - stats.counts * noisy.means) / noisy.variances)
        self.counts[stats.indices] += stats.counts[:, 0]
        self.gradients[stats.indices] += residuals @ jacobian
        weighted = jacobian.mT[:, None] * precisions[:, :, None]
        self.hessians[stats.indices] += weighted @ jacobian[:, None]
        self.variance_sums[:, stats.indices] += vts.variance_sums(stats, noisy, jacobian)
        self.log_likelihood += stats.log_likelihood(noisy)

    @property
    def sums(self) -> list[Tensor]:
        """What `add` has gathered, to which other processes' may be added."""
        return [self.counts, self.gradients, self.hessians, self.variance_sums, self.log_likelihood]

    @torch.no_grad()
    def update(self) -> float:
        """Returns the frames' mean log-likelihood before it, up to a constant."""
        log_weights, means, variances = self.clean
        spread, drift, first = (
            self.vts.by_order(x.flatten(0, 1)).double()
            for x in (variances, means - self.start.means, self.start.variances)
        )
        prior_precision = self.smoothing / spread
        moves = each_matrix(
            torch.linalg.solve,
            self.hessians + prior_precision.diag_embed(),
            self.gradients - prior_precision * drift,
        )
        moves /= (moves / spread.sqrt()).abs().amax(-1, keepdim=True).clamp_min(1)  # J holds nearby
        observed, expected = self.variance_sums + torch.stack(
            [prior_precision * first / spread, prior_precision]
        )
        growth = (observed / expected).clamp(0.5, 2).reshape_as(variances)
        counts = self.counts.view_as(log_weights) + self.smoothing * log_weights.softmax(1)
        moved = Gaussians(counts, means + moves.reshape_as(means), variances * growth)
        shares = counts / counts.sum(1, keepdim=True)
        moved = normalized(moved, self.model.normalize)
        self.model.scorer.assign(shares, moved.means, moved.variances)
        likelihood = self.log_likelihood.item() / max(self.counts.sum().item(), 1)
        self._clear()
        return likelihood

    @torch.no_grad()
    def _clear(self) -> None:
        self.clean = unnormalized(Gaussians.of(self.model.scorer), self.model.normalize)
        self.gradients = torch.zeros_like(
            self.vts.by_order(self.clean.means.flatten(0, 1))
        ).double()
        self.hessians, self.counts = self.gradients.diag_embed(), self.gradients[:, 0, 0].clone()
        self.variance_sums = torch.stack([self.gradients] * 2)
        self.log_likelihood = torch.zeros((), dtype=torch.float64)
