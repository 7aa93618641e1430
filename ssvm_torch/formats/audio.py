"""Audio files, through libsndfile: WAV, FLAC, Ogg, Opus, MP3 and uncompressed SPHERE.

AURORA 2's `.08` files have no header: they are big-endian 16-bit samples at 8 kHz.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

from ssvm_torch import limits
from ssvm_torch.errors import InputError

SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".aif", ".aiff", ".08")
_AURORA = {"samplerate": 8000, "channels": 1, "subtype": "PCM_16", "endian": "BIG", "format": "RAW"}
_BLOCK = 1 << 24  # samples of every channel held at once


def find_audio(folder: Path, suffixes: tuple[str, ...] = SUFFIXES) -> list[Path]:
    """The audio files at any depth, in order. Hidden files and folders are left out."""
    return [path for path in find_files(folder) if path.suffix.lower() in suffixes]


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
    try:
        options = _AURORA if path.suffix == ".08" else {}
        with soundfile.SoundFile(os.fsencode(path), **options) as sound:
            limits.check(path, sound.samplerate, limits.SAMPLE_RATE, "Hz")
            hours = math.ceil(sound.frames / sound.samplerate / 3600)
            limits.check(path, hours, limits.RECORDING_HOURS, "hours of audio")
            yield sound
    except soundfile.LibsndfileError as error:
        with path.open("rb") as file:
            if re.match(rb"(?s)NIST_1A.*shorten", file.read(1024)):
                raise InputError(
                    f"{path}: shorten-compressed SPHERE is not read. Convert it first, with "
                    "`sph2pipe -f wav IN OUT.wav` or `ffmpeg -i IN OUT.wav`"
                ) from None
        reason = error.error_string.rstrip(".")
        raise InputError(f"{path}: cannot be read as audio ({reason})") from None


def audio_size(path: Path) -> tuple[int, int]:
    """The number of samples in a channel, and the sample rate."""
    with _opened(path) as sound:
        return sound.frames, sound.samplerate


def read_audio(path: Path, span: tuple[float, float] | None = None) -> tuple[np.ndarray, int]:
    """The mean of the channels as float32, and the sample rate. `span` is in seconds."""
    with _opened(path) as sound:
        rate, blocks = sound.samplerate, [np.zeros(0, np.float32)]
        first, end = (0, sound.frames) if span is None else (round(x * rate) for x in span)
        if first:
            sound.seek(first)
        for place in range(first, end, _BLOCK):
            blocks.append(sound.read(min(_BLOCK, end - place), "float32", always_2d=True).mean(1))
    samples = np.concatenate(blocks)
    if not np.isfinite(samples).all():
        raise InputError(f"{path}: the audio holds samples that are NaN or infinite")
    return samples, rate
