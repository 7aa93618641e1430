"""What a recogniser says about a recording."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from ssvm_torch.formats.intervals import Interval, Tier

UNTRANSCRIBED, NOT_FOUND, DOUBTFUL = "untranscribed", "not_found", "doubtful"


class Doubt(NamedTuple):
    """A place where a text and its recording differ. `text` is as written, and empty for speech."""

    kind: str
    start: float
    end: float
    text: str = ""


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
        source_text: An aligned text as it was written, with its punctuation and line breaks.
        offsets: For each of its words, `(start, end)` in the characters of `source_text`.
        doubts: The places where the text and the speech differ, in order. Each has a `start`, an
            `end`, a `text` and a `kind`: "untranscribed" for speech that the text lacks,
            "not_found" for words that were not spoken, and "doubtful" for words that fit badly.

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
    source_text: str | None
    offsets: tuple[tuple[int, int], ...]
    doubts: tuple[Doubt, ...]

    def __new__(
        cls,
        phones: Tier,
        words: Tier | None,
        duration: float,
        unknown: Sequence[str] = (),
        score: float | None = None,
        confidence: float | None = None,
        source_text: str | None = None,
        offsets: Sequence[tuple[int, int]] = (),
        doubts: Sequence[Doubt] = (),
    ) -> Self:
        self = super().__new__(cls, " ".join(x.label for x in (phones if words is None else words)))
        self.phones, self.words, self.duration, self.unknown = phones, words, duration, (*unknown,)
        self.score, self.confidence = score, confidence
        self.source_text, self.offsets, self.doubts = source_text, (*offsets,), (*doubts,)
        return self

    def __reduce__(self) -> tuple[type, tuple]:
        scores = self.score, self.confidence
        text = self.source_text, self.offsets, self.doubts
        return type(self), (self.phones, self.words, self.duration, self.unknown, *scores, *text)

    @property
    def untranscribed(self) -> tuple[Doubt, ...]:
        """The `doubts` that are speech which the text lacks."""
        return tuple(x for x in self.doubts if x.kind == UNTRANSCRIBED)

    @property
    def tiers(self) -> dict[str, Tier]:
        return ({} if self.words is None else {"words": self.words}) | {"phones": self.phones}


def to_tier(labels: Sequence[str], firsts: Sequence[int], shift: float, duration: float) -> Tier:
    """Intervals that begin at the frames `firsts`, and together end exactly at `duration`."""
    times = [*(round(first * shift, 6) for first in firsts), duration]
    return tuple(map(Interval, times, times[1:], labels))
