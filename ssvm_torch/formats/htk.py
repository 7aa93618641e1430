"""HTK feature files. The header gives frames, period in 100 ns, bytes a frame and kind."""

import struct
from pathlib import Path

import numpy as np

from ssvm_torch.errors import InputError

SUFFIXES = (".mfc", ".mfcc", ".htk", ".fea", ".fbk", ".fbank", ".plp")
_COMPRESSED = 0o2000
_CHECKSUM = 0o10000
_BASE = 0o77
_NOT_FLOATS = (0, 5, 10)  # WAVEFORM, IREFC and DISCRETE


def read_htk(path: Path) -> tuple[np.ndarray, float]:
    """The features [T, F], and the frame shift in seconds. Either byte order is read."""
    data = path.read_bytes()
    for order in "><":
        if len(data) < 12:
            break
        frames, period, width, kind = struct.unpack_from(f"{order}IIHH", data)
        size = 2 if kind & _COMPRESSED else 4
        spare = len(data) - 12 - frames * width
        checksum_bytes = 2 if kind & _CHECKSUM else 0
        if not (period and width and spare in (0, checksum_bytes)):
            continue
        if kind & _BASE in _NOT_FLOATS or width % size or (size == 2 and frames < 4):
            raise InputError(f"{path}: an HTK file, but of a kind that holds no feature vectors")
        width //= size
        if size == 4:
            values = np.frombuffer(data, f"{order}f4", frames * width, 12).reshape(-1, width)
        else:  # the first four frames hold a scale and an offset for each feature
            scale, offset = np.frombuffer(data, f"{order}f4", 2 * width, 12).reshape(2, -1)
            packed = np.frombuffer(data, f"{order}i2", (frames - 4) * width, 12 + 8 * width)
            with np.errstate(all="ignore"):
                values = (packed.reshape(-1, width) + offset) / scale
        return values.astype(np.float32), period / 1e7
    raise InputError(f"{path}: not an HTK feature file, or one that is cut short")
