"""A speaker's transform, learnt from a stream's settled words as they come."""

from typing import Any

import torch
from torch import Tensor

from ssvm_torch.formats.intervals import Tier

# In seconds.
_FIRST = 3.0  # of words, from which the first transform is estimated
_GROWTH = 1.25  # by which they must have multiplied for the next
_MOST_BETWEEN = 60.0
_MOST = 240.0  # the latest so many are kept
_STRETCH = 3.0  # of words that are aligned together


class RunningSpeaker:
    """It does nothing for a model without speaker transforms, or if a `condition` is given.

    Times are seconds in the utterance.
    """

    def __init__(self, model: Any, condition: Tensor | None) -> None:
        self.condition = condition
        self._model = model
        adaptation = model.adaptation
        self.learns = condition is None and adaptation is not None and adaptation.by_speaker
        self._shift = model.front_end.frame_shift
        self._stretches: list[tuple[Tensor, list[str]]] = []
        self._seconds = 0.0  # that all stretches have had
        self._due = _FIRST
        self._features = torch.zeros(0, model.front_end.output_size)
        self._first = 0  # the frame at which those begin
        self._words: list[str] = []  # that they hold
        self._end = 0  # the frame at which those end

    def hear(self, features: Tensor, start: float) -> None:
        """Features [T, F] that follow the earlier ones, or replace the last of them."""
        if not self.learns:
            return
        skipped = self._first - round(start / self._shift)
        kept = self._features[: max(-skipped, 0)]
        self._features = torch.cat([kept, features[max(skipped, 0) :]])
        if len(self._features) * self._shift > _MOST_BETWEEN:  # of sound without words
            self._keep(len(self._features) // 2)

    def start_from(self, features: Tensor) -> None:
        """Estimates the transform afresh, also from features [T, F] whose words are still open."""
        if self.learns and len(features):
            model, recordings = (
                self._model,
                [*(x for x, _ in self._stretches), self._input(features)],
            )
            with model.acoustic.lock:
                self.condition = model.adaptation.for_speaker(model, recordings)

    def learn(self, words: Tier, last: bool) -> None:
        """From newly settled words. The `last` of an utterance may be none."""
        if not self.learns:
            return
        self._words += [x.label for x in words]
        self._end = round(words[-1].end / self._shift) if words else self._end
        if last:
            self._keep(len(self._features))
            self._first = self._end = 0
        elif (self._end - self._first) * self._shift >= _STRETCH:
            self._keep(self._end - self._first)
        if self._seconds >= self._due:
            self._due = min(self._seconds * _GROWTH, self._seconds + _MOST_BETWEEN)
            self._estimate()

    def _keep(self, count: int) -> None:
        """Makes a stretch of the first frames, if they hold words."""
        features, self._features = self._features[:count], self._features[count:]
        self._first += count
        if self._words and len(features):
            self._stretches.append((self._input(features).clone(), self._words))
            self._seconds += count * self._shift
        self._words = []

    def _input(self, features: Tensor) -> Tensor:
        """What the transform moves."""
        model = self._model
        return (
            features if model.adaptation.moves_input else model.acoustic.encode_recording(features)
        )

    def _estimate(self) -> None:
        model = self._model
        while sum(len(x) for x, _ in self._stretches[1:]) * self._shift > _MOST:
            del self._stretches[0]
        start = model.adaptation.transform if self.condition is None else self.condition
        with model.acoustic.lock:
            self.condition = model.adaptation.improved(
                model, start, *zip(*self._stretches, strict=True)
            )
