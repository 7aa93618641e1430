"""Tells speech from pauses, a hop of 32 ms at a time."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.features.resampling import resample

RATE = 16000
HOP = 512  # samples at that rate
SHIFT = HOP / RATE

_CONTEXT = 64  # samples before a hop, which the network also takes
_AT_ONCE = 512  # hops
# The probabilities at which speech begins and ends. A crowd's murmur can reach 0.8.
_ON, _OFF = 0.85, 0.2
_RECALL = round(5 / SHIFT)  # hops, with whose levels one is compared
_NOTHING = -120.0  # dB
_ABOVE_FLOOR, _BELOW_PEAK = 8.0, 15.0  # dB, the bounds of a pause's level
_STEADY = 3.0  # dB, the most by which a steady sound's level varies between eighths of a second


class Detector:
    """Silero's voice activity detector: a small network that knows many languages and noises."""

    def __init__(self) -> None:
        self._before = np.zeros(_CONTEXT, np.float32)
        self._state = dict.fromkeys("hc", np.zeros((1, 1, 128), np.float32))
        self._is_on = False

    def __call__(self, samples: Tensor) -> np.ndarray:
        """Whether each hop of the next samples is speech. Only the last may be incomplete."""
        flags = []
        for block in samples.split(_AT_ONCE * HOP) if len(samples) else ():
            audio = np.concatenate([self._before, _hops(block).ravel()])
            self._before = audio[-_CONTEXT:]
            windows = np.lib.stride_tricks.sliding_window_view(audio, _CONTEXT + HOP)[::HOP]
            inputs = {"input": np.ascontiguousarray(windows), **self._state}
            found, *state = _network().run(["speech_probs", "hn", "cn"], inputs)
            self._state = dict(zip("hc", state, strict=True))
            for probability in found.ravel().tolist():
                self._is_on = probability >= (_OFF if self._is_on else _ON)
                flags.append(self._is_on)
        return np.array(flags, bool)


class Levels:
    """For sounds that the detector does not know: a pause is only what is plainly one.

    That is digital silence, or a level near the lowest of late and far below the highest.
    """

    def __init__(self) -> None:
        self._recent = np.zeros(0)

    def __call__(self, samples: Tensor) -> np.ndarray:
        """As a `Detector`."""
        flags = []
        for level in _levels(_hops(samples)).tolist():
            if level > _NOTHING:
                self._recent = np.append(self._recent[1 - _RECALL :], level)
                low, high = self._recent.min(), self._recent.max()
            flags.append(level > _NOTHING and level >= min(low + _ABOVE_FLOOR, high - _BELOW_PEAK))
        return np.array(flags, bool)


def speech_in(samples: Tensor, rate: int, detects: bool) -> np.ndarray:
    """Whether each hop of a whole recording may be speech.

    Without the detector every hop may, unless the recording is one steady sound, like hiss or hum.
    """
    if detects:
        return Detector()(resample(samples, rate, RATE))
    size = max(rate // 8, 1)
    levels = _levels(samples[: len(samples) // size * size].numpy().reshape(-1, size))
    is_steady = len(levels) >= 8 and np.ptp(levels) < _STEADY
    return np.full(int(len(samples) / rate / SHIFT) + 1, not is_steady)


def _hops(samples: Tensor) -> np.ndarray:
    return torch.nn.functional.pad(samples, (0, -len(samples) % HOP)).view(-1, HOP).numpy()


def _levels(rows: np.ndarray) -> np.ndarray:
    return 10 * np.log10(rows.var(1, dtype=np.float64) + 1e-14)


@functools.cache
def _network() -> Any:
    """Threads may share it. Its package is not imported, since that sets torch to one thread."""
    import onnxruntime

    package = importlib.util.find_spec("silero_vad")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("No module named 'silero_vad'")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    model = Path(package.origin).with_name("data") / "silero_vad_16k_sequence.onnx"
    return onnxruntime.InferenceSession(model.read_bytes(), options, ["CPUExecutionProvider"])
