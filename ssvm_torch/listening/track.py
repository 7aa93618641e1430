"""A recording as it goes by, with whether each hop of it is speech."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ssvm_torch.listening.activity import HOP, RATE, SHIFT, Detector, Levels
from ssvm_torch.listening.tape import Blocks, Tape


def hops(seconds: float) -> int:
    return round(seconds / SHIFT)


class Track:
    """Takes samples at `rate`, and holds them at `new_rate`. It moves on by `step` hops at a time.

    Attributes:
        end: The hops that it has judged.
    """

    def __init__(self, rate: int, new_rate: int, detects: bool, step: int) -> None:
        self.rate = new_rate
        self.end = 0
        self._judged = Blocks(rate, RATE, step * HOP)
        self._kept = Blocks(rate, new_rate, max(round(step * SHIFT * new_rate), 1))
        self._judge = Detector() if detects else Levels()
        self._waiting: list[Tensor] = []  # blocks that the kept samples have not yet reached
        self._tape = Tape()
        self._flags = np.zeros(0, bool)  # of the last hops

    @property
    def duration(self) -> float:
        """The seconds that have arrived."""
        return self._kept.duration

    def feed(self, samples: Tensor, last: bool = False) -> Iterator[None]:
        """Yields after each step."""
        for block in self._kept.feed(samples, last):
            self._tape.add(block)
        self._waiting += self._judged.feed(samples, last)
        while self._waiting:
            if not last and self._place(self.end + len(self._waiting[0]) // HOP) > len(self._tape):
                return
            flags = self._judge(self._waiting.pop(0))
            self._flags = np.concatenate([self._flags, flags])
            self.end += len(flags)
            yield

    def flags(self, first: int) -> np.ndarray:
        """Whether each hop from this one to the `end` is speech."""
        assert first >= self.end - len(self._flags), "those have been forgotten"
        return self._flags[len(self._flags) - (self.end - first) :]

    def samples(self, first: int, end: int) -> Tensor:
        """Those of some hops."""
        return self._tape[self._place(first) : self._place(end)]

    def forget(self, before: int) -> None:
        self._tape.forget(self._place(before))
        self._flags = self._flags[max(len(self._flags) - (self.end - before), 0) :]

    def _place(self, hop: int) -> int:
        return hop * HOP * self.rate // RATE
