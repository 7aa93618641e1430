"""Trains an `AligningNetwork` on aligned speech, which is degraded afresh at every step.

The loss is each frame's cross-entropy, which teaches the sounds. In the last part of training a
softmax-margin loss is added, which places the boundaries: its rivals are the other alignments of
the same phones, and each costs the frames that it gives to another phone.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.aligning.degrading import RATE, at_speed, degraded
from ssvm_torch.aligning.network import BANDS, STATES, AligningNetwork, SpeechLevelledMel
from ssvm_torch.criteria.losses import softmax_margin_loss
from ssvm_torch.devices import has_bfloat16
from ssvm_torch.formats.intervals import Tier
from ssvm_torch.language.lexicon import SILENCE
from ssvm_torch.spaces import Chain, Transcript

ROW_SECONDS = 4  # of each sequence in a batch

_HOP = RATE // 100
_ROW = ROW_SECONDS * RATE // _HOP
_UNKNOWN = -1
_MARGIN_SHARE = 0.3  # of the steps


class Example(NamedTuple):
    """A recording, as int16 at 16 kHz. Label i holds for the samples from `firsts[i]`."""

    samples: np.ndarray
    firsts: np.ndarray
    labels: np.ndarray
    level: float  # the root mean square of its speech

    @classmethod
    def of(cls, samples: np.ndarray, phones: Tier, network: AligningNetwork) -> "Example":
        """A phone's states share it evenly. Garbage is not trained on."""
        firsts: list[float] = []
        labels: list[int] = []
        for start, end, phone, _ in phones:
            other = 0 if phone == SILENCE else _UNKNOWN
            states = network.labels_of(phone) if phone in network.sounds else [other]
            firsts += [start + (end - start) * k / len(states) for k in range(len(states))]
            labels += states
        edges = np.rint(np.array(firsts) * RATE).astype(int).clip(0, len(samples))
        speech = np.repeat(np.array(labels) != 0, np.diff(edges, append=len(samples)))
        level = float(samples[speech].std()) if speech.any() else 0.0
        return cls(samples, edges, np.array(labels), max(level, 1.0))

    def labels_at(self, places: np.ndarray) -> np.ndarray:
        """Silence outside the recording."""
        inside = (places >= 0) & (places < len(self.samples))
        return self.labels[self.firsts.searchsorted(places, "right") - 1] * inside


class Batches(torch.utils.data.Dataset):
    """Item i is step i's features [B, T, BANDS] and labels [B, T], whoever computes it."""

    def __init__(self, examples: Sequence[Example], steps: int, size: int, seed: int) -> None:
        self.examples = examples
        self.steps = steps
        self.size = size
        self.seed = seed
        self.ends = np.cumsum([len(x.samples) for x in examples])
        self.front_end = SpeechLevelledMel()

    def __len__(self) -> int:
        return self.steps

    def __getitem__(self, step: int) -> tuple[Tensor, Tensor]:
        chance = np.random.default_rng([self.seed, step])
        wanted = self.size * _ROW
        scenes = [self._scene(chance)]
        while sum(len(x) for x, _ in scenes) < wanted:
            scenes.append(self._scene(chance))
        features, labels = (torch.cat(x)[:wanted] for x in zip(*scenes, strict=True))
        return features.view(self.size, _ROW, BANDS), labels.view(self.size, _ROW)

    def _pick(self, count: int, chance: Generator) -> tuple[Example, int]:
        """An example, and the first of `count` samples in it. A short one holds fewer."""
        example = self.examples[self.ends.searchsorted(chance.integers(self.ends[-1]), "right")]
        spare = len(example.samples) - count
        first = chance.integers(-count // 4, max(spare, 0) + count // 4)
        return example, int(np.clip(first, 0, max(spare, 0)))

    def _voice(self, count: int, chance: Generator) -> np.ndarray:
        example, first = self._pick(count, chance)
        voice = np.resize(example.samples[first : first + count], count) / np.float32(example.level)
        return np.roll(voice, chance.integers(count))

    def _scene(self, chance: Generator) -> tuple[Tensor, Tensor]:
        """A few seconds of one speaker, in one place."""
        count = int(chance.uniform(2, 8) * RATE)
        example, first = self._pick(count, chance)
        speed = int(chance.choice([15, 16, 17, 18, 18, 19, 20, 20, 20, 21, 22, 22, 23]))
        samples = at_speed(example.samples[first : first + count], speed)
        samples = np.pad(samples, (0, -len(samples) % _HOP))
        centres = np.arange(_HOP // 2, len(samples), _HOP)
        labels = example.labels_at(first + centres * 20 // speed)
        if chance.random() < 0.35:
            place = chance.choice([0, len(labels), *np.flatnonzero(labels == 0)])
            pause = int(chance.integers(30, 300))
            labels = np.insert(labels, place, np.zeros(pause, int))
            samples = np.insert(samples, place * _HOP, np.zeros(pause * _HOP, np.float32))
        elif chance.random() < 0.04:  # nobody speaks
            labels, samples = labels[:300] * 0, samples[: 300 * _HOP] * 0
        samples = degraded(samples, example.level, lambda n: self._voice(n, chance), chance)
        features = self.front_end(torch.from_numpy(samples))
        return _varied(features, torch.from_numpy(labels), chance)


def _varied(features: Tensor, labels: Tensor, chance: Generator) -> tuple[Tensor, Tensor]:
    """At another tempo, off its level and its mean spectrum, and with bands masked."""
    if chance.random() < 0.4:
        places = torch.arange(0, len(labels) - 1 + 1e-3, chance.uniform(0.8, 1.35))
        before, after = places.floor().long(), places.ceil().long().clamp_max(len(labels) - 1)
        features = features[before].lerp(features[after], (places - before)[:, None])
        labels = labels[places.round().long()]
    colour = np.interp(np.arange(BANDS), np.linspace(0, BANDS, 7), chance.normal(0, 0.5, 7))
    features = features * chance.uniform(0.85, 1.15) + torch.from_numpy(colour).float()
    features += chance.normal(0, 0.9)
    for _ in range(chance.integers(3)):
        low = chance.integers(BANDS)
        band = features[:, low : low + chance.integers(1, 7)]
        band[:] = band.mean()
    return features, labels


def boundary_loss(scores: Tensor, labels: Tensor) -> Tensor:
    """The softmax-margin loss for each frame, over the alignments of the labels' own sequence."""
    labels = labels.where(labels != _UNKNOWN, scores.detach().argmax(2))
    sequences = [x.unique_consecutive() for x in labels]
    lengths = torch.tensor([len(x) for x in sequences], device=labels.device)
    size = scores.shape[2]
    alignments = Chain(scores, scores.new_zeros(size, size)).restrict(
        Transcript(pad_sequence(sequences, batch_first=True), lengths)
    )
    sounds = (torch.arange(size, device=labels.device) + STATES - 1) // STATES
    cost = (sounds[:, None] != sounds).float()
    return softmax_margin_loss(alignments, labels, cost=cost, reduction="token_mean")


def training_steps(
    network: AligningNetwork, batches: Batches, lr: float, workers: int = 0
) -> Iterator[float]:
    """Trains the network on its device, and yields each step's cross-entropy."""
    device = network.log_priors.device
    steps = len(batches)
    network.requires_grad_(True)
    network.log_priors.copy_(_log_priors(batches.examples, network.size))
    optimizer = torch.optim.AdamW(network.parameters(), lr, (0.9, 0.98), 1e-8, 0.05, fused=True)
    loader = torch.utils.data.DataLoader(batches, None, num_workers=workers)
    for step, batch in enumerate(loader):
        features, labels = (x.to(device) for x in batch)
        with torch.autocast(device.type, torch.bfloat16, has_bfloat16(device)):
            logits = network.logits(features)
        scores = logits.float().log_softmax(2)
        loss = entropy = torch.nn.functional.nll_loss(
            scores.flatten(0, 1), labels.flatten(), ignore_index=_UNKNOWN
        )
        if step >= (1 - _MARGIN_SHARE) * steps:
            loss = entropy + boundary_loss(scores, labels)
        rising = (step + 1) / math.ceil(steps / 30)
        optimizer.param_groups[0]["lr"] = lr * min(rising, 1, (1 - step / steps) / 0.7)
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 2.0)
        optimizer.step()
        yield entropy.item()
    network.requires_grad_(False).half().float()  # as it will be stored


def _log_priors(examples: Sequence[Example], size: int) -> Tensor:
    """A rare sound counts as a tenth of an even share, so that it does not turn up everywhere."""
    counts = np.zeros(size + 1)
    for x in examples:
        np.add.at(counts, x.labels, np.diff(x.firsts, append=len(x.samples)))
    shares = counts[:size] / counts.sum()
    return torch.from_numpy(np.log(shares.clip(0.1 / size)))
