"""New corpora made from one: strings of its single words, and copies of it in noise.

They follow AURORA 2 (Pearce and Hirsch 2000, as Zhang 2014 describes it in 8.1), folders included.
Each is written once, under a name that hashes all that it is made from.
"""

import dataclasses
import functools
import io
import itertools
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from tqdm import tqdm

from ssvm_torch.corpora.cache import digest
from ssvm_torch.corpora.contents import stamps
from ssvm_torch.corpora.corpus import SPLITS, Corpus, Utterance
from ssvm_torch.corpora.integrity import is_intact, record_checksum
from ssvm_torch.errors import InputError, valid_text
from ssvm_torch.features import Waveform
from ssvm_torch.files import remove_leftovers, staged, write_text
from ssvm_torch.formats.audio import find_audio, read_audio
from ssvm_torch.formats.source import Source

log = logging.getLogger(__name__)

_VERSION = 1
_LONGEST = 7  # words in a string
_EDGE = 0.25  # seconds of silence at either end of a string
_PAUSE = 0.15  # the most seconds between two words
_LEVEL = 0.05  # the amplitude of a word
_HISS = 1e-4  # the amplitude of the noise under a clean string
_STRETCHES = {"train": (0, 0.5), "dev": (0.5, 0.7), "test": (0.7, 1)}  # of each noise

_Channel = Callable[[np.ndarray, int], np.ndarray]  # filters samples of a rate
_Plan = tuple[Utterance, Callable[[np.random.Generator], np.ndarray]]


def join_strings(corpus: Corpus, times: int, seed: int, cache: Path) -> Corpus:
    """Uses each recording `times` times, in strings of one to seven words of one speaker."""
    if any(len((u.text or "").split()) != 1 for u in corpus.utterances):
        log.info("Not every recording is a single word, so they are not joined into strings")
        return corpus
    plans: list[_Plan] = []
    random = np.random.default_rng(seed)
    for (split, speaker), group in itertools.groupby(sorted(corpus.utterances, key=_voice), _voice):
        own = list(group)
        words = [own[i] for _ in range(times) for i in random.permutation(len(own))]
        rate = round(own[0].rate)
        sizes = random.integers(1, _LONGEST + 1, len(words)).cumsum()
        for number, (first, end) in enumerate(itertools.pairwise([0, *sizes])):
            if not (said := words[first:end]):
                break
            pauses = random.uniform(0, _PAUSE, len(said) - 1)
            pieces = np.array([[_EDGE, *pauses], [u.duration for u in said]]).T.flatten()
            marks = np.round(np.array([*pieces, _EDGE]).cumsum() * rate).astype(int)
            utterance = Utterance(
                name=f"{split}/{speaker or 'all'}/{number:05}",
                source=said[0].source,
                duration=marks[-1] / rate,
                rate=rate,
                split=split,
                speaker=speaker or None,
                text=" ".join(u.text or "" for u in said),
            )
            plans.append((utterance, functools.partial(_joined, said, marks, rate)))
    return _written(corpus, plans, ["strings", times], seed, cache)


def add_noise(
    corpus: Corpus, folder: Path, snrs: Sequence[float], copies: int, seed: int, cache: Path
) -> Corpus:
    """Gives each utterance `copies` copies in each noisy set. They take the conditions in turn.

        train/clean, train/multi   as it is; and in every other noise, by the order of their names
        dev                        in those noises
        testa/clean, testa         as it is; and in those noises
        testb                      in the other noises
        testc                      in one noise of each kind, and through another channel

    Train, dev and test each have their own stretch of every noise.
    """
    paths = find_audio(folder) if folder.is_dir() else []
    if len(paths) < 2:
        raise InputError(f"data.noise: {folder} must be a folder of at least two recordings")
    seen = paths[::2]
    unseen = paths[1::2]
    sets = {
        "train": {"train/multi": seen},
        "dev": {"dev": seen},
        "test": {"testa": seen, "testb": unseen, "testc": [seen[0], unseen[0]]},
    }
    stretch = functools.cache(_stretch)
    plans: list[_Plan] = []
    for split in SPLITS:
        for i, u in enumerate(corpus[split]):
            name = u.name.removeprefix(f"{split}/")
            if clean := {"train": "train/clean", "test": "testa/clean"}.get(split):
                renamed = dataclasses.replace(u, name=f"{clean}/{name}")
                plans.append((renamed, functools.partial(_clean, u)))
            for (title, kinds), copy in itertools.product(sets[split].items(), range(copies)):
                turn, level = divmod(i * copies + copy, len(snrs))
                kind = turn % len(kinds)
                snr = snrs[level]
                noise = stretch(kinds[kind], round(u.rate), split)
                again = f"_{copy}" if copies > len(snrs) else ""
                renamed = dataclasses.replace(
                    u, name=f"{title}/N{kind + 1}_SNR{snr:g}/{name}{again}"
                )
                channel = _telephone if title == "testc" else _unchanged
                plans.append((renamed, functools.partial(_noisy, u, noise, snr, channel)))
    return _written(corpus, plans, ["noise", stamps(paths), list(snrs), copies], seed, cache)


def speech_power(samples: np.ndarray, rate: int) -> float:
    """The mean power of the 10 ms frames that lie within 20 dB of the loudest."""
    size = max(rate // 100, 1)
    powers = np.square(np.pad(samples, (0, size - len(samples) % size))).reshape(-1, size).mean(1)
    return float(powers[powers >= powers.max() / 100].mean())


def _voice(utterance: Utterance) -> tuple[str, str]:
    return utterance.split, utterance.speaker or ""


def _samples(source: Source, rate: int) -> np.ndarray:
    samples, own = read_audio(source.path, source.span, source.channel)
    if own == rate or not len(samples):
        return samples
    return Waveform(rate).resample(torch.from_numpy(samples), own).numpy()


def _joined(
    said: Sequence[Utterance], marks: np.ndarray, rate: int, random: np.random.Generator
) -> np.ndarray:
    samples = _HISS * random.standard_normal(marks[-1])
    for u, first in zip(said, marks[::2], strict=False):
        word = _samples(u.source, rate)
        word = word - word.sum() / max(len(word), 1)
        samples[first : first + len(word)] += _LEVEL * word / (speech_power(word, rate) ** 0.5 or 1)
    return samples


def _stretch(path: Path, rate: int, split: str) -> np.ndarray:
    samples = _samples(Source(path), rate)
    first, end = (round(share * len(samples)) for share in _STRETCHES[split])
    if not samples[first:end].any():
        raise InputError(f"{path}: is silent or empty where the {split} set would take its noise")
    return samples[first:end]


def _clean(u: Utterance, _random: np.random.Generator) -> np.ndarray:
    return _samples(u.source, round(u.rate))


def _noisy(
    u: Utterance, noise: np.ndarray, snr: float, channel: _Channel, random: np.random.Generator
) -> np.ndarray:
    rate = round(u.rate)
    samples = _samples(u.source, rate)
    if not len(samples):
        return samples
    added = noise.take(random.integers(len(noise)) + np.arange(len(samples)), mode="wrap")
    samples = channel(samples, rate)
    added = channel(added, rate)
    ratio = speech_power(samples, rate) / (np.square(added).mean() or 1)
    return samples + added * (ratio * 10 ** (-snr / 10)) ** 0.5


def _unchanged(samples: np.ndarray, _rate: int) -> np.ndarray:
    return samples


def _telephone(samples: np.ndarray, rate: int) -> np.ndarray:
    """Like a telephone's mouthpiece: little below 300 Hz, and then a rise of 3 dB an octave."""
    hertz = np.fft.rfftfreq(2 * len(samples), 1 / rate)
    gain = np.sqrt(hertz / 1000 * hertz**4 / (hertz**4 + 300**4))
    return np.fft.irfft(np.fft.rfft(samples, 2 * len(samples)) * gain)[: len(samples)]


def _written(corpus: Corpus, plans: list[_Plan], recipe: Any, seed: int, cache: Path) -> Corpus:
    if any(u.width for u in corpus.utterances):
        raise InputError(f"{corpus.root}: holds stored features, which cannot be mixed as audio")
    sources = [(u.name, u.split, u.text, u.intervals, *u.source.part) for u in corpus.utterances]
    key = digest([_VERSION, recipe, seed, sources, stamps(u.audio for u in corpus.utterances)])
    root = cache / f"{key}.corpus"
    members = [root / f"{u.name}{x}" for u, _ in plans for x in (".wav", *dict(_annotations(u)))]
    if not is_intact(root, members):
        if root.is_dir():  # it is mended in place, since another run may be reading it
            _write_all(root, plans, seed)
        else:
            _write_new(root, plans, seed)
        record_checksum(root, members)
    log.info("The mixed corpus is %s", valid_text(str(root)))
    moved = (dataclasses.replace(u, source=Source(root / f"{u.name}.wav")) for u, _ in plans)
    return dataclasses.replace(corpus, root=root, utterances=tuple(moved))


def _write_new(root: Path, plans: list[_Plan], seed: int) -> None:
    remove_leftovers(root.parent, hours=1)
    try:
        with staged(root) as temporary:
            _write_all(temporary, plans, seed)
    except OSError:
        if not root.is_dir():  # otherwise another run has written the same
            raise


def _write_all(root: Path, plans: list[_Plan], seed: int) -> None:
    shown = tqdm(plans, "Mixing", leave=False, disable=None, file=sys.stderr)
    for i, (u, render) in enumerate(shown):
        samples = render(np.random.default_rng([seed, i]))
        wav = io.BytesIO()  # libsndfile would not pass on the error of a full disk
        soundfile.write(wav, samples / np.abs(samples).max(initial=1), round(u.rate), format="WAV")
        with staged(root / f"{u.name}.wav") as temporary:
            temporary.write_bytes(wav.getvalue())
        for suffix, lines in _annotations(u):
            write_text(root / f"{u.name}{suffix}", "".join(f"{x}\n" for x in lines))


def _annotations(u: Utterance) -> Iterator[tuple[str, Sequence[str]]]:
    if u.text is not None:
        yield ".txt", [u.text]
    if u.intervals:
        yield (
            ".lab",
            [f"{round(x.start * 1e7)} {round(x.end * 1e7)} {x.label}" for x in u.intervals],
        )
    elif u.labels:
        yield ".lab", u.labels
