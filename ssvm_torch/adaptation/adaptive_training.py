"""VTS adaptive training (Zhang 2014, 8.2.1): clean Gaussians, estimated from noisy speech.

Each recording has its own noise, and the Gaussians are moved so that their compensated forms fit.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ssvm_torch.adaptation.vts import Vts, normalized, unnormalized
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.scorers.moments import Gaussians


class AdaptiveTraining:
    """One iteration is `add` for every recording, then `update`.

    `smoothing` holds each Gaussian where it began, as if by so many frames. Without it, one that
    the noise hides would drift.
    """

    def __init__(self, model: Recognizer, vts: Vts, smoothing: float) -> None:
        self.model, self.vts, self.smoothing = model, vts, smoothing + 1e-3
        self._known: dict[int, tuple[Tensor, Tensor]] = {}  # each recording's condition and states
        self._clear()
        self.start = self.clean

    @torch.no_grad()
    def add(self, key: int, x: Tensor, align: Callable[[Tensor], Tensor]) -> None:
        """`align` takes frame scores to the transcript's states. It is asked the first time."""
        model, vts = self.model, self.vts
        if key not in self._known:
            condition = vts.condition(model, x, align)
            self._known[key] = condition, align(vts.scores(model, x, condition))
        condition, states = self._known[key]
        observed = x * model.normalize.deviation + model.normalize.mean
        used, local = states.clamp_min(0).unique(return_inverse=True)
        noisy = vts.compensate(Gaussians(*(part[used] for part in self.clean)), condition)[0]
        seen, width = noisy.statistics(observed, local.where(states >= 0, -1)), noisy.means.shape[1]
        seen = seen._replace(places=used[seen.places // width] * width + seen.places % width)
        self._known[key] = (condition := vts.refine(model, seen, condition)), states
        clean = Gaussians(*(part.double() for part in self.clean.take(seen.places)))
        noisy, jacobian = vts.compensate(clean, condition.double())
        precisions = vts.by_order(seen.counts / noisy.variances)
        misses = vts.by_order((seen.sums - seen.counts * noisy.means) / noisy.variances)
        self.counts[seen.places] += seen.counts[:, 0]
        self.slopes[seen.places] += misses @ jacobian
        self.curvatures[seen.places] += (jacobian.mT[:, None] * precisions[:, :, None]) @ jacobian[
            :, None
        ]
        self.variance_sums[:, seen.places] += vts.variance_sums(seen, noisy, jacobian)
        self.log_likelihood += seen.log_likelihood(noisy)

    @torch.no_grad()
    def update(self) -> float:
        """Returns the frames' mean log-likelihood before it, up to a constant."""
        log_weights, means, variances = self.clean
        spread, drift, first = (
            self.vts.by_order(x.flatten(0, 1)).double()
            for x in (variances, means - self.start.means, self.start.variances)
        )
        hold = self.smoothing / spread
        moves = torch.linalg.solve(self.curvatures + hold.diag_embed(), self.slopes - hold * drift)
        moves /= (moves / spread.sqrt()).abs().amax(-1, keepdim=True).clamp_min(1)  # J holds nearby
        wanted, expected = self.variance_sums + torch.stack([hold * first / spread, hold])
        growth = (wanted / expected).clamp(0.5, 2).reshape_as(variances)
        counts = self.counts.view_as(log_weights) + self.smoothing * log_weights.softmax(1)
        moved = Gaussians(counts, means + moves.reshape_as(means), variances * growth)
        shares = counts / counts.sum(1, keepdim=True)
        self.model.scorer.assign(shares, *normalized(moved, self.model.normalize)[1:])
        likelihood = self.log_likelihood / max(self.counts.sum().item(), 1)
        self._clear()
        return likelihood

    @torch.no_grad()
    def _clear(self) -> None:
        self.clean = unnormalized(Gaussians.of(self.model.scorer), self.model.normalize)
        self.slopes = torch.zeros_like(self.vts.by_order(self.clean.means.flatten(0, 1))).double()
        self.curvatures, self.counts = self.slopes.diag_embed(), self.slopes[:, 0, 0].clone()
        self.variance_sums, self.log_likelihood = torch.stack([self.slopes] * 2), 0.0
