"""Checksums for what is kept in the cache folder, so that a damaged entry is made again.

An entry is a file, or some files in a folder. Its CRC-32 lies beside it, in `NAME.crc`.
"""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from ssvm_torch.errors import valid_text
from ssvm_torch.files import checksum, staged, write_text

log = logging.getLogger(__name__)


def record_checksum(entry: Path, members: Sequence[Path] = ()) -> None:
    """For an entry that has just been written. Of a folder, `members` are the files that count."""
    write_text(_checksum_file(entry), _checksum(members or [entry]))


def write_checked(entry: Path, data: bytes) -> None:
    with staged(entry) as temporary:
        temporary.write_bytes(data)
    record_checksum(entry)


def is_intact(entry: Path, members: Sequence[Path] = ()) -> bool:
    """Whether the entry is as it was when its checksum was recorded. Damage is logged.

    An entry without a checksum is not trusted either, but there is no reason to think it damaged.
    """
    if not (os.path.exists(entry) and os.path.exists(_checksum_file(entry))):  # or out of reach
        return False
    try:
        if _checksum_file(entry).read_bytes() == _checksum(members or [entry]).encode():
            return True
        problem = "its checksum differs"
    except OSError as error:
        problem = str(error.strerror)
    log.warning(
        "%s in the cache is damaged (%s), so it is made again", valid_text(str(entry)), problem
    )
    return False


def _checksum_file(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.crc")


def _checksum(paths: Sequence[Path]) -> str:
    return f"{checksum(*paths):08x}\n"
