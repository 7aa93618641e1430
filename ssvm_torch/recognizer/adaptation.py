"""What a recogniser asks of an adaptation."""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

from torch import Tensor, nn

from ssvm_torch.features import FrontEnd, Normalize
from ssvm_torch.ops.mixtures import OnDemand
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.scorers.moments import Gaussians


class AcousticModel(Protocol):
    """The members of a recogniser that an adaptation uses."""

    front_end: FrontEnd
    normalize: Normalize
    encoder: Any
    scorer: Any

    def best_states(self, emissions: Tensor) -> Tensor: ...

    def adapted_states(
        self, gaussians: Gaussians, recordings: Sequence[Tensor], beam: float | None
    ) -> list[Tensor]: ...


class Adaptation(nn.Module):
    """The base of methods that adapt diagonal Gaussians to a speaker or to noise.

    It has no trained weights. What it estimates for a recording, such as a transform or the noise's
    mean and variance, is one tensor: the recording's acoustic `condition`.
    Frames are [T, F], as the model's `encode` gives them.
    """

    by_speaker: ClassVar[bool] = False

    def __init__(self, model: AcousticModel) -> None:
        super().__init__()
        if not isinstance(model.scorer, GaussianMixture) or model.scorer.full:
            raise ValueError("model.scorer must be a GaussianMixture with covariance=diagonal")

    def fit_speaker(self, model: AcousticModel, recordings: Sequence[Tensor]) -> None:
        """Learns from the frames of one speaker's recordings, and forgets any other speaker."""

    def condition(self, model: AcousticModel, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adapt(
        self, model: AcousticModel, gaussians: Gaussians, x: Tensor, condition: Tensor
    ) -> tuple[Gaussians, Tensor]:
        """The Gaussians and the frames to score with them. Differentiable in the Gaussians."""
        raise NotImplementedError

    def scores(self, model: AcousticModel, x: Tensor, condition: Tensor) -> Tensor:
        gaussians, x = self.adapt(model, Gaussians.of(model.scorer), x, condition)
        return gaussians.scores(x)

    def on_demand(self, model: AcousticModel, x: Tensor, condition: Tensor) -> OnDemand:
        """What `scores` gives, for a search that computes only those that it needs."""
        gaussians, x = self.adapt(model, Gaussians.of(model.scorer), x, condition)
        return OnDemand(gaussians.native(), x)
