"""Stretches of a recording that are aligned one by one, and put together again."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ssvm_torch.aligning.confidence import Fits
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.language.lexicon import GARBAGE, SILENCE

_NO_FITS = Fits(np.zeros(0), np.zeros(0), np.zeros(0), 1.0)


class Piece(NamedTuple):
    """Its times begin at 0, and its phones leave none of it out."""

    phones: Tier
    words: Tier
    fits: Fits


def garbage_piece(words: Sequence[str], duration: float) -> Piece:
    """Words that stand for any sound, and share it evenly."""
    edges = np.linspace(0, duration, len(words) + 1).tolist()
    spans = tuple(Interval(a, b, x, 0.0) for a, b, x in zip(edges, edges[1:], words, strict=False))
    return Piece(tuple(Interval(x.start, x.end, GARBAGE) for x in spans), spans, _NO_FITS)


def in_a_row(pieces: Sequence[tuple[float, Piece]], duration: float) -> Piece:
    """Each piece comes with its start. Silence fills the rest, and silences in a row become one."""

    def moved(tier: Tier, start: float) -> list[Interval]:
        def time(x: float) -> float:
            return duration if start + x > duration - 1e-6 else round(start + x, 6)

        return [x._replace(start=time(x.start), end=time(x.end)) for x in tier]

    words = [y for start, x in pieces for y in moved(x.words, start)]
    labels = {0.0: SILENCE}  # of the phone that begins at each time
    for start, piece in pieces:
        for x in moved(piece.phones, start):
            labels |= {x.start: x.label, x.end: SILENCE}
    labels.pop(duration, None)
    edges = {y for x in words for y in (x.start, x.end)}
    starts = [0.0] + [
        b for a, b in pairwise(labels) if b in edges or not labels[a] == labels[b] == SILENCE
    ]
    phones = map(Interval, starts, [*starts[1:], duration], (labels[x] for x in starts))
    fits = [x.fits._replace(times=x.fits.times + start) for start, x in pieces if len(x.fits.times)]
    return Piece(tuple(phones), tuple(words), Fits.joined(fits or [_NO_FITS]))
