"""Speaker-adaptive training of a network: most utterances get their speaker's transform."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.adaptation import InputMllr
from ssvm_torch.adaptation.estimators import affine, first_frames
from ssvm_torch.recognizer import Recognizer, WordRecognizer
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples

_GAUSSIAN_FRAMES = 500_000
_BASIS_FRAMES = 40_000
_BASIS_STEPS = 4
_SPEAKER_STEPS = 2
_UNMOVED = 4  # one utterance in so many, since the first round of decoding has no transform


@contextmanager
def moving_inputs(model: Recognizer, train: Examples) -> Iterator[None]:
    """Within this, `train` gives the features that a model with an `InputMllr` should learn from.

    Afterwards its Gaussians are fitted again, since a network that has learnt whole sequences puts
    the boundaries elsewhere than the alignments did, and a transform would make up for that.
    """
    if not isinstance(adaptation := model.adaptation, InputMllr):
        yield
        return
    fitting = _Fitting(adaptation, train)
    weights, fitting.transforms = progress.stage("moved inputs", fitting.start)
    adaptation.load_state_dict(weights)
    moved = {i: fitting.transform_of(i) for i in train.used if i % _UNMOVED}
    train.features = fitting.features.transformed(moved)
    yield
    train.features = fitting.features
    fitting.follow(cast(WordRecognizer, model))


class _Fitting:
    """A speaker at each speed has a transform."""

    def __init__(self, adaptation: InputMllr, train: Examples) -> None:
        self.adaptation, self.train, self.features = adaptation, train, train.features
        self.labels: dict[int, Tensor] = {}  # where the network has aligned a sample itself
        groups: dict[tuple, list[int]] = {}
        for i in train.used:
            utterance = train.utterances[i]
            groups.setdefault((*utterance.session, utterance.speed), []).append(i)
        self.speakers = list(groups.values())
        self.speaker_of = {i: x for x, used in enumerate(self.speakers) for i in used}
        self.transforms = torch.eye(*adaptation.transform.shape).repeat(len(groups), 1, 1)

    def transform_of(self, i: int) -> Tensor:
        return self.transforms[self.speaker_of[i]]

    def start(self) -> tuple[dict[str, Any], Tensor]:
        """The adaptation's weights, and the transforms."""
        if self.adaptation.is_fitted:
            self._fit_speakers()
        else:
            for _ in range(_SPEAKER_STEPS):
                self._fit_gaussians()
                self._fit_speakers()
                self.transforms = self.adaptation.centre(self.transforms)
        return self.adaptation.state_dict(), self.transforms

    def follow(self, model: WordRecognizer) -> None:
        """Fits the Gaussians to the network's own alignments."""
        acoustic, search = model.acoustic, model.searcher

        def align(i: int) -> tuple[int, Tensor]:
            emissions = search.emissions(acoustic, self.features[i], self.transform_of(i))
            return i, search.labels(
                emissions, model.language.entries(self.train.utterances[i].text)
            )

        share = ranks.own(self._sample(_GAUSSIAN_FRAMES))
        with model.evaluating():
            found = dict(progress.bar(acoustic.map(align, share), "Aligning", len(share)))
        self.labels = ranks.merged(found)
        self._fit_gaussians()

    def _fit_gaussians(self) -> None:
        used = self._sample(_GAUSSIAN_FRAMES)
        few = list(self._moved(self._sample(_BASIS_FRAMES, used)))
        for _ in range(_BASIS_STEPS):
            self.adaptation.fit_gaussians(few)
            self.adaptation.fit_basis(few)
        self.adaptation.fit_gaussians(self._moved(used))

    def _fit_speakers(self) -> None:
        adaptation = self.adaptation
        gaussians = adaptation.gaussians()

        def fit(speaker: int) -> tuple[int, Tensor]:
            pairs = first_frames(map(self._aligned, self.speakers[speaker]), adaptation.max_frames)
            x, states = map(torch.cat, zip(*pairs, strict=True))
            return speaker, adaptation.estimate(self.transforms[speaker], gaussians, [x], [states])

        share = ranks.own(range(len(self.speakers)))
        found = ranks.merged(dict(progress.bar(in_parallel(fit, share), "Speakers", len(share))))
        self.transforms = torch.stack([found[x] for x in sorted(found)])

    def _sample(self, frames: int, used: list[int] | None = None) -> list[int]:
        """Utterances from all through the corpus, with about so many frames at most."""
        used = used or self.train.unperturbed().used
        return used[:: 1 + sum(self.features.lengths[i] for i in used) // frames]

    def _aligned(self, i: int) -> tuple[Tensor, Tensor]:
        x = self.features[i]
        labels = self.labels[i] if self.labels else self.train.targets[i].frames
        return x, self.adaptation.states(labels, len(x))

    def _moved(self, used: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
        for i in used:
            x, states = self._aligned(i)
            yield affine(self.transform_of(i), x), states
