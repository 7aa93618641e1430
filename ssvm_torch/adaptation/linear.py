"""One linear transform for each speaker, by maximum likelihood (Zhang 2014, 2.4.5.1).

A condition is W = [A, b], of shape [F, F + 1].
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from ssvm_torch.adaptation.estimators import FeatureEstimator, MeanEstimator, affine
from ssvm_torch.ops.mixtures import OnDemand
from ssvm_torch.recognizer.adaptation import Adaptable, Adaptation, Decodable, Texts
from ssvm_torch.scorers.moments import Gaussians, native_mixtures
from ssvm_torch.spaces.checks import check_amount


class SpeakerTransform(Adaptation):
    """The base of speaker transforms, which are estimated from the model's own hypotheses."""

    by_speaker = True
    transform: Tensor
    _kind: ClassVar[type[MeanEstimator | FeatureEstimator]]
    _estimator: MeanEstimator | FeatureEstimator | None = None  # kept while the Gaussians last

    def __init__(
        self,
        model: Adaptable,
        rounds: int = 2,
        prior_frames: float = 200.0,
        beam: float | None = None,
        max_frames: int | None = None,
        first_frames: int | None = None,
        steps: int = 1,
    ) -> None:
        super().__init__(model)
        self.rounds = check_amount("rounds", rounds, whole=True)
        self.prior_frames = check_amount("prior_frames", prior_frames)
        self.beam = None if beam is None else check_amount("beam", beam)
        for name, frames in ("max_frames", max_frames), ("first_frames", first_frames):
            if frames is not None:
                check_amount(name, frames, whole=True)
        self.max_frames, self.first_frames = max_frames, first_frames
        self.steps = check_amount("steps", steps, whole=True)
        size = self._size(model)
        self.register_buffer("transform", torch.eye(size, size + 1), persistent=False)

    def condition(self, model: Decodable, x: Tensor) -> Tensor:
        return self.transform

    @torch.no_grad()
    def for_speaker(self, model: Decodable, recordings: Sequence[Tensor]) -> Tensor:
        transform = torch.eye(*self.transform.shape)
        if not recordings:
            return transform
        unadapted = self.gaussians(model)
        whole = list(_opening(recordings, self.max_frames))
        for done in range(self.rounds):
            early = done + 1 < self.rounds
            part = list(_opening(whole, self.first_frames)) if early else whole
            states = self._recognized(model, unadapted, part, transform)
            for _ in range(self.steps):
                transform = self.estimate(transform, unadapted, part, states)
        return transform

    @torch.no_grad()
    def improved(
        self, model: Decodable, condition: Tensor, recordings: Sequence[Tensor], texts: Texts
    ) -> Tensor:
        unadapted = self.gaussians(model)
        states = self._recognized(model, unadapted, list(recordings), condition, texts)
        for _ in range(self.steps):
            condition = self.estimate(condition, unadapted, recordings, states)
        return condition

    def gaussians(self, model: Adaptable) -> Gaussians:
        """Those under which a transform makes the frames likely."""
        return Gaussians.of(model.scorer)

    @torch.no_grad()
    def estimate(
        self,
        transform: Tensor,
        unadapted: Gaussians,
        recordings: Sequence[Tensor],
        states: Sequence[Tensor],
    ) -> Tensor:
        """One EM step from `transform`, for frames in the given states."""
        estimator = self._estimator
        if (
            estimator is None
            or estimator.prior_frames != self.prior_frames
            or not all(map(torch.equal, estimator.gaussians, unadapted))
        ):
            copy = Gaussians(*(x.clone() for x in unadapted))
            estimator = self._estimator = self._kind(copy, self.prior_frames)
        return estimator.step(transform, zip(recordings, states, strict=True))

    def _size(self, model: Adaptable) -> int:
        return int(model.scorer.scale.shape[-1])

    def _recognized(
        self,
        model: Decodable,
        unadapted: Gaussians,
        recordings: list[Tensor],
        transform: Tensor,
        texts: Texts | None = None,
    ) -> list[Tensor]:
        """The state of each frame, on the best paths under the transform that spell any texts."""
        adapted, moved = self.adapt(model, unadapted, torch.cat(recordings), transform)
        pieces = moved.split([len(x) for x in recordings])
        states: list[Tensor] = model.searcher.adapted_states(adapted, pieces, self.beam, texts)
        return states


class Mllr(SpeakerTransform):
    """Maximum likelihood linear regression: moves each mean to A mean + b, for one speaker.

    The transform is estimated by maximum likelihood from the model's own hypotheses, so it needs no
    transcripts. `model.speaker(recordings)` estimates it. Without a speaker it is the identity.

    Args:
        model: The recogniser to adapt. Its scorer must be a `GaussianMixture` with diagonal
            covariances. `set_adaptation` passes it for you.
        rounds: How many times to decode the recordings and estimate the transform again.
        prior_frames: The weight of a prior on the identity transform, in frames. It keeps the
            transform small when there is little speech.
        beam: The beam of a word model's searches in those rounds. None means the model's own.
        max_frames: The transform is estimated from at most so many frames, the first of the
            speaker's recordings. None means all.
        first_frames: The same for the rounds before the last, which need only a rough transform.
        steps: The steps of EM in each round, on the same hypotheses.

    Attributes:
        transform: [F, F + 1] for F features: A, with b as a last column. It is that of the last
            `model.adapt_to`, and is not saved.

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

    _kind = MeanEstimator

    def adapt(
        self, model: Adaptable, gaussians: Gaussians, x: Tensor, condition: Tensor
    ) -> tuple[Gaussians, Tensor]:
        return gaussians._replace(means=affine(condition, gaussians.means)), x


class ConstrainedMllr(SpeakerTransform):
    """Constrained MLLR, or fMLLR: moves each frame x to A x + b, for one speaker.

    That is the same as transforming all means and covariances by one matrix.

    The transform is estimated by maximum likelihood from the model's own hypotheses, so it needs no
    transcripts. `model.speaker(recordings)` estimates it. Without a speaker it is the identity.

    Args:
        model: The recogniser to adapt. Its scorer must be a `GaussianMixture` with diagonal
            covariances. `set_adaptation` passes it for you.
        rounds: How many times to decode the recordings and estimate the transform again.
        prior_frames: The weight of a prior on the identity transform, in frames. It keeps the
            transform small when there is little speech.
        beam: The beam of a word model's searches in those rounds. None means the model's own.
        max_frames: The transform is estimated from at most so many frames, the first of the
            speaker's recordings. None means all.
        first_frames: The same for the rounds before the last, which need only a rough transform.
        steps: The steps of EM in each round, on the same hypotheses.

    Attributes:
        transform: [F, F + 1] for F features: A, with b as a last column. It is that of the last
            `model.adapt_to`, and is not saved.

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

    _kind = FeatureEstimator

    def adapt(
        self, model: Adaptable, gaussians: Gaussians, x: Tensor, condition: Tensor
    ) -> tuple[Gaussians, Tensor]:
        log_weights = gaussians.log_weights + condition[:, :-1].slogdet()[1]
        return gaussians._replace(log_weights=log_weights), affine(condition, x)

    def on_demand(self, model: Adaptable, x: Tensor, condition: Tensor) -> OnDemand:
        if (mixtures := native_mixtures(model.scorer)) is None:
            return super().on_demand(model, x, condition)
        bias = mixtures.bias + condition[:, :-1].slogdet()[1]
        return OnDemand(mixtures._replace(bias=bias), affine(condition, x))


def _opening(recordings: Sequence[Tensor], frames: int | None) -> Iterator[Tensor]:
    """The recordings, up to so many frames in all."""
    for x in recordings:
        yield x[:frames]
        if frames is not None and (frames := frames - len(x)) <= 0:
            return
