"""The first part of a recogniser: from audio to scores."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from ssvm_torch import forking
from ssvm_torch.features import FrontEnd, Normalize
from ssvm_torch.features.framing import extract, is_stateless
from ssvm_torch.features.strides import strided
from ssvm_torch.ops.mixtures import OnDemand
from ssvm_torch.recognizer import offloading
from ssvm_torch.recognizer.adaptation import Adaptation
from ssvm_torch.recognizer.audio import Audio, Sound, read_features
from ssvm_torch.recognizer.stages import Stage, full_lengths, total_context
from ssvm_torch.scorers.moments import native_mixtures
from ssvm_torch.threads import in_parallel, stop_if_asked

Scores = tuple[Tensor, ...]  # frame or segment scores, then any onset and offset scores

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_BLOCK = 6000  # frames scored at once
_LOCK = forking.Lock()  # around the modules that may change themselves when they are called


class FirstPassOutput(NamedTuple):
    """One recording's scores."""

    features: Tensor  # [T, F], the front end's
    scores: Scores  # unscaled, as a batch of one
    condition: Tensor  # the adaptation's, if there is one

    @property
    def emissions(self) -> Tensor:
        return self.scores[0][0]


@dataclass(frozen=True, eq=False)
class AcousticModel:
    """Takes audio through front_end -> normalize -> encoder -> scorer, under any adaptation.

    It uses the modules of a recogniser, and holds no weights of its own. `lengths` always count
    frames of features. A `condition` is what the adaptation has found for a recording, such as its
    speaker's transform; None asks `find_condition`. Threads may share the methods that take one
    recording.

    Attributes:
        encoding: How the encoder is called. `scoring` is the same for the scorer.
        find_condition: Gives the adaptation's condition for a recording's encoded frames [T, E].
        input_transform: If it adapts by moving the features, and so has no `adaptation`, the
            condition that None stands for.
        built_in: Whether the modules after the front end are all this package's.
    """

    front_end: FrontEnd
    normalize: Normalize
    encoder: Any
    scorer: Any
    encoding: Stage
    scoring: Stage
    adaptation: Adaptation | None = None
    find_condition: Callable[[Tensor], Tensor] | None = None
    built_in: bool = True
    input_transform: Tensor | None = None

    @property
    def stride(self) -> int:
        """The frames of features for each frame of scores."""
        return self.encoding.stride * self.scoring.stride

    @property
    def lock(self) -> AbstractContextManager:
        """Lets one thread at a time use a user's own modules."""
        return nullcontext() if self.built_in else _LOCK

    @property
    def is_thread_safe(self) -> bool:
        """Whether threads can use all its modules without a lock."""
        return self.built_in and is_stateless(self.front_end)

    @property
    def context(self) -> int | None:
        """The frames of features on either side that a score depends on, if the modules say."""
        parts = (self.encoder, self.encoding), (self.scorer, self.scoring)
        return total_context(x for x in parts if x[0] is not None)

    def map(self, work: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
        """Does work on recordings side by side, each on one of torch's threads.

        A lone one gets all the threads, and so does each where they would only wait for the lock.
        """
        side_by_side = len(items) > 1 and self.is_thread_safe
        return in_parallel(work, items) if side_by_side else map(work, items)

    def read(self, audio: Audio, sample_rate: int | None = None) -> tuple[Tensor, float]:
        """A recording's features [T, F], and its duration in seconds."""
        with nullcontext() if is_stateless(self.front_end) else _LOCK:
            features, duration = read_features(self.front_end, audio, sample_rate)
        return self.placed(features), duration

    def features(self, sound: Sound) -> Tensor:
        """[T, F]."""
        with nullcontext() if is_stateless(self.front_end) else _LOCK:
            return self.placed(extract(self.front_end, sound.whole(), sound.rate, sound.name))

    def placed(self, features: Tensor) -> Tensor:
        """On the device of the modules, and of their type."""
        return features.to(self.normalize.mean)

    def moved(self, features: Tensor, conditions: Sequence[Tensor | None] | None = None) -> Tensor:
        """Features [B, T, F] as `encode` should get them, each under its own condition."""
        if (usual := self.input_transform) is None:
            return features
        transforms = torch.stack([usual if x is None else x for x in conditions or [None]])
        return features @ transforms[:, :, :-1].mT + transforms[:, None, :, -1]

    def encode(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Features [B, T, F] as the scorer's input [B, T', E]."""
        x = self.normalize(features)
        if self.encoder is None:
            return x
        return offloading.call(self.encoding, self.encoder, x, full_lengths(features, lengths))

    def encode_recording(self, features: Tensor) -> Tensor:
        """Features [T, F] as the scorer's input [T', E]."""
        with self.lock:
            return self.encode(features[None])[0]

    def unadapted_scores(self, encoded: Tensor, lengths: Tensor | None = None) -> Scores:
        """The scorer's own output, for frames [B, T', E]."""
        if lengths is not None:
            lengths = strided(torch.as_tensor(lengths), self.encoding.stride)
        scores = offloading.call(self.scoring, self.scorer, encoded, full_lengths(encoded, lengths))
        return (scores,) if isinstance(scores, Tensor) else tuple(scores)

    def scores(
        self,
        encoded: Tensor,
        lengths: Tensor | None = None,
        conditions: Sequence[Tensor | None] | None = None,
    ) -> Scores:
        """The scores of frames [B, T', E], each sequence under its own condition."""
        if self.adaptation is None:
            return self.unadapted_scores(encoded, lengths)
        rows = []
        for i, x in enumerate(encoded):
            if lengths is not None:
                x = x[: strided(lengths[i], self.encoding.stride)]
            condition = self._condition(x, conditions[i] if conditions else None)
            scores = self.adaptation.scores(self, x, condition)
            rows.append(nn.functional.pad(scores, (0, 0, 0, encoded.shape[1] - len(x))))
        return (torch.stack(rows),)

    def score_recording(
        self,
        features: Tensor,
        condition: Tensor | None = None,
        complete: Callable[[Scores], Scores] = tuple,
    ) -> FirstPassOutput:
        """Scores features [T, F]. `complete` adds to each frame what a search needs besides."""
        with self.lock:
            if self.adaptation is None:
                scores = self._in_blocks(self.moved(features[None], [condition]), complete)
                return FirstPassOutput(features, scores, torch.zeros(0))
            x = self.encode_recording(features)
            condition = self._condition(x, condition)
            scores = complete((self.adaptation.scores(self, x, condition)[None],))
        return FirstPassOutput(features, scores, condition)

    def on_demand(self, features: Tensor, condition: Tensor | None = None) -> OnDemand | None:
        """A stand-in for a recording's scores, from which a search computes only those it needs.

        None unless the scorer is diagonal Gaussians on the CPU.
        """
        if (mixtures := native_mixtures(self.scorer)) is None:
            return None
        with self.lock:
            x = self.encode_recording(features)
            if self.adaptation is None:
                return OnDemand(mixtures, x)
            return self.adaptation.on_demand(self, x, self._condition(x, condition))

    def _condition(self, encoded: Tensor, given: Tensor | None) -> Tensor:
        if given is not None:
            return given
        assert self.find_condition is not None, "it comes with an adaptation"
        return self.find_condition(encoded)

    def _in_blocks(self, features: Tensor, complete: Callable[[Scores], Scores]) -> Scores:
        """In bounded memory, if the modules say how far they look (`context`)."""

        def score(block: Tensor) -> Scores:
            return complete(self.unadapted_scores(self.encode(block)))

        context = self.context
        if features.shape[1] <= _BLOCK or context is None:
            return score(features)
        # These count frames of scores, so that every block begins on one.
        stride = self.stride
        length, size, reach = (strided(x, stride) for x in (features.shape[1], _BLOCK, context))
        whole: Scores = ()
        for first in range(0, length, size):
            stop_if_asked()
            lead = min(first, reach)
            block = score(features[:, (first - lead) * stride : (first + size + reach) * stride])
            whole = whole or tuple(x.new_empty(1, length, *x.shape[2:]) for x in block)
            for target, x in zip(whole, block, strict=True):
                target[:, first : first + size] = x[:, lead : lead + size]
        return whole
