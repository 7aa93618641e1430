"""Writing so that an interruption loses nothing."""

import os
import shutil
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def naming_errors(path: Path) -> Iterator[None]:
    """Gives `path` to an `OSError` that names no file, as that of a full disk does not."""
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(path)
        raise


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yields a temporary name, and renames the file or folder made there to `path` on success.

    An `OSError` names `path`, since the temporary name would mean nothing to a user.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        with naming_errors(path):
            yield temporary
            os.replace(temporary, path)
    except OSError as error:
        if isinstance(error.filename, str | Path):
            error.filename = str(error.filename).replace(str(temporary), str(path))
        raise
    finally:
        _remove(temporary)


def remove_leftovers(folder: Path, hours: float = 0) -> None:
    """Removes what killed processes were staging, if it has lain untouched for so long."""
    for path in folder.glob(f".{'[0-9a-f]' * 12}.part"):
        with suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime >= 3600 * hours:
                _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    elif os.path.lexists(path):  # on a read-only disk, even removing a missing file is an error
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with staged(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def is_occupied(path: Path) -> bool:
    """Whether anything but an empty folder is there."""
    return path.exists() and not (path.is_dir() and not any(path.iterdir()))


def checksum(*paths: Path) -> int:
    """The CRC-32 of the files' bytes, one after the other."""
    total = 0
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                total = zlib.crc32(block, total)
    return total
