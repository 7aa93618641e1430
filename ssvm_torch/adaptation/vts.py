"""Noise compensation by a first-order vector Taylor series (Zhang 2014, 2.4.5.2).

With C the matrix from log mel energies to cepstra, noise n and a channel h turn clean speech x into

    y = x + h + C log(1 + exp(C^+ (n - x - h)))        J = dy/dx = dy/dh = I - dy/dn

Deltas move by J, and each variance becomes diag(J V J^T + (I - J) N (I - J)^T).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ssvm_torch.features import Mfcc, Normalize
from ssvm_torch.recognizer.adaptation import AcousticModel, Adaptation
from ssvm_torch.scorers.moments import Gaussians, Statistics
from ssvm_torch.spaces.checks import check_amount

_FLOOR = 0.003  # of the noise's variance, as a share of that of all training frames


class Vts(Adaptation):
    """Estimates noise and channel for each recording, by maximum likelihood.

    A condition is [2 + orders, S] for S cepstra: n, h, and the noise's variances.

    Args:
        edge_frames: The first estimate of the noise is from so many frames at either end.
        rounds: How often to recognise the recording and estimate again from the result.
        steps: Of Gauss-Newton in each round.
        exponent: 1 if the powers of speech and noise add, and 0.5 if their magnitudes do.
        prior_frames: The channel is pulled towards none, as if by so many frames.
    """

    to_cepstra: Tensor
    to_energies: Tensor
    products: Tensor

    def __init__(
        self,
        model: AcousticModel,
        edge_frames: int = 20,
        rounds: int = 2,
        steps: int = 2,
        exponent: float = 1.0,
        prior_frames: float = 10.0,
    ) -> None:
        super().__init__(model)
        if not isinstance(model.front_end, Mfcc) or model.encoder is not None:
            raise ValueError("it needs features=mfcc, and no model.encoder")
        self.edge_frames = check_amount("edge_frames", edge_frames, whole=True)
        self.rounds = check_amount("rounds", rounds, zero=True, whole=True)
        self.steps = check_amount("steps", steps, whole=True)
        self.exponent = check_amount("exponent", exponent)
        self.prior_frames = check_amount("prior_frames", prior_frames, zero=True)
        matrix = model.front_end.cepstral_matrix().double()
        inverse, self.size = torch.linalg.pinv(matrix), len(matrix)
        self.register_buffer("to_cepstra", matrix.T, persistent=False)
        self.register_buffer("to_energies", inverse.T, persistent=False)
        products = (matrix.T[:, :, None] * inverse[:, None]).flatten(1)
        self.register_buffer("products", products, persistent=False)

    def mismatch(self, clean: Tensor, noise: Tensor, channel: Tensor) -> tuple[Tensor, Tensor]:
        """y [..., S] and J [..., S, S], from static cepstra before any normalisation."""
        gap = self.exponent * (noise - clean - channel) @ self.to_energies.to(clean)
        rise = torch.nn.functional.softplus(gap) @ self.to_cepstra.to(clean) / self.exponent
        jacobian = torch.sigmoid(-gap) @ self.products.to(clean)
        return clean + channel + rise, jacobian.unflatten(-1, (self.size, self.size))

    def compensate(self, clean: Gaussians, condition: Tensor) -> tuple[Gaussians, Tensor]:
        """The noisy Gaussians and each one's J, before any normalisation."""
        means, variances = (self.by_order(x) for x in clean[1:])
        static, jacobian = self.mismatch(means[..., 0, :], condition[0], condition[1])
        means = torch.cat([static[..., None, :], means[..., 1:, :] @ jacobian.mT], -2)
        rest = (torch.eye(self.size).to(jacobian) - jacobian).square()
        variances = variances @ jacobian.square().mT + (rest @ condition[2:].T).mT
        return Gaussians(clean.log_weights, means.flatten(-2), variances.flatten(-2)), jacobian

    def by_order(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (-1, self.size))

    def adapt(
        self, model: AcousticModel, gaussians: Gaussians, x: Tensor, condition: Tensor
    ) -> tuple[Gaussians, Tensor]:
        places = gaussians.used()
        noisy = self.compensate(unnormalized(gaussians.take(places), model.normalize), condition)[0]
        return gaussians.put(places, normalized(noisy, model.normalize)), x

    @torch.no_grad()
    def condition(
        self, model: AcousticModel, x: Tensor, align: Callable[[Tensor], Tensor] | None = None
    ) -> Tensor:
        """`align` takes frame scores to states. By default they are those that the model hears."""
        observed, edge = x * model.normalize.deviation + model.normalize.mean, self.edge_frames
        edges = self.by_order(torch.cat([observed[:edge], observed[-edge:]]))
        spread = self.by_order(model.normalize.deviation.square())
        condition = torch.cat([torch.zeros(2, self.size), spread])
        if not len(x):
            return condition
        condition[0], condition[2:] = edges[:, 0].mean(0), edges.var(0).maximum(_FLOOR * spread)
        clean = Gaussians.of(model.scorer)
        for _ in range(self.rounds):
            noisy = self.adapt(model, clean, x, condition)[0]
            states = (align or model.best_states)(noisy.scores(x))
            condition = self.refine(model, noisy.statistics(x, states, observed), condition)
        return condition

    def refine(self, model: AcousticModel, seen: Statistics, condition: Tensor) -> Tensor:
        """A condition under which the frames behind `seen` are likelier."""
        clean = unnormalized(Gaussians.of(model.scorer).take(seen.places), model.normalize)
        clean, condition = Gaussians(*(x.double() for x in clean)), condition.double()
        spread = self.by_order(model.normalize.deviation.square()).double()
        pull = torch.cat([0 * spread[0], self.prior_frames / spread[0]])

        def attempt(trial: Tensor) -> tuple[float, Tensor, Gaussians, Tensor]:
            noisy, jacobian = self.compensate(clean, trial)
            prior = (pull @ trial[:2].flatten().square()).item() / 2
            return seen.log_likelihood(noisy) - prior, trial, noisy, jacobian

        best = attempt(condition)
        for _ in range(self.steps if len(seen.places) else 0):
            _, condition, noisy, jacobian = best
            rest = torch.eye(self.size).to(jacobian) - jacobian
            slopes = torch.cat([rest, jacobian], 2).flatten(0, 1)  # of each static mean in n and h
            precisions = 1 / noisy.variances[:, : self.size]
            misses = (seen.sums - seen.counts * noisy.means)[:, : self.size] * precisions
            curvature = slopes.T @ (slopes * (seen.counts * precisions).reshape(-1, 1))
            curvature += (pull + 1 / spread[0].repeat(2)).diag()
            move = torch.linalg.solve(
                curvature, slopes.T @ misses.flatten() - pull * condition[:2].flatten()
            )
            wanted, expected = self.variance_sums(seen, noisy, rest).sum(1)
            growth = (wanted / expected.clamp_min(1e-30)).clamp(0.25, 4)
            for share in (1, 0.5, 0.2):
                variances = (condition[2:] * growth**share).maximum(_FLOOR * spread)
                found = attempt(torch.cat([condition[:2] + share * move.view(2, -1), variances]))
                if found[0] > best[0]:
                    best = found
                    break
        return best[1].float()

    def variance_sums(self, seen: Statistics, noisy: Gaussians, slope: Tensor) -> Tensor:
        """[2, G, orders, S]: the two terms of the likelihood's derivative in some variances.

        `slope` [G, S, S] carries those to the noisy ones. Their ratio is a multiplicative update.
        """
        terms = seen.scatter(noisy.means) / noisy.variances.square(), seen.counts / noisy.variances
        return self.by_order(torch.stack(terms)) @ slope.square()


def unnormalized(gaussians: Gaussians, normalize: Normalize) -> Gaussians:
    log_weights, means, variances = gaussians
    deviation = normalize.deviation
    return Gaussians(log_weights, means * deviation + normalize.mean, variances * deviation**2)


def normalized(gaussians: Gaussians, normalize: Normalize) -> Gaussians:
    log_weights, means, variances = gaussians
    return Gaussians(log_weights, normalize(means), variances / normalize.deviation**2)
