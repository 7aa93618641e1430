"""What a recogniser asks of an adaptation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from torch import Tensor, nn

from ssvm_torch.adaptation.gaussians import Gaussians
from ssvm_torch.scorers import GaussianMixture

if TYPE_CHECKING:
    from ssvm_torch.recognizer import Recognizer


class Adaptation(nn.Module):
    """It has no weights. What it learns about a recording is one tensor, its condition.

    Frames are [T, F], as the model's `encode` gives them.
    """

    by_speaker: ClassVar[bool] = False

    def __init__(self, model: "Recognizer") -> None:
        super().__init__()
        if not isinstance(model.scorer, GaussianMixture) or model.scorer.full:
            raise ValueError("model.scorer must be a GaussianMixture with covariance=diagonal")

    def listen(self, model: "Recognizer", recordings: Sequence[Tensor]) -> None:
        """Learns from the frames of one speaker's recordings, and forgets any other speaker."""

    def condition(self, model: "Recognizer", x: Tensor) -> Tensor:
        raise NotImplementedError

    def adapt(
        self, model: "Recognizer", gaussians: Gaussians, x: Tensor, condition: Tensor
    ) -> tuple[Gaussians, Tensor]:
        """The Gaussians and the frames to score with them. Differentiable in the Gaussians."""
        raise NotImplementedError

    def scores(self, model: "Recognizer", x: Tensor, condition: Tensor) -> Tensor:
        gaussians, x = self.adapt(model, Gaussians.of(model.scorer), x, condition)
        return gaussians.scores(x)
