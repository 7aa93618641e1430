"""Batches of utterances with their references, as a training step reads them."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.corpora import Utterance
from ssvm_torch.features.strides import strided
from ssvm_torch.recognizer import Recognizer, Transcription
from ssvm_torch.recognizer.search import Recordings
from ssvm_torch.recognizer.second_pass import Case
from ssvm_torch.spaces import Reference, Segmentation
from ssvm_torch.training.data.targets import Target

Session = tuple[str, str]  # as `Utterance.session`


def stack_transforms(targets: Sequence[Target]) -> Tensor | None:
    """[B, E, E + 1], the speakers' transforms, in speaker-adaptive training."""
    if (some := next((x.transform for x in targets if x.transform is not None), None)) is None:
        return None
    same = torch.eye(*some.shape, dtype=some.dtype)
    return torch.stack([same if x.transform is None else x.transform for x in targets])


def adapted(encoded: Tensor, transforms: Tensor | None) -> Tensor:
    """Encoded frames [B, T, E] under what `stack_transforms` gives."""
    if transforms is None:
        return encoded
    return torch.stack([transformed(*pair) for pair in zip(encoded, transforms, strict=True)])


def transformed(encoded: Tensor, transform: Tensor | None) -> Tensor:
    """One utterance's encoded frames [T, E], under its speaker's transform if it has one."""
    if transform is None:
        return encoded
    transform = transform.to(encoded)
    return torch.addmm(transform[:, -1], encoded, transform[:, :-1].T)


@dataclass(kw_only=True)
class Frames:
    """What batches of utterances and of chunks share. `to` moves every tensor but `lengths`."""

    indices: list[int]  # of each row's utterance
    utterances: list[Utterance]
    targets: list[Target]  # of the whole utterances; empty outside training
    features: Tensor  # [B, T, F]
    lengths: Tensor  # [B], in frames of features
    device_lengths: Tensor  # the same, beside the features
    transforms: Tensor | None  # from `stack_transforms`
    labels: Tensor  # [B, T / stride], each frame's; -1 where unknown and in the padding
    weight: float = 1.0  # of each loss, so that the processes' mean gradient is the whole batch's

    def to(self, device: torch.device, **_: Any) -> Self:
        movable = {k: x for k, x in vars(self).items() if k != "lengths" and hasattr(x, "to")}
        return dataclasses.replace(self, **{k: x.to(device) for k, x in movable.items()})


@dataclass(kw_only=True)
class Batch(Frames):
    """Whole utterances. Each field of their targets is None if they lack it."""

    starts: Tensor | None
    components: Tensor | None
    transcripts: Tensor | None  # [B, U]
    transcript_lengths: Tensor
    cases: list[Case] = dataclasses.field(default_factory=list)  # for a second pass

    @classmethod
    def of(
        cls,
        indices: list[int],
        utterances: list[Utterance],
        targets: list[Target],
        features: Tensor,
        lengths: Tensor,
    ) -> Self:
        width = strided(features.shape[1], targets[0].stride if targets else 1)
        labels = _padded([x.frames for x in targets], width, -1)
        texts = [x.transcript for x in targets if x.transcript is not None]
        return cls(
            indices=indices,
            utterances=utterances,
            targets=targets,
            features=features,
            lengths=lengths,
            device_lengths=lengths,
            transforms=stack_transforms(targets),
            labels=torch.full((len(features), width), -1) if labels is None else labels,
            starts=_padded([x.starts for x in targets], width, False),
            components=_padded([x.components for x in targets], width, -1),
            transcripts=pad_sequence(texts, batch_first=True) if texts else None,
            transcript_lengths=torch.tensor([len(x) for x in texts], dtype=torch.int64),
        )

    @property
    def durations(self) -> list[float]:
        return [utterance.duration for utterance in self.utterances]

    def encoded(self, model: Recognizer) -> Tensor:
        return adapted(model.acoustic.encode(self.features, self.lengths), self.transforms)

    def recordings(self, conditions: Mapping[Session, Tensor]) -> Recordings:
        """To decode, each under its speaker's transform in `conditions`, if it has one."""
        found = [conditions.get(utterance.session) for utterance in self.utterances]
        return Recordings(self.features, self.lengths, self.durations, found)

    def recognized(
        self, model: Recognizer, conditions: Mapping[Session, Tensor]
    ) -> list[Transcription]:
        if (second := model.second_pass) is None:
            return list(model.searcher.decode(model.acoustic, [self.recordings(conditions)]))
        pairs = zip(self.cases, self.durations, strict=True)
        return [second.transcribe(model, case, duration) for case, duration in pairs]

    def pinning(self, model: Recognizer) -> AbstractContextManager:
        """Within this, the reference's labels score by their fixed components."""
        return nullcontext() if self.components is None else model.scorer.pinning(self.components)

    def reference(self, model: Recognizer) -> Reference:
        if self.transcripts is not None:
            return model.searcher.reference(self.transcripts, self.transcript_lengths)
        assert self.starts is not None, "a training batch has targets"
        return Segmentation(self.labels, self.starts)


def _padded(rows: Sequence[Tensor | None], width: int, fill: int) -> Tensor | None:
    if not (present := [x for x in rows if x is not None]):
        return None
    x = pad_sequence(present, batch_first=True, padding_value=fill)
    return torch.nn.functional.pad(x, (0, width - x.shape[1]), value=fill)
