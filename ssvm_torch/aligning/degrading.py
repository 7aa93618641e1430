"""What happens to speech on its way into a recording: rooms, noise, narrow bands and codecs.

All of it is synthetic, or made from the corpus itself, so training needs no other data.
"""

import io
from collections.abc import Callable

import numpy as np
import soundfile
import torch
from numpy.random import Generator

RATE = 16000

_CODECS = "ULAW", "IMA_ADPCM", "GSM610"  # libsndfile's, none of which delays the sound
_GRAIN = 2560  # samples; transforms of a multiple of this are quick
_PIECE = 256  # samples, which divide that


def at_speed(samples: np.ndarray, twentieths: int) -> np.ndarray:
    """Slower and lower above 20, as a larger speaker is. Below 20, more like a child."""
    size = _rounded_up(len(samples))
    played = _inverse(_transform(samples, size), size * twentieths // 20)
    return played[: len(samples) * twentieths // 20]


def degraded(
    samples: np.ndarray, level: float, voice: Callable[[int], np.ndarray], chance: Generator
) -> np.ndarray:
    """`level` is the root mean square of the speech. `voice(n)` gives n samples of other speech."""
    size = _rounded_up(len(samples) + RATE // 4)
    spectrum = _transform(samples / level, size)
    if chance.random() < 0.3:
        spectrum *= _transform(_room(chance), size)
    ratio = chance.uniform(0, 25) if chance.random() < 0.55 else chance.uniform(25, 60)
    noise = _transform(_noise(size, voice, chance), size) * _colour(len(spectrum), chance)
    if chance.random() < 0.3:
        noise *= _transform(_room(chance), size)
    spectrum += noise * np.float32(10 ** (-ratio / 20) * size / 2**0.5 / np.linalg.norm(noise))
    hertz = np.linspace(0, RATE / 2, len(spectrum), dtype=np.float32)
    is_telephone = chance.random() < 0.17
    if is_telephone:
        spectrum *= _band(hertz, chance.uniform(50, 400), chance.uniform(3200, 3900))
    elif chance.random() < 0.2:
        spectrum *= _band(hertz, chance.uniform(20, 250), chance.uniform(3800, 7800))
    if is_telephone and chance.random() < 0.5:
        narrow = _coded(_inverse(spectrum, size // 2) / 40, chance)
        return _inverse(_transform(narrow, size // 2), size)[: len(samples)]
    result = _inverse(spectrum, size)[: len(samples)] / 20
    return result.clip(-0.1, 0.1) if chance.random() < 0.03 else result


def _rounded_up(count: int) -> int:
    return -(-count // _GRAIN) * _GRAIN


def _transform(samples: np.ndarray, size: int) -> np.ndarray:
    return np.fft.rfft(samples.astype(np.float32), size)


def _inverse(spectrum: np.ndarray, size: int) -> np.ndarray:
    return np.fft.irfft(spectrum, size).astype(np.float32)


def _white(size: int, chance: Generator) -> np.ndarray:
    return chance.random(size, np.float32) - 0.5


def _curve(size: int, values: np.ndarray) -> np.ndarray:
    """Straight lines through evenly spaced values."""
    knots = torch.from_numpy(values).float()[None, None]
    return torch.nn.functional.interpolate(knots, size, None, "linear", True)[0, 0].numpy()


def _room(chance: Generator) -> np.ndarray:
    """An impulse response of unit energy: the direct sound, and a tail that thickens and dulls."""
    decay = chance.uniform(0.15, 1.0)  # seconds to fall by 60 dB
    times = np.arange(int(decay * RATE * 0.7), dtype=np.float32) / RATE
    white = _white(len(times), chance)
    dull = np.convolve(white, np.ones(chance.integers(2, 8), np.float32), "same") / 2
    tail = dull * np.exp(-6.9 * times / decay) + white * np.exp(-6.9 * times / (0.6 * decay))
    tail *= chance.random(len(times)) < 0.02 + (times / chance.uniform(0.01, 0.08)) ** 2
    tail *= 10 ** (chance.uniform(-12, 10) / 20) / np.linalg.norm(tail)
    tail[0] = 1
    return tail / np.linalg.norm(tail)


def _band(hertz: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.minimum(hertz / low, 1) ** 3 * ((high + 150 - hertz) / 300).clip(0, 1)


def _colour(bins: int, chance: Generator) -> np.ndarray:
    """A gain for each frequency: a slope from white to brown, with bumps, and maybe an end."""
    octaves = np.log2(np.linspace(60, RATE / 2, 200) / 60)
    bumps = np.interp(octaves, np.linspace(0, octaves[-1], 12), chance.normal(0, 4, 12))
    decibels = bumps - chance.uniform(-1, 6) * octaves
    if chance.random() < 0.3:
        decibels[chance.integers(30, 180) :] -= chance.uniform(20, 80)
    return _curve(bins, 10 ** (decibels / 20))


def _noise(size: int, voice: Callable[[int], np.ndarray], chance: Generator) -> np.ndarray:
    steady = _white(size, chance)
    kind = chance.integers(12)
    if kind < 1:
        return steady
    if kind < 3:  # gusts, traffic, machines
        knots = 2 + int(size / RATE * 10 ** chance.uniform(-0.3, 1.3))
        return steady * _curve(size, np.exp(chance.normal(0, chance.uniform(0.2, 1), knots)))
    if kind < 6:
        events = _texture(size, chance)
    elif kind < 8:
        events = _knocks(size, chance)
    elif kind < 9:
        events = _notes(size, chance)
    else:  # so many voices that no one can be followed
        voices = range(chance.integers(3, 10))
        events = np.sum([voice(size)[:: chance.choice([1, -1])] for _ in voices], 0)
    return events / (events.std() + 1e-6) + steady * np.float32(10 ** chance.uniform(-1.7, 0.5))


def _texture(size: int, chance: Generator) -> np.ndarray:
    """Water, fire and crowds: noise whose spectrum keeps changing, in patches of some size."""
    frames, bins = size // _PIECE + 1, _PIECE + 1
    knots = 2 + int(size / RATE * 10 ** chance.uniform(0.3, 1.5)), chance.integers(4, 60)
    field = torch.from_numpy(chance.normal(0, chance.uniform(0.4, 1.5), knots)).float()
    gains = torch.nn.functional.interpolate(field[None, None], (frames, bins), mode="bilinear")
    white = _white(2 * frames * bins, chance).view(np.complex64).reshape(frames, bins)
    pieces = np.fft.irfft(white * gains[0, 0].exp().numpy()) * np.hanning(2 * _PIECE) ** 0.5
    return (pieces[:-1, _PIECE:] + pieces[1:, :_PIECE]).ravel().astype(np.float32)


def _knocks(size: int, chance: Generator) -> np.ndarray:
    """Clicks, steps, clatter, drops and chirps."""
    sound = np.zeros(size, np.float32)
    for first in chance.integers(size, size=1 + int(size / RATE * 10 ** chance.uniform(0, 1.5))):
        part = sound[first : first + int(10 ** chance.uniform(1.5, 3.6))]
        steps = np.arange(len(part), dtype=np.float32)
        glide = 1 + steps * np.float32(chance.choice([0, chance.normal(0, 0.3)]) / len(part))
        ring = np.sin(steps * glide * np.float32(10 ** chance.uniform(-1.5, 0.3)))
        part += (
            _white(len(part), chance) * chance.random() ** 2 + ring * chance.random()
        ) * np.exp(chance.normal() - 5 * steps / len(part))
    return sound


def _notes(size: int, chance: Generator) -> np.ndarray:
    """Music, hum and beeps: harmonic tones, held or dying away."""
    sound = np.zeros(size, np.float32)
    length = int(RATE * 10 ** chance.uniform(-0.9, 0.7))
    for first in chance.integers(-length // 2, size, 1 + 2 * size // length):
        part = sound[max(first, 0) : first + length]
        period = int(RATE / 10 ** chance.uniform(1.7, 3.2))
        orders = np.arange(1, min(period // 2, 12))
        weights = chance.random(len(orders)) / orders ** chance.uniform(0.5, 2)
        wave = weights @ np.sin(2 * np.pi * orders[:, None] * np.arange(period) / period)
        fading = np.exp(np.linspace(0, -chance.uniform(0, 5), len(part), dtype=np.float32))
        part += np.resize(wave, len(part)) * fading
    return sound


def _coded(samples: np.ndarray, chance: Generator) -> np.ndarray:
    """Samples at half the rate, after a telephone's codec."""
    file = io.BytesIO()
    codec = _CODECS[chance.integers(len(_CODECS))]
    soundfile.write(file, samples.clip(-1, 1), RATE // 2, codec, format="WAV")
    file.seek(0)
    return soundfile.read(file, len(samples), dtype="float32")[0]
