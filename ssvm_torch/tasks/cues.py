"""The lines of an aligned text, as the cues of subtitles."""

import bisect
import logging
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.subtitles import Cue
from ssvm_torch.tasks.timelines import Timeline

log = logging.getLogger(__name__)

_PARAGRAPH = 160  # characters, beyond which a line is cut up
_CUE = 84  # and the most in each of its parts
_BREAKS = {re.compile(r"[.!?\u2026\u3002\n]"): 2.0, re.compile(r"[,;:\u2013\u2014]"): 0.7}


class _Word(NamedTuple):
    first: int  # in the characters of the text
    end: int
    interval: Interval


def to_cues(name: str, timeline: Timeline) -> list[Cue]:
    """In order of time. A cue lasts from its first found word to its last."""
    written = timeline.written
    assert written is not None
    text = written.text
    cues = []
    missing = 0
    for speaker, tiers in timeline.speakers.items():
        offsets = written.offsets[speaker]
        words = [_Word(*x, y) for x, y in zip(offsets, tiers["words"], strict=True)]
        firsts = [x.first for x in words]
        for first, end in written.lines[speaker]:
            own = words[bisect.bisect_left(firsts, first) : bisect.bisect_left(firsts, end)]
            most = _CUE if end - first > _PARAGRAPH else _PARAGRAPH
            for part, said in _parts(text, first, end, own, most):
                if found := [x.interval for x in said if x.interval.found]:
                    cues.append(Cue(found[0].start, found[-1].end, part.strip(), speaker))
                else:
                    missing += 1
    if missing:
        log.warning("%s: lines that get no cue, as no word of them was found: %d", name, missing)
    return sorted(cues, key=lambda x: x.start)


def _parts(
    text: str, first: int, end: int, words: Sequence[_Word], most: int
) -> Iterator[tuple[str, Sequence[_Word]]]:
    """Cuts near the middle, at the end of a sentence or a clause, or at a pause."""

    def merit(i: int) -> float:
        before, after = words[i - 1], words[i]
        marks = max(y * bool(x.search(text, before.end, after.first)) for x, y in _BREAKS.items())
        pause = min(after.interval.start - before.interval.end, 1)
        return marks + pause - 3 * abs((after.first - first) / (end - first) - 0.5)

    places = [i for i in range(1, len(words)) if _space(text, words[i - 1], words[i]) >= 0]
    if end - first <= most or not places:
        yield text[first:end], words
        return
    i = max(places, key=merit)
    cut = _space(text, words[i - 1], words[i])
    yield from _parts(text, first, cut, words[:i], most)
    yield from _parts(text, cut + 1, end, words[i:], most)


def _space(text: str, before: _Word, after: _Word) -> int:
    """The last space between two words, or -1."""
    return max(text.rfind(x, before.end, after.first) for x in " \t\n")
