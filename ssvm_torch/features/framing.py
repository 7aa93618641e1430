"""What a front end is: framing, resampling, and the contract that a user's own must keep."""

import functools
import inspect
import math
import numbers
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.errors import InputError
from ssvm_torch.features import calling
from ssvm_torch.features.maps import Deltas
from ssvm_torch.features.resampling import Resampled, is_awkward, resample
from ssvm_torch.features.silence import fill_digital_silence, hop_ranges
from ssvm_torch.formats.audio import open_audio
from ssvm_torch.formats.features import holds_features
from ssvm_torch.formats.source import Source
from ssvm_torch.threads import stop_if_asked

_BLOCK = 1500  # frames analysed at once, which bounds the memory for a long recording
_USERS_BLOCK = 6000  # for a user's `analyse`, whose result may depend on it
_LONG = 1 << 24  # samples, beyond which a recording is resampled and analysed as it is read
_SLACK = 0.1  # seconds that a front end may lose or add at the ends of a recording
_CONTRACT = (
    "A front end is a torch.nn.Module with output_size, frame_shift (seconds) and sample_rate. Its "
    "forward(samples, sample_rate) takes samples [N] and returns finite floats [T, output_size], "
    "one frame for each frame_shift"
)


class FrontEnd(nn.Module):
    """The base of the modules that turn a recording's samples into frames of features.

    A subclass defines `analyse`. Frame t stands for the time from t to t + 1 frame shifts, and its
    window is centred there.

    Args:
        size: The number of features before deltas.
        sample_rate: In Hz. Audio at any other rate is resampled to this one.
        frame_shift: The seconds from one frame to the next.
        frame_length: The seconds in each frame's window.
        deltas: How many orders of differences to append.
        subtract_mean: Whether each recording's mean is removed.

    Attributes:
        output_size: The number of features, with deltas.
        stateless: A class sets this to True if a call changes nothing in the front end, so that
            several threads may use it at once. It is not inherited: a subclass must say so again.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import FrontEnd
        >>> class Energy(FrontEnd):
        ...     def analyse(self, samples, **framing):
        ...         return samples[0].unfold(0, self.window, self.hop).square().mean(1, True)
        >>> Energy(size=1, deltas=2)(torch.zeros(16000)).shape
        torch.Size([100, 3])
    """

    stateless = False
    _logarithmic = False  # whether digital silence must be filled

    def __init__(
        self,
        size: int,
        sample_rate: int = 16000,
        frame_shift: float = 0.01,
        frame_length: float = 0.025,
        deltas: int = 2,
        subtract_mean: bool = True,
    ) -> None:
        super().__init__()
        self.hop = round(frame_shift * sample_rate)
        self.window = round(frame_length * sample_rate)
        if not 1 <= self.hop <= self.window:
            raise ValueError("frame_shift must be at least one sample and at most frame_length")
        self.sample_rate = sample_rate
        self.frame_shift = self.hop / sample_rate
        self.subtract_mean = subtract_mean
        self.deltas = Deltas(size, deltas)
        self.output_size = self.deltas.output_size

    def analyse(self, samples: Tensor, **framing: Any) -> Tensor:
        """Computes the features of a block of samples, before mean removal and deltas.

        Args:
            samples: [1, N], scaled to 16 bits. They hold T windows of `self.window` samples,
                `self.hop` apart.
            **framing: `frame_shift` and `frame_length` in milliseconds, and `sample_frequency`, as
                torchaudio's Kaldi functions take them.

        Returns:
            [T, size].
        """
        raise NotImplementedError

    def forward(self, samples: Tensor, sample_rate: int | None = None) -> Tensor:
        """Computes the features of one recording.

        Args:
            samples: [N], in the range -1 to 1.
            sample_rate: Theirs, in Hz. By default the front end's.

        Returns:
            [T, output_size], one frame for each `frame_shift`.
        """
        if samples.dim() != 1:
            raise ValueError(f"samples must have shape [N], but has {list(samples.shape)}")
        if not len(samples):
            return samples.new_zeros(0, self.output_size)
        if sample_rate not in (None, self.sample_rate):
            samples = self.resample(samples, sample_rate)
        return self._analysed(samples)

    def _analysed(self, samples: Tensor | Resampled) -> Tensor:
        """Of samples at the front end's rate, which are asked for in order."""
        count = max(1, round(len(samples) / self.hop))
        lead = (self.window - self.hop) // 2
        features = ranges = torch.zeros(0)
        size = _BLOCK if calling.is_built_in(self) else _USERS_BLOCK
        for first in range(0, count, size):
            stop_if_asked()
            last = min(first + size, count)
            start, end = first * self.hop - lead, (last - 1) * self.hop + self.window - lead
            low = max(start - self.window, 0)  # enough to reflect at the recording's end
            held = samples[low:end]
            block = mirrored(held, start - low, end - low)
            rows = analysed_block(self, block)
            if last - first == count:
                features = rows
            else:  # filled in place, since small results between large blocks fragment memory
                features = features if first else rows.new_empty(count, *rows.shape[1:])
                features[first:last] = rows
            if self._logarithmic:
                own = hop_ranges(held[first * self.hop - low :], self.hop)[: last - first]
                ranges = torch.cat([ranges.to(own), own])
        if self._logarithmic:
            return self._finish(features, fill_digital_silence(features, ranges))
        return self._finish(features)

    def read(self, source: Path | Source, speed: float = 1.0) -> tuple[Tensor, float]:
        """Computes the features of a file.

        Args:
            source: The file's path, or a `Source` that names a part of a file.
            speed: Plays the audio so many times faster.

        Returns:
            The features [T, output_size], and the duration in seconds at that speed.
        """
        source = source if isinstance(source, Source) else Source(source)
        return next(_features_at_speeds(self, source, [speed]))

    def _finish(self, features: Tensor, silent: Tensor | None = None) -> Tensor:
        """Removes the mean of the frames that are not `silent`, and appends deltas."""
        if self.subtract_mean:
            features = features - (features if silent is None else features[~silent]).mean(0)
        return self.deltas(features[None])[0]

    def resample(self, samples: Tensor, rate: int) -> Tensor:
        """Brings samples to the front end's sample rate.

        It works in blocks, each a whole number of periods of both rates, with a margin for the
        filter.

        Args:
            samples: [N].
            rate: Theirs, in Hz.

        Returns:
            [N * sample_rate / rate], rounded up.
        """
        return resample(samples, rate, self.sample_rate)


def analysed_block(front_end: FrontEnd, samples: Tensor) -> Tensor:
    """[T, size], for samples [N] that hold T whole windows."""
    rate = front_end.sample_rate
    framing = {  # in milliseconds, which torchaudio rounds down to samples
        "frame_shift": (front_end.hop + 0.5) * 1000 / rate,
        "frame_length": (front_end.window + 0.5) * 1000 / rate,
        "sample_frequency": rate,
    }
    return front_end.analyse(samples[None] * 32768, **framing)


def is_stateless(front_end: nn.Module) -> bool:
    """Whether several threads may use a front end at once: its own class sets `stateless`."""
    return vars(type(unwrapped(front_end))).get("stateless") is True


def reads_as_usual(front_end: FrontEnd) -> bool:
    return getattr(front_end.read, "__func__", None) is FrontEnd.read


def read_at_speeds(front_end: FrontEnd, source: Source, speeds: Sequence[float]) -> list[Tensor]:
    """The features that `read` gives at each speed. Compressed audio is decoded only once."""
    if not reads_as_usual(front_end):
        return [front_end.read(source, speed)[0] for speed in speeds]
    return [features for features, _ in _features_at_speeds(front_end, source, speeds)]


def _features_at_speeds(
    front_end: FrontEnd, source: Source, speeds: Sequence[float]
) -> Iterator[tuple[Tensor, float]]:
    if holds_features(source):
        raise InputError(f"{source}: holds features, but the model takes audio")
    with open_audio(source.path, source.span, source.channel) as stream:
        own_rate = stream.rate
        if list(speeds) == [1] and len(stream) > _LONG and calling.is_built_in(front_end):
            rates = own_rate, front_end.sample_rate
            if type(front_end).forward is FrontEnd.forward and not is_awkward(*rates):
                features = front_end._analysed(Resampled(stream, *rates))
            else:
                features = front_end(resample(stream, *rates))
            yield features, len(stream) / own_rate
            return
        samples = stream[:]
    for speed in speeds:
        # A round rate keeps the resampling filter short.
        rate = own_rate if speed == 1 else 10 * round(own_rate * speed / 10)
        # A user's front end may work in place.
        played = torch.from_numpy(samples.copy() if len(speeds) > 1 else samples)
        yield extract(front_end, played, rate, source), len(samples) / rate


def mirrored(samples: Tensor, first: int, end: int) -> Tensor:
    """samples[first:end], reflected at both ends of the recording as often as it takes."""
    size = len(samples)
    outside = (torch.arange(first, max(first, 0)), torch.arange(min(size, end), end))
    before, after = (samples[torch.minimum(i % (2 * size), (-1 - i) % (2 * size))] for i in outside)
    return torch.cat([before, samples[max(first, 0) : end], after])


class _Wrapped(FrontEnd):
    """Adds reading and resampling to a plain module."""

    def __init__(self, module: Any) -> None:
        shift = float(module.frame_shift)
        super().__init__(int(module.output_size), int(module.sample_rate), shift, shift, 0, False)
        self.module = module
        self.frame_shift = shift
        self.takes_rate = len(inspect.signature(module.forward).parameters) > 1

    def forward(self, samples: Tensor, sample_rate: int | None = None) -> Tensor:
        if not len(samples):
            return samples.new_zeros(0, self.output_size)
        if sample_rate not in (None, self.sample_rate):
            samples = self.resample(samples, sample_rate)
        return self.module(samples, self.sample_rate) if self.takes_rate else self.module(samples)


def as_front_end(module: nn.Module) -> FrontEnd:
    """Checks that a module can serve as a front end, and gives it the methods of `FrontEnd`.

    A module from outside this package is tried on three seconds of noise, so that a fault shows
    before a corpus is read.

    Args:
        module: A `FrontEnd`, or any module with the attributes `output_size`, `frame_shift` (in
            seconds) and `sample_rate` (in Hz), whose `forward(samples, sample_rate)` takes samples
            [N] at that rate and returns features [T, output_size].

    Returns:
        The module itself if it is a `FrontEnd`, and otherwise one that holds it as `module`.

    Raises:
        ValueError: If the module breaks that contract. The message says how.

    Example:
        >>> import torch
        >>> from ssvm_torch.features.front_ends import as_front_end
        >>> class Energy(torch.nn.Module):
        ...     output_size, frame_shift, sample_rate = 1, 0.01, 16000
        ...     def forward(self, samples, sample_rate):
        ...         return samples.unfold(0, 160, 160).square().mean(1, keepdim=True)
        >>> as_front_end(Energy())(torch.zeros(8000), 8000).shape
        torch.Size([100, 1])
    """
    if isinstance(module, FrontEnd) and calling.is_built_in(module):
        return module
    if not isinstance(module, nn.Module):
        raise _broken(module, "is not a torch.nn.Module")
    for name in ("output_size", "frame_shift", "sample_rate"):
        value = getattr(module, name, None)
        whole = name != "frame_shift"
        if value is None:
            raise _broken(module, f"has no {name}")
        kind = numbers.Integral if whole else numbers.Real
        if not isinstance(value, kind) or not 0 < float(value) < math.inf:
            wanted = "integer" if whole else "number"
            raise _broken(module, f"has the {name} {value!r}, which is not a positive {wanted}")
    with calling.reporting(functools.partial(_broken, module)):
        front_end = module if isinstance(module, FrontEnd) else _Wrapped(module)
    # One that reads files in its own way may never be given samples.
    if type(front_end).read is FrontEnd.read:
        with calling.probing(front_end):
            noise = torch.rand(3 * front_end.sample_rate) - 0.5
            extract(front_end, noise, front_end.sample_rate, "3 s of noise")
    return front_end


def unwrapped(front_end: nn.Module) -> nn.Module:
    """The module that `as_front_end` was given."""
    return front_end.module if isinstance(front_end, _Wrapped) else front_end


def extract(front_end: FrontEnd, samples: Tensor, rate: int, name: object = "the audio") -> Tensor:
    """`front_end(samples, rate)`. One from outside this package is held to its contract."""
    module = unwrapped(front_end)
    if calling.is_built_in(module):
        return front_end(samples, rate)

    def broken(problem: str) -> InputError:
        return _broken(module, f"was given {name}, and {problem}")

    with calling.reporting(broken):
        features = front_end(samples, rate)
    size = front_end.output_size
    shift = front_end.frame_shift
    floats = isinstance(features, Tensor) and features.is_floating_point()
    if not floats or features.shape[1:] != (size,):
        raise broken(f"returned {calling.describe_value(features)}, not floats [T, {size}]")
    count = len(samples) / rate / shift
    if abs(len(features) - count) > 2 + _SLACK / shift:
        raise broken(
            f"returned {len(features)} frames, where a frame_shift of {shift:g} makes {count:.0f}"
        )
    if not features.isfinite().all():
        raise broken("returned features that are NaN or infinite")
    return features[: max(1, math.ceil(count - 1e-6))]  # no frame may begin after the end


def _broken(module: Any, problem: str) -> InputError:
    return InputError(f"features: {calling.class_path(module)} {problem}. {_CONTRACT}")
