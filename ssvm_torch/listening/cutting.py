"""Cuts a long recording into pieces at its pauses, and leaves the long pauses out."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.formats.audio import Samples
from ssvm_torch.listening.activity import SHIFT
from ssvm_torch.listening.track import Track, hops

MARGIN = hops(0.3)  # of a pause, which the speech beside it keeps

_SHORTEST, _LONGEST = hops(8), hops(25)  # of a piece, unless a long pause ends it sooner
_PAUSE = hops(0.25)  # the least in which a cut needs no overlap
_LONG_PAUSE = hops(1.5)
_OVERLAP = hops(2)  # on either side of a cut
_READ = 5  # seconds at once


class Piece(NamedTuple):
    """Times are seconds in the recording. Its own words have their middles from `low` to `high`."""

    samples: Tensor
    start: float
    low: float
    high: float


def pieces(audio: Tensor | Samples, rate: int, new_rate: int, detects: bool) -> Iterator[Piece]:
    """At the `new_rate`. Where there is no pause to cut at, two pieces overlap."""
    track = Track(rate, new_rate, detects, hops(_READ))
    first = 0  # the hop at which the next piece begins
    low = -math.inf
    for place in range(0, len(audio), size := _READ * rate):
        last = place + size >= len(audio)
        for _ in track.feed(torch.as_tensor(audio[place : place + size]), last):
            pass
        while True:
            speech = np.flatnonzero(track.flags(first))
            first += max((speech[0].item() if len(speech) else track.end - first) - MARGIN, 0)
            track.forget(first)
            flags = track.flags(first)
            if not len(speech) or (len(flags) < _LONGEST + _OVERLAP and not last):
                break
            cut, overlap = _cut(flags)
            samples = track.samples(first, min(first + cut + overlap, track.end)).clone()
            high = (first + cut) * SHIFT if overlap else math.inf
            yield Piece(samples, first * SHIFT, low, high)
            low = high - overlap / 2 * SHIFT if overlap else -math.inf
            first += cut - overlap


def _cut(flags: np.ndarray) -> tuple[int, int]:
    """Where the first piece ends, and by how much more it and the next must overlap."""
    edges = np.flatnonzero(np.diff(flags, prepend=True, append=True)).reshape(-1, 2)
    pauses = [(first, end - first) for first, end in edges.tolist() if 0 < first < _LONGEST]
    for first, size in pauses:
        if size >= _LONG_PAUSE:
            return first + MARGIN, 0
    if len(flags) < _LONGEST + _OVERLAP:  # the end of the recording
        return len(flags), 0
    late = [(size, first) for first, size in pauses if first >= _SHORTEST]
    size, first = max(late, default=(0, _LONGEST))
    return first + size // 2, 0 if size >= _PAUSE else _OVERLAP
