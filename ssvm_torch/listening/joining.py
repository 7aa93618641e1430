"""Puts the words of a recording's pieces together, so that none is lost or doubled."""

import bisect
import math
from collections.abc import Iterable, Sequence

import numpy as np

from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.listening.activity import SHIFT

_NEAR = 0.5  # seconds; a word that lies further from all speech was not spoken


class Transcript:
    """What has been recognised so far. For a phone model, the phones take the place of words.

    Args:
        has_words: Whether the model finds words.
        silence: The label that fills the gaps between phones, if the model has one.
    """

    def __init__(self, has_words: bool, silence: str | None) -> None:
        self._has_words, self._silence = has_words, silence
        self._words: list[Interval] = []
        self._phones: list[Interval] = []
        self._scores: list[float] = []

    @property
    def end(self) -> float:
        """That of the last word."""
        return self._words[-1].end if self._words else 0.0

    def new_words(self, part: Transcription, start: float, low: float = -math.inf) -> Tier:
        """Of a piece that begins at `start`, those whose middles come after the last, and `low`."""
        words = _moved(part.phones if part.words is None else part.words, start)
        new = (x for x in words if middle(x) > max(self.end, low))
        return tuple(x._replace(start=max(x.start, self.end)) for x in new)

    def add(self, words: Sequence[Interval], part: Transcription, start: float) -> None:
        """Some of its `new_words`, with their phones."""
        self._words += words
        self._scores += [] if part.score is None else [part.score]
        phones = _moved(part.phones, start) if self._has_words and words else ()
        ends = [x.end for x in phones]
        for word in words:
            for x in phones[
                bisect.bisect_right(ends, word.start) : bisect.bisect_right(ends, word.end)
            ]:
                self._phones.append(x._replace(start=max(x.start, word.start)))

    def result(self, duration: float) -> Transcription:
        """Its score is the sum of the pieces'."""
        words = _within(self._words, duration)
        score = sum(self._scores) if self._scores else None
        if not self._has_words:
            return Transcription(words, None, duration, score=score)
        phones = _within(self._phones, duration)
        if self._silence is not None:
            phones = _filled(phones, self._silence, duration)
        return Transcription(phones, words, duration, score=score)


def middle(x: Interval) -> float:
    return (x.start + x.end) / 2


def is_spoken(word: Interval, speech: np.ndarray) -> bool:
    """Whether it lies near a hop that is `speech`."""
    first = max(int((word.start - _NEAR) / SHIFT), 0)
    return bool(speech[first : math.ceil((word.end + _NEAR) / SHIFT)].any())


def spoken_part(result: Transcription, speech: np.ndarray, silence: str | None) -> Transcription:
    """Without the words that are not `is_spoken`."""
    words = [x for x in result.words or () if is_spoken(x, speech)]
    if len(words) == len(result.words or ()):
        return result
    transcript = Transcript(True, silence)
    transcript.add(words, result, 0.0)
    return transcript.result(result.duration)


def _moved(tier: Tier, by: float) -> Tier:
    if not by:
        return tier
    return tuple(x._replace(start=round(x.start + by, 6), end=round(x.end + by, 6)) for x in tier)


def _within(tier: Iterable[Interval], duration: float) -> Tier:
    return tuple(
        x if x.end <= duration else x._replace(end=duration) for x in tier if x.start < duration
    )


def _filled(phones: Tier, label: str, duration: float) -> Tier:
    filled = []
    end = 0.0
    for x in phones:
        filled += [Interval(end, x.start, label), x] if x.start > end else [x]
        end = x.end
    return (*filled, Interval(end, duration, label)) if duration > end else tuple(filled)
