"""A speech corpus as batches for the Lightning modules."""

import copy
import os
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from ssvm_torch.corpora import SPLITS, Utterance, default_cache, read_corpus
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.corpora.reading import Reading
from ssvm_torch.errors import InputError
from ssvm_torch.features import Normalize, StoredFeatures
from ssvm_torch.features.framing import as_front_end
from ssvm_torch.formats.intervals import frame_places
from ssvm_torch.lightning.batches import collate
from ssvm_torch.spaces import Reference, Transcript
from ssvm_torch.spaces.checks import check_choice, check_count

# Those that exist. `Recognizer.from_modules` finds here how a scorer's features were normalised.
DATA_MODULES: "weakref.WeakSet[SpeechDataModule]" = weakref.WeakSet()


class SpeechDataModule(pl.LightningDataModule):
    """Gives batches `(features, lengths, reference)` from a corpus in any layout.

    The features are computed once and cached. `Trainer.predict` takes the test set, in the order of
    `corpus["test"]`.

    Args:
        root: The corpus: a folder, a manifest or an `.npz`.
        front_end: Turns samples into features, such as `Mfcc()` or `LogMel()`.
        batch_size: Utterances in a batch, on each process.
        reference: "frames" for a label at each frame, or "transcript" for the labels without their
            times. By default, frames if the whole corpus has times.
        units: What is labelled: "phones", or the "letters" or "words" of the text. By default,
            phones if the corpus has them, and otherwise letters, of which the space is one.
        normalize: Whether each feature gets mean 0 and variance 1 over the training set.
        dev_share: The share of the speakers that is set aside if the corpus has no dev set.
        test_share: The same for the test set.
        cache_dir: Where the features are kept. By default, `~/.cache/ssvm-torch`.
        num_workers: Processes that load batches.

    Attributes:
        corpus: The utterances, by split.
        labels: The name of each label, by its number.
        num_labels: How many there are.
        input_size: The number of features in a frame.
        normalize: The `Normalize` that is applied, once set up. New recordings need it too.

    Example:
        >>> from ssvm_torch.corpora import BUILT_IN
        >>> from ssvm_torch.features import Mfcc
        >>> from ssvm_torch.lightning import SpeechDataModule
        >>> data = SpeechDataModule(BUILT_IN, Mfcc(), batch_size=4)
        >>> data.input_size, data.labels[:3]
        (39, ['a', 'aa', 'ae'])
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        front_end: nn.Module,
        batch_size: int = 8,
        reference: str | None = None,
        units: str | None = None,
        normalize: bool = True,
        dev_share: float = 0.1,
        test_share: float = 0.1,
        cache_dir: str | os.PathLike[str] | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.front_end = as_front_end(front_end)
        self.batch_size = check_count("batch_size", batch_size)
        stored = isinstance(self.front_end, StoredFeatures)
        corpus = read_corpus(Path(root).expanduser(), Reading(stored=stored))
        if corpus["train"]:
            corpus = corpus.cut("test", test_share).cut("dev", dev_share)
        self.corpus, everything = corpus, corpus.utterances
        units = units or ("phones" if any(u.labels is not None for u in everything) else "letters")
        self.units = check_choice("units", units, ("phones", "letters", "words"))
        timed = units == "phones" and all(u.intervals is not None for u in everything)
        reference = reference or ("frames" if timed else "transcript")
        self.reference = check_choice("reference", reference, ("frames", "transcript"))
        if reference == "frames" and not timed:
            raise InputError(f"reference is 'frames', but the {units} of {root} have no times")
        self.labels = sorted({x for u in everything for x in self._tokens(u)})
        self._numbers = {label: i for i, label in enumerate(self.labels)}
        self.num_labels = len(self.labels)
        self.input_size = self.front_end.output_size
        self.cache_dir = Path(cache_dir).expanduser() if cache_dir else default_cache()
        self.normalize = Normalize(self.input_size)
        self._normalizes = normalize
        self.num_workers = num_workers
        self._features = dict[str, CachedFeatures]()
        DATA_MODULES.add(self)

    def prepare_data(self) -> None:
        """Lightning calls this on one process of each machine, which so fills the cache."""
        self.setup()

    def setup(self, stage: str | None = None) -> None:
        if self._features:
            return
        self._features = {
            x: CachedFeatures(self.corpus[x], self.front_end, None, self.cache_dir) for x in SPLITS
        }
        if self._normalizes:
            train = self._features["train"]
            self.normalize.fit(train[i] for i in range(len(train.lengths)))

    def train_dataloader(self) -> DataLoader:
        return self._loader("train")

    def val_dataloader(self) -> Any:
        return self._loader("dev") if self.corpus["dev"] else []

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        return self._loader("test")

    def _loader(self, split: str) -> DataLoader:
        if not self.corpus[split]:
            raise InputError(f"{self.corpus.root}: has no {split} set")
        self.setup()
        pairs = _Pairs(self, split)
        shuffle = split == "train"
        return DataLoader(
            pairs,
            batch_size=self.batch_size,
            shuffle=shuffle,
            collate_fn=collate,
            num_workers=self.num_workers,
        )

    def _tokens(self, utterance: Utterance) -> Sequence[str]:
        if self.units == "phones" and utterance.labels is not None:
            return [self.corpus.rename.get(x, x) for x in utterance.labels]
        if self.units != "phones" and utterance.text is not None:
            words = utterance.text.casefold().split()
            return words if self.units == "words" else list(" ".join(words))
        wanted = "phone labels" if self.units == "phones" else "transcript"
        raise InputError(f"{utterance.source}: has no {wanted}")

    def _pair(self, split: str, utterance: Utterance, index: int) -> tuple[Tensor, Reference]:
        features = self.normalize(self._features[split][index])
        labels = torch.tensor([self._numbers[x] for x in self._tokens(utterance)]).long()
        if self.reference == "transcript":
            return features, Transcript(labels, split=True)
        places = frame_places(utterance.intervals or (), len(features), self.front_end.frame_shift)
        return features, nn.functional.pad(labels, (0, 1), value=-1)[places]


class _Pairs(Dataset):
    def __init__(self, data: SpeechDataModule, split: str) -> None:
        # The module itself holds its trainer, which a worker process must not be sent.
        self.data = copy.copy(data)
        self.split = split
        self.utterances = data.corpus[split]
        self.data.trainer = None

    def __len__(self) -> int:
        return len(self.utterances)

    def __getitem__(self, index: int) -> tuple[Tensor, Reference]:
        return self.data._pair(self.split, self.utterances[index], index)
