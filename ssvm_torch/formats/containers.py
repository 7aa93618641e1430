"""The sound of m4a and video files, and of streams that do not state their length, through PyAV."""

import functools
import itertools
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import soundfile

from ssvm_torch import limits
from ssvm_torch.errors import InputError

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
_GAP = 0.1  # seconds by which the sound may lag behind its time stamps before zeros fill in
_FRAME = 1 << 16  # zeros written at once


@contextmanager
def _sound_of(path: Path) -> Iterator[tuple[Any, Any]]:
    import av

    try:
        # A playlist under such a name must not make FFmpeg fetch anything.
        with (
            path.open("rb") as file,
            av.open(file, "r", options={"protocol_whitelist": "none"}) as x,
        ):
            if not x.streams.audio:
                raise InputError(f"{path}: has no sound track")
            yield x, x.streams.audio[0]
    except av.FFmpegError as error:
        raise InputError(f"{path}: cannot be read as audio ({error.strerror})") from None


def packet_seconds(path: Path) -> float:
    """The length of all the packets of sound, which is quick to find without decoding them."""
    with _sound_of(path) as (container, stream):
        return float(sum(x.duration or 0 for x in container.demux(stream)) * stream.time_base)


def decoded(path: Path) -> IO[bytes]:
    """A temporary mono file that libsndfile reads. The last few are kept, for their other turns."""
    status = path.stat()
    return _decoded(path, status.st_size, status.st_mtime_ns)


@functools.lru_cache(4)
def _decoded(path: Path, *_stamp: int) -> IO[bytes]:
    import av

    copy = tempfile.NamedTemporaryFile(prefix="ssvm-", suffix=".w64")  # noqa: SIM115
    with _sound_of(path) as (container, stream):
        rate, origin = stream.rate, (container.start_time or 0) / av.time_base
        limits.check(path, rate, limits.SAMPLE_RATE, "Hz")
        if not rate:
            raise InputError(f"{path}: cannot be read as audio (it has no sample rate)")
        with soundfile.SoundFile(copy.name, "w", rate, 1, "FLOAT") as sound:
            # A joined recording may change its format midway.
            frames = container.decode(stream)
            for _, run in itertools.groupby(
                frames, lambda x: (x.format.name, x.layout.name, x.rate)
            ):
                convert = av.AudioResampler("fltp", None, rate).resample
                for block in (y for x in itertools.chain(run, [None]) for y in convert(x)):
                    start = max((block.time or 0) - origin, 0)
                    hours = math.ceil(max(start, sound.frames / rate) / 3600)
                    limits.check(path, hours, limits.RECORDING_HOURS, "hours of audio")
                    if (missing := round(start * rate) - sound.frames) > _GAP * rate:
                        for first in range(0, missing, _FRAME):
                            sound.write(np.zeros(min(_FRAME, missing - first), np.float32))
                    sound.write(block.to_ndarray().mean(0))
            seconds = sound.frames / rate
        stated = "mp4" in container.format.name and stream.duration
        if stated and seconds < (promised := float(stated * stream.time_base)) - 0.5:
            raise InputError(f"{path}: the audio is cut short, at {seconds:g} of {promised:g} s")
    return copy
