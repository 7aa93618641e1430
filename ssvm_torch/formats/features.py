"""Features that were computed elsewhere: HTK files, Kaldi archives and NumPy arrays."""

import functools
import os
import tokenize
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ssvm_torch.errors import InputError
from ssvm_torch.formats import htk
from ssvm_torch.formats.source import Source

SUFFIXES = (*htk.SUFFIXES, ".npy")
USUAL_SHIFT = 0.01  # seconds, where a file does not say


def holds_features(source: Source) -> bool:
    return source.offset is not None or source.path.suffix.lower() in (*SUFFIXES, ".npz")


def read_features(source: Source) -> tuple[np.ndarray, float | None]:
    """float32 [T, F], and the frame shift if the file has one. Of an `.npz`, the array X."""
    path = source.path
    shift = None
    if not path.is_file():
        raise InputError(f"{path}: no such feature file")
    if source.offset is not None:
        values = _read_kaldi(source)
    elif path.suffix.lower() in (".npy", ".npz"):
        values = read_arrays(path).get("X", np.zeros(0))
    else:
        values, shift = htk.read_htk(path)
    if values.ndim != 2 or values.dtype.kind not in "biuf" or not values.shape[1]:
        raise InputError(f"{source}: holds no matrix of frames by features")
    if source.span is not None:
        if source.span[1] > len(values):
            raise InputError(f"{source}: there are only {len(values)} frames")
        values = values[slice(*map(int, source.span))]
    if not np.isfinite(values := values.astype(np.float32)).all():
        raise InputError(f"{source}: holds features that are NaN or infinite")
    return values, shift


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Nothing is unpickled. The one array of an `.npy` is called X."""
    status = path.stat()
    return _read_arrays(path, status.st_size, status.st_ctime_ns)


@functools.lru_cache(1)
def _read_arrays(path: Path, *_: int) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            loaded = np.load(file)
            if isinstance(loaded, np.ndarray):
                return {"X": loaded}
            return {name: x for name, x in loaded.items() if isinstance(x, np.ndarray)}
    except (
        ValueError,
        EOFError,
        OSError,
        MemoryError,  # the header may promise any shape
        OverflowError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
        tokenize.TokenError,
    ) as error:
        raise InputError(f"{path}: cannot be read as NumPy arrays ({error})") from None


def _read_kaldi(source: Source) -> np.ndarray:
    import kaldi_native_io

    # Kaldi would run a name that began or ended with "|". This one can do neither.
    name = os.fsencode(f"{source.path.absolute()}:{source.offset}")
    try:
        matrix = kaldi_native_io.FloatMatrix.read(name)
    except (RuntimeError, MemoryError, ValueError):
        raise InputError(f"{source}: no Kaldi matrix begins there, or it is cut short") from None
    return matrix.numpy().copy()
