"""Labelled stretches of time, which the label and result formats all hold."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Interval(NamedTuple):
    """A label from `start` to `end`, in seconds. `confidence` is its posterior, if known."""

    start: float
    end: float
    label: str
    confidence: float | None = None

    @property
    def found(self) -> bool:
        """False for a word of an aligned text that was not spoken, and so takes no time."""
        return self.end > self.start


Tier = tuple[Interval, ...]


def without_overlaps(intervals: Iterable[Interval]) -> Tier:
    """Cuts them at all their edges. A part that several share has all their labels."""
    waiting = sorted((x for x in intervals if x.found), key=lambda x: x.start)[::-1]
    edges = sorted({y for x in waiting for y in (x.start, x.end)})
    present: list[Interval] = []
    parts = []
    for start, end in itertools.pairwise(edges):
        present = [x for x in present if x.end > start]
        while waiting and waiting[-1].start <= start:
            present.append(waiting.pop())
        if present:
            parts.append(Interval(start, end, "; ".join(x.label for x in present if x.label)))
    return tuple(parts)


def frame_places(tier: Tier, count: int, shift: float) -> np.ndarray:
    """For each of `count` frames, the index of the interval that holds its centre, or -1."""
    centres = (np.arange(count) + 0.5) * shift
    starts = np.array([*(x.start for x in tier), np.inf])
    places = np.searchsorted([x.end for x in tier], centres, side="left")
    return np.where(starts[places] < centres, places, -1)
