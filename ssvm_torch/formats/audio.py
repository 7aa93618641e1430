"""Audio files, through libsndfile: WAV, FLAC, Ogg, Opus, MP3 and uncompressed SPHERE."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

from ssvm_torch.errors import InputError

SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".aif", ".aiff")


def find_audio(folder: Path) -> list[Path]:
    """The audio files at any depth, in order. Hidden files and folders are left out."""
    return [path for path in find_files(folder) if path.suffix.lower() in SUFFIXES]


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
        with soundfile.SoundFile(path) as sound:
            yield sound
    except soundfile.LibsndfileError as error:
        reason = error.error_string.rstrip(".")
        raise InputError(f"{path}: cannot be read as audio ({reason})") from None


def audio_size(path: Path) -> tuple[int, int]:
    """The number of samples in a channel, and the sample rate."""
    with _opened(path) as sound:
        return sound.frames, sound.samplerate


def read_audio(path: Path) -> tuple[np.ndarray, int]:
    """The mean of the channels as float32, and the sample rate."""
    with _opened(path) as sound:
        samples, rate = sound.read(dtype="float32"), sound.samplerate
    if not np.isfinite(samples).all():
        raise InputError(f"{path}: the audio holds samples that are NaN or infinite")
    return samples.mean(1) if samples.ndim == 2 else samples, rate
