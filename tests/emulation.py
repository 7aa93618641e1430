"""Sends CPU tensors through the CUDA kernels' source, compiled for the host."""

import contextlib
import ctypes
import subprocess
from pathlib import Path

import pytest

from ssvm_torch.ops import cuda

ROOT = Path(__file__).parents[1]
ALLOCATE = ctypes.CFUNCTYPE(ctypes.c_size_t, ctypes.c_int64)


def build(folder, *flags):
    library, here = folder / "emulator.so", ROOT / "tests/emulator"
    options = ["-std=c++20", "-O1", "-shared", "-fPIC", f"-I{here}", f"-I{ROOT / 'csrc'}", *flags]
    subprocess.run(["c++", *options, here / "emulator.cpp", "-o", library], check=True)
    return library


class Kernels:
    """Has the interface of the `_cuda` module. `seed` sets the order in which threads run."""

    def __init__(self, library, seed=0):
        self.library, self.seed, self.launches = ctypes.PyDLL(str(library)), seed, 0
        self.library.search.restype = ctypes.c_char_p

    def search(self, space, query, arrays, margin, device, stream, allocate):
        for group, name, address, dtype, shape in arrays:
            sizes = (ctypes.c_int64 * len(shape))(*shape)
            self.library.describe(
                group, name.encode(), ctypes.c_size_t(address), dtype, len(shape), sizes
            )

        def dirty(size):
            return ctypes.memset(allocate(size), 0xFF, size) or 0

        self.launches += 1
        names, margin = (space.encode(), query.encode()), ctypes.c_double(margin)
        if message := self.library.search(*names, margin, self.seed, ALLOCATE(dirty)):
            raise RuntimeError(message.decode())


@contextlib.contextmanager
def emulating(library, seed=0):
    kernels = Kernels(library, seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda, "DEVICE", "cpu")
        patch.setattr(cuda, "kernels", lambda: kernels)
        patch.setattr(cuda, "placement", lambda device: (0, 0))
        yield kernels
