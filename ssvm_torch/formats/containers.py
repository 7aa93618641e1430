"""The sound of m4a and video files, and of streams that do not state their length, through PyAV."""

import itertools
import math
import os
import re
import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile

from ssvm_torch import limits
from ssvm_torch.errors import InputError
from ssvm_torch.files import naming_errors
from ssvm_torch.threads import stop_if_asked

_Block = tuple[float, np.ndarray]  # its time in seconds, and its samples

SUFFIXES: tuple[str, ...] = (
    ".m4a",
    ".aac",
    ".wma",
    ".amr",
    ".oga",
    ".caf",
    ".mka",
    ".mp4",
    ".m4v",
    ".mov",
    ".mkv",
)
SUFFIXES += (".webm", ".avi", ".wmv", ".mpg", ".mpeg", ".mts", ".3gp", ".flv")
# How the same formats begin, for a file whose name does not tell.
SIGNATURE = re.compile(
    rb"""
      .{4}(ftyp|moov|mdat|wide)     # MP4, 3GP and QuickTime
    | \x1a\x45\xdf\xa3              # Matroska and WebM
    | \x30\x26\xb2\x75              # WMA and WMV
    | \xff[\xf0\xf1\xf8\xf9] | ID3  # AAC, bare or after a tag
    | \x00\x00\x01\xba              # an MPEG program stream
    | G.{187}G | .{4}G.{191}G       # an MPEG transport stream, bare or with time stamps
    | RIFF.{4}AVI | FLV\x01 | \#!AMR | caff | OggS
    """,
    re.DOTALL | re.VERBOSE,
)
_GAP = 0.1  # seconds by which the sound may lag behind its time stamps before zeros fill in
_ZEROS = 1 << 16  # zeros written at once
_KEPT_BYTES = 1 << 30  # of decoded copies
_KEPT_FILES = 4  # are kept however large they are, since a recording's turns are read one by one


class Decoded:
    """Mono float32 samples in a temporary file, which is removed with this object."""

    def __init__(self, rate: int) -> None:
        handle, name = tempfile.mkstemp(prefix="ssvm-", suffix=".raw")
        os.close(handle)
        self.path = Path(name)
        self.rate = rate
        self.size = 0  # in bytes
        weakref.finalize(self, _remove, self.path, os.getpid())

    def open(self) -> soundfile.SoundFile:
        return soundfile.SoundFile(os.fsencode(self.path), "r", self.rate, 1, "FLOAT", "CPU", "RAW")


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked process leaves its parent's files alone
        path.unlink(missing_ok=True)


class _RecentCopies:
    """The latest decoded files. A corpus is measured first and read later, and both need them."""

    def __init__(self) -> None:
        self.clear()
        # A child starts afresh: the parent may remove its files, or may have held the lock.
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.clear)

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._copies: OrderedDict[tuple[Path, int, int, int | None], Decoded] = OrderedDict()
        self._size = 0

    def get(self, path: Path, channel: int | None) -> Decoded:
        status = path.stat()
        key = (path.absolute(), status.st_size, status.st_mtime_ns, channel)
        with self._lock:
            if key in self._copies and self._copies[key].path.is_file():
                self._copies.move_to_end(key)
                return self._copies[key]
        copy = decode(path, path, channel)
        with self._lock:
            if key in self._copies:
                self._size -= self._copies.pop(key).size
            self._copies[key] = copy
            self._size += copy.size
            while self._size > _KEPT_BYTES and len(self._copies) > _KEPT_FILES:
                self._size -= self._copies.popitem(last=False)[1].size
        return copy


_recent = _RecentCopies()


def decode_once(path: Path, channel: int | None = None) -> Decoded:
    """As `decode`, but a file that was decoded lately is not decoded again."""
    return _recent.get(path, channel)


def decode(path: Path, name: Path | str, channel: int | None = None) -> Decoded:
    """One channel of the first sound track, or their mean, on the file's own clock.

    Messages call the file `name`.
    """
    import av

    with _sound_of(path, name) as (container, stream):
        rate = stream.rate
        limits.check(name, rate, limits.SAMPLE_RATE, "Hz")
        if not rate:
            raise InputError(f"{name}: cannot be read as audio (it has no sample rate)")
        copy = Decoded(rate)
        origin = (container.start_time or 0) / av.time_base
        with naming_errors(copy.path), copy.path.open("wb") as sink:
            blocks = _blocks(container.decode(stream), rate, channel)
            count = _write_blocks(sink, blocks, rate, origin, name)
            copy.size = sink.tell()
        if "mp4" in container.format.name and stream.duration:
            seconds = count / rate
            promised = float(stream.duration * stream.time_base)
            if seconds < promised - 0.5:
                raise InputError(
                    f"{name}: the audio is cut short, at {seconds:g} of {promised:g} s"
                )
    return copy


def channels(path: Path) -> int:
    with _sound_of(path, path) as (_, stream):
        return len(stream.layout.channels)


def packet_seconds(path: Path, name: Path | str) -> float:
    """The length of all the packets of sound, which is quick to find without decoding them."""
    with _sound_of(path, name) as (container, stream):
        return float(sum(x.duration or 0 for x in container.demux(stream)) * stream.time_base)


@contextmanager
def _sound_of(path: Path, name: Path | str) -> Iterator[tuple[Any, Any]]:
    import av

    try:
        # A playlist under such a name must not make FFmpeg fetch anything.
        with (
            path.open("rb") as file,
            av.open(file, "r", options={"protocol_whitelist": "none"}) as container,
        ):
            if not container.streams.audio:
                raise InputError(f"{name}: has no sound track")
            yield container, container.streams.audio[0]
    except av.FFmpegError as error:
        raise InputError(f"{name}: cannot be read as audio ({error.strerror})") from None


def _blocks(frames: Iterator[Any], rate: int, channel: int | None) -> Iterator[_Block]:
    """The frames as mono floats at one rate. A joined recording may change its format midway."""
    import av

    for _, run in itertools.groupby(frames, lambda x: (x.format.name, x.layout.name, x.rate)):
        resampler = av.AudioResampler("fltp", None, rate)
        for frame in itertools.chain(run, [None]):  # None flushes it
            for block in resampler.resample(frame):
                rows = block.to_ndarray()
                mixes = channel is None or channel >= len(rows)
                yield block.time or 0, rows.mean(0) if mixes else rows[channel]


def _write_blocks(
    sink: BinaryIO, blocks: Iterator[_Block], rate: int, origin: float, name: Path | str
) -> int:
    """Writes each block at its time, with zeros in the gaps. Returns the number of samples."""
    count = 0
    for time, samples in blocks:
        stop_if_asked()
        start = max(time - origin, 0)
        hours = math.ceil(max(start, count / rate) / 3600)
        limits.check(name, hours, limits.RECORDING_HOURS, "hours of audio")
        missing = round(start * rate) - count
        if missing > _GAP * rate:
            for first in range(0, missing, _ZEROS):
                sink.write(np.zeros(min(_ZEROS, missing - first), np.float32).tobytes())
            count += missing
        sink.write(samples.tobytes())
        count += len(samples)
    return count
