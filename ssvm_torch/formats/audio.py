"""Audio files, through libsndfile: WAV, FLAC, Ogg, Opus, MP3 and uncompressed SPHERE.

What it cannot read whole goes through `containers`.
AURORA 2's `.08` files have no header: they are big-endian 16-bit samples at 8 kHz.
"""

import functools
import logging
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

from ssvm_torch import limits
from ssvm_torch.errors import InputError
from ssvm_torch.formats import containers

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
_BLOCK = 1 << 22  # samples of every channel held at once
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
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    if not path.is_file():
        raise InputError(f"{path}: no such audio file")
    status = path.stat()
    try:
        copy = (
            None
            if _reads_whole(path, status.st_size, status.st_mtime_ns)
            else containers.decoded(path)
        )
        with _open(Path(copy.name) if copy else path) as sound:
            limits.check(path, sound.samplerate, limits.SAMPLE_RATE, "Hz")
            hours = math.ceil(sound.frames / sound.samplerate / 3600)
            limits.check(path, hours, limits.RECORDING_HOURS, "hours of audio")
            yield sound
    except soundfile.LibsndfileError as error:
        reason = error.error_string.rstrip(".")
        raise InputError(f"{path}: cannot be read as audio ({reason})") from None


def _open(path: Path) -> soundfile.SoundFile:
    return soundfile.SoundFile(os.fsencode(path), **(_AURORA if path.suffix == ".08" else {}))


@functools.lru_cache(1 << 16)
def _reads_whole(path: Path, size: int, _changed: int) -> bool:
    """Whether libsndfile would. It trusts a header's length, which a pipe leaves out."""
    if path.suffix.lower() in containers.SUFFIXES:
        return False
    try:
        sound = _open(path)
    except soundfile.LibsndfileError:
        with path.open("rb") as file:
            head = file.read(1024)
        if re.match(rb"(?s)NIST_1A.*shorten", head):
            raise InputError(
                f"{path}: shorten-compressed SPHERE is not read. Convert it first, with "
                "`sph2pipe -f wav IN OUT.wav` or `ffmpeg -i IN OUT.wav`"
            ) from None
        if head[4:8] == b"ftyp" or head.startswith(b"\x1a\x45\xdf\xa3"):  # as browsers record
            return False
        raise
    with sound:
        if sound.format == "MP3":
            return abs(containers.packet_seconds(path) - sound.frames / sound.samplerate) < _SLACK
        sizes = re.search(r"(?m)^(?:data|SSND) : (\d+) \(should be (\d+)\)", sound.extra_info)
        if sizes and int(sizes[2]) + 4096 < int(sizes[1]) < 0x7F000000:  # a pipe states more
            log.warning(
                "%s is cut short: it holds %s of %s bytes of sound", path, sizes[2], sizes[1]
            )
        return sound.frames < 1 << 62 and (sound.frames > 0 or size < 1 << 14)


def audio_size(path: Path) -> tuple[int, int]:
    """The number of samples in a channel, and the sample rate."""
    with _opened(path) as sound:
        return sound.frames, sound.samplerate


class Samples:
    """A recording's samples, of which only the last slice is held. Slices must come in order."""

    def __init__(
        self, sound: soundfile.SoundFile, path: Path, span: tuple[float, float] | None
    ) -> None:
        self._sound, self._path, self.rate = sound, path, sound.samplerate
        first, end = (0, sound.frames) if span is None else (round(x * self.rate) for x in span)
        self._size, self._first = max(min(end, sound.frames) - first, 0), 0
        self._held = np.zeros(0, np.float32)
        if first:
            sound.seek(first)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, part: slice) -> np.ndarray:
        first, end, _ = part.indices(self._size)
        kept, samples = self._held[first - self._first :], np.empty(end - first, np.float32)
        samples[: (count := len(kept))] = kept
        while count < len(samples):
            block = self._sound.read(min(_BLOCK, len(samples) - count), "float32", always_2d=True)
            if not len(block):
                break
            if not np.isfinite(block).all():
                raise InputError(f"{self._path}: the audio holds samples that are NaN or infinite")
            samples[count : count + len(block)] = block.mean(1)
            count += len(block)
        if count < len(samples) and first + count < self._size - _SLACK * self.rate:
            raise InputError(f"{self._path}: the audio is cut short")
        self._held, self._first = samples[:count], first
        return self._held


@contextmanager
def open_audio(path: Path, span: tuple[float, float] | None = None) -> Iterator[Samples]:
    """The mean of the channels as float32. `span` is in seconds."""
    with _opened(path) as sound:
        yield Samples(sound, path, span)


def read_audio(path: Path, span: tuple[float, float] | None = None) -> tuple[np.ndarray, int]:
    """All that `open_audio` gives, and the sample rate."""
    with open_audio(path, span) as samples:
        return samples[:], samples.rate
