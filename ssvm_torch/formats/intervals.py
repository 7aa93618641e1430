"""Labelled stretches of time, which the label and result formats all hold."""

from typing import NamedTuple


class Interval(NamedTuple):
    """A label from `start` to `end`, in seconds. `confidence` is its posterior, if known."""

    start: float
    end: float
    label: str
    confidence: float | None = None


Tier = tuple[Interval, ...]
