"""Speaker-adaptive training (Gales 1998): a constrained MLLR transform for each training speaker.

The Gaussians are fitted to the transformed frames, and the transforms to the Gaussians, in turn.
"""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from ssvm_torch.adaptation.estimators import Aligned, FeatureEstimator, affine, first_frames
from ssvm_torch.recognizer.adaptation import Adaptable
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.scorers.moments import Gaussians
from ssvm_torch.spaces.checks import check_amount
from ssvm_torch.threads import in_parallel


class SpeakerTransforms:
    """A transform [F, F + 1] of the encoded frames for each speaker; the identity for any other.

    `prior_frames` weighs a prior on the identity, as in `ConstrainedMllr`. A transform is estimated
    from the first `max_frames` of a speaker's frames that have a label.
    """

    def __init__(
        self, model: Adaptable, prior_frames: float = 200.0, max_frames: int = 30_000
    ) -> None:
        if not isinstance(model.scorer, GaussianMixture) or model.scorer.full:
            raise ValueError("model.scorer must be a GaussianMixture with covariance=diagonal")
        self.model = model
        self.prior_frames = check_amount("prior_frames", prior_frames)
        self.max_frames = check_amount("max_frames", max_frames, whole=True)
        self.transforms: dict[str, Tensor] = {}

    def apply(self, key: str, x: Tensor) -> Tensor:
        """The speaker's frames [T, F], transformed."""
        return affine(self.transforms[key].to(x), x) if key in self.transforms else x

    def log_determinant(self, key: str) -> float:
        """What the transform adds to the log-likelihood of each of the speaker's frames."""
        return self.transforms[key][:, :-1].slogdet()[1].item() if key in self.transforms else 0.0

    @torch.no_grad()
    def update(self, speakers: Iterable[tuple[str, Aligned]]) -> None:
        """One EM step from each speaker's present transform, under the model's present Gaussians.

        A speaker is a key, and pairs of untransformed frames [T, F] and labels [T]. The pairs are
        read in this thread, as far as they are needed, before the next speaker is asked for.
        """
        estimator = FeatureEstimator(Gaussians.of(self.model.scorer), self.prior_frames)
        size = self.model.scorer.scale.shape[-1]

        def estimate(speaker: tuple[str, list[tuple[Tensor, Tensor]]]) -> dict[str, Tensor]:
            key, pairs = speaker
            if not any(len(x) for x, _ in pairs):
                return {}
            x, labels = map(torch.cat, zip(*pairs, strict=True))
            start = self.transforms.get(key, torch.eye(size, size + 1))
            return {key: estimator.step(start, [(x, labels)])}

        read = ((key, list(first_frames(pairs, self.max_frames))) for key, pairs in speakers)
        for found in list(in_parallel(estimate, read)):
            self.transforms |= found

    def state_dict(self) -> dict[str, Tensor]:
        return dict(self.transforms)

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self.transforms = dict(state)
