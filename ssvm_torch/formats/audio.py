"""Audio files, through libsndfile: WAV, FLAC, Ogg, Opus, MP3 and uncompressed SPHERE.

What it cannot read whole goes through `containers`.
AURORA 2's `.08` files have no header: they are big-endian 16-bit samples at 8 kHz.
"""

import functools
import logging
import math
import os
import re
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from ssvm_torch import limits
from ssvm_torch.errors import InputError, valid_text
from ssvm_torch.files import naming_errors
from ssvm_torch.formats import containers
from ssvm_torch.threads import stop_if_asked

log = logging.getLogger(__name__)

SUFFIXES = (
    ".wav",
    ".flac",
    ".ogg",
    ".opus",
    ".mp3",
    ".sph",
    ".aif",
    ".aiff",
    ".08",
    *containers.SUFFIXES,
)
_AURORA = {"samplerate": 8000, "channels": 1, "subtype": "PCM_16", "endian": "BIG", "format": "RAW"}
_BLOCK = 1 << 18  # samples of every channel held at once
_CHUNK = 1 << 20  # bytes taken from a file object at once
_SLACK = 0.15  # seconds by which a coder's padding may change a length


def find_audio(folder: Path, suffixes: tuple[str, ...] = SUFFIXES) -> list[Path]:
    """The audio files at any depth, in order. Hidden files and folders are left out."""
    return without_originals(x for x in find_files(folder) if x.suffix.lower() in suffixes)


def without_originals(paths: Iterable[Path]) -> list[Path]:
    """Leaves out a video or m4a file whose sound has been extracted beside it."""
    paths = list(paths)
    plain = {x.with_suffix("") for x in paths if x.suffix.lower() not in containers.SUFFIXES}
    return [
        x
        for x in paths
        if x.suffix.lower() not in containers.SUFFIXES or x.with_suffix("") not in plain
    ]


def find_files(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """As `find_audio`, for files of every kind. Links are followed, but not round a loop."""
    if (real := folder.resolve()) in above:
        return
    for path in sorted(folder.iterdir()):
        if not path.name.startswith("."):
            yield from find_files(path, (*above, real)) if path.is_dir() else [path]


@contextmanager
def _opened(path: Path, channel: int | None = None) -> Iterator[soundfile.SoundFile]:
    """A file that must be decoded gives that one channel, or the mean. Any other gives all."""
    with _refusing_damage(path):
        if _needs_decoding(path):
            copy = containers.decode_once(path, channel)  # its file lasts as long as this name
            sound = copy.open()
        else:
            sound = _open(path, path)
        with sound:
            _check_size(sound, path)
            yield sound


def _needs_decoding(path: Path) -> bool:
    if not path.is_file():
        raise InputError(f"{path}: no such audio file")
    status = path.stat()
    with _refusing_damage(path):
        return not _remembered_reads_whole(path, status.st_size, status.st_mtime_ns)


@contextmanager
def _refusing_damage(name: Path | str) -> Iterator[None]:
    try:
        yield
    except soundfile.LibsndfileError as error:
        reason = error.error_string.rstrip(".")
        raise InputError(f"{name}: cannot be read as audio ({reason})") from None


def _check_size(sound: soundfile.SoundFile, name: Path | str) -> None:
    limits.check(name, sound.samplerate, limits.SAMPLE_RATE, "Hz")
    hours = math.ceil(sound.frames / sound.samplerate / 3600)
    limits.check(name, hours, limits.RECORDING_HOURS, "hours of audio")


def _open(path: Path, name: Path | str) -> soundfile.SoundFile:
    if path.suffix.lower() == ".raw":
        raise InputError(f"{name}: raw samples do not state their rate; convert them to WAV")
    if path.suffix == ".08":
        return soundfile.SoundFile(os.fsencode(path), **_AURORA)
    return soundfile.SoundFile(os.fsencode(path))


@functools.lru_cache(1 << 16)
def _remembered_reads_whole(path: Path, *_stamp: int) -> bool:
    return _reads_whole(path, path)


def _reads_whole(path: Path, name: Path | str) -> bool:
    """Whether libsndfile would read all the sound. It trusts a header's length, which a pipe omits.

    Messages call the file `name`.
    """
    if path.suffix.lower() in containers.SUFFIXES:
        return False
    try:
        sound = _open(path, name)
    except soundfile.LibsndfileError:
        with path.open("rb") as file:
            head = file.read(1024)
        if re.match(rb"(?s)NIST_1A.*shorten", head):
            raise InputError(
                f"{name}: shorten-compressed SPHERE is not read. Convert it first, with "
                "`sph2pipe -f wav IN OUT.wav` or `ffmpeg -i IN OUT.wav`"
            ) from None
        if containers.SIGNATURE.match(head):  # browsers, for one, call such recordings .wav
            return False
        raise
    with sound:
        if sound.format == "MP3":
            stated = sound.frames / sound.samplerate
            return abs(containers.packet_seconds(path, name) - stated) < _SLACK
        sizes = re.search(r"(?m)^(?:data|SSND) : (\d+) \(should be (\d+)\)", sound.extra_info)
        if sizes and int(sizes[2]) + 4096 < int(sizes[1]) < 0x7F000000:  # a pipe states more
            shown = valid_text(str(name))
            log.warning(
                "%s is cut short: it holds %s of %s bytes of sound", shown, sizes[2], sizes[1]
            )
        return sound.frames < 1 << 62 and (sound.frames > 0 or path.stat().st_size < 1 << 14)


def audio_size(path: Path) -> tuple[int, int]:
    """The number of samples in a channel, and the sample rate."""
    with _opened(path) as sound:
        return sound.frames, sound.samplerate


def audio_channels(path: Path) -> int:
    if _needs_decoding(path):
        return containers.channels(path)
    with _opened(path) as sound:
        return sound.channels


def check_channel(path: Path, channel: int) -> None:
    if not 0 <= channel < (count := audio_channels(path)):
        raise InputError(f"{path}: has no channel {channel}; it has {count}, counted from 0")


class Samples:
    """A recording's samples, of which only the last slice is held. Slices must come in order."""

    def __init__(
        self,
        sound: soundfile.SoundFile,
        name: Path | str,
        span: tuple[float, float] | None,
        channel: int | None = None,
    ) -> None:
        self._sound = sound
        self._name = name
        self._channels = (
            slice(None) if channel is None or sound.channels == 1 else slice(channel, channel + 1)
        )
        self.rate = sound.samplerate
        first, end = (0, sound.frames) if span is None else (round(x * self.rate) for x in span)
        self._size = max(min(end, sound.frames) - first, 0)
        self._held = np.zeros(0, np.float32)
        self._first = 0  # the place of the held slice
        if first and self._size:
            sound.seek(first)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, part: slice) -> np.ndarray:
        first, end, _ = part.indices(self._size)
        kept = self._held[first - self._first :]
        count = len(kept)
        samples = np.empty(end - first, np.float32)
        samples[:count] = kept
        while count < len(samples):
            stop_if_asked()
            block = self._sound.read(min(_BLOCK, len(samples) - count), "float32", always_2d=True)
            if not len(block):
                break
            if not np.isfinite(block).all():
                raise InputError(f"{self._name}: the audio holds samples that are NaN or infinite")
            samples[count : count + len(block)] = block[:, self._channels].mean(1)
            count += len(block)
        if count < len(samples) and first + count < self._size - _SLACK * self.rate:
            raise InputError(f"{self._name}: the audio is cut short")
        self._held = samples[:count]
        self._first = first
        return self._held


@contextmanager
def open_audio(
    path: Path, span: tuple[float, float] | None = None, channel: int | None = None
) -> Iterator[Samples]:
    """One channel, or the mean of all, as float32. `span` is in seconds."""
    if channel is not None:
        check_channel(path, channel)
    with _opened(path, channel) as sound:
        yield Samples(sound, path, span, channel)


def read_audio(
    path: Path, span: tuple[float, float] | None = None, channel: int | None = None
) -> tuple[np.ndarray, int]:
    """All that `open_audio` gives, and the sample rate."""
    with open_audio(path, span, channel) as samples:
        return samples[:], samples.rate


def read_audio_file(file: BinaryIO) -> tuple[np.ndarray, int]:
    """As `read_audio`, for the bytes from a file object's present position to its end.

    The object need not be seekable, and is left open. The format is told from the bytes, and from
    the suffix of the object's `name` if it has one. Only AURORA 2's files need that.
    """
    name = name_of(file)
    suffix = re.search(r"\.[0-9A-Za-z]{1,5}\Z", name)
    # Both decoders seek, and a copy on disk is sure to be read as any other file is.
    with tempfile.TemporaryDirectory(prefix="ssvm-") as folder, _refusing_damage(name):
        path = Path(folder, f"audio{suffix[0] if suffix else ''}")
        with naming_errors(path), path.open("wb") as sink:
            sink.writelines(_chunks(file, name))
        if not path.stat().st_size:
            raise InputError(f"{name}: holds no bytes from its present position on")
        if _reads_whole(path, name):
            sound = _open(path, name)
        else:
            copy = containers.decode(path, name)
            sound = copy.open()
        with sound:
            _check_size(sound, name)
            return Samples(sound, name, None)[:], sound.samplerate


def name_of(file: BinaryIO) -> str:
    """What messages call a file object."""
    name = getattr(file, "name", None)
    if name and isinstance(name, str | bytes | Path):
        return os.fsdecode(name)
    return "the file object"


def _chunks(file: BinaryIO, name: str) -> Iterator[bytes]:
    def read(size: int) -> bytes:
        try:
            return file.read(size)
        except (OSError, ValueError, EOFError, zlib.error) as error:  # closed, or a damaged gzip
            raise InputError(f"{name}: cannot be read ({error})") from None

    if isinstance(read(0), str):
        raise InputError(f'{name}: is open as text; open audio in binary mode, with "rb"')
    while chunk := read(_CHUNK):
        yield chunk
    if chunk is None:
        raise InputError(f"{name}: is non-blocking, and has not reached its end")
