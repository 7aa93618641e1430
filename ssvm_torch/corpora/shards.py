"""Frames on disk by their keys, in a folder of shards that any number of processes may add to.

A shard holds some entries' frames end to end; then each entry's key, number of frames and CRC-32;
then how many entries there are, and the CRC-32 of that index. It is written whole and never
changed. Its time of change says when it was last used.
"""

import contextlib
import hashlib
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.corpora.integrity import note_use, report_damage
from ssvm_torch.errors import InputError
from ssvm_torch.files import remove_leftovers, staged

SUFFIX = ".shard"
# A shard ends at whichever comes first, and a process that is killed loses no more.
MOST_ENTRIES = 200
_MOST_BYTES = 1 << 26

_ENTRY = struct.Struct("<16sQI")
_END = struct.Struct("<II")


class Place(NamedTuple):
    shard: Path
    offset: int
    length: int  # in frames
    checksum: int


class _Damaged(Exception):
    pass


class Shards(NamedTuple):
    """A key is 16 bytes."""

    folder: Path
    width: int
    dtype: torch.dtype

    @property
    def frame_bytes(self) -> int:
        return self.width * self.dtype.itemsize

    def find(self, keys: Iterable[bytes]) -> dict[bytes, Place]:
        """The places of those that are stored. A shard with a damaged index is removed."""
        wanted = set(keys)
        found: dict[bytes, Place] = {}
        for shard in sorted(self.folder.glob(f"*{SUFFIX}")):
            try:
                own = {key: x for key, x in self._index(shard) if key in wanted}
            except FileNotFoundError:  # another process has just removed it
                continue
            except (_Damaged, OSError) as error:
                _discard(shard, error)
                continue
            if own:
                note_use(shard)
            wanted -= own.keys()
            found |= own
        return found

    def check(self, places: Iterable[Place]) -> None:
        """Reads these entries, and removes the shard of any that is damaged."""
        for place in sorted(places):
            try:
                self._load(place, 0, place.length)
            except FileNotFoundError:
                continue
            except (_Damaged, OSError) as error:
                _discard(place.shard, error)

    def read(self, place: Place, first: int, end: int) -> Tensor:
        """Those frames of an entry. A whole entry is checked."""
        advice = "resume the run to compute it again"
        try:
            return self._load(place, first, end)
        except FileNotFoundError:
            raise InputError(f"{place.shard}: has left the cache; {advice}") from None
        except _Damaged:
            with contextlib.suppress(OSError):
                place.shard.unlink()
            raise InputError(f"{place.shard}: is damaged; {advice}") from None

    def add(self, entries: Iterable[tuple[bytes, Tensor]]) -> None:
        remove_leftovers(self.folder, hours=1)
        waiting: dict[bytes, Any] = {}
        size = 0
        for key, frames in entries:
            waiting[key] = _bytes_of(frames.to("cpu", self.dtype).contiguous())
            size += len(waiting[key])
            if len(waiting) >= MOST_ENTRIES or size >= _MOST_BYTES:
                self._write(waiting)
                waiting, size = {}, 0
        if waiting:
            self._write(waiting)

    def _write(self, entries: Mapping[bytes, Any]) -> None:
        """Its keys give the name, so two runs that do the same work leave one copy."""
        rows = ((key, len(x) // self.frame_bytes, zlib.crc32(x)) for key, x in entries.items())
        index = b"".join(_ENTRY.pack(*row) for row in rows)
        name = hashlib.sha256(b"".join(entries)).hexdigest()[:32]
        try:
            with staged(self.folder / f"{name}{SUFFIX}") as temporary, temporary.open("wb") as file:
                file.writelines(entries.values())
                file.write(index + _END.pack(len(entries), zlib.crc32(index)))
        except OSError:
            with contextlib.suppress(OSError):
                self.folder.rmdir()  # if it is empty
            raise

    def _index(self, shard: Path) -> Iterator[tuple[bytes, Place]]:
        with shard.open("rb") as file:
            size = os.fstat(file.fileno()).st_size - _END.size
            if size < 0:
                raise _Damaged
            file.seek(size)
            count, checksum = _END.unpack(file.read())
            if not 0 < count * _ENTRY.size <= size:
                raise _Damaged
            file.seek(size - count * _ENTRY.size)
            index = file.read(count * _ENTRY.size)
        if zlib.crc32(index) != checksum:
            raise _Damaged
        offset = 0
        for key, length, checksum in _ENTRY.iter_unpack(index):
            yield key, Place(shard, offset, length, checksum)
            offset += length * self.frame_bytes

    def _load(self, place: Place, first: int, end: int) -> Tensor:
        frames = torch.empty(end - first, self.width, dtype=self.dtype)
        data = _bytes_of(frames)
        with place.shard.open("rb") as file:
            file.seek(place.offset + first * self.frame_bytes)
            complete = file.readinto(data) == len(data)
        if not complete or (end - first == place.length and zlib.crc32(data) != place.checksum):
            raise _Damaged
        return frames


def _discard(shard: Path, error: Exception) -> None:
    report_damage(shard, error if isinstance(error, OSError) else None)
    shard.unlink(missing_ok=True)


def _bytes_of(frames: Tensor) -> Any:
    """The memory of a contiguous tensor, which numpy may have no type for."""
    return frames.flatten().view(torch.uint8).numpy() if frames.numel() else np.zeros(0, np.uint8)
