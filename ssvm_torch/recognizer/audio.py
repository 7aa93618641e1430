"""The forms in which a recogniser takes a recording, and the features of each."""

import os
from pathlib import Path
from typing import Any, BinaryIO, TypeGuard

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.errors import InputError
from ssvm_torch.features import FrontEnd, StoredFeatures
from ssvm_torch.features.framing import extract
from ssvm_torch.formats import audio as audio_files
from ssvm_torch.formats.source import Source

Audio = str | os.PathLike[str] | Source | BinaryIO | Tensor | np.ndarray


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
    if hasattr(audio, "read"):
        audio, sample_rate = audio_files.read_audio_file(audio)  # type: ignore[arg-type]
    samples = _mono(audio)
    if sample_rate is not None and not (isinstance(sample_rate, int) and sample_rate > 0):
        raise ValueError(f"sample_rate must be a positive integer, not {sample_rate!r}")
    rate = sample_rate or front_end.sample_rate
    return extract(front_end, samples, rate), len(samples) / rate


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


def _mono(audio: Any) -> Tensor:
    if not isinstance(audio, (Tensor, np.ndarray)):
        raise TypeError(
            "audio must be a path, a binary file object, a tensor or an array, "
            f"not {type(audio).__name__}"
        )
    samples = audio.cpu() if isinstance(audio, Tensor) else torch.from_numpy(audio.copy())
    if samples.dtype == torch.int16:
        samples = samples / 32768
    if not samples.is_floating_point() or samples.dim() not in (1, 2):
        raise ValueError("audio must hold float or int16 samples, shaped [N] or [channels, N]")
    if not samples.isfinite().all():
        raise InputError("audio holds samples that are NaN or infinite")
    if samples.dim() == 2:  # soundfile puts the channels last
        samples = samples.mean(0 if len(samples) <= samples.shape[1] else 1)
    return samples.float()
