"""Sequences of labels in few bytes, as runs of equal ones."""

import struct

import numpy as np
import torch
from torch import Tensor

_HEAD = struct.Struct("<ccq")  # the types of the runs' values and sizes, and how many runs


def pack(x: Tensor) -> bytes:
    """Integers or flags [T], in the narrowest types that hold them."""
    array = x.numpy()
    starts = np.flatnonzero(np.concatenate([[len(array) > 0], array[1:] != array[:-1]]))
    if 2 * len(starts) >= len(array):  # runs would save nothing
        values, sizes = _narrow(array), np.zeros(0, bool)
    else:
        values, sizes = _narrow(array[starts]), _narrow(np.append(starts[1:], len(array)) - starts)
    head = _HEAD.pack(values.dtype.char.encode(), sizes.dtype.char.encode(), len(values))
    return head + values.tobytes() + sizes.tobytes()


def unpack(data: bytes) -> Tensor:
    """[T], as int64 or bool."""
    value_type, size_type, count = _HEAD.unpack_from(data)
    values = np.frombuffer(data, value_type, count, _HEAD.size)
    sizes = np.frombuffer(data, size_type, offset=_HEAD.size + values.nbytes)
    values = values.astype(bool if values.dtype == bool else np.int64)
    return torch.from_numpy(values.repeat(sizes) if len(sizes) else values)


def _narrow(x: np.ndarray) -> np.ndarray:
    if x.dtype == bool:
        return x
    return x.astype(np.min_scalar_type(min(int(x.min(initial=0)), ~int(x.max(initial=0)))))
