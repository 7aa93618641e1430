"""Changes the sample rate, a block at a time."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor

from ssvm_torch.features.torchaudio_loading import import_torchaudio
from ssvm_torch.formats.audio import Samples
from ssvm_torch.threads import stop_if_asked

MARGIN = 1000  # samples, for the filter
_BLOCK = 60  # seconds


class Sliceable(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> Any: ...


class Resampled:
    """Samples at another rate, of which each slice is computed when it is asked for.

    A slice is cut from whole periods of both rates, so it does not depend on where it begins.
    """

    def __init__(self, samples: Sliceable, rate: int, new_rate: int) -> None:
        self._samples = samples
        self._rates = rate, new_rate
        common = math.gcd(rate, new_rate)
        self._down, self._up = rate // common, new_rate // common

    def __len__(self) -> int:
        return -(-len(self._samples) * self._up // self._down)

    def __getitem__(self, part: slice) -> Tensor:
        down, up = self._down, self._up
        first, end, _ = part.indices(len(self))
        if down == up:
            return torch.as_tensor(self._samples[first:end])
        margin = -(-MARGIN // down)
        low = max(first // up - margin, 0)
        block = torch.as_tensor(self._samples[low * down : (-(-end // up) + margin) * down])
        if len(block):
            block = import_torchaudio().functional.resample(block, *self._rates)
        return block[first - low * up : end - low * up]


def is_awkward(rate: int, new_rate: int) -> bool:
    """Whether the filter between the two rates would be huge."""
    return math.gcd(rate, new_rate) < 10 and rate % 10 != 0


def resample(samples: Tensor | Samples, rate: int, new_rate: int) -> Tensor:
    """All the samples at the new rate."""
    if is_awkward(rate, new_rate):  # a round rate nearby is right but for a sample now and then
        rough = resample(samples, 10 * max(round(rate / 10), 1), new_rate)
        size = math.ceil(len(samples) * new_rate / rate)
        return rough[torch.arange(size) * len(rough) // size]
    lazy = Resampled(samples, rate, new_rate)
    whole = (samples if isinstance(samples, Tensor) else torch.zeros(0)).new_empty(len(lazy))
    end = 0
    for first in range(0, len(lazy), _BLOCK * new_rate):
        stop_if_asked()
        if len(block := lazy[first : first + _BLOCK * new_rate]):  # a file may end a little early
            whole[first : (end := first + len(block))] = block
    return whole[:end]
