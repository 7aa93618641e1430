"""Chunks of the training utterances with their references, for lattice-free training."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset, Sampler

from ssvm_torch.features.strides import strided
from ssvm_torch.language.lattice_free import TimedStates
from ssvm_torch.language.phone_ngram import PhoneNgram
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.training.data.batches import Frames, stack_transforms
from ssvm_torch.training.data.examples import Examples, own_share
from ssvm_torch.training.data.loading import Loader
from ssvm_torch.training.data.targets import AlignedPhones, Target
from ssvm_torch.training.settings import Rivals

log = logging.getLogger(__name__)

_JITTER = 0.25  # of a chunk's length: the range within which a cut moves from epoch to epoch
_MULTIPLE = 4  # of frames of scores in a batch, since convolutions are planned anew for each shape


class Chunk(NamedTuple):
    """Frames of features. Before frame 0, an utterance's first frame is repeated."""

    utterance: int
    first: int
    end: int


@dataclass(kw_only=True)
class ChunkBatch(Frames):
    states: TimedStates
    fits: list[bool]  # whether each chunk's states have a path
    fitting_lengths: Tensor  # `device_lengths`, but 0 where they have none


class Chunks(Dataset[ChunkBatch]):
    """The training set under the phone n-gram of its alignments, indexed by lists of chunks."""

    def __init__(self, train: Examples, model: WordRecognizer, rivals: Rivals) -> None:
        self.train, self.stride, self.garbage = train, model.stride, model.tying.size
        shift = model.front_end.frame_shift
        self.size = max(round(rivals.chunk / shift), self.stride)
        self.tolerance = round(rivals.tolerance / shift)
        self.batch_size = rivals.batch_size
        self.ngram = PhoneNgram(
            [_aligned(train.targets[i])[:2] for i in train.used],
            rivals.order,
            rivals.histories,
            model.tying.looks_right,
        )
        self.routes = dict(zip(train.used, self.ngram.routes, strict=True))
        self.lengths = torch.tensor(train.features.lengths)[train.used]
        self.counts = (self.lengths / self.size).round().long().clamp_min(1)
        log.info(
            "The rivals are a phone %d-gram of %d HMM states and %d arcs, on %d chunks",
            rivals.order,
            self.ngram.graph.labels.numel(),
            len(self.ngram.graph.arcs),
            len(self),
        )

    def __len__(self) -> int:
        return int(self.counts.sum())

    @property
    def has_garbage(self) -> bool:
        return len(self.ngram.groups) > self.garbage

    def loader(self, seed: int, workers: int) -> DataLoader:
        return Loader(self, ChunkSampler(self, seed), workers)

    def cut(self, random: torch.Generator) -> Tensor:
        """[N, 3], the `Chunk`s of one epoch, which hold every frame once."""
        owner = torch.repeat_interleave(self.counts)
        place = torch.arange(len(owner)) - (self.counts.cumsum(0) - self.counts)[owner]
        count, length = self.counts[owner], self.lengths[owner]
        jitter = _JITTER * (torch.rand(len(owner), generator=random, dtype=torch.float64) - 0.5)
        early = torch.randint(self.stride, owner.shape, generator=random)
        first = ((place + jitter) * length / count).round().long().where(place > 0, -early)
        end = first.roll(-1).where(place + 1 < count, length)
        return torch.stack([torch.tensor(self.train.used)[owner], first, end], 1)

    def __getitem__(self, whole: list[Chunk]) -> ChunkBatch:
        part, weight = own_share(whole)
        lengths = torch.tensor([x.end - x.first for x in part])
        width = strided(int(lengths.max()), self.stride * _MULTIPLE) * _MULTIPLE
        features = torch.zeros(len(part), width * self.stride, self.train.features.width)
        for row, (i, first, end) in zip(features, part, strict=True):
            early = max(-first, 0)
            row[early : end - first] = self.train.features.read(i, first + early, end)
            row[:early] = row[early]
        targets = [self.train.targets[x.utterance] for x in part]
        states, labels = zip(*map(self._reference, part, targets), strict=True)
        padded = pad_sequence(list(labels), batch_first=True, padding_value=-1)
        fits = [x.fits(len(y)) for x, y in zip(states, labels, strict=True)]
        return ChunkBatch(
            indices=[x.utterance for x in part],
            utterances=[self.train.utterances[x.utterance] for x in part],
            targets=targets,
            features=features,
            lengths=lengths,
            device_lengths=lengths,
            transforms=stack_transforms(targets),
            labels=torch.nn.functional.pad(padded, (0, width - padded.shape[1]), value=-1),
            weight=weight,
            states=TimedStates.stack(states),
            fits=fits,
            fitting_lengths=lengths * torch.tensor(fits),
        )

    def _reference(self, chunk: Chunk, target: Target) -> tuple[TimedStates, Tensor]:
        """Its states, and the label of each frame if a phone's states share its time evenly."""
        _, labels, ends = _aligned(target)
        begins = torch.nn.functional.pad(ends[:-1], (1, 0))
        middles = torch.arange(chunk.first, chunk.end, self.stride) + self.stride // 2
        middles = middles.clamp(0, min(chunk.end, int(ends[-1])) - 1)
        first = torch.searchsorted(middles, begins - self.tolerance)
        end = torch.searchsorted(middles, ends + self.tolerance)
        near = (end > 0) & (first < len(middles))
        arcs = self.routes[chunk.utterance][near]
        phone = torch.searchsorted(ends, middles, right=True)
        state = (middles - begins[phone]) * labels.shape[1] // (ends - begins)[phone]
        frames = labels[phone, state]
        states = TimedStates.along(self.ngram, arcs, first[near], end[near])
        return states, frames.where(frames != self.garbage, -1)


def _aligned(target: Target) -> AlignedPhones:
    assert target.phones is not None, "a word model's targets hold their phones"
    return target.phones


class ChunkSampler(Sampler[list[Chunk]]):
    """Cuts the utterances anew for each epoch, and groups the chunks by length in random order."""

    def __init__(self, chunks: Chunks, seed: int) -> None:
        self.chunks, self.seed, self.epoch = chunks, seed, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return -(-len(self.chunks) // self.chunks.batch_size)

    def __iter__(self) -> Iterator[list[Chunk]]:
        random = torch.Generator().manual_seed(self.seed * 1_000_003 + self.epoch)
        cuts = self.chunks.cut(random)
        cuts = cuts[torch.randperm(len(cuts), generator=random)]
        widths = strided(cuts[:, 2] - cuts[:, 1], self.chunks.stride * _MULTIPLE)
        batches = cuts[widths.argsort(stable=True)].split(self.chunks.batch_size)
        for i in torch.randperm(len(batches), generator=random).tolist():
            yield [Chunk(*x) for x in batches[i].tolist()]
