"""Lower frame rates. A module with a stride of s gives one frame for every s that it takes."""

from typing import TypeVar

from torch import Tensor

Count = TypeVar("Count", int, Tensor)


def strided(frames: Count, stride: int) -> Count:
    """How many frames are left of so many, at a rate `stride` times lower."""
    return frames if stride == 1 else -(-frames // stride)
