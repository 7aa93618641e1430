"""Samples that arrive in pieces of any size, given out in blocks of one size at another rate."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.features.resampling import MARGIN, Resampled, is_awkward


class Tape:
    """The latest samples, by their places among all. Others have been forgotten."""

    def __init__(self) -> None:
        self._held = torch.zeros(0)
        self._new: list[Tensor] = []
        self._first = self._size = 0

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, part: slice) -> Tensor:
        first, end, _ = part.indices(self._size)
        assert first >= self._first, "those have been forgotten"
        return self._joined()[first - self._first : max(end - self._first, 0)]

    def add(self, samples: Tensor) -> None:
        self._new.append(samples)
        self._size += len(samples)

    def forget(self, before: int) -> None:
        if (before := min(before, self._size)) > self._first:
            self._held = self._joined()[before - self._first :]
            self._first = before

    def _joined(self) -> Tensor:
        if self._new:
            self._held = torch.cat([self._held, *self._new])
            self._new = []
        return self._held


class Blocks:
    """No block depends on how the samples were cut into pieces."""

    def __init__(self, rate: int, new_rate: int, size: int) -> None:
        # An awkward rate is first brought to a round one, by dropping or doubling the odd sample.
        self._given_rate = rate
        self._rate = 10 * max(round(rate / 10), 1) if is_awkward(rate, new_rate) else rate
        self._new_rate, self._size = new_rate, size
        self._tape = Tape()
        self._resampled = Resampled(self._tape, self._rate, new_rate)
        period = self._rate // np.gcd(self._rate, new_rate).item()
        self._margin = 0 if self._rate == new_rate else MARGIN + 2 * period
        self._given = self._done = 0

    @property
    def duration(self) -> float:
        """The seconds that have arrived."""
        return self._given / self._given_rate

    def feed(self, samples: Tensor, last: bool = False) -> Iterator[Tensor]:
        """The blocks that are complete. After the `last` samples comes a shorter one."""
        self._tape.add(self._at_round_rate(samples))
        ready = (len(self._tape) - self._margin) * self._new_rate // self._rate
        while self._done + self._size <= ready or (last and self._done < len(self._resampled)):
            block = self._resampled[self._done : self._done + self._size]
            self._done += len(block)
            self._tape.forget(self._done * self._rate // self._new_rate - self._margin)
            yield block

    def _at_round_rate(self, samples: Tensor) -> Tensor:
        before = self._given
        self._given += len(samples)
        if self._rate == self._given_rate:
            return samples
        first, end = (-(-x * self._rate // self._given_rate) for x in (before, self._given))
        return samples[torch.arange(first, end) * self._given_rate // self._rate - before]
