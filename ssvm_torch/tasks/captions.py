"""Recognised words, as the cues of subtitles: at most two short lines each, broken at pauses."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.subtitles import Cue

_LINE = 42  # characters
_LONGEST = 7.0  # seconds
_SHORTEST = 1.0  # for which a cue stays, unless the next one comes
_PAUSE = 0.8  # that always ends a cue
_SCRAP = 0.02  # seconds of pause that a cut will give up for each character more in its cue


def cues_of_words(words: Sequence[Interval], duration: float) -> list[Cue]:
    """No cue outlasts the recording's `duration`."""
    groups = list(_groups([y for x in words for y in _short_enough(x)]))
    limits = [*(x[0].start for x in groups[1:]), duration]
    return [
        Cue(x[0].start, max(x[-1].end, min(x[0].start + _SHORTEST, limit)), _lines(x) or "")
        for x, limit in zip(groups, limits, strict=False)
    ]


def _short_enough(word: Interval) -> Iterator[Interval]:
    """A script without spaces has words that are longer than a line."""
    size, seconds = len(word.label), word.end - word.start
    for first, end in pairwise([*range(0, size, _LINE), size]):
        times = (word.start + seconds * x / size for x in (first, end))
        yield Interval(next(times), next(times), word.label[first:end])


def _groups(words: list[Interval]) -> Iterator[list[Interval]]:
    first = 0
    while first < len(words):
        end = first + 1
        while end < len(words) and _gap(words, end) < _PAUSE and _fits(words[first : end + 1]):
            end += 1
        if end < len(words) and _gap(words, end) < _PAUSE:  # it is full, so seek a pause within it
            sizes = accumulate(len(x.label) + 1 for x in words[first:end])
            merits = (
                (_gap(words, i) + _SCRAP * min(x, _LINE) + 1e-4 * x, i)
                for i, x in enumerate(sizes, first + 1)
            )
            end = max(merits)[1]
        yield words[first:end]
        first = end


def _gap(words: Sequence[Interval], i: int) -> float:
    return words[i].start - words[i - 1].end


def _fits(words: Sequence[Interval]) -> bool:
    return words[-1].end - words[0].start <= _LONGEST and _lines(words) is not None


def _lines(words: Sequence[Interval]) -> str | None:
    """One line, or two of about the same length. None if they take more."""
    labels = [x.label for x in words]
    if len(whole := " ".join(labels)) <= _LINE:
        return whole
    pairs = ((" ".join(labels[:i]), " ".join(labels[i:])) for i in range(1, len(labels)))
    best = min(pairs, key=lambda x: max(map(len, x)))
    return "\n".join(best) if max(map(len, best)) <= _LINE else None
