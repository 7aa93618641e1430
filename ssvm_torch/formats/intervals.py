"""Labelled stretches of time, which the label and result formats all hold."""

from typing import NamedTuple

import numpy as np


class Interval(NamedTuple):
    """A label from `start` to `end`, in seconds. `confidence` is its posterior, if known."""

    start: float
    end: float
    label: str
    confidence: float | None = None


Tier = tuple[Interval, ...]


def frame_places(tier: Tier, count: int, shift: float) -> np.ndarray:
    """For each of `count` frames, the index of the interval that holds its centre, or -1."""
    centres = (np.arange(count) + 0.5) * shift
    starts = np.array([*(x.start for x in tier), np.inf])
    places = np.searchsorted([x.end for x in tier], centres, side="left")
    return np.where(starts[places] < centres, places, -1)
