"""What a recogniser says about a recording."""

from collections.abc import Sequence
from typing import Self

from ssvm_torch.formats.intervals import Interval, Tier


class Transcription(str):
    """The recognised or aligned text, as a string that also knows its times.

    The string is the words, or without any the phones, joined by spaces. Each argument is kept as
    an attribute.

    Args:
        phones: Intervals, each with a `start` and an `end` in seconds and a `label`.
        words: Intervals likewise, or None from a phone model.
        duration: The recording's, in seconds.
        unknown: The words of an aligned text that the lexicon lacks.
        score: The path's, where a word model has recognised the text.
        confidence: From 0 to 1, where a word model has aligned the text: how well the audio bears
            out its worst part. Below 0.5, the text is probably wrong or incomplete.

    Example:
        >>> from ssvm_torch.formats.intervals import Interval
        >>> from ssvm_torch.recognizer import Transcription
        >>> result = Transcription((Interval(0, 0.1, "h"), Interval(0.1, 0.3, "ay")), None, 0.3)
        >>> print(result, result.phones[1].start)
        h ay 0.1
    """

    phones: Tier
    words: Tier | None
    duration: float
    unknown: tuple[str, ...]
    score: float | None
    confidence: float | None

    def __new__(
        cls,
        phones: Tier,
        words: Tier | None,
        duration: float,
        unknown: Sequence[str] = (),
        score: float | None = None,
        confidence: float | None = None,
    ) -> Self:
        self = super().__new__(cls, " ".join(x.label for x in (phones if words is None else words)))
        self.phones, self.words, self.duration, self.unknown = phones, words, duration, (*unknown,)
        self.score, self.confidence = score, confidence
        return self

    def __reduce__(self) -> tuple[type, tuple]:
        scores = self.score, self.confidence
        return type(self), (self.phones, self.words, self.duration, self.unknown, *scores)

    @property
    def tiers(self) -> dict[str, Tier]:
        return ({} if self.words is None else {"words": self.words}) | {"phones": self.phones}


def to_tier(labels: Sequence[str], firsts: Sequence[int], shift: float, duration: float) -> Tier:
    """Intervals that begin at the frames `firsts`, and together end exactly at `duration`."""
    times = [*(round(first * shift, 6) for first in firsts), duration]
    return tuple(map(Interval, times, times[1:], labels))
