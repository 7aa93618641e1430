"""Lists what the cache folder holds, and removes what has not been used for a while."""

import contextlib
import os
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from ssvm_torch.corpora import shards
from ssvm_torch.corpora.integrity import checksum_file
from ssvm_torch.errors import InputError
from ssvm_torch.files import remove_leftovers

_DAY = 86_400
_KINDS = {
    "features": "features",
    "evidence": "a first pass's output",
    "corpus": "a mixed corpus",
    "wav": "a shell command's output",
    "letters": "a letter-to-sound model",
}
_NAME = re.compile(rf"(\w+-)?[0-9a-f]{{32}}\.({'|'.join(_KINDS)})")


class CacheEntry(NamedTuple):
    """Something that the cache holds."""

    path: Path
    kind: str
    size: int  # in bytes
    idle_days: float  # since a run last opened it


def list_entries(folder: Path) -> list[CacheEntry]:
    """The largest first. A folder of shards is one entry."""
    entries = []
    for path, parts in _parts(folder).items():
        size, idle = sum(x.size for x in parts), min((x.idle_days for x in parts), default=0.0)
        entries.append(CacheEntry(path, _kind(path), size, idle))
    return sorted(entries, key=lambda x: (-x.size, x.path))


def remove_idle(folder: Path, days: float) -> int:
    """Gives the bytes freed. Of a folder of shards, it removes each that is idle."""
    if not days >= 0:
        raise InputError(f"days must be at least 0, not {days}")
    freed = 0
    for path, parts in _parts(folder).items():
        for part in parts:
            if part.idle_days >= days:
                checksum_file(part.path).unlink(missing_ok=True)
                if _is_folder(part.path):
                    shutil.rmtree(part.path)
                else:
                    part.path.unlink(missing_ok=True)
                freed += part.size
        if _holds_shards(path):
            remove_leftovers(path, hours=1)
            with contextlib.suppress(OSError):
                path.rmdir()  # if it is empty
    return freed


def _parts(folder: Path) -> dict[Path, list[CacheEntry]]:
    """Only what has a name of ours, so that a user's own files are never touched."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is not a folder")
    found: dict[Path, list[CacheEntry]] = {}
    for path in sorted(x for x in folder.glob("*") if _NAME.fullmatch(x.name)):
        found[path] = []
        for part in path.glob(f"*{shards.SUFFIX}") if _holds_shards(path) else [path]:
            with contextlib.suppress(FileNotFoundError):  # a run may be mending it
                found[path].append(_measure(part, _kind(path)))
    return {path: x for path, x in found.items() if x or _holds_shards(path)}


def _measure(path: Path, kind: str) -> CacheEntry:
    files = [x for x in path.rglob("*") if x.is_file()] if _is_folder(path) else [path]
    mark = checksum_file(path) if checksum_file(path).exists() else path
    idle = max(time.time() - os.stat(mark).st_mtime, 0) / _DAY
    return CacheEntry(path, kind, sum(x.lstat().st_size for x in files), idle)


def _kind(path: Path) -> str:
    if path.suffix == ".features" and not _holds_shards(path):
        return "an earlier release's features"
    return _KINDS[path.suffix[1:]]


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _holds_shards(path: Path) -> bool:
    return path.suffix in (".features", ".evidence") and path.is_dir()
