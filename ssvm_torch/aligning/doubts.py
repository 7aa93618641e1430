"""The places where an aligned text differs from its speech, and how much they matter."""

import itertools
from collections.abc import Sequence

from ssvm_torch.aligning.confidence import SUSPECT
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.formats.transcription import DOUBTFUL, NOT_FOUND, UNTRANSCRIBED, Doubt
from ssvm_torch.language.lexicon import is_tag

_WORD = 0.3  # seconds of untranscribed speech that count as a word
_SHARE = 0.04  # of the words may differ, before an utterance is suspect
_RUN = 6  # and so many in one place
_LEAST_DOUBTFUL = 0.15  # seconds; a shorter word that fits badly is mostly one that is reduced


def every_word(
    words: Sequence[str], spans: Tier, owners: Sequence[int | None]
) -> tuple[Tier, Tier]:
    """All the words of a text, and the spans that are none of them. `owners` tells each span's.

    A word with no span stands at the end of the word before it, or else at the start of the next.
    """
    found = {i: x for i, x in zip(owners, spans, strict=True) if i is not None}
    time = found[min(found)].start if found else 0.0
    tier = []
    for i, word in enumerate(words):
        tier.append(found.get(i) or Interval(time, time, word, 0.0))
        time = tier[-1].end
    return tuple(tier), tuple(x for i, x in zip(owners, spans, strict=True) if i is None)


def find(words: Tier, others: Tier, text: str, offsets: Sequence[tuple[int, int]]) -> list[Doubt]:
    """In order of time. Words of one kind in a row are one doubt."""
    doubts = [Doubt(UNTRANSCRIBED, x.start, x.end) for x in others]
    for kind, run in itertools.groupby(range(len(words)), lambda i: _kind(words[i])):
        if kind is not None:
            numbers = list(run)
            first, last = numbers[0], numbers[-1]
            written = " ".join(text[offsets[first][0] : offsets[last][1]].split())
            doubts.append(Doubt(kind, words[first].start, words[last].end, written))
    kept = (x for x in doubts if x.kind != DOUBTFUL or x.end - x.start >= _LEAST_DOUBTFUL)
    return sorted(kept, key=lambda x: (x.start, x.end))


def confidence(words: Tier, others: Tier) -> float:
    """1 if all words and no others were found, and one half where too many differ."""
    runs = itertools.groupby(words, _kind)
    sizes = [float(len(list(run))) for kind, run in runs if kind == NOT_FOUND]
    sizes += [(x.end - x.start) / _WORD for x in others]
    return round(SUSPECT ** max(sum(sizes) / len(words) / _SHARE, max(sizes, default=0) / _RUN), 3)


def _kind(word: Interval) -> str | None:
    """A tag claims nothing about its sound, so it is never in doubt."""
    if is_tag(word.label):
        return None
    if not word.found:
        return NOT_FOUND
    return DOUBTFUL if (word.confidence or 0) < SUSPECT else None
