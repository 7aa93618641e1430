"""Sends CPU tensors through the CUDA kernels' source, compiled for the host."""

import contextlib
import ctypes
import hashlib
import subprocess

import pytest
from filelock import FileLock
from places import ROOT, SUPPORT

from ssvm_torch.ops import cuda, dispatch

ALLOCATE = ctypes.CFUNCTYPE(ctypes.c_size_t, ctypes.c_int64)


def build(folder, *flags):
    """Compiles into `folder`, unless that holds a build of the same sources already."""
    here = SUPPORT / "emulator"
    command = ["c++", "-std=c++20", "-O1", "-fno-strict-aliasing", "-shared", "-fPIC", *flags]
    command += [f"-I{here}", f"-I{ROOT / 'csrc'}", str(here / "emulator.cpp")]
    # The preprocessor's output holds every header, the compiler's own included.
    source = subprocess.run([*command, "-E"], capture_output=True, check=True).stdout
    name = hashlib.sha256(source + repr(command).encode()).hexdigest()[:16]
    library = folder / f"{name}.so"
    with FileLock(folder / f"{name}.lock"):
        if not library.exists():
            subprocess.run([*command, "-o", library.with_suffix(".part")], check=True)
            library.with_suffix(".part").rename(library)
    return library


class Kernels:
    """Has the interface of the `_cuda` module. `seed` sets the order in which threads run.

    `workspace` is the most bytes that one search has asked for, and `blocks` its last launch's.
    """

    def __init__(self, library, seed=0, dry=False):
        self.library, self.seed, self.dry = ctypes.PyDLL(str(library)), seed, dry
        self.library.search.restype = ctypes.c_char_p
        self.launches = self.workspace = self.blocks = 0

    def search(self, space, query, arrays, margin, device, stream, room, allocate):
        for group, name, address, dtype, shape in arrays:
            sizes = (ctypes.c_int64 * len(shape))(*shape)
            self.library.describe(
                group, name.encode(), ctypes.c_size_t(address), dtype, len(shape), sizes
            )
        asked = []

        def dirty(size):
            asked.append(size)
            return 0 if self.dry else ctypes.memset(allocate(size), 0xFF, size) or 0

        self.library.set_dry(self.dry)
        names, margin = (space.encode(), query.encode()), ctypes.c_double(margin)
        limits = self.seed, ctypes.c_int64(room)
        if message := self.library.search(*names, margin, *limits, ALLOCATE(dirty)):
            raise RuntimeError(message.decode())
        self.launches += 1
        self.workspace = max(self.workspace, sum(asked))
        self.blocks = self.library.last_blocks()


@contextlib.contextmanager
def emulating(library, seed=0, device="cpu"):
    """On the device "meta", whose tensors have no memory, the searches are planned but not run."""
    kernels = Kernels(library, seed, dry=device == "meta")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda, "DEVICE", device)
        patch.setattr(cuda, "kernels", lambda: kernels)
        patch.setattr(cuda, "placement", lambda device: (0, 0))
        if device == "meta":
            patch.setattr(dispatch, "_needs_dispatcher", lambda scores: False)
        yield kernels
