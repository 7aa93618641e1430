"""What a recogniser asks of an adaptation."""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

from torch import Tensor, nn

from ssvm_torch.features import FrontEnd, Normalize
from ssvm_torch.ops.mixtures import OnDemand
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.scorers.moments import Gaussians

Texts = Sequence[Sequence[str]]  # the words of each recording, as entries of the lexicon


class Adaptable(Protocol):
    """The modules that an adaptation reads, of a recogniser or of its acoustic model."""

    @property
    def front_end(self) -> FrontEnd: ...

    @property
    def normalize(self) -> Normalize: ...

    @property
    def encoder(self) -> Any: ...

    @property
    def scorer(self) -> Any: ...


class Decodable(Adaptable, Protocol):
    """A recogniser, from whose own hypotheses an adaptation learns."""

    @property
    def searcher(self) -> Any: ...


class Adaptation(nn.Module):
    """The base of methods that adapt diagonal Gaussians to a speaker or to noise.

    It has no trained weights. What it estimates for a recording, such as a transform or the noise's
    mean and variance, is one tensor: the recording's acoustic `condition`.
    Frames are [T, F], as the model's `encode` gives them.

    One that `moves_input` is for a network instead. Its condition is a transform [F, F + 1] of the
    front end's features, and those are its frames.
    """

    by_speaker: ClassVar[bool] = False
    moves_input: ClassVar[bool] = False
    max_frames: int | None = None  # of a speaker, beyond which it has no use for more

    def __init__(self, model: Adaptable) -> None:
        super().__init__()
        is_diagonal = isinstance(model.scorer, GaussianMixture) and not model.scorer.full
        if not is_diagonal and not self.moves_input:
            raise ValueError("model.scorer must be a GaussianMixture with covariance=diagonal")

    def for_speaker(self, model: Decodable, recordings: Sequence[Tensor]) -> Tensor:
        """If it goes `by_speaker`: the condition that one speaker's recordings share."""
        raise NotImplementedError

    def improved(
        self, model: Decodable, condition: Tensor, recordings: Sequence[Tensor], texts: Texts
    ) -> Tensor:
        """A speaker's condition again, from words that have been recognised already."""
        return self.for_speaker(model, recordings)

    def condition(self, model: Decodable, x: Tensor) -> Tensor:
        """That of a recording for which no speaker is given."""
        raise NotImplementedError

    def adapt(
        self, model: Adaptable, gaussians: Gaussians, x: Tensor, condition: Tensor
    ) -> tuple[Gaussians, Tensor]:
        """The Gaussians and the frames to score with them. Differentiable in the Gaussians."""
        raise NotImplementedError

    def scores(self, model: Adaptable, x: Tensor, condition: Tensor) -> Tensor:
        gaussians, x = self.adapt(model, Gaussians.of(model.scorer), x, condition)
        return gaussians.scores(x)

    def on_demand(self, model: Adaptable, x: Tensor, condition: Tensor) -> OnDemand:
        """What `scores` gives, for a search that computes only those that it needs."""
        gaussians, x = self.adapt(model, Gaussians.of(model.scorer), x, condition)
        return OnDemand(gaussians.native(), x)
