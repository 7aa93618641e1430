"""A front end's features of audio that is still arriving."""

import torch
from torch import Tensor

from ssvm_torch.features.framing import FrontEnd, analysed_block, mirrored
from ssvm_torch.features.front_ends import LogMel, Mfcc, Waveform
from ssvm_torch.features.silence import FLAT, hop_ranges

_MEMORY = 20.0  # seconds, after which a frame's weight in the mean has fallen to 1 / e


def can_run(front_end: FrontEnd) -> bool:
    """Whether it makes each frame from its own window, apart from the mean and the deltas."""
    return type(front_end) in (Mfcc, LogMel, Waveform)


class RunningFeatures:
    """Those of one utterance after another. The mean that is removed is that of all so far.

    Attributes:
        count: The frames of this utterance that are ready.
        context: The frames on either side on which the deltas depend.
        heard: The seconds of sound that have entered the mean.
    """

    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end = front_end
        deltas = front_end.deltas
        self.context = deltas.order * max(deltas.offsets)
        self.heard = 0.0
        self._sum = self._quiet = torch.zeros(deltas.input_size)
        self._weight = 0.0
        self._quiet_range = float("inf")
        self.begin()

    def begin(self) -> None:
        self.count = 0
        self._samples = torch.zeros(0)
        self._first_sample = self._first_frame = 0  # of those that are held
        self._static = torch.zeros(0, len(self._sum))
        self._flat = torch.zeros(0, dtype=torch.bool)

    def add(self, samples: Tensor, last: bool) -> None:
        hop, window = self.front_end.hop, self.front_end.window
        lead = (window - hop) // 2
        self._samples = torch.cat([self._samples, samples])
        size = self._first_sample + len(self._samples)
        ready = round(size / hop) if last else (size + lead - window) // hop + 1
        if ready <= self.count:
            return
        start = self.count * hop - lead - self._first_sample
        block = mirrored(self._samples, start, start + (ready - self.count - 1) * hop + window)
        rows = analysed_block(self.front_end, block)
        self._note(rows, hop_ranges(block[lead:], hop)[: len(rows)])
        self.count = ready
        spent = max(ready * hop - lead - window - self._first_sample, 0)
        self._samples = self._samples[spent:]
        self._first_sample += spent

    def forget(self, before: int) -> None:
        spent = before - self._first_frame
        self._static, self._flat = self._static[spent:], self._flat[spent:]
        self._first_frame = before

    def frames(self, first: int) -> Tensor:
        """[count - first, F]."""
        own = slice(first - self._first_frame, None)
        static = torch.where(self._flat[own, None], self._quiet, self._static[own])
        if self.front_end.subtract_mean and self._weight:
            static = static - self._sum / self._weight
        return self.front_end.deltas(static[None])[0]

    def _note(self, rows: Tensor, ranges: Tensor) -> None:
        """Digital silence stays out of the mean, and stands for the quietest frame of late."""
        flat = (ranges < FLAT) & self.front_end._logarithmic
        self._static = torch.cat([self._static, rows])
        self._flat = torch.cat([self._flat, flat])
        rows, ranges = rows[~flat], ranges[~flat]
        if not len(rows):
            return
        seconds = len(rows) * self.front_end.frame_shift
        kept = max(1 - seconds / _MEMORY, 0)
        self._sum = kept * self._sum + rows.sum(0)
        self._weight = kept * self._weight + len(rows)
        self.heard += seconds
        self._quiet_range *= 2 - kept
        if (least := ranges.min().item()) < self._quiet_range:
            self._quiet, self._quiet_range = rows[ranges.argmin()], least
