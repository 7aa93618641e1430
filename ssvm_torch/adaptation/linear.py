"""One linear transform for each speaker, by maximum likelihood (Zhang 2014, 2.4.5.1).

A condition is W = [A, b], of shape [F, F + 1]. With diagonal covariances the likelihood splits into
a quadratic for each row w of it: w . k - w G w / 2. Below, G is `quadratic` and k is `linear`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ssvm_torch.recognizer.adaptation import AcousticModel, Adaptation
from ssvm_torch.scorers.moments import Gaussians
from ssvm_torch.spaces.checks import check_amount

_SWEEPS = 10  # over the rows of a constrained transform


class SpeakerTransform(Adaptation):
    """The base of speaker transforms, which are estimated from the model's own hypotheses."""

    by_speaker = True
    transform: Tensor

    def __init__(self, model: AcousticModel, rounds: int = 2, prior_frames: float = 200.0) -> None:
        super().__init__(model)
        self.rounds = check_amount("rounds", rounds, whole=True)
        self.prior_frames = check_amount("prior_frames", prior_frames)
        size = model.scorer.scale.shape[-1]
        self.register_buffer("transform", torch.eye(size, size + 1), persistent=False)

    def condition(self, model: AcousticModel, x: Tensor) -> Tensor:
        return self.transform

    @torch.no_grad()
    def fit_speaker(self, model: AcousticModel, recordings: Sequence[Tensor]) -> None:
        self.transform, unadapted = torch.eye(*self.transform.shape), Gaussians.of(model.scorer)
        for _ in range(self.rounds if recordings else 0):
            states = [model.best_states(self.scores(model, x, self.transform)) for x in recordings]
            self.transform = self.estimate(model, unadapted, recordings, states)

    def estimate(
        self,
        model: AcousticModel,
        unadapted: Gaussians,
        recordings: Sequence[Tensor],
        states: Sequence[Tensor],
    ) -> Tensor:
        """One EM step from the present transform, for frames in the given states."""
        shares = unadapted.log_weights.softmax(1).flatten()[:, None].double()
        counts = self.prior_frames * shares / shares.sum()
        means, variances = (
            x.flatten(0, 1).double() for x in (unadapted.means, unadapted.variances)
        )
        quadratic, linear = self._prior(counts / variances, means, variances)
        total = self.prior_frames
        for frames, labels in zip(recordings, states, strict=True):
            for x, path in zip(frames.split(2048), labels.split(2048), strict=True):
                adapted, moved = self.adapt(model, unadapted, x, self.transform)
                g, k = self._terms(unadapted, x.double(), adapted, moved, path)
                quadratic, linear = quadratic + g, linear + k
                total += int((path >= 0).sum())
        return self._solve(quadratic, linear, total).float()

    def _prior(self, weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """G [F, F + 1, F + 1] and k [F, F + 1] of frames that the model itself would draw."""
        raise NotImplementedError

    def _terms(
        self, unadapted: Gaussians, x: Tensor, adapted: Gaussians, moved: Tensor, states: Tensor
    ) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _solve(self, quadratic: Tensor, linear: Tensor, count: float) -> Tensor:
        raise NotImplementedError


class Mllr(SpeakerTransform):
    """Maximum likelihood linear regression: moves each mean to A mean + b, for one speaker.

    The transform is estimated by maximum likelihood from the model's own hypotheses, so it needs no
    transcripts. `model.adapt_to(recordings)` estimates it. Until then it is the identity.

    Args:
        model: The recogniser to adapt. Its scorer must be a `GaussianMixture` with diagonal
            covariances. `set_adaptation` passes it for you.
        rounds: How many times to decode the recordings and estimate the transform again.
        prior_frames: The weight of a prior on the identity transform, in frames. It keeps the
            transform small when there is little speech.

    Attributes:
        transform: [F, F + 1] for F features: A, with b as a last column. It is not saved.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/words")
        >>> model.set_adaptation({"_target_": "ssvm_torch.adaptation.Mllr"})
        >>> before = model.transcribe("speech.wav").score
        >>> model.adapt_to(["speech.wav"])
        >>> model.transcribe("speech.wav").score > before
        True
        >>> model.adaptation.transform.shape
        torch.Size([39, 40])
    """

    def adapt(
        self, model: AcousticModel, gaussians: Gaussians, x: Tensor, condition: Tensor
    ) -> tuple[Gaussians, Tensor]:
        return gaussians._replace(means=_extended(gaussians.means) @ condition.T), x

    def _prior(self, weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        quadratic, linear = _regression(means, weights, weights * means)
        ridge = 1e-6 * self.prior_frames  # a model may have fewer Gaussians than features
        quadratic = quadratic + ridge * torch.eye(linear.shape[1])
        return quadratic, linear + ridge * torch.eye(*linear.shape)

    def _terms(
        self, unadapted: Gaussians, x: Tensor, adapted: Gaussians, moved: Tensor, states: Tensor
    ) -> tuple[Tensor, Tensor]:
        stats = adapted.statistics(moved, states)
        _, means, variances = unadapted.take(stats.indices)
        return _regression(means.double(), stats.counts / variances, stats.sums / variances)

    def _solve(self, quadratic: Tensor, linear: Tensor, count: float) -> Tensor:
        return torch.linalg.solve(quadratic, linear)


class ConstrainedMllr(SpeakerTransform):
    """Constrained MLLR, or fMLLR: moves each frame x to A x + b, for one speaker.

    That is the same as transforming all means and covariances by one matrix.

    The transform is estimated by maximum likelihood from the model's own hypotheses, so it needs no
    transcripts. `model.adapt_to(recordings)` estimates it. Until then it is the identity.

    Args:
        model: The recogniser to adapt. Its scorer must be a `GaussianMixture` with diagonal
            covariances. `set_adaptation` passes it for you.
        rounds: How many times to decode the recordings and estimate the transform again.
        prior_frames: The weight of a prior on the identity transform, in frames. It keeps the
            transform small when there is little speech.

    Attributes:
        transform: [F, F + 1] for F features: A, with b as a last column. It is not saved.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/words")
        >>> model.set_adaptation({"_target_": "ssvm_torch.adaptation.ConstrainedMllr"})
        >>> before = model.transcribe("speech.wav").score
        >>> model.adapt_to(["speech.wav"])
        >>> model.transcribe("speech.wav").score > before
        True
        >>> model.adaptation.transform.shape
        torch.Size([39, 40])
    """

    def adapt(
        self, model: AcousticModel, gaussians: Gaussians, x: Tensor, condition: Tensor
    ) -> tuple[Gaussians, Tensor]:
        log_weights = gaussians.log_weights + condition[:, :-1].slogdet()[1]
        return gaussians._replace(log_weights=log_weights), _extended(x) @ condition.T

    def _prior(self, weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        quadratic, linear = _regression(means, weights, weights * means)
        spread = torch.nn.functional.pad(weights.T @ variances, (0, 1))
        return quadratic + spread.diag_embed(), linear

    def _terms(
        self, unadapted: Gaussians, x: Tensor, adapted: Gaussians, moved: Tensor, states: Tensor
    ) -> tuple[Tensor, Tensor]:
        weights = (
            adapted.posteriors(moved, states)[..., None] / unadapted.variances[states]
        ).double()
        return _regression(x, weights.sum(1), (weights * unadapted.means[states]).sum(1))

    def _solve(self, quadratic: Tensor, linear: Tensor, count: float) -> Tensor:
        """The likelihood gains count * log |det A|, and det A is a row times its cofactors."""
        transform, inverses = self.transform.double(), torch.linalg.inv(quadratic)
        for i in list(range(len(transform))) * _SWEEPS:
            cofactors = torch.nn.functional.pad(torch.linalg.inv(transform[:, :-1])[:, i], (0, 1))
            a, b = cofactors @ inverses[i] @ cofactors, cofactors @ inverses[i] @ linear[i]
            step = ((b * b + 4 * a * count).sqrt() - b) / (2 * a)  # the root that keeps det's sign
            transform[i] = inverses[i] @ (step * cofactors + linear[i])
        return transform


def _extended(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=1.0)


def _regression(inputs: Tensor, weights: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """G and k of a weighted least-squares fit. All three are [N, F], and the targets weighted."""
    z = _extended(inputs)
    return torch.stack([z.T @ (z * column[:, None]) for column in weights.T]), targets.T @ z
