"""Extended Baum-Welch for diagonal Gaussians, as in boosted MMI (Povey et al. 2008).

The reference's and the rivals' posteriors cancel at each frame, and I-smoothing is towards the
present Gaussians. Let y be a frame in a Gaussian's own coordinates, (x - mean) / deviation, and
let the sums be weighted by the reference's posterior less the rivals'. In those coordinates,

    new mean     = sum(y) / (sum(1) + K)
    new variance = (sum(y^2) + K) / (sum(1) + K) - new mean^2

K is `smoothing + damping * the rivals' count`, and at least twice what keeps each variance above 0.
The mixture weights stay.
"""

import torch
from torch import Tensor

from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.scorers.moments import Gaussians


class BaumWelch:
    """An iteration is `add` for every batch, then `update`. Frozen variances stay.

    Processes that share the batches add up their `sums` before `update`.
    """

    def __init__(self, mixture: GaussianMixture, smoothing: float, damping: float) -> None:
        self.mixture = mixture
        self.smoothing = smoothing
        self.damping = damping
        count, components, size = mixture.scale.shape
        # Those of 1, y and y^2, for the frames that raise a score and for those that lower it.
        shape = 2, count, components, 1 + 2 * size
        self.sums = mixture.scale.new_zeros(shape, dtype=torch.float64)
        self._move(0, 1)  # `assign` keeps the offsets from 0, and `add` divides by them

    def add(self, scores: Tensor, posteriors: Tensor) -> None:
        """`scores` are the mixture's, with their autograd graph. `posteriors` have their shape.

        The sums are read off the gradient, since a component scores `level - |y|^2 / 2 - root^2 /
        2`, where y is `scale * x + shift` and the root is the last entry of the shift.
        """
        scale, shift = self.mixture.scale, self.mixture.shift
        learnt = [shift, scale] if scale.requires_grad else [shift]
        for sums, side in zip(self.sums, (posteriors, -posteriors), strict=True):
            by_shift, *by_scale = torch.autograd.grad(scores, learnt, side.relu(), True)
            counts, firsts, seconds = self._parts(sums)
            with torch.no_grad():
                counts -= by_shift[..., -1:] / shift[..., -1:]
                firsts -= by_shift[..., :-1]
                if by_scale:
                    seconds -= scale * by_scale[0] + shift[..., :-1] * by_shift[..., :-1]

    def update(self) -> None:
        counts, firsts, seconds = self._parts(self.sums[0] - self.sums[1])
        prior = self.smoothing + self.damping * self._parts(self.sums[1])[0]
        learns_variances = self.mixture.scale.requires_grad
        least = -counts
        if learns_variances:  # the larger root of a quadratic in K
            least = (torch.hypot(seconds - counts, 2 * firsts) - seconds - counts) / 2
        prior = prior.maximum(2 * least.amax(-1, keepdim=True)).clamp_min(1e-10)
        means = firsts / (counts + prior)
        variances = (seconds + prior) / (counts + prior) - means.square()
        self._move(means, variances if learns_variances else 1)
        self.sums.zero_()

    def _parts(self, sums: Tensor) -> tuple[Tensor, ...]:
        size = self.mixture.scale.shape[-1]
        return sums.split([1, size, size], -1)

    @torch.no_grad()
    def _move(self, means: Tensor | float, variances: Tensor | float) -> None:
        """To these moments in each Gaussian's own coordinates."""
        old = Gaussians.of(self.mixture)
        steps = means * self.mixture.scale * old.variances
        shares = old.log_weights.double().exp()
        self.mixture.assign(shares, old.means + steps, old.variances * variances)
