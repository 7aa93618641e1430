"""Waveforms to frames, with torchaudio's Kaldi-compatible filterbanks."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.errors import InputError
from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.framing import FrontEnd
from ssvm_torch.features.torchaudio_loading import import_torchaudio
from ssvm_torch.formats.audio import SUFFIXES
from ssvm_torch.formats.features import read_features
from ssvm_torch.formats.source import Source


@keeps_arguments
class Waveform(FrontEnd):
    """The samples themselves, cut into frames, for an encoder that learns its own features.

    Args:
        sample_rate: In Hz. Audio at any other rate is resampled to this one.
        frame_shift: The seconds in each frame. Frames do not overlap.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import Waveform
        >>> Waveform()(torch.zeros(16000)).shape
        torch.Size([50, 320])
    """

    stateless = True

    def __init__(self, sample_rate: int = 16000, frame_shift: float = 0.02) -> None:
        size = round(frame_shift * sample_rate)
        super().__init__(size, sample_rate, frame_shift, frame_shift, 0, subtract_mean=False)

    def analyse(self, samples: Tensor, **framing: Any) -> Tensor:
        return samples.view(-1, self.hop) / 32768


@keeps_arguments
class StoredFeatures(FrontEnd):
    """Takes features that were computed elsewhere, or their file, in place of audio.

    Args:
        size: The number of features in a stored frame.
        frame_shift: The seconds from one frame to the next.
        deltas: How many orders of differences to append.
        subtract_mean: Whether each recording's mean is removed.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import StoredFeatures
        >>> StoredFeatures(13, deltas=2)(torch.zeros(100, 13)).shape
        torch.Size([100, 39])
    """

    stateless = True

    def __init__(
        self, size: int, frame_shift: float = 0.01, deltas: int = 0, subtract_mean: bool = False
    ) -> None:
        super().__init__(size, 10**7, frame_shift, frame_shift, deltas, subtract_mean)
        self.size = size

    def forward(self, samples: Tensor, sample_rate: int | None = None) -> Tensor:
        """Applies any mean removal and deltas to one recording's features.

        Args:
            samples: The features, [T, size].
            sample_rate: Is ignored.

        Returns:
            [T, output_size].
        """
        if samples.shape[1:] != (self.size,):
            raise InputError(
                f"the model takes features [T, {self.size}], not {list(samples.shape)}"
            )
        return self._finish(samples.float()) if len(samples) else torch.zeros(0, self.output_size)

    def read(self, source: Path | Source, speed: float = 1.0) -> tuple[Tensor, float]:
        """Reads a file of features, and applies any mean removal and deltas.

        Args:
            source: The file's path, or a `Source` that names a part of a file.
            speed: Is ignored.

        Returns:
            The features [T, output_size], and the duration in seconds.
        """
        source = source if isinstance(source, Source) else Source(source)
        if source.path.suffix.lower() in SUFFIXES:
            raise InputError(f"{source}: holds audio, but the model takes stored features")
        values = torch.from_numpy(read_features(source)[0])
        if values.shape[1] != self.size:
            raise InputError(f"{source}: has {values.shape[1]} features a frame, not {self.size}")
        return self(values), len(values) * self.frame_shift


@keeps_arguments
class Mfcc(FrontEnd):
    """Mel-frequency cepstral coefficients, as Kaldi computes them.

    Args:
        num_coefficients: How many to keep, from c0 up.
        num_bins: The number of mel bands.
        **options: Any of the following.
        sample_rate: In Hz. Audio at any other rate is resampled to this one. By default 16000.
        frame_shift: The seconds from one frame to the next. By default 0.01.
        frame_length: The seconds in each frame's window. By default 0.025.
        subtract_mean: Whether each recording's mean is removed. By default it is.
        deltas: How many orders of differences to append. By default 2.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import Mfcc
        >>> Mfcc()(torch.zeros(16000)).shape
        torch.Size([100, 39])
    """

    stateless = True
    _logarithmic = True

    def __init__(self, num_coefficients: int = 13, num_bins: int = 23, **options: Any) -> None:
        if not 1 <= num_coefficients <= num_bins or num_bins < 4:
            raise ValueError("num_coefficients must be from 1 to num_bins, which is at least 4")
        super().__init__(num_coefficients, **options)
        self.sizes = {"num_ceps": num_coefficients, "num_mel_bins": num_bins}

    def analyse(self, samples: Tensor, **framing: Any) -> Tensor:
        return import_torchaudio().compliance.kaldi.mfcc(samples, **self.sizes, **framing)

    def cepstral_matrix(self) -> Tensor:
        """Gives the matrix that takes log mel energies to cepstra, with Kaldi's lifter of 22.

        Returns:
            [num_coefficients, num_bins].
        """
        count, bins = self.sizes.values()
        lifter = 1 + 11 * torch.sin(math.pi * torch.arange(count) / 22)
        return (import_torchaudio().functional.create_dct(count, bins, "ortho") * lifter).T


@keeps_arguments
class LogMel(FrontEnd):
    """Log energies in mel bands: Kaldi's filterbank features.

    Args:
        num_bins: The number of bands.
        deltas: How many orders of differences to append.
        **options: Any of the following.
        sample_rate: In Hz. Audio at any other rate is resampled to this one. By default 16000.
        frame_shift: The seconds from one frame to the next. By default 0.01.
        frame_length: The seconds in each frame's window. By default 0.025.
        subtract_mean: Whether each recording's mean is removed. By default it is.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import LogMel
        >>> LogMel(num_bins=24)(torch.zeros(8000), sample_rate=8000).shape
        torch.Size([100, 24])
    """

    stateless = True
    _logarithmic = True

    def __init__(self, num_bins: int = 40, deltas: int = 0, **options: Any) -> None:
        if num_bins < 4:
            raise ValueError("num_bins must be at least 4")
        super().__init__(num_bins, deltas=deltas, **options)
        self.num_bins = num_bins

    def analyse(self, samples: Tensor, **framing: Any) -> Tensor:
        fbank = import_torchaudio().compliance.kaldi.fbank
        return fbank(samples, num_mel_bins=self.num_bins, **framing)
