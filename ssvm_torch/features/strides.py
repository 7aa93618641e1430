"""Lower frame rates. A module with a stride of s gives one frame for every s that it takes.

Recognisers and the Lightning modules both find a stride, and carry labels over, by these rules.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ssvm_torch.spaces.references import label_changes

Count = TypeVar("Count", int, Tensor)

PROBED = 240  # frames on which a stride is measured; every usual stride divides it


def strided(frames: Count, stride: int) -> Count:
    """How many frames are left of so many, at a rate `stride` times lower."""
    return frames if stride == 1 else (frames + stride - 1) // stride


def declared_stride(module: object) -> int | None:
    """Its attribute `stride`, if that is a count. A convolution's own is a tuple, and is not."""
    stride = getattr(module, "stride", None)
    return stride if type(stride) is int and stride > 0 else None


def stride_of(before: int, after: int, declared: int | None = None) -> int:
    """That of a module which has turned so many frames into so many, unless it has `declared` one.

    The two counts tell only if `before` is about `PROBED` or more.
    """
    if before == after:
        return 1
    return declared or max(round(before / max(after, 1)), 1)


class Lowering(NamedTuple):
    """How a batch of sequences loses frames."""

    stride: int
    lengths: Tensor  # [B], before
    lowered: Tensor  # [B], after
    width: int  # of the batch, after
    lead: int = 0  # the frames that are lost before the first, as by a convolution without padding

    def sources(self, starts: Tensor, least: int = 1) -> Tensor:
        """[B, width]: for each new frame, an old one of the segment to which it belongs.

        `starts` [B, T] is true where a segment begins. Each boundary moves to the nearest new
        frame. Where a sequence has room for that, each segment keeps at least `least` frames.
        """
        times = torch.arange(starts.shape[1], device=starts.device)
        lengths, lowered = (x.to(starts.device)[:, None] for x in (self.lengths, self.lowered))
        inside = times < lengths
        starts = (starts | (times == 0)) & inside
        nearest = ((times - self.lead + (self.stride - 1) // 2) // self.stride).clamp_min(0)
        earliest = least * (starts.cumsum(1) - 1)  # at which each frame's segment can begin
        spare = lowered - least * starts.sum(1, keepdim=True)
        delays = (nearest - earliest).where(starts, 0).cummax(1).values
        firsts = torch.where(spare >= 0, earliest + delays.minimum(spare), nearest)
        frames = torch.arange(self.width, device=starts.device).repeat(len(starts), 1)
        found = torch.searchsorted(firsts.where(inside, self.width), frames, right=True)
        return (found - 1).clamp_min(0)


def at_stride(labels: Tensor, stride: int, least: int = 1) -> Tensor:
    """One sequence's labels [T] at the lower rate. A run of equal labels is a segment."""
    if stride == 1:
        return labels
    length = torch.tensor([len(labels)])
    lowering = Lowering(stride, length, strided(length, stride), strided(len(labels), stride))
    return labels[lowering.sources(label_changes(labels)[None], least)[0]]
