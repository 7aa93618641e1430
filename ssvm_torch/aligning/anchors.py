"""Bounds the search of a long recording by its anchors: the places that surely match the text.

An anchor is a run of sounds that is both heard and written (Moreno, Joerg, Van Thong and Glickman,
1998). Of all such runs, the longest series that moves forward in both is kept. The words between
the anchors around a frame are then all that the frame can hold.
"""

import bisect
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

_RUN = 5  # sounds in an anchor
_REPEATS = 8  # the most places in the text that are tried for one run
_DISTRUSTED = 3  # so many anchors on either side of a frame may be wrong
_SLACK = 8  # words
_SHORT = 30.0  # seconds; a longer stretch with no anchor is searched near its diagonal alone
_BAND = 150  # words on either side of that

Mark = tuple[int, int]  # a sound, and its frame or its word


def corridor(
    heard: Iterable[Mark], written: Iterable[Mark], frames: int, words: int, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each frame, the first word that it may hold and the one after the last."""
    if words <= _BAND:
        return np.zeros(frames, np.int64), np.full(frames, words)
    found = _longest_series(_matches(_runs(heard), _runs(written), words / frames))
    times, places = np.array([(0, 0), *found, (frames, words)]).T
    steps = np.arange(frames)
    after = times.searchsorted(steps, "right")
    first = (after - 1 - _DISTRUSTED).clip(0)
    last = (after + _DISTRUSTED).clip(max=len(times) - 1)
    low, high = places[first] - _SLACK, places[last] + _SLACK
    centre = np.interp(steps, times, places).astype(np.int64)
    is_long = (times[last] - times[first]) * shift > _SHORT
    low = np.maximum.accumulate(np.where(is_long, np.maximum(low, centre - _BAND), low).clip(0))
    high = np.where(is_long, np.minimum(high, centre + _BAND), high)
    return low, high.clip(low, words)


def _runs(marks: Iterable[Mark]) -> Iterator[tuple[tuple[int, ...], int]]:
    """Each run of sounds, with the place of its middle. A sound that repeats counts once."""
    sounds: list[int] = []
    places: list[int] = []
    for sound, place in marks:
        if sounds[-1:] != [sound]:
            sounds.append(sound)
            places.append(place)
            if len(sounds) >= _RUN:
                yield tuple(sounds[-_RUN:]), places[-1 - _RUN // 2]


def _matches(
    heard: Iterable[tuple[tuple[int, ...], int]],
    written: Iterable[tuple[tuple[int, ...], int]],
    pace: float,
) -> list[tuple[int, int]]:
    """Frames and words, the later words of a frame first. `pace` is the mean words a frame."""
    index: dict[tuple[int, ...], list[int]] = {}
    for run, word in written:
        index.setdefault(run, []).append(word)
    matches = []
    for run, frame in heard:
        words = index.get(run, [])
        first = min(bisect.bisect(words, frame * pace) - _REPEATS // 2, len(words) - _REPEATS)
        matches += [(frame, x) for x in reversed(words[max(first, 0) :][:_REPEATS])]
    return matches


def _longest_series(matches: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """The longest whose words rise, by patience sorting."""
    least_words: list[int] = []  # on which a series of each length can end
    last_matches: list[int] = []
    previous = []
    for i, (_, word) in enumerate(matches):
        length = bisect.bisect_left(least_words, word)
        previous.append(last_matches[length - 1] if length else -1)
        if least_words[length : length + 1] != [word]:
            least_words[length : length + 1] = [word]
            last_matches[length : length + 1] = [i]
    series = []
    i = last_matches[-1] if last_matches else -1
    while i >= 0:
        series.append(matches[i])
        i = previous[i]
    return series[::-1]
