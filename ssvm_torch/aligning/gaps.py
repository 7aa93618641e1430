"""Takes digital silence out of a recording before it is aligned, and puts it back as silence.

The front end has filled it with one quiet frame. Repeated for seconds, that frame would go to
whichever phone fitted it a little better than silence does.
"""

import bisect
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.lexicon import SILENCE

_SNAP = 0.1  # seconds; a gap further than this from a word's edge is a dropout within the word
_LEAST = 1e-3  # seconds that a phone keeps

Gap = tuple[float, float]  # where it lies in the shortened recording, and its length, in seconds


def find_gaps(static: Tensor, spectra: np.ndarray, shift: float) -> tuple[np.ndarray, list[Gap]]:
    """The frames to keep, as a mask, and the gaps. `static` [T, F] are features without deltas."""
    same = np.pad((static[1:] == static[:-1]).all(1).cpu().numpy(), 1)
    kept = np.ones(len(static), bool)
    levels = spectra.mean(1)
    runs = [
        (a, b + 1) for a, b in np.flatnonzero(np.diff(same)).reshape(-1, 2).tolist() if b > a + 1
    ]
    others = levels[~(same[1:] | same[:-1])]
    quiet = np.median(others) if len(others) else -np.inf  # a steady tone also repeats its frame
    gaps = []
    removed = 0
    for first, end in (x for x in runs if levels[x[0]] < quiet):
        kept[first:end] = False
        gaps.append(((first - removed) * shift, (end - first) * shift))
        removed += end - first
    return kept, gaps


def with_gaps(result: Transcription, gaps: Sequence[Gap], duration: float) -> Transcription:
    """The alignment of the shortened recording, on the clock of the whole one."""
    phones = result.phones
    words = result.words or ()
    times = [*(x.start for x in phones), result.duration]
    place = {time: i for i, time in enumerate(times)}
    spans = [(place[x.start], place[x.end]) for x in words]
    edges = {x for span in spans for x in span}
    pauses = dict[int, float]()
    added = np.zeros(len(phones))  # to each phone's length; `pauses` go before a phone
    for time, length in gaps:
        i = min(bisect.bisect_right(times, time), len(phones)) - 1
        near = [k for k in (i, i + 1) if k in edges and abs(times[k] - time) <= _SNAP]
        if phones[i].label == SILENCE or not near:
            added[i] += length
            continue
        k = min(near, key=lambda k: abs(times[k] - time))
        if 0 < k < len(phones) and k not in pauses:
            times[k] = min(max(time, times[k - 1] + _LEAST), times[k + 1] - _LEAST)
        if quiet := [j for j in (k - 1, k) if 0 <= j < len(phones) and phones[j].label == SILENCE]:
            added[quiet[0]] += length
        else:
            pauses[k] = pauses.get(k, 0) + length
    pieces, numbers = [], []
    for i in range(len(phones) + 1):
        pieces += [(pauses[i], SILENCE)] if i in pauses else []
        numbers.append(len(pieces))
        pieces += [(times[i + 1] - times[i] + added[i], phones[i].label)] if i < len(phones) else []
    starts = [0.0, *np.cumsum([x for x, _ in pieces[:-1]]).round(6).tolist(), duration]
    whole = tuple(map(Interval, starts, starts[1:], (x for _, x in pieces)))
    moved = (
        x._replace(start=whole[numbers[first]].start, end=whole[numbers[end - 1]].end)
        for x, (first, end) in zip(words, spans, strict=True)
    )
    return Transcription(
        whole, tuple(moved), duration, result.unknown, confidence=result.confidence
    )
