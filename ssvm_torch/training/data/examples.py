"""Cached features and their targets, in batches of similar length."""

import copy
import dataclasses
import logging
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset, Sampler

from ssvm_torch import ranks
from ssvm_torch.corpora import SPLITS, Corpus, Utterance
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.errors import InputError
from ssvm_torch.features import FrontEnd
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.second_pass import Case, Evidence
from ssvm_torch.schema import plain
from ssvm_torch.training import progress
from ssvm_torch.training.data.batches import Batch, Session
from ssvm_torch.training.data.loading import Loader
from ssvm_torch.training.data.targets import Targets

log = logging.getLogger(__name__)

Item = TypeVar("Item")


def sizes_within(seconds: float, durations: Iterable[float]) -> list[int]:
    """Of the batches that take utterances from the shortest up, padded to at most so many seconds.

    A longer one has a batch to itself.
    """
    sizes: list[int] = []
    for duration in sorted(durations):
        if sizes and (sizes[-1] + 1) * duration <= seconds:
            sizes[-1] += 1
        else:
            sizes.append(1)
    return sizes


class Examples(Dataset[Batch]):
    """One split. It is indexed by lists of utterances, and iterates over all of them in batches."""

    def __init__(
        self,
        utterances: list[Utterance],
        features: CachedFeatures,
        batch_size: int,
        batch_seconds: float | None = None,  # in place of the size
    ) -> None:
        self.utterances, self.features = utterances, features
        self.batch_size, self.batch_seconds = batch_size, batch_seconds
        self.targets = Targets()
        self.evidence: Mapping[int, Evidence] = {}
        self.used = list(range(len(utterances)))

    def leave_out(self, index: int, reason: str) -> None:
        self.used.remove(index)
        self.targets.pop(index, None)
        if self.utterances[index].speed == 1:
            log.warning("Left out %s: %s", self.utterances[index].source, reason)
        if not self.unperturbed().used:
            raise InputError(f"no training utterance is left, as for the last of them {reason}")

    def leave_out_as_short(self, index: int, units: str, stride: int) -> None:
        reason = f"it is too short for its {units}"
        if stride > 1:
            reason += f" at the model's stride of {stride}"
            reason += " (a lower model.states_per_label needs fewer frames)"
        self.leave_out(index, reason)

    def unperturbed(self) -> "Examples":
        """The utterances at their own speed."""
        return self.view([i for i in self.used if self.utterances[i].speed == 1])

    @property
    def minutes(self) -> float:
        return sum(self.utterances[i].duration for i in self.used) / 60

    def named(self, names: Container[str]) -> "Examples":
        return self.view([i for i in self.used if self.utterances[i].name in names])

    def view(self, used: list[int]) -> "Examples":
        """The targets are shared."""
        view = copy.copy(self)
        view.used = used
        return view

    def conditions(self, model: Recognizer) -> dict[Session, Tensor]:
        """Each speaker's transform, if the model has them. The processes share the work.

        A second pass needs none, since its evidence comes from the adapted model.
        """
        adaptation = model.adaptation
        if model.second_pass is not None or adaptation is None or not adaptation.by_speaker:
            return {}
        own = progress.bar(ranks.own(self.sessions()), "Speakers")
        return ranks.merged({self.utterances[x[0]].session: self.transform(model, x) for x in own})

    def transform(self, model: Recognizer, session: list[int]) -> Tensor:
        speaker = model.speaker_from_features(self.features[i] for i in session)
        assert speaker.transform is not None
        return speaker.transform

    def sessions(self) -> list[list[int]]:
        sessions: dict[Session, list[int]] = {}
        for i in self.used:
            sessions.setdefault(self.utterances[i].session, []).append(i)
        return list(sessions.values())

    def __getitem__(self, whole: list[int]) -> Batch:
        part, weight = own_share(whole)
        return dataclasses.replace(self.load(part), weight=weight)

    def __iter__(self) -> Iterator[Batch]:
        """This process's share of the batches."""
        return map(self.load, self._own_batches())

    def own_utterances(self) -> list[Utterance]:
        """Those of this process's batches, in their order."""
        return [self.utterances[i] for batch in self._own_batches() for i in batch]

    def _own_batches(self) -> list[list[int]]:
        return ranks.own(list(Buckets(self)))

    @property
    def batch_count(self) -> int:
        """How many batches this process iterates over."""
        return len(self._own_batches())

    def padded(self, indices: list[int], multiple: int = 16) -> tuple[Tensor, Tensor]:
        """Features [B, T, F] and their lengths.

        Convolutions are planned anew for each shape, so a greater width is a `multiple`.
        """
        features = pad_sequence([self.features[i] for i in indices], batch_first=True)
        if (width := features.shape[1]) > multiple:
            features = torch.nn.functional.pad(features, (0, 0, 0, -width % multiple))
        return features, torch.tensor([self.features.lengths[i] for i in indices])

    def load(self, indices: list[int], multiple: int = 16) -> Batch:
        features, lengths = self.padded(indices, multiple)
        targets = [self.targets[i] for i in indices] if self.targets else []
        batch = Batch.of(indices, [self.utterances[i] for i in indices], targets, features, lengths)
        for i, x, length in zip(indices if self.evidence else (), features, lengths, strict=False):
            batch.cases.append(Case(x[:length], self.evidence[i]))
        return batch


class Buckets(Sampler[list[int]]):
    """Groups utterances by length. A seed varies the groups and their order with the epoch."""

    def __init__(self, examples: Examples, seed: int | None = None) -> None:
        self.examples, self.seed, self.epoch = examples, seed, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return len(self._sizes())

    def _sizes(self) -> list[int]:
        examples = self.examples
        if examples.batch_seconds is not None:
            durations = (examples.utterances[i].duration for i in examples.used)
            return sizes_within(examples.batch_seconds, durations)
        count, size = len(examples.used), examples.batch_size
        return [min(size, count - first) for first in range(0, count, size)]

    def __iter__(self) -> Iterator[list[int]]:
        used = torch.tensor(self.examples.used, dtype=torch.int64)
        keys = torch.tensor(self.examples.features.lengths)[used]
        order = torch.arange(len(self))
        if self.seed is not None:
            random = torch.Generator().manual_seed(self.seed * 1_000_003 + self.epoch)
            keys = keys * (1 + 0.1 * torch.rand(len(keys), generator=random))
            order = torch.randperm(len(self), generator=random)
        batches = used[keys.argsort(stable=True)].split(self._sizes())
        yield from (batches[i].tolist() for i in order.tolist())


class SpeechData(pl.LightningDataModule):
    """The three splits of a corpus, under a front end with the settings `features`.

    Every process of the run must make it.
    """

    def __init__(
        self,
        corpus: Corpus,
        front_end: FrontEnd,
        features: Mapping[str, Any],
        cache: Path,
        batch_size: int,
        seed: int,
        batch_seconds: float | None = None,
        make_features: Callable[..., CachedFeatures] = CachedFeatures,
        workers: int = 0,
    ) -> None:
        super().__init__()
        self.corpus, self.front_end, self.seed, self.workers = corpus, front_end, seed, workers
        self.train, self.dev, self.test = (
            Examples(
                corpus[x],
                make_features(corpus[x], front_end, plain(features), cache, together=True),
                batch_size,
                batch_seconds,
            )
            for x in SPLITS
        )
        self.train.used = [i for i, length in enumerate(self.train.features.lengths) if length]

    def training_on(self, names: Container[str]) -> "SpeechData":
        """With only these utterances for training. The targets are shared."""
        view = copy.copy(self)
        view.train = self.train.named(names)
        return view

    @property
    def held_out(self) -> dict[str, Examples]:
        return {name: x for name, x in (("dev", self.dev), ("test", self.test)) if x.used}

    def train_dataloader(self) -> DataLoader:
        return Loader(self.train, Buckets(self.train, self.seed), self.workers)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return Loader(self.dev, Buckets(self.dev), self.workers) if self.dev.used else []


def own_share(whole: list[Item]) -> tuple[list[Item], float]:
    """This process's part of a batch and its weight. With nothing left, a copy of no weight."""
    part = ranks.own(whole)
    return (part, ranks.count() / len(whole)) if part else (whole[:1], 0.0)
