"""The forms in which a recogniser takes a recording, and the features of each."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.errors import InputError
from ssvm_torch.features import FrontEnd, StoredFeatures
from ssvm_torch.features.framing import extract, reads_as_usual
from ssvm_torch.formats import audio as audio_files
from ssvm_torch.formats.features import holds_features
from ssvm_torch.formats.source import Source

Audio = str | os.PathLike[str] | Source | BinaryIO | Tensor | np.ndarray

_CHANNELS = 32  # more than so many in a piece of a stream are taken for a mistake


class Sound(NamedTuple):
    """One channel of a recording. A file's samples are read as they are asked for."""

    samples: Tensor | audio_files.Samples
    rate: int
    name: str

    @property
    def duration(self) -> float:
        return len(self.samples) / self.rate

    def whole(self) -> Tensor:
        return torch.as_tensor(self.samples[:])


@contextmanager
def opened(front_end: FrontEnd, audio: Audio, sample_rate: int | None) -> Iterator[Sound | None]:
    """None if only `read_features` can tell what the front end makes of it."""
    if isinstance(audio, (str, os.PathLike)):
        audio = Source(Path(audio))
    if not isinstance(audio, Source):
        yield (
            None if isinstance(front_end, StoredFeatures) else _given(front_end, audio, sample_rate)
        )
    elif not reads_as_usual(front_end) or holds_features(audio):
        yield None
    else:
        with audio_files.open_audio(audio.path, audio.span, audio.channel) as samples:
            yield Sound(samples, samples.rate, str(audio))


def read_features(
    front_end: FrontEnd, audio: Audio, sample_rate: int | None = None
) -> tuple[Tensor, float]:
    """The features [T, F], and the duration in seconds. A file tells its own sample rate."""
    if isinstance(audio, Source):
        return front_end.read(audio)
    if isinstance(audio, (str, os.PathLike)):
        return front_end.read(Path(audio))
    if isinstance(front_end, StoredFeatures):
        if hasattr(audio, "read"):
            raise InputError(f"{name_of(audio)}: a model of stored features takes no file object")
        features = front_end(torch.as_tensor(audio))
        return features, len(features) * front_end.frame_shift
    sound = _given(front_end, audio, sample_rate)
    return extract(front_end, sound.whole(), sound.rate), sound.duration


def checked_rate(sample_rate: int | None, front_end: FrontEnd) -> int:
    if sample_rate is not None and not (isinstance(sample_rate, int) and sample_rate > 0):
        raise ValueError(f"sample_rate must be a positive integer, not {sample_rate!r}")
    return sample_rate or front_end.sample_rate


def as_samples(piece: Tensor | np.ndarray | bytes) -> Tensor:
    """A piece of a stream, as a copy [N]. It may be too short to tell its axes by their sizes."""
    if isinstance(piece, (bytes, bytearray, memoryview)):
        if len(piece := bytes(piece)) % 2:
            raise InputError(f"samples has {len(piece)} bytes, but each sample takes two")
        piece = np.frombuffer(piece, "<i2")
    if not isinstance(piece, (Tensor, np.ndarray)):
        raise TypeError(f"samples must be a tensor, an array or bytes, not {type(piece).__name__}")
    if piece.ndim == 2 and piece.shape[1] > _CHANNELS:
        raise InputError(f"samples must have shape [N] or [N, channels], not {list(piece.shape)}")
    return _mono(piece, channels=1).clone()


def is_list(audio: Any) -> TypeGuard[list[Audio]]:
    """Whether it is several recordings, and not one. A list of numbers is one, of features."""
    if not isinstance(audio, (list, tuple)) or isinstance(audio, Source):
        return False
    return not any(isinstance(x, (int, float, list)) for x in audio[:1])


def name_of(audio: Audio) -> str:
    """What a message calls a recording."""
    if isinstance(audio, (str, os.PathLike, Source)):
        return str(audio)
    return "audio" if isinstance(audio, (Tensor, np.ndarray)) else audio_files.name_of(audio)


def _given(front_end: FrontEnd, audio: Any, sample_rate: int | None) -> Sound:
    name = name_of(audio)
    if hasattr(audio, "read"):
        audio, sample_rate = audio_files.read_audio_file(audio)
    return Sound(_mono(audio), checked_rate(sample_rate, front_end), name)


def _mono(audio: Any, channels: int | None = None) -> Tensor:
    """`channels` is their axis, if that is known."""
    if not isinstance(audio, (Tensor, np.ndarray)):
        raise TypeError(
            "audio must be a path, a binary file object, a tensor or an array, "
            f"not {type(audio).__name__}"
        )
    samples = audio.detach().cpu() if isinstance(audio, Tensor) else torch.from_numpy(audio.copy())
    if samples.dtype == torch.int16:
        samples = samples / 32768
    if not samples.is_floating_point() or samples.dim() not in (1, 2):
        raise ValueError("audio must hold float or int16 samples, shaped [N] or [channels, N]")
    if not samples.isfinite().all():
        raise InputError("audio holds samples that are NaN or infinite")
    if samples.dim() == 2:  # soundfile puts the channels last
        samples = samples.mean(channels or int(len(samples) > samples.shape[1]))
    return samples.float()
