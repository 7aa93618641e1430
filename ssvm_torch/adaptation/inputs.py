"""A speaker's transform of a network's input, by simple target models (Stemmer et al. 2005).

The network gives no likelihood of its features, so Gaussians stand in: one for each third of a
label's duration. They are diagonal under a `basis` that all speakers share. A speaker's transform
is estimated in that basis and taken back out of it, so it is the identity for an average speaker.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.adaptation.estimators import Aligned, FeatureEstimator, affine
from ssvm_torch.adaptation.linear import SpeakerTransform
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer.adaptation import Texts
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.scorers.moments import Gaussians
from ssvm_torch.threads import in_parallel

_PARTS = 3  # Gaussians of a label
_SMOOTHING = 10  # frames' worth of the global mean and variance in each


class InputMllr(SpeakerTransform):
    """Constrained MLLR for a network: moves each frame x of its input to A x + b, for one speaker.

    The transform makes the frames likely under Gaussians of the labels that the network has
    recognised, so it needs no transcripts. A run with `adaptation=input_mllr` fits those Gaussians,
    which are saved with the model, and trains the network on frames that were moved likewise.

    Args:
        model: A word recogniser that is scored by a network. `set_adaptation` passes it for you.
            The Gaussians of any `InputMllr` that it has are kept.
        **options: Those of `ConstrainedMllr`, such as `rounds` and `prior_frames`.

    Attributes:
        transform: [F, F + 1] for F features: A, with b as a last column. It is that of the last
            `model.adapt_to`, and is not saved.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/network")  # trained with adaptation=input_mllr
        >>> anna = model.speaker(["speech.wav"])
        >>> anna.transform.shape
        torch.Size([18, 19])
        >>> result = model.transcribe("speech.wav", speaker=anna)
    """

    moves_input = True
    _kind = FeatureEstimator
    basis: Tensor
    counts: Tensor
    means: Tensor
    variances: Tensor

    def __init__(self, model: Any, **options: Any) -> None:
        if model.kind != "words" or isinstance(model.scorer, GaussianMixture):
            raise ValueError("is for a word model with a network; Gaussians take adaptation=cmllr")
        super().__init__(model, **options)
        self._stride = model.stride
        shape = _PARTS * model.tying.size, model.front_end.output_size
        self.register_buffer("basis", self.transform.clone())
        self.register_buffer("counts", torch.zeros(shape[0]))
        self.register_buffer("means", torch.zeros(shape))
        self.register_buffer("variances", torch.ones(shape))
        self.take_over(model.adaptation)

    # The rest is for this package.

    @property
    def is_fitted(self) -> bool:
        """Whether a run has fitted its Gaussians."""
        return bool(self.counts.any())

    def take_over(self, earlier: Any) -> None:
        """Copies the Gaussians of another adaptation, if they are for as many labels."""
        if isinstance(earlier, InputMllr) and earlier.means.shape == self.means.shape:
            self.load_state_dict(earlier.state_dict())

    def states(self, labels: Tensor, frames: int) -> Tensor:
        """[frames], the Gaussian of each frame of features, from the labels of those of scores."""
        labels = labels.long().repeat_interleave(self._stride)[:frames]
        _, runs, sizes = labels.unique_consecutive(return_inverse=True, return_counts=True)
        within = torch.arange(len(labels)) - (sizes.cumsum(0) - sizes)[runs]
        return (labels * _PARTS + within * _PARTS // sizes[runs]).where(labels >= 0, -1)

    def fit_gaussians(self, recordings: Aligned) -> None:
        """To frames that their speakers' transforms have moved, and their `states`."""
        size = self.means.shape[1]
        totals = torch.zeros(len(self.means), 2 * size + 1, dtype=torch.float64)
        for x, states in recordings:
            z = affine(self.basis, x[states >= 0]).double()
            moments = torch.cat([z, z * z, torch.ones_like(z[:, :1])], 1)
            totals.index_add_(0, states[states >= 0], moments)
        self.counts.copy_(totals[:, -1])
        totals += _SMOOTHING * totals.sum(0) / totals[:, -1].sum()
        means, squares = (totals[:, :-1] / totals[:, -1:]).split(size, 1)
        self.means.copy_(means)
        self.variances.copy_((squares - means.square()).clamp_min(1e-6))

    def fit_basis(self, recordings: Aligned) -> None:
        """Likewise. The Gaussians must be fitted before this, and again after it."""
        self.basis.copy_(super().estimate(self.basis, self.gaussians(), *_unzipped(recordings)))

    def centre(self, transforms: Tensor) -> Tensor:
        """Takes the mean of transforms [N, F, F + 1] into the basis, and gives what is left."""
        mean = _square(transforms.mean(0))
        self.basis.copy_(self.basis.double() @ mean)
        inverse = torch.linalg.inv(mean)[:-1]
        return torch.stack([inverse @ _square(x) for x in transforms]).float()

    def gaussians(self, model: Any = None) -> Gaussians:
        if not self.is_fitted:
            raise InputError(
                "adaptation: an InputMllr needs the Gaussians that a run of the first pass fits, "
                "as in ssvm train init_from=MODEL adaptation=input_mllr"
            )
        weights = torch.zeros_like(self.counts)[:, None]
        return Gaussians(weights, self.means[:, None], self.variances[:, None])

    def estimate(
        self,
        transform: Tensor,
        unadapted: Gaussians,
        recordings: Sequence[Tensor],
        states: Sequence[Tensor],
    ) -> Tensor:
        basis = _square(self.basis)
        inverse = torch.linalg.inv(basis)
        start = (basis @ _square(transform) @ inverse)[:-1].float()
        rotated = [affine(self.basis, x) for x in recordings]
        found = super().estimate(start, unadapted, rotated, states)
        return (inverse @ _square(found) @ basis)[:-1].float()

    def _size(self, model: Any) -> int:
        return int(model.front_end.output_size)

    def _recognized(
        self,
        model: Any,
        unadapted: Gaussians,
        recordings: list[Tensor],
        transform: Tensor,
        texts: Texts | None = None,
    ) -> list[Tensor]:
        acoustic, search = model.acoustic, model.searcher

        def recognize(i: int) -> Tensor:
            x, words = recordings[i], None if texts is None else texts[i]
            emissions = search.emissions(acoustic, x, transform)
            return self.states(search.labels(emissions, words, self.beam), len(x))

        # The caller holds the lock on a user's own modules, for which other threads would wait.
        each: Any = in_parallel if acoustic.built_in else map
        return list(each(recognize, range(len(recordings))))


def _square(transform: Tensor) -> Tensor:
    """With the last row that makes a product of such matrices their composition."""
    square = torch.eye(len(transform) + 1, dtype=torch.float64)
    square[:-1] = transform
    return square


def _unzipped(pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[list[Tensor], list[Tensor]]:
    pairs = list(pairs)
    return [x for x, _ in pairs], [y for _, y in pairs]
