"""Where the words of a text stand in it as it was written."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from ssvm_torch.formats.interviews import without_labels
from ssvm_torch.language.lexicon import MARKS, Word

Offsets = tuple[int, int]  # a word's first character, and the one after its last

_APOSTROPHES = str.maketrans("\u2019\u02bc", "''")
_MARK = re.compile("|".join(rf"(?<!\S){re.escape(x)}(?!\S)" for x in MARKS), re.IGNORECASE)
_BREAK = re.compile(r"[^\w '\u2019-]")


def words_of(text: str, split: Callable[[str], list[Word]]) -> tuple[list[Word], list[Offsets]]:
    """The words that `split` finds, apart from speakers' labels and time stamps."""
    spoken = without_labels(text)
    words = split(" ".join(spoken.split()))
    # `split` composes accents, so both sides are compared with them taken apart.
    forms = [_plain(x) for x in _MARK.sub(lambda x: " " * len(x[0]), spoken)]
    sources = np.repeat(np.arange(len(forms)), [len(x) for x in forms])
    plain = "".join(forms)
    offsets = []
    place = end = 0
    for word in words:
        start = end
        if span := _find(plain, _plain(word.written).split(), place):
            start, end, place = int(sources[span[0]]), int(sources[span[1] - 1]) + 1, span[1]
        offsets.append((start, end))
    return words, offsets


def breaks(text: str, offsets: Sequence[Offsets]) -> list[bool]:
    """For each word, whether punctuation or a line break comes before it."""
    ends = [0, *(end for _, end in offsets)]
    return [bool(_BREAK.search(text, a, b)) for a, (b, _) in zip(ends, offsets, strict=False)]


def _plain(text: str) -> str:
    return unicodedata.normalize("NFD", text).translate(_APOSTROPHES)


def _find(plain: str, parts: list[str], place: int) -> Offsets | None:
    """The span from the first to the last of a word's parts. A phrase or a tag may have several."""
    starts = []
    for part in parts:
        if (start := plain.find(part, place)) < 0:
            return None
        starts.append(start)
        place = start + len(part)
    return (starts[0], place) if starts else None
