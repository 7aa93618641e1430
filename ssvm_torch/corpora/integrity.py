"""Checksums for what is kept in the cache folder, so that a damaged entry is made again.

An entry is a file, or some files in a folder. Its CRC-32 lies beside it, in `NAME.crc`.
"""

import contextlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path

from ssvm_torch.errors import valid_text
from ssvm_torch.files import checksum, write_text

log = logging.getLogger(__name__)


def record_checksum(entry: Path, members: Sequence[Path] = ()) -> None:
    """For an entry that has just been written. Of a folder, `members` are the files that count."""
    write_text(checksum_file(entry), _checksum(members or [entry]))


def is_intact(entry: Path, members: Sequence[Path] = ()) -> bool:
    """Whether the entry is as it was when its checksum was recorded. Damage is logged.

    An entry without a checksum is not trusted either, but there is no reason to think it damaged.
    """
    if not (os.path.exists(entry) and os.path.exists(checksum_file(entry))):  # or out of reach
        return False
    try:
        if checksum_file(entry).read_bytes() == _checksum(members or [entry]).encode():
            note_use(checksum_file(entry))
            return True
        report_damage(entry)
    except OSError as error:
        report_damage(entry, error)
    return False


def report_damage(entry: Path, error: OSError | None = None) -> None:
    problem = "its checksum differs" if error is None else error.strerror
    log.warning(
        "%s in the cache is damaged (%s), so it is made again", valid_text(str(entry)), problem
    )


def note_use(path: Path) -> None:
    """For `ssvm cache`. A cache that cannot be written to may still be read."""
    with contextlib.suppress(OSError):
        os.utime(path)


def checksum_file(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.crc")


def _checksum(paths: Sequence[Path]) -> str:
    return f"{checksum(*paths):08x}\n"
