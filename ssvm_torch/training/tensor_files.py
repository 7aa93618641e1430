"""The files of checkpoints and stages: written whole, checked when read, and never unpickled."""

import pickle
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch

from ssvm_torch.files import staged


class Damaged(Exception):
    """The file is not as it was written."""


def write_tensors(path: Path, contents: dict[str, Any]) -> None:
    """`contents` holds tensors and plain data."""
    checksums = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)  # a program may have turned them off
    try:
        with staged(path) as temporary, temporary.open("wb") as file:
            try:
                torch.save(contents, file)
            except RuntimeError as error:  # torch wraps the error of a full disk
                raise error.__context__ or error from None
    finally:
        torch.serialization.set_crc32_options(checksums)


def read_tensors(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """Raises `Damaged` unless the file is sound and has these keys."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:  # torch writes checksums, but does not read them
                if archive.testzip() is not None:
                    raise Damaged
            file.seek(0)
            contents = torch.load(file, "cpu", weights_only=True)
        except (
            zipfile.BadZipFile,
            zlib.error,
            pickle.UnpicklingError,
            RuntimeError,
            EOFError,
            LookupError,
            TypeError,
            ValueError,
            OSError,
        ):
            raise Damaged from None
    if not isinstance(contents, dict) or any(key not in contents for key in keys):
        raise Damaged
    return contents
