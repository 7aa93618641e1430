"""Noise compensation by a first-order vector Taylor series (Zhang 2014, 2.4.5.2).

With C the matrix from log mel energies to cepstra, noise n and a channel h turn clean speech x into

    y = x + h + C log(1 + exp(C^+ (n - x - h)))        J = dy/dx = dy/dh = I - dy/dn

Deltas move by J, and each variance becomes diag(J V J^T + (I - J) N (I - J)^T).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ssvm_torch.features import Mfcc, Normalize
from ssvm_torch.recognizer.adaptation import Adaptable, Adaptation, Decodable
from ssvm_torch.scorers.moments import Gaussians, Statistics
from ssvm_torch.spaces.checks import check_amount

_FLOOR = 0.003  # of the noise's variance, as a share of that of all training frames


class Environment(NamedTuple):
    """The rows of a condition [2 + orders, S], for S cepstra and their orders of deltas."""

    noise: Tensor  # [S], n
    channel: Tensor  # [S], h
    noise_variances: Tensor  # [orders, S]

    @classmethod
    def of(cls, condition: Tensor) -> "Environment":
        return cls(condition[0], condition[1], condition[2:])

    def means(self) -> Tensor:
        """[2 S], n and h."""
        return torch.cat([self.noise, self.channel])

    def condition(self) -> Tensor:
        return torch.cat([self.noise[None], self.channel[None], self.noise_variances])


class _Trial(NamedTuple):
    objective: float  # the log-likelihood, with the channel's prior
    environment: Environment
    noisy: Gaussians
    jacobian: Tensor


class Vts(Adaptation):
    """Compensates the Gaussians for additive noise and a channel, by a vector Taylor series.

    The noise and the channel are estimated for each recording, by maximum likelihood from the
    model's own hypothesis. The Gaussians should describe clean speech, and are best trained with
    `features.subtract_mean=false`, since the channel takes the place of the cepstral mean.

    Args:
        model: The recogniser to adapt. It needs MFCCs, no encoder, and a `GaussianMixture` with
            diagonal covariances. `set_adaptation` passes it for you.
        edge_frames: How many frames at each end of a recording give the first estimate of the
            noise. They should not be speech.
        rounds: How many times to decode the recording and estimate again. 0 keeps the first
            estimate.
        steps: The number of Gauss-Newton steps in each round.
        exponent: 1 if the powers of speech and noise add, and 0.5 if their magnitudes do.
        prior_frames: The weight of a prior on a channel of zero, in frames.

    Example:
        >>> import soundfile
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> samples = torch.from_numpy(soundfile.read("speech.wav")[0])
        >>> _ = torch.manual_seed(0)
        >>> noisy = samples + 0.05 * torch.randn_like(samples)
        >>> model = ssvm.load("runs/words")
        >>> before = model.transcribe(noisy).score
        >>> model.set_adaptation({"_target_": "ssvm_torch.adaptation.Vts", "edge_frames": 5})
        >>> model.transcribe(noisy).score > before
        True
    """

    to_cepstra: Tensor
    to_energies: Tensor
    products: Tensor

    def __init__(
        self,
        model: Adaptable,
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
        inverse = torch.linalg.pinv(matrix)
        self.size = len(matrix)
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
        noise, channel, noise_variances = Environment.of(condition)
        means, variances = self.by_order(clean.means), self.by_order(clean.variances)
        static, jacobian = self.mismatch(means[..., 0, :], noise, channel)
        means = torch.cat([static[..., None, :], means[..., 1:, :] @ jacobian.mT], -2)
        rest = (torch.eye(self.size).to(jacobian) - jacobian).square()
        variances = variances @ jacobian.square().mT + (rest @ noise_variances.T).mT
        return Gaussians(clean.log_weights, means.flatten(-2), variances.flatten(-2)), jacobian

    def by_order(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (-1, self.size))

    def adapt(
        self, model: Adaptable, gaussians: Gaussians, x: Tensor, condition: Tensor
    ) -> tuple[Gaussians, Tensor]:
        indices = gaussians.used()
        noisy = self.compensate(unnormalized(gaussians.take(indices), model.normalize), condition)[
            0
        ]
        return gaussians.put(indices, normalized(noisy, model.normalize)), x

    @torch.no_grad()
    def condition(
        self, model: Decodable, x: Tensor, align: Callable[[Tensor], Tensor] | None = None
    ) -> Tensor:
        """`align` takes frame scores to states. By default it is the model's own best path."""
        observed = x * model.normalize.deviation + model.normalize.mean
        edge = self.edge_frames
        edges = self.by_order(torch.cat([observed[:edge], observed[-edge:]]))
        spread = self.by_order(model.normalize.deviation.square())
        zeros = torch.zeros(self.size)
        if not len(x):
            return Environment(zeros, zeros, spread).condition()
        variances = edges.var(0).maximum(_FLOOR * spread)
        condition = Environment(edges[:, 0].mean(0), zeros, variances).condition()
        clean = Gaussians.of(model.scorer)
        for _ in range(self.rounds):
            noisy = self.adapt(model, clean, x, condition)[0]
            states = (align or model.searcher.best_states)(noisy.scores(x))
            condition = self.refine(model, noisy.statistics(x, states, observed), condition)
        return condition

    def refine(self, model: Adaptable, stats: Statistics, condition: Tensor) -> Tensor:
        """A condition under which the frames behind `stats` are likelier."""
        clean = unnormalized(Gaussians.of(model.scorer).take(stats.indices), model.normalize)
        clean = Gaussians(*(x.double() for x in clean))
        condition = condition.double()
        spread = self.by_order(model.normalize.deviation.square()).double()
        prior_precision = torch.cat([0 * spread[0], self.prior_frames / spread[0]])

        def attempt(trial: Environment) -> _Trial:
            noisy, jacobian = self.compensate(clean, trial.condition())
            prior = (prior_precision @ trial.means().square()).item() / 2
            return _Trial(stats.log_likelihood(noisy) - prior, trial, noisy, jacobian)

        best = attempt(Environment.of(condition))
        for _ in range(self.steps if len(stats.indices) else 0):
            _, current, noisy, jacobian = best
            rest = torch.eye(self.size).to(jacobian) - jacobian
            # Of each static mean, in n and h.
            derivatives = torch.cat([rest, jacobian], 2).flatten(0, 1)
            precisions = 1 / noisy.variances[:, : self.size]
            residuals = (stats.sums - stats.counts * noisy.means)[:, : self.size] * precisions
            hessian = derivatives.T @ (derivatives * (stats.counts * precisions).reshape(-1, 1))
            hessian += (prior_precision + 1 / spread[0].repeat(2)).diag()
            gradient = derivatives.T @ residuals.flatten() - prior_precision * current.means()
            move = torch.linalg.solve(hessian, gradient)
            observed, expected = self.variance_sums(stats, noisy, rest).sum(1)
            growth = (observed / expected.clamp_min(1e-30)).clamp(0.25, 4)
            for share in (1, 0.5, 0.2):
                variances = (current.noise_variances * growth**share).maximum(_FLOOR * spread)
                noise, channel = (current.means() + share * move).chunk(2)
                found = attempt(Environment(noise, channel, variances))
                if found.objective > best.objective:
                    best = found
                    break
        return best.environment.condition().float()

    def variance_sums(self, stats: Statistics, noisy: Gaussians, jacobian: Tensor) -> Tensor:
        """[2, G, orders, S]: the two terms of the likelihood's derivative in some variances.

        `jacobian` [G, S, S] maps those to the noisy ones. Their ratio is a multiplicative update.
        """
        terms = (
            stats.scatter(noisy.means) / noisy.variances.square(),
            stats.counts / noisy.variances,
        )
        return self.by_order(torch.stack(terms)) @ jacobian.square()


def unnormalized(gaussians: Gaussians, normalize: Normalize) -> Gaussians:
    log_weights, means, variances = gaussians
    deviation = normalize.deviation
    return Gaussians(log_weights, means * deviation + normalize.mean, variances * deviation**2)


def normalized(gaussians: Gaussians, normalize: Normalize) -> Gaussians:
    log_weights, means, variances = gaussians
    return Gaussians(log_weights, normalize(means), variances / normalize.deviation**2)
